"""Time stepping through the site's stages, with ILU and an extrapolated guess in each step.

Crank-Nicolson serves order 1. Below it, the kernel is a sum of exponentials, D^γ u = Σ w z with
z′ = u′ − r z, and the two-step backward formula takes graded steps after each change of stage.
"""

import itertools
from collections.abc import Callable, Iterator
from math import gamma
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

import fracdolfinx as fd
from benchmarks import site
from benchmarks.linear import set_up
from fracdolfinx._space.arguments.terms import staged
from fracdolfinx._space.elements.blocks import Blocks
from fracdolfinx._space.operators.matrices import Assembler

_STALE = 1.5  # by which the shift may change before the ILU is renewed


class Steps(NamedTuple):
    """``count`` in each stage, ``more`` times that in the first, ending at (j / count)^grading."""

    count: int
    more: int
    grading: float
    tolerance: float  # of each solve, relative to its right side


class Stepper:
    """Compiled forms. ``run`` assembles them and returns the fields at the site's times."""

    def __init__(self, transport: fd.forms.Transport, order: float, target: float) -> None:
        self._order, self._target, self._V = order, target, transport.function_space
        self._c = [((0, 0), fem.form(transport.c))]
        self._ks = [[((0, 0), fem.form(k))] for k in staged(transport.k).values]
        self._bounds = [*staged(transport.k).starts, site.TIMES[-1]]
        self._u0 = site.spill(self._V.tabulate_dof_coordinates().T)

    def run(self, steps: Steps) -> np.ndarray:
        assembler = Assembler(Blocks([self._V]), [self._c], self._ks, None)
        (C,), Ks = assembler.capacities, [*map(assembler.stiffness, self._ks)]
        grids = [self._grid(stage, steps) for stage in range(len(Ks))]
        march = _crank_nicolson if self._order == 1 else self._backward_formula
        solver = _Solver(C, steps.tolerance)
        fields = _at_the_times(march(solver, Ks, grids, self._u0))
        for item in (solver, C, *Ks):
            item.destroy()
        return fields

    def _grid(self, stage: int, steps: Steps) -> np.ndarray:
        start, end = self._bounds[stage : stage + 2]
        count = steps.count * (1 if stage else steps.more)
        # At order 1 nothing is singular, and only the first stage, with its sharp spill, is graded.
        grading = 1 if stage and self._order == 1 else steps.grading
        return start + (end - start) * np.linspace(0, 1, count + 1) ** grading

    def _backward_formula(
        self, solver: "_Solver", Ks: list[PETSc.Mat], grids: list[np.ndarray], u: np.ndarray
    ) -> Iterator[tuple[float, np.ndarray]]:
        rates, weights, instant = self._kernel(min(grid[1] - grid[0] for grid in grids))
        z, earlier_z, earlier = *np.zeros((2, len(rates), len(u))), u
        yield 0.0, u
        for K, grid in zip(Ks, grids, strict=True):
            sizes = np.diff(grid)
            for t, size, ratio in zip(grid[1:], sizes, [0, *sizes[1:] / sizes[:-1]], strict=True):
                # y′ ≈ a y − b y_now + c y_earlier
                a, b, c = np.array([1 + 2 * ratio, (1 + ratio) ** 2, ratio**2]) / (1 + ratio) / size
                gains, known = weights / (a + rates), b * u - c * earlier
                factor = gains.sum() + instant
                past = (b * gains) @ z - (c * gains) @ earlier_z
                new = solver.solve(K, a * factor, factor * known - past, u + ratio * (u - earlier))
                earlier_z *= -c / b
                earlier_z += z
                earlier_z += (a * new - known) / b
                earlier_z *= (b / (a + rates))[:, None]
                z, earlier_z, u, earlier = earlier_z, z, new, u
                yield t, u

    def _kernel(self, shortest: float) -> tuple[np.ndarray, np.ndarray, float]:
        """The trapezoidal rule in ln r. Its slowest terms merge, and its fastest act at once."""
        order, error = self._order, self._target / 10
        spacing = np.pi**2 / (1 - np.log(error))
        rates = np.exp(np.arange(-60, 120, spacing))
        weights = spacing * rates**order / (gamma(order) * gamma(1 - order))
        slow, fast = rates * site.TIMES[-1] < 3 * error ** (1 / (2 + order)), rates * shortest > 10
        kept = ~slow & ~fast
        return (
            np.append(np.average(rates[slow], weights=weights[slow]), rates[kept]),
            np.append(weights[slow].sum(), weights[kept]),
            float(np.sum(weights[fast] / rates[fast])),
        )


class _Solver:
    """Solves (K + shift · C) u = C · load by GMRES."""

    def __init__(self, C: PETSc.Mat, tolerance: float) -> None:
        self._C, self._matrix, self._tolerance = C, C.copy(), tolerance
        self._out, self._in = C.createVecs()
        self._ksp = set_up(
            self._matrix, {"ksp_type": "gmres", "pc_type": "ilu", "ksp_rtol": tolerance}
        )
        self._ksp.setInitialGuessNonzero(True)
        self._K, self._shift, self._factorised_at = C, 0.0, 0.0

    def solve(self, K: PETSc.Mat, shift: float, load: np.ndarray, guess: np.ndarray) -> np.ndarray:
        if K is not self._K or not np.isclose(shift, self._shift, rtol=1e-12, atol=0):
            K.copy(self._matrix, PETSc.Mat.Structure.SAME)
            self._matrix.axpy(shift, self._C, PETSc.Mat.Structure.SAME)
            is_near = K is self._K and 1 / _STALE < self._factorised_at / shift < _STALE
            self._ksp.getPC().setReusePreconditioner(is_near)
            self._K, self._shift = K, shift
            self._factorised_at = self._factorised_at if is_near else shift
        self._out.array[:] = load
        self._C.mult(self._out, self._in)
        self._out.array[:] = guess
        self._ksp.solve(self._in, self._out)
        return self._out.array.copy()

    def destroy(self) -> None:
        for item in (self._ksp, self._matrix, self._in, self._out):
            item.destroy()


def _crank_nicolson(
    solver: _Solver, Ks: list[PETSc.Mat], grids: list[np.ndarray], u: np.ndarray
) -> Iterator[tuple[float, np.ndarray]]:
    """As half a backward step and an extrapolation, which needs no product with K."""
    slope = 0 * u
    yield 0.0, u
    for K, grid in zip(Ks, grids, strict=True):
        for t, size in zip(grid[1:], np.diff(grid), strict=True):
            middle = solver.solve(K, 2 / size, 2 / size * u, u + size / 2 * slope)
            u, slope = 2 * middle - u, (middle - u) * (2 / size)
            yield t, u


def _at_the_times(states: Iterator[tuple[float, np.ndarray]]) -> np.ndarray:
    """By a parabola through the latest three steps."""
    fields, recent = [], [next(states), next(states)]
    for state in states:
        recent = [*recent[-2:], state]
        while len(fields) < len(site.TIMES) and site.TIMES[len(fields)] <= state[0] * (1 + 1e-12):
            lags = np.array([t for t, _ in recent]) - site.TIMES[len(fields)]
            factors = np.linalg.inv(np.vander(lags))[-1]
            fields.append(sum(factor * u for factor, (_, u) in zip(factors, recent, strict=True)))
    return np.array(fields)


def tuned(
    stepper: Stepper,
    error_of: Callable[[np.ndarray], float],
    target: float,
    stages: int,
    order: float,
) -> Steps:
    """The fewest steps over some gradings, and then the loosest solves, that meet the target."""
    found = []
    for grading, more in itertools.product(
        (1, 1.5, 2) if order == 1 else (1.5, 2.2), (1, 4)[: 1 + (stages > 1)]
    ):
        steps = Steps(max(200 // stages, 2), more, grading, 1e-4 * target)
        # Both formulas are of second order.
        while (error := error_of(stepper.run(steps))) > 0.95 * target:
            steps = steps._replace(count=int(steps.count * (error / (0.9 * target)) ** 0.5) + 1)
        found.append(steps)
    best = min(found, key=lambda steps: steps.count * (stages - 1 + steps.more))
    looser = (best._replace(tolerance=target * factor) for factor in (0.1, 0.03, 0.01, 3e-3, 1e-3))
    return next((steps for steps in looser if error_of(stepper.run(steps)) <= target), best)
