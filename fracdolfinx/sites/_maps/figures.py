"""Maps of a plume for a report: all times on one scale, among the site's wells and zones."""

from __future__ import annotations

import os
from collections.abc import Callable

from dolfinx import fem
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from PIL import Image

from fracdolfinx import _checks
from fracdolfinx._errors import InputError
from fracdolfinx._parallel import failing_together
from fracdolfinx.sites._maps.canvas import Canvas
from fracdolfinx.sites._maps.style import MapStyle

MAX_MAPS, MAX_FRAMES = 12, 100
_FRAME_MILLISECONDS = 250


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
