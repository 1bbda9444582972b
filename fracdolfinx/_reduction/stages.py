"""Krylov steps for a problem in stages.

A later stage is driven by the history of the earlier ones, so the stages are taken in order. Each
keeps a Krylov space of its own inside the shared basis: residuals taken on the whole basis would
mix in the other stages' vectors, and converge several times more slowly.
"""

from __future__ import annotations

import numpy as np

from fracdolfinx._reduction.krylov import Krylov, Lane
from fracdolfinx._temporal.projection import Projection, Resolvent
from fracdolfinx._temporal.stage import Sources, Stage

_TIGHTENING = 5.0  # from one sweep to the next
_PATIENCE = 20  # rounds that fail to halve a stage's corrections


class StagedKrylov(Krylov):
    """A round is a sweep through all stages, to a tighter target than the sweep before."""

    def start(self) -> None:
        self._sweeps = 0
        # For each stage, orthonormal rows of coordinates in the basis's free columns.
        self._spaces = [np.zeros((0, 0)) for _ in self.timeline.starts]

    def round(self, limit: int) -> float:
        self._target /= _TIGHTENING
        self._sweeps += 1
        sources, change = Sources(self.timeline, self._symbols, 0), 0.0
        for duration in np.diff(self.timeline.starts):
            change = max(change, self._converge(sources, limit))
            with np.errstate(over="ignore", invalid="ignore"):
                history = Stage(self.basis.projection(), sources).history_after(duration)
            sources = Sources(self.timeline, self._symbols, sources.index + 1, history)
        return max(change, self._converge(sources, limit))

    def is_exhausted(self, sizes: list[int]) -> bool:
        return self.basis.is_complete or self._target < 1e-15

    def is_ready(self, sizes: list[int]) -> bool:
        return self._sweeps >= 3

    def check_size(self, sizes: list[int]) -> int:
        return sizes[max(len(sizes) - 3, 0)]

    def _converge(self, sources: Sources, limit: int) -> float:
        """Take rounds until two running find only corrections below the target."""
        lanes, changes = [Lane(sources, source) for source in sources.active], [0.0]
        while lanes and self.basis.size < limit and not self.basis.is_complete:
            changes.append(self._round_of(lanes))
            recent, older = changes[1:][-_PATIENCE:], changes[1:-_PATIENCE]
            if len(changes) > 2 and max(changes[-2:]) <= self._target:
                break
            if older and min(recent) > min(older) / 2:
                break
        return max(changes[-2:])

    def _step(self, lane: Lane, pole: float) -> float:
        pencil, stage = self.basis.pencil, lane.sources.index
        residual = self._residual(lane, pole)
        if pencil.peak(residual) == np.inf:
            return 1.0  # a history has overflowed, which a better basis may yet mend
        correction = self._solvers.solve(stage, pole, residual, self._inner_tolerance(lane))
        is_first = not len(self._spaces[stage])
        # What the shared basis already holds well enough costs no new column.
        negligible = 0.03 * self._target * (min(pencil.norm(correction), 1.0) if is_first else 1.0)
        coordinates, space = self.basis.absorb(correction, negligible), self._space(stage)
        before = np.linalg.norm(coordinates)
        for _ in range(2):
            coordinates -= space.T @ (space @ coordinates)
        change = float(np.linalg.norm(coordinates))
        if change > max(1e-10 * before, negligible):
            self._spaces[stage] = np.vstack([space, coordinates / change])
        change = 1.0 if is_first and change else min(change, 1.0)
        self._progress[lane.key].changes.append(change)
        return change

    def _resolvent(self, projection: Projection, stage: int) -> Resolvent:
        return projection.factorised(stage, self._space(stage))

    def _space(self, stage: int) -> np.ndarray:
        space = self._spaces[stage]
        return np.pad(space, ((0, 0), (0, self.basis.size - self.basis.lifts - space.shape[1])))
