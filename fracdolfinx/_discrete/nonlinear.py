"""A nonlinear problem as functions of vectors, with no forms left in it."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from fracdolfinx._discrete.problem import Matrices


class Start(NamedTuple):
    """The state at t = 0.

    Attributes:
        field: u0, before the Dirichlet values are put in.
        stored, rates: Each term's c_j and its derivative by t, as [term, unknown].
    """

    field: np.ndarray
    stored: np.ndarray
    rates: np.ndarray


class NonlinearSystem(Protocol):
    """Σ_j D_j c_j(u, t) + F(u, t) = 0. Vectors hold this rank's own unknowns.

    All methods are collective. Where a value is not finite, they raise an InputError.
    """

    def start(self) -> Start: ...

    def restarts(self) -> np.ndarray:
        """The times at which data jump or bend, so that a new layer in time begins."""

    def boundary_values(self, t: float) -> np.ndarray:
        """The Dirichlet values, and 0 on the other unknowns."""

    def residuals(self, field: np.ndarray, t: float) -> np.ndarray:
        """Each c_j, and then F."""

    def jacobians(self, field: np.ndarray, t: float) -> Matrices:
        """Their derivatives by u, as the only stage of new matrices, which the caller owns."""
