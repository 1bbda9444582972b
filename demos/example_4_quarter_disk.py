"""The paper's Example 4: D^γ u = Δu on a quarter disk, with a value on the arc that relaxes.

The exact solution is J0(r) · E_γ(−t^γ). Table 6 and Figure 4 of Sun, Chen and Sze,
arXiv:1109.0641.
"""

from pathlib import Path

import numpy as np
from dolfinx.mesh import entities_to_geometry
from petsc4py import PETSc
from scipy.special import j0

import fracdolfinx as fd

show = PETSc.Sys.Print  # prints once, on any number of ranks
POINTS = np.array(
    [
        [0, 0],
        [0.35355, 0.35355],
        [0.21339, 0.21339],
        [0.42678, 0.17678],
        [0.67533, 0.27973],
        [0.53033, 0.53033],
    ]
)
TABLE_6 = {
    48: [0.38638, 0.36233, 0.37760, 0.36603, 0.33659, 0.33404],
    192: [0.38681, 0.36292, 0.37804, 0.36644, 0.33687, 0.33432],
}
relaxation = fd.signals.Relaxation(rate=1, order=0.8)


def bessel(x):
    return j0(np.hypot(x[0], x[1]))


def solve(disk):
    transport = fd.forms.Transport(
        disk,
        diffusion=1,
        boundaries=[fd.forms.Value("arc", j0(1), relaxation)],
        quadrature_degree=3,  # 2 × 2 Gauss points
    )
    return transport.problem(u0=bessel, order=0.8).solve((0.1, 10))


def edges(mesh):
    """The two ends of every edge, on rank 0."""
    mesh.topology.create_connectivity(1, 2)
    owned = np.arange(mesh.topology.index_map(1).size_local)
    parts = mesh.comm.gather(mesh.geometry.x[entities_to_geometry(mesh, 1, owned)])
    return np.concatenate(parts) if parts else None


solutions = {
    48: solve(fd.meshes.quarter_disk(1.0, 4)),
    192: solve(fd.meshes.read(Path(__file__).parents[1] / "meshes/quarter_disk_blocks.geo")),
}
exact = bessel(POINTS.T) * relaxation(1)

show("Table 6: u at t = 1\ncells        x        y    exact     here    paper")
for cells, solution in solutions.items():
    for row in zip(*POINTS.T, exact, solution.probe(POINTS, [1])[0], TABLE_6[cells], strict=True):
        show(f"{cells:5}", *(f"{value:8.5f}" for value in row))

lines = edges(solutions[48].function_space.mesh)
if figure := fd.plot.field(solutions[48](1), "t = 1, on 48 cells"):
    figure.axes[0].plot(*lines.T[:2], color="white", linewidth=0.6, scalex=False, scaley=False)
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/example_4_quarter_disk.png")
