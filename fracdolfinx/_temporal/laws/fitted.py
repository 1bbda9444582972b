"""A user's memory without its Python functions: sums of exponentials, for a range of times."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fracdolfinx._temporal.laws.kernels import ExponentialSum
from fracdolfinx._temporal.laws.storage import Memory, Start, is_plain_factor

_ROUNDED = 0.999  # a lag that is short of the range by rounding alone is still in it


@dataclass(frozen=True, eq=False)
class Fitted(Memory):
    """Fits of g/s and of h, for lags from ``shortest`` to ``longest``."""

    storage: ExponentialSum
    initial: ExponentialSum
    shortest: float
    longest: float
    error: float  # what the fit changes in the solution, relative to its norm
    immobile: Start | None = None
    states_h: bool = True
    store_at_rest: float = 0.0

    def _g(self, s: np.ndarray) -> np.ndarray:
        return s * self.storage(s)

    def _h(self, s: np.ndarray) -> np.ndarray:
        return self.initial(s)

    def _is_exchange(self) -> bool:
        return self.states_h and is_plain_factor(self._h)

    def _states_h(self) -> bool:
        return self.states_h

    def _store_at_rest(self) -> float:
        return self.store_at_rest

    def _misfit(self, lags: np.ndarray, times: np.ndarray) -> np.ndarray:
        is_covered = (lags >= _ROUNDED * self.shortest) & (times <= self.longest)
        return np.where(is_covered, self.error, 1.0)
