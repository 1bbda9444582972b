"""The cells from which a well draws its water."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from dolfinx.mesh import Mesh

from fracdolfinx._checks import spelled_point
from fracdolfinx._errors import InputError
from fracdolfinx._space.elements.points import SLACK, as_points, candidates, locate, pull_back
from fracdolfinx.forms._flow.rates import Rates
from fracdolfinx.forms._terms import WaterWell

_SCREEN_POINTS = 1000  # so a layer's share is right to 0.1% of the well's water
_SNAPPED = 10  # only one point in so many is moved onto a curved wall, which is slow


def screen_of(
    mesh: Mesh,
    well: WaterWell,
    conductivity: Callable[[np.ndarray], np.ndarray],
    *,
    axisymmetric: bool,
) -> Rates:
    """Collective. Each cell's share, by its conductivity and its length of the screen.

    Cells that meet in the well share its water, so that a well at a vertex stays there.
    """
    points = _points_of(mesh, well, mesh.geometry.dim + axisymmetric > 2)
    indices, cells = candidates(mesh, points)
    holds = pull_back(mesh, cells, points[indices])[1] <= SLACK
    indices, cells = indices[holds], cells[holds]
    counts = mesh.comm.allreduce(np.bincount(indices, minlength=len(points)))
    if not counts.any():
        try:
            indices, cells, *_ = locate(mesh, points[::_SNAPPED])  # it may lie on a curved wall
        except InputError as error:
            raise InputError(f"the well {well.name!r} must lie in the mesh, but {error}") from None
        counts[:] = 1
    if well.screen is not None and not counts.all():
        heights = points[counts > 0, mesh.geometry.dim - 1]
        raise InputError(
            f"{np.mean(counts == 0):.1%} of the screen of the well {well.name!r} is outside the "
            f"mesh, as at {spelled_point(points[counts.argmin()])}; give the part that is inside, "
            f"within about [{heights[0]:.5g}, {heights[-1]:.5g}], and the rate of that part"
        )
    cells, places = np.unique(cells, return_inverse=True)
    shares = np.bincount(places, 1 / counts[indices], len(cells)) * conductivity(cells)
    return Rates(cells, shares / mesh.comm.allreduce(shares.sum()))


def _points_of(mesh: Mesh, well: WaterWell, has_depth: bool) -> np.ndarray:
    at = np.ravel(well.at).astype(float)
    dim = mesh.geometry.dim
    if not has_depth and well.screen is not None:
        raise InputError(f"the well {well.name!r} has a screen, which needs a 3D mesh; remove it")
    if not has_depth or (len(at) == dim and well.screen is None):
        return as_points([at], mesh)
    if len(at) != dim - 1:
        forms = "[x, y], or [x, y, z]" if dim == 3 else "[r], or [r, z]"
        raise InputError(f"the well {well.name!r} needs at = {forms} with no screen")
    heights = mesh.geometry.x[:, dim - 1]
    extents = mesh.comm.allgather((heights.min(initial=np.inf), heights.max(initial=-np.inf)))
    whole = min(low for low, _ in extents), max(high for _, high in extents)
    bottom, top = whole if well.screen is None else well.screen
    if not bottom < top:
        raise InputError(f"the screen of the well {well.name!r} must be [bottom, top], and rise")
    z = bottom + (top - bottom) * (np.arange(_SCREEN_POINTS) + 0.5) / _SCREEN_POINTS
    return as_points(np.column_stack([np.tile(at, (len(z), 1)), z]), mesh)
