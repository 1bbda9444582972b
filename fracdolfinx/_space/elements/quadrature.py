"""Quadrature points on cells, facets, edges or vertices, for checks and loads done in NumPy."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import basix
import numpy as np
from dolfinx.mesh import Mesh

_POINTS_AT_ONCE = 200_000  # about 50 MB of tangents


class Batch(NamedTuple):
    """Some entities, each seen from one of its cells, with the same reference points."""

    cells: np.ndarray
    nodes: np.ndarray  # [cell, node, coordinate]
    tables: np.ndarray  # the geometry's basis, then its derivative along each of the entity's axes
    weights: np.ndarray

    @property
    def x(self) -> np.ndarray:
        """The points, as [coordinate, cell × point]."""
        return (self.tables[0] @ self.nodes).reshape(-1, self.nodes.shape[2]).T

    @property
    def measures(self) -> np.ndarray:
        """The length, area or volume that each point stands for; 1 for a vertex."""
        tangents = np.einsum("apn,cnx->cpax", self.tables[1:], self.nodes - self.nodes[:, :1])
        return (np.sqrt(np.abs(np.linalg.det(tangents @ tangents.mT))) * self.weights).ravel()


def batches(
    mesh: Mesh, degree: int, entities: np.ndarray, dimension: int | None = None
) -> Iterator[Batch]:
    """A rule of some degree on local entities, by default cells. For others, it is collective."""
    cell, geometry, tdim = mesh.basix_cell(), mesh.geometry, mesh.topology.dim
    dimension = tdim if dimension is None else dimension
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    cells, places = cells_of(mesh, dimension, entities)
    for place, vertices in enumerate(basix.topology(cell)[dimension]):
        origin, *others = basix.geometry(cell)[vertices]
        axes = (
            np.eye(tdim)
            if dimension == tdim
            else np.reshape(others, (-1, tdim))[:dimension] - origin
        )
        points, weights = np.zeros((1, 0)), np.ones(1)
        if dimension:
            kind = basix.cell.sub_entity_type(cell, dimension, place)
            points, weights = basix.make_quadrature(kind, degree)
        basis = element.tabulate(1, origin + points @ axes)[..., 0]
        tables = np.concatenate([basis[:1], np.tensordot(axes, basis[1:], 1)])
        chosen, size = cells[places == place], max(_POINTS_AT_ONCE // len(weights), 1)
        for start in range(0, len(chosen), size):
            some = chosen[start : start + size]
            yield Batch(
                some, geometry.x[geometry.dofmaps[0][some], : geometry.dim], tables, weights
            )


def cells_of(mesh: Mesh, dimension: int, entities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A cell of each entity, and the entity's place in that cell."""
    topology, tdim = mesh.topology, mesh.topology.dim
    if dimension == tdim:
        return entities, 0 * entities
    topology.create_connectivity(dimension, tdim)
    topology.create_connectivity(tdim, dimension)
    up, down = topology.connectivity(dimension, tdim), topology.connectivity(tdim, dimension)
    cells = up.array[up.offsets[entities]]
    listed = down.array.reshape(-1, len(basix.topology(mesh.basix_cell())[dimension]))
    return cells, np.argmax(listed[cells] == entities[:, None], axis=1)
