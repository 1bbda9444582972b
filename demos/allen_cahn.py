"""Two phases separate and coarsen, under the Allen–Cahn equation of order 0.6.

The start is synthetic: a few faint waves. Give the number of cells along a side, as in
python demos/allen_cahn.py 100
"""

import sys
from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

import fracdolfinx as fd

show = PETSc.Sys.Print  # prints once, on any number of ranks
CELLS = int(sys.argv[1]) if len(sys.argv) > 1 else 64
WIDTH, TIMES = 1 / CELLS, [1, 10, 100, 1000]  # a border between the phases is three cells wide


def waves(x):
    random = np.random.default_rng(1)
    numbers, phases = random.normal(0, CELLS / 4, (30, 2)), random.uniform(0, 2 * np.pi, (30, 1))
    return 0.02 * np.cos(numbers @ x[:2] + phases).sum(axis=0)


square = fd.meshes.rectangle((1, 1), (CELLS, CELLS))
V = fem.functionspace(square.mesh, ("Lagrange", 1))
u, v = fem.Function(V), ufl.TestFunction(V)
u.interpolate(waves)

energy = (WIDTH**2 / 2 * ufl.dot(ufl.grad(u), ufl.grad(u)) + (u**2 - 1) ** 2 / 4) * ufl.dx
F = ufl.derivative(energy, u, v)
problem = fd.NonlinearFractionalProblem(u * v * ufl.dx, F, u, u0=u, order=0.6)
solution = problem.solve(t_range=(TIMES[0], TIMES[-1]), tol=1e-3)

show("   t   energy  mean of u²")
columns = (solution.functional(form, TIMES) for form in (energy, u**2 * ufl.dx))
for t, left, separation in zip(TIMES, *columns, strict=True):
    show(f"{t:4d} {left:8.5f} {separation:11.4f}")

if figure := fd.plot.field([solution(t) for t in TIMES], [f"t = {t}" for t in TIMES]):
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/allen_cahn.png")
