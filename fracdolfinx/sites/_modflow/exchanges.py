"""The flows between models, which MODFLOW saves only if each exchange asks for that."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from fracdolfinx.sites._modflow.results import FACES, Record
from fracdolfinx.sites._modflow.simulation import Exchange, Simulation

_THINNEST = 1e-6  # of a cell's height, so that water may pass a dry one


class ExchangeFlows:
    """Those that were not saved are what the cells beside them lack.

    Where several connections could bring that, they share it by their conductances, as they do in
    MODFLOW.
    """

    def __init__(self, simulation: Simulation) -> None:
        self._simulation, self._exchanges = simulation, simulation.exchanges
        self._cells = np.hstack([np.zeros((2, 0), int), *(x.cells for x in self._exchanges)])

    def __call__(
        self, records: dict[str, list[Record]], gains: np.ndarray, thickness: np.ndarray
    ) -> np.ndarray:
        """Into the lower number of each pair. ``gains`` are each cell's by all other ways."""
        flows = np.concatenate(
            [[], *(_saved(x, records[x.models[0].name]) for x in self._exchanges)]
        )
        if (is_missing := np.isnan(flows)).any():
            count, known = len(gains), np.nan_to_num(flows)
            one, other = (sparse.eye_array(count, format="csr")[cells] for cells in self._cells)
            drops = (one - other)[is_missing]
            conductances = self._conductances(thickness)[is_missing]
            laplacian = drops.T @ sparse.diags_array(conductances) @ drops
            # One cell of each group of joined cells has the potential 0.
            groups = sparse.csgraph.connected_components(laplacian, directed=False)[1]
            is_free = np.ones(count, dtype=bool)
            is_free[np.unique(groups, return_index=True)[1]] = False
            lack, potential = -gains - (one - other).T @ known, np.zeros(count)
            potential[is_free] = spsolve(laplacian[is_free][:, is_free].tocsc(), lack[is_free])
            flows[is_missing] = conductances * (drops @ potential)
        return np.asarray(flows * np.sign(self._cells[1] - self._cells[0]))

    def _conductances(self, thickness: np.ndarray) -> np.ndarray:
        heights, (is_vertical, conductances) = self._simulation.grid.heights, self._per_height
        wet = np.maximum(thickness, _THINNEST * (heights.top - heights.bottom))
        return np.asarray(conductances * np.where(is_vertical, 1, wet[self._cells].min(axis=0)))

    @cached_property
    def _per_height(self) -> tuple[np.ndarray, np.ndarray]:
        """Whether each connection is vertical, and its conductance; for a unit of height if not."""
        simulation, across, downwards = self._simulation, [], []
        for model in simulation.models:
            npf = model.given.npf
            across.append(k := model.by_cell(npf.k))
            k33 = model.by_cell(npf.k33) if npf.k33.has_data() else None
            downwards.append(k if k33 is None else k33 * (k if npf.k33overk.array else 1))
        tables = [exchange.given.exchangedata.get_data() for exchange in self._exchanges]
        ihc, cl1, cl2, hwva = (np.concatenate([x[name] for x in tables]) for name in _COLUMNS)
        k1, k2 = np.where(ihc == 0, *(np.concatenate(x)[self._cells] for x in (downwards, across)))
        return ihc == 0, hwva / (cl1 / k1 + cl2 / k2)


_COLUMNS = "ihc", "cl1", "cl2", "hwva"


def _saved(exchange: Exchange, records: Sequence[Record]) -> np.ndarray:
    """Into its first model's cells, or NaN."""
    one, other = exchange.models
    own = exchange.cells - [[one.cells.start], [other.cells.start]] + 1
    for text, model, _, data in records:
        is_between = text == FACES and model == other.name
        if is_between and np.array_equal([data["node"], data["node2"]], own):
            return np.asarray(data["q"])
    return np.full(own.shape[1], np.nan)
