"""Where the real shifts σ of the Krylov steps lie."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from fracdolfinx._linear.inner_product import Spectrum
from fracdolfinx._temporal.laws.storage import StorageLaw
from fracdolfinx._temporal.spans import Span

# The numbers in this file were set by the vectors and cycles of tests/reduction/test_work.py.
# By whether K is symmetric. Wider gaps can double the basis; narrower ones only add set-ups.
_DECADES_PER_SHIFT = {True: 1.7, False: 1.3}
_LEAST_DECADES = 0.4  # for which a second shift is worth its set-up
# The best single shift for a time t is g(c / t), with c from 4 to 8 for tolerances like ours.
_EARLY, _LATE = 4, 8
_BELOW_SLOWEST = 3  # a Ritz value overstates the slowest eigenvalue, so the shift goes below it
_BEYOND_GROWTH = 1.2  # and it understates the fastest growth

# Fractions of the typical eigenvalue, whose 1e-16 is the rounding of K on a smooth vector.
LEAST_SHIFT = 1e-12  # a lower one would not change K + σ C
_LEAST_SHIFT_IF_SINGULAR = 1e-7  # a lower one would magnify K's null space, and rounding with it
_ZERO = 1e-13

ScaledLaw = tuple[float, StorageLaw]  # a factor on C, and the law of that multiple


class Shifts:
    """From the slowest eigenvalue that matters to the fastest, and clear of growing modes.

    The lowest is g(8 / longest lag), unless a singular K needs more. The others rise in equal
    ratios, from that or from the slowest eigenvalue, to g(4 / shortest lag).
    Until Ritz values tell the fastest growth, the shifts stay above the bound ``growth``.

    A ``power`` of K below 1 has a branch point at 0 and rises slowly, so that the whole spectrum
    matters at all times.

    Attributes:
        values: Rising. Until the first Ritz value is known, there is only the lowest.
        highest: The highest to come.
        slowest: About the smallest eigenvalue that is not zero.
        offset: What is added to all shifts to keep K + σ C definite.
    """

    def __init__(
        self,
        spectrum: Spectrum,
        laws: Sequence[ScaledLaw],
        lags: Span,
        *,
        symmetric: bool,
        may_be_singular: bool,
        growth: float = 0.0,
        power: float = 1.0,
    ) -> None:
        self._symmetric = symmetric
        slowest = min(factor * law.eigenvalue_at(lags.last) for factor, law in laws)
        self._typical = spectrum.typical or slowest
        ends = [
            extreme(factor * law.eigenvalue_at(time / law.periods) for factor, law in laws)
            for extreme, time in ((min, lags.last / _LATE), (max, lags.first / _EARLY))
        ]
        if power != 1:
            ends = [0.0, np.inf]
        bounds = LEAST_SHIFT * self._typical, spectrum.largest or self._typical
        self._wanted, self.highest = np.clip(ends, *bounds).tolist()
        self._lowest = max(self._wanted, may_be_singular * _LEAST_SHIFT_IF_SINGULAR * self._typical)
        self.values: list[float] = [self._lowest + growth]
        self.slowest = self.offset = 0.0
        self.is_placed = False

    @property
    def is_raised(self) -> bool:
        """Whether the lowest is above what the times ask for, for fear of a singular K."""
        return self._lowest > self._wanted

    def follow(self, ritz: np.ndarray, *, may_lower: bool) -> bool:
        """Place the shifts by some Ritz values. Return whether those in use have moved."""
        slowest = ritz[ritz > _ZERO * self._typical].min(initial=np.inf)
        # Errors slower than the lowest shift make small corrections, and could go unseen.
        is_too_high = may_lower and 2 * max(slowest, self._wanted) < self._lowest
        is_indefinite = ritz.min() + self._lowest + self.offset <= 0
        if self.is_placed and not (is_too_high or is_indefinite):
            return False
        if is_too_high:
            self._lowest = max(self._wanted, slowest / _BELOW_SLOWEST)
        if is_indefinite:
            self.offset = -_BEYOND_GROWTH * ritz.min()
        self.slowest = 0.0 if self.offset or slowest == np.inf else float(slowest)
        # Below the slowest eigenvalue, all shifts act alike.
        bottom = max(self._lowest, self.slowest)
        decades = math.log10(self.highest / bottom)
        gaps = max(1, round(decades / _DECADES_PER_SHIFT[self._symmetric]))
        higher = (
            np.geomspace(bottom, self.highest, gaps + 1)[1:] if decades > _LEAST_DECADES else ()
        )
        self.values = [float(shift + self.offset) for shift in (self._lowest, *higher)]
        self.is_placed = True
        return bool(is_too_high or is_indefinite)
