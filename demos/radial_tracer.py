"""The paper's tracer test: bromide is injected 30 m from a pumping well, and arrives there.

    (rc − r) D^γ u = d0 u_rr − v0 u_r,    with r growing towards the well's axis at rc.

Figures 6 and 7 of Sun, Chen and Sze, arXiv:1109.0641. The paper tabulates neither its curves nor
the measurements, so the table here compares with a closed form in Airy functions.
"""

from pathlib import Path

import numpy as np
import ufl
from petsc4py import PETSc

import fracdolfinx as fd

show = PETSc.Sys.Print  # prints once, on any number of ranks

# In metres, days and kilograms.
AXIS, WELL, START = 60.127, 60.0, 30.127
POROSITY, DISPERSIVITY = 0.023, 6.8
V0 = 0.0564 / POROSITY
STRENGTH = 20.81 / (2 * np.pi * START * 35 * POROSITY * 3.54)  # u0 = STRENGTH · δ(r − START)

DAYS = [40, 100, 180, 320, 1000]
CLOSED_FORM = {
    0.8: [5.464696e-5, 5.626457e-4, 1.069215e-3, 1.301775e-3, 8.276177e-4],
    0.92: [1.853790e-4, 1.231925e-3, 1.496263e-3, 1.108974e-3, 2.399494e-4],
    1.0: [3.791589e-4, 1.661682e-3, 1.365235e-3, 6.370492e-4, 2.882875e-5],
}

line = fd.meshes.read(Path(__file__).parents[1] / "meshes/radial_tracer.geo")
r = ufl.SpatialCoordinate(line.mesh)[0]
transport = fd.forms.Transport(
    line,
    degree=2,
    capacity=AXIS - r,
    diffusion=DISPERSIVITY * V0,
    velocity=[V0],
    boundaries=[fd.forms.Value("far_field", 0)],
)
bromide = fd.PointMass([START], (AXIS - START) * STRENGTH)
fitted = transport.problem(u0=bromide, order=0.92).solve(t_range=(5, 1000))
solutions = {order: fitted.with_order(order) for order in CLOSED_FORM}

show(f"Concentration at the well\norder  days {'here':>12} {'closed form':>12}")
for order, solution in solutions.items():
    for row in zip(DAYS, solution.probe([WELL], DAYS)[:, 0], CLOSED_FORM[order], strict=True):
        show("{:5} {:5} {:12.5e} {:12.5e}".format(order, *row))

days = np.linspace(5, 1000, 200)
curves = np.hstack([solution.probe([WELL], days) for solution in solutions.values()])
if figure := fd.plot.breakthrough(days, curves, ["γ = 0.8", "γ = 0.92", "γ = 1 (Fickian)"]):
    (ax,) = figure.axes
    ax.plot(DAYS * 3, np.ravel(list(CLOSED_FORM.values())), "k.", label="closed form")
    ax.set(xlabel="days", ylabel="concentration at the well")
    ax.legend()
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/radial_tracer.png")
    show("The picture is in results/radial_tracer.png")
