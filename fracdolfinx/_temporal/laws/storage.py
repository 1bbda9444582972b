"""How a term stores mass: its memory and its decay, as scalar functions of s.

Users override ``g`` and ``h`` of :class:`Memory`. Its other hooks have underscores to keep them
from users; the built-in memories override them, and all other code reads them through
:class:`StorageLaw`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx._errors import InputError, InputTypeError
from fracdolfinx._temporal.asymptotes import Asymptote, asymptote_of
from fracdolfinx._temporal.laws.lineage import Lineage
from fracdolfinx._temporal.laws.search import MeasuredTimes, Search
from fracdolfinx._temporal.spans import Transform

# Of a wave's frequency, as at order 1.96; slower ones move no shift further.
_SLOWEST_DAMPING = 0.03
_SAMPLES = np.geomspace(1e-12, 1e12, 9) + 0j  # values of s; any unit of time is among these
_AT_REST = np.array([1e-40, 1e-50]) + 0j  # slower than any rate, yet far from underflow
_ALIKE = 1e-9  # a tenth of the default tol: factors this close are the same
_NODE_SETS_KEPT = 64  # a response has about ten levels, of a few batches each

Start = Literal["empty", "equilibrium"]  # of the immobile water, beside an initial value
Amount = Literal["resident", "immobile", "total"]  # what a solution stands for; the first is u


class Memory:
    """The pair g, h in ``(g(s) C + K) û = h(s) C u0 + F̂(s)``.

    For a memory of your own, subclass this and override :meth:`g`, and :meth:`h` unless that is
    g/s. They must meet the conditions of a :class:`Symbol`, and are checked in the same way.

    Example:
        >>> class Root(fd.memory.Memory):
        ...     def g(self, s):
        ...         return np.sqrt(s)
        >>> Root().h([4.0]).real
        array([0.5])
    """

    immobile: Start | None = None
    # Whether g(s) + λ, for λ > 0, is singular or zero only on the negative real axis.
    _has_real_singularities: ClassVar[bool] = False
    # The poles of g and h near the imaginary axis, in the upper half-plane.
    _weak_resonances = np.zeros(0, dtype=complex)

    def __repr__(self) -> str:
        """With the arguments that are given."""
        shown: list[str] = [f.name for f in fields(self) if f.repr] if is_dataclass(self) else []
        given = (f"{n}={getattr(self, n)!r}" for n in shown if getattr(self, n) is not None)
        return f"{type(self).__name__}({', '.join(given)})"

    def g(self, s: np.ndarray) -> np.ndarray:
        """The factor on C, at an array of complex s with Re s > 0."""
        return self._g(np.asarray(s, dtype=complex))

    def h(self, s: np.ndarray) -> np.ndarray:
        """The factor on C u0, at an array of complex s with Re s > 0."""
        return self._h(np.asarray(s, dtype=complex))

    @classmethod
    def _search(cls, measured: MeasuredTimes) -> Search[Memory] | None:
        """How a comparison fits this kind, if it can."""
        return None

    def _g(self, s: np.ndarray) -> np.ndarray:
        if type(self).g is Memory.g:
            raise InputTypeError(f"{type(self).__name__} must override g(self, s) to be a memory")
        return self.g(s)

    def _h(self, s: np.ndarray) -> np.ndarray:
        return self._g(s) / s

    def _rate(self, s: np.ndarray) -> np.ndarray:
        """The factor on C v0."""
        return np.zeros_like(s)

    def _wave_order(self) -> float | None:
        """The highest order, if it is above 1."""
        return None

    def _is_exchange(self) -> bool:
        """Whether it holds solute in immobile water by itself, with or without trapping."""
        return False

    def _states_h(self) -> bool:
        """Whether its h was given by the user, and so says what an initial value means."""
        return False

    def _leading_term(self) -> Asymptote:
        """The power of s that g follows as s grows."""
        return asymptote_of(self._g)

    def _initial_jump(self) -> float:
        """The limit of s h / g as s grows."""
        return 1.0

    def _caputo_order(self) -> float | None:
        """The order, if Mittag-Leffler functions solve this memory."""
        return None

    def _store_at_rest(self) -> float:
        """What is held beside a unit of u in equilibrium: g/s − 1 as s tends to 0.

        Where that grows without bound it is 0, so that only changes of the store count.
        """
        with np.errstate(all="ignore"):
            slow, slower = (self._g(_AT_REST) / _AT_REST).real
        return float(slow - 1) if 0 < slow < np.inf and are_alike(slow, slower) else 0.0

    def _without_functions(self) -> Memory:
        """An equal memory that is all numbers, if there is one, and else this one."""
        return self

    def _misfit(self, lags: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The relative error that an approximate memory causes, so long after the latest jump."""
        return np.zeros(len(times))


@dataclass(frozen=True, repr=False)
class Inertia(Memory):
    """The second derivative, which a term may have beside others that damp it."""

    def _g(self, s: np.ndarray) -> np.ndarray:
        return s**2

    def _rate(self, s: np.ndarray) -> np.ndarray:
        return np.ones_like(s)

    def _wave_order(self) -> float:
        return 2.0


@dataclass(frozen=True, repr=False)
class Mixed(Memory):
    """The first derivative, for mixed volumes of water. No other memory ever takes its place.

    Attributes:
        has_domains: Whether some of them are immobile domains in the cells.
    """

    has_domains: bool
    _has_real_singularities = True

    def _g(self, s: np.ndarray) -> np.ndarray:
        return s

    def _caputo_order(self) -> float:
        return 1.0


@dataclass(frozen=True, repr=False)
class VariableOrder(Memory):
    """Stands for a Caputo order that depends on the time or the place, and so has no g."""

    def _g(self, s: np.ndarray) -> np.ndarray:
        return np.full_like(s, np.nan)


@dataclass(frozen=True)
class StorageLaw:
    """A memory together with first-order decay, which replaces s by s + decay.

    Attributes:
        trapping: Whether u is the concentration of the moving water, and (g/s) û all the mass.
            None is for a problem that has no safe default and whose user has not said. It is
            refused under any memory where trapping makes a difference.
        starts_from_point: Whether u0 is a point mass.
        lineage: Its place in a chain of species, if it has one.
    """

    memory: Memory
    decay: float = 0.0
    trapping: bool | None = False
    starts_from_point: bool = False
    lineage: Lineage | None = None

    def of(self, function: Transform, s: np.ndarray) -> np.ndarray:
        """A function that the memory has without decay, as it is with decay."""
        if not self.is_ingrowth:
            return function(s + self.decay)
        return self._entries(function, np.asarray(s, complex).tobytes()).reshape(np.shape(s))

    @property
    def is_ingrowth(self) -> bool:
        """Whether it leads from an ancestor to a descendant."""
        return self.lineage is not None and bool(self.lineage.births)

    @cached_property
    def alone(self) -> StorageLaw:
        """The law that its species would have outside the chain."""
        return replace(self, lineage=None)

    @cached_property
    def undecayed(self) -> StorageLaw:
        return replace(self, decay=0.0, lineage=None)

    @cached_property
    def _entries(self) -> Callable[[Transform, bytes], np.ndarray]:
        """An entry costs dozens of values of its function, and rules ask for theirs many times."""
        lineage, decay, is_real = self.lineage, self.decay, self.memory._has_real_singularities
        assert lineage is not None

        @lru_cache(maxsize=_NODE_SETS_KEPT)
        def entry(function: Transform, nodes: bytes) -> np.ndarray:
            s = np.frombuffer(nodes, complex)
            return lineage.entry(function, s, decay, has_real_singularities=is_real)

        return entry

    def g(self, s: np.ndarray) -> np.ndarray:
        return self.of(self.memory._g, s)

    def h(self, s: np.ndarray) -> np.ndarray:
        return self.of(np.ones_like if self.starts_empty else self.memory._h, s)

    def injection(self, s: np.ndarray) -> np.ndarray:
        """The factor on injected mass."""
        return self.of(np.ones_like if self.traps else self.memory._h, s)

    def rate(self, s: np.ndarray) -> np.ndarray:
        return self.of(self.memory._rate, s)

    @cached_property
    def is_classical(self) -> bool:
        """Whether g is s and h is 1."""
        memory = self.memory
        return are_alike(memory._g(_SAMPLES), _SAMPLES) and are_alike(memory._h(_SAMPLES), 1)

    @cached_property
    def depends_on_trapping(self) -> bool:
        return not (self.memory._is_exchange() or self.is_classical)

    @property
    def traps(self) -> bool:
        """Whether mass enters the moving water, and a flux carries its plain integral."""
        return bool(self.trapping) or not self.depends_on_trapping

    @property
    def starts_empty(self) -> bool:
        """Whether all of u0 is in the moving water, so that h is 1."""
        memory = self.memory
        if self.depends_on_trapping and (not self.trapping or self.starts_from_point):
            return bool(self.trapping)
        return memory.immobile != "equilibrium" and not memory._states_h()

    def eigenvalue_at(self, time: float) -> float:
        """g(1 / time): the eigenvalue of the modes that change on the scale of ``time``."""
        return float(self.g(np.array([1 / time + 0j]))[0].real)

    def total_over_mobile(self, times: np.ndarray) -> np.ndarray:
        """About how much mass the term holds for each unit of u, so long after the start."""
        s = 1 / times + 0j
        return np.maximum(np.abs(self.alone.g(s) / (s + self.decay)), 1.0)

    def misfit(self, lags: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.memory._misfit(lags, times)

    def check_initial_value(self) -> None:
        """Raise if the law does not say what a field u0 that is not zero means."""
        memory = self.memory
        is_said = memory.immobile or memory._states_h() or self.starts_from_point
        if is_said or not self.has_immobile_water or memory._caputo_order() == 1:
            return
        message = (
            f"the initial value is not zero, so {type(memory).__name__} must know how the "
            'immobile water starts: give immobile="empty" or immobile="equilibrium" in the memory'
        )
        if self.depends_on_trapping:
            message += (
                ". That is because trapping is on, as it is by default with a flow; set trapping "
                "to false for the equation as it is written, in which capacity · u is all the mass"
            )
        raise InputError(message)

    @property
    def has_variable_order(self) -> bool:
        return isinstance(self.memory, VariableOrder)

    @property
    def caputo_order(self) -> float | None:
        return self.memory._caputo_order() if self.decay == 0 else None

    @property
    def has_real_singularities(self) -> bool:
        return self.memory._has_real_singularities and not self.oscillates

    @property
    def keeps_bounds(self) -> bool:
        """Whether it obeys the maximum principle, as any mixture of fading exponentials does."""
        return self.has_real_singularities

    @property
    def resonances(self) -> np.ndarray:
        return self.memory._weak_resonances - self.decay

    @property
    def oscillates(self) -> bool:
        """Whether its order is above 1, so that it carries waves."""
        return self.memory._wave_order() is not None

    @property
    def periods(self) -> float:
        """About how many periods a mode outlasts, and at least 1.

        At the order γ, a mode is exp(s t) with arg s = π/γ.
        """
        damping = -math.cos(math.pi / (self.memory._wave_order() or 1.0))
        return 1 / max(damping, _SLOWEST_DAMPING)

    @property
    def leading_term(self) -> Asymptote:
        return self.memory._leading_term()

    @property
    def initial_jump(self) -> float:
        """u at t = 0 over u0.

        Below order 1, moving water that starts with all the mass has no finite limit at t = 0+.
        The value at t = 0 is then u0 itself.
        """
        if not self.starts_empty:
            return self.memory._initial_jump()
        limit = Asymptote(1.0, 1.0).over(self.leading_term).limit
        return limit if limit < math.inf else 1.0

    @property
    def initial_store(self) -> float:
        """The immobile amount for each unit of u0, before anything has happened."""
        is_filled = self.has_immobile_water and self.memory.immobile == "equilibrium"
        return self.memory._store_at_rest() if is_filled and not self.starts_empty else 0.0

    @property
    def starts_without_bound(self) -> bool:
        """Whether a u0 fills immobile water that can hold any amount, as under a power law."""
        if not self.has_immobile_water or self.starts_empty or self.memory.immobile is None:
            return False
        slow, slower = (self.memory._g(_AT_REST) / _AT_REST).real
        return slower > slow and not are_alike(slow, slower)

    @property
    def states_h(self) -> bool:
        return self.memory._states_h()

    @property
    def has_immobile_water(self) -> bool:
        return self.memory._is_exchange() or (bool(self.trapping) and not self.is_classical)

    @property
    def memory_without_functions(self) -> Memory:
        return self.memory._without_functions()


Laws = tuple[StorageLaw, ...]  # one for each term
Memories = Memory | Sequence[Memory] | Mapping[Any, Memory]  # one, or one for each term or region


def is_by_term(laws: Laws, amount: Amount) -> bool:
    """Whether an amount has a field for each term, as one in immobile water needs, and is not u."""
    return amount != "resident" and any(law.has_immobile_water for law in laws)


def check_initial_value(laws: Laws, has_mass: Sequence[bool]) -> None:
    """Each memory that starts with mass must say what that means."""
    for law, starts_with_mass in zip(laws, has_mass, strict=True):
        if starts_with_mass:
            law.check_initial_value()


def lineages_of(laws: Laws) -> list[Lineage]:
    """Outside a chain, each term is a region of one species."""
    return [law.lineage or Lineage(0, 0, term) for term, law in enumerate(laws)]


def own_laws(laws: Laws, species: int) -> Laws:
    """Those of one species' own terms, as they would be outside the chain."""
    pairs = zip(laws, lineages_of(laws), strict=True)
    return tuple(law.alone for law, x in pairs if x.species == x.origin == species)


def memories_in(laws: Laws) -> tuple[Memory, ...]:
    """Those that a user chooses, one for each term. All species of a chain have the same."""
    return tuple(law.memory for law in own_laws(laws, 0) if not isinstance(law.memory, Mixed))


def weigh_fluxes_alike(laws: Sequence[StorageLaw]) -> bool:
    """Whether a flux carries the same mass under all of these."""
    first, *others = (law.injection(_SAMPLES) for law in laws)
    return all(are_alike(other, first) for other in others)


def act_as_one(laws: Laws) -> bool:
    """Whether all terms have the same factors, as a lake and an aquifer of order 1 do."""
    first, *others = laws
    return all(
        are_alike(factor(law, _SAMPLES), factor(first, _SAMPLES))
        for law in others
        for factor in (StorageLaw.g, StorageLaw.h, StorageLaw.injection, StorageLaw.rate)
    )


def each_law(memories: Memories) -> list[StorageLaw]:
    """The memories' laws, without decay."""
    if isinstance(memories, Memory):
        return [StorageLaw(memories)]
    items = memories.values() if isinstance(memories, Mapping) else memories
    return [StorageLaw(memory) for memory in items]


def weights_at(laws: Sequence[StorageLaw], s: np.ndarray) -> np.ndarray:
    """The operator's weights as [node, matrix]: each term's g(s), and then 1 for K."""
    return np.column_stack([*(law.g(s) for law in laws), np.ones_like(s)])


def search_of(kind: type[Memory], measured: MeasuredTimes) -> Search[Memory] | None:
    return kind._search(measured)


def are_alike(first: ArrayLike, second: ArrayLike) -> bool:
    return bool(np.allclose(first, second, rtol=_ALIKE, atol=0))


def is_plain_factor(factor: Transform) -> bool:
    """Whether a function of s is 1."""
    return are_alike(factor(_SAMPLES), 1)
