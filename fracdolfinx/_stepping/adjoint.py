"""The transposed equations of time steps, solved from the last step to the first.

Radau's collocation is Galerkin's method for polynomials that may jump between steps. So the
transpose of a memory is the same memory in reversed time, and the same ``FadingPast`` serves. It
sees the multipliers of a step as the reflected polynomial, over the weights of the nodes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from fracdolfinx._discrete.nonlinear import NonlinearSystem
from fracdolfinx._errors import SolveError
from fracdolfinx._linear.options import UserOptions
from fracdolfinx._stepping.collocation import Collocation
from fracdolfinx._stepping.coupled import NodeSystem
from fracdolfinx._stepping.frozen import SplitSolvers
from fracdolfinx._stepping.history import Derivative, FadingPast
from fracdolfinx._stepping.radau import MIDDLE, NODES, REFLECTION, WEIGHTS, interpolating
from fracdolfinx._stepping.replay import Grid, Step
from fracdolfinx._stepping.terms import lags_for
from fracdolfinx._temporal.inversion.piecewise import interval_of
from fracdolfinx._temporal.laws.storage import Laws, StorageLaw

_OF_TOL = 0.01  # the last correction, over the largest multiplier of its sum so far
_MOST_CORRECTIONS = 15
_ROUNDING = 1e-12

_Solve = Callable[[np.ndarray], np.ndarray]  # for one sum, as [node, unknown]


class Multipliers(NamedTuple):
    """How some sums of readings fall as the equations of a step grow, as [sum, node, unknown].

    Attributes:
        of_rest: For F, and with the other sign for the plain loads.
        of_stored, of_injected: For each term's c_j, and for the mass that is injected into it.
        of_start: For each term, as [(c_j, its rate), node]: the factors on ``of_rest`` that give
            this step's part of the multipliers for those two at t = 0.
    """

    step: Step
    of_rest: np.ndarray
    of_stored: list[np.ndarray]
    of_injected: list[np.ndarray]
    of_start: list[np.ndarray]


def multipliers(
    system: NonlinearSystem,
    laws: Laws,
    grid: Grid,
    times: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    user: UserOptions,
    *,
    with_injected: bool,
) -> Iterator[Multipliers]:
    """Collective. For ``weights`` [sum, time, row] on the readings. The system must be active."""
    shape = len(weights), system.norm.unknowns.local_size
    futures = [_Future(law, grid, shape) for law in laws]
    injected = [_Future(law, grid, shape, is_injected=True) for law in laws] * with_injected
    of_start = np.stack([_of_start(law, grid) for law in laws], axis=1)
    on_nodes, rows = _on_nodes(grid.ends, times), system.norm.unknowns.gathered(rows)
    solver = _StepSolver(system, user, max(_OF_TOL * grid.known.timeline.tol, _ROUNDING), shape[0])
    by_step = zip(grid.steps(backwards=True), on_nodes[::-1], of_start[::-1], strict=True)
    for step, readings, starts in by_step:
        for future in (*futures, *injected):
            future.enter(step)
        found = solver.solve(step, futures, readings @ weights @ rows)
        of_stored, of_injected = ([x.leave(found) for x in own] for own in (futures, injected))
        yield Multipliers(step, found, of_stored, of_injected, list(starts))


class _Future:
    """The transpose of one term's derivative: by c_j, or by the injected mass."""

    def __init__(
        self, law: StorageLaw, grid: Grid, shape: tuple[int, int], *, is_injected: bool = False
    ) -> None:
        nothing, self._is_injected = np.zeros(shape).ravel(), is_injected
        self._past = FadingPast(law, nothing, nothing, lags_for(grid.span), grid.kernel_error)

    def enter(self, step: Step) -> None:
        self._step, self._weights = step, step.length * WEIGHTS[:, None]
        self.term = self._past.during(step.length, step.times, None)

    def __call__(self, multipliers: np.ndarray) -> np.ndarray:
        return self._restored(
            self.term(self._reflected(multipliers) - self.term.before), multipliers
        )

    def leave(self, multipliers: np.ndarray) -> np.ndarray:
        """Return its value for the step's final multipliers."""
        term, reflected = self.term, self._reflected(multipliers)
        changes = reflected - term.before
        if self._is_injected:
            term, changes = self._past.during(term.length, self._step.times, reflected), 0 * changes
        self._past.advance(term, changes)
        return self._restored(term(changes), multipliers)

    def _reflected(self, multipliers: np.ndarray) -> np.ndarray:
        return np.asarray(REFLECTION @ (np.hstack(list(multipliers)) / self._weights))

    def _restored(self, values: np.ndarray, like: np.ndarray) -> np.ndarray:
        return np.stack(np.hsplit(self._weights * (REFLECTION @ values), len(like)))


class _StepSolver:
    """By corrections with Newton's matrices, transposed."""

    def __init__(self, system: NonlinearSystem, user: UserOptions, error: float, sums: int) -> None:
        self._system, self._user, self._error = system, user, error
        self._unknowns, self._peaks = system.norm.unknowns, np.zeros(sums)

    def solve(self, step: Step, futures: Sequence[_Future], seeds: np.ndarray) -> np.ndarray:
        terms: list[Derivative] = [future.term for future in futures]
        equations = Collocation(self._system, terms, step.moments)
        jacobians = [_transposed(equations.jacobians(step.fields, n)) for n in range(len(NODES))]
        found = np.zeros_like(seeds)

        def residuals() -> np.ndarray:
            left = seeds.copy()
            for place, values in enumerate([*(future(found) for future in futures), found]):
                for index in np.ndindex(found.shape[:2]):
                    left[index] -= self._unknowns.apply(jacobians[index[1]][place], values[index])
            return self._unknowns.restrict(left)

        try:
            if not self._system.is_rough:
                frozen = [matrix.copy() for matrix in jacobians[MIDDLE]]
                with closing(SplitSolvers(equations, frozen, self._user)) as split:
                    if self._converges(found, residuals, lambda r: _mirrored(split.solve, r)):
                        return found
            found[:], operator = 0, self._system.operator(jacobians[MIDDLE])
            with closing(
                NodeSystem(jacobians, equations.weights, operator, is_adjoint=True)
            ) as whole:
                if self._converges(found, residuals, whole.solve):
                    return found
        finally:
            for matrix in (matrix for own in jacobians for matrix in own):
                matrix.destroy()
        raise SolveError(f"the adjoint equations do not converge near t = {step.times[0]:.6g}")

    def _converges(
        self, found: np.ndarray, residuals: Callable[[], np.ndarray], solve: _Solve
    ) -> bool:
        """It improves ``found`` in place."""
        peak = self._unknowns.peak
        for _ in range(_MOST_CORRECTIONS):
            corrections = np.array([self._unknowns.fill_tied(solve(own)) for own in residuals()])
            found += corrections
            peaks = np.maximum(self._peaks, [*map(peak, found)])
            if (np.array([*map(peak, corrections)]) <= self._error * peaks).all():
                self._peaks = peaks
                return True
        return False


def _mirrored(solve: _Solve, residuals: np.ndarray) -> np.ndarray:
    """The solve with the transposed step, from one with the step itself."""
    weights = WEIGHTS[:, None]
    return np.asarray(weights * (REFLECTION @ solve(REFLECTION @ (residuals / weights))))


def _transposed(matrices: list[PETSc.Mat]) -> list[PETSc.Mat]:
    return [matrix.transpose() for matrix in matrices]


def _on_nodes(ends: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The weights [step, node, time] that give u. A step starts at the last node before it."""
    steps, count = interval_of(ends[:-1], times), len(NODES)
    weights = np.zeros((1 + count * (len(ends) - 1), len(times)))
    places = count * steps[:, None] + np.arange(count + 1), np.arange(len(times))[:, None]
    weights[places] = interpolating((times - ends[steps]) / np.diff(ends)[steps])
    return weights[1:].reshape(len(ends) - 1, count, len(times))


def _of_start(law: StorageLaw, grid: Grid) -> np.ndarray:
    """The term's derivative, as [step, (c_j, its rate), node], if only one of those starts at 1."""
    stored, rate = np.eye(2)
    past, found = FadingPast(law, stored, rate, lags_for(grid.span), grid.kernel_error), []
    for length in np.diff(grid.ends).tolist():
        term = past.during(length, NODES, None)
        past.advance(term, changes := np.tile(-term.before, (len(NODES), 1)))
        found.append(term(changes).T)
    return np.array(found)
