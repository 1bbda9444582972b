"""A synthetic plume that is carried round a quarter disk, with memory and without.

Classical transport (γ = 1) moves the plume as a whole and flushes it out. At γ = 0.7 it leaves a
trail back to its source, and the mass that remains falls only as t^−γ.
"""

from pathlib import Path

import numpy as np
import ufl
from petsc4py import PETSc

import fracdolfinx as fd

show = PETSc.Sys.Print  # prints once, on any number of ranks

disk = fd.meshes.read(Path(__file__).parents[1] / "meshes/quarter_disk_triangles.geo")
x, y = ufl.SpatialCoordinate(disk.mesh)
transport = fd.forms.Transport(
    disk,
    degree=3,
    diffusion=0.001,
    dispersivity=[0.012, 0.002],  # along and across the flow
    velocity=[-y, x],  # in through the bottom, out through the left side
    boundaries=[fd.forms.Inflow("bottom", 0)],
)
spill = ufl.exp(-((x - 0.65) ** 2 + (y - 0.2) ** 2) / 0.08**2)

classical = transport.problem(u0=spill, order=1).solve(t_range=(0.1, 1000), tol=1e-6)
fractional = classical.with_order(0.7)

times = [0, 0.5, 1, 2, 10, 100, 1000]
masses = [solution.functional(transport.mass(), times) for solution in (classical, fractional)]
show(f"Share of the mass that remains\n{'t':>6} {'γ = 1':>9} {'γ = 0.7':>9}")
for row in zip(times, *(mass / mass[0] for mass in masses), strict=True):
    show("{:6g} {:z9.5f} {:z9.5f}".format(*row))

times, solutions = [0.1, 0.5, 1], {1: classical, 0.7: fractional}
fields = {f"γ = {order}, t = {t}": solutions[order](t) for order in solutions for t in times}
fractional.write_fields("results/plume.pvd", np.linspace(0, 2, 21))
if figure := fd.plot.field(list(fields.values()), list(fields)):
    figure.savefig("results/plume.png")
    show("The picture is in results/plume.png, and results/plume.pvd opens in ParaView")
