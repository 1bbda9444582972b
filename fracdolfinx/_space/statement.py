"""A problem as forms: checked and compiled once, and assembled anew for each solve."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap
from petsc4py import PETSc

from fracdolfinx import _checks
from fracdolfinx._discrete.balance import with_balanced_norm
from fracdolfinx._discrete.problem import DiscreteProblem, Matrices
from fracdolfinx._errors import InputError
from fracdolfinx._linear.options import UserOptions
from fracdolfinx._linear.profiling import log_stage
from fracdolfinx._space.arguments.clock import Clock
from fracdolfinx._space.arguments.kinds import Condition, Initial, Load
from fracdolfinx._space.arguments.laws import laws_of, with_memories, with_trapping
from fracdolfinx._space.arguments.snapshot import Computed, Snapshot, variables_of
from fracdolfinx._space.arguments.terms import PointMass, Scalar, Stages, Term, staged
from fracdolfinx._space.data.inputs import Data
from fracdolfinx._space.elements.blocks import Blocks
from fracdolfinx._space.operators.operator_forms import OperatorForms
from fracdolfinx._space.operators.ties import check_mpc
from fracdolfinx._space.reading.readers import Readers
from fracdolfinx._temporal.laws.storage import Laws, Memories, check_initial_value
from fracdolfinx._temporal.spans import Span

if TYPE_CHECKING:
    from dolfinx_mpc import MultiPointConstraint


@dataclass(frozen=True)
class Scheme:
    """What a maker of forms knows beside them.

    Attributes:
        is_monotone: Whether the matrices are to be made so.
        updates: Fill the Functions that follow from others, before each assembly.
        computed: Results that each solution keeps, as it keeps the coefficients of c and k.
        checks: Look at each t_range before it is solved for.
    """

    is_monotone: bool = False
    updates: Sequence[Callable[[], object]] = ()
    computed: Sequence[Computed] = ()
    checks: Sequence[Callable[[Span], object]] = ()


class Statement:
    """Takes the arguments of a ``FractionalProblem``, with c as terms.

    Attributes:
        of_operator, of_loads: What c and k depend on, and what L does.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        k: ufl.Form | Stages,
        L: Load | Sequence[Load] | None,
        *,
        u0: Initial,
        v0: Initial,
        bcs: Sequence[Condition],
        trapping: bool | None,
        time: fem.Constant | None,
        space_power: float,
        decay: Scalar = 0,
        mpc: MultiPointConstraint | None = None,
        entity_maps: Sequence[EntityMap] | None = None,
        scheme: Scheme | None = None,
    ) -> None:
        self.terms, self._decay, self._scheme = list(terms), decay, scheme or Scheme()
        self._trapping, self._starts_from_point = trapping, isinstance(u0, PointMass)
        self.clock, stages = Clock(time), staged(k)
        _check_steady(self.clock, terms, decay, stages)
        cs, laws = [term.form for term in terms], self.laws
        if isinstance(u0, numbers.Real) and u0 != 0:
            # Fail early. Which of several terms u0 touches is known only once it is assembled.
            check_initial_value(laws, [len(cs) == 1] * len(cs))
        self.blocks = blocks = Blocks.of(cs, stages.values, entity_maps)
        if mpc is not None:
            check_mpc(mpc, blocks)
        self.starts, self.power = stages.starts, _checked_power(space_power, cs)
        self._forms = OperatorForms(
            blocks, cs, stages, self.power, mpc, is_monotone=self._scheme.is_monotone
        )
        self._data = Data(blocks, cs, self.clock, L=L, u0=u0, v0=v0, bcs=bcs)
        self.of_operator = [*variables_of([cs, stages]), *self._scheme.computed]
        self.of_loads = variables_of(L)

    @property
    def laws(self) -> Laws:
        """With the present values of any Constants."""
        laws = laws_of(self.terms, self._decay)
        return with_trapping(laws, self._trapping, starts_from_point=self._starts_from_point)

    @property
    def holds_time(self) -> bool:
        return self._data.holds_time

    def under(self, memory: Memories) -> Self:
        """A copy with another memory, or with one for each term."""
        changed = copy.copy(self)
        pairs = zip(self.terms, with_memories(self.laws, memory), strict=True)
        changed.terms = [replace(term, memory=law.memory) for term, law in pairs]
        return changed

    def matrices(self) -> Matrices:
        """With the present coefficients, also in the stages that are assembled later."""
        PETSc.garbage_cleanup(self.blocks.comm)  # in parallel, dropped solutions wait for it
        for update in self._scheme.updates:
            update()
        with log_stage("assembly"):
            return self._forms.assemble(self._data.fixed)

    def discretised(
        self, span: Span, tol: float, user: UserOptions
    ) -> tuple[DiscreteProblem, Readers]:
        """What an engine solves, and what reads its solution."""
        for check in self._scheme.checks:
            check(span)
        matrices = self.matrices()
        try:
            with log_stage("data"):
                timeline, vectors, shares = self._data.read(self._forms, matrices, span, tol)
                problem = DiscreteProblem(matrices.operators, matrices.norm, timeline, vectors)
                if matrices.operators[0].constraints is not None:
                    problem = with_balanced_norm(problem, self.laws, user)
        except BaseException:
            matrices.destroy()
            raise
        readers = Readers.of(self.blocks, shares, self.clock)
        return problem, replace(
            readers, coefficients=Snapshot(self.of_operator), loads=Snapshot(self.of_loads)
        )


def _check_steady(clock: Clock, terms: Sequence[Term], decay: Scalar, k: Stages) -> None:
    if any(map(clock.is_in, k.values)):
        raise InputError(
            "k holds the time, but here it can change only in steps: give fd.Stages(starts, "
            "forms), or use NonlinearFractionalProblem, whose forms may hold the time"
        )
    if any(clock.is_in(term.form) for term in terms):
        raise InputError(
            "c holds the time, but it cannot change here; use NonlinearFractionalProblem"
        )
    if any(clock.is_in(term.memory) for term in terms):
        raise InputError(
            "the order holds the time, but an order that changes in time cannot be solved; give a "
            "number, or a Constant of its own"
        )
    if clock.is_in(decay) or any(clock.is_in(term.decay) for term in terms):
        raise InputError(
            "decay holds the time, but it cannot change; give a number, or put a reaction into "
            "fd.Stages of k"
        )


def _checked_power(space_power: float, cs: Sequence[ufl.Form]) -> float:
    power = _checks.fixed(space_power, "space_power")
    if not 0 < power <= 1:
        raise InputError(f"space_power must lie in (0, 1], but is {power:g}; 1 leaves K as it is")
    if power != 1 and len(cs) > 1:
        raise InputError(
            "space_power needs one C to take the power against, so it cannot have several terms "
            "or regions; for several orders on one form, use fd.memory.MultiTerm"
        )
    return power
