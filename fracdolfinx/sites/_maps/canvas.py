"""Scenes as Matplotlib figures."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from matplotlib import colormaps, patheffects
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from fracdolfinx._checks import spelled_number
from fracdolfinx._io.calendar import spelled_time
from fracdolfinx.forms import SteadyFlow
from fracdolfinx.plot._style import PLAIN, new_figure, spell_out_ticks
from fracdolfinx.sites._gis.georeference import georeference_of
from fracdolfinx.sites._maps.labels import Labels
from fracdolfinx.sites._maps.scenes import Scene, scenes_of
from fracdolfinx.sites._maps.style import MapStyle

Look = dict[str, Any]  # Matplotlib's keywords for a line or a text

_DECADES = 4
_FAINT = 0.05  # of the scale; a plume below this is hardly seen in linear colours
_HEAD_CONTOURS = 14
_MOST_LABELS = 15  # of points; more would hide the map
_PANEL = 5.0  # inches along a map's longer side
_FLATTEST = 0.2  # height over width; a more slender site is stretched
_SECTION = 0.4  # height over width, unless the exaggeration is given
_ROUND = np.array([1, 2, 5])

# Clean water is pale, so that lines and labels show on it. The darkest end would hide them.
_COLOURS = ListedColormap(colormaps["YlOrBr"](np.linspace(0.03, 0.92, 256))).with_extremes(
    under="#fbfbf8"
)
_HALO: Look = {"path_effects": [patheffects.withStroke(linewidth=2, foreground="white")]}
_LIMIT: Look = {"color": "#c2185b", "linewidth": 1.3}
_HEAD: Look = {"color": "#2b6cb0", "linewidth": 0.6}
_ZONE: Look = {"color": "#444444", "linewidth": 0.9, "linestyle": "--"}
_SECTION_LINE: Look = {"color": "#444444", "linewidth": 0.7, "linestyle": ":"}
_WELL: Look = {"marker": "o", "color": "black", "markeredgecolor": "white", "linestyle": ""}
_PROBE: Look = {"marker": "^", "color": "white", "markeredgecolor": "black", "linestyle": ""}


class Canvas:
    """Making one is collective. Only rank 0 can then draw."""

    def __init__(
        self, solution: Callable[[float], fem.Function], times: list[float], style: MapStyle
    ) -> None:
        self.times, self._style = times, style
        fields = [solution(t) for t in times]
        mesh, heads = fields[0].function_space.mesh, list[fem.Function]()
        self.comm, self._unit = mesh.comm, style.length_unit or georeference_of(mesh).unit
        if style.flow:
            heads, self._head_of = _distinct_heads(style.flow, times)
        self._scenes = scenes_of(fields, heads, style.zones, style.extent)
        if self.comm.rank == 0:
            self._scale = _scale(
                np.hstack([s.fields.reshape(len(times), -1) for s in self._scenes]), style
            )
            self._is_log = isinstance(self._scale, LogNorm)
            self._head_levels = [*map(_head_levels, self._scenes[0].heads)]

    def figure(self, indices: Sequence[int]) -> Figure:
        """Of some of the times."""
        figure, grid = self._empty(len(indices))
        for index, row in zip(indices, grid, strict=True):
            self._draw(row, index)
        return figure

    def frames(self) -> Iterator[np.ndarray]:
        """Each time alone, as rows of RGBA pixels, in one layout."""
        figure, (row,) = self._empty(1)
        figure.set_dpi(100)
        for index in range(len(self.times)):
            for ax in row:
                ax.clear()
            self._draw(row, index)
            figure.canvas.draw()
            figure.set_layout_engine("none")
            yield np.array(figure.canvas.buffer_rgba())  # type: ignore[attr-defined]

    def _empty(self, count: int) -> tuple[Figure, list[list[Axes]]]:
        """A figure with its scale and its key, and the axes of each time."""
        aspects = [self._aspect(scene) for scene in self._scenes]
        self._width = width = (
            _PANEL
            * min(1, 1 / aspects[0])
            * (0.7 if len(aspects) > 1 else 1.3 if count == 1 else 1)
        )
        across = 1 if len(aspects) > 1 else min(count, 2 if count <= 4 or width > 4 else 3)
        rows, columns = math.ceil(count / across), across * len(aspects)
        height = min(width * max(aspects), 1.5 * _PANEL)
        figure = new_figure(max(columns * (width + 0.9) + 1.3, 6), rows * (height + 0.8) + 0.5)
        axes = [figure.add_subplot(rows, columns, n + 1) for n in range(count * len(aspects))]
        style, colours = self._style, ScalarMappable(self._scale, _COLOURS)
        extend = "both" if style.range is not None else "min" if self._is_log else "neither"
        bar = figure.colorbar(colours, ax=axes, extend=extend, shrink=min(1, 2 / rows) * 0.85)
        bar.set_label(_with_unit(style.name, style.concentration_unit), **PLAIN)
        if style.limit is not None and 0 < self._scale(style.limit) < 1:
            bar.ax.axhline(style.limit, **_LIMIT)
        self._draw_key(figure)
        return figure, [axes[n : n + len(aspects)] for n in range(0, len(axes), len(aspects))]

    def _draw_key(self, figure: Figure) -> None:
        style, plan = self._style, self._scenes[0]
        limit = f"limit, {spelled_number(style.limit or 0)} {style.concentration_unit}"
        entries: list[tuple[object, str, Look]] = [
            (style.limit is not None, limit, _LIMIT),
            (any(map(len, self._head_levels)), _with_unit("head", self._unit), _HEAD),
            (any(_crosses(zone, 0.5) for s in self._scenes for zone in s.zones), "zone", _ZONE),
            (plan is not self._scenes[-1], "section", _SECTION_LINE),
            (style.wells, "well", _WELL),
            (style.probes, "probe", _PROBE),
        ]
        if lines := [Line2D([], [], label=text, **look) for on, text, look in entries if on]:
            key = figure.legend(
                handles=lines, loc="outside lower center", ncols=len(lines), frameon=False
            )
            for text in key.get_texts():
                text.set(fontsize="small", **PLAIN)

    def _draw(self, row: list[Axes], index: int) -> None:
        style = self._style
        moment = spelled_time(self.times[index], style.calendar, style.time_unit)
        for ax, scene in zip(row, self._scenes, strict=True):
            view, values = scene.view, scene.fields[index]
            # Ripples below 0 would take the colour of what is off the scale, as white blotches.
            least = self._scale.vmin or 0
            shown = np.maximum(values, least / 2 if self._is_log or least > 0 else least)
            ax.imshow(shown.T, _COLOURS, self._scale, aspect="auto", **view.placement)
            _contour(
                ax, scene, 1.0 * np.isfinite(values), 0.5, {"color": "black", "linewidth": 0.7}
            )
            for zone in scene.zones:
                _contour(ax, scene, zone, 0.5, _ZONE)
            if style.limit is not None:
                _contour(ax, scene, values, style.limit, _LIMIT)
            ax.set(xlim=(view.low[0], view.high[0]), ylim=(view.low[1], view.high[1]))
            ax.set_box_aspect(self._aspect(scene))
            if scene is self._scenes[0]:
                self._draw_plan(ax, index)
            ax.set_xlabel(_with_unit("xyz"[view.axes[0]], self._unit), **PLAIN)
            ax.set_ylabel(_with_unit("xyz"[view.axes[1]], self._unit), **PLAIN)
            ax.set_title(
                ", ".join([*[moment] * (ax is row[0]), *self._caption(scene)]),
                fontsize="medium",
                **PLAIN,
            )
            ax.tick_params(labelsize="small")
            spell_out_ticks(ax)

    def _draw_plan(self, ax: Axes, index: int) -> None:
        plan, *sections = self._scenes
        labels = Labels(ax, self._width, self._aspect(plan))
        for draw, section in zip((ax.axhline, ax.axvline), sections, strict=False):
            draw(section.view.level, **_SECTION_LINE)
        kinds = (self._style.wells, _WELL), (self._style.probes, _PROBE)
        for points, look in kinds:
            for x, y, *_ in points.values():
                ax.plot(x, y, markersize=6, scalex=False, scaley=False, **look)
                labels.avoid(x, y)
        for points, _ in kinds:
            for name, (x, y, *_) in points.items() if len(points) <= _MOST_LABELS else ():
                labels.add(name[:40], x, y, {"fontsize": 8} | _HALO | PLAIN)
        if self._head_levels and len(levels := self._head_levels[self._head_of[index]]):
            heads, look = plan.heads[self._head_of[index]].T, _for_contours(_HEAD)
            lines = ax.contour(heads, levels, **look, **plan.view.placement)
            for level, path in list(zip(levels, lines.get_paths(), strict=True))[::2]:
                text = {"fontsize": 7, "color": _HEAD["color"]} | _HALO | PLAIN
                labels.along(spelled_number(level), np.asarray(path.vertices), text)

    def _caption(self, scene: Scene) -> list[str]:
        view, stretch = scene.view, self._aspect(scene) / scene.view.aspect
        if scene is self._scenes[0]:
            remarks = ["highest at any depth"] * (len(self._scenes) > 1)
            return remarks + [f"y stretched {stretch:.2g}×"] * (not 0.99 < stretch < 1.01)
        digits = max(0, -math.floor(math.log10(view.pixel[0])))
        return [f"{'xy'[view.normal]} = {view.level:.{digits}f}", f"vertical × {stretch:.3g}"]

    def _aspect(self, scene: Scene) -> float:
        """Its height over its width, on the page."""
        true = scene.view.aspect
        if scene is self._scenes[0]:
            return float(np.clip(true, _FLATTEST, 1 / _FLATTEST))
        # Both sections have one exaggeration: the largest round one that suits the steeper.
        fitting = max(_SECTION / max(each.view.aspect for each in self._scenes[1:]), 1)
        rounds = _ROUND * 10.0 ** math.floor(math.log10(fitting))
        return true * (self._style.exaggeration or float(rounds[rounds <= fitting].max()))


def _distinct_heads(flow: SteadyFlow, times: list[float]) -> tuple[list[fem.Function], list[int]]:
    """Those to paint, and which of them each time has."""
    heads, numbers = list[fem.Function](), []
    for head in map(flow.head, times):
        is_new = not heads or not np.array_equal(head.x.array, heads[-1].x.array, equal_nan=True)
        heads += [head] * bool(head.function_space.mesh.comm.allreduce(int(is_new)))
        numbers.append(len(heads) - 1)
    return heads, numbers


def _scale(values: np.ndarray, style: MapStyle) -> Normalize:
    """For values [time, pixel]."""
    if style.range is not None:
        return (LogNorm if style.log else Normalize)(style.range[0], style.range[1])
    values = np.nan_to_num(values, nan=0, posinf=0, neginf=0)
    least, most, peaks = values.min(initial=0), values.max(initial=0), values.max(axis=1)
    # Small ripples below 0 do not shift the scale. A field that is really negative does.
    is_negative = -least > most / 2
    faintest = min(peaks[peaks > most / 10**_DECADES].min(initial=most), abs(style.limit or most))
    if not (faintest < _FAINT * most and not is_negative if style.log is None else style.log):
        return Normalize(least if is_negative else 0, most or float(not least))
    most = most or 1.0
    return LogNorm(min(most / 10**_DECADES, abs(style.limit or np.inf) / 10), most)


def _head_levels(heads: np.ndarray) -> np.ndarray:
    """A well's cone is left out of the range, or it would take most of the contours."""
    if not (known := heads[np.isfinite(heads)]).size:
        return np.zeros(0)
    low, high = np.percentile(known, [2, 98])
    if high - low <= 1e-9 * abs(high):
        return np.zeros(0)
    return np.asarray(MaxNLocator(_HEAD_CONTOURS, steps=[1, 2, 5, 10]).tick_values(low, high))


def _contour(ax: Axes, scene: Scene, image: np.ndarray, level: float, look: Look) -> None:
    if _crosses(image, level):
        ax.contour(image.T, [level], **_for_contours(look), **scene.view.placement)


def _crosses(image: np.ndarray, level: float) -> bool:
    return bool((image > level).any() and (image < level).any())


def _for_contours(look: Look) -> dict[str, Any]:
    return {"linestyles": "-"} | {f"{key}s": value for key, value in look.items()}


def _with_unit(text: str, unit: str) -> str:
    return f"{text} ({unit})" if unit else text
