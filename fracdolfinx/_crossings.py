"""When curves are above a limit, and how sure that is."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

LEVELS = 2.5, 97.5  # the percentiles of a 95% interval


class Uncertain(NamedTuple):
    """A number at the best values, and in each draw.

    Attributes:
        value: At the best values. A time that lies beyond the forecast is infinite.
        draws: One for each draw of the fit, or None if the number has no uncertainty.

    Example:
        >>> a, b = (fd.fitting.Uncertain(x, x + np.array([-1.0, 0, 1])) for x in (5.0, 3.0))
        >>> a.ci95, a.minus(b).ci95
        ((4.0, 6.0), (2.0, 2.0))
    """

    value: float
    draws: np.ndarray | None = None

    @property
    def ci95(self) -> tuple[float, float] | None:
        """The lower and the upper end of its 95% interval."""
        if self.draws is None:
            return None
        # A draw that is not known may lie on either side.
        low, high = (
            np.percentile(np.where(np.isnan(self.draws), side, self.draws), level, method="nearest")
            for side, level in zip((-math.inf, math.inf), LEVELS, strict=True)
        )
        # At a bound of a parameter, all draws may lie on one side of the best values.
        return float(np.fmin(low, self.value)), float(np.fmax(high, self.value))

    def minus(self, other: Uncertain) -> Uncertain:
        """The difference in each draw, for two forecasts of one fit."""
        with np.errstate(invalid="ignore"):  # as for two times beyond the forecast
            has_draws = self.draws is not None and other.draws is not None
            draws = np.subtract(self.draws, other.draws) if has_draws else None  # type: ignore[arg-type]
        return Uncertain(self.value - other.value, draws)


class Exceedance(NamedTuple):
    """The times at which a probe is above a limit.

    Attributes:
        spans: A start and an end for each span of the best curve. In a draw that stays below the
            limit there, both are the time at which it comes closest.
        clean: The time from which it stays below. That is the first time if it is never above.
        chance: The share of the draws in which it is ever above.
    """

    spans: list[tuple[Uncertain, Uncertain]]
    clean: Uncertain
    chance: float


def exceedance(times: np.ndarray, excess: np.ndarray) -> Exceedance:
    """From the excess over the limit, as [best curve and then each draw, time]."""
    best, spans = excess[0], []
    edges = np.flatnonzero(np.diff(best > 0, prepend=False, append=False)).reshape(-1, 2)
    # Each span has the times up to the lowest points on both sides.
    dips = [
        end + int(best[end:start].argmin()) for end, start in edges.ravel()[1:-1].reshape(-1, 2)
    ]
    for first, last in zip([0, *dips], [*dips, len(times) - 1], strict=True) if len(edges) else ():
        own = slice(first, last + 1)
        start = 0 - _last_above(-times[own][::-1], excess[:, own][:, ::-1])
        end = _last_above(times[own], excess[:, own])
        if last + 1 == len(times):
            end[excess[:, -1] > 0] = math.inf
        spans.append((Uncertain(float(start[0]), start[1:]), Uncertain(float(end[0]), end[1:])))
    is_ever_above = (excess > 0).any(axis=1)
    clean = np.where(is_ever_above, _last_above(times, excess), times[0])
    clean[excess[:, -1] > 0] = math.inf
    return Exceedance(spans, Uncertain(float(clean[0]), clean[1:]), float(is_ever_above[1:].mean()))


def _last_above(times: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """For each row, linear between its values; or the time of its peak, if it is never above 0."""
    rows, is_above = np.arange(len(excess)), excess > 0
    last = len(times) - 1 - is_above[:, ::-1].argmax(axis=1)
    after = np.minimum(last + 1, len(times) - 1)
    here, there = excess[rows, last], excess[rows, after]
    share = np.divide(here, here - there, out=np.zeros(len(rows)), where=here > there)
    crossing = times[last] + share * (times[after] - times[last])
    return np.where(is_above.any(axis=1), crossing, times[excess.argmax(axis=1)])
