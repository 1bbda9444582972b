"""Kinds of memory: the pair g, h in ``(g(s) C + K) û = h(s) C u0 + F̂(s)``.

Unless a class says otherwise, h is g/s. With ``trapping``, every memory has immobile water, as the
exchange models always do. ``immobile`` then says how that starts beside an initial field:
``"empty"`` (h = 1), or in ``"equilibrium"`` with it (h = g/s).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import numpy as np
from scipy import special

from fracdolfinx import _checks
from fracdolfinx._errors import InputError
from fracdolfinx._temporal.asymptotes import Asymptote, asymptote_of
from fracdolfinx._temporal.laws import spectra, user_functions
from fracdolfinx._temporal.laws.resonances import resonances
from fracdolfinx._temporal.laws.search import MeasuredTimes, Range, Search
from fracdolfinx._temporal.laws.storage import (
    Memory,
    Start,
    is_plain_factor,
)

__all__ = [
    "Caputo",
    "Distributed",
    "FirstOrderExchange",
    "FractionalMobileImmobile",
    "LogNormalExchange",
    "MatrixDiffusion",
    "Memory",
    "MultiTerm",
    "Symbol",
    "Tempered",
    "TruncatedPowerLaw",
]

_WIDEST_SIGMA = 10  # the rates then span 70 decades
_STEEPEST = 10  # above 2, a power law of waiting times is classical anyway
_ORDERS, _RATIOS = Range(0.9, 0.05, 1.0), Range(0.3, 1e-4, 100.0)  # that a comparison tries


class _Relaxing(Memory):
    """A memory whose kernel is a mixture of fading exponentials, so that no mode oscillates.

    An order above 1 makes an exception, and says so.
    """

    _has_real_singularities = True


@dataclass(frozen=True, repr=False)
class Caputo(_Relaxing):
    """One Caputo derivative: g = s^order, for 0 < order < 2.

    Above order 1, the initial rate v0 adds s^(order − 2) C v0 to the right-hand side.

    Attributes:
        order: 1 is classical; a lower one holds more back.
        immobile: With ``trapping``, how the immobile water starts.

    Example:
        >>> fd.memory.Caputo(0.5).g([1.0, 4.0]).real.round(4)
        array([1., 2.])
    """

    order: float
    immobile: Start | None = None

    def __post_init__(self) -> None:
        _store(self, order=_checks.caputo_order(self.order))

    def _g(self, s: np.ndarray) -> np.ndarray:
        return s**self.order

    def _rate(self, s: np.ndarray) -> np.ndarray:
        return s ** (self.order - 2) if self.order > 1 else np.zeros_like(s)

    @classmethod
    def _search(cls, measured: MeasuredTimes) -> Search[Memory]:
        return Search(cls, {"order": _ORDERS}, {"order": 1.0})

    def _caputo_order(self) -> float:
        return self.order

    def _wave_order(self) -> float | None:
        return self.order if self.order > 1 else None


@dataclass(frozen=True, repr=False)
class MultiTerm(_Relaxing):
    """A sum of Caputo derivatives: g = Σ weight · s^order, for orders in (0, 2).

    Attributes:
        orders: One for each term.
        weights: One for each order; none may be negative.
        immobile: With ``trapping``, how the immobile water starts.

    Example:
        >>> fd.memory.MultiTerm([1, 0.5], [1, 0.2]).g([1.0, 4.0]).real.round(4)
        array([1.2, 4.4])
    """

    orders: Sequence[float]
    weights: Sequence[float]
    immobile: Start | None = None

    def __post_init__(self) -> None:
        orders = _each(_checks.caputo_order, self.orders, "orders")
        weights = _each(_checks.non_negative, self.weights, "weights")
        _check_paired(orders=orders, weights=weights)
        if not any(weights):
            raise InputError("weights are all zero, which leaves no time derivative")
        _store(self, orders=orders, weights=weights)

    def _g(self, s: np.ndarray) -> np.ndarray:
        log_s, total = np.log(s), np.zeros_like(s)
        for order, weight in zip(self.orders, self.weights, strict=True):
            total += weight * np.exp(order * log_s)
        return total

    def _rate(self, s: np.ndarray) -> np.ndarray:
        terms = zip(self.orders, self.weights, strict=True)
        return sum((w * s ** (order - 2) for order, w in terms if order > 1), np.zeros_like(s))

    def _wave_order(self) -> float | None:
        return highest if (highest := self._leading_term().exponent) > 1 else None

    def _leading_term(self) -> Asymptote:
        terms = [(w, order) for w, order in zip(self.weights, self.orders, strict=True) if w]
        highest = max(order for _, order in terms)
        return Asymptote(sum(w for w, order in terms if order == highest), highest)


@dataclass(frozen=True, repr=False)
class Distributed(_Relaxing):
    """A continuum of orders: g = ∫ weight(γ) s^γ dγ, from ``lower`` to ``upper``.

    ``weight`` is a non-negative function of the order, or a number.

    Attributes:
        weight: The density of the orders.
        lower: The lowest order, from 0.
        upper: The highest order, up to 1.
        immobile: With ``trapping``, how the immobile water starts.

    Example:
        >>> fd.memory.Distributed(1.0, 0, 1).g([1.0, 4.0]).real.round(4)
        array([1.   , 2.164])
    """

    weight: Callable[[float], float] | float
    lower: float = 0.0
    upper: float = 1.0
    immobile: Start | None = None
    _terms: MultiTerm = field(init=False, repr=False)

    def __post_init__(self) -> None:
        lower, upper = _checks.non_negative(self.lower, "lower"), _checks.order(self.upper, "upper")
        if lower >= upper:
            raise InputError(f"lower ({lower:g}) must be less than upper ({upper:g})")
        orders, weights = user_functions.order_quadrature(self.weight, lower, upper)
        _store(self, lower=lower, upper=upper, _terms=MultiTerm(orders, weights, self.immobile))

    def _g(self, s: np.ndarray) -> np.ndarray:
        return self._terms._g(s)

    def _without_functions(self) -> Memory:
        return self._terms


@dataclass(frozen=True, repr=False)
class Tempered(_Relaxing):
    """A power law that turns classical after 1/rate: g = (s + rate)^order − rate^order.

    Attributes:
        order: In (0, 1].
        rate: Per unit of time. At 0 this is a Caputo derivative.
        immobile: With ``trapping``, how the immobile water starts.

    Example:
        >>> fd.memory.Tempered(0.5, rate=0.01).g([1.0, 4.0]).real.round(4)
        array([0.905 , 1.9025])
    """

    order: float
    rate: float
    immobile: Start | None = None

    def __post_init__(self) -> None:
        _store(self, order=_checks.order(self.order), rate=_checks.non_negative(self.rate, "rate"))

    def _g(self, s: np.ndarray) -> np.ndarray:
        if self.rate == 0:
            return s**self.order
        return self.rate**self.order * special.expm1(self.order * special.log1p(s / self.rate))

    @classmethod
    def _search(cls, measured: MeasuredTimes) -> Search[Memory]:
        ranges = {"order": _ORDERS._replace(start=0.8), "rate": measured.rates(0.5)}
        return Search(cls, ranges, {"order": 1.0, "rate": ranges["rate"].lower})


@dataclass(frozen=True, repr=False)
class TruncatedPowerLaw(_Relaxing):
    """A continuous-time random walk: g = (1 − ψ̂) / (t1 ψ̂).

    Its waiting times have the density ψ(t) ∝ exp(−t/t2) (1 + t/t1)^(−1−exponent), which is a power
    law from ``t1`` to ``t2`` (Dentz, Cortis, Scher and Berkowitz, 2004).

    Attributes:
        exponent: Of the power law. Below 2, transport is anomalous.
        t1: The time at which the power law begins.
        t2: The time at which it is cut off.
        immobile: With ``trapping``, how the immobile water starts.

    Example:
        >>> fd.memory.TruncatedPowerLaw(0.7, t1=0.1, t2=100).g([1.0, 4.0]).real.round(4)
        array([ 4.0124, 10.6629])
    """

    exponent: float
    t1: float
    t2: float
    immobile: Start | None = None

    def __post_init__(self) -> None:
        names = "exponent", "t1", "t2"
        _store(self, **{name: _checks.positive(getattr(self, name), name) for name in names})
        if self.exponent > _STEEPEST:
            raise InputError(f"exponent may be up to {_STEEPEST}, but is {self.exponent:g}")

    def _g(self, s: np.ndarray) -> np.ndarray:
        rates, weights = spectra.truncated_power_law(self.exponent, self.t1, self.t2)
        sums = spectra.fractions(s, rates, np.column_stack([weights, weights * rates]))
        return s / self.t1 * (sums[..., 0] / sums[..., 1])  # 1 − ψ̂ is s Σ w / (s + r)

    @classmethod
    def _search(cls, measured: MeasuredTimes) -> Search[Memory]:
        typical, last = measured
        ranges = {
            "exponent": Range(1.5, 0.1, 3.0),
            "t1": Range(0.01 * typical, 1e-6 * typical, typical),
            "t2": Range(last, 0.01 * typical, 1e3 * last),
        }
        # Where waits are short, g is s / (exponent − 1), which is classical at 2.
        return Search(cls, ranges, {"exponent": 2.0, "t1": ranges["t1"].lower})


class _Exchange(_Relaxing):
    """Mobile water that trades mass with immobile water."""

    def _h(self, s: np.ndarray) -> np.ndarray:
        return self._g(s) / s if self.immobile == "equilibrium" else np.ones_like(s)

    def _is_exchange(self) -> bool:
        return True


@dataclass(frozen=True, repr=False)
class FractionalMobileImmobile(_Exchange):
    """Exchange with power-law residence times: g = s + ratio · s^order.

    The immobile water starts ``"empty"`` (h = 1) or in ``"equilibrium"`` with u0 (h = g/s).
    Say which, unless u0 is zero.

    Attributes:
        order: In (0, 1].
        ratio: The fractional capacity, in units of time^(order − 1).
        immobile: How the immobile water starts: ``"empty"``, or in ``"equilibrium"`` with u0.

    Example:
        >>> fd.memory.FractionalMobileImmobile(0.5, ratio=0.2).g([1.0, 4.0]).real.round(4)
        array([1.2, 4.4])
    """

    order: float
    ratio: float
    immobile: Start | None = None

    def __post_init__(self) -> None:
        ratio = _checks.non_negative(self.ratio, "ratio")
        _store(self, order=_checks.order(self.order), ratio=ratio)

    def _g(self, s: np.ndarray) -> np.ndarray:
        return s + self.ratio * s**self.order

    def _leading_term(self) -> Asymptote:
        return Asymptote(1 + self.ratio * (self.order == 1), 1.0)

    def _caputo_order(self) -> float | None:
        return 1.0 if self.ratio == 0 else None

    def _store_at_rest(self) -> float:
        return 0.0  # the store is unbounded, so only its change is reported

    @classmethod
    def _search(cls, measured: MeasuredTimes) -> Search[Memory]:
        least, most = sorted([1.0, 1 / measured.typical])  # the ratio has the unit time^(order − 1)
        ratios = Range(0.2 * measured.typical**-0.4, _RATIOS.lower * least, _RATIOS.upper * most)
        ranges = {"order": _ORDERS._replace(start=0.6), "ratio": ratios}
        return Search(cls, ranges, {"ratio": ratios.lower})


@dataclass(frozen=True, repr=False)
class FirstOrderExchange(_Exchange):
    """Exchange with immobile zones: g = s (1 + Σ ratio · rate / (s + rate)).

    One term is the two-region model. The immobile water starts ``"empty"`` (h = 1) or in
    ``"equilibrium"`` with u0 (h = g/s). Say which, unless u0 is zero.

    Attributes:
        ratios: For each zone, its capacity over the mobile one.
        rates: For each zone, the rate at which it nears the mobile concentration.
        immobile: How the immobile water starts: ``"empty"``, or in ``"equilibrium"`` with u0.

    Example:
        >>> fd.memory.FirstOrderExchange(ratios=[2], rates=[1]).g([1.0, 4.0]).real.round(4)
        array([2. , 5.6])
    """

    ratios: Sequence[float]
    rates: Sequence[float]
    immobile: Start | None = None

    def __post_init__(self) -> None:
        ratios = _each(_checks.non_negative, self.ratios, "ratios")
        rates = _each(_checks.non_negative, self.rates, "rates")
        _check_paired(ratios=ratios, rates=rates)
        _store(self, ratios=ratios, rates=rates)

    def _g(self, s: np.ndarray) -> np.ndarray:
        zones = zip(self.ratios, self.rates, strict=True)
        return s * (1 + sum(ratio * rate / (s + rate) for ratio, rate in zones))

    def _caputo_order(self) -> float | None:
        return None if any(self.ratios) else 1.0

    def _store_at_rest(self) -> float:
        return sum(self.ratios)

    @classmethod
    def _search(cls, measured: MeasuredTimes) -> Search[Memory]:
        return _with_ratio_and_rate(cls, measured)


class _BoundedExchange(_Exchange):
    """An exchange whose immobile water holds ``ratio`` times the mobile amount, once it is full."""

    ratio: float
    rate: float

    def __post_init__(self) -> None:
        ratio, rate = _checks.non_negative(self.ratio, "ratio"), _checks.positive(self.rate, "rate")
        _store(self, ratio=ratio, rate=rate)

    def _leading_term(self) -> Asymptote:
        return Asymptote(1.0, 1.0)

    def _caputo_order(self) -> float | None:
        return None if self.ratio else 1.0

    def _store_at_rest(self) -> float:
        return self.ratio


@dataclass(frozen=True, repr=False)
class MatrixDiffusion(_BoundedExchange):
    """Diffusion into blocks of rock or clay: g = s (1 + ratio · φ(z)), with z = √(s / rate).

    φ is tanh z / z for a ``"slab"``, 2 I₁(z) / (z I₀(z)) for a ``"cylinder"``, and
    3 (z coth z − 1) / z² for a ``"sphere"``. ``rate`` is the blocks' apparent diffusion over their
    squared half-width or radius. ``immobile`` is as for :class:`FirstOrderExchange`.

    Attributes:
        ratio: The immobile capacity over the mobile one.
        rate: Per unit of time.
        shape: That of the blocks.
        immobile: How the immobile water starts: ``"empty"``, or in ``"equilibrium"`` with u0.

    Example:
        >>> fd.memory.MatrixDiffusion(ratio=2, rate=1).g([1.0, 4.0]).real.round(4)
        array([2.5232, 7.8561])
    """

    ratio: float
    rate: float
    shape: Literal["slab", "cylinder", "sphere"] = "slab"
    immobile: Start | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.shape not in spectra.BLOCKS:
            raise InputError(f'shape must be "slab", "cylinder" or "sphere", not {self.shape!r}')

    def _g(self, s: np.ndarray) -> np.ndarray:
        return s * (1 + self.ratio * spectra.BLOCKS[self.shape](np.sqrt(s / self.rate)))

    @classmethod
    def _search(cls, measured: MeasuredTimes) -> Search[Memory]:
        return _with_ratio_and_rate(cls, measured)


@dataclass(frozen=True, repr=False)
class LogNormalExchange(_BoundedExchange):
    """Exchange at many rates α: g = s (1 + ratio · E[α / (s + α)]).

    ln α is normal, with the mean ln ``rate`` and the deviation ``sigma``. ``immobile`` is as for
    :class:`FirstOrderExchange`.

    Attributes:
        ratio: The immobile capacity over the mobile one.
        rate: The median of the rates.
        sigma: The standard deviation of their logarithm, up to 10.
        immobile: How the immobile water starts: ``"empty"``, or in ``"equilibrium"`` with u0.

    Example:
        >>> fd.memory.LogNormalExchange(ratio=2, rate=1, sigma=1.5).g([1.0, 4.0]).real.round(4)
        array([2.    , 6.1639])
    """

    ratio: float
    rate: float
    sigma: float
    immobile: Start | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _store(self, sigma=_checks.non_negative(self.sigma, "sigma"))
        if self.sigma > _WIDEST_SIGMA:
            raise InputError(f"sigma may be up to {_WIDEST_SIGMA}, but is {self.sigma:g}")

    def _g(self, s: np.ndarray) -> np.ndarray:
        rates, weights = spectra.log_normal(self.rate, self.sigma)
        return s * (1 + self.ratio * spectra.fractions(s, rates, weights * rates))

    @classmethod
    def _search(cls, measured: MeasuredTimes) -> Search[Memory]:
        return _with_ratio_and_rate(cls, measured, sigma=Range(1.0, 0.05, 5.0))


@dataclass(frozen=True, repr=False)
class Symbol(Memory):
    """Your own g and, as ``initial``, h: functions of complex s.

    Both must be analytic for Re s > 0 and real for real s, and there Re g must be positive.
    g must grow with s, and neither may have a strong resonance. They are called only in that
    half-plane, and are checked on samples from 1e-14 to 1e14. Prefer formulas that do not cancel
    for small s, such as ``np.log1p(s / r)``.

    Attributes:
        g: The factor on C.
        initial: The factor on C u0. By default it is g/s. With 1, this is an exchange model.
        immobile: With ``trapping`` and no ``initial``, how the immobile water starts.

    Example:
        >>> fd.memory.Symbol(lambda s: s / np.sqrt(s + 1)).g(np.array([1.0, 4.0])).real.round(4)
        array([0.7071, 1.7889])
    """

    # A field of its own, or the inherited method would be its default.
    g: Callable[[Any], Any] = field()  # type: ignore[assignment]
    initial: Callable[[Any], Any] | None = None
    immobile: Start | None = None
    _rounding = 0.0  # the absolute error of g

    def __post_init__(self) -> None:
        if self.initial is not None and self.immobile is not None:
            raise InputError("initial and immobile both say what u0 means; give only one of them")
        rounding = user_functions.check_analytic(self.g, "g")
        user_functions.check_dissipative(self.g, rounding.forgiven)
        found = resonances(self.g, "g", rounding.forgiven)
        if self.initial is not None:
            forgiven = user_functions.check_analytic(self.initial, "initial").forgiven
            found = np.append(found, resonances(self.initial, "initial", forgiven))
        _store(self, _weak_resonances=found, _rounding=rounding.seen)

    def _misfit(self, lags: np.ndarray, times: np.ndarray) -> np.ndarray:
        """A formula that cancels for small s loses its digits at late times."""
        errors = np.zeros(len(times))
        if self._rounding:
            errors[times > 0] = self._rounding / np.abs(self._g(1 / times[times > 0] + 0j))
        return errors

    def _g(self, s: np.ndarray) -> np.ndarray:
        return user_functions.on_plane(self.g, s)

    def _is_exchange(self) -> bool:
        return self._states_h() and is_plain_factor(self._h)

    def _states_h(self) -> bool:
        return self.initial is not None

    def _initial_jump(self) -> float:
        return asymptote_of(lambda s: s * self._h(s) / self._g(s)).limit

    def _h(self, s: np.ndarray) -> np.ndarray:
        return self._g(s) / s if self.initial is None else user_functions.on_plane(self.initial, s)


def _with_ratio_and_rate(
    make: Callable[..., Memory], measured: MeasuredTimes, **more: Range
) -> Search[Memory]:
    ranges = {"ratio": _RATIOS, "rate": measured.rates(2), **more}
    return Search(make, ranges, {"ratio": _RATIOS.lower})


def _store(memory: Memory, **fields: Any) -> None:
    """Check how the memory starts, and set its checked fields, although the class is frozen."""
    if memory.immobile not in (None, *get_args(Start)):
        raise InputError(f'immobile must be "empty" or "equilibrium", not {memory.immobile!r}')
    vars(memory).update(fields)


def _each(check: Callable[[Any, str], float], values: Any, name: str) -> tuple[float, ...]:
    return tuple(check(value, f"each of {name}") for value in np.atleast_1d(values).tolist())


def _check_paired(**lists: tuple[float, ...]) -> None:
    (first, a), (second, b) = lists.items()
    if len(a) != len(b) or not a:
        raise InputError(
            f"{first} and {second} must have one equal, non-zero length, not {len(a)} and {len(b)}"
        )
