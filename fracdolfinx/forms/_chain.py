"""Species that decay into one another, as users state them and read them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx import _checks
from fracdolfinx._errors import InputError, InputTypeError
from fracdolfinx._problem import FractionalProblem, problem_of
from fracdolfinx._solution import FractionalSolution, readers_of, view_of
from fracdolfinx._space.arguments.kinds import Initial
from fracdolfinx._space.chain import chain_statement_for
from fracdolfinx._space.elements.breaks import with_components
from fracdolfinx._space.elements.rows import has_same_unknowns
from fracdolfinx._space.formulation import Member
from fracdolfinx._temporal.laws.storage import Memory
from fracdolfinx.forms._budget.accounts import budgets_of
from fracdolfinx.forms._transport import Transport, formulation_of, parts_of, share_breaks


@dataclass(frozen=True, eq=False)
class Species:
    """One member of a :class:`Chain`.

    Attributes:
        name: What its results are called.
        transport: Its equation, whose capacity includes its retardation, with its own data.
        decay: The rate at which it decays, dissolved and sorbed alike.
        parent: The name of an earlier species from which it is made.
        mass_yield: The mass that is made for each mass of the parent that decays.

    Example:
        >>> line = fd.meshes.interval(1.0, 20)
        >>> box = fd.forms.Transport(line, diffusion=1.0)
        >>> parent = fd.forms.Species("PCE", box, decay=1.0)
        >>> daughter = fd.forms.Species("TCE", box, parent="PCE", mass_yield=0.79)
        >>> daughter.parent, daughter.decay
        ('PCE', 0.0)
    """

    name: str
    transport: Transport
    _: KW_ONLY
    decay: float = 0.0
    parent: str | None = None
    mass_yield: float = 1.0


class Chain:
    """Species in chains and branches, on one mesh and under one memory. Every call is collective.

    Attributes:
        function_space: It has a component for each species.

    Args:
        species: Each parent comes before its daughters.

    Example:
        >>> line = fd.meshes.interval(1.0, 20)
        >>> box = fd.forms.Transport(line, diffusion=1.0)
        >>> parent = fd.forms.Species("PCE", box, decay=1.0)
        >>> daughter = fd.forms.Species("TCE", box, parent="PCE", mass_yield=0.79)
        >>> chain = fd.forms.Chain([parent, daughter])
        >>> solution = chain.problem(u0={"PCE": 1.0}, order=1).solve((1, 50))
        >>> solution.probe([0.5], [50]).round(6).clip(0)  # [time, point, species]
        array([[[0.  , 0.79]]])
    """

    def __init__(self, species: Sequence[Species]) -> None:
        self._species, self._names = list(species), [item.name for item in species]
        if not species or len(set(self._names)) < len(species):
            raise InputError("a chain needs one species or more, each with a name of its own")
        spaces = (item.transport.function_space for item in species)
        kinds = {(V.ufl_domain(), V.ufl_element()) for V in spaces}
        clocks = (parts_of(item.transport).clock for item in species)
        if (
            len(kinds) > 1
            or len({id(clock.time) for clock in clocks if clock.time is not None}) > 1
        ):
            raise InputError("all species need the same mesh, degree and Constant for time")
        share_breaks([item.transport for item in species])
        self._spaces = [item.transport.function_space for item in species]
        self.function_space = with_components(self._spaces[0], (len(species),))
        self._decays = [_checks.non_negative(x.decay, f"the decay of {x.name}") for x in species]
        self._yields = [_checks.non_negative(x.mass_yield, "a yield") for x in species]
        self._parents = [self._parent(number) for number in range(len(species))]

    def __repr__(self) -> str:
        return f"<Chain: {', '.join(self._names)}>"

    def problem(
        self,
        *,
        u0: Mapping[str, Initial] | None = None,
        order: float | Mapping[Any, float] | None = None,
        memory: Memory | Mapping[Any, Memory] | None = None,
        decay: float | Mapping[Any, float] = 0,
        trapping: bool | None = None,
    ) -> FractionalProblem:
        """As :meth:`Transport.problem`, with an initial value for some species by name.

        ``decay`` removes all species alike, and makes none. ``tol`` holds for each species against
        its own size.
        """
        if not isinstance(u0, Mapping | None):
            raise InputTypeError(f"u0 must name its species, as in {{{self._names[0]!r}: 1.0}}")
        initial = {self._index(name): value for name, value in (u0 or {}).items()}
        chain = [(item.transport, initial.get(i)) for i, item in enumerate(self._species)]
        stated = partial(formulation_of, order=order, memory=memory, decay=decay, trapping=trapping)
        forms = [stated(transport, u0=start, chain=chain) for transport, start in chain]
        members = map(Member, forms, self._names, self._decays, self._parents, self._yields)
        return problem_of(chain_statement_for(self.function_space, [*members]))

    def part(self, solution: FractionalSolution, name: str) -> FractionalSolution:
        """One species, to be read with its own Transport's ``mass``, ``flux`` and the like.

        A part of a loaded solution lies on that solution's own mesh.

        Example:
            >>> line = fd.meshes.interval(1.0, 20)
            >>> box = fd.forms.Transport(line, diffusion=1.0)
            >>> parent = fd.forms.Species("PCE", box, decay=1.0)
            >>> daughter = fd.forms.Species("TCE", box, parent="PCE", mass_yield=0.79)
            >>> chain = fd.forms.Chain([parent, daughter])
            >>> solution = chain.problem(u0={"PCE": 1.0}, order=1).solve((1, 50))
            >>> chain.part(solution, "TCE").functional(box.mass(), [1, 50]).round(4)
            array([0.4994, 0.79  ])
        """
        index, whole = self._index(name), solution.function_space
        if whole.value_shape != self.function_space.value_shape:
            raise InputError(f"this is not a whole solution of the species {self._names}")
        V = self._spaces[index]
        if not has_same_unknowns(whole, self.function_space):
            V = with_components(whole, ())
        return view_of(solution, readers_of(solution).of_species(index, V))

    def budget(
        self,
        solution: FractionalSolution,
        times: ArrayLike,
        *,
        fluxes: Mapping[str, Any] | None = None,
        region: Any = None,
    ) -> dict[str, dict[str, np.ndarray]]:
        """For each species, :meth:`Transport.budget`. What its parent makes counts as entered."""
        ledgers = [parts_of(x.transport).balance.ledger(fluxes or {}) for x in self._species]
        return dict(zip(self._names, budgets_of(solution, ledgers, times, region), strict=True))

    def _index(self, name: str) -> int:
        if name not in self._names:
            raise InputError(f"there is no species {name!r}; the chain has {self._names}")
        return self._names.index(name)

    def _parent(self, number: int) -> int | None:
        item = self._species[number]
        if item.parent is None:
            return None
        if item.parent not in self._names[:number]:
            raise InputError(
                f"the parent {item.parent!r} of {item.name!r} must be listed before it"
            )
        return self._index(item.parent)
