"""A fitted model beyond its data, with intervals from the draws of its parameters."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx import _checks
from fracdolfinx._any_problem import Problem
from fracdolfinx._crossings import LEVELS, Exceedance, Uncertain, exceedance
from fracdolfinx._errors import FitWarning, InputError, InputTypeError
from fracdolfinx._temporal.dense import TINY
from fracdolfinx.fitting._emulator import Emulator
from fracdolfinx.fitting._posterior import MOST_SOLVES, Draws, Posterior
from fracdolfinx.fitting._result import Fit
from fracdolfinx.fitting._runner import led_by_root
from fracdolfinx.fitting._simulator import Ask, CurveRequest, Simulator

_SCANNED = 400  # times, between which a curve counts as straight on the scale of logarithms
_FLOOR = 1e-3  # of a curve's peak: the scale turns from logarithmic to linear below this
_UNDER_LIMIT = 0.1  # and at least so far below the limit
_TESTS = 3
# At the outermost draws the emulator may miss by this part of the band, or of the value itself.
_OF_BAND, _OF_VALUE = 0.1, 2e-3
_OF_SPREAD, _LOOSEST = (
    1e-3,
    1e-4,
)  # the draws' tol: over the least spread of a coordinate, and at most

UNSETTLED = (
    "The forecast's intervals are rough, since the data leave the parameters too free for "
    f"{MOST_SOLVES} solves to cover them. Narrow the bounds, or vary fewer parameters."
)


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """The result of :func:`forecast`, the same on every rank.

    Attributes:
        times, names: Of the rows, and of the probes.
        values: At the best parameters, as [time, probe].
        band: The 95% band of the true curve, as [(lower, upper), time, probe].
        above: If there is a limit, for each probe: ``spans``, a start and an end for each time that
            it is above; ``clean``, the time from which it stays below; and the ``chance`` that it
            is ever above. Each of those times is an :class:`Uncertain`.
        totals: For a case, the water and the mass that its wells take.
        is_settled: False if the intervals are only rough.

    Example:
        >>> line = fd.meshes.interval(1.0, 20)
        >>> slab = fd.forms.Transport(line, diffusion=0.3, boundaries=[fd.forms.Value("left", 1.0)])
        >>> problem, times = slab.problem(order=0.7), np.geomspace(0.3, 3, 20)
        >>> values = problem.solve((0.3, 3)).probe([1.0], times)[:, 0] + np.cos(range(20)) / 100
        >>> fit = fd.fitting.fit(problem, times, values, at=[1.0], vary={"order": (0.5, 0.2, 1)})
        >>> fd.fitting.forecast(fit, [10, 100]).band.shape
        (2, 2, 1)
    """

    times: np.ndarray
    names: tuple[str, ...]
    values: np.ndarray
    band: np.ndarray
    above: dict[str, Exceedance]
    is_settled: bool
    totals: dict[str, Uncertain] = field(default_factory=dict)


class Design(NamedTuple):
    """What is forecast.

    Attributes:
        simulator: Its curves are those of the ``names``, and then each of the ``totals``.
        limited: The curves that the limit holds for.
        jumps: Times at which they may jump.
    """

    simulator: Simulator
    names: Sequence[str]
    limited: Sequence[str]
    totals: Sequence[str] = ()
    jumps: Sequence[float] = ()


def forecast(
    fit: Fit,
    times: ArrayLike,
    *,
    limit: float | None = None,
    problem: Problem | Callable[..., Problem] | None = None,
    at: Any = None,
    expression: Any = None,
    names: Sequence[str] | None = None,
) -> Forecast:
    """The fitted curves at any times, with intervals that hold for a model that is not linear.

    All forecasts of one fit have the same draws of its parameters, so that their differences have
    intervals too. It is collective, and leaves the varied Constants at the best values.

    Args:
        fit: From :func:`fit`, :func:`fit_jointly` or :func:`compare`.
        times: Of the curves. The limit is sought from t = 0 to the last of them.
        limit: A concentration, whose crossings are then found.
        problem: Another design, which holds the same Constants. By default, the fitted one.
        at, expression, names: As in :func:`fit`, and by default those of the fit. Probes with a
            fitted scale or background keep it, under their name.

    Warns:
        FitWarning: If the intervals are only rough.

    Example:
        >>> line = fd.meshes.interval(1.0, 20)
        >>> slab = fd.forms.Transport(line, diffusion=0.3, boundaries=[fd.forms.Value("left", 1.0)])
        >>> problem, times = slab.problem(order=0.7), np.geomspace(0.3, 3, 20)
        >>> values = problem.solve((0.3, 3)).probe([1.0], times)[:, 0] + np.cos(range(20)) / 100
        >>> fit = fd.fitting.fit(problem, times, values, at=[1.0], vary={"order": (0.5, 0.2, 1)})
        >>> ((start, end),) = fd.fitting.forecast(fit, [100], limit=0.9).above["probe 1"].spans
        >>> round(start.value, -1), end.value
        (20.0, inf)
    """
    if not isinstance(fit, Fit) or fit.posterior is None or fit.posterior.simulator_for is None:
        raise InputTypeError(
            "forecast takes the result of fit or fit_jointly, or one of compare's, in the program "
            "that has made it; a fit of a Field has none"
        )
    posterior, times = fit.posterior, _checks.times(times)
    simulator = posterior.like(fit.posterior.simulator_for(problem, at, expression))
    own = fit.names if at is None and len(posterior.simulators) == 1 else ()
    labels = tuple(names or own)
    limit = None if limit is None else _checks.finite(limit, "limit")
    found = forecast_of(posterior, Design(simulator, labels, labels), times, limit)
    if not found.is_settled:
        warnings.warn(UNSETTLED, FitWarning, stacklevel=2)
    return found


def forecast_of(
    posterior: Posterior, design: Design, times: np.ndarray, limit: float | None
) -> Forecast:
    """Collective. A design without names has a probe for each of its curves."""
    if not times.any():
        raise InputError("a forecast needs a time after t = 0")
    draws, simulator = posterior.draws(), design.simulator
    try:
        return led_by_root([simulator], partial(_forecast, posterior, draws, design, times, limit))
    finally:
        simulator.assign(posterior.box.values(posterior.point))


def _forecast(
    posterior: Posterior,
    draws: Draws,
    design: Design,
    times: np.ndarray,
    limit: float | None,
    ask: Ask,
) -> Forecast:
    scanned = np.unique(times) if limit is None else _scanned(times, design.jumps)
    scanned, tol, box = scanned[scanned > 0], design.simulator.usual_tol, posterior.box
    loose = max(tol, min(_OF_SPREAD * draws.points.std(axis=0).min(initial=1), _LOOSEST))
    response = ask(CurveRequest(box.values(posterior.point), np.append(scanned, times), tol))
    if response.curves is None:
        raise response.failure or AssertionError("a request with no cap has curves or a failure")
    best, at_times = np.split(response.curves, [len(scanned)])
    count = best.shape[1] - len(design.totals)
    names = tuple(design.names) or tuple(f"probe {j + 1}" for j in range(count))
    if len(names) != count:
        raise InputError(f"names must hold one for each of the {count} probes, not {len(names)}")
    sensors = _Sensors(posterior, draws, names)
    floors = _FLOOR * np.abs(best).max(axis=0) + TINY**0.5
    if limit:
        floors[:count] = np.minimum(floors[:count], _UNDER_LIMIT * abs(limit) / sensors.scales)

    def warped(point: np.ndarray) -> np.ndarray | None:
        is_best = point is posterior.point
        found = best if is_best else ask(CurveRequest(box.values(point), scanned, loose)).curves
        return None if found is None else np.arcsinh(found / floors).ravel()

    weights, solves, is_settled = _emulated(warped, posterior.point, draws.points)
    solves = solves.reshape(-1, *best.shape)
    rows, band, above = np.searchsorted(scanned, times), np.zeros((2, len(times), count)), {}
    for column, name in enumerate(names):
        drawn = sensors.drawn(column, floors[column] * np.sinh(weights @ solves[..., column]))
        if (sensors.best(column, best[:, column]) >= 0).all():
            drawn = np.maximum(drawn, 0)
        at_times[:, column] = sensors.best(column, at_times[:, column])
        band[..., column] = np.percentile(drawn[:, rows], LEVELS, axis=0)
        if limit is not None and (name in design.limited or not design.names):
            floor = _UNDER_LIMIT * abs(limit) or floors[column]
            own, drawn = (
                np.arcsinh(x / floor) - np.arcsinh(limit / floor)
                for x in (sensors.best(column, best[:, column]), drawn)
            )
            # A curve that starts above the limit does so at t = 0.
            above[name] = exceedance(np.append(0.0, scanned[1:]), own, drawn)
    band[:, times == 0] = at_times[times == 0, :count]
    totals = {
        name: Uncertain(float(best[0, j]), floors[j] * np.sinh(weights @ solves[:, 0, j]))
        for j, name in enumerate(design.totals, count)
    }
    return Forecast(
        times, names, at_times[:, :count], band, above, is_settled and draws.is_settled, totals
    )


class _Sensors:
    """The scale and the background of each forecast probe that the fit has too."""

    def __init__(self, posterior: Posterior, draws: Draws, names: Sequence[str]) -> None:
        fitted: Mapping[str, int] = {name: j for j, name in enumerate(posterior.misfit.data.names)}
        each = np.concatenate([posterior.calibration[None], draws.calibrations])
        plain = np.tile([1.0, 0.0], (len(each), 1))
        self._each = [each[..., fitted[name]] if name in fitted else plain for name in names]
        self.scales = np.abs([own[0, 0] for own in self._each]) + TINY

    def best(self, column: int, values: np.ndarray) -> np.ndarray:
        scale, background = self._each[column][0]
        return np.asarray(scale * values + background)

    def drawn(self, column: int, values: np.ndarray) -> np.ndarray:
        scales, backgrounds = self._each[column][1:].T[..., None]
        return np.asarray(scales * values + backgrounds)


def _emulated(
    model: Callable[[np.ndarray], np.ndarray | None], best: np.ndarray, draws: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The weights [draw, solve], the solves, and whether their product has passed its test."""
    if not best.size:
        return np.ones((len(draws), 1)), np.array([model(best)]), True
    emulator = Emulator(model, draws)
    emulator.start(best, draws, MOST_SOLVES)
    while True:
        solved, guessed = emulator.tested(draws, _TESTS)
        bands = np.ptp(emulator(draws[:: len(draws) // 100]), axis=0)
        # Its largest miss may lie on a front, where a slight shift in time makes any size.
        excess = (
            np.abs(solved - guessed) / (_OF_BAND * bands + _OF_VALUE) if len(solved) else np.inf
        )
        is_settled = bool(np.percentile(excess, 98) <= 1)
        if is_settled or len(emulator.points) + len(emulator.failures) > MOST_SOLVES:
            return emulator.weights(draws), np.array(emulator.values), is_settled


def _scanned(times: np.ndarray, jumps: Sequence[float]) -> np.ndarray:
    last = times.max()
    first = min(times[times > 0].min(), last / _SCANNED)
    spaced = np.linspace(first, last, _SCANNED), np.geomspace(first, last, _SCANNED // 4)
    return np.unique(np.concatenate([times, *spaced, [t for t in jumps if first < t < last]]))
