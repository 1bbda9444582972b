"""Any pair of UFL forms will do. Here a parent species reacts to a daughter as both diffuse:

    D^γ p = p_xx − a p,    D^γ d = d_xx + a p,    with both ends held at zero.

From p = sin x and d = 0, the sum p + d is sin x · E_γ(−t^γ) and p is sin x · E_γ(−(1 + a) t^γ).
"""

from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

import fracdolfinx as fd

show = PETSc.Sys.Print  # prints once, on any number of ranks
ORDER, RATE = 0.6, 3.0

line = fd.meshes.interval(np.pi, 40)
V = fem.functionspace(line.mesh, ("Lagrange", 2, (2,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
ends = fem.locate_dofs_topological(V, *fd.meshes.locate(line, "all"))

problem = fd.FractionalProblem(
    ufl.inner(u, v) * ufl.dx,
    (ufl.inner(ufl.grad(u), ufl.grad(v)) + RATE * u[0] * (v[0] - v[1])) * ufl.dx,
    u0=lambda x: np.array([np.sin(x[0]), 0 * x[0]]),
    bcs=[fem.dirichletbc(np.zeros(2), ends, V)],
    order=ORDER,
)
solution = problem.solve(t_range=(1e-3, 100))

times = np.geomspace(1e-3, 100, 101)
values = solution.probe([np.pi / 2], times)[:, 0]  # [time, species]
parent = fd.mittag_leffler(-(1 + RATE) * times**ORDER, ORDER)
daughter = fd.mittag_leffler(-(times**ORDER), ORDER) - parent

show("At the centre\n     t  species      here     exact")
for species, here, exact in zip(["parent", "daughter"], values.T, [parent, daughter], strict=True):
    for k in range(0, len(times), 20):
        show(f"{times[k]:6g} {species:>8} {here[k]:9.6f} {exact[k]:9.6f}")

if figure := fd.plot.breakthrough(times, values, ["parent", "daughter"], log=True):
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/custom_form.png")
