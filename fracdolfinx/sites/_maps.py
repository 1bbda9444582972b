"""Maps of a plume for a report: all times on one scale, among the site's wells and zones."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from PIL import Image

from fracdolfinx import _checks
from fracdolfinx._errors import InputError
from fracdolfinx._io.calendar import Calendar
from fracdolfinx._parallel import failing_together
from fracdolfinx.forms import SteadyFlow
from fracdolfinx.sites._canvas import Canvas

MAX_MAPS, MAX_FRAMES = 12, 100
_FRAME_MILLISECONDS = 250


@dataclass(frozen=True, kw_only=True)
class MapStyle:
    """What a map shows, and how. All texts stay plain text.

    Attributes:
        log: Use a logarithmic scale of colours.
        range: The ends of the scale. By default it reaches the largest value of all times, from 0,
            or with ``log`` from four decades below that, or a decade below the limit.
        limit: A concentration to draw as a contour.
        wells, probes: Points by name.
        zones: A mesh whose regions are outlined.
        flow: One whose heads are drawn as contours.
        extent: The part to show, as [west, east, south, north].
        exaggeration: That of the vertical in sections. By default they fill their panels.
        length_unit, time_unit, concentration_unit: For the axes, the titles and the scale.
        calendar: It puts dates into the titles, and its unit stands for ``time_unit``.
        name: What the scale is called.

    Example:
        >>> style = fd.sites.MapStyle(log=True, limit=0.01, wells={"P1": (150, 50)})
        >>> list(style.wells)
        ['P1']
    """

    log: bool = False
    range: Sequence[float] | None = None
    limit: float | None = None
    wells: Mapping[str, Sequence[float]] = field(default_factory=dict)
    probes: Mapping[str, Sequence[float]] = field(default_factory=dict)
    zones: MeshData | None = None
    flow: SteadyFlow | None = None
    extent: Sequence[float] | None = None
    exaggeration: float | None = None
    length_unit: str = ""
    time_unit: str = ""
    concentration_unit: str = ""
    calendar: Calendar | None = None
    name: str = "concentration"

    def __post_init__(self) -> None:
        if (ends := self.range) is not None:
            least = 0 if self.log else -math.inf
            if len(ends) != 2 or not least < ends[0] < ends[1] < math.inf:
                raise InputError("range must be two rising numbers, which with log are positive")
        if (box := self.extent) is not None and not (
            len(box) == 4 and box[0] < box[1] and box[2] < box[3]
        ):
            raise InputError("extent must be [west, east, south, north], and each pair must rise")
        for name, point in {**self.wells, **self.probes}.items():
            if np.shape(point) not in ((2,), (3,)):
                raise InputError(f"the place of {name!r} must be [x, y], not {point!r}")
        if self.exaggeration is not None:
            _checks.positive(self.exaggeration, "exaggeration")


def draw_maps(
    solution: Callable[[float], fem.Function], times: ArrayLike, style: MapStyle | None = None
) -> Figure | None:
    """One map for each of up to 12 times. Collective.

    In 3D the map has the highest value at any depth, beside two sections through the plume.

    Returns:
        The figure on rank 0, and None on other ranks.

    Args:
        solution: A solution, or any function that gives a scalar Function for a time.
        times: One for each map.
        style: What the maps show.

    Example:
        >>> site = fd.forms.Transport(fd.meshes.rectangle((200, 100), (20, 10)), diffusion=2)
        >>> solution = site.problem(u0=fd.PointMass((50, 50), 100.0), order=0.8).solve((100, 1000))
        >>> fd.sites.draw_maps(solution, [100, 1000]).savefig("maps.png")
    """
    canvas = _canvas(solution, times, style, MAX_MAPS)
    with failing_together(canvas.comm):
        return canvas.figure(range(len(canvas.times))) if canvas.comm.rank == 0 else None


def animate(
    path: str | os.PathLike[str],
    solution: Callable[[float], fem.Function],
    times: ArrayLike,
    style: MapStyle | None = None,
) -> None:
    """Write such maps as the frames of a GIF, for up to 100 times. Collective.

    Args:
        path: Of the GIF.
        solution: A solution, or any function that gives a scalar Function for a time.
        times: One for each frame.
        style: What the maps show.

    Example:
        >>> site = fd.forms.Transport(fd.meshes.rectangle((200, 100), (20, 10)), diffusion=2)
        >>> solution = site.problem(u0=fd.PointMass((50, 50), 100.0), order=0.8).solve((100, 1000))
        >>> fd.sites.animate("plume.gif", solution, [100, 1000])
    """
    canvas = _canvas(solution, times, style, MAX_FRAMES)
    with failing_together(canvas.comm):
        if canvas.comm.rank == 0:
            first, *others = (
                Image.fromarray(pixels).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
                for pixels in canvas.frames()
            )
            options = {"append_images": others, "duration": _FRAME_MILLISECONDS, "loop": 0}
            first.save(path, "GIF", save_all=True, **options)


def _canvas(
    solution: Callable[[float], fem.Function], times: ArrayLike, style: MapStyle | None, most: int
) -> Canvas:
    if not 0 < len(moments := _checks.times(times)) <= most:
        raise InputError(f"give from 1 to {most} times, not {len(moments)}")
    return Canvas(solution, moments.tolist(), style or MapStyle())
