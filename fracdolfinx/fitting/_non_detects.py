"""What a non-detect means in a fit when its limit is not stated."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np


def with_limits(table: np.ndarray, below_limit: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """The values [time, probe], with a bound in place of each limit of 0.

    What was not detected is less than what was. So the bound is the probe's lowest number, or that
    of all probes if it has none.
    """
    is_unstated = below_limit & (table == 0)
    lowest = np.where(table > 0, table, np.inf).min(axis=0)
    if not is_unstated.any() or np.isinf(lowest).all():
        return table
    lowest[np.isinf(lowest)] = lowest.min()
    bounds = (f"{lowest[j]:g} at {name}" for j, name in enumerate(names) if is_unstated[:, j].any())
    warnings.warn(
        f"{np.count_nonzero(is_unstated)} non-detect(s) have no limit, and count as below the "
        f"lowest number that was reported ({', '.join(bounds)}); state the limits, in the table or "
        "as detection_limit, for a closer fit",
        stacklevel=2,
    )
    return np.where(is_unstated, lowest, table)
