"""One fit, from a simulator and observations to the result."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx import _checks
from fracdolfinx._errors import FitWarning, InputError
from fracdolfinx._temporal.laws.storage import each_law
from fracdolfinx.fitting import _notes, _search
from fracdolfinx.fitting._misfit import Misfit, Observations
from fracdolfinx.fitting._objective import Objective
from fracdolfinx.fitting._parameters import Box, Parameter, Values
from fracdolfinx.fitting._posterior import Local, Posterior
from fracdolfinx.fitting._result import Curve, Fit
from fracdolfinx.fitting._runner import with_curves
from fracdolfinx.fitting._scatter import Scatter
from fracdolfinx.fitting._simulator import Ask, Simulator, jointly, memory_only
from fracdolfinx.fitting._uncertainty import Linearisation

ROUGH_TOL = 1e-4
_CURVE_POINTS = 160
_MOST_WEIGHTINGS = 12
_SETTLED = 0.02  # a change of the weights that moves a standard error by 1%


@dataclass(frozen=True)
class Options:
    """The keywords of :func:`fit` that concern neither the model nor the table."""

    scale: bool | Sequence[str] = False
    background: bool | Sequence[str] = False
    loss: str = "linear"
    loss_scale: float | None = None
    starts: int | None = None
    max_steps: int = 100
    tol: float | None = None
    predict: ArrayLike | None = None

    def __post_init__(self) -> None:
        _checks.count(self.max_steps, "max_steps")
        if self.starts is not None:
            _checks.count(self.starts, "starts")
        if self.loss_scale is not None:
            _checks.finite(self.loss_scale, "loss_scale")
        if self.tol is not None and not 0 < _checks.finite(self.tol, "tol") <= ROUGH_TOL:
            raise InputError(
                f"a fit needs a tol in (0, 1e-4] for its derivatives, not {self.tol:g}"
            )

    def misfit(self, data: Observations) -> Misfit:
        return Misfit(data, self.scale, self.background, self.loss, self.loss_scale)


def estimate(
    simulators: Sequence[Simulator],
    parameters: Sequence[Parameter],
    data: Observations,
    options: Options,
    guesses: Sequence[Values] = ({},),
) -> tuple[Fit, list[Warning]]:
    """Fit, and leave the model at the best values. Each guess overrides some starts.

    With the fit come the warnings for :func:`warn`.
    """
    box, misfit = Box(parameters), options.misfit(data)
    tol = options.tol or max(simulator.usual_tol for simulator in simulators)
    if clash := set(box.names) & set(misfit.names):
        raise InputError(f"{clash.pop()} is both a parameter and a sensor's; rename the parameter")
    in_memory = np.array([name in memory_only(simulators) for name in box.names], dtype=bool)
    observed = np.unique(data.times[data.rows])
    each = data.times_by_experiment()
    shown = np.unique(np.concatenate([*map(_curve_times, each)]))
    spans = [(times[0], times[-1]) for times in each]
    if options.predict is not None:
        shown, spans = _checks.times(options.predict), [(0, np.inf)] * len(each)
    points = [box.point(guess) for guess in guesses]
    hardest = _most_classical(simulators[0], box, observed) if in_memory.all() else None

    def task(ask: Ask) -> tuple[Fit, Misfit, Local, tuple[Warning, ...]]:
        objective = partial(Objective, jointly(ask, each, spans), box, misfit, in_memory)
        exact = objective(np.union1d(observed, shown), tol, is_exact=True)
        if hardest is None:
            rough = objective(observed, _rough_tol(data, tol), is_exact=False)
        else:
            rough = exact  # one basis serves the whole fit
            exact.response(hardest)
        point = _search.explore(rough, points, options.starts, options.max_steps)
        exact.failures.clear()
        minimum = _search.polish(exact, point, options.max_steps)
        if data.needs_weights and len(data.names) > 1:
            minimum = _with_own_scatters(rough, exact, minimum, points, options)
        linear = Linearisation(exact, minimum.point)
        fit = _within(_result(exact, linear, minimum, shown), np.array(spans)[data.experiments])
        return fit, misfit, linear.local(minimum.point), exact.warnings_at(minimum.point)

    def for_draws(ask: Ask) -> Objective:
        return Objective(
            jointly(ask, each, spans), box, misfit, in_memory, observed, tol, is_exact=True
        )

    try:
        fit, misfit, local, found = with_curves(simulators, task)
    except Exception:
        for simulator in simulators:
            simulator.assign({p.name: p.start for p in parameters})
        raise
    for simulator in simulators:
        simulator.assign({name: fit.values[name] for name in box.names})
    messages = {f"At the fitted values, {warning}.": type(warning) for warning in found}
    cautions = [category(message) for message, category in messages.items()]
    if not fit.converged:
        cautions.append(FitWarning(_notes.NOT_CONVERGED))
    posterior = Posterior(simulators, for_draws, box, misfit, local)
    return replace(fit, notes=(*fit.notes, *messages), posterior=posterior), cautions


def warn(cautions: Sequence[Warning], prefix: str = "") -> None:
    """Issue warnings for the caller of the public function whose helper calls this."""
    for caution in cautions:
        warnings.warn(f"{prefix}{caution}", type(caution), stacklevel=4)


def _with_own_scatters(
    rough: Objective,
    exact: Objective,
    minimum: _search.Minimum,
    guesses: Sequence[np.ndarray],
    options: Options,
) -> _search.Minimum:
    """If the probes scatter unequally, weight each by its own scatter and search again."""
    misfit = exact.misfit

    def scatter_at(point: np.ndarray) -> Scatter:
        linear = Linearisation(exact, point)
        return Scatter(misfit, linear.residuals, linear.freedoms())

    if not (scatter := scatter_at(minimum.point)).is_unequal():
        return minimum
    if options.loss_scale is not None:
        raise InputError(
            "loss_scale is one number, but the probes' errors differ much in size, as in different "
            "units; leave it out, or give weights of 1/σ² and loss_scale in units of σ"
        )
    misfit.reweigh(weights := scatter.weights())
    # A parameter that only the small values depend on may be anywhere so far.
    point = _search.explore(rough, [minimum.point, *guesses], options.starts, options.max_steps)
    minimum = _search.polish(exact, min(point, minimum.point, key=exact.cost), options.max_steps)
    for _ in range(_MOST_WEIGHTINGS):
        before, weights = weights, scatter_at(minimum.point).weights()
        if np.abs(np.log(weights / before)).max() < _SETTLED:
            break
        misfit.reweigh(weights)
        minimum = _search.polish(exact, minimum.point, options.max_steps)
    return minimum


def _result(
    objective: Objective, linear: Linearisation, minimum: _search.Minimum, shown: np.ndarray
) -> Fit:
    misfit, data = objective.misfit, objective.misfit.data

    weights = data.probe_weights
    fit = Fit(
        parameters=linear.estimates(),
        correlation=linear.correlation(),
        ssq=minimum.cost,
        rows=len(data.values),
        converged=bool(minimum.converged),
        notes=(),
        names=data.names,
        times=data.times,
        observed=data.table,
        below_limit=data.below_limit,
        fitted=data.as_table(linear.curves[objective.cells]),
        residuals=data.as_table(-linear.residuals),
        outliers=data.as_table(linear.outliers(), False),
        curve=linear.curve(shown),
        loss_scale=None if misfit.loss == "linear" else misfit.loss_scale,
        probe_weights=None
        if weights is None
        else dict(zip(data.names, weights.tolist(), strict=True)),
    )
    return replace(fit, notes=tuple(_notes.notes(fit, objective, linear.understatement)))


def as_weighted(data: Observations, fit: Fit) -> Observations:
    """The data with the weights that a fit of them has, and no others to be found."""
    return data.weighted(list(fit.probe_weights.values()) if fit.probe_weights else None)


def _within(fit: Fit, spans: np.ndarray) -> Fit:
    """Each probe's curve exists only in its experiment's span of times."""
    times, *arrays = fit.curve
    is_within = (spans[:, 0] <= times[:, None]) & (times[:, None] <= spans[:, 1])
    return replace(fit, curve=Curve(times, *(np.where(is_within, x, np.nan) for x in arrays)))


def _rough_tol(data: Observations, tol: float) -> float:
    """Logarithms need the smallest values resolved too."""
    contrast = data.values.min() / data.values.max() if data.is_log else 1.0
    return max(min(ROUGH_TOL, 0.01 * contrast), tol)


def _curve_times(observed: np.ndarray) -> np.ndarray:
    """Times that look smooth on linear and on logarithmic axes."""
    first, last = observed[observed > 0][0], observed[-1]
    fine = np.geomspace(first, last, 4000)
    progress = np.linspace(0, 1, len(fine)) + 2 * (fine - first) / (last - first or 1.0)
    spaced = np.interp(np.linspace(0, progress[-1], _CURVE_POINTS), progress, fine)
    return np.unique(np.clip(spaced, first, last))


def _most_classical(simulator: Simulator, box: Box, observed: np.ndarray) -> np.ndarray:
    """The corner whose memory damps least. Its basis also serves the others, or nearly."""
    frequency = np.array([1j / observed[-1]])

    def phase(point: np.ndarray) -> float:
        try:
            simulator.assign(values := box.values(point))
            laws = each_law(simulator.memory(values))
            return max(float(np.angle(law.g(frequency))[0]) for law in laws)
        except (ValueError, ArithmeticError):
            return -np.inf

    corners = itertools.islice(itertools.product(*((0, end) for end in box.lengths)), 64)
    return simulator.comm.bcast(max([box.point({}), *map(np.array, corners)], key=phase))
