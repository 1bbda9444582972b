"""A large run: a cube that starts at 1 empties through its faces, over four decades of time.

    mpiexec -n 4 python demos/large_cube.py 100    # a million unknowns

The exact solution is a triple sine series. The difference from it is the mesh's error.
"""

import argparse
import time

import numpy as np
from petsc4py import PETSc

import fracdolfinx as fd

show = PETSc.Sys.Print  # prints once, on any number of ranks
ORDER = 0.8

parser = argparse.ArgumentParser(description="Solve on a cube of any size.")
parser.add_argument("cells", type=int, nargs="?", default=40, help="along each edge")
cells = parser.parse_args().cells


def series_at_centre(t):
    odd = np.arange(1, 120, 2)
    weights = 4 / np.pi * np.sin(odd * np.pi / 2) / odd
    weights[-1] /= 2  # the terms alternate, so this averages the last two sums
    rates = np.pi**2 * sum(np.ix_(odd**2, odd**2, odd**2))
    return fd.mittag_leffler(-rates * t**ORDER, ORDER) @ weights @ weights @ weights


cube = fd.meshes.box([1, 1, 1], [cells] * 3, "hexahedron")
transport = fd.forms.Transport(cube, diffusion=1, boundaries=[fd.forms.Value("all", 0)])
problem = transport.problem(u0=1, order=ORDER)

start = time.perf_counter()
solution = problem.solve(t_range=(1e-3, 10), tol=1e-6)
show(
    f"{(cells + 1) ** 3:,} unknowns on {cube.mesh.comm.size} rank(s): "
    f"{solution.basis_size} vectors in {time.perf_counter() - start:.1f} s"
)

times = [1e-3, 0.01, 0.1, 1, 10]
show("At the centre\n     t      here    series")
for t, value in zip(times, solution.probe([[0.5, 0.5, 0.5]], times)[:, 0], strict=True):
    show(f"{t:6g} {value:9.6f} {series_at_centre(t):9.6f}")

solution.save("results/large_cube.h5")  # fd.load opens it on any number of ranks
if figure := fd.plot.field([solution(1e-3), solution(0.1)], ["t = 0.001", "t = 0.1"]):
    figure.savefig("results/large_cube.png")
