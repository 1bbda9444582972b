"""Each term's share of a place: its part of the capacity of each cell.

Mass that is put somewhere enters through the memories of that place, in these shares. The immobile
amount is read in them too. A term that vanishes on constants, as a viscous one does, has no
share, and neither has an integral over facets.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import sparse

from fracdolfinx._linear.operator import Matrix
from fracdolfinx._space.arguments.terms import PointMass, as_spread
from fracdolfinx._space.elements.assembly import Reader, linear_reader, point_reader
from fracdolfinx._space.elements.blocks import Blocks, as_function, is_zero
from fracdolfinx._space.elements.cells import fill_cells
from fracdolfinx._space.elements.points import locate
from fracdolfinx._space.elements.rows import Rows
from fracdolfinx._temporal.laws.lineage import Lineage


@dataclass(frozen=True, eq=False)
class Shares:
    """The shares in one space. Those of all terms add up to 1.

    Attributes:
        cells: As [term, local or ghost cell, component].
        unknowns: As [term, owned unknown], for fields, which have one value on a border.
        origins: In a chain, the component that each term reads. Its share lies in the component
            of the species that it counts for, and those of ancestors come on top of the 1.
    """

    space: fem.FunctionSpace
    cells: np.ndarray
    unknowns: np.ndarray
    origins: Sequence[int] | None = None

    def has_share(self, term: int) -> bool:
        """Whether a term has capacity in any cell. Collective."""
        return bool(self.space.mesh.comm.allreduce(int(self.unknowns[term].any())))

    def at(self, points: ArrayLike) -> np.ndarray:
        """As [term, point, component]. Collective."""
        located = locate(self.space.mesh, points)
        found = np.zeros((len(self.cells), located.total, self.cells.shape[2]))
        found[:, located.indices] = self.cells[:, located.cells]
        return np.asarray(self.space.mesh.comm.allreduce(found))

    def weighted_rows(self, rows: Rows, points: ArrayLike, term: int) -> Rows:
        """Rows that read the values at points, times one term's share there."""
        matrix = rows.matrix[self._sources(term, rows.matrix.shape[0])]
        return rows._replace(matrix=sparse.diags_array(self.at(points)[term].ravel()) @ matrix)

    def weighted_field(self, values: np.ndarray, term: int) -> np.ndarray:
        """One term's share of the values of the owned unknowns."""
        return self.unknowns[term] * values[self._sources(term, len(values))]

    def weighted(self, linear: Any, term: int) -> Any:
        """A linear form or expression, on one term's share of u."""
        share = _cellwise_function(self.space)
        fill_cells(share, self.cells[term])

        def shared(u: Any) -> Any:
            return _times(share, u) if self.origins is None else share * u[self.origins[term]]

        arguments = ufl.algorithms.extract_arguments(linear)
        return ufl.replace(linear, {argument: shared(argument) for argument in arguments})

    def _sources(self, term: int, count: int) -> np.ndarray:
        """Where a term reads each of so many values, which are listed node by node."""
        places = np.arange(count)
        if self.origins is None:
            return places
        return places - places % self.space.value_size + self.origins[term]


class Splitter:
    """Finds the shares of some terms, with their current coefficients, and splits loads by them."""

    def __init__(self, blocks: Blocks, forms: Sequence[ufl.Form]) -> None:
        self._blocks, self._terms = blocks, len(forms)
        self._weights = [_cellwise_function(V) for V in blocks.spaces]
        parts = [blocks.split(form, 2, "c") for form in forms]
        self._capacities = [
            CellCapacities(V, [part.get((index, index)) for part in parts], blocks)
            for index, V in enumerate(blocks.spaces)
        ]

    def shares(self, diagonals: Sequence[np.ndarray]) -> list[Shares]:
        """Each block's: from c_j(1, 1) in each cell, and from the diagonals at the unknowns."""
        found, comm = [], self._blocks.comm
        for read, rows in zip(self._capacities, self._blocks.slices, strict=True):
            by_cell, by_unknown = read(), np.abs(diagonals)[:, rows]
            has_capacity = comm.allreduce(by_cell.sum(axis=(1, 2))) > 0
            if has_capacity.any():
                by_unknown *= has_capacity[:, None]
            else:  # as for a fracture whose storage is an integral over the rock's facets
                by_cell += comm.allreduce(by_unknown.sum(axis=1))[:, None, None]
            found.append(Shares(read.space, _normalised(by_cell), _normalised(by_unknown)))
        return found

    def reader(self, load: Any, name: str) -> Callable[[list[Shares]], np.ndarray]:
        """For a linear form or a point mass, as [term, owned unknown]."""
        if isinstance(load, PointMass):
            return partial(self._split_point, load, point_reader(load, self._blocks, name))

        def weigh(index: int, part: ufl.Form) -> ufl.Form:
            return ufl.replace(part, {v: _times(self._weights[index], v) for v in part.arguments()})

        return partial(self._split_form, linear_reader(load, self._blocks, name, weigh))

    def _split_form(self, read: Reader, shares: list[Shares]) -> np.ndarray:
        parts = []
        for term in range(self._terms):
            for weight, own in zip(self._weights, shares, strict=True):
                fill_cells(weight, own.cells[term])
            parts.append(read())
        return np.array(parts)

    def _split_point(
        self, load: PointMass, read: Callable[..., np.ndarray], shares: list[Shares]
    ) -> np.ndarray:
        @cache
        def at_point(block: int) -> np.ndarray:
            return shares[block].at(as_spread(load).point)

        return np.array([read(lambda block, j=j: at_point(block)[j]) for j in range(self._terms)])


class CellCapacities:
    """Call it for c_j(1, 1) in one space's cells, as [term, local or ghost cell, component]."""

    def __init__(
        self, V: fem.FunctionSpace, forms: Sequence[ufl.Form | None], blocks: Blocks
    ) -> None:
        self.space, self._cells = V, fem.functionspace(V.mesh, ("DG", 0))
        self._unit = fem.Constant(V.mesh, np.zeros(V.value_shape))
        cellwise = Blocks([self._cells], False, blocks.entity_maps)
        self._readers = [linear_reader(self._by_cell(form), cellwise, "c") for form in forms]

    def __call__(self) -> np.ndarray:
        by_component = []
        for unit in np.eye(self.space.value_size):
            self._unit.value = unit.reshape(self.space.value_shape)
            functions = (as_function(self._cells, read()) for read in self._readers)
            by_component.append([f.x.array[self._cells.dofmap.list[:, 0]] for f in functions])
        return np.maximum(np.stack(by_component, axis=-1), 0)

    def _by_cell(self, form: ufl.Form | None) -> ufl.Form:
        integrals = [] if form is None else form.integrals_by_type("cell")
        form = ufl.Form([i for i in integrals if i.ufl_domain() == self.space.ufl_domain()])
        if is_zero(form):
            return form
        (test, trial), cell = form.arguments(), ufl.TestFunction(self._cells)
        constants = {test: self._unit * cell, trial: self._unit}
        return ufl.algorithms.expand_derivatives(ufl.replace(form, constants))


def shares_of_chain(
    space: fem.FunctionSpace,
    lineages: Sequence[Lineage],
    cells: Sequence[CellCapacities],
    matrices: Sequence[Sequence[Matrix]],
) -> Shares:
    """A term's capacity, which is its origin's, over the whole capacity of its species.

    ``cells`` and ``matrices`` have each species' own capacities.
    """
    by_cell = [read()[..., 0] for read in cells]
    by_node = [np.abs([C.diagonal for C in own]) for own in matrices]

    def by_term(capacities: list[np.ndarray]) -> np.ndarray:
        shares = np.zeros((len(lineages), capacities[0].shape[1], len(capacities)))
        for term, (species, origin, region, *_) in enumerate(lineages):
            shares[term, :, species] = capacities[origin][region] / capacities[species].sum(0)
        return shares

    unknowns = by_term(by_node).reshape(len(lineages), -1)
    return Shares(space, by_term(by_cell), unknowns, [x.origin for x in lineages])


def _normalised(parts: np.ndarray) -> np.ndarray:
    """Over the first axis. Where no term has capacity, all have equal shares."""
    totals = parts.sum(axis=0)
    return np.where(totals > 0, parts / np.where(totals > 0, totals, 1), 1 / len(parts))


def _cellwise_function(V: fem.FunctionSpace) -> fem.Function:
    return fem.Function(fem.functionspace(V.mesh, ("DG", 0, V.value_shape)))


def _times(share: fem.Function, argument: Any) -> Any:
    return ufl.elem_mult(share, argument) if argument.ufl_shape else share * argument
