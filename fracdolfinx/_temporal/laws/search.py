"""Where a comparison looks for the parameters of a kind of memory."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

Made = TypeVar("Made", covariant=True)


class Range(NamedTuple):
    """Where the search for a parameter starts, and its bounds."""

    start: float
    lower: float
    upper: float


class MeasuredTimes(NamedTuple):
    """What a comparison knows of its measurements: their median and their last time."""

    typical: float
    last: float

    def rates(self, start: float) -> Range:
        """Those that can show at such times, from ``start`` over the typical time."""
        return Range(start / self.typical, 1e-3 / self.last, 1e3 / self.typical)


class Search(NamedTuple, Generic[Made]):
    """A kind of memory, as a comparison fits it. ``make`` takes the parameters in their order."""

    make: Callable[..., Made]
    ranges: dict[str, Range]
    simplest: dict[str, float]  # where it turns into a simpler memory
