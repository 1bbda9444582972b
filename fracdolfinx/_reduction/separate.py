"""Krylov steps in a space of their own, inside a basis that also holds other vectors.

Residuals taken on the whole basis would mix those vectors in, and converge several times more
slowly.
"""

from __future__ import annotations

import numpy as np

from fracdolfinx._reduction.krylov import NEGLIGIBLE, Krylov, Lane
from fracdolfinx._temporal.projection import Projection, Resolvent


class SeparateKrylov(Krylov):
    """Each stage's space is held as orthonormal rows of coordinates in the basis's free columns."""

    def start(self) -> None:
        super().start()
        self._spaces = [np.zeros((0, 0)) for _ in self.timeline.starts]
        self._negligible = NEGLIGIBLE

    def _step(self, lane: Lane, pole: float) -> float:
        pencil, stage, progress = self.basis.pencil, lane.sources.index, self._progress[lane.key]
        residual = self._residual(lane, pole)
        if pencil.peak(residual) == np.inf:
            return 1.0  # a history has overflowed, which a better basis may yet mend
        correction = self._solve(stage, pole, residual, self._inner_tolerance(lane))
        is_first = not len(self._spaces[stage])
        # What the shared basis already holds well enough costs no new column.
        negligible = self._negligible * (min(pencil.norm(correction), 1.0) if is_first else 1.0)
        coordinates, space = self.basis.absorb(correction, negligible), self._space(stage)
        before = np.linalg.norm(coordinates)
        for _ in range(2):
            coordinates -= space.T @ (space @ coordinates)
        change = float(np.linalg.norm(coordinates))
        if change > max(1e-10 * before, negligible):
            self._spaces[stage] = np.vstack([space, coordinates / change])
            progress.column, progress.pole = len(space), pole
        change = 1.0 if is_first and change else min(change, 1.0)
        progress.changes.append(change)
        return change

    def _resolvent(self, projection: Projection, stage: int) -> Resolvent:
        return projection.factorised(stage, self._space(stage))

    def _space(self, stage: int) -> np.ndarray:
        space = self._spaces[stage]
        return np.pad(space, ((0, 0), (0, self.basis.size - self.basis.lifts - space.shape[1])))

    def _latest_amplitude(self, lane: Lane, state: np.ndarray) -> np.ndarray | None:
        row = self._progress[lane.key].column
        return None if row is None else state[:, self.basis.lifts :] @ self._space(0)[row]
