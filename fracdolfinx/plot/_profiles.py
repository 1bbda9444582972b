"""Functions on a line as curves of bounded length."""

from __future__ import annotations

import numpy as np
from dolfinx import fem

from fracdolfinx._space.elements.cells import owned_cells
from fracdolfinx.plot._patches import bounds, cell_boxes, components, patches

_BINS = 4000


def profiles(function: fem.Function, axis: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Collective. Positions and values for each component, on rank 0."""
    mesh = function.function_space.mesh
    low, high = (corner[axis] for corner in bounds(mesh))
    width, boxes = (high - low) / _BINS, cell_boxes(mesh)

    def merged(*curves: np.ndarray) -> np.ndarray:
        return _thinned(np.vstack(curves), low, width)

    # Rows are (position, centre of the cell, value): the centre orders the two sides of a jump.
    curves = [np.zeros((0, 3))] * components(function)
    parts = np.maximum((boxes.high - boxes.low)[:, axis] / (2 * width), 8)
    for positions, values, _ in patches([function], owned_cells(mesh), parts):
        x = positions[..., axis]
        centres = np.broadcast_to(x.mean(axis=1, keepdims=True), x.shape)
        curves = [
            merged(curve, np.stack([x, centres, values[..., k]], axis=2).reshape(-1, 3))
            for k, curve in enumerate(curves)
        ]
    whole = [mesh.comm.reduce(curve, op=merged) for curve in curves]
    return [_with_gaps(curve, 8 * width) for curve in whole] if mesh.comm.rank == 0 else []


def _thinned(rows: np.ndarray, low: float, width: float) -> np.ndarray:
    """Sort, and of a long curve keep the ends and extremes in each bin, so no spike is lost."""
    rows = rows[np.lexsort((rows[:, 0], rows[:, 1]))]
    if len(rows) <= 8 * _BINS:
        return rows
    bins = np.maximum.accumulate((rows[:, 0] - low) // width)
    firsts = np.flatnonzero(np.diff(bins, prepend=-np.inf))
    ends = np.concatenate([firsts, firsts[1:] - 1, [len(rows) - 1]])
    return rows[np.union1d(ends, np.lexsort((rows[:, 2], bins))[ends])]


def _with_gaps(rows: np.ndarray, widest: float) -> tuple[np.ndarray, np.ndarray]:
    """Lift the pen where there is no cell."""
    rows = np.insert(rows, np.flatnonzero(np.diff(rows[:, 0]) > widest) + 1, np.nan, axis=0)
    return rows[:, 0], rows[:, 2]
