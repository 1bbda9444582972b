"""The range that the data allow a solution. Moving a value into it can only reduce its error."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Bounds(NamedTuple):
    """Either may be infinite."""

    low: float
    high: float

    @property
    def signs(self) -> Bounds:
        """Those of a positive multiple, such as a mass."""
        return Bounds(0.0 if self.low >= 0 else -math.inf, 0.0 if self.high <= 0 else math.inf)


UNBOUNDED = Bounds(-math.inf, math.inf)


def within(values: np.ndarray, bounds: Sequence[Bounds]) -> np.ndarray:
    """The values list the components of each place in turn. Without bounds they stay."""
    if not bounds:
        return values
    return np.clip(values.reshape(-1, len(bounds)), *np.transpose(bounds)).reshape(values.shape)
