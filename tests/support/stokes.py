"""Mixed spaces and Stokes flow."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from scipy import sparse
from ufl import div, dx, grad, inner

from support import references as ref

SPAN, TIMES, TOL = (1e-3, 10), [1e-3, 0.013, 0.4, 10], 1e-8


def mixed(domain, *elements):
    cell = domain.basix_cell()
    parts = [basix.ufl.element(name, cell, degree, shape=shape) for name, degree, shape in elements]
    return fem.functionspace(domain, basix.ufl.mixed_element(parts))


def fixed(W, index, where, value=lambda x: 0 * x[:2]):
    V, _ = W.sub(index).collapse()
    facets = mesh.locate_entities_boundary(W.mesh, W.mesh.topology.dim - 1, where)
    dofs = fem.locate_dofs_topological((W.sub(index), V), W.mesh.topology.dim - 1, facets)
    return fem.dirichletbc(ref.interpolated(V, value), dofs, W.sub(index))


def everywhere(x):
    return np.full(x.shape[1], True)


def start(W, index, value):
    u0 = fem.Function(W)
    u0.sub(index).interpolate(value)
    u0.x.scatter_forward()
    return u0


def inverted(full, order, times=TIMES):
    def transform(s):
        return full.transform(s, s**order, s ** (order - 1), 1 / s)

    return [ref.contour(transform, t) for t in times]


class Stokes:
    def __init__(self, sign=-1, cells=6):
        domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
        self.W = W = mixed(domain, ("P", 2, (2,)), ("P", 1, None))
        (self.u, self.p), (self.v, self.q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        self.c, self.viscous = inner(self.u, self.v) * dx, inner(grad(self.u), grad(self.v)) * dx
        self.coupling = (-self.p * div(self.v) + sign * self.q * div(self.u)) * dx
        self.k = self.viscous + self.coupling
        self.u0 = start(W, 0, lambda x: np.array([ref.disc(x), x[0]]))
        self.lid = fixed(
            W, 0, everywhere, lambda x: np.array([(x[1] > 0.99) * x[0] * (1 - x[0]), 0 * x[0]])
        )

    def enclosed(self, transform_of, times=TIMES):
        """With a multiplier for the mean pressure. ``transform_of(s)`` gives T, b and the lid's."""
        full, mean = ref.Full(self.c, self.k, bcs=[self.lid]), ref.vector(self.q * dx)
        row = sparse.csr_array(mean[None, full.free])

        def transform(s):
            T, right, lid = transform_of(s)
            u = lid * full.boundary + 0j
            bordered = sparse.block_array([[full.block(T), row.T], [row, None]], format="csc")
            u[full.free] = sparse.linalg.spsolve(
                bordered, np.append((right - T @ u)[full.free], 0)
            )[:-1]
            return u

        return [ref.contour(transform, t) for t in times]
