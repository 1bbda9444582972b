"""The polynomial that is nearest to a field in each cell, also where the field jumps inside it.

The integrals are sums over boxes of the unit cube, which Duffy's map collapses onto a simplex. A
box is halved while its Gauss points fail to predict the values at its corners.
"""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI

from fracdolfinx._errors import InputError
from fracdolfinx._parallel import failing_together
from fracdolfinx._space.elements import bernstein
from fracdolfinx._space.elements.assembly import finite_everywhere
from fracdolfinx._space.elements.cells import cell_numbers, owned_cells
from fracdolfinx._space.elements.evaluation import values_at
from fracdolfinx._space.elements.sampling import position_sampler

UNSEEN = (
    "0 at every point where the mesh samples it; check its place, or give a mass that small at a "
    "point"
)
_FIRST_BOXES = {1: 512, 2: 4096, 3: 4096}  # by dimension; a mesh of fewer cells is searched finer
_MOST_BOXES = 2**15  # of one round of halving; tests/forms/test_masses.py has the accuracy of this
_POINTS_AT_ONCE = 100_000
_SMALLEST = 2.0**-30  # of a cell's length
_RESOLVED = 1e-3  # of the field's range, as a misfit; the rule's error is then about its square
_ROUNDING = 1e-12
_JUMP = 0.1  # of the range in a box, as a misfit; a step gives more, wherever it lies
_INSIDE = 1e-6  # of a box, by which its corners keep off a jump that lies on a facet


class NearestPolynomials(NamedTuple):
    """Bernstein coefficients as [owned cell, function], and the extremes of all samples."""

    coefficients: np.ndarray
    low: float
    high: float


class _Boxes(NamedTuple):
    cells: np.ndarray
    origins: np.ndarray  # [box, axis], or one row for all while they are whole cells
    size: float

    def chosen(self, which: np.ndarray | slice) -> _Boxes:
        origins = self.origins if self.size == 1 else self.origins[which]
        return _Boxes(self.cells[which], origins, self.size)

    def halved(self) -> _Boxes:
        dimension = self.origins.shape[1]
        steps = _grid([0, self.size / 2], dimension)
        origins = np.broadcast_to(self.origins, (len(self.cells), dimension))[:, None] + steps
        return _Boxes(self.cells.repeat(len(steps)), origins.reshape(-1, dimension), self.size / 2)


class Projector:
    """For a scalar UFL expression or callable of x. Each call is collective."""

    def __init__(self, value: Any, mesh: Mesh, degree: int, name: str) -> None:
        self._value, self._mesh, self._degree, self._name = value, mesh, degree, name
        self._cell, dimension = mesh.basix_cell(), mesh.topology.dim
        nodes, weights = np.polynomial.legendre.leggauss(degree + 2)
        nodes, ends = (nodes + 1) / 2, np.array([_INSIDE, 1 - _INSIDE])
        self._gauss, self._weights = _grid(nodes, dimension), _grid(weights / 2, dimension).prod(1)
        self._even = _grid(np.arange(len(nodes)) / len(nodes), dimension)
        self._points = np.vstack([self._gauss, _grid(ends, dimension)])
        to_ends = np.vander(ends, len(nodes)) @ np.linalg.inv(np.vander(nodes))
        self._to_corners: np.ndarray = np.ones((1, 1))
        for _ in range(dimension):
            self._to_corners = np.kron(self._to_corners, to_ends)

    def __call__(self) -> NearestPolynomials:
        mesh, comm, dimension = self._mesh, self._mesh.comm, self._mesh.topology.dim
        boxes = _Boxes(owned_cells(mesh), np.zeros((1, dimension)), 1.0)
        mass = bernstein.mass_matrix(self._cell, self._degree)
        moments, low, high = np.zeros((len(boxes.cells), len(mass))), np.inf, -np.inf
        while self._can_halve(len(boxes.cells), _FIRST_BOXES[dimension]):
            boxes = boxes.halved()
        for rounds in itertools.count():
            sums, misfits, lows, highs = self._survey(boxes)
            low = comm.allreduce(lows.min(initial=low), MPI.MIN)
            high = comm.allreduce(highs.max(initial=high), MPI.MAX)
            is_rough = misfits > _RESOLVED * (high - low) + _ROUNDING * max(-low, high)
            is_cut = is_rough & (misfits > _JUMP * (highs - lows))
            if not rounds and comm.allreduce(is_cut.sum()) and self._can_halve(len(boxes.cells)):
                is_rough[:] = True  # the corners of a shape may hide between the first samples
            if boxes.size <= _SMALLEST or not self._can_halve(is_rough.sum()):
                break
            np.add.at(moments, boxes.cells[~is_rough], sums[~is_rough])
            boxes = boxes.chosen(is_rough).halved()
        with failing_together(comm):
            sums[is_cut] = self._shifted_sums(boxes.chosen(is_cut))
        np.add.at(moments, boxes.cells, sums)
        finite_everywhere(np.append(moments, [low, high]), comm, self._name)
        return NearestPolynomials(np.linalg.solve(mass, moments.T).T, low, high)

    def _can_halve(self, count: int, most: int = _MOST_BOXES) -> bool:
        return bool(0 < self._mesh.comm.allreduce(count) * 2**self._mesh.topology.dim <= most)

    def _survey(self, boxes: _Boxes) -> list[np.ndarray]:
        """For each box: its moments, its misfit, and its least and greatest value."""
        count = len(self._gauss)
        found, at_once = [], _POINTS_AT_ONCE // len(self._points)
        with failing_together(self._mesh.comm):
            for start in range(0, max(len(boxes.cells), 1), at_once):
                some = boxes.chosen(slice(start, start + at_once))
                reference, volumes = self._mapped(some, self._points)
                values = sampled(self._value, self._mesh, some.cells, reference)
                weighted = values[:, :count] * volumes[:, :count] * self._weights
                misfits = np.abs(values[:, :count] @ self._to_corners.T - values[:, count:])
                sums = self._moments(weighted, reference[:, :count])
                found.append((sums, misfits.max(axis=1), values.min(axis=1), values.max(axis=1)))
        return [*map(np.concatenate, zip(*found, strict=True))]

    def _shifted_sums(self, boxes: _Boxes) -> np.ndarray:
        """The moments of each box's mean, from a grid that is shifted differently in each box.

        With one rule for all, a straight edge would cause the same error all along it.
        """
        reference, volumes = self._mapped(boxes, self._gauss)
        dimension = reference.shape[-1]
        # A hash of the box's own place, so that any partition of the mesh gives the same.
        primes = np.sqrt([2, 3, 5][:dimension])
        seeds = 1 + cell_numbers(self._mesh)[boxes.cells] + boxes.origins @ primes
        shifts = np.sin(np.outer(seeds, primes)) * 1e9 % 1
        places, shares = self._mapped(boxes, self._even + shifts[:, None] / (self._degree + 2))
        values = sampled(self._value, self._mesh, boxes.cells, places)
        means = np.vecdot(values, shares) / shares.sum(axis=1)
        return self._moments(means[:, None] * volumes * self._weights, reference)

    def _moments(self, weighted: np.ndarray, reference: np.ndarray) -> np.ndarray:
        basis = bernstein.tabulate(self._cell, self._degree, reference)
        return np.matvec(basis.mT, weighted)

    def _mapped(self, boxes: _Boxes, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points of each box in the reference cell, and the volume that the box has there."""
        reference = boxes.origins[:, None] + boxes.size * points
        volumes = np.full(reference.shape[:2], boxes.size ** reference.shape[2])
        for axis in range(1, reference.shape[2] * bernstein.is_simplex(self._cell)):
            rest = 1 - reference[..., :axis].sum(axis=-1)
            reference[..., axis] *= rest
            volumes *= rest
        return reference, volumes


def sampled(value: Any, mesh: Mesh, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """As [cell, point], from points as [cell, point, axis], or from one row for all cells."""
    count = reference.shape[1]
    if not len(cells):
        return np.zeros((0, count))
    if isinstance(value, ufl.core.expr.Expr):
        return values_at(value, mesh, cells[:, None], reference)
    values = value(_places(mesh, cells, reference))
    return np.broadcast_to(values, (1, len(cells) * count)).astype(float).reshape(-1, count)


def can_project(value: Any, mesh: Mesh) -> bool:
    """Whether it varies in space, with one value at each point, unlike noise. Collective."""
    if mesh.basix_cell() in (basix.CellType.prism, basix.CellType.pyramid, basix.CellType.point):
        return False
    if isinstance(value, ufl.core.expr.Expr):
        return bool(ufl.algorithms.extract_type(value, (ufl.SpatialCoordinate, ufl.Coefficient)))
    if not callable(value):
        return False
    cells, (points, _) = owned_cells(mesh)[:100], basix.make_quadrature(mesh.basix_cell(), 4)
    with failing_together(mesh.comm):
        first, second = (np.array(value(_places(mesh, cells, points[None]))) for _ in range(2))
    return bool(mesh.comm.allreduce(np.array_equal(first, second), MPI.LAND))


def check_seen(value: Any, name: str) -> None:
    """For a value whose samples are all 0. Only a formula with no factor of 0 must be a mistake."""
    if isinstance(value, ufl.core.expr.Expr):
        factors = ufl.algorithms.extract_type(value, (fem.Constant, fem.Function))
        if all(isinstance(factor, fem.Constant) and np.any(factor.value) for factor in factors):
            raise InputError(f"{name} is {UNSEEN}")


def _places(mesh: Mesh, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """As a callable takes them."""
    return np.ascontiguousarray(position_sampler(mesh, reference)(cells).reshape(-1, 3).T)


def _grid(nodes: Any, dimension: int) -> np.ndarray:
    return np.array([*itertools.product(nodes, repeat=dimension)])
