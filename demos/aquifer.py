"""A synthetic aquifer: tracer seeps from a pond to a well, whose pump is turned up on day 20.

Three kinds of memory share one basis. Their peaks are alike, and their tails are not.
Units are metres, days and kilograms, for each metre of the aquifer's thickness.
"""

from pathlib import Path

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc

import fracdolfinx as fd

show = PETSc.Sys.Print  # prints once, on any number of ranks

site = fd.meshes.read(Path(__file__).parents[1] / "meshes/aquifer.geo")
mesh = site.mesh
x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
ds = ufl.Measure("ds", mesh, subdomain_data=site.facet_tags)
well = ds(site.physical_groups["well"].tag)

# ln K is a sum of random waves, with a variance near 1. The seed makes all ranks agree.
random = np.random.default_rng(3)
waves, phases = random.normal(size=(200, 2)) / [14, 7], random.uniform(0, 2 * np.pi, (200, 1))
log_k = fem.Function(fem.functionspace(mesh, ("DG", 0)))
log_k.interpolate(lambda x: np.log(10) + 0.1 * np.cos(waves @ x[:2] + phases).sum(axis=0))


def darcy_flux(drawdown):
    """The flow under a slope of 1%, with the well's level lowered by ``drawdown``.

    Mixed elements conserve water in every cell, and so transport conserves the tracer.
    """
    W = fem.functionspace(
        mesh, mixed_element([element("RT", "triangle", 1), element("DG", "triangle", 0)])
    )
    (q, head), (w, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (ufl.dot(q, w) / ufl.exp(log_k) - head * ufl.div(w) - ufl.div(q) * v) * ufl.dx
    L = 0.01 * x[0] * ufl.dot(w, n) * ds + fem.Constant(mesh, drawdown) * ufl.dot(w, n) * well
    direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    flow = LinearProblem(a, L, petsc_options=direct, petsc_options_prefix="darcy_")
    return flow.solve().sub(0).collapse()


flows = [darcy_flux(0.3), darcy_flux(0.9)]
rates = [mesh.comm.allreduce(fem.assemble_scalar(fem.form(ufl.dot(q, n) * well))) for q in flows]
show("The pump draws {:.2f} m³ a day, and from day 20 on {:.2f}".format(*rates))

transport = fd.forms.Transport(
    site,
    degree=2,
    capacity=0.2,
    diffusion=1e-4,
    dispersivity=[5.0, 1.0],
    velocity=fd.Stages([0, 20], flows),
    boundaries=[fd.forms.Inflow("rim", 0)],
    wells=[fd.forms.Well(0.1, region="pond", signal=fd.signals.Pulse(0, 10))],  # 1 kg in all
)
memories = {
    "two-region": fd.memory.FirstOrderExchange(ratios=[0.3], rates=[0.005]),
    "fractional exchange": fd.memory.FractionalMobileImmobile(order=0.5, ratio=0.02),
    "Caputo": fd.memory.Caputo(0.95),
}
first = transport.problem(memory=memories["two-region"]).solve(t_range=(5, 1e5), tol=1e-5)
solutions = {name: first.with_memory(memory) for name, memory in memories.items()}

show(f"\nKilograms on day 300\n{'':20} {'mobile':>8} {'immobile':>8} {'left':>8} {'sum':>8}")
for name in ["two-region", "fractional exchange"]:
    solution = solutions[name]
    held = [part.functional(transport.mass(), [300])[0] for part in (solution, solution.immobile())]
    left = 10 * transport.flux(solution, "all", np.arange(5, 300, 10)).sum()  # the midpoint rule
    show("{:20} {:8.4f} {:8.4f} {:8.4f} {:8.4f}".format(name, *held, left, sum(held) + left))

days = np.geomspace(25, 1e5, 120)
curves = {name: transport.flux(u, "well", days) / rates[1] for name, u in solutions.items()}

show("\nSlope of the tail on log-log axes, at 100,000 days")
for name, theory in {"fractional exchange": -1.5, "Caputo": -0.95}.items():
    slope = np.gradient(np.log(curves[name][-2:]), np.log(days[-2:]))[-1]
    show(f"{name:20} {slope:8.3f}, in theory {theory}")

plumes = {
    f"fractional exchange, day {t}": solutions["fractional exchange"](t) for t in (20, 40, 60)
}
maps = fd.plot.field([log_k, *plumes.values()], ["ln K", *plumes])
if tails := fd.plot.breakthrough(days, np.transpose([*curves.values()]), list(curves), log=True):
    tails.axes[0].set(xlabel="days", ylabel="kg/m³ in the pumped water", ylim=(1e-9, 1e-2))
    Path("results").mkdir(exist_ok=True)
    tails.savefig("results/aquifer_tails.png")
    maps.savefig("results/aquifer.png")
    show("\nThe pictures are in results/aquifer.png and results/aquifer_tails.png")
