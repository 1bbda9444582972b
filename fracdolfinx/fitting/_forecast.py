"""A fitted model beyond its data, with intervals from the draws of its parameters."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx import _checks
from fracdolfinx._any_problem import Problem
from fracdolfinx._crossings import LEVELS, Exceedance, Uncertain, exceedance
from fracdolfinx._errors import FitWarning, InputError, InputTypeError
from fracdolfinx._parallel import on_root
from fracdolfinx._temporal.dense import TINY
from fracdolfinx.fitting._emulator import Emulator
from fracdolfinx.fitting._posterior import Draws, Posterior
from fracdolfinx.fitting._result import Fit
from fracdolfinx.fitting._runner import with_curves
from fracdolfinx.fitting._simulator import Ask, CurveRequest, Simulator
from fracdolfinx.forms._budget.limits import scanned_times

_SCANNED = 160  # times of each kind; between them, the logarithm of a curve counts as straight
_FLOOR = 1e-3  # of a curve's peak: the scale turns from logarithmic to linear below this
_UNDER_LIMIT = 0.1  # and at least so far below the limit
_TESTS = 3  # solves in each round
# The outermost draws may be missed by a part of the band, within these parts of the value. The
# worst values are left out: they lie on a front, where a slight shift in time makes any miss.
_OF_BAND, _OF_VALUE, _PERCENT_TESTED = 0.1, (2e-3, 0.03), 98
_THINNING = 20  # of the draws, where only the width of the band is wanted
# The tol of the draws' solves: over the least spread of a coordinate, and at most.
_OF_SPREAD, _LOOSEST = 1e-3, 1e-4

_UNSETTLED = (
    "The forecast's intervals are rough, since the data leave the parameters too free, or the "
    "model fails for some that they allow. Narrow the bounds, or vary fewer parameters."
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


class Outputs(NamedTuple):
    """What is forecast.

    Attributes:
        simulator: Its curves are those of the ``names``, and then each of the ``totals``.
        names: Empty if they are not known, and are new probes.
        limited: The curves that the limit holds for; None stands for all.
        changes: The time from which the limit is sought, and those at which the data jump.
    """

    simulator: Simulator
    names: Sequence[str]
    limited: Sequence[str] | None = None
    totals: Sequence[str] = ()
    changes: Sequence[float] = (0.0,)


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
        (10.0, inf)
    """
    if not isinstance(fit, Fit) or fit.posterior is None or fit.posterior.simulator_for is None:
        raise InputTypeError(
            "forecast takes the result of fit or fit_jointly, or one of compare's, in the program "
            "that has made it; a fit of a Field has none"
        )
    posterior, times = fit.posterior, _checks.times(times)
    simulator = posterior.with_fitted_memory(fit.posterior.simulator_for(problem, at, expression))
    own = fit.names if at is None and len(posterior.simulators) == 1 else ()
    limit = None if limit is None else _checks.finite(limit, "limit")
    return forecast_of(posterior, Outputs(simulator, names or own), times, limit)


def forecast_of(
    posterior: Posterior, outputs: Outputs, times: np.ndarray, limit: float | None
) -> Forecast:
    """Collective. It warns of rough intervals, and as the solver does at the best values."""
    if not times.any():
        raise InputError("a forecast needs a time after t = 0")
    draws, simulator = posterior.draws(), outputs.simulator
    try:
        solves = with_curves([simulator], partial(_solves, posterior, draws, outputs, times, limit))
    finally:
        simulator.assign(posterior.box.values(posterior.point))
    for caution in solves.warnings:
        warnings.warn(caution, stacklevel=3)
    if not solves.is_settled:
        warnings.warn(_UNSETTLED, FitWarning, stacklevel=3)
    return on_root(
        simulator.comm, lambda: _summarised(posterior, draws, outputs, solves, times, limit)
    )


class _Solves(NamedTuple):
    """Curves at the best values, and at all draws by an emulator.

    Attributes:
        times: Those that were scanned, but for t = 0 if a curve has no value then.
        best: As [time, curve].
        floors: For each curve, below which its scale is linear.
        warped, weights: As [solve, time, curve] on that scale, and as [draw, solve].
    """

    times: np.ndarray
    best: np.ndarray
    floors: np.ndarray
    warped: np.ndarray
    weights: np.ndarray
    is_settled: bool
    warnings: Sequence[Warning]

    def each(self, curve: int) -> np.ndarray:
        """As [best and then each draw, time]. One that is nowhere negative stays so."""
        drawn = self.floors[curve] * np.sinh(self.weights @ self.warped[..., curve])
        least = 0 if (self.warped[..., curve] >= 0).all() else -np.inf
        return np.vstack([self.best[:, curve], np.maximum(drawn, least)])


def _solves(
    posterior: Posterior,
    draws: Draws,
    outputs: Outputs,
    times: np.ndarray,
    limit: float | None,
    ask: Ask,
) -> _Solves:
    tol, values = outputs.simulator.usual_tol, posterior.box.values(posterior.point)
    scanned = np.unique(times) if limit is None else _scanned(times, outputs.changes)
    if (response := ask(CurveRequest(values, scanned, tol))).curves is None and scanned[0] == 0:
        response = ask(CurveRequest(values, scanned := scanned[1:], tol))
    # Only a solve shows where the signals of a problem in Python jump.
    jumps = np.union1d(outputs.changes, [t for t in response.jumps if t > outputs.changes[0]])
    if limit is not None and len(jumps) > len(outputs.changes):
        finer = _scanned(times, jumps.tolist())
        response = ask(CurveRequest(values, scanned := finer[finer >= scanned[0]], tol))
    if (best := response.curves) is None:
        raise InputError(
            f"the model fails at the fitted values: {response.failure}"
        ) from response.failure
    # Scanned times may follow a jump more closely than tol covers.
    cautions = response.warnings and ask(CurveRequest(values, times[times > 0], tol)).warnings
    floors = _FLOOR * np.abs(best).max(axis=0) + TINY**0.5
    if limit:
        floors = np.minimum(
            floors, _UNDER_LIMIT * abs(limit) / np.abs(posterior.calibration[0]).max(initial=1)
        )
    loose = max(tol, min(_OF_SPREAD * draws.points.std(axis=0).min(initial=1), _LOOSEST))

    def model(point: np.ndarray) -> np.ndarray | None:
        found = ask(CurveRequest(posterior.box.values(point), scanned, loose)).curves
        return None if found is None else np.arcsinh(found / floors).ravel()

    weights, warped, is_settled = _emulated(
        model, posterior.point, np.arcsinh(best / floors).ravel(), draws.points
    )
    warped = warped.reshape(-1, *best.shape)
    return _Solves(
        scanned, best, floors, warped, weights, is_settled and draws.is_settled, cautions
    )


def _scanned(times: np.ndarray, changes: Sequence[float]) -> np.ndarray:
    """With those among which a crossing is sought."""
    edges = np.union1d([t for t in changes if t < times.max()], times.max())
    return np.union1d(times, scanned_times(edges, _SCANNED))


def _summarised(
    posterior: Posterior,
    draws: Draws,
    outputs: Outputs,
    solves: _Solves,
    times: np.ndarray,
    limit: float | None,
) -> Forecast:
    count = solves.best.shape[1] - len(outputs.totals)
    names = tuple(outputs.names) or tuple(f"probe {j + 1}" for j in range(count))
    if len(names) != count:
        raise InputError(f"names must hold one for each of the {count} probes, not {len(names)}")
    sensors = np.concatenate([posterior.calibration[None], draws.calibrations])
    fitted, rows = posterior.misfit.data.names, np.searchsorted(solves.times, times)
    found, above = np.zeros((3, len(times), count)), {}
    for column, name in enumerate(names):
        each = solves.each(column)
        if outputs.names and name in fitted:
            scales, backgrounds = sensors[..., fitted.index(name)].T[..., None]
            each = scales * each + backgrounds
        found[..., column] = each[0, rows], *np.percentile(each[1:, rows], LEVELS, axis=0)
        if limit is not None and (outputs.limited is None or name in outputs.limited):
            floor, is_sought = (
                _UNDER_LIMIT * abs(limit) or solves.floors[column],
                solves.times >= outputs.changes[0],
            )
            excess = np.arcsinh(each[:, is_sought] / floor) - np.arcsinh(limit / floor)
            above[name] = exceedance(solves.times[is_sought], excess)
    found[1], found[2] = found.min(axis=0), found.max(axis=0)  # as for an Uncertain
    found[:, times < solves.times[0]] = np.nan
    each_total = (solves.each(column)[:, 0] for column in range(count, solves.best.shape[1]))
    totals = {
        n: Uncertain(float(x[0]), x[1:]) for n, x in zip(outputs.totals, each_total, strict=True)
    }
    return Forecast(times, names, found[0], found[1:], above, solves.is_settled, totals)


def _emulated(
    model: Callable[[np.ndarray], np.ndarray | None],
    best: np.ndarray,
    at_best: np.ndarray,
    draws: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The weights [draw, solve], the solves, and whether their product has passed its test."""
    if not best.size:
        return np.ones((len(draws), 1)), at_best[None], True
    emulator = Emulator(model, draws)
    emulator.start(best, at_best, draws)
    while True:
        solved, guessed = emulator.tested(draws, _TESTS)
        widths = np.ptp(emulator(draws[::_THINNING]), axis=0)
        allowed = np.clip(_OF_BAND * widths, *_OF_VALUE)
        holds = bool(
            len(solved) and np.percentile(np.abs(solved - guessed) / allowed, _PERCENT_TESTED) <= 1
        )
        if holds or emulator.is_spent:
            return (
                emulator.weights(draws),
                np.array(emulator.values),
                holds and not emulator.failures,
            )
