"""The kernels under which readings and data add up to masses.

Let j(s) be a memory's factor on injected mass. A flux F has moved the mass F̂ / (s j), and the mass
that is held is g C û / ((s + λ) j), apart from what the initial value leaves.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Literal

import numpy as np

from fracdolfinx._temporal.data.drive import Course, Drive, impulse
from fracdolfinx._temporal.inversion import rules
from fracdolfinx._temporal.inversion.convolution import contributions
from fracdolfinx._temporal.laws.kernels import ExponentialSum, fit_exponentials, size_in_chain
from fracdolfinx._temporal.laws.storage import Amount, StorageLaw
from fracdolfinx._temporal.spans import Span, Transform


@dataclass(frozen=True)
class Kernel:
    """A transform that makes a mass of a reading. Without a law it is 1 / s, the plain integral.

    Attributes:
        gives: From a flux, the mass that it has ``"carried"``. From the mobile mass, all that is
            ``"held"``, or all that was ``"stored"``, which is that and what has decayed.
    """

    law: StorageLaw | None = None
    gives: Literal["carried", "held", "stored"] = "carried"

    def __call__(self, s: np.ndarray) -> np.ndarray:
        if self.law is None:
            return 1 / s
        g, j = self.law.undecayed.g, self.law.undecayed.injection
        if self.gives == "carried":
            return self.law.of(lambda z: 1 / j(z), s) / s
        return self._faded(lambda z: g(z) / j(z), s)

    @property
    def is_zero(self) -> bool:
        """Whether it is that of an ancestor's flux, which carries nothing else with trapping."""
        law = self.law
        return law is not None and law.is_ingrowth and law.traps and self.gives == "carried"

    def exponentials(self, lags: Span) -> ExponentialSum:
        if self.law is None or (self.law.traps and self.gives == "carried"):
            return ExponentialSum(0.0, np.array([float(not self.is_zero)]), np.zeros(1), 0.0)
        return _fitted(self.law, self.gives, lags)

    def of_initial_value(self, times: np.ndarray, tol: float) -> np.ndarray:
        """For a unit of u0, the part of the mass that û does not show.

        Its transform is (1 + store − h / j) / (s + λ), for the store that it starts with.
        """
        law = self.law
        assert law is not None
        at_first, h, j = 1 + law.initial_store, law.undecayed.h, law.undecayed.injection

        def transform(s: np.ndarray) -> np.ndarray:
            return self._faded(lambda z: at_first - h(z) / j(z), s)

        later = inverted(impulse, transform, times, law, tol)
        return np.where(times == 0, at_first * (not law.is_ingrowth), later)

    def _faded(self, function: Transform, s: np.ndarray) -> np.ndarray:
        """A function of s + λ, over s + λ for what is held, and over s for what was stored."""
        assert self.law is not None
        if self.gives == "held":
            return self.law.of(lambda z: function(z) / z, s)
        return self.law.of(function, s) / s


@lru_cache(maxsize=64)
def _fitted(
    law: StorageLaw, gives: Literal["carried", "held", "stored"], lags: Span
) -> ExponentialSum:
    size = size_in_chain(law, Kernel(law.alone, gives), lags)
    return fit_exponentials(Kernel(law, gives), lags, size)


def accumulated_data(drive: Drive, times: np.ndarray, kernel: Kernel, tol: float) -> np.ndarray:
    """A function of time, summed up under a kernel."""
    return inverted(drive.course(Span(0.0, np.inf), times.max()), kernel, times, kernel.law, tol)


def initial_factor(law: StorageLaw, amount: Amount, times: np.ndarray, tol: float) -> np.ndarray:
    """The factor on u0 in a term's immobile or total amount, which û does not show."""
    at_start = 1.0 * (times == 0) * (not law.is_ingrowth)
    if not law.has_immobile_water:
        return at_start * (amount == "total")
    total = Kernel(law, "held").of_initial_value(times, tol)
    return total if amount == "total" else total - at_start * law.initial_jump


def inverted(
    course: Course, transform: Transform, times: np.ndarray, law: StorageLaw | None, tol: float
) -> np.ndarray:
    """The response to a course, for a transform that has only the singularities of a law."""

    @cache
    def rule_at(level: int) -> rules.Rule:
        if law is None or law.has_real_singularities:
            return rules.hyperbola(level)
        return rules.line(level, 0.0, 0.0, lambda s: transform(s)[:, None], tol)

    total, later = np.zeros(len(times)), np.flatnonzero(times > 0)
    for level, rows, factors in contributions(course, times[later], rule_at) if later.size else ():
        nodes, weights, _ = rule_at(level)
        total[later[rows]] += (factors @ (weights * transform(nodes))).real
    return total
