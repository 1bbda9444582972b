"""How often the 95% intervals hold the truth, and what fits cost. All data are synthetic.

Run with `python -m benchmarks.fitting`; `--sets` and `--unknowns` make it smaller.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import mpmath as mp
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

import fracdolfinx as fd

SLAB = {"D": 0.3, "order": 0.7, "scale": 2.0}
TAIL = {"D": 0.6, "ratio": 2.0, "rate": 0.05}
COLUMN = {"v": 1.0, "D": 0.04, "order": 0.85}


def inverted(transform: Callable[[Any], Any], times: np.ndarray) -> np.ndarray:
    """Invert a closed-form transform in 30 digits, with no mesh and none of the solver's code."""
    with mp.workdps(30):
        return np.array([float(mp.invertlaplace(transform, t)) if t > 0 else 0.0 for t in times])


def slab_curve(times: np.ndarray, D: float, order: float, x: float = 1.0) -> np.ndarray:
    """A unit slab that is held at 1 at x = 0 and closed at x = 1."""

    def transform(s: Any) -> Any:
        root = mp.sqrt(s**order / D)
        return mp.cosh(root * (1 - x)) / mp.cosh(root) / s

    return inverted(transform, times)


def column_curve(times: np.ndarray, v: float, D: float, order: float) -> np.ndarray:
    """What flows past x = 1 in a semi-infinite column, from a pulse of unit length and height."""

    def step(s: Any) -> Any:
        return mp.exp((v - mp.sqrt(v**2 + 4 * D * s**order)) / (2 * D)) / s

    return inverted(step, times) - inverted(step, times - 1)


def slab(comm: MPI.Comm = MPI.COMM_WORLD) -> tuple[fd.FractionalProblem, fem.Constant]:
    """The problem of `slab_curve`, and its diffusion."""
    data = fd.meshes.interval(1.0, 16, comm=comm)
    D = fem.Constant(data.mesh, 1.0)
    model = fd.forms.Transport(data, 2, diffusion=D, boundaries=[fd.forms.Value("left", 1.0)])
    return model.problem(order=1), D


def coverage(sets: int, comm: MPI.Comm = MPI.COMM_WORLD, **options: Any) -> dict[str, float]:
    """The share of intervals that hold the truth, and of new values inside the prediction band."""
    problem, D = slab(comm)
    times = np.geomspace(0.3, 30, 25)
    truth = SLAB["scale"] * slab_curve(times, SLAB["D"], SLAB["order"])
    hits = []
    for seed in range(sets):
        noisy, fresh = truth + np.random.default_rng(seed).normal(0, 0.01, (2, len(times)))
        D.value = 0.5
        vary = {"D": (D, 0.01, 10), "order": (0.8, 0.2, 1)}
        fit = fd.fitting.fit(
            problem, times, noisy, at=[1.0], vary=vary, scale=True, predict=times, **options
        )
        intervals = [(fit.parameters[name].ci95 or (np.nan, np.nan), SLAB[name]) for name in SLAB]
        intervals.append((fit.curve.prediction[..., 0], fresh))
        hits.append([np.mean((low <= true) & (true <= high)) for (low, high), true in intervals])
    return dict(zip([*SLAB, "prediction band"], np.mean(hits, axis=0).tolist(), strict=True))


def tail_curve(times: np.ndarray, D: float, ratio: float, rate: float) -> np.ndarray:
    """The closed end of a unit slab with first-order exchange, after a unit pulse at the other."""

    def step(s: Any) -> Any:
        return 1 / mp.cosh(mp.sqrt(s * (1 + ratio * rate / (s + rate)) / D)) / s

    return inverted(step, times) - inverted(step, times - 1)


def forecast_coverage(sets: int, comm: MPI.Comm = MPI.COMM_WORLD) -> dict[str, float]:
    """The share of intervals that hold a late tail, and the time at which it falls below a limit.

    The data end at t = 30, scatter by 25%, and have a detection limit that hides a fifth of them.
    """
    data = fd.meshes.interval(1.0, 8, comm=comm)
    D, inlet = fem.Constant(data.mesh, 1.0), fd.forms.Value("left", 1.0, fd.signals.Pulse(0, 1))
    problem = fd.forms.Transport(data, 3, diffusion=D, boundaries=[inlet]).problem(order=1)
    times, later, crossing = np.linspace(1.5, 30, 20), np.array([45.0, 90.0, 1000.0]), 70.0
    truth, (*ahead, limit) = (
        tail_curve(t, **TAIL) for t in (times, np.append(later[:2], crossing))
    )
    detected, hits = np.percentile(truth, 20), []
    for seed in range(sets):
        noisy = truth * np.exp(np.random.default_rng(seed).normal(0, 0.25, len(times)))
        D.value = 1.0
        fit = fd.fitting.fit(
            problem,
            times,
            np.maximum(noisy, detected),
            at=[1.0],
            below_limit=noisy < detected,
            weights="log",
            vary={"D": (D, 0.05, 10), "ratio": (1.0, 0.1, 20), "rate": (0.1, 1e-3, 1)},
            memory=lambda ratio, rate: fd.memory.FirstOrderExchange([ratio], [rate]),
            starts=1,
            tol=1e-6,
        )
        found = fd.fitting.forecast(fit, later, limit=limit)
        intervals = [*found.band[:, :2, 0].T, found.above["probe 1"].clean.ci95]
        hits.append(
            [low <= x <= high for (low, high), x in zip(intervals, [*ahead, crossing], strict=True)]
        )
    names = "the curve at t = 45", "the curve at t = 90", "the crossing at t = 70"
    return dict(zip(names, np.mean(hits, axis=0).tolist(), strict=True))


def column_seconds() -> tuple[float, fd.fitting.Fit]:
    """Fit velocity, dispersion and order, from starts 2 and 5 times off, with compiled forms."""
    times = np.linspace(0.3, 6, 39)
    noisy = column_curve(times, **COLUMN) + np.random.default_rng(0).normal(0, 0.005, len(times))
    data = fd.meshes.interval(2.0, 48)
    v, D = fem.Constant(data.mesh, 2.0), fem.Constant(data.mesh, 0.2)
    inlet = fd.forms.Inflow("left", 1.0, fd.signals.Pulse(0, 1))
    model = fd.forms.Transport(data, 2, diffusion=D, velocity=[v], boundaries=[inlet])
    problem, outflow = model.problem(order=1), model.flux_averaged()
    problem.solve((0.3, 1)).probe([1.0], [0.5], outflow)
    vary = {"v": (v, 0.1, 10), "D": (D, 0.005, 1), "order": (0.7, 0.3, 1)}
    start = time.perf_counter()
    fit = fd.fitting.fit(problem, times, noisy, at=[1.0], expression=outflow, vary=vary)
    return time.perf_counter() - start, fit


def order_seconds(unknowns: int) -> tuple[float, float, fd.fitting.Fit]:
    """Time one solve and read on a square, and then a fit of the order alone."""
    cells = round(unknowns**0.5) - 1
    mesh = fd.meshes.rectangle([1, 1], [cells, cells], cell_type="quadrilateral").mesh
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = fd.FractionalProblem(
        u * v * ufl.dx,
        ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        u0=lambda x: 1.0 * ((x[0] - 0.4) ** 2 + (x[1] - 0.55) ** 2 < 0.04),
        order=0.8,
    )
    times, point = np.geomspace(1e-3, 1, 40), [[0.7, 0.5]]
    forward = []
    for _ in range(2):  # the first one also loads the libraries
        start = time.perf_counter()
        with problem.solve((times[0], times[-1])) as solution:
            truth = solution.probe(point, times)[:, 0]
        forward.append(time.perf_counter() - start)
    noisy = truth + np.random.default_rng(0).normal(0, 1e-3, len(times))
    start = time.perf_counter()
    fit = fd.fitting.fit(problem, times, noisy, at=point, vary={"order": (0.5, 0.1, 1)})
    return min(forward), time.perf_counter() - start, fit


def main(argv: list[str] | None = None) -> None:
    """Print one table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--unknowns", type=int, default=250_000)
    arguments = parser.parse_args(argv or [])
    print("| measure | result |\n|---|---|")
    for name, share in (coverage(arguments.sets) | forecast_coverage(arguments.sets)).items():
        print(f"| 95% coverage in {arguments.sets} sets: {name} | {share:.1%} |", flush=True)
    seconds, fit = column_seconds()
    found = ", ".join(f"{name} = {value:.3g}" for name, value in fit.values.items())
    print(f"| column fit ({found}) | {seconds:.1f} s |", flush=True)
    forward, seconds, fit = order_seconds(arguments.unknowns)
    print(
        f"| order alone ({fit.values['order']:.3f}), {arguments.unknowns:,} unknowns | "
        f"{seconds:.1f} s = {seconds / forward:.1f} forward solves |"
    )


if __name__ == "__main__":
    import sys

    main(sys.argv[1:])
