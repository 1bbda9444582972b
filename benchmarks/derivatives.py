"""What a gradient by a Function costs, in solves. Run with `python -m benchmarks.derivatives`."""

import argparse

import numpy as np
import ufl
from dolfinx import fem

import fracdolfinx as fd
from benchmarks.timing import seconds

TIMES = np.geomspace(0.01, 1, 12)


def costs(unknowns: int, probes: list[int]) -> list[float]:
    """For ln D at each node of a square, under random weights, over a solve and its reading."""
    cells = round(unknowns**0.5) - 1
    mesh = fd.meshes.rectangle([1, 1], [cells, cells], cell_type="quadrilateral").mesh
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, v, q = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    q.interpolate(lambda x: np.sin(5 * x[0]) * np.cos(3 * x[1]))
    k = ufl.exp(q) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=2)
    problem = fd.FractionalProblem(u * v * ufl.dx, k, u0=fd.PointMass((0.4, 0.55)), order=0.8)
    random, solutions = np.random.default_rng(0), []

    def solve() -> None:
        solutions[:] = [problem.solve((TIMES[0], TIMES[-1]))]
        solutions[0].probe([(0.5, 0.5)], TIMES)

    def gradient(count: int) -> float:
        points, weights = (
            random.uniform(0.05, 0.95, (count, 2)),
            random.normal(size=(len(TIMES), count)),
        )
        return seconds(lambda: solutions[0].gradient(points, TIMES, weights, [q]))

    one = min(seconds(solve) for _ in range(2))  # the first also loads the libraries
    gradient(1)  # and this compiles
    return [gradient(count) / one for count in probes]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--unknowns", type=int, default=250_000)
    size, counts = parser.parse_args().unknowns, [3, 50]
    print("| unknowns, and parameters | probes | solves |\n|---|---|---|")
    for count, cost in zip(counts, costs(size, counts), strict=True):
        print(f"| {size:,} | {count} | {cost:.1f} |")
