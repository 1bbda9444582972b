"""A picture of each probe's data and forecasts."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fracdolfinx._case import Case
from fracdolfinx._cli.designs import Prospect
from fracdolfinx._cli.results import units_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from fracdolfinx.fitting import Fit

_PANELS = 8  # on a page
_LINES = ("-", "--", "-.", ":")


def draw(path: Path, case: Case, designs: Mapping[str, Prospect], fit: Fit | None) -> None:
    """On one rank. Probes that do not fit go on further pages."""
    names = list(next(iter(designs.values())).curves)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for page, first in enumerate(range(0, len(names), _PANELS), 1):
            file = path if page == 1 else path.with_stem(f"{path.stem}.page{page}")
            _draw_page(file, case, designs, fit, names[first : first + _PANELS])


def _draw_page(
    path: Path, case: Case, designs: Mapping[str, Prospect], fit: Fit | None, names: Sequence[str]
) -> None:
    from fracdolfinx.plot._dates import label_time
    from fracdolfinx.plot._style import PLAIN, new_figure

    units, columns = units_of(case), min(len(names), 2)
    rows = math.ceil(len(names) / columns)
    figure, key = new_figure(max(4.8 * columns, 7), 2.9 * rows + 0.7), dict[str, Any]()
    for number, name in enumerate(names, 1):
        axes = figure.add_subplot(rows, columns, number)
        is_concentration = name in case.output.columns(case.output.probes)
        limit = case.output.limit if is_concentration else None
        _draw_curves(
            axes, {label: x for label, x in designs.items() if name in x.curves}, name, limit
        )
        if fit is not None and name in fit.names:
            _draw_data(axes, fit, fit.names.index(name))
        axes.set_title(name, fontsize="medium", **PLAIN)
        axes.set_ylabel(units.concentration * is_concentration, **PLAIN)
        axes.set_xlabel(f"t ({units.time})" if units.time else "t", **PLAIN)
        if case.calendar:
            label_time(axes, case.calendar)
        key |= {text: item for item, text in zip(*axes.get_legend_handles_labels(), strict=True)}
    labels = [text.removeprefix(" ") for text in key]
    legend = figure.legend(
        [*key.values()], labels, loc="outside lower center", ncols=4, frameon=False
    )
    for text in legend.get_texts():
        text.set(fontsize="small", **PLAIN)
    figure.savefig(path)


def _draw_curves(
    axes: Axes, designs: Mapping[str, Prospect], name: str, limit: float | None
) -> None:
    from fracdolfinx.plot._style import LIMIT_COLOUR

    for index, (label, design) in enumerate(designs.items()):
        order = np.argsort(design.times)
        times, (values, *band) = design.times[order], design.curves[name][:, order]
        # Matplotlib hides a label that starts with an underscore.
        axes.plot(times, values, _LINES[index % len(_LINES)], color=f"C{index}", label=f" {label}")
        if band:
            text = "95% band" if index == 0 else None
            axes.fill_between(
                times, band[0], band[1], color=f"C{index}", alpha=0.2, lw=0, label=text
            )
    if limit is not None:
        axes.axhline(limit, color=LIMIT_COLOUR, linewidth=1, label="limit")
    shown = np.concatenate([design.curves[name][0] for design in designs.values()])
    peak = np.nanmax(shown, initial=0)
    if limit and 0 < limit < peak / 2:
        axes.set_yscale("log", nonpositive="clip")
        axes.set_ylim(limit / 5, 2 * peak)


def _draw_data(axes: Axes, fit: Fit, column: int) -> None:
    values, is_limit = fit.observed[:, column], fit.below_limit[:, column]
    for chosen, marker, label in (
        (~is_limit, "o", "measured"),
        (is_limit, "v", "not detected, at its limit"),
    ):
        if (chosen := chosen & ~np.isnan(values)).any():
            face = "black" if marker == "o" else "white"
            axes.plot(
                fit.times[chosen],
                values[chosen],
                marker,
                ms=3.5,
                mec="black",
                mfc=face,
                mew=0.7,
                label=label,
            )
    low, high = axes.get_ylim()
    if axes.get_yscale() == "log" and (shown := values[values > 0]).size:
        axes.set_ylim(min(low, shown.min() / 1.5), max(high, 1.5 * shown.max()))
