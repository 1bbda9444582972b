"""Count the silent misses of time steps, among random fronts and unstable starts on a line.

Each is held against its own solution with a thousandth of the tolerance; or with a tenth, if
its formulas are singular.
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

import fracdolfinx as fd
from benchmarks.seeds import judged

KINDS = "Fisher", "Allen-Cahn", "Burgers", "Langmuir", "Monod"
SINGULAR = "Freundlich", "zero order"  # each has one seed in 25, since they are slow
SPAN, CELLS = (0.1, 20), 40
_SILENT = 3  # times tol, beyond which an error must be announced


class Result(NamedTuple):
    """``error`` is over tol, and ``doubt`` is the reference's own estimate over tol."""

    seed: int
    kind: str
    error: float
    doubt: float
    is_announced: bool


def problem_of(random: np.random.Generator, kind: str) -> fd.NonlinearFractionalProblem:
    line = fd.meshes.interval(1.0, CELLS)
    V = fem.functionspace(line.mesh, ("Lagrange", 1))
    u, v, start = fem.Function(V), ufl.TestFunction(V), fem.Function(V)
    x, lumped = V.tabulate_dof_coordinates()[:, 0], ufl.dx(scheme="vertex", degree=1)
    D, rate = (fem.Constant(line.mesh, 10 ** random.uniform(*e)) for e in [(-3, -2), (0, 0.5)])
    stored, spread, bcs = u * v * lumped, D * u.dx(0) * v.dx(0) * ufl.dx, []
    if kind == "Fisher":
        start.x.array[:] = 10 ** random.uniform(-8, -1) * np.exp(-100 * x**2)
        F = spread - rate * u * (1 - u) * v * lumped
    elif kind == "Allen-Cahn":
        start.x.array[:] = 10 ** random.uniform(-5, -1) * random.normal(size=len(x))
        F = 0.3 * spread + rate * (u**3 - u) * v * lumped
    elif kind == "Burgers":
        start.x.array[:] = np.sin(2 * np.pi * x) * random.uniform(0.1, 0.3)
        F = 3 * spread + u * u.dx(0) * v * ufl.dx
    else:
        inlet = fem.dirichletbc(1.0, np.flatnonzero(x == 0).astype(np.int32), V)
        bcs = [(inlet, fd.signals.Pulse(0, random.uniform(2, 10)))]
        F, saturating = 3 * spread + 0.1 * u.dx(0) * v * ufl.dx, u / (0.1 + abs(u)) * v * lumped
        if kind == "Freundlich":
            saturating = u ** fem.Constant(line.mesh, random.uniform(0.4, 0.9)) * v * lumped
        elif kind == "zero order":
            saturating = ufl.conditional(u > 0, 1, 0) * v * lumped
        if kind in ("Langmuir", "Freundlich"):
            stored += rate * saturating
        else:
            F += 0.1 * rate * saturating
    order = random.uniform(0.3, 1)
    memories = [
        fd.memory.Caputo(1),
        fd.memory.Caputo(order),
        fd.memory.Tempered(order, 0.3),
        fd.memory.MatrixDiffusion(1, 0.1, immobile="equilibrium"),
    ]
    memory = memories[random.integers(len(memories))]
    return fd.NonlinearFractionalProblem(stored, F, u, u0=start, bcs=bcs, memory=memory)


def judge(seed: int) -> Result:
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    kind = SINGULAR[seed % 25 - 23] if seed % 25 >= 23 else kind
    finer, lowest = (10, -3.5) if kind in SINGULAR else (1000, -7)
    problem, tol = problem_of(random, kind), 10 ** random.uniform(lowest, -3)
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution = problem.solve(SPAN, tol=tol)
    times, x = random.uniform(*SPAN, 400), np.linspace(0, 1, CELLS + 1)
    with warnings.catch_warnings(action="ignore"):
        reference = problem.solve(SPAN, tol=tol / finer)
        # Just after a jump, tol does not hold, and reading says so.
        times = times[(solution.error_estimate(times) <= 1.5 * tol) | bool(caught)]
        found, exact = (each.probe(x, times) for each in (solution, reference))
    norms = np.linalg.norm(exact, axis=1)
    floor = (0.1 if kind == "zero order" else 1e-3) * norms.max()
    errors = np.linalg.norm(found - exact, axis=1) / np.maximum(norms, floor)
    doubt = np.max(reference.error_estimate(times))
    return Result(seed, kind, errors.max() / tol, doubt / tol, bool(caught))


def main() -> int:
    """Return 1 if there is a silent miss."""
    results = []
    for result in judged(judge, "random_nonlinear", __doc__, count=500, first=0):
        results.append(result)
        print(result.seed, end="\r", file=sys.stderr, flush=True)
        if result.is_announced or result.error > 1:
            print(f"- {result}", flush=True)
    quiet = np.array([result.error for result in results if not result.is_announced])
    print(f"\n{len(results)} problems, of which {len(results) - len(quiet)} warn of a miss.")
    print(f"The others' errors over tol: median {np.median(quiet):.2g}, largest {quiet.max():.2g}.")
    print(f"The references' largest estimate over tol: {max(r.doubt for r in results):.2g}.")
    return int(quiet.max() > _SILENT)


if __name__ == "__main__":
    sys.exit(main())
