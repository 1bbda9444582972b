"""Mixed volumes as extra unknowns: lakes, streams and boreholes, and the immobile domains.

A volume obeys size · c′ + dilution · c − Σ inflow · its concentration = sources. Its row is divided
by its size in each stage, so that the capacity stays as it is. An immobile domain is one volume for
each Gauss point of a cell, which exchanges with u at that point.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from fracdolfinx._space.arguments.terms import Stages
from fracdolfinx._space.elements.cells import owned_cells
from fracdolfinx._space.elements.extra import (
    Entries,
    ExtraEquations,
    Vector,
    extra_nodes,
    with_extra_unknowns,
)
from fracdolfinx._space.elements.rows import owned_size
from fracdolfinx.forms._flow.grid_model import (
    GridModel,
    ImmobileDomain,
    Links,
    Scheduled,
    Solute,
    Volumes,
)
from fracdolfinx.forms._flow.water import Water

_Part = tuple[ArrayLike, ArrayLike, ArrayLike]  # of Entries

_HOLDING = 1e7  # times a volume's own turnover: so fast is it drawn to a fixed concentration


class _Domains(NamedTuple):
    """The owned cell of each domain that has water there, and its coefficients at each point."""

    cells: np.ndarray
    at_points: ImmobileDomain


class MixedVolumes:
    """Collective. Rank 0 has the lakes, streams and boreholes, as the first of all extra unknowns.

    Attributes:
        space: The given one, with these unknowns.
        mixing: The volumes of each package whose water has their concentration.
        named: The volumes of each name.
        outside: The owned unknowns that are no part of the aquifer.
    """

    def __init__(self, V: fem.FunctionSpace, water: Water, solute: Solute) -> None:
        assert water.model is not None
        self._water, self._model, comm = water, water.model, V.mesh.comm
        self._volumes = volumes = solute.volumes
        self.mixing, self.named = (volumes.packages, volumes.named) if volumes else ({}, {})
        points, weights = basix.make_quadrature(V.mesh.basix_cell(), 2 * V.ufl_element().degree)
        self._table = V.ufl_element().tabulate(0, points)[0]  # [point, node]
        self._weights = weights / weights.sum()
        self._domains = _domains_in(self._model, self._weights)
        own = len(volumes.initial) if volumes and comm.rank == 0 else 0
        self.space = with_extra_unknowns(V, own + self._domains.at_points.capacity.size)
        self.outside, in_cells = np.split(extra_nodes(self.space), [own])
        self._immobile = in_cells.reshape(-1, len(weights))
        self._first = comm.bcast(owned_size(V))  # the global number of the first volume

    @property
    def has_domains(self) -> bool:
        return bool(self._model.solute.domains)

    def equations(self, starts: Sequence[float]) -> ExtraEquations:
        """For stages that start at these times."""
        at_points, immobile = self._domains.at_points, self._global(self._immobile)
        own, volumes = self.outside, self._volumes
        sizes, initial = (_largest(volumes), volumes.initial) if volumes else np.zeros((2, 0))
        return ExtraEquations(
            Entries.of((own, own, sizes[: len(own)]), (immobile, immobile, at_points.capacity)),
            [
                Entries.of(*self._exchange(t), *(self._mixed(volumes, t) if volumes else ()))
                for t in starts
            ],
            np.append(initial[: len(own)], at_points.initial),
        )

    def production(self) -> list[Vector]:
        """The load of the immobile domains, if they have one."""
        has_any = any(domain.production.any() for domain in self._model.solute.domains)
        return [self._vector(self._immobile, self._domains.at_points.production)] * has_any

    def sources(self) -> list[tuple[Stages, Any]]:
        """The loads on the other volumes."""
        if (volumes := self._volumes) is None:
            return []
        found = [self._load(volumes, item, 1.0) for item in volumes.sources]
        held = volumes.fixed.values if volumes.fixed else ()
        return found + [self._load(volumes, item, self._holding(volumes)) for item in held]

    def immobile_mass(self, cells: np.ndarray | None = None) -> Vector:
        """In some cells, or in all."""
        return self._of_domains(self._domains.at_points.capacity, cells)

    def immobile_decay(self, cells: np.ndarray | None) -> Vector:
        return self._of_domains(self._domains.at_points.decay, cells)

    def _of_domains(self, values: np.ndarray, cells: np.ndarray | None) -> Vector:
        is_in = 1 if cells is None else np.isin(self._domains.cells, cells)[:, None]
        return self._vector(self._immobile, is_in * values)

    def taken(self, members: np.ndarray, start: float) -> Vector:
        """The mass that some volumes give to the cells, as a negative outflow."""
        origins, _, rates = self._to_cells(start)
        return self._of_volumes(origins, -rates * np.isin(origins, members))

    def given(self, cells: Stages, start: float) -> Vector:
        """The mass that all volumes give to some of the model's cells."""
        origins, ends, rates = self._to_cells(start)
        return self._of_volumes(origins, rates * np.isin(ends, cells.after(start)))

    def by_unknown(self, values: np.ndarray) -> np.ndarray:
        """As the function of this name, with the immobile domains' too."""
        found = by_unknown(self.space, values)
        found[self._immobile] = values[self._domains.cells, None]
        return found

    def _to_cells(self, start: float) -> Links:
        assert self._volumes is not None
        links = self._volumes.stages[self._water.stage_after(start)].to_cells
        is_mixed = np.isin(links.origins, np.concatenate([[], *self.mixing.values()]))
        return Links(*(part[is_mixed] for part in links))

    def _of_volumes(self, numbers: np.ndarray, values: np.ndarray) -> Vector:
        count = len(self.outside)
        return self._vector(self.outside, np.bincount(numbers, values, count)[:count])

    def _exchange(self, start: float) -> Iterator[_Part]:
        """That between the immobile domains and the cells.

        It follows the saturation, by which only a cell's rows are divided. A domain keeps its size.
        """
        (cells, at_points), table = self._domains, self._table
        nodes, immobile = self._nodes_of(cells), self._global(self._immobile)
        coupling = at_points.exchange[:, :, None] * table
        yield nodes[:, :, None], nodes[:, None], table.T @ coupling
        yield nodes[:, None], immobile[:, :, None], -coupling
        saturation = self._water.saturation(self._water.stage_after(start))[cells, None]
        yield immobile[:, :, None], nodes[:, None], -saturation[:, :, None] * coupling
        yield immobile, immobile, saturation * at_points.exchange + at_points.decay

    def _mixed(self, volumes: Volumes, start: float) -> Iterator[_Part]:
        """The other volumes' rows, and their water in the cells."""
        stage, first = self._water.stage_after(start), self._first
        sizes, dilution, from_cells, _, between = volumes.stages[stage]
        scales = _largest(volumes) / sizes
        nodes, places, rates = self._in_cells(from_cells.origins, from_cells.rates)
        ends = from_cells.ends[places, None]
        yield first + ends, nodes, -scales[ends] * rates
        origins, cells, rates = self._to_cells(start)
        if (saturation := self._model.saturation) is not None:
            rates = rates / saturation.during(stage)[cells]
        nodes, places, rates = self._in_cells(cells, rates)
        yield nodes, first + origins[places, None], -rates
        if own := len(self.outside):
            members = volumes.fixed.members.after(start) if volumes.fixed else []
            holding = np.isin(np.arange(own), members) * self._holding(volumes)
            yield self.outside, self.outside, scales * (dilution + holding)
            origins, ends, rates = between
            yield first + ends, first + origins, -scales[ends] * rates

    def _in_cells(
        self, cells: np.ndarray, rates: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each owned child of these cells: its nodes, its parent's place, and its rates."""
        parents = self._model.parents
        places, children = parents.children(cells)
        by_node = np.outer(rates[places] * parents.shares[children], self._weights @ self._table)
        return self._nodes_of(children), places, by_node

    def _load(self, volumes: Volumes, item: Scheduled, factors: Any) -> tuple[Stages, Any]:
        def vector(start: float) -> Vector:
            scales = _largest(volumes) / volumes.stages[self._water.stage_after(start)].sizes
            rates = factors * scales * item.stages.after(start).by_cell(len(scales))
            return self._vector(self.outside, rates[: len(self.outside)])

        starts = sorted({*item.stages.starts, *self._water.starts})
        return Stages(starts, [*map(vector, starts)]), item.signal

    def _holding(self, volumes: Volumes) -> np.ndarray:
        inflows = np.max([np.abs(stage.dilution) for stage in volumes.stages], axis=0)
        return np.asarray(_HOLDING * (inflows + _largest(volumes) / self._model.duration))

    def _nodes_of(self, cells: np.ndarray) -> np.ndarray:
        return self._global(self.space.dofmap.list[cells])

    def _global(self, nodes: np.ndarray) -> np.ndarray:
        numbers = self.space.dofmap.index_map.local_to_global(nodes.ravel().astype(np.int32))
        return np.reshape(numbers, nodes.shape)

    def _vector(self, nodes: np.ndarray, values: np.ndarray) -> Vector:
        owned = np.zeros(owned_size(self.space))
        owned[nodes] = values
        return Vector(owned)


def by_unknown(V: fem.FunctionSpace, values: np.ndarray) -> np.ndarray:
    """From the owned cells, which share no unknown where their values differ. Elsewhere 1."""
    found = np.ones(owned_size(V) + V.dofmap.index_map.num_ghosts)
    found[V.dofmap.list[owned_cells(V.mesh)]] = values[:, None]
    return found[: owned_size(V)]


def _largest(volumes: Volumes) -> np.ndarray:
    return np.max([stage.sizes for stage in volumes.stages], axis=0)


def _domains_in(model: GridModel, weights: np.ndarray) -> _Domains:
    numbers, domains = model.parents.numbers, model.solute.domains
    shape = len(domains), len(ImmobileDomain._fields), len(numbers)
    by_domain = np.reshape([[x[numbers] for x in own] for own in domains], shape)
    by_coefficient = by_domain.swapaxes(0, 1)
    has_water = ImmobileDomain._make(by_coefficient).capacity > 0  # as [domain, owned cell]
    *per_volume, initial = by_coefficient[:, has_water]
    cells = np.nonzero(has_water)[1]
    sizes = np.outer(model.sizes[numbers[cells]] * model.parents.shares[cells], weights)
    amounts = (values[:, None] * sizes for values in per_volume)
    return _Domains(cells, ImmobileDomain._make([*amounts, initial[:, None] + 0 * sizes]))
