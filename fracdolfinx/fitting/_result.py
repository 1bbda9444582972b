"""What a fit found."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from dolfinx import fem

if TYPE_CHECKING:
    from fracdolfinx.fitting._posterior import Posterior


class Estimate(NamedTuple):
    """One parameter. What cannot be estimated is None, and ``status`` says why.

    Attributes:
        value: The best one.
        stderr: Its standard error.
        ci95: The lower and the upper end of its 95% interval.
        status: ``"estimated"``, ``"on a bound"``, ``"not identified"`` or ``"too few rows"``.
    """

    value: float
    stderr: float | None
    ci95: tuple[float, float] | None
    status: Literal["estimated", "on a bound", "not identified", "too few rows"]


class FieldEstimate(NamedTuple):
    """One fitted Field.

    Attributes:
        value: A copy of its Function, at the best values.
        deviation: A Function of the standard deviation that the data leave.
        resolved: How many independent patterns of it the data have determined.
    """

    value: fem.Function
    deviation: fem.Function
    resolved: float


class Curve(NamedTuple):
    """The fitted model as [time, probe], with 95% bands as [(lower, upper), time, probe].

    ``confidence`` holds the true curve, and ``prediction`` a new measurement.
    """

    times: np.ndarray
    values: np.ndarray
    confidence: np.ndarray
    prediction: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of :func:`fit`, the same on every rank. Printing it gives a summary.

    Attributes:
        parameters: For each name, its ``value``, ``stderr``, ``ci95`` and ``status``.
        correlation: Between the parameters, in their order; NaN where there is no standard error.
        ssq: The sum that was minimised.
        rows: The number of values used.
        converged: Whether the optimiser reached a minimum.
        notes: Plain sentences on whatever limits the result. Read them.
        names: Of the probes.
        times: As given.
        observed: As given, [time, probe]. The next four have this shape too. A limit of 0, or
            under logarithms any value of 0 or less, becomes the probe's least positive value.
        below_limit: As given, and True at those limits.
        fitted: The model; NaN where a value was not used.
        residuals: Data less model, weighted, before any robust loss; NaN likewise.
        outliers: True where a residual is far beyond the scatter of the rest.
        curve: The model between the data: ``times``, ``values``, and the 95% bands ``confidence``
            and ``prediction``, each a lower and an upper array, NaN if they cannot be estimated.
        loss_scale: The residual at which a robust loss sets in, or None.
        mesh_error: For a case, each probe's relative error in space, if that was estimated.
        fields: For each :class:`Field`, its ``value`` and ``deviation`` as Functions, and the
            number of its patterns that are ``resolved``, which count as parameters in the AIC.
        posterior: What :func:`forecast` needs. A fit of a Field has none, nor a pickled one.
        probe_weights: By name, if no weights were given and the probes scatter so unequally that
            each was weighted by its own scatter; else None.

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
        >>> low, high = fit.parameters["D"].ci95
        >>> bool(low < 0.3 < high), fit.fitted.shape
        (True, (20, 1))
    """

    parameters: dict[str, Estimate]
    correlation: np.ndarray
    ssq: float
    rows: int
    converged: bool
    notes: tuple[str, ...]
    names: tuple[str, ...]
    times: np.ndarray
    observed: np.ndarray
    below_limit: np.ndarray
    fitted: np.ndarray
    residuals: np.ndarray
    outliers: np.ndarray
    curve: Curve
    loss_scale: float | None
    probe_weights: dict[str, float] | None = None
    mesh_error: dict[str, float | None] | None = None
    fields: dict[str, FieldEstimate] = field(default_factory=dict)
    posterior: Posterior | None = None

    @property
    def values(self) -> dict[str, float]:
        """The best value of each parameter."""
        return {name: estimate.value for name, estimate in self.parameters.items()}

    @property
    def rmse(self) -> float:
        """√(ssq / rows)."""
        return math.sqrt(self.ssq / self.rows)

    @property
    def aic(self) -> float:
        """n ln(ssq / n) + 2p, for n rows that are no limits, and p parameters. Lower is better."""
        if self.ssq == 0:
            return -math.inf
        measured = int(np.count_nonzero(~np.isnan(self.fitted) & ~self.below_limit))
        count = len(self.parameters) + sum(own.resolved for own in self.fields.values())
        return measured * math.log(self.ssq / measured) + 2 * count

    def as_dict(self) -> dict[str, Any]:
        """The content of ``fit.json``: plain types, with None for what cannot be estimated."""
        names = list(self.parameters)
        return {
            "parameters": {
                name: {**estimate._asdict(), "ci95": estimate.ci95 and list(estimate.ci95)}
                for name, estimate in self.parameters.items()
            },
            "ssq": self.ssq,
            "rmse": self.rmse,
            "aic": _finite(self.aic),
            "rows": self.rows,
            "probe_weights": self.probe_weights,
            "mesh_error": self.mesh_error,
            "converged": self.converged,
            "correlation": {
                name: dict(zip(names, map(_finite, row), strict=True))
                for name, row in zip(names, self.correlation.tolist(), strict=True)
            },
            "outliers": [
                {"probe": self.names[column], "t": float(self.times[row])}
                for row, column in np.argwhere(self.outliers)
            ],
            "notes": list(self.notes),
        }

    @property
    def summary(self) -> str:
        """A table of the parameters, and the measures of fit."""
        width = max(map(len, ["parameter", *self.parameters]))
        lines = [f"{'parameter':{width}}  {'value':>11}  {'std. error':>10}  95% interval"]
        for name, (value, stderr, ci95, status) in self.parameters.items():
            error = "-" if stderr is None else f"{stderr:.2g}"
            interval = status if ci95 is None else f"{ci95[0]:.5g} to {ci95[1]:.5g}"
            lines.append(f"{name:{width}}  {value:11.6g}  {error:>10}  {interval}")
        lines = lines if self.parameters or not self.fields else []
        for name, own in self.fields.items():
            lines.append(
                f"{name} is a field, of which the data resolve {own.resolved:.1f} patterns"
            )
        return "\n".join([*lines, measures_of(self)])

    def __repr__(self) -> str:
        return "\n".join([self.summary, *self.notes])


def measures_of(fit: Fit) -> str:
    """How well it fits, in one line."""
    weighted = "; each probe is weighted by its own scatter" * bool(fit.probe_weights)
    sums = f"sum of squares {fit.ssq:.6g}, RMSE {fit.rmse:.3g}"
    return f"{fit.rows} rows, {sums}, AIC {fit.aic:.1f}{weighted}"


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None
