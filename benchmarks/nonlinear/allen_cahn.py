"""The Allen–Cahn equation on a square, by our steps and by a tuned BDF2."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from scipy import optimize
from scipy.interpolate import BarycentricInterpolator
from scipy.linalg import blas

import fracdolfinx as fd
from benchmarks.linear import set_up
from benchmarks.timing import Budget
from fracdolfinx._linear import settings

ORDER, WIDTH = 0.6, 0.02
TIMES = np.geomspace(0.1, 100, 13)


@dataclass(frozen=True)
class Square:
    """With so many cells along a side. If it ``settles``, one phase fills it."""

    cells: int
    settles: bool = False

    @cached_property
    def u(self) -> fem.Function:
        mesh = fd.meshes.rectangle((1, 1), (self.cells, self.cells)).mesh
        u = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
        u.interpolate(lambda x: _start(x) + 0.6 * self.settles)
        return u

    @cached_property
    def forms(self) -> tuple[ufl.Form, ufl.Form]:
        """c and F."""
        u, v = self.u, ufl.TestFunction(self.u.function_space)
        spreading = WIDTH**2 * ufl.dot(ufl.grad(u), ufl.grad(v))
        return u * v * ufl.dx, (spreading + (u**3 - u) * v) * ufl.dx

    def solve(self, tol: float, last: float = TIMES[-1]) -> fd.FractionalSolution:
        problem = fd.NonlinearFractionalProblem(*self.forms, self.u, u0=self.u, order=ORDER)
        return problem.solve((TIMES[0], last), tol=tol)

    def fields(self, tol: float) -> np.ndarray:
        with self.solve(tol) as solution:
            return np.array([solution(t).x.array for t in TIMES])


def _start(x: np.ndarray) -> np.ndarray:
    waves = np.cos(3 * np.pi * x[0]) * np.cos(2 * np.pi * x[1]), np.cos(5 * x[0] + 7 * x[1] ** 2)
    return 0.3 * waves[0] + 0.2 * waves[1]


def error_of(fields: np.ndarray, exact: np.ndarray) -> float:
    return float(np.max(np.linalg.norm(fields - exact, axis=1) / np.linalg.norm(exact, axis=1)))


@dataclass(frozen=True)
class Bdf2:
    """BDF2 for u and for a sum of exponentials, on the times T (k / steps)^grading.

    Each step takes so many Newton ``iterations`` from a parabola through the last three. The
    Jacobian and its multigrid are renewed only every ``keeps`` steps, or when the step has grown.
    """

    steps: int
    grading: float
    target: float
    iterations: int = 1
    keeps: int = 20

    def run(self, square: Square, budget: Budget) -> np.ndarray:
        """The fields at the TIMES, on one rank."""
        start = square.u.x.array.copy()
        try:
            return self._marched(square, budget)
        finally:
            square.u.x.array[:] = start

    def _marched(self, square: Square, budget: Budget) -> np.ndarray:
        u, (c, F) = square.u, square.forms
        residual, jacobian = fem.form(F), fem.form(ufl.derivative(F, u))
        C = petsc.assemble_matrix(fem.form(ufl.derivative(c, u)))
        C.assemble()
        grid = TIMES[-1] * np.linspace(0, 1, self.steps + 1) ** self.grading
        constant, weights, rates = self._kernel(grid[1])
        now, before = np.zeros((2, len(rates), len(u.x.array)))
        (load, change), recent, fields = C.createVecs(), [u.x.array.copy()], []
        ksp, made_for, made_at = None, 0.0, 0
        for k in range(1, self.steps + 1):
            a, b, d = _bdf2_weights(grid[max(k - 2, 0) : k + 1])
            gains = 1 / (a + rates)
            shift, lagged = constant + weights @ gains, b * recent[-1] + d * recent[-min(k, 2)]
            past = shift * lagged - (b * gains) @ now - (d * gains) @ before
            u.x.array[:] = _through(grid[k - len(recent) : k], recent, grid[k])
            for _ in range(self.iterations):
                if ksp is None or k - made_at >= self.keeps or a * shift < 0.95 * made_for:
                    matrix, made_for, made_at = petsc.assemble_matrix(jacobian), a * shift, k
                    matrix.assemble()
                    matrix.axpy(made_for, C, matrix.Structure.SAME)
                    ksp = set_up(matrix, settings.multigrid(2, symmetric=True) | {"ksp_rtol": 0.03})
                change.array[:] = a * shift * u.x.array + past
                C.mult(change, load)
                load.array[:] += fem.assemble_vector(residual).array
                ksp.solve(load, change)
                u.x.array[:] -= change.array
            before *= (-d * gains)[:, None]
            for row, old, gain in zip(before, now, gains, strict=True):
                blas.daxpy(old, row, a=-b * gain)
            blas.dger(1.0, a * u.x.array + lagged, weights * gains, a=before.T, overwrite_a=True)
            now, before, recent = before, now, [*recent[-2:], u.x.array.copy()]
            while len(fields) < len(TIMES) and TIMES[len(fields)] <= grid[k] * (1 + 1e-12):
                fields.append(
                    _through(grid[k + 1 - len(recent) : k + 1], recent, TIMES[len(fields)])
                )
            budget.check(k / self.steps)
        return np.array(fields)

    def _kernel(self, shortest: float) -> tuple[float, np.ndarray, np.ndarray]:
        """The trapezoidal rule for s^(α − 1), whose two tails are merged."""
        error = self.target / 30
        spacing = math.pi**2 / math.log(3 / error)
        slowest = error ** (1 / (1 + ORDER)) / TIMES[-1]
        fastest = min(10 / shortest, error ** (-1 / (2 - ORDER)) / TIMES[0])
        rates = np.exp(np.arange(math.log(slowest), math.log(fastest) + spacing, spacing))
        weights = spacing * math.sin(math.pi * ORDER) / math.pi * rates**ORDER
        constant = weights[-1] / rates[-1] / math.expm1(spacing * (1 - ORDER))
        return (
            constant,
            np.append(weights[0] / math.expm1(spacing * ORDER), weights),
            np.append(0, rates),
        )


def _bdf2_weights(times: np.ndarray) -> tuple[float, float, float]:
    """On the new value, the last one, and the one before. The first step is Euler's."""
    step = times[-1] - times[-2]
    ratio = step / (times[-2] - times[-3]) if len(times) > 2 else 0.0
    return (1 + 2 * ratio) / (1 + ratio) / step, -(1 + ratio) / step, ratio**2 / (1 + ratio) / step


def _through(times: np.ndarray, fields: list[np.ndarray], t: float) -> np.ndarray:
    if len(fields) == 1:
        return fields[0]
    return np.asarray(BarycentricInterpolator(times, np.eye(len(times)))(t) @ np.array(fields))


def tuned(square: Square, exact: np.ndarray, targets: list[float]) -> list[Bdf2]:
    """For each target, the cheapest settings that meet it on a small square.

    Below 1e-6, the steps follow from those for 1e-6 by the method's order of 2.
    """

    def error(peer: Bdf2) -> float:
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(error_of(peer.run(square, Budget()), exact), nan=1.0))

    trials = [Bdf2(800, grading, 1e-5, n) for grading in (2.5, 3, 3.5, 4) for n in (1, 2)]
    best, found = min(trials, key=lambda x: x.iterations * error(x) ** 0.5), []
    for target in targets:
        measured = max(target, 1e-6)

        def excess(logarithm: float, measured: float = measured) -> float:
            peer = Bdf2(round(math.exp(logarithm)), best.grading, measured, best.iterations)
            return math.log(error(peer) / measured)

        guess = math.log(best.steps) + math.log(error(best) / measured) / 2
        steps = math.exp(optimize.newton(excess, guess, x1=guess + 0.2, tol=0.05, disp=False))
        steps *= (measured / target) ** 0.5
        found.append(Bdf2(math.ceil(steps), best.grading, target, best.iterations))
    return found
