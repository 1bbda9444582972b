"""The functions that fit one problem, or several, to data."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

from numpy.typing import ArrayLike

from fracdolfinx._any_problem import Problem
from fracdolfinx._errors import InputError, InputTypeError
from fracdolfinx._temporal.laws.storage import Memory
from fracdolfinx.fitting._estimation import Options, estimate, warn
from fracdolfinx.fitting._field import Field
from fracdolfinx.fitting._field_fit import fit_fields
from fracdolfinx.fitting._forms import ProbedProblem, allow_forecasts, from_forms
from fracdolfinx.fitting._misfit import Observations
from fracdolfinx.fitting._result import Fit


def fit(
    problem: Problem | Callable[..., Problem],
    times: ArrayLike,
    values: ArrayLike,
    *,
    at: Any,
    vary: Mapping[str, tuple[Any, float, float] | Field],
    expression: Any = None,
    memory: Callable[..., Memory] | None = None,
    names: Sequence[str] | None = None,
    below_limit: ArrayLike | None = None,
    weights: Literal["linear", "log"] | ArrayLike = "linear",
    scale: bool | Sequence[str] = False,
    background: bool | Sequence[str] = False,
    loss: Literal["linear", "huber", "cauchy"] = "linear",
    loss_scale: float | None = None,
    starts: int | None = None,
    max_steps: int = 100,
    tol: float | None = None,
    predict: ArrayLike | None = None,
) -> Fit:
    """Fit parameters by bounded least squares, and leave the varied Constants at the best values.

    It is collective; rank 0's data count.

    Args:
        problem: The problem; or a function that makes it from the parameters that its signature
            names, for those that are no Constants, such as a pulse's length.
        times: Of the measurements, in any order.
        values: As [time] or [time, probe], with NaN where there is none.
        at: The probes' points; a linear form, or a list of them; or a function of a solution and
            times that gives [time, probe].
        vary: For each name, ``(start, lower, upper)``. A start that is a scalar Constant of the
            forms is varied in place. A number is passed by name to ``memory`` or ``problem``;
            if neither takes ``"order"``, that is the Caputo order. Or a :class:`Field`.
        expression: What to read at the points, as in ``solution.probe``.
        memory: A function that makes the memory from the parameters that its signature names.
            Changing only those reuses the basis.
        names: Of the probes.
        below_limit: True where a value is a detection limit that the truth lies below. A limit
            of 0 is unknown, and stands for the probe's lowest positive value.
        weights: ``"log"`` fits logarithms. Numbers multiply the squared residuals, so use 1/σ².
            By default, probes whose errors differ much in size are weighted by their own scatter.
        scale: Also fit a factor on each probe, or on those named.
        background: Also fit a constant that is added to each probe, or to those named.
        loss: ``"huber"`` bounds the pull of outliers, and ``"cauchy"`` all but ignores them.
        loss_scale: The residual at which that sets in. By default it follows the scatter.
        starts: How many points to descend from; 1 is the given start alone. By default, up to
            six, until the lowest minimum is convincing.
        max_steps: Of each descent.
        tol: The solver's tolerance near the minimum. By default it is that of ``solve``.
        predict: Times for the fitted curve and its bands. By default they span the data.

    Warns:
        AccuracyWarning: If the solver misses ``tol`` at the best values.
        FitWarning: If the fit has not converged.

    Returns:
        The best values, their uncertainty, and arrays [time, probe] of the fitted model.

    Example:
        >>> line = fd.meshes.interval(1.0, 20)
        >>> D = fem.Constant(line.mesh, 0.3)
        >>> slab = fd.forms.Transport(line, diffusion=D, boundaries=[fd.forms.Value("left", 1.0)])
        >>> problem, times = slab.problem(order=0.7), np.geomspace(0.3, 30, 20)
        >>> curve = problem.solve((0.3, 30)).probe([1.0], times)[:, 0]
        >>> values = curve + 1e-4 * (-1) ** np.arange(20)  # synthetic measurements
        >>> D.value = 1.0
        >>> vary = {"D": (D, 0.01, 10)}
        >>> fit = fd.fitting.fit(problem, times, values, at=[1.0], vary=vary, starts=1)
        >>> round(fit.values["D"], 3)
        0.3
    """
    data = Observations(times, values, below_limit, weights, names)
    options = Options(scale, background, loss, loss_scale, starts, max_steps, tol, predict)
    return _fitted([ProbedProblem(problem, at, expression)], vary, memory, data, options)


@dataclass(frozen=True, eq=False)
class Experiment:
    """One experiment of :func:`fit_jointly`. Its attributes are those arguments of :func:`fit`.

    Example:
        >>> line = fd.meshes.interval(1.0, 20)
        >>> box = fd.forms.Transport(line, diffusion=1.0)
        >>> problem = box.problem(u0=fd.PointMass([0.2]), order=0.8)
        >>> trial = fd.fitting.Experiment(problem, [0.1, 1], [0.48, 0.93], at=[1.0], names=["end"])
        >>> trial.names
        ['end']
    """

    problem: Problem | Callable[..., Problem]
    times: ArrayLike
    values: ArrayLike
    _: KW_ONLY
    at: Any
    expression: Any = None
    names: Sequence[str] | None = None
    below_limit: ArrayLike | None = None
    weights: Literal["linear", "log"] | ArrayLike = "linear"


def fit_jointly(
    experiments: Mapping[str, Experiment],
    *,
    vary: Mapping[str, tuple[Any, float, float] | Field],
    memory: Callable[..., Memory] | None = None,
    **options: Any,
) -> Fit:
    """Fit several experiments that share parameters. Collective.

    A parameter acts on each experiment whose forms hold its Constant, or whose function names it.
    In the result, the probes are called ``experiment:probe``, and each experiment has its own rows.
    The experiments may have different units, as the probes of one may; see ``weights``.
    The other arguments are those of :func:`fit`.

    Args:
        experiments: By their names.
        vary: For each parameter, ``(start, lower, upper)``.
        memory: A function that makes the memory from parameters.
        options: The other keywords of :func:`fit`, such as ``loss`` and ``starts``.

    Example:
        >>> line = fd.meshes.interval(1.0, 20)
        >>> D = fem.Constant(line.mesh, 0.3)
        >>> slab = fd.forms.Transport(line, diffusion=D, boundaries=[fd.forms.Value("left", 1.0)])
        >>> problem, times = slab.problem(order=0.7), np.geomspace(0.3, 30, 20)
        >>> curve = problem.solve((0.3, 30)).probe([1.0], times)[:, 0]
        >>> values = curve + 1e-4 * (-1) ** np.arange(20)  # synthetic measurements
        >>> D.value = 1.0
        >>> early = fd.fitting.Experiment(problem, times[:10], values[:10], at=[1.0])
        >>> late = fd.fitting.Experiment(problem, times[10:], values[10:], at=[1.0])
        >>> both = {"early": early, "late": late}
        >>> fit = fd.fitting.fit_jointly(both, vary={"D": (D, 0.01, 10)}, starts=1)
        >>> round(fit.values["D"], 3), fit.rows
        (0.3, 20)
    """
    if (
        not isinstance(experiments, Mapping)
        or not all(isinstance(e, Experiment) for e in experiments.values())
        or not experiments
    ):
        raise InputTypeError("experiments must map one name or more to an Experiment each")
    tables = {
        name: Observations(e.times, e.values, e.below_limit, e.weights, e.names)
        for name, e in experiments.items()
    }
    models = [ProbedProblem(e.problem, e.at, e.expression) for e in experiments.values()]
    return _fitted(models, vary, memory, Observations.joined(tables), Options(**options))


def _fitted(
    models: list[ProbedProblem],
    vary: Mapping[str, tuple[Any, float, float] | Field],
    memory: Callable[..., Memory] | None,
    data: Observations,
    options: Options,
) -> Fit:
    if isinstance(vary, Mapping) and any(isinstance(item, Field) for item in vary.values()):
        return fit_fields(models, vary, memory, data, options)
    simulators, parameters = from_forms(models, vary, memory)
    if not parameters and not options.misfit(data).names:
        raise InputError("there is nothing to fit: give vary a parameter, or set scale")
    found, cautions = estimate(simulators, parameters, data, options)
    allow_forecasts(found, models, vary, memory)
    warn(cautions)
    return found
