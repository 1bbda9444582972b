"""The inverse Laplace transform of s^(α−β) / (s^α − z) at time 1, by the trapezoidal rule.

The contour is the parabola s = μw² with w = 1 + iu (Weideman and Trefethen 2007), which sends
the branch cut to Re w = 0. It does not move with z. Instead, the error that the pole at
z^(1/α) causes in the rule is known in closed form, and is taken out.
"""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ._exponential import LONG_PI, exponential_case, exponential_term

# Each error of the rule is held this many powers of e below the integrand's peak.
_DECAY = 36.0
# Parameters this close to an elementary case integrate their difference from it.
_NEARLY_ELEMENTARY = 0.005
# The least μ, for β > 0 and otherwise. Terms of the size e^μ cancel, so e³ costs about a digit.
_WIDE, _NARROW = 3.0, 0.5
_TRIED_LINES, _MOST_NODES = 48, 400  # sizes of two searches, which any finer grid would serve


class Contour:
    """The quadrature for one pair of parameters."""

    def __init__(self, alpha: float, beta: float) -> None:
        self.alpha, self.beta = alpha, beta
        # Through the saddle point of e^s s^(α−β), terms do not cancel. Without one, a narrower
        # parabola cancels less but takes more nodes.
        self.mu = max(_WIDE, beta - alpha) if beta > 0 else _NARROW
        self.step, self.inner_edge = self._choose_step()
        self.count = self._choose_count()
        self.elementary = _nearby_elementary_case(alpha, beta)

    def negative(self, x: NDArray) -> NDArray:
        """Evaluate at x < 0, where there is no pole."""
        if self.elementary:
            return self._from_elementary_case(x, *self.elementary)
        if self.alpha == self.beta:
            # The term in 1/x vanishes, so leave it out of the integrand.
            return _real_sum(self._fractions_without_leading_term, x) / x
        return _real_sum(self._fractions, x)

    def positive(self, x: NDArray) -> NDArray:
        """Evaluate at x > 0, where the pole lies halfway between two nodes."""
        return _real_sum(self._fractions, x) + self._pole_correction(x, self._pole(x), 0.5)

    def off_axis(self, z: NDArray) -> NDArray:
        """Evaluate at complex z, on whichever of two interlaced grids is further from the pole."""
        pole = self._pole(z)
        near_midpoint = abs(pole.imag / self.step % 1 - 0.5) < 0.25
        values = np.empty_like(z)
        for offset, mask in ((0.0, near_midpoint), (0.5, ~near_midpoint)):
            if mask.any():
                weights, roots = self._rule(np.arange(-self.count, self.count + 1) + offset)
                correction = self._pole_correction(z[mask], pole[mask], offset)
                gap = 1 - z[mask]
                terms = (w / (root + gap) for w, root in zip(weights, roots, strict=True))
                values[mask] = sum(terms) + correction
        return values

    def _log_size(self, real: NDArray | float, squared: NDArray, beta: float) -> NDArray:
        """Return log |e^s s^(1−β)|, up to a constant, at given Re w and |w|²."""
        return self.mu * (2 * real**2 - squared) + (1 - beta) * np.log(squared)

    def _choose_step(self) -> tuple[float, float]:
        """Return the step, and the Re w below which a pole is too remote to correct for.

        Moving the integral to the line Re w = r bounds the error by the integrand's peak
        there, times exp(−2π|r − 1| / step). Each side of the contour takes its best line.
        """

        def log_peak(r: NDArray) -> NDArray:
            return self._log_size(r, np.maximum(r**2, (1 - self.beta) / self.mu), self.beta)

        def rate(r: NDArray) -> NDArray:
            return (log_peak(r) - log_peak(np.ones(1)) + _DECAY) / abs(r - 1)

        inner = np.linspace(0.01, 0.95, _TRIED_LINES)
        outer = 1 + np.geomspace(0.1, 10, _TRIED_LINES)
        step = 2 * math.pi / max(rate(inner).min(), rate(outer).min())
        return step, inner[rate(inner).argmin()]

    def _choose_count(self) -> int:
        """Count the nodes on one arm, for the slowest decay that any z gives."""
        u = self.step * (np.arange(_MOST_NODES) + 0.5)
        size = self._log_size(1.0, 1 + u**2, self.beta - self.alpha)
        return int(np.flatnonzero(size > size.max() - _DECAY)[-1]) + 1

    def _nodes(self, positions: NDArray) -> tuple[NDArray, NDArray]:
        """Return log s and the logarithm of e^s ds / 2πi, at u = positions · step.

        They are in extended precision, so that each weight is rounded only once.
        """
        step = np.longdouble(self.step)
        w = 1 + 1j * step * positions
        s = self.mu * w**2
        return np.log(s), s + np.log(self.mu * step / LONG_PI * w)

    def _rule(self, positions: NDArray, extra_power: float = 0.0) -> tuple[NDArray, NDArray]:
        """Return the weights and roots of the sum of weight / (root + 1 − z).

        A root is s^α − 1, which keeps its digits when α is tiny.
        """
        log_s, log_weights = self._nodes(positions)
        power = np.longdouble(self.alpha) - self.beta + extra_power
        weights, roots = np.exp(log_weights + power * log_s), np.expm1(self.alpha * log_s)
        return weights.astype(complex), roots.astype(complex)

    @property
    def _upper_arm(self) -> NDArray:
        return np.arange(self.count)[::-1] + 0.5

    @cached_property
    def _fractions(self) -> list[list[float]]:
        return _pair_conjugates(*self._rule(self._upper_arm))

    @cached_property
    def _fractions_without_leading_term(self) -> list[list[float]]:
        return _pair_conjugates(*self._rule(self._upper_arm, self.alpha))

    def _pole(self, z: NDArray) -> NDArray:
        """Return the pole's w, or zero if it is beyond the branch cut."""
        size = np.minimum(abs(z) ** (0.5 / self.alpha) / math.sqrt(self.mu), 1e100)
        if np.isrealobj(z):
            return size
        angle = np.angle(z) / self.alpha
        return np.where(abs(angle) < math.pi, size * np.exp(0.5j * angle), 0)

    def _pole_correction(self, z: NDArray, pole: NDArray, offset: float) -> NDArray:
        """Return what the rule misses of the residue: all of it far outside, none far inside."""
        correction = np.zeros_like(z)
        matters = pole.real > self.inner_edge
        residue = exponential_term(z[matters], self.alpha, self.beta)
        alias = np.exp(2 * math.pi / self.step * (1 - pole[matters]))
        divisor = 1 + alias if offset else 1 - alias
        correction[matters] = np.where(np.isinf(residue), residue, residue / divisor)
        return correction

    def _from_elementary_case(self, x: NDArray, order: int, beta: int) -> NDArray:
        """Integrate the difference between two transforms, written so that nothing cancels."""
        log_s, log_weights = self._nodes(self._upper_arm)
        weights = 2 * np.exp(log_weights + (order - beta) * log_s)
        own, other = np.exp(self.alpha * log_s), np.exp(order * log_s)
        constants = weights * own * np.expm1((beta - self.beta) * log_s)
        slopes = weights * np.expm1(math.fsum([self.alpha, -order, beta, -self.beta]) * log_s)
        total = exponential_case(x, beta) if order else np.zeros_like(x)
        for constant, slope, p, q in np.array([constants, slopes, own, other], complex).T:
            total = total + ((constant - slope * x) / (p - x) / (q - x)).real
        return total


def _nearby_elementary_case(alpha: float, beta: float) -> tuple[int, int] | None:
    """Find integers close to (α, β) at which the function has no algebraic tail.

    Beside them the tail is far smaller than the integrand, and would drown in its rounding.
    """
    order, integer = round(alpha), round(beta)
    close = max(abs(alpha - order), abs(beta - integer)) < _NEARLY_ELEMENTARY
    return (order, integer) if close and integer <= order else None


def _pair_conjugates(weights: NDArray, roots: NDArray) -> list[list[float]]:
    """Write each term plus its conjugate as (a t + b) / (t² + d), with t = c + 1 − x."""
    a, b = 2 * weights.real, 2 * weights.imag * roots.imag
    return np.column_stack([a, b, roots.real, roots.imag**2]).tolist()


def _real_sum(fractions: list[list[float]], x: NDArray) -> NDArray:
    gap = 1 - x
    total, t, denominator = np.zeros_like(x), np.empty_like(x), np.empty_like(x)
    for a, b, c, d in fractions:
        np.add(gap, c, out=t)
        np.square(t, out=denominator)
        denominator += d
        t *= a
        t += b
        t /= denominator
        total += t
    return total
