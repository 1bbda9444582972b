"""Profiles, maps and slices."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import groupby

import numpy as np
from dolfinx import fem
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from fracdolfinx._errors import InputError, InputTypeError
from fracdolfinx._space.elements.cells import owned_cells
from fracdolfinx._space.elements.points import locate
from fracdolfinx._space.elements.sampling import position_sampler, subdivision, value_sampler
from fracdolfinx.plot._patches import bounds, cell_boxes, components
from fracdolfinx.plot._profiles import profiles
from fracdolfinx.plot._raster import View, paint
from fracdolfinx.plot._style import (
    LIMIT_COLOUR,
    PLAIN,
    checked_labels,
    draw_curve,
    draw_legend,
    new_figure,
    spell_out_ticks,
)

_MAP_PIXELS, _SLICE_PIXELS = 600, 360
_TRUE_TO_SCALE = 6.0  # a domain that is more slender than this is stretched
_MOST_PANELS = 48

Panel = list[tuple[View, np.ndarray]]  # one map, or three slices, on one scale of colours


def field(
    functions: fem.Function | Sequence[fem.Function],
    labels: str | Sequence[str] | None = None,
    *,
    limit: float | None = None,
) -> Figure | None:
    """Draw functions: profiles in 1D, maps in 2D, and three slices in 3D. Collective.

    Each function, and each of its components, has its own curve or its own scale of colours.
    Slices pass through the centre of mass of the functions' magnitude.

    Args:
        functions: One Function or several, such as ``[solution(t) for t in times]``.
        labels: One plain text for each function.
        limit: A value to draw as a contour, or in 1D as a level.

    Returns:
        The figure on rank 0 of the mesh's communicator, and None on other ranks.

    Example:
        >>> line = fd.meshes.interval(1.0, 20)
        >>> box = fd.forms.Transport(line, diffusion=1.0)
        >>> solution = box.problem(u0=fd.PointMass([0.2], 2.0), order=0.8).solve((0.1, 10))
        >>> figure = fd.plot.field([solution(0.1), solution(1)], ["early", "late"])
        >>> len(figure.axes[0].lines)
        2
    """
    items = _checked(functions)
    names = _component_names(items, labels)
    meshes = [item.function_space.mesh for item in items]
    extents = np.max([high - low for low, high in map(bounds, meshes)], axis=0)
    if meshes[0].topology.dim == 1 and np.sort(extents)[1] <= 1e-9 * extents.max():
        axis = int(extents.argmax())
        curves = [curve for item in items for curve in profiles(item, axis)]
        return _draw_profiles(curves, names, axis, limit) if meshes[0].comm.rank == 0 else None
    if len(names) > _MOST_PANELS:
        raise InputError(
            f"{len(names)} maps do not fit one figure; draw at most {_MOST_PANELS} at a time"
        )
    runs = groupby(items, key=lambda item: id(item.function_space.mesh))
    panels = [panel for _, run in runs for panel in _panels(list(run))]
    return _draw_panels(panels, names, limit) if meshes[0].comm.rank == 0 else None


def _checked(functions: fem.Function | Sequence[fem.Function]) -> list[fem.Function]:
    single = isinstance(functions, fem.Function) or not np.iterable(functions)
    items: list[fem.Function] = [functions] if single else list(functions)
    for item in items:
        if not isinstance(item, fem.Function):
            raise InputTypeError(
                f"field draws Functions, such as solution(t), not {type(item).__name__}"
            )
        if np.iscomplexobj(item.x.array):
            raise InputTypeError("a function is complex; draw its real or imaginary part")
    if len({item.function_space.mesh.topology.dim for item in items}) != 1:
        raise InputError("give at least one function, and all on meshes of one dimension")
    return items


def _component_names(items: list[fem.Function], labels: str | Sequence[str] | None) -> list[str]:
    if labels is None:
        labels = [f"{f.name} ({n})" if len(items) > 1 else "" for n, f in enumerate(items, 1)]
    return [
        f"{label} [{k}]".lstrip() if components(item) > 1 else label
        for item, label in zip(items, checked_labels(labels, len(items), "function"), strict=True)
        for k in range(components(item))
    ]


def _panels(functions: list[fem.Function]) -> list[Panel]:
    mesh = functions[0].function_space.mesh
    (low, high), boxes = bounds(mesh), cell_boxes(mesh)
    if mesh.topology.dim == 3:
        planes, centre, pixels = [[0, 1], [0, 2], [1, 2]], _centre(functions), _SLICE_PIXELS
    else:
        widest = np.argsort(low - high, kind="stable")[:2]
        planes, centre, pixels = [sorted(widest.tolist())], low, _MAP_PIXELS
    views = []
    for axes in planes:
        sides = (high - low)[axes]
        across, up = np.ceil(pixels * np.maximum(sides / sides.max(), 0.4)).astype(int).tolist()
        views.append(View(axes, low[axes], high[axes], (across, up), centre[3 - sum(axes)]))
    images = [np.moveaxis(paint(functions, view, boxes), 2, 0) for view in views]
    return [list(zip(views, row, strict=True)) for row in zip(*images, strict=True)]


def _centre(functions: list[fem.Function]) -> np.ndarray:
    """The centre of mass of the magnitudes; if that is in a hole, the nearest cell's centre."""
    mesh = functions[0].function_space.mesh
    comm, cells, boxes = mesh.comm, owned_cells(mesh), cell_boxes(mesh)
    middle = subdivision(mesh.topology.cell_name(), 1)[0].mean(axis=0, keepdims=True)
    x, volumes = position_sampler(mesh, middle)(cells)[:, 0], (boxes.high - boxes.low).prod(axis=1)
    weights = 1e-9 * volumes / comm.allreduce(volumes.sum())
    for function in functions:
        sizes = np.abs(value_sampler(function, middle)(cells)).sum(axis=(1, 2))
        masses = volumes * np.where(np.isfinite(sizes), sizes, 0)
        weights += masses / (comm.allreduce(masses.sum()) or 1)
    centre = comm.bcast(comm.allreduce(weights @ x) / comm.allreduce(weights.sum()))
    try:
        locate(mesh, centre)
    except ValueError:
        nearest = x[np.argsort(np.linalg.norm(x - centre, axis=1))[:1]]
        candidates = np.vstack(comm.allgather(nearest))
        centre = candidates[np.linalg.norm(candidates - centre, axis=1).argmin()]
    return np.asarray(centre)


def _draw_profiles(
    curves: list[tuple[np.ndarray, np.ndarray]], names: list[str], axis: int, limit: float | None
) -> Figure:
    figure = new_figure()
    ax = figure.add_subplot(xlabel="xyz"[axis], ylabel="u")
    for (x, values), name in zip(curves, names, strict=True):
        draw_curve(ax, x, values, name or None)
    if limit is not None:
        ax.axhline(limit, color=LIMIT_COLOUR, linewidth=1)
    spell_out_ticks(ax, "x")
    draw_legend(ax)
    return figure


def _draw_panels(panels: list[Panel], names: list[str], limit: float | None) -> Figure:
    is_sliced = len(panels[0]) > 1
    aspect = max(_aspect(view) for panel in panels for view, _ in panel)
    width = 3.0 if is_sliced else min((4.4 if len(panels) == 1 else 3.0) / aspect**0.5, 6.0)
    fitting = max(int(12.5 / (width + 1.1)), 1)
    rows = len(panels) if is_sliced else math.ceil(len(panels) / fitting)
    rows = 2 if len(panels) == 4 and not is_sliced and fitting > 1 else rows
    columns = math.ceil(len(panels) / rows)
    figure = new_figure(
        columns * (len(panels[0]) * (width + 0.6) + 1.1), rows * (min(width * aspect, 7) + 0.8)
    )
    if not is_sliced:
        figure.set_layout_engine("compressed")  # it would shrink slices of unlike shapes
    grid = figure.add_gridspec(rows, columns * len(panels[0]))
    for index, (panel, name) in enumerate(zip(panels, names, strict=True)):
        scale = _scale([image for _, image in panel])
        for place, (view, image) in enumerate(panel, start=index * len(panel)):
            ax = figure.add_subplot(grid[place])
            shown = _draw_image(ax, view, image, scale)
            if limit is not None and (image > limit).any() and (image < limit).any():
                ax.contour(image.T, [limit], colors=LIMIT_COLOUR, linewidths=1, **view.placement)
            cut = f"{'xyz'[view.normal]} = {_rounded(view):.10g}" if is_sliced else ""
            ax.set_title(", ".join(filter(None, [name, cut])), fontsize="medium", **PLAIN)
        bar = figure.colorbar(shown, cax=ax.inset_axes((1.04, 0, 0.15 / width, 1)))
        bar.formatter.set_powerlimits((-3, 4))  # type: ignore[attr-defined]
    return figure


def _draw_image(ax: Axes, view: View, image: np.ndarray, scale: Normalize) -> AxesImage:
    shown = ax.imshow(image.T, aspect="auto", norm=scale, **view.placement)
    ax.set(xlabel="xyz"[view.axes[0]], ylabel="xyz"[view.axes[1]], box_aspect=_aspect(view))
    spell_out_ticks(ax)
    return shown


def _aspect(view: View) -> float:
    return float(np.clip(view.aspect, 1 / _TRUE_TO_SCALE, _TRUE_TO_SCALE))


def _rounded(view: View) -> float:
    """The level of a cut, without the digits that rounding leaves beside zero."""
    return round(float(view.level), 1 - math.floor(math.log10(view.pixel.min()))) + 0.0


def _scale(images: list[np.ndarray]) -> Normalize:
    """The range of the values, widened where they are constant but for rounding."""
    values = np.concatenate([image[np.isfinite(image)] for image in images])
    low, high = (values.min(), values.max()) if values.size else (0.0, 0.0)
    size = max(abs(low), abs(high))
    margin = 0 if high - low > 1e-9 * size else 0.1 * (size or 1)
    return Normalize(low - margin, high + margin)
