"""Diffusion into a slab that clogs: from t = 0.2 on, its order falls, and most at its far end.

The far end is closed. Until the slab clogs, u there is that of the classical series.
"""

from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

import fracdolfinx as fd

show = PETSc.Sys.Print  # prints once, on any number of ranks
CLOGS_AT = 0.2

line = fd.meshes.interval(1.0, 20)
t, (x,) = fem.Constant(line.mesh, 0.0), ufl.SpatialCoordinate(line.mesh)
clogging = 1 - ufl.exp(-ufl.max_value(t - CLOGS_AT, 0))
slab = fd.forms.Transport(line, 2, diffusion=1.0, boundaries=[fd.forms.Value("left", 1.0)], time=t)
solution = slab.problem(order=1 - (0.2 + 0.5 * x) * clogging).solve(t_range=(0.05, 100))


def classical(times):
    waves = np.pi * (np.arange(50)[:, None] + 0.5)
    return 1 - np.sum(2 * np.sin(waves) / waves * np.exp(-(waves**2) * times), axis=0)


times = np.array([0.1, 0.2, 1, 10, 100])
show("    t  far end  at order 1")
for row in zip(times, solution.probe([1.0], times)[:, 0], classical(times), strict=True):
    show("{:5g} {:8.5f} {:11.5f}".format(*row))

times = np.geomspace(0.05, 100, 200)
curves = np.column_stack([solution.probe([1.0], times)[:, 0], classical(times)])
if figure := fd.plot.breakthrough(times, curves, ["the order falls", "order 1"]):
    figure.axes[0].set(xscale="log", ylabel="u at the far end")
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/variable_order.png")
