"""Which cells to halve, and how often, so that the errors that are too large fall enough."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh
from mpi4py import MPI

from fracdolfinx._adaptivity.estimate import FLOOR, MeshError, error_per_distance, spread
from fracdolfinx._adaptivity.survey import Survey
from fracdolfinx._adaptivity.trial import Pair, Request, Trial
from fracdolfinx._space.elements.bernstein import is_simplex
from fracdolfinx.meshes._children import edge_axes, edge_ends
from fracdolfinx.meshes._closure import BoxRows
from fracdolfinx.meshes._refine import split

_COLUMNS = 8  # the worst ones choose the cells; the others get their turn in later rounds
_FLOW_STAGES = 3  # likewise
# By which halving a cell cuts its error: 2 in a thin layer, 8 or more where all is smooth.
_GAIN = 4
_AIM = 0.6  # of mesh_tol, since a round that just fails costs a whole further one
_HARMLESS = 0.3  # of mesh_tol, for the part of a datum that is lost
_MOST_HALVINGS = {1: 4, 2: 2, 3: 1}  # in one round, by dimension
_WITHIN_REACH = 0.75  # of the gain from that many halvings of every cell
_THRESHOLDS, _BISECTIONS = 10, 16  # the halvings over which a threshold is sought, and its steps


class _Goal(NamedTuple):
    """An error: its shares as a ``Survey`` gives them, and how many times too large it is."""

    shares: np.ndarray
    excess: float


class Needs:
    """The errors of the finer trial that are too large."""

    def __init__(self, request: Request, pair: Pair, error: MeshError) -> None:
        self._mesh, self._survey = pair.fine.data.mesh, Survey(request, pair.fine)
        self._goals = [
            *self._of_fields(request, error),
            *self._of_columns(request, pair.fine, error),
            *self._of_flow(request, pair, error),
            *self._of_data(request, pair.fine, error),
        ]
        if not is_simplex(self._mesh.basix_cell()):
            rows = BoxRows(self._mesh)  # which are halved whole, so only their means matter
            self._goals = [_Goal(rows.means(shares), excess) for shares, excess in self._goals]

    def halvings(self, *, least_cut: float, most_cut: float) -> np.ndarray | None:
        """Collective. For each [owned cell, direction], to cut each error by such a factor."""
        each = [
            self._halvings_for(shares, min(max(excess / _AIM, least_cut), most_cut))
            for shares, excess in self._goals
        ]
        return np.max(each, axis=0) if each else None

    def _halvings_for(self, shares: np.ndarray, cut: float) -> np.ndarray:
        """The fewest, when each piece of a cell is halved until its share is below a threshold."""
        dim, comm = self._mesh.topology.dim, self._mesh.comm
        pieces, most = 2 ** (dim if shares.shape[1] == 1 else 1), _MOST_HALVINGS[dim]
        # Each halving divides a share by the gain, and among the pieces.
        log_shares = np.log(shares + np.finfo(float).tiny) / np.log(_GAIN * pieces)

        def levels(threshold: float) -> np.ndarray:
            return np.clip(np.ceil(log_shares - threshold), 0, most).astype(int)

        high = comm.allreduce(log_shares.max(initial=-np.inf), MPI.MAX)
        low, cut = high - _THRESHOLDS, min(cut, _WITHIN_REACH * _GAIN**most)
        for _ in range(_BISECTIONS):  # low always cuts enough, and high does not
            middle = (low + high) / 2
            remainder = comm.allreduce(np.sum(shares / _GAIN ** levels(middle)))
            low, high = (middle, high) if remainder * cut <= 1 else (low, middle)
        return levels(low)

    def _of_fields(self, request: Request, error: MeshError) -> Iterator[_Goal]:
        for component, excesses in enumerate(error.fields.T / request.mesh_tol):
            if excesses.max(initial=0) > 1:
                weights = self._weights(error.field_times, excesses)
                yield _Goal(self._survey.of_field(component, weights), excesses.max())

    def _of_columns(self, request: Request, trial: Trial, error: MeshError) -> Iterator[_Goal]:
        largest = {name: x.max(initial=0) for name, x in error.columns.items()}
        # A bias is laid on the columns in proportion to their errors.
        factor = max(1 / request.mesh_tol, error.bias / (max(largest.values(), default=0) or 1))
        for name in sorted(largest, key=lambda name: -largest[name])[:_COLUMNS]:
            if (excesses := factor * error.columns[name]).max(initial=0) > 1:
                weights = self._weights(request.times, excesses)
                shares = self._survey.of_column(trial.columns[name], error.scales[name], weights)
                yield _Goal(shares, excesses.max())

    def _of_flow(self, request: Request, pair: Pair, error: MeshError) -> Iterator[_Goal]:
        """A flow's error may arise where no solute is. Its effect is about its size, or less."""
        samples, (coarse, fine, descent) = self._survey.samples, pair
        if coarse.water is None or fine.water is None:
            return
        for stage in spread(np.arange(len(fine.water.starts)), _FLOW_STAGES).tolist():
            other = samples.of(coarse.water.flux(stage), descent)
            better = samples.of(fine.water.flux(stage))
            changes = np.linalg.norm(better - other, axis=2, keepdims=True)
            (size,) = samples.integral(np.linalg.norm(better, axis=2, keepdims=True))
            (miss,) = error_per_distance(fine.degree) * samples.integral(changes)
            if miss > request.mesh_tol * size:
                excess = min(miss / size, error.worst[1]) / request.mesh_tol
                yield _Goal(self._survey.of_cells(samples.by_cell(changes)), excess)

    def _of_data(self, request: Request, trial: Trial, error: MeshError) -> Iterator[_Goal]:
        """A wall changes the flow everywhere, so only the data tell where it is."""
        for lost in request.roughness(trial.data):
            if (total := self._mesh.comm.allreduce(lost.sum())) > _HARMLESS * request.mesh_tol:
                yield _Goal(lost / total, min(total / _HARMLESS, error.worst[1]) / request.mesh_tol)

    def _weights(self, times: np.ndarray, excesses: np.ndarray) -> np.ndarray:
        """What is unresolved at each time of the survey counts by the largest error after it."""
        capped = np.minimum(excesses, 1 / FLOOR)
        starts = [0, *self._survey.times[1:]]
        return np.array([capped[times >= start].max(initial=0) for start in starts])


def by_edge(mesh: Mesh, values: np.ndarray) -> np.ndarray:
    """From [owned cell, direction] to [owned cell, edge]."""
    cell = mesh.basix_cell()
    return values[:, [0] * len(edge_ends(cell)) if is_simplex(cell) else edge_axes(cell)]


def refined(data: MeshData, halvings: np.ndarray | None) -> MeshData:
    """Collective. ``halvings`` are for each [owned cell, direction]."""
    comm = data.mesh.comm
    while halvings is not None and comm.allreduce(int(halvings.max(initial=0)), MPI.MAX) > 0:
        data, descent = split(data, by_edge(data.mesh, halvings) > 0)
        halvings = descent.inherited(comm, halvings) - 1
    return data
