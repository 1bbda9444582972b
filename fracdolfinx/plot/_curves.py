"""Values against time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from mpi4py import MPI
from numpy.typing import ArrayLike

from fracdolfinx._errors import InputError
from fracdolfinx._io.calendar import Calendar
from fracdolfinx.plot._dates import label_time
from fracdolfinx.plot._style import PowersOfTen, checked_labels, draw_curve, draw_legend, new_figure

_LOG_DEPTH = 1e-10  # below this share of a curve's peak there is mostly rounding


def breakthrough(
    times: ArrayLike,
    values: ArrayLike,
    labels: str | Sequence[str] | None = None,
    *,
    log: bool = False,
    calendar: Calendar | None = None,
    ax: Axes | None = None,
) -> Figure | None:
    """Draw curves against time.

    Args:
        times: In any order.
        values: As [time] or [time, curve], such as ``solution.probe(points, times)``.
        labels: One plain text for each curve.
        log: Make both axes logarithmic, which leaves out what is not positive.
        calendar: It puts dates along a linear axis of time. The axis's coordinate is still t.
        ax: Axes to draw on, in place of a new figure.

    Returns:
        The figure on rank 0, and None on other ranks.

    Example:
        >>> times = np.geomspace(0.1, 100, 30)
        >>> figure = fd.plot.breakthrough(times, times**-1.5, "tail", log=True)
        >>> figure.axes[0].get_yscale()
        'log'
    """
    t, curves = _in_order(times, values)
    names = None if labels is None else checked_labels(labels, len(curves), "curve")
    if MPI.COMM_WORLD.rank != 0:
        return None
    if ax is None:
        ax = new_figure().add_subplot()
    if log:
        shown = (t > 0) & (curves > 0) & np.isfinite(curves)
        if shown.any():
            curves = np.where(shown, curves, np.nan)
            ax.set(xscale="log", yscale="log")
            for axis in (ax.xaxis, ax.yaxis):
                axis.set(major_formatter=PowersOfTen(), minor_formatter=PowersOfTen())
    for index, curve in enumerate(curves):
        draw_curve(ax, t, curve, names[index] if names else None)
    if log and shown.any():
        _hide_rounding(ax)
    if calendar:
        label_time(ax, calendar)
    ax.set(xlabel=ax.get_xlabel() or "t", ylabel=ax.get_ylabel() or "u")
    draw_legend(ax)
    return cast(Figure, ax.figure)


def _in_order(times: ArrayLike, values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Rising times, and values as [curve, time]."""
    t, table = np.array(times, float, ndmin=1), np.array(values, float, ndmin=1)
    if t.ndim != 1 or table.ndim > 2 or len(table) != len(t):
        raise InputError(
            f"values must be [time] or [time, curve], but have shape {table.shape} "
            f"for times of shape {t.shape}"
        )
    order = np.argsort(t, kind="stable")
    return t[order], np.atleast_2d(table[order].T)


def _hide_rounding(ax: Axes) -> None:
    curves = [np.asarray(line.get_ydata(), float) for line in ax.lines]
    positive = [curve[curve > 0] for curve in curves if (curve > 0).any()]
    floor = min(max(curve.min(), _LOG_DEPTH * curve.max()) for curve in positive)
    if floor > min(curve.min() for curve in positive):
        ax.set_ylim(floor, 3 * max(curve.max() for curve in positive), auto=None)
