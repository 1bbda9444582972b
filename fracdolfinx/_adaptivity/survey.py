"""Where the error of a trial arises.

The highest polynomials in a cell hold what it barely resolves, so that is where error arises. Such
an error in mass counts everywhere alike for a field, and for a column by how near it arises.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from fracdolfinx._adaptivity.estimate import FLOOR, spread
from fracdolfinx._adaptivity.samples import CellSamples, corners_of
from fracdolfinx._adaptivity.trial import Column, Request, Trial

_TIMES = 8  # of each kind, at which the cells are looked at
_EARLIER = 8  # so many times before the first of those, fronts are still where they have arisen
_TINY = np.finfo(float).tiny


class Survey:
    """It gives the cells' shares of an error, as [owned cell, direction]. All ranks' add up to 1.

    A box has a direction for each axis, and a simplex has one. Every method is collective, and its
    ``weights`` say how much each of the ``times`` counts.
    """

    def __init__(self, request: Request, trial: Trial) -> None:
        self._mesh = mesh = trial.data.mesh
        self.samples = samples = CellSamples(mesh, trial.degree)
        given = np.union1d(request.times, request.field_times)
        times = np.union1d(spread(given, _TIMES), np.linspace(0, given[-1], _TIMES + 1)[1:])
        self.times = np.append(times[0] / _EARLIER, times)
        unresolved, levels, volumes = [], [], samples.volumes[:, None, None]
        for t in self.times.tolist():
            values = np.nan_to_num(samples.of(trial.solution(t)))
            unresolved.append(volumes * samples.of_degree(values, trial.degree))
            levels.append((samples.weights @ np.abs(values))[:, None])
        # As [time, cell, direction, component]: the highest polynomials' part of ∫ |u| in the cell;
        # the mean of |u| there, with one direction; and ∫ |u| over the mesh, with one cell too.
        self._unresolved, self._levels = np.array(unresolved), np.array(levels)
        norms = mesh.comm.allreduce(np.sum(volumes * self._levels, axis=1, keepdims=True))
        self._norms = np.maximum(norms, FLOOR * norms.max(axis=0)) + _TINY

    def of_field(self, component: int, weights: np.ndarray) -> np.ndarray:
        return self._normalised(self._summed(component, weights, self._norms))

    def of_column(self, column: Column, scale: float, weights: np.ndarray) -> np.ndarray:
        """Near a probe, an error counts against the concentration where it arises."""
        sizes = self._levels + scale + _TINY if column.size is None else self._norms
        summed = self._summed(column.component, weights, sizes)
        return self._normalised(summed * self._nearness(column.places)[:, None])

    def of_cells(self, errors: np.ndarray) -> np.ndarray:
        """From errors [owned cell, 1] that have no direction."""
        return self._normalised(np.tile(errors, self._unresolved.shape[2]))

    def _summed(self, component: int, weights: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """A daughter inherits the errors of its ancestors, which come before it."""
        relative = (self._unresolved / sizes)[..., : component + 1].sum(axis=-1)
        return np.tensordot(weights, relative, 1)

    def _normalised(self, shares: np.ndarray) -> np.ndarray:
        return np.asarray(shares / (self._mesh.comm.allreduce(shares.sum()) + _TINY))

    def _nearness(self, places: np.ndarray) -> np.ndarray:
        """Mass that has spread over a distance r has a concentration like r to the −dimension."""
        nodes, dim = corners_of(self._mesh), self._mesh.topology.dim
        if not len(places):
            return np.ones(len(nodes))
        distances = KDTree(places).query(nodes.mean(axis=1))[0]
        return (distances + np.linalg.norm(np.ptp(nodes, axis=1), axis=1)) ** -float(dim)
