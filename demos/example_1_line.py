"""The paper's Example 1: D^γ u = k u_xx on a line, from a sine, with both ends held at zero.

The exact solution is sin(πx/L) · E_γ(−t^γ). Tables 1 to 3 and Figure 1 of Sun, Chen and Sze,
arXiv:1109.0641.
"""

from pathlib import Path

import numpy as np
from petsc4py import PETSc

import fracdolfinx as fd

show = PETSc.Sys.Print  # prints once, on any number of ranks
LENGTH = 10.0

# The paper's errors, by number of cells and degree.
TABLE_1 = {
    (10, 1): 1e-3
    * np.array([1.3517, 2.2855, 3.0766, 3.7734, 4.3983, 4.9644, 5.4805, 5.9530, 6.3868]),
    (10, 2): 1e-6
    * np.array([1.0525, 0.4709, 1.7646, 2.9057, 3.9302, 4.8592, 5.7070, 6.4838, 7.1975]),
    (100, 1): 1e-5
    * np.array([1.3485, 2.2814, 3.0726, 3.7703, 4.3965, 4.9643, 5.4825, 5.9572, 6.3934]),
}
TABLE_2 = {
    1: [4.327591e-4, 1.087320e-4, 2.721688e-5, 6.806336e-6, 1.701717e-6],
    2: [7.739342e-7, 4.909022e-8, 3.080541e-9, 1.937557e-10, 1.265827e-11],
}
TABLE_3 = {
    1: [1.0136e-4, 8.4909e-5, 8.2652e-5, 8.2307e-5],
    2: [1.3185e-9, 1.0614e-9, 1.0242e-9, 1.0186e-9],
}


def sine(x):
    return np.sin(np.pi * x[0] / LENGTH)


def relaxation(times, order=0.8):
    return fd.mittag_leffler(-np.power(times, order), order)


def solve(cells, degree):
    if cells == 10:
        line = fd.meshes.read(Path(__file__).parents[1] / "meshes/line.geo")
    else:
        line = fd.meshes.interval(LENGTH, cells)
    transport = fd.forms.Transport(
        line, degree, diffusion=LENGTH**2 / np.pi**2, boundaries=[fd.forms.Value("all", 0)]
    )
    return transport.problem(u0=sine, order=0.8).solve((0.01, 1e4), tol=1e-9)


def error_at_centre(solution, times):
    return abs(solution.probe([LENGTH / 2], times)[:, 0] / relaxation(times) - 1)


def largest_error(cells, degree, t):
    nodes = np.linspace(0, LENGTH, cells * degree + 1)
    return abs(solutions[cells, degree].probe(nodes, [t]) - sine([nodes]) * relaxation(t)).max()


def compare(title, heading, rows, here, paper):
    show(f"\n{title}\n{heading:>8} {'here':>12} {'paper':>12}")
    for row in zip(rows, here, paper, strict=True):
        show("{:8g} {:12.4e} {:12.4e}".format(*row))


meshes = [10, 20, 40, 80, 160]
solutions = {(n, degree): solve(n, degree) for n in [*meshes, 100] for degree in (1, 2)}

times = np.arange(1, 10) / 10
for (cells, degree), paper in TABLE_1.items():
    errors = error_at_centre(solutions[cells, degree], times)
    compare(
        f"Table 1: relative error at L/2, {cells} cells of degree {degree}",
        "t",
        times,
        errors,
        paper,
    )

for degree, paper in TABLE_2.items():
    errors = [largest_error(cells, degree, t=10) for cells in meshes]
    compare(f"Table 2: largest error at t = 10, degree {degree}", "cells", meshes, errors, paper)

times = [10, 100, 1000, 10000]
for degree, paper in TABLE_3.items():
    errors = error_at_centre(solutions[100, degree], times)
    compare(
        f"Table 3: relative error at L/2, 100 cells of degree {degree}", "t", times, errors, paper
    )

# One basis serves all three orders.
orders, times = [0.4, 0.7, 1.0], np.linspace(0, 10, 201)
curves = [solutions[100, 2].with_order(order).probe([LENGTH / 2], times) for order in orders]
if figure := fd.plot.breakthrough(times, np.hstack(curves), [f"γ = {order}" for order in orders]):
    figure.axes[0].set_ylabel("u at L/2")
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/example_1_line.png")
