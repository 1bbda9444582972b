"""Functions as images. Each rank paints its own cells, so the ranks exchange only pixels."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy  # which imports its slow parts when they are first used
from dolfinx import fem
from mpi4py import MPI

from fracdolfinx._space.elements.cells import owned_cells
from fracdolfinx.plot._patches import Boxes, components, patches

_PIECE_PIXELS = {1: 1, 2: 6, 3: 16}  # the longest edge of a linear piece, by dimension
_MOST_PARTS = {1: 1024, 2: 64, 3: 16}
_TESTS_AT_ONCE = 200_000


class View(NamedTuple):
    """A rectangle of pixels along two axes. A solid is cut where the third equals ``level``."""

    axes: list[int]
    low: np.ndarray
    high: np.ndarray
    shape: tuple[int, int]
    level: float

    @property
    def normal(self) -> int:
        return 3 - sum(self.axes)

    @property
    def pixel(self) -> np.ndarray:
        return (self.high - self.low) / self.shape

    @property
    def aspect(self) -> float:
        """Its height over its width, true to scale."""
        across, up = self.high - self.low
        return float(up / across)

    @property
    def placement(self) -> dict[str, Any]:
        """Matplotlib's keywords for an image of it, as [up, across]."""
        extent = self.low[0], self.high[0], self.low[1], self.high[1]
        return {"origin": "lower", "extent": extent}


def paint(functions: list[fem.Function], view: View, boxes: Boxes) -> np.ndarray:
    """Collective. Values as [across, up, component]; NaN where there is no cell."""
    mesh = functions[0].function_space.mesh
    dim, cells, sizes = mesh.topology.dim, owned_cells(mesh), boxes.high - boxes.low
    if dim == 3:
        bulge = (0.3 if mesh.geometry.cmaps[0].degree > 1 else 1e-9) * sizes.max(axis=1)
        below, above = (side[:, view.normal] - view.level for side in boxes)
        cells = cells[(below <= bulge) & (above >= -bulge)]
    parts = (sizes[cells][:, view.axes] / view.pixel).max(axis=1) / _PIECE_PIXELS[dim]
    image = np.full((*view.shape, sum(map(components, functions))), -np.inf)
    for positions, values, simplices in patches(functions, cells, parts.clip(1, _MOST_PARTS[dim])):
        # In these units the centres of pixels are whole numbers, and the cut is at height 0.
        flat = (positions[..., view.axes] - view.low) / view.pixel - 0.5
        heights = (positions[..., [view.normal]] - view.level) / view.pixel.min()
        points = np.concatenate([flat, heights], axis=2).reshape(-1, 3)
        corners = simplices + positions.shape[1] * np.arange(len(positions))[:, None, None]
        values, corners = values.reshape(len(points), -1), corners.reshape(-1, dim + 1)
        if dim == 1:
            pixels = np.rint(points[:, :2]).astype(int).clip(0, np.array(view.shape) - 1)
            np.fmax.at(image, tuple(pixels.T), values)
        else:
            _fill(image, points[:, :dim], values, corners)
    mesh.comm.Allreduce(MPI.IN_PLACE, image, MPI.MAX)
    if dim == 1:
        image = scipy.ndimage.maximum_filter(image, size=(5, 5, 1))
    return np.where(np.isfinite(image), image, np.nan)


def paint_from_above(functions: list[fem.Function], view: View, boxes: Boxes) -> np.ndarray:
    """As :func:`paint`, but of a solid it gives the highest value on each vertical line.

    A linear piece has that value on one of its faces.
    """
    mesh = functions[0].function_space.mesh
    if mesh.topology.dim < 3:
        return paint(functions, view, boxes)
    image, cells = np.full((*view.shape, len(functions)), -np.inf), owned_cells(mesh)
    degree = max(function.function_space.ufl_element().degree for function in functions)
    for positions, values, simplices in patches(functions, cells, np.full(len(cells), degree)):
        faces = np.sort(simplices[:, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]].reshape(-1, 3))
        corners = np.unique(faces, axis=0) + positions.shape[1] * np.c_[: len(positions)][..., None]
        flat = ((positions[..., :2] - view.low) / view.pixel - 0.5).reshape(-1, 2)
        _fill(image, flat, values.reshape(len(flat), -1), corners.reshape(-1, 3), overlap=True)
    mesh.comm.Allreduce(MPI.IN_PLACE, image, MPI.MAX)
    return np.where(np.isfinite(image), image, np.nan)


def _fill(
    image: np.ndarray,
    points: np.ndarray,
    values: np.ndarray,
    corners: np.ndarray,
    *,
    overlap: bool = False,
) -> None:
    """Interpolate linearly at each pixel's centre that lies in a simplex."""
    dim = points.shape[1]
    top = np.append(np.array(image.shape[:2]) - 1, 0)[:dim]
    first = np.maximum(np.ceil(points[corners].min(axis=1) - 1e-7), 0).astype(int)
    spans = np.minimum(np.floor(points[corners].max(axis=1) + 1e-7), top).astype(int) + 1 - first
    kept = np.flatnonzero((spans > 0).all(axis=1))
    edges = points[corners[kept, 1:]] - points[corners[kept, :1]]
    # Seen from above, a vertical face has only the area that rounding gives it.
    solid = np.abs(np.linalg.det(edges)) > (1e-6 if overlap else 1e-14)
    kept, inverses = kept[solid], np.linalg.inv(edges[solid])
    first, spans, corners = first[kept], spans[kept], corners[kept]
    at_first = np.einsum("sx,sxc->sc", first - points[corners[:, 0]], inverses)
    starts = np.append(0, spans.prod(axis=1).cumsum())
    for start in range(0, starts[-1], _TESTS_AT_ONCE):
        tests = np.arange(start, min(start + _TESTS_AT_ONCE, starts[-1]))
        owner = np.searchsorted(starts, tests, side="right") - 1
        across, up = np.divmod(tests - starts[owner], spans[owner, 1])
        weights = at_first[owner].T + across * inverses[owner, 0].T + up * inverses[owner, 1].T
        weights = np.vstack([1 - weights.sum(axis=0), weights])
        inside = np.flatnonzero(weights.min(axis=0) >= -1e-7)
        owner = owner[inside]
        pixels = (first[owner, 0] + across[inside], first[owner, 1] + up[inside])
        found = np.einsum("cp,pck->pk", weights[:, inside], values[corners[owner]])
        if overlap and len(found):  # a pixel may then be listed several times
            order = np.argsort(numbers := np.ravel_multi_index(pixels, image.shape[:2]))
            firsts = np.flatnonzero(np.diff(numbers[order], prepend=-1))
            found = np.fmax.reduceat(found[order], firsts)
            pixels = pixels[0][order[firsts]], pixels[1][order[firsts]]
        image[pixels] = np.fmax(image[pixels], found)
