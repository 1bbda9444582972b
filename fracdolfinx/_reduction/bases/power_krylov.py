"""Krylov steps for a fractional power of K.

Each mode of the solution is 1 / (g + λ^β), which is an integral of 1 / (z + λ) over z > 0, like
λ^(−β) (Balakrishnan, 1960). So a basis serves if it solves (z C + K) x = b for all those z.
Residuals are taken at i z, as for order 1, since that bounds them for real z too. A history, which
is several vectors, is served as well, since each residual is a random mixture of them.
"""

from __future__ import annotations

import numpy as np

from fracdolfinx._reduction.bases.krylov import RationalKrylov


class PowerKrylov(RationalKrylov):
    """Rational Krylov steps whose residuals are spread over the whole spectrum."""

    def _weights_at(self, s: np.ndarray) -> np.ndarray:
        """One z on the imaginary axis in each of some equal parts of the spectrum's logarithm."""
        shifts = self._shifts
        lowest = min(max(shifts.values[0], shifts.slowest), shifts.highest)
        spread = (np.arange(len(s)) + self._random.random(len(s))) / len(s)
        z = 1j * lowest * (shifts.highest / lowest) ** self._random.permutation(spread)
        return np.column_stack([z, np.ones_like(z)])
