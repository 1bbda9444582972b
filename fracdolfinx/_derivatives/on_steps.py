"""Derivatives of any solution, on time steps.

The steps were chosen for u, which may be far smoother than its derivative, as a steady u is. So
each derivative is taken on two sets of steps, which are halved until both agree.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from fracdolfinx._derivatives.differences import Differentiate
from fracdolfinx._derivatives.equation import EquationGradients
from fracdolfinx._derivatives.gradients import Gradients, TestFunctions, with_own_rules
from fracdolfinx._derivatives.origin import Origin
from fracdolfinx._discrete.trajectory import Trajectory
from fracdolfinx._errors import InputError, SolveError
from fracdolfinx._space.data.in_time import acts_at, factor_at
from fracdolfinx._space.stepped.parts import Part
from fracdolfinx._space.stepped.statement import SteppedStatement
from fracdolfinx._space.stepped.system import SteppedSystem
from fracdolfinx._stepping import passes
from fracdolfinx._stepping.adjoint import Multipliers, multipliers
from fracdolfinx._stepping.replay import Grid, replayed
from fracdolfinx._stepping.trajectory import Steps
from fracdolfinx._temporal.data.inputs import InjectedMass
from fracdolfinx._temporal.dense import TINY
from fracdolfinx._temporal.spans import Span

_MOST_HALVINGS = 4
_OF_DISTANCE = 0.1  # the finer steps' error, over their distance: halving gains 4 to 64 times


class OnSteps:
    """An ``Engine``. A solution on bases is solved again by steps."""

    def __init__(
        self, origin: Origin, trajectory: Trajectory, rows: np.ndarray, times: np.ndarray
    ) -> None:
        self._statement, self._user = origin.statement.stepped(), origin.user
        self._rows, self._times, self._laws = rows, times, trajectory.laws
        self._tol = trajectory.timeline.tol
        self.excess: float = 0.0
        if not isinstance(trajectory, Steps):
            span = Span(min(trajectory.timeline.span.first, times.min()), times.max())
            system = SteppedSystem(self._statement, span)
            trajectory = passes.solve(system, self._laws, span, self._tol, self._user)
            if trajectory.failure:
                raise SolveError(f"these derivatives need time steps, but {trajectory.failure}")
        self._known, self._span = trajectory, trajectory.timeline.span

    def by_constants(self, differentiate: Differentiate) -> np.ndarray:
        return self._settled(lambda grid: differentiate(partial(self._readings, grid)))

    def add_gradients(self, gradients: Gradients, weights: np.ndarray) -> None:
        if self._statement.orders:
            raise InputError(
                "under an order that changes, there are derivatives by Constants only; write the "
                "Function as a sum of shapes times Constants"
            )
        system = SteppedSystem(statement := self._statement.with_parts(_exact), self._span)

        def on(grid: Grid) -> np.ndarray:
            own = Gradients(gradients.function, len(weights))
            with system.active():
                self._add_gradients(
                    EquationGradients(own, statement, system.data), statement, system, grid, weights
                )
            return own.owned().T

        owned = self._settled(on).T
        gradients.local[:, : owned.shape[1]] += owned

    def _settled(self, derivatives_on: Callable[[Grid], np.ndarray]) -> np.ndarray:
        """Each column of the derivatives counts against its own size."""
        comm, excess = self._statement.blocks.comm, np.inf
        found: np.ndarray | None = None
        for halvings in range(_MOST_HALVINGS + 1):
            before, found = found, derivatives_on(Grid(self._known, self._times.max(), halvings))
            if before is not None:
                peaks = [
                    np.abs(x).reshape(-1, x.shape[-1]).max(axis=0, initial=0)
                    for x in (found - before, found)
                ]
                distances, sizes = np.max(comm.allgather(peaks), axis=0)
                excess = _OF_DISTANCE * float(np.max(distances / (sizes + TINY))) / self._tol
                if excess <= 1:
                    break
        self.excess = max(self.excess, excess)
        assert found is not None
        return found

    def _readings(self, grid: Grid) -> np.ndarray:
        """As [time, row], with the present values."""
        laws = self._statement.laws
        if [law.oscillates for law in laws] != [law.oscillates for law in self._laws]:
            # Steps above order 1 are of another kind. This makes the differences one-sided.
            raise InputError("the order has crossed 1")
        system = SteppedSystem(self._statement, self._span)
        return replayed(system, laws, grid, self._rows, self._user)(self._times)

    def _add_gradients(
        self,
        equation: EquationGradients,
        statement: SteppedStatement,
        system: SteppedSystem,
        grid: Grid,
        weights: np.ndarray,
    ) -> None:
        injects = any(load.staged.kind is InjectedMass for load in equation.loads)
        at_start = np.zeros((len(self._laws), 2, len(weights), system.norm.unknowns.local_size))
        task = self._laws, grid, self._times, weights, self._rows, self._user
        for found in multipliers(system, *task, with_injected=injects):
            at_start -= np.einsum("jkn,snu->jksu", found.of_start, found.of_rest)
            for node in range(len(found.step.moments)):
                _add_node(equation, statement, found, node)
        for is_rate in (False, True):
            if equation.is_at_start(is_rate=is_rate):
                statement.clock.set(0.0)
                equation.add_start(
                    [TestFunctions(own[int(is_rate)]) for own in at_start], is_rate=is_rate
                )


def _add_node(
    equation: EquationGradients, statement: SteppedStatement, found: Multipliers, node: int
) -> None:
    field, moment = found.step.fields[node], found.step.moments[node]
    pairs = zip([*statement.stored, statement.rest], [*found.of_stored, found.of_rest], strict=True)
    for parts, own in pairs:
        equation.add_parts(parts, field, moment, TestFunctions(-own[:, node]))
    statement.clock.set(moment.time)
    for load in equation.loads:
        kind, signal, window, _ = load.staged
        if acts_at(window, moment.time):
            each = [-own for own in found.of_injected] if kind is InjectedMass else [found.of_rest]
            factor = factor_at(signal, moment.time)
            equation.add_load(load, [TestFunctions(factor * own[:, node]) for own in each])


def _exact(part: Part) -> Part:
    """Newton's method does with any Jacobian, but an adjoint needs the true one."""
    if part.given is None and part.was_bilinear:
        return part
    return replace(part, form=with_own_rules(part.form), given=None)
