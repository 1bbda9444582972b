"""A memory as the solver sees it: scalar functions of the Laplace variable s."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np


def power_near_zero(function: Callable[[np.ndarray], np.ndarray]) -> tuple[float, float]:
    """Factor and exponent of the power of t that a function follows as t tends to 0."""
    near, nearer = function(np.array([1e-100, 1e-140])).tolist()
    if not (near and nearer):
        return 0.0, 0.0
    exponent = round(math.log(abs(near / nearer)) / math.log(1e40), 12)
    return nearer / 1e-140**exponent, exponent


def limit_at_zero(factor: float, exponent: float) -> float:
    return factor if abs(exponent) < 1e-11 else 0.0 if exponent > 0 else math.inf


class Memory(ABC):
    """The pair g, h in ``(g(s) C + K) û = h(s) C u0 + F̂(s)``."""

    # Whether g(s) + λ, for λ > 0, is singular or zero only on the negative real axis.
    _singular_on_axis: ClassVar[bool] = True

    @abstractmethod
    def _g(self, s: np.ndarray) -> np.ndarray: ...

    def _h(self, s: np.ndarray) -> np.ndarray:
        return self._g(s) / s

    def _injection(self, s: np.ndarray) -> np.ndarray:
        return self._h(s)

    def _leading_term(self) -> tuple[float, float]:
        """Weight and order of the power of s that g follows as s grows."""
        weight, exponent = power_near_zero(lambda t: self._g(1 / t + 0j).real)
        return weight, -exponent

    def _initial_jump(self) -> float:
        """u(0+) over u0, which is the limit of s h / g."""
        return 1.0

    def _caputo_order(self) -> float | None:
        """The order, if Mittag-Leffler functions solve this memory."""
        return None

    def _initial_store(self) -> float | None:
        """Immobile amount per unit of u0 at t = 0, or None if there is no immobile water."""
        return None

    def _check_initial_value(self) -> None:  # noqa: B027
        """Raise if the memory does not say what a non-zero u0 means."""


@dataclass(frozen=True)
class Symbols:
    """A memory together with first-order decay, which shifts s."""

    memory: Memory
    decay: float = 0.0

    def g(self, s: np.ndarray) -> np.ndarray:
        return self.memory._g(s + self.decay)

    def h(self, s: np.ndarray) -> np.ndarray:
        return self.memory._h(s + self.decay)

    def injection(self, s: np.ndarray) -> np.ndarray:
        return self.memory._injection(s + self.decay)

    def caputo_order(self) -> float | None:
        return self.memory._caputo_order() if self.decay == 0 else None

    def rate(self, time: float) -> float:
        """The eigenvalue of the modes that change on the scale of ``time``."""
        return float(self.g(np.array([1 / time + 0j]))[0].real)

    def poles(self, eigenvalues: np.ndarray) -> np.ndarray:
        """Roots of g(s) + λ in the upper half-plane: where modes grow or oscillate.

        Newton's method runs on log g against log s, where a power law is a straight line. It
        evaluates g only for Re s ≥ 0, so a root further left is found by one last, free step.
        """
        targets = -eigenvalues[(eigenvalues.imag < 0) | (eigenvalues.real < 0)] + 0j
        if not targets.size:
            return targets
        goal = np.log(np.abs(targets)) + 1j * np.abs(np.angle(targets))
        grid = np.linspace(-130, 130, 261)
        log_s = np.interp(goal.real, self._log_g(grid + 0j).real, grid) + 0.25j * np.pi
        for _ in range(12):
            slope = (self._log_g(log_s + 1e-4) - self._log_g(log_s - 1e-4)) / 2e-4
            root = log_s + (goal - self._log_g(log_s)) / np.where(slope == 0, 1e-30, slope)
            radius = np.clip(root.real, log_s.real - 3, log_s.real + 3)
            log_s = radius + 1j * np.clip(root.imag, 0, np.pi / 2)
        return np.exp((radius + 1j * root.imag)[np.abs(root.imag) < np.pi]) - self.decay

    def _log_g(self, log_s: np.ndarray) -> np.ndarray:
        return np.log(self.memory._g(np.exp(log_s)) + 1e-300)
