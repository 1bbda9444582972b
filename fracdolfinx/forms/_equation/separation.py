"""Values that change in stages, as a few fixed patterns times signals."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from fracdolfinx._temporal.data.drive import Signal
from fracdolfinx.forms._flow.grid_model import Scheduled
from fracdolfinx.signals import Table

_DIGITS = 12  # to which two patterns agree if one is a multiple of the other


def separated(items: Sequence[Scheduled], count: int) -> Iterator[tuple[np.ndarray, Signal | None]]:
    """Patterns over so many cells. There is at least one, and at most one has no signal."""
    if not items:
        yield np.zeros(count), None
    for stages, series in items:
        found: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
        for stage, rates in enumerate(stages.values):
            if size := np.abs(values := rates.by_cell(count)).max():
                key = (values / size).round(_DIGITS).tobytes()
                _, factors = found.setdefault(key, (values / size, np.zeros(len(stages.values))))
                factors[stage] = size
        for pattern, factors in found.values():
            if len(factors) == 1:
                yield factors * pattern, series
            else:
                yield pattern, _in_stages(np.array(stages.starts), factors, series)


def _in_stages(starts: np.ndarray, factors: np.ndarray, series: Signal | None) -> Table:
    """A table times a factor in each stage. Each row is given twice: from before and from after."""
    table = series if isinstance(series, Table) else Table([0], [1])
    times = np.union1d(starts, table.times)
    before, after = np.searchsorted(starts, times) - 1, np.searchsorted(starts, times, "right") - 1
    later = table(np.nextafter(times, np.inf))
    earlier = np.roll(later, 1) if table.kind == "step" else later
    values = np.column_stack([factors[before] * earlier, factors[after] * later])
    return Table(np.repeat(times, 2)[1:], values.ravel()[1:])
