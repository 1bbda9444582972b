"""Where a case's data vary within cells, so that all trials on those cells could miss them alike.

Sources, initial fields and the loads of boundaries are left out: they keep their mass on any cells.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from fracdolfinx._adaptivity.samples import corners_of
from fracdolfinx._case.meshed.discrete import MeshedCase
from fracdolfinx._case.stated.fields import StatedField, StatedPiece
from fracdolfinx._case.stated.parameters import AXES
from fracdolfinx._case.stated.statement import StatedProblem
from fracdolfinx._errors import InputError
from fracdolfinx._space.elements.bernstein import is_simplex
from fracdolfinx._space.elements.cells import box_of, owned_cells
from fracdolfinx._space.elements.quadrature import cells_of
from fracdolfinx._space.elements.sampling import position_sampler, subdivision
from fracdolfinx.forms._boundary import select
from fracdolfinx.meshes._children import axis_ends

# By the dimension of a cell or a facet: samples across the mesh, and the fewest along an edge.
_ACROSS, _FEWEST = {1: 4000, 2: 500, 3: 50}, {1: 16, 2: 4, 3: 3}
_SAMPLES_AT_ONCE = 500_000
# A file's conductivity counts in a cell whose arithmetic mean is this many times its harmonic one.
# Elsewhere the geometric mean is sound, however rough the pixels are.
_LAYERED = 1.25
_ALONG_AXIS = 0.2  # of the largest variance along any axis of a box
_INWARD = 1e-4  # of a cell
_ROUNDING = 1e-9


class _Datum(NamedTuple):
    """A piece of a field, in all cells or ``on`` some facets. A wall shows in its inverse."""

    piece: StatedPiece
    on: Any = None
    conducts: bool = False


class Roughness:
    """It samples the data far more finely than any quadrature does."""

    def __init__(self, statement: StatedProblem, discrete: MeshedCase) -> None:
        self._data = [*_data_of(statement, discrete)]

    def __call__(self, data: MeshData) -> list[np.ndarray]:
        """Collective. For each datum, as [owned cell, direction], what no parabola holds of it.

        That is relative to all of its variation, which is ∫ |f − its mean|.
        """
        return [found for datum in self._data for found in _roughness(datum, data)]


def _data_of(statement: StatedProblem, discrete: MeshedCase) -> Iterator[_Datum]:
    def of(
        field: StatedField | None, on: Any = None, *, conducts: bool = False
    ) -> Iterator[_Datum]:
        for piece in field.plains() if field else ():
            varies = not (piece.names.isdisjoint(AXES) or piece.holds_time)
            # Other files are averaged over cells, which keeps their mass.
            if varies and (conducts or on is not None or not any(piece.files)):
                yield _Datum(piece, on, conducts)

    for equation in statement.equations:
        for name, field in equation.fields.items():
            yield from of(field, conducts=name == "diffusion")
        for water in equation.waters():
            yield from of(water.field)
        for place, kind, fields, _ in equation.conditions:
            if kind in ("value", "transfer"):
                yield from of(fields[0], discrete.selector(place, any_dimension=kind == "value"))
    if aquifer := statement.aquifer:
        yield from of(aquifer.conductivity, conducts=True)
        yield from of(aquifer.thickness, conducts=True)
        yield from of(aquifer.recharge)
        for condition in aquifer.conditions:
            for field in condition.fields:
                yield from of(field, discrete.selector(condition.place))


def _roughness(datum: _Datum, data: MeshData) -> Iterator[np.ndarray]:
    """Of its values, and of their inverses if it conducts."""
    mesh, forms = data.mesh, 1 + datum.conducts
    directions = 1 if is_simplex(mesh.basix_cell()) else mesh.topology.dim
    rough, levels = np.zeros((forms, len(owned_cells(mesh)), directions)), []
    for patch in _patches(data, datum.on):
        values = _sampled(datum, mesh, patch)
        inverses = 1 / np.where(values > 0, values, np.inf)
        counts = np.ones(len(values), dtype=bool)
        if datum.conducts and any(datum.piece.files):
            counts = values.mean(axis=1) * inverses.mean(axis=1) > _LAYERED
        for form, own in enumerate((values, inverses)[:forms]):
            misses = np.abs(own - own @ patch.parabolas @ patch.parabolas.T).mean(axis=1)
            misses[~counts | (misses < _ROUNDING * np.abs(own).max(axis=1))] = 0
            weights = _by_direction(own, patch, directions)
            np.add.at(rough[form], patch.cells, (patch.sizes * misses)[:, None] * weights)
            levels.append((form, patch.sizes, own.mean(axis=1), misses))
    for form in range(forms):
        parts = [np.array(level[1:]) for level in levels if level[0] == form]
        sizes, means, misses = np.hstack([np.zeros((3, 0)), *parts])
        total, integral = mesh.comm.allreduce(np.array([sizes.sum(), sizes @ means]))
        if total > 0:
            spread = np.maximum(np.abs(means - integral / total), misses)
            yield rough[form] / (mesh.comm.allreduce(sizes @ spread) + np.finfo(float).tiny)


class _Patch(NamedTuple):
    """Some cells, or one facet of each, with the same samples.

    Attributes:
        sizes: Rough measures of those cells or facets.
        points: On the reference cell.
        parabolas: An orthonormal basis of them, as [point, polynomial].
    """

    cells: np.ndarray
    sizes: np.ndarray
    points: np.ndarray
    parabolas: np.ndarray
    is_on_facets: bool


def _patches(data: MeshData, on: Any) -> Iterator[_Patch]:
    mesh, cell = data.mesh, data.mesh.basix_cell()
    dim, cells = mesh.topology.dim, owned_cells(mesh)
    places, width = np.zeros_like(cells), np.ptp(box_of(mesh), axis=0).max()
    if on is not None:
        dim, entities = select(data, on, any_dimension=True)
        cells, places = cells_of(mesh, dim, entities)
        cells, places = (x[cells < len(owned_cells(mesh))] for x in (cells, places))
    if dim == 0:
        return
    corners = corners_of(mesh)
    for place in np.unique(places).tolist():
        vertices, own = basix.topology(cell)[dim][place], cells[places == place]
        kind, nodes = basix.cell.sub_entity_type(cell, dim, place), corners[own][:, vertices]
        axes = axis_ends(kind)
        edges, reference = nodes[:, axes] - nodes[:, :1], basix.geometry(cell)[vertices]
        sizes = np.sqrt(np.abs(np.linalg.det(edges @ edges.mT)))
        wanted = _ACROSS[dim] * np.linalg.norm(edges, axis=2).max(axis=1) / width
        counts = _FEWEST[dim] * 2 ** np.ceil(np.log2(np.maximum(wanted / _FEWEST[dim], 1)))
        for count in np.unique(counts).astype(int).tolist():
            local = _even_points(kind, count)
            modes = basix.tabulate_polynomials(basix.PolynomialType.legendre, kind, 2, local)
            points = reference[0] + local @ (reference[axes] - reference[0])
            parabolas, chosen = np.linalg.qr(modes.T)[0], np.flatnonzero(counts == count)
            for some in np.array_split(chosen, len(chosen) * len(local) // _SAMPLES_AT_ONCE + 1):
                yield _Patch(own[some], sizes[some], points, parabolas, dim < mesh.topology.dim)


def _even_points(kind: basix.CellType, count: int) -> np.ndarray:
    """A lattice with so many pieces along each edge, in C order for a box.

    It nearly reaches the border, so that it sees any jump that is not on the border itself.
    """
    if is_simplex(kind):
        lattice = subdivision(kind.name, count)[0]
    else:
        dim = basix.geometry(kind).shape[1]
        lattice = np.indices((count + 1,) * dim).reshape(dim, -1).T / count
    return np.asarray(lattice + _INWARD * (lattice.mean(axis=0) - lattice))


def _sampled(datum: _Datum, mesh: Mesh, patch: _Patch) -> np.ndarray:
    """As [cell, point]. Of a vector or a matrix, it takes the sum of the entries."""
    x = position_sampler(mesh, patch.points)(patch.cells)[..., : mesh.geometry.dim]
    try:
        values = datum.piece.at(x.reshape(-1, x.shape[-1]).T, is_smooth=not datum.conducts)
    except InputError:  # a region's formula or file need not hold beyond that region
        return np.zeros(x.shape[:2])
    return np.asarray(values.reshape(*x.shape[:2], -1).sum(axis=2))


def _by_direction(values: np.ndarray, patch: _Patch, directions: int) -> np.ndarray:
    """Equal parts [cell, direction] for those along which the values vary."""
    if directions == 1 or patch.is_on_facets:
        return np.full((len(values), directions), 1 / directions)
    count = round(values.shape[1] ** (1 / directions))
    boxes = values.reshape(-1, *[count] * directions)
    variances = np.transpose(
        [
            boxes.var(axis=1 + axis).reshape(len(boxes), -1).mean(axis=1)
            for axis in range(directions)
        ]
    )
    varies = variances >= _ALONG_AXIS * variances.max(axis=1, keepdims=True)
    return np.asarray(varies / varies.sum(axis=1, keepdims=True))
