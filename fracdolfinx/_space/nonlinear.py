"""A nonlinear problem as forms: checked and compiled once, and assembled at any u and t."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap

from fracdolfinx._discrete.nonlinear import Start
from fracdolfinx._discrete.problem import Matrices
from fracdolfinx._errors import InputError, InputTypeError
from fracdolfinx._linear.unknowns import Unknowns
from fracdolfinx._space.arguments.clock import Clock
from fracdolfinx._space.arguments.kinds import Condition, listed
from fracdolfinx._space.arguments.laws import laws_of, with_trapping
from fracdolfinx._space.arguments.snapshot import Snapshot, variables_of
from fracdolfinx._space.arguments.terms import PointMass, Scalar, Stages, Term, staged
from fracdolfinx._space.data.dirichlet import Dirichlet
from fracdolfinx._space.data.initial import InitialData
from fracdolfinx._space.elements.assembly import finite_everywhere, linear_reader
from fracdolfinx._space.elements.blocks import Blocks, check_rank, is_zero
from fracdolfinx._space.operators.operator_forms import OperatorForms
from fracdolfinx._space.operators.ties import check_mpc
from fracdolfinx._space.reading.readers import Readers
from fracdolfinx._temporal.data.inputs import InitialRate, InitialValue
from fracdolfinx._temporal.inversion.piecewise import interval_of
from fracdolfinx._temporal.laws.storage import Laws
from fracdolfinx._temporal.spans import Span

if TYPE_CHECKING:
    from dolfinx_mpc import MultiPointConstraint

_TICK = 1e-6  # of t_range's first time, over which the rate of a c that holds the time is taken


class NonlinearStatement:
    """Takes the arguments of a ``NonlinearFractionalProblem``, with c as terms."""

    def __init__(
        self,
        terms: Sequence[Term],
        F: ufl.Form | Stages,
        u: fem.Function | Sequence[fem.Function],
        *,
        u0: Any,
        v0: Any,
        bcs: Sequence[Condition],
        J: ufl.Form | Stages | None,
        decay: Scalar,
        trapping: bool,
        time: fem.Constant | None,
        mpc: MultiPointConstraint | None,
        entity_maps: Sequence[EntityMap] | None,
    ) -> None:
        self._terms, self._decay, self._trapping = list(terms), decay, trapping
        self.clock, self.unknown, stages = Clock(time), _checked_unknown(u), staged(F)
        _check_memories(self.clock, terms, decay)
        spaces = [function.function_space for function in self.unknown]
        self.blocks = blocks = Blocks(spaces, not isinstance(u, fem.Function), entity_maps)
        if mpc is not None:
            check_mpc(mpc, blocks)
        self.starts, self.forms = np.array(stages.starts), [t.form for t in terms]
        capacities = [self._derivative(form, "c") for form in self.forms]
        if any(map(is_zero, capacities)):
            raise InputError("c does not hold u; write it with the Function u, as u * v * dx")
        jacobians = [self._derivative(form, "F") for form in stages.values]
        if J is not None:
            if staged(J).starts != stages.starts:
                raise InputError("J must have the stages of F")
            jacobians = list(staged(J).values)
            if any(
                not is_zero(x) and len({a.number() for a in x.arguments()}) != 2 for x in jacobians
            ):
                raise InputError("J must be a bilinear form, as ufl.derivative(F, u) is")
        self.stored = [linear_reader(form, blocks, "c") for form in self.forms]
        self.others = [linear_reader(form, blocks, "F") for form in stages.values]
        self.operators = [
            OperatorForms(blocks, capacities, staged(form), 1.0, mpc, is_monotone=False)
            for form in jacobians
        ]
        self.forms += stages.values
        self.dirichlet = Dirichlet(blocks, listed(bcs), self.clock)
        if any(isinstance(value, ufl.Form | PointMass) for value in (u0, v0)):
            raise InputTypeError("time steps start from a field, not a point mass or a linear form")
        self.initial = InitialData(InitialValue, u0, blocks, None, capacities)
        self.initial_rate = InitialData(InitialRate, v0, blocks, None)

    @property
    def laws(self) -> Laws:
        """With the present values of any Constants."""
        laws = laws_of(self._terms, self._decay)
        return with_trapping(laws, self._trapping, starts_from_point=False)

    def readers(self) -> Readers:
        """With the present coefficients."""
        changing = {id(item) for item in (*self.unknown, self.clock.time)}
        kept = Snapshot([x for x in variables_of(self.forms) if id(x) not in changing])
        return replace(
            Readers.of(self.blocks, None, self.clock), coefficients=kept, unknown=self.unknown
        )

    @contextmanager
    def system(self, span: Span) -> Iterator[_System]:
        """For one solve, after which u and the time have the user's values again."""
        with Snapshot(self.unknown).restored(), self.clock.at(0.0):
            system = _System(self, span)
            try:
                yield system
            finally:
                system.destroy()

    def _derivative(self, form: ufl.Form, name: str) -> ufl.Form:
        if is_zero(form):
            return form
        if isinstance(form, ufl.Form) and len({a.number() for a in form.arguments()}) == 2:
            raise InputError(f"{name} holds a trial function; write it with the Function u")
        check_rank(form, 1, name)
        if self.blocks.is_mixed:
            by = list(self.unknown), list(ufl.TrialFunctions(self.blocks.function_space))
        else:
            by = self.unknown[0], ufl.TrialFunction(self.blocks.function_space)
        return ufl.algorithms.expand_derivatives(ufl.derivative(form, *by))


class _System:
    """A ``NonlinearSystem``. It sets the user's u and time, and assembles the forms with them."""

    def __init__(self, statement: NonlinearStatement, span: Span) -> None:
        self._statement, self._span = statement, span
        self._boundary = statement.dirichlet.in_time(span)
        with np.errstate(invalid="ignore"):
            finite_everywhere(
                self._boundary.values(0.0), statement.blocks.comm, "at t = 0, a Dirichlet value"
            )
        # u0 may be u itself, so it is read before u is first set.
        self._matrices = self.jacobians(statement.initial.interpolant(), 0.0)
        self._unknowns: Unknowns = self._matrices.unknowns

    def start(self) -> Start:
        statement, operator = self._statement, self._matrices.operators[0]
        field, nothing = statement.initial.field(operator), np.zeros(self._unknowns.local_size)
        field, rate = nothing if field is None else field, statement.initial_rate.interpolant()
        if self._unknowns.peak(rate) and not any(law.oscillates for law in statement.laws):
            raise InputError("v0 is not zero, but only an order above 1 has an initial rate")
        stored, tick = self.residuals(field, 0.0)[:-1], _TICK * self._span.first
        rates = np.array([self._unknowns.apply(C.petsc, rate) for C in operator.capacities])
        if any(map(statement.clock.is_in, statement.forms[: len(stored)])):
            once, twice = (self.residuals(field, n * tick)[:-1] - stored for n in (1, 2))
            rates += (4 * once - twice) / (2 * tick)
        return Start(field, stored, rates)

    def restarts(self) -> np.ndarray:
        statement = self._statement
        switches = statement.clock.switches(statement.forms, self._span.last)
        return np.unique(np.concatenate([statement.starts, switches, self._boundary.restarts]))

    def boundary_values(self, t: float) -> np.ndarray:
        return self._boundary.values(t)

    def residuals(self, field: np.ndarray, t: float) -> np.ndarray:
        statement = self._statement
        readers = [*statement.stored, statement.others[self._enter(field, t)]]
        return self._unknowns.gathered(np.array([read() for read in readers]))

    def jacobians(self, field: np.ndarray, t: float) -> Matrices:
        statement = self._statement
        return statement.operators[self._enter(field, t)].assemble(statement.dirichlet.fixed)

    def destroy(self) -> None:
        self._matrices.destroy()

    def _enter(self, field: np.ndarray, t: float) -> int:
        """Set u and the time, and return the stage."""
        statement = self._statement
        statement.blocks.fill(statement.unknown, field)
        if statement.clock.time is not None:
            statement.clock.time.value = t
        return int(interval_of(statement.starts, np.array([t]))[0])


def _checked_unknown(u: Any) -> tuple[fem.Function, ...]:
    functions = tuple(u) if isinstance(u, list | tuple) else (u,)
    if not (functions and all(isinstance(function, fem.Function) for function in functions)):
        raise InputTypeError(
            f"u must be the fem.Function that c and F hold, or one for each block, not {u!r}"
        )
    return functions


def _check_memories(clock: Clock, terms: Sequence[Term], decay: Scalar) -> None:
    if any(clock.is_in(term.memory) for term in terms):
        raise InputError("the order holds the time, but it must be a number or a Constant")
    if any(map(clock.is_in, [decay, *(term.decay for term in terms)])):
        raise InputError("decay holds the time, but it cannot change; write it as a term of F")
