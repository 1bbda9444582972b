"""Fit several memories to the same data, and rank them."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx import _kinds as kinds
from fracdolfinx import memory
from fracdolfinx._any_problem import Problem
from fracdolfinx._errors import FitWarning, InputError
from fracdolfinx._temporal.laws.search import MeasuredTimes
from fracdolfinx._temporal.laws.storage import Memories, Start, each_law, search_of
from fracdolfinx.fitting._estimation import ROUGH_TOL, Options, as_weighted, estimate, warn
from fracdolfinx.fitting._forms import ProbedProblem, allow_forecasts, from_forms
from fracdolfinx.fitting._misfit import Observations
from fracdolfinx.fitting._parameters import Parameter, Values
from fracdolfinx.fitting._result import Fit
from fracdolfinx.fitting._runner import with_curves
from fracdolfinx.fitting._simulator import (
    TRIAL_FAILURES,
    CurveRequest,
    Simulator,
    memory_only,
)

_log = logging.getLogger(__name__)

DEFAULT_MEMORIES = (
    "classical",
    "caputo",
    "tempered",
    "fractional_mobile_immobile",
    "first_order_exchange",
)
_PREFIX = "memory_"
_FEW_VECTORS = 10  # for a solve that is made only to see whether it is refused


class Ranking(dict[str, Fit]):
    """Fits by rising AIC.

    Attributes:
        failures: For each memory that could not be fitted, the reason.
    """

    def __init__(self, fits: Mapping[str, Fit], failures: dict[str, str]) -> None:
        super().__init__(sorted(fits.items(), key=lambda item: item[1].aic))
        self.failures = failures


class _Candidate(NamedTuple):
    make: Callable[..., memory.Memory]
    parameters: list[Parameter]
    limit: Values  # where it turns into a simpler memory


def compare(
    problem: Problem | Callable[..., Problem],
    times: ArrayLike,
    values: ArrayLike,
    *,
    at: Any,
    vary: Mapping[str, tuple[Any, float, float]],
    memories: Sequence[str] = DEFAULT_MEMORIES,
    immobile: Literal["empty", "equilibrium"] | None = None,
    expression: Any = None,
    names: Sequence[str] | None = None,
    below_limit: ArrayLike | None = None,
    weights: Literal["linear", "log"] | ArrayLike = "linear",
    **options: Any,
) -> Ranking:
    """Fit each memory in place of the problem's own, and return the fits by rising AIC.

    The memories bring their own parameters, such as ``memory_order`` and ``memory_rate``, with
    bounds that follow from the times. The varied Constants are left at the winner's values.
    The other arguments are those of :func:`fit`.

    Args:
        memories: Some of ``"classical"``, ``"caputo"``, ``"tempered"``,
            ``"fractional_mobile_immobile"`` and ``"first_order_exchange"``, which are the default,
            and ``"matrix_diffusion"``, ``"log_normal_exchange"`` and ``"truncated_power_law"``.
        immobile: How the immobile water starts, if the initial value is not zero. By default,
            as the problem's own memory says.

    Returns:
        A dict of the fits by name. Its attribute ``failures`` has the reason for each memory that
        could not be fitted.

    Warns:
        FitWarning: If a memory could not be fitted. If none could, the first error is raised.

    Example:
        >>> line = fd.meshes.interval(1.0, 20)
        >>> D = fem.Constant(line.mesh, 0.3)
        >>> slab = fd.forms.Transport(line, diffusion=D, boundaries=[fd.forms.Value("left", 1.0)])
        >>> problem, times = slab.problem(order=0.7), np.geomspace(0.3, 30, 20)
        >>> curve = problem.solve((0.3, 30)).probe([1.0], times)[:, 0]
        >>> values = curve + 1e-4 * (-1) ** np.arange(20)  # synthetic measurements
        >>> D.value = 1.0
        >>> options = {"vary": {"D": (D, 0.01, 10)}, "memories": ["classical", "caputo"]}
        >>> list(fd.fitting.compare(problem, times, values, at=[1.0], starts=1, **options))
        ['caputo', 'classical']
    """
    data = Observations(times, values, below_limit, weights, names)
    simulators, parameters = from_forms(
        models := [ProbedProblem(problem, at, expression)], vary, None
    )
    fits = rank(simulators, parameters, data, Options(**options), memories, immobile)
    for fit in fits.values():
        allow_forecasts(fit, models, vary, None)
    return fits


def rank(
    simulators: Sequence[Simulator],
    parameters: Sequence[Parameter],
    data: Observations,
    options: Options,
    memories: Sequence[str],
    immobile: Start | None,
    review: Callable[[Fit, list[Memories]], Fit] = lambda fit, _: fit,
    earlier: Mapping[str, Fit] | None = None,
) -> Ranking:
    """``review`` may add to each final fit, while the model has that fit's values.

    A memory that has an ``earlier`` fit starts there alone.
    """
    check_names(memories)
    shared = [p for p in parameters if p.name not in memory_only(simulators)]
    candidates = _candidates(np.unique(data.times[data.rows]))
    taken = {p.name for candidate in candidates.values() for p in candidate.parameters}
    if clash := taken.intersection(p.name for p in parameters):
        raise InputError(f"the compared memories use the name {min(clash)}; rename yours")
    memory.FirstOrderExchange([1.0], [1.0], immobile)  # refuses a wrong word before any solve
    starts = {p.name: p.start for p in parameters}
    fits: dict[str, Fit] = {}
    cautions: dict[str, list[Warning]] = {}
    failures: dict[str, Exception] = {}

    def models(name: str, immobile: Start | None = immobile) -> list[Simulator]:
        return [_with(simulator, candidates[name], starts, immobile) for simulator in simulators]

    def run(name: str, data: Observations, options: Options, guesses: list[Values]) -> None:
        _log.info("fitting the %s memory", name)
        varied = [*shared, *candidates[name].parameters]
        try:
            fits[name], cautions[name] = estimate(models(name), varied, data, options, guesses)
        except TRIAL_FAILURES as error:
            failures[name] = error
            fits.pop(name, None)

    names = [name for name in candidates if name in memories]
    for name in names if immobile is None else ():
        values = starts | {p.name: p.start for p in candidates[name].parameters}
        if _needs_immobile(partial(models, name), values, data):
            raise InputError(
                f"the initial value is not zero, so the {name} memory must know how the immobile "
                'water starts: give immobile = "empty" or immobile = "equilibrium"'
            )
    for name in names:
        if earlier and name in earlier:
            run(name, data, replace(options, starts=1), [earlier[name].values])
        else:
            run(name, data, options, _guesses(name, candidates[name], fits))
    adapts = options.misfit(data).adapts
    if fits and (adapts or any(fit.probe_weights for fit in fits.values())):
        # Sums compare only under the same weights, and the same robust loss.
        data = as_weighted(data, min(fits.values(), key=lambda fit: fit.aic))
        if adapts:
            options = replace(
                options, loss_scale=min(f.loss_scale or np.inf for f in fits.values())
            )
        for name, fit in list(fits.items()):
            run(name, data, replace(options, starts=1), [fit.values])
    if not fits:
        raise next(iter(failures.values()))
    for name, fit in fits.items():
        for model in (own := models(name)):
            model.assign(fit.values)
        assert fit.posterior is not None
        fit.posterior.with_fitted_memory = partial(
            _with, candidate=candidates[name], starts=starts, immobile=immobile
        )
        fits[name] = review(fit, [model.memory(fit.values) for model in own])
    ranking = Ranking(fits, {name: str(error) for name, error in failures.items()})
    best = next(iter(ranking.values())).values
    for simulator in simulators:
        simulator.assign(starts | {p.name: best[p.name] for p in shared})
    for name in ranking:
        warn(cautions[name], f"{name}: ")
    for name, reason in ranking.failures.items():
        warn([FitWarning(f"The {name} memory could not be fitted, and is not ranked: {reason}")])
    return ranking


def check_names(memories: Any) -> None:
    known = list(_candidates(np.ones(1)))
    if not isinstance(memories, list | tuple) or not memories:
        raise InputError(f"memories must be a list of some of {', '.join(known)}")
    for name in memories:
        if name not in known:
            raise InputError(f"there is no memory {name!r}; choose from {', '.join(known)}")


def _guesses(name: str, candidate: _Candidate, fits: Mapping[str, Fit]) -> list[Values]:
    """A memory that contains a simpler one also starts there, so that it cannot fit worse."""
    if "classical" not in fits:
        return [{}]
    classical = fits["classical"].values
    simpler = fits["caputo"].values if name == "tempered" and "caputo" in fits else classical
    return [classical, {**candidate.limit, **simpler}]


def _candidates(times: np.ndarray) -> dict[str, _Candidate]:
    """The simplest come first, so that the others can start from their fits."""
    positive = times[times > 0]
    record = MeasuredTimes(float(np.median(positive)), float(positive[-1]))
    candidates = {"classical": _Candidate(lambda: memory.Caputo(1.0), [], {})}
    for name in dict.fromkeys([*DEFAULT_MEMORIES[1:], *kinds.MEMORIES]):
        if search := search_of(kinds.MEMORIES[name], record):
            parameters = [
                Parameter(_PREFIX + key, *bounds) for key, bounds in search.ranges.items()
            ]
            limit = {_PREFIX + key: value for key, value in search.simplest.items()}
            candidates[name] = _Candidate(search.make, parameters, limit)
    return candidates


def _with(
    simulator: Simulator, candidate: _Candidate, starts: Values, immobile: Start | None
) -> Simulator:
    """Unless ``immobile`` is given, the immobile water starts as that of the model's own memory."""
    own = [p.name for p in candidate.parameters]
    immobile = immobile or _stated_start(simulator.memory(starts))

    def memory_of(values: Values) -> memory.Memory:
        made: Any = candidate.make(*(values[name] for name in own))
        return replace(made, immobile=immobile)

    return replace(
        simulator,
        assign=lambda values: simulator.assign({k: values.get(k, v) for k, v in starts.items()}),
        memory=memory_of,
        memory_only=frozenset(own),
    )


def _stated_start(memories: Memories) -> Start | None:
    """None if no term or region states one, or if they disagree."""
    stated = {law.memory.immobile for law in each_law(memories)} - {None}
    return stated.pop() if len(stated) == 1 else None


def _needs_immobile(
    models: Callable[[Start | None], list[Simulator]], values: Values, data: Observations
) -> bool:
    """Whether a model is refused for want of that word. Only a solve knows its initial value."""
    if all(_stated_start(model.memory(values)) for model in models(None)):
        return False
    last = data.times.max(keepdims=True)

    def is_refused(immobile: Start | None) -> bool:
        requests = [
            CurveRequest(values, last, ROUGH_TOL, _FEW_VECTORS, experiment=number)
            for number in np.unique(data.experiments)
        ]
        return with_curves(
            models(immobile),
            lambda ask: any(isinstance(ask(each).failure, InputError) for each in requests),
        )

    return is_refused(None) and not is_refused("empty")
