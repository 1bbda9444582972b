"""Ranges of time, and the type of a function of the Laplace variable."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Transform = Callable[[np.ndarray], np.ndarray]


class Span(NamedTuple):
    """A range of times, or of lags."""

    first: float
    last: float
