"""Where the real poles of the Krylov steps lie."""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg

from fracdolfinx._reduction.basis import Basis
from fracdolfinx._temporal.symbols import Symbols
from fracdolfinx._temporal.timeline import Timeline

# By symmetry. Wider gaps can double the basis, and narrower ones only add set-ups.
_DECADES_PER_POLE = {True: 1.7, False: 1.3}
_SETTLED_AFTER = 24  # vectors; later Ritz values no longer move the poles, but for growth


class Poles:
    """From the slowest rate that matters to the fastest, and clear of growing modes.

    Attributes:
        values: Rising. Until the first Ritz value is known, there is only the lowest.
        slowest: About the smallest eigenvalue that is not zero.
        offset: What is added to all poles to keep K + pole · C definite.
    """

    def __init__(self, basis: Basis, timeline: Timeline, symbols: Symbols) -> None:
        self._basis, pencil = basis, basis.pencil
        self._fastest = pencil.fastest or symbols.rate(timeline.span.last)
        rates = symbols.rate(timeline.span.last / 8), symbols.rate(timeline.shortest / 4)
        self._wanted, self.high = np.clip(rates, 1e-12 * self._fastest, self._fastest).tolist()
        # If K is singular, a tiny pole would magnify its null space and the rounding with it.
        self._low = max(self._wanted, 0 if pencil.has_dirichlet else 1e-7 * self._fastest)
        self.values = [self._low]
        self.slowest = self.offset = 0.0
        self._is_placed = False

    def start_above(self, growth: float) -> None:
        """Until Ritz values tell the fastest growth, stay clear of this bound on it."""
        self.values = [self._low + growth]

    def update(self, stage: int) -> bool:
        """Follow one stage's Ritz values. Return whether poles already in use have moved."""
        basis = self._basis
        is_young = basis.size - basis.lifts <= _SETTLED_AFTER or not self._is_placed
        if basis.size == basis.lifts or not (is_young or basis.pencil.symmetric):
            return False
        ritz = self._ritz_values(stage)
        slowest = ritz[ritz > 1e-13 * self._fastest].min(initial=self._fastest)
        # Errors slower than the lowest pole make small corrections, and could go unseen.
        is_too_high = is_young and 2 * max(slowest, self._wanted) < self._low
        is_indefinite = ritz.min() + self._low + self.offset <= 0
        if self._is_placed and not (is_too_high or is_indefinite):
            return False
        if is_too_high:
            self._low = max(self._wanted, slowest / 3)
        if is_indefinite:
            self.offset = -1.2 * ritz.min()
        self.slowest = 0.0 if self.offset or slowest == self._fastest else float(slowest)
        bottom = max(self._low, self.slowest)
        decades = math.log10(self.high / bottom)
        gaps = max(1, round(decades / _DECADES_PER_POLE[basis.pencil.symmetric])) * (decades > 0.4)
        higher = np.geomspace(bottom, self.high, gaps + 1)[1:].tolist()
        self.values = [pole + self.offset for pole in (self._low, *higher)]
        self._is_placed = True
        return bool(is_too_high or is_indefinite)

    def _ritz_values(self, stage: int) -> np.ndarray:
        """With advection only their magnitudes are to be trusted."""
        projection, free = self._basis.projection(), slice(self._basis.lifts, None)
        pair = projection.stiffness[stage, free, free], projection.capacity[free, free]
        values = linalg.eigvalsh(*pair) if projection.symmetric else np.abs(linalg.eigvals(*pair))
        return self._basis.pencil.comm.bcast(values)
