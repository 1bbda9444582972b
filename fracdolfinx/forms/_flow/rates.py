"""Water or mass per time in some cells, and how that of a model's cells falls on a mesh."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse


class Rates(NamedTuple):
    """What enters some cells per time, or leaves them where it is negative. A cell may repeat."""

    cells: np.ndarray
    values: np.ndarray

    def part(self, sign: int) -> Rates:
        """What enters (1) or what leaves (−1), as positive rates."""
        chosen = sign * self.values > 0
        return Rates(self.cells[chosen], sign * self.values[chosen])

    def by_cell(self, count: int) -> np.ndarray:
        return np.bincount(self.cells, self.values, count).astype(float)


NO_RATES = Rates(np.zeros(0, dtype=int), np.zeros(0))


def joined(*parts: Rates) -> Rates:
    return Rates(*map(np.concatenate, zip(NO_RATES, *parts, strict=True)))


class Parents:
    """For each owned cell of a mesh: the model's cell that holds it, and its share of that one."""

    def __init__(self, numbers: np.ndarray, shares: np.ndarray, count: int) -> None:
        """The model has ``count`` cells."""
        self.numbers, self.shares, self.count = numbers, shares, count

    def children(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The owned cells in some of the model's: the place of each one's parent, and itself."""
        places, children = self._family[cells].tocoo().coords
        return places, children

    def spread(self, rates: Rates) -> Rates:
        """From the model's cells to the owned ones."""
        places, children = self.children(rates.cells)
        return Rates(children, rates.values[places] * self.shares[children])

    @cached_property
    def _family(self) -> sparse.csr_array:
        owned = np.arange(len(self.numbers))
        shape = self.count, len(owned)
        return sparse.csr_array((np.ones(len(owned), bool), (self.numbers, owned)), shape)
