"""Solutions that share no code with the solver: dense algebra and textbook inversion."""

import math
from functools import cached_property

import mpmath
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from scipy import fft, integrate, linalg, sparse

import fracdolfinx as fd
from benchmarks.gathering import gathered as gather
from benchmarks.gathering import sparse_matrix as matrix
from benchmarks.gathering import vector_of as vector


def forms(V):
    """The mass and the Laplace form."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return ufl.inner(u, v) * ufl.dx, ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


def disc(x):
    return 1.0 * ((x[0] - 0.4) ** 2 + (x[1] - 0.55) ** 2 < 0.0413)


def interpolated(V, value):
    function = fem.Function(V)
    function.interpolate(value)
    return function


def talbot(transform, t):
    """A scalar inversion in 30 digits."""
    with mpmath.workdps(30):
        return float(mpmath.invertlaplace(transform, t, method="talbot"))


def euler(transform, t, terms=60):
    """Abate and Whitt's Euler summation, with two aliasing terms removed: about 1e-11."""

    def aliased(t, shift=9.0):
        k = np.arange(terms + 21)
        values = np.array([transform(s).real for s in (shift + 2j * np.pi * k) / (2 * t)])
        values[0] /= 2
        sums = np.cumsum((values.T * (-1.0) ** k).T, axis=0)[terms:]
        binomial = np.array([math.comb(20, j) for j in range(21)]) / 2**20
        return np.exp(shift / 2) / t * np.tensordot(binomial, sums, 1)

    q = np.exp(-9.0)
    return aliased(t) - q * aliased(3 * t) - q**2 * (aliased(5 * t) - aliased(9 * t))


def contour(transform, t, nodes=28):
    """Weideman's (2006) optimal Talbot contour, for singularities near the negative axis."""
    x = np.pi * (np.arange(nodes // 2) + 0.5) * 2 / nodes
    s = nodes / t * (0.5017 * x / np.tan(0.6407 * x) - 0.6122 + 0.2645j * x)
    slope = 0.5017 / np.tan(0.6407 * x) - 0.5017 * 0.6407 * x / np.sin(0.6407 * x) ** 2 + 0.2645j
    return 2 / t * np.tensordot(np.exp(s * t) * slope, [transform(z) for z in s], 1).imag


def after_a_change(order, before, after, start, t, earlier):
    """One mode whose rate changes at ``start``; ``earlier`` is what it would be without that."""
    if t <= start:
        return earlier(t)

    def integrand(lag):
        return fd.mittag_leffler(-after * lag**order, order, order) * earlier(t - lag)

    # In x = lag^order, the kernel is smooth.
    found = integrate.tanhsinh(
        lambda x: integrand(x ** (1 / order)) / order,
        0,
        (t - start) ** order,
        atol=1e-13,
        minlevel=4,
    )
    assert found.success
    return earlier(t) - (after - before) * found.integral


def relative_errors(found, exact, norm=None):
    """As tol has them, for fields [time, unknown]; by default in the plain Euclidean norm."""
    sizes, distances = (
        np.sqrt(np.vecdot(x, x if norm is None else (norm @ x.T).T))
        for x in (np.array(exact), np.subtract(found, exact))
    )
    return distances / np.maximum(sizes, 1e-3 * sizes.max())


class Full:
    """The whole space-discrete system, solved without reduction."""

    def __init__(self, c, k, u0=None, bcs=(), L=None):
        V = c.arguments()[0].ufl_function_space()
        self.C, self.K = matrix(c), matrix(k)
        marks = fem.Function(V)
        marks.x.array[:] = np.nan
        for bc in bcs:
            bc.set(marks.x.array)
        values = gather(marks)
        self.free, self.boundary = np.isnan(values), np.nan_to_num(values)
        self.load = 0 * self.boundary if L is None else vector(L)
        self.start = 0 * self.boundary if u0 is None else self.C @ gather(u0)

    def block(self, A):
        return A[self.free][:, self.free]

    @cached_property
    def _free_blocks(self):
        return self.block(self.C), self.block(self.K)

    def transform(self, s, g, h, signal):
        (C, K), u = self._free_blocks, signal * self.boundary
        right = h * self.start + signal * self.load - g * (self.C @ u) - self.K @ u
        u[self.free] = sparse.linalg.spsolve(g * C + K, right[self.free], "MMD_AT_PLUS_A")
        return u

    def inverted(self, t, order, terms=60):
        """For a symmetric K, which must be semidefinite, a contour needs far fewer solves."""

        def transform(s):
            return self.transform(s, s**order, s ** (order - 1), 1 / s)

        scales = sparse.diags_array(abs(self.K.diagonal()) ** -0.5)
        is_symmetric = abs(scales @ (self.K - self.K.T) @ scales).max() < 1e-12
        return contour(transform, t) if is_symmetric and order <= 1 else euler(transform, t, terms)

    def exponential(self, t):
        """Order 1, with the constant load as one more unknown."""
        C, K = self.block(self.C).toarray(), self.block(self.K).toarray()
        A = np.zeros((len(C) + 1,) * 2)
        A[:-1, :-1] = -np.linalg.solve(C, K)
        A[:-1, -1] = np.linalg.solve(C, (self.load - self.K @ self.boundary)[self.free])
        start = np.linalg.solve(C, (self.start - self.C @ self.boundary)[self.free])
        u = self.boundary.copy()
        u[self.free] = (linalg.expm(t * A) @ np.append(start, 1))[:-1]
        return u

    def errors(self, solution, times, exact):
        """What tol limits, at each time."""
        exact = np.array(exact)
        found = np.array([gather(solution(t)) for t in times])
        norms, distances = (np.sqrt(np.vecdot(x, (self.C @ x.T).T)) for x in (exact, found - exact))
        return distances / np.maximum(norms, 1e-3 * norms.max())


class Modal(Full):
    """A symmetric system with no loads, by all its modes."""

    def at(self, times, order):
        C, K = self.block(self.C).toarray(), self.block(self.K).toarray()
        # The inverse pencil keeps the slow modes accurate under a large contrast.
        inverse, shapes = linalg.eigh(C, K + C)
        weights = shapes.T @ self.start[self.free] / inverse
        fields = np.zeros((len(times), len(self.free)))
        factors = fd.mittag_leffler(np.outer(times**order, 1 - 1 / inverse), order)
        fields[:, self.free] = factors * weights @ shapes.T
        return fields


class SineSquare:
    """Bilinear elements on the uniform unit square, which a sine transform diagonalises."""

    def __init__(self, V, cells, u0):
        owned = V.dofmap.index_map.size_local
        places = np.rint(V.tabulate_dof_coordinates()[:owned, :2] * cells).astype(int)
        self.places = tuple(np.concatenate(V.mesh.comm.allgather(places)).T)
        self.cells = cells
        cosines = np.cos(np.pi * np.arange(1, cells) / cells)
        rates = (
            12 * (cells * np.sin(np.pi * np.arange(1, cells) / (2 * cells))) ** 2 / (2 + cosines)
        )
        self.rates, self.masses = rates[:, None] + rates, np.outer(2 + cosines, 2 + cosines)
        self.start = self.spectrum(u0)

    def spectrum(self, function):
        grid = np.zeros((self.cells + 1,) * 2)
        grid[self.places] = gather(function)
        return fft.dstn(grid[1:-1, 1:-1], 1) * np.sqrt(self.masses)

    def errors(self, solution, times, order):
        exact = [fd.mittag_leffler(-self.rates * t**order, order) * self.start for t in times]
        found = [self.spectrum(solution(t)) for t in times]
        norms = np.linalg.norm(exact, axis=(1, 2))
        distances = np.linalg.norm(np.subtract(found, exact), axis=(1, 2))
        return distances / np.maximum(norms, 1e-3 * norms.max())


def fixed_boundary(V, value=0.0):
    mesh = V.mesh
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    dofs = fem.locate_dofs_topological(
        V, mesh.topology.dim - 1, exterior_facet_indices(mesh.topology)
    )
    values = fem.Function(V)
    values.x.array[:] = value
    return fem.dirichletbc(values, dofs)


def square(cells):
    """Bilinear elements on the unit square."""
    mesh = fd.meshes.rectangle((1, 1), (cells, cells), "quadrilateral").mesh
    return fem.functionspace(mesh, ("Lagrange", 1))


class OneMode:
    """sin πx on a line: an exact eigenvector, so the problem is one scalar equation."""

    def __init__(self, cells=80):
        self.V = fem.functionspace(fd.meshes.interval(1, cells).mesh, ("Lagrange", 1))
        self.shape = interpolated(self.V, lambda x: np.sin(np.pi * x[0]))
        self.c, self._laplace = forms(self.V)
        self._rate = 12 * (cells * np.sin(np.pi / cells / 2)) ** 2 / (2 + np.cos(np.pi / cells))
        self.load = self.shape * ufl.TestFunction(self.V) * ufl.dx

    def k(self, rate):
        return fem.Constant(self.V.mesh, rate / self._rate) * self._laplace

    def problem(self, k, L=None, *, start=0, **options):
        u0 = interpolated(self.V, lambda x: start * np.sin(np.pi * x[0]))
        k = k if isinstance(k, fd.Stages) else self.k(k)
        return fd.FractionalProblem(self.c, k, L, u0=u0, bcs=[fixed_boundary(self.V)], **options)

    def amplitude(self, solution, times):
        return solution.probe([[0.5]], times)[:, 0]
