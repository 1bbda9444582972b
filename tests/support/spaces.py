"""Meshes of every cell type, and solutions on them whose value at t = 0 is known."""

import resource
from contextlib import contextmanager

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import fracdolfinx as fd


def unit_mesh(comm, cell, n=2):
    if cell == "interval":
        return mesh.create_unit_interval(comm, 2 * n)
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(comm, n + 1, n, mesh.CellType[cell])
    return mesh.create_unit_cube(comm, n, n, n, mesh.CellType[cell])


def one_cell(comm, cell, degree=1, warp=lambda x: x):
    """The reference cell, moved by ``warp``. All ranks but the first own nothing."""
    x = warp(basix.ufl.element("P", cell, degree).basix_element.points)
    element = basix.ufl.element("P", cell, degree, shape=(x.shape[1],))
    cells = np.arange(len(x))[None]
    if comm.rank > 0:
        x, cells = x[:0], cells[:0]
    stay = fd.meshes._distribute.partitioner(comm, mesh.GhostMode.none, 1)
    return mesh.create_mesh(comm, cells, element, x, stay)


def polynomial(degree):
    return lambda x: (0.3 + x[0] - 0.6 * x[1] + 0.45 * x[2]) ** degree + x[1]


def function(domain, element, formula):
    u = fem.Function(fem.functionspace(domain, element), name="u")
    u.interpolate(formula)
    u.x.scatter_forward()
    return u


def relaxing(u0, order=0.7):
    """The solution of D^γ u + u = 0, which is E_γ(−t^γ) u0. It needs just one form."""
    V = u0.function_space
    c = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    return fd.FractionalProblem(c, c, u0=u0, order=order).solve((0.1, 10), method="krylov")


def inner_points(domain, count=7):
    """The same points on every rank, inside a unit mesh."""
    points = np.zeros((count, 3))
    dim = domain.topology.dim
    points[:, :dim] = np.random.default_rng(1).uniform(0.02, 0.98, (count, dim))
    return points


@contextmanager
def full_disk(comm):
    """The last rank can write no file of more than 100 bytes."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    if comm.rank == comm.size - 1:
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def parallel(*values):
    """A case that also runs on several ranks."""
    return pytest.param(*values, marks=pytest.mark.parallel)
