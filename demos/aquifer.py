"""A synthetic aquifer: tracer seeps from a pond to a well, whose pump is turned up on day 20.

Under three kinds of memory, the peaks are alike and the tails are not.
Units are metres, days and kilograms, for each metre of the aquifer's thickness.
"""

from pathlib import Path

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

import fracdolfinx as fd

show = PETSc.Sys.Print  # prints once, on any number of ranks

site = fd.meshes.read(Path(__file__).parents[1] / "meshes/aquifer.geo")

# ln K is a sum of random waves, with a variance near 1. The seed makes all ranks agree.
random = np.random.default_rng(3)
waves, phases = random.normal(size=(200, 2)) / [14, 7], random.uniform(0, 2 * np.pi, (200, 1))
conductivity = fem.Function(fem.functionspace(site.mesh, ("DG", 0)))
conductivity.interpolate(lambda x: 10 * np.exp(0.1 * np.cos(waves @ x[:2] + phases).sum(axis=0)))

flow = fd.forms.Darcy(
    site,
    conductivity,
    boundaries=[fd.forms.Head("rim", lambda x: -0.01 * x[0])],
    wells=[fd.forms.WaterWell("pump", at=(105, 35), rate=fd.Stages([0, 20], [-9, -24]))],
)
transport = fd.forms.Transport(
    site,
    degree=2,
    capacity=0.2,
    diffusion=1e-4,
    dispersivity=[5.0, 1.0],
    flow=flow,
    wells=[fd.forms.Well(0.1, region="pond", signal=fd.signals.Pulse(0, 10))],  # 1 kg in all
)
memories = {
    "two-region": fd.memory.FirstOrderExchange(ratios=[0.3], rates=[0.005]),
    "fractional exchange": fd.memory.FractionalMobileImmobile(order=0.5, ratio=0.02),
    "Caputo": fd.memory.Caputo(0.95),
}
first = transport.problem(memory=memories["two-region"]).solve(t_range=(5, 1e5), tol=1e-5)
solutions = {name: first.with_memory(memory) for name, memory in memories.items()}

columns = ["mobile", "immobile", "pump", "left", "entered"]
show(f"{'Kilograms on day 300':20}", *(f"{column:>8}" for column in columns))
for name, solution in solutions.items():
    budget = transport.budget(solution, [300])
    show(f"{name:20}", *(f"{budget[column][0]:8.4f}" for column in columns))

days = np.geomspace(25, 1e5, 120)
curves = {name: u.functional(transport.pumped("pump"), days) for name, u in solutions.items()}

show("\nSlope of the tail on log-log axes, at 100,000 days")
for name, theory in {"fractional exchange": -1.5, "Caputo": -1.95}.items():
    slope = np.gradient(np.log(curves[name][-2:]), np.log(days[-2:]))[-1]
    show(f"{name:20} {slope:8.3f}, in theory {theory}")

plumes = {
    f"fractional exchange, day {t}": solutions["fractional exchange"](t) for t in (20, 40, 60)
}
maps = fd.plot.field([flow.head(40), *plumes.values()], ["head, day 40", *plumes])
if tails := fd.plot.breakthrough(days, np.transpose([*curves.values()]), list(curves), log=True):
    tails.axes[0].set(xlabel="days", ylabel="kg/m³ in the pumped water", ylim=(1e-9, 1e-2))
    Path("results").mkdir(exist_ok=True)
    tails.savefig("results/aquifer_tails.png")
    maps.savefig("results/aquifer.png")
    show("\nThe pictures are in results/aquifer.png and results/aquifer_tails.png")
