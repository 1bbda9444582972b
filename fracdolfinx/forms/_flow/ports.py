"""Raviart-Thomas fields of any order, whose divergence is uniform in each cell.

A port is a Gauss point of a face, and stands for a part of that face. Such a field is known by the
water that leaves through each port, and by some eddies that cross no face. At the lowest order
each face is one port, and there are no eddies.
"""

from __future__ import annotations

import basix
import numpy as np
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh
from scipy import linalg

from fracdolfinx._space.elements.bernstein import is_simplex
from fracdolfinx._space.elements.cells import entities_of, index_map_with, sum_at
from fracdolfinx.forms._flow.faces import face_vectors, facets_of, unit_fields

# Weights for a face's corners, in the order of their numbers. No two ports get the same sum.
_UNEVEN = np.array([0.0, 1.0, np.e, np.pi**2])


class Ports:
    """Those of one mesh and degree. Making them is collective.

    Attributes:
        field_degree: That of the polynomials which hold the fields.
        points: On the reference cell, face after face.
        faces, parts: The face of each, and its part of that face.
        index_map, numbers: The ports of all cells, and each [owned cell, port] among them.
    """

    def __init__(self, mesh: Mesh, degree: int) -> None:
        self._mesh, cell, dim = mesh, mesh.basix_cell(), mesh.topology.dim
        self._degree = degree = degree if dim > 1 else 1  # on a line, the lowest order is exact
        self.field_degree = max(degree - is_simplex(cell), 1)
        sides, blend, weights = np.array(basix.topology(cell)[-2]), np.ones((1, 1)), np.ones(1)
        if dim > 1:
            kind = basix.cell.sub_entity_type(cell, dim - 1, 0)
            points, weights = basix.make_quadrature(kind, 2 * degree - 2)
            blend = basix.create_element(basix.ElementFamily.P, kind, 1).tabulate(0, points)[
                0, ..., 0
            ]
        self.points = (blend @ basix.geometry(cell)[sides]).reshape(-1, dim)
        self.faces = np.repeat(np.arange(len(sides)), len(weights))
        self.parts = np.tile(weights / weights.sum(), len(sides))
        self.index_map = _repeated(mesh, len(weights))
        corners = entities_of(mesh, 0)
        corners = mesh.topology.index_map(0).local_to_global(corners.ravel()).reshape(corners.shape)
        # Both cells number a face's ports alike, since they go by its corners' global numbers.
        keys = _UNEVEN[_ranks(corners[:, sides])] @ blend.T
        numbers = facets_of(mesh)[..., None] * len(weights) + _ranks(keys)
        self.numbers = numbers.reshape(len(corners), len(self.faces)).astype(np.int32)

    def fields(self, points: np.ndarray) -> np.ndarray:
        """One with a unit outflow for each port, and then the eddies, as [field, point, axis]."""
        if self._degree == 1:
            return unit_fields(self._mesh, points)
        cell, variant = self._mesh.basix_cell(), basix.LagrangeVariant.legendre
        element = basix.create_element(basix.ElementFamily.RT, cell, self._degree, variant)
        areas = face_vectors(self._mesh)[self.faces] * self.parts[:, None]
        outflows = np.matvec(element.tabulate(0, self.points)[0], areas)
        inner, _ = basix.make_quadrature(cell, 2 * self._degree)
        divergences = np.einsum("apfa->pf", element.tabulate(1, inner)[1:])
        evenly_diverging = linalg.null_space(divergences - divergences[0], rcond=1e-9)
        through = outflows @ evenly_diverging
        weights = evenly_diverging @ np.hstack(
            [np.linalg.pinv(through), linalg.null_space(through, rcond=1e-9)]
        )
        return np.einsum("pfa,fg->gpa", element.tabulate(0, points)[0], weights)

    def by_face(self, values: np.ndarray) -> np.ndarray:
        """The sums of [cell, port], as [cell, face]."""
        return values @ (self.faces[:, None] == np.unique(self.faces))

    def agreed(self, outflows: np.ndarray) -> np.ndarray:
        """Collective. Makes F into (F − the neighbour's F) / 2: what leaves one enters the next."""
        sides, both = (sum_at(self.index_map, self.numbers, x)[self.numbers] for x in (1, outflows))
        return outflows - (sides > 1) * both / sides


def _repeated(mesh: Mesh, count: int) -> IndexMap:
    """An index map with so many entries for each facet."""
    facets = mesh.topology.index_map(mesh.topology.dim - 1)
    ghosts = (count * facets.ghosts[:, None] + np.arange(count)).ravel()
    return index_map_with(mesh.comm, count * facets.size_local, ghosts)


def _ranks(values: np.ndarray) -> np.ndarray:
    """The place of each in rising order, along the last axis."""
    return values.argsort().argsort()
