"""Where to refine.

The highest polynomials in a cell hold what it barely resolves, so that is where error arises. Such
an error in mass counts everywhere alike for a field, and for a column by how near it arises.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import basix
import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh
from mpi4py import MPI
from scipy.spatial import KDTree

from fracdolfinx._adaptivity.estimate import FLOOR, MeshError, remaining, spread
from fracdolfinx._adaptivity.samples import Samples
from fracdolfinx._adaptivity.trial import Pair, Request, Trial
from fracdolfinx._space.elements.bernstein import is_simplex
from fracdolfinx._space.elements.cells import box_of, owned_cells
from fracdolfinx.meshes._children import edge_axes, edge_ends
from fracdolfinx.meshes._descent import Descent
from fracdolfinx.meshes._refine import split

_TIMES = 8  # of each kind, at which the cells are looked at
_EARLIER = 8  # so many times before the first of those, fronts are still where they have arisen
_COLUMNS = 8  # the worst ones choose the cells; the others get their turn in later rounds
_FLOW_STAGES = 3  # likewise
# By which halving a cell cuts its error: 2 in a thin layer, 8 or more where all is smooth.
_GAIN = 4
_AIM = 0.6  # of mesh_tol, since a round that just fails costs a whole further one
_MOST_HALVINGS = {1: 4, 2: 2, 3: 1}  # in one round, by dimension
_BISECTIONS = 16  # find a threshold to 0.1%
# From a check to its trial, by dimension; and the limits of a well's cells, over the site's width.
_WELL_HALVINGS = {1: 2, 2: 2, 3: 1}
_LARGEST_AT_WELLS = 1e-2
_SMALLEST_AT_WELLS = {True: 1e-6, False: 1e-4}  # for simplices; rows of boxes become needles
_SLACK = 1e-4  # of a cell; a well on a node must not lose its cells to rounding


class Needs:
    """The shares [owned cell, direction] of each error that is too large, and by how much it is.

    A box has a direction for each axis, and a simplex has one.
    """

    def __init__(self, request: Request, pair: Pair, error: MeshError) -> None:
        fine = pair.fine
        self._mesh = mesh = fine.data.mesh
        self._samples = Samples(mesh, fine.degree)
        given = np.union1d(request.times, error.field_times)
        self._times = np.union1d(spread(given, _TIMES), np.linspace(0, given[-1], _TIMES + 1)[1:])
        self._times = np.append(self._times[0] / _EARLIER, self._times)
        self._unresolved, self._levels = self._surveyed(fine)
        goals = [
            *self._of_solute(request, fine, error),
            *self._of_flow(request, pair, error),
        ]
        totals = mesh.comm.allreduce(np.array([shares.sum() for shares, _ in goals]))
        self._goals = [
            (shares / total, excess)
            for (shares, excess), total in zip(goals, totals, strict=True)
            if total > 0
        ]

    def halvings(self, least_gain: float, most_gain: float) -> np.ndarray:
        """Collective. For each [owned cell, direction], to cut each error by such a factor."""
        levels = np.zeros(self._unresolved.shape[1:3], dtype=int)
        for shares, excess in self._goals:
            levels = np.maximum(
                levels, self._halvings_for(shares, min(max(excess / _AIM, least_gain), most_gain))
            )
        return levels

    def _halvings_for(self, shares: np.ndarray, gain: float) -> np.ndarray:
        """The fewest, when each piece of a cell is halved until its share is below a threshold."""
        dim, comm = self._mesh.topology.dim, self._mesh.comm
        pieces = 2 ** (dim if shares.shape[1] == 1 else 1)
        steps = np.log(shares + np.finfo(float).tiny) / np.log(_GAIN * pieces)
        most = _MOST_HALVINGS[dim]

        def levels(threshold: float) -> np.ndarray:
            return np.clip(np.ceil(steps - threshold), 0, most).astype(int)

        highest = comm.allreduce(steps.max(initial=-np.inf), MPI.MAX)
        low, high, gain = highest - 10, highest, min(gain, 0.75 * _GAIN**most)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            left = comm.allreduce(np.sum(shares / _GAIN ** levels(middle)))
            low, high = (middle, high) if left * gain <= 1 else (low, middle)
        return levels(low)

    def _surveyed(self, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        """The highest polynomials' part of ∫ |u| in each cell, and the mean of |u| there.

        They are as [time, cell, direction, component], where the latter has one direction.
        """
        samples, unresolved, levels = self._samples, [], []
        for t in self._times.tolist():
            values = np.nan_to_num(samples.of(trial.solution(t)))
            unresolved.append(
                samples.volumes[:, None, None] * samples.of_degree(values, trial.degree)
            )
            levels.append((samples.weights @ np.abs(values))[:, None])
        return np.array(unresolved), np.array(levels)

    def _of_solute(
        self, request: Request, trial: Trial, error: MeshError
    ) -> Iterator[tuple[np.ndarray, float]]:
        volumes = self._samples.volumes[:, None, None]
        norms = self._mesh.comm.allreduce(np.sum(volumes * self._levels, axis=1, keepdims=True))
        norms = np.maximum(norms, FLOOR * norms.max(axis=0)) + np.finfo(float).tiny
        for component, errors in enumerate(error.fields.T / request.mesh_tol):
            if errors.max(initial=0) > 1:
                yield self._before(error.field_times, errors, component, norms), errors.max()
        largest = {name: x.max(initial=0) for name, x in error.columns.items()}
        # A bias is laid on the columns in proportion to their errors.
        scale = max(1 / request.mesh_tol, error.bias / (max(largest.values(), default=0) or 1))
        for name in sorted(largest, key=lambda name: -largest[name])[:_COLUMNS]:
            if (errors := scale * error.columns[name]).max(initial=0) > 1:
                column = trial.columns[name]
                sizes = norms
                if column.size is None:
                    sizes = self._levels + error.scales[name] + np.finfo(float).tiny
                shares = self._before(request.times, errors, column.component, sizes)
                yield shares * self._nearness(column.places)[:, None], errors.max()

    def _of_flow(
        self, request: Request, pair: Pair, error: MeshError
    ) -> Iterator[tuple[np.ndarray, float]]:
        """A flow's error may arise where no solute is. Its effect is about its size, or less."""
        samples, (coarse, fine, descent) = self._samples, pair
        if coarse.water is None or fine.water is None:
            return
        for stage in spread(np.arange(len(fine.water.starts)), _FLOW_STAGES).tolist():
            other = samples.of(coarse.water.flux(stage), descent)
            better = samples.of(fine.water.flux(stage))
            changes, sizes = (
                np.linalg.norm(x, axis=2, keepdims=True) for x in (better - other, better)
            )
            (change,), (size,) = samples.integral(changes), samples.integral(sizes)
            if remaining(fine.degree) * change > request.mesh_tol * size:
                excess = (
                    min(remaining(fine.degree) * change / size, error.worst[1]) / request.mesh_tol
                )
                yield np.tile(samples.by_cell(changes), self._unresolved.shape[2]), excess

    def _before(
        self, times: np.ndarray, errors: np.ndarray, component: int, sizes: np.ndarray
    ) -> np.ndarray:
        """What is unresolved at each time counts by the largest error that comes after it."""
        weights = [np.minimum(errors[times >= t], 1 / FLOOR).max(initial=0) for t in self._times]
        weights[0] = max(weights[0], min(errors.max(), 1 / FLOOR))
        # A daughter inherits the errors of its ancestors, which come before it.
        unresolved = (self._unresolved / sizes)[..., : component + 1].sum(axis=-1)
        return np.tensordot(weights, unresolved, 1)

    def _nearness(self, places: np.ndarray) -> np.ndarray:
        """Mass that has spread over a distance r has a concentration like r to the −dimension."""
        nodes, dim = _corners(self._mesh), self._mesh.topology.dim
        if not len(places):
            return np.ones(len(nodes))
        distances = KDTree(places).query(nodes.mean(axis=1))[0]
        return (distances + np.linalg.norm(np.ptp(nodes, axis=1), axis=1)) ** -float(dim)


def refined(data: MeshData, halvings: np.ndarray) -> MeshData:
    """Collective. ``halvings`` are for each [owned cell, direction]."""
    cell, comm = data.mesh.basix_cell(), data.mesh.comm
    directions = [0] * len(edge_ends(cell)) if is_simplex(cell) else edge_axes(cell)
    while comm.allreduce(int(halvings.max(initial=0)), MPI.MAX) > 0:
        data, descent = split(data, halvings[:, directions] > 0)
        halvings = descent.inherited(comm, halvings) - 1
    return data


def finer_at_wells(trial: Trial) -> tuple[MeshData, Descent | None]:
    """Collective. Its mesh with smaller cells at the wells, and its descent if it is another.

    A well's water is spread over its cell, and no degree would show the error of that.
    """
    data = trial.data
    comm, dim, found = data.mesh.comm, data.mesh.topology.dim, None
    wells = trial.water.wells if trial.water else ()
    width = np.ptp(box_of(data.mesh), axis=0)[:2].max()
    smallest = _SMALLEST_AT_WELLS[is_simplex(data.mesh.basix_cell())]
    for done in itertools.count():
        nodes = _corners(data.mesh)
        is_at = _may_hold(nodes, wells)
        spans = np.ptp(nodes[:, edge_ends(data.mesh.basix_cell()), :2], axis=2)
        longest = width * (smallest if done < _WELL_HALVINGS[dim] else _LARGEST_AT_WELLS)
        is_wanted = is_at[:, None] & (np.linalg.norm(spans, axis=2) > longest)
        if not comm.allreduce(bool(is_wanted.any()), MPI.LOR):
            break
        data, descent = split(data, is_wanted)
        found = descent if found is None else descent.after(comm, found)
    return data, found


def _may_hold(corners: np.ndarray, wells: Sequence[np.ndarray]) -> np.ndarray:
    """Whether each cell's box holds a well, seen from above: a screen may be at any height."""
    slack = _SLACK * np.ptp(corners, axis=1)
    lowest, highest = corners.min(axis=1) - slack, corners.max(axis=1) + slack
    found = np.zeros(len(corners), dtype=bool)
    for well in wells:
        place, axes = well[:2], slice(len(well[:2]))
        found |= ((lowest[:, axes] <= place) & (place <= highest[:, axes])).all(axis=1)
    return found


def _corners(mesh: Mesh) -> np.ndarray:
    """As [owned cell, corner, 3]."""
    count = len(basix.geometry(mesh.basix_cell()))
    return mesh.geometry.x[mesh.geometry.dofmaps[0][owned_cells(mesh), :count]]
