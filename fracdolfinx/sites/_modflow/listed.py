"""Values for the entries of one of MODFLOW's lists."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fracdolfinx.forms._flow.rates import Rates, joined

# The keys of a package's water: its cell, its place in the package (or the lake, reach or well),
# whether the mover takes it, and the number of its boundname or −1.
CELL, ENTRY, IS_MOVED, LABEL = range(4)


class Listed(NamedTuple):
    """``keys`` are as [entry, key]. The values of two lists with equal keys can be averaged."""

    keys: np.ndarray
    values: np.ndarray

    @classmethod
    def over_all(cls, values: np.ndarray) -> Listed:
        """One for each cell, or for each mixed volume."""
        return cls(_numbers(len(values)), values)

    @property
    def rates(self) -> Rates:
        """In the cells or volumes that are the first key."""
        return Rates(self.keys[:, CELL], self.values)

    def where(self, is_chosen: np.ndarray) -> Listed:
        return Listed(self.keys[is_chosen], self.values[is_chosen])


Key = tuple[str, str]  # such as ("water", a package)
Lists = Mapping[Key, Listed]


def waters_in(lists: Lists) -> dict[str, Listed]:
    """What enters the cells, by package."""
    return {name: listed for (kind, name), listed in lists.items() if kind == "water"}


def turnover(lists: Lists) -> float:
    """The water that enters the cells, plus that which leaves them."""
    return float(sum(np.abs(listed.values).sum() for listed in waters_in(lists).values()))


def gains(lists: Lists, pairs: np.ndarray, flows: np.ndarray, count: int) -> np.ndarray:
    """The net inflow of so many cells, with ``flows`` into the first cell of each pair."""
    between = Rates(pairs[0], flows), Rates(pairs[1], -flows)
    return joined(*between, *(x.rates for x in waters_in(lists).values())).by_cell(count)


@lru_cache(maxsize=2)
def _numbers(count: int) -> np.ndarray:
    return np.arange(count, dtype=np.int32)[:, None]
