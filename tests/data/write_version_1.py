"""How version_1.h5 was made: mpiexec -n 2 python write_version_1.py PATH

That file tests the promise that old files load, so it is never written anew. It holds the
synthetic problem D^0.7 u + u = 1 for t > 1, from u0 = x² y + 1, on 3 × 3 quadratic cells.
"""

import sys

import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import fracdolfinx as fd

V = fem.functionspace(
    mesh.create_unit_square(MPI.COMM_WORLD, 3, 3, mesh.CellType.quadrilateral), ("P", 2)
)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
c, load = u * v * ufl.dx, (v * ufl.dx, fd.signals.Pulse(1, float("inf")))
problem = fd.FractionalProblem(c, c, load, u0=lambda x: x[0] ** 2 * x[1] + 1, order=0.7)
problem.solve((0.1, 10), method="krylov").save(sys.argv[1], note="synthetic")
