"""Krylov steps for a problem in stages.

A later stage is driven by the history of the earlier ones, so the stages are taken in order.
"""

from __future__ import annotations

import numpy as np

from fracdolfinx._reduction.krylov import Lane
from fracdolfinx._reduction.separate import SeparateKrylov
from fracdolfinx._temporal.stage import Sources, Stage

_TIGHTENING = 5.0  # from one sweep to the next
_PATIENCE = 20  # rounds that fail to halve a stage's corrections


class StagedKrylov(SeparateKrylov):
    """A round is a sweep through all stages, to a tighter target than the sweep before."""

    def start(self) -> None:
        super().start()
        self._sweeps = 0

    def round(self, limit: int) -> float:
        self._target /= _TIGHTENING
        self._negligible = 0.03 * self._target
        self._sweeps += 1
        sources, change = Sources(self.timeline, self._symbols, 0), 0.0
        for duration in np.diff(self.timeline.starts):
            change = max(change, self._converge(sources, limit))
            with np.errstate(over="ignore", invalid="ignore"):
                history = Stage(self.basis.projection(), sources).history_after(duration)
            sources = Sources(self.timeline, self._symbols, sources.index + 1, history)
        return max(change, self._converge(sources, limit))

    def is_exhausted(self) -> bool:
        return self.basis.is_complete or self._target < 1e-15

    def is_ready(self) -> bool:
        return self._sweeps >= 3

    def check_size(self) -> int:
        return self.basis.rounds[-min(2, self._sweeps)]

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

    def _latest_amplitude(self, lane: Lane, state: np.ndarray) -> None:
        """A history's residuals are no single vector, so they have no common phase."""
