"""The reduced problem as plain arrays, and its solution at points of the Laplace domain."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

# (g [node], right-hand sides [node, column]) -> amplitudes [node, column]
Resolvent = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Forcing(NamedTuple):
    """What drives the free columns, at each node."""

    loads: np.ndarray  # [node, input]: the factor on each input's vector
    prescribed: np.ndarray  # [node, column]: amplitudes of the Dirichlet lifts
    past: np.ndarray  # [node, column]: earlier stages act as the load C · past


class Balance(NamedTuple):
    """The terms of ``C · storage + K · state = Σ loads · vector``, at each node or time."""

    state: np.ndarray
    storage: np.ndarray
    loads: np.ndarray


@dataclass(frozen=True, eq=False)
class Projection:
    """C, K and the data on a basis W, whose first columns lift the Dirichlet inputs in order."""

    capacity: np.ndarray  # Wᵀ C W
    stiffness: np.ndarray  # Wᵀ K W, as [stage, row, column]
    loads: np.ndarray  # Wᵀ · vector, as [input, column]
    rounding: np.ndarray  # in each wᵀ K w, as [stage, (worst, typical), column]
    lifts: int
    symmetric: bool
    checked: int  # the error estimate compares with the solution on this many columns
    inexactness: float = 0.0  # relative error left by iterative solves, which that check shares
    conserved: int = 0  # how many eigenvalues are zero by the forms, and not just tiny

    @property
    def size(self) -> int:
        return len(self.capacity)

    @cached_property
    def scales(self) -> np.ndarray:
        """The norm of each column; a lift has the size of its Dirichlet values."""
        return np.sqrt(np.abs(self.capacity.diagonal()))

    def balance(self, stage: int, g: np.ndarray, forcing: Forcing, solve: Resolvent) -> Balance:
        """Galerkin's solution for one forcing."""
        loads, prescribed, past = forcing
        lifted = prescribed[:, : self.lifts]
        right = loads @ self.loads - lifted @ self.stiffness[stage][:, : self.lifts].T
        right -= (g[:, None] * lifted) @ self.capacity[:, : self.lifts].T
        if past.any():
            right += past @ self.capacity.T
        state = prescribed + solve(g, right)
        return Balance(state, g[:, None] * state - past, loads)

    def factorised(self, stage: int, space: np.ndarray | None = None) -> Resolvent:
        """A resolvent for a few nodes, on all free columns or on the rows of ``space`` in them."""
        free = slice(self.lifts, None)
        capacity, stiffness = self.capacity[free, free], self.stiffness[stage, free, free]
        if space is not None:
            capacity, stiffness = space @ capacity @ space.T, space @ stiffness @ space.T

        def solve(g: np.ndarray, right: np.ndarray) -> np.ndarray:
            loads = right[:, free] if space is None else right[:, free] @ space.T
            found = np.linalg.solve(g[:, None, None] * capacity + stiffness, loads[..., None])[
                ..., 0
            ]
            state = np.zeros_like(right)
            state[:, free] = found if space is None else found @ space
            return state

        return solve

    def norms(self, amplitudes: np.ndarray) -> np.ndarray:
        """The norm of C's symmetric part, for real amplitudes [time, column]."""
        peak = np.abs(amplitudes).max(axis=1, keepdims=True, initial=1e-300)
        scaled = amplitudes / peak  # squares would overflow long before the values do
        return peak[:, 0] * np.sqrt(np.abs(np.sum(scaled @ self.capacity * scaled, axis=1)))
