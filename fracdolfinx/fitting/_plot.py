"""Data, fitted curves and residuals."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from fracdolfinx._errors import InputTypeError
from fracdolfinx._io.calendar import Calendar
from fracdolfinx.fitting._result import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STYLES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))


def plot(
    fits: Fit | Mapping[str, Fit],
    path: str | os.PathLike[str] | None = None,
    *,
    calendar: Calendar | None = None,
) -> Figure:
    """Draw each probe on linear and on log-log axes, with its residuals below.

    It needs no display and does not communicate: under MPI, call it on one rank.

    Args:
        fits: One fit, or several of the same data by name. The first shows its prediction band.
        path: A file to save the figure in.
        calendar: With one, the linear axes show dates.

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
        >>> len(fd.fitting.plot(fit).axes)
        4
    """
    from matplotlib.figure import Figure

    from fracdolfinx.plot._dates import label_time

    named = {"fit": fits} if isinstance(fits, Fit) else dict(fits)
    if not named or not all(isinstance(fit, Fit) for fit in named.values()):
        raise InputTypeError("plot takes the result of fit or of compare")
    count = len(next(iter(named.values())).names)
    figure = Figure(figsize=(11, 5.5 * count), layout="constrained")
    grid = figure.subplots(2 * count, 2, height_ratios=[3, 1] * count)
    for column in range(count):
        for side in (0, 1):
            curves, residuals = grid[2 * column : 2 * column + 2, side]
            residuals.sharex(curves)
            curves.tick_params(labelbottom=False)
            _draw_curves(curves, named, column, is_log=bool(side))
            _draw_residuals(residuals, named, column)
            if calendar is not None:
                label_time(residuals, calendar)
    for text in grid[0, 0].legend(frameon=False, fontsize="small").get_texts():
        text.set_parse_math(False)
    if path is not None:
        figure.savefig(path, dpi=130)
    return figure


def _draw_curves(axes: Axes, fits: Mapping[str, Fit], column: int, *, is_log: bool) -> None:
    first = next(iter(fits.values()))
    observed, is_limit = first.observed[:, column], first.below_limit[:, column]
    for chosen, marker, colour, label in (
        (~is_limit, "o", "black", "data"),
        (is_limit, "v", "grey", "below the limit"),
        (first.outliers[:, column], "x", "red", "possible outlier"),
    ):
        if (chosen := chosen & ~np.isnan(observed)).any():
            style = {
                "color": colour,
                "markersize": 8 if marker == "x" else 3.5,
                "fillstyle": "none",
            }
            axes.plot(first.times[chosen], observed[chosen], marker, label=label, **style)  # type: ignore[arg-type]
    for index, (name, fit) in enumerate(fits.items()):
        order = np.argsort(fit.curve.times)
        times, band = fit.curve.times[order], fit.curve.prediction[:, order, column]
        label = name if len(fits) == 1 else f"{name} (AIC {fit.aic:.1f})"
        line = _STYLES[index % len(_STYLES)]
        axes.plot(times, fit.curve.values[order, column], ls=line, color=f"C{index}", label=label)
        if index == 0 and np.isfinite(band).any():
            axes.fill_between(
                times, band[0], band[1], alpha=0.18, lw=0, label="95% prediction band"
            )
    axes.set_ylabel(first.names[column], parse_math=False)
    positive = observed[(observed > 0) & (first.times > 0)]
    if is_log and len(positive):
        axes.set_ylim(positive.min() / 1.5, positive.max() * 1.5)
        axes.set_xscale("log", nonpositive="mask")
        axes.set_yscale("log")


def _draw_residuals(axes: Axes, fits: Mapping[str, Fit], column: int) -> None:
    axes.axhline(0, color="grey", lw=0.8)
    for index, fit in enumerate(fits.values()):
        axes.plot(
            fit.times, fit.residuals[:, column], ".", color=f"C{index}", ms=4, zorder=9 - index
        )
    axes.set(xlabel="time", ylabel="residual")
