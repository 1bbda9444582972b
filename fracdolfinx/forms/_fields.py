"""Coefficients of any kind, as UFL."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from fracdolfinx import _checks
from fracdolfinx._errors import InputError
from fracdolfinx._space.elements.interpolation import interpolator

_OF_MATERIAL = {"capacity", "conductivity", "diffusion", "dispersivity", "reaction", "thickness"}
_INWARD = 1e-9  # of a cell; above the rounding of map coordinates, for cells of a metre or more
_OfPoints = Callable[[np.ndarray], Any]


def as_field(mesh: Mesh, degree: int, value: Any, name: str) -> Any:
    """Numbers become Constants, so that another number compiles nothing new."""
    if isinstance(value, ufl.core.expr.Expr):
        return value
    if isinstance(value, list | tuple) or np.ndim(value) > 0:
        parts = [as_field(mesh, degree, part, name) for part in value]
        if len({part.ufl_shape for part in parts}) != 1:
            raise InputError(f"the entries of {name} differ in shape")
        return ufl.as_tensor(parts)
    if callable(value):
        shape = np.shape(value(np.tile(_some_point(mesh), 5)))[:-1]
        V = fem.functionspace(mesh, ("DG", degree + 1, shape))
        nodes = len(V.element.interpolation_points)
        return interpolator(
            _from_inside(value, nodes) if name in _OF_MATERIAL else value, V, name
        )()
    return fem.Constant(mesh, _checks.finite(value, name))


def _from_inside(value: _OfPoints, nodes: int) -> _OfPoints:
    """Read each cell's nodes just inside it, so that a jump on a facet stays sharp."""

    def read(x: np.ndarray) -> Any:
        by_cell = x.reshape(len(x), -1, nodes)
        inward = by_cell.mean(axis=2, keepdims=True) - by_cell
        return value((by_cell + _INWARD * inward).reshape(x.shape))

    return read


def shaped(field: Any, shape: tuple[int, ...], name: str) -> Any:
    """In 1D a plain value may stand for a vector."""
    if shape == (1,) and field.ufl_shape == ():
        return ufl.as_vector([field])
    if field.ufl_shape != shape:
        raise InputError(f"{name} must have shape {shape} on this mesh, not {field.ufl_shape}")
    return field


def dispersion(diffusion: Any, dispersivity: Any, velocity: Any, dimension: int) -> Any:
    """The diffusion, plus α_T |v| I + (α_L − α_T) v vᵀ / |v|. It stays a scalar if it can."""
    if diffusion.ufl_shape:
        diffusion = shaped(diffusion, (dimension, dimension), "diffusion")
    if dispersivity is None:
        return diffusion
    if velocity is None:
        raise InputError("dispersivity needs a velocity")
    if dimension > 1 and dispersivity.ufl_shape == (5,):
        return _as_in_modflow(diffusion, dispersivity, velocity, dimension)
    if dimension == 3 and dispersivity.ufl_shape == (3,):
        # Burnett and Frind (1987): across the flow, the horizontal has more than the vertical.
        along, across, vertical = dispersivity
        sideways = ufl.as_vector([-velocity[1], velocity[0], 0])
        more = (across - vertical) * ufl.outer(sideways, sideways) / speed(velocity)
        return more + dispersion(diffusion, ufl.as_vector([along, vertical]), velocity, dimension)
    if dimension == 1 and dispersivity.ufl_shape in ((), (1,)):
        along = across = shaped(dispersivity, (1,), "dispersivity")[0]
    else:
        along, across = shaped(dispersivity, (2,), "dispersivity (along, across)")
    identity, size = ufl.Identity(dimension), speed(velocity)
    spreading = across * size * identity + (along - across) * ufl.outer(velocity, velocity) / size
    return spreading + (diffusion if diffusion.ufl_shape else diffusion * identity)


def _as_in_modflow(diffusion: Any, dispersivity: Any, velocity: Any, dimension: int) -> Any:
    """With ALH, ATH1, ATH2, ALV and ATV, after Lichtner, Kelkar and Robinson (2002).

    Each dispersivity goes from its value for a level flow to that for a vertical one.
    """
    along, across, upward, falling, around = dispersivity
    if dimension == 2:
        return dispersion(diffusion, ufl.as_vector([along, across]), velocity, dimension)
    steepness = (velocity[2] / speed(velocity)) ** 2
    along, least = along + steepness * (falling - along), upward + steepness * (around - upward)
    # The horizontal direction across the flow has (1 − steepness) (across − upward) more.
    return dispersion(
        diffusion, ufl.as_vector([along, least + across - upward, least]), velocity, 3
    )


def speed(velocity: Any) -> Any:
    """|v|, kept off zero so that stagnation points divide safely."""
    return ufl.sqrt(ufl.dot(velocity, velocity) + 1e-100)


def cell_peclet(mesh: Mesh, degree: int, velocity: Any, diffusion: Any) -> tuple[Any, Any]:
    """The Péclet number of the spacing of nodes along the flow, and the time to cross half."""
    size = speed(velocity)
    half_time = 1 / (2 * degree * speed(ufl.JacobianInverse(mesh) * velocity / size) * size)
    along = ufl.dot(velocity, diffusion * velocity) / size**2
    advection = size**2 * half_time
    is_moving = ufl.dot(velocity, velocity) / size**2
    return is_moving * advection / (along + 1e-12 * advection), half_time


def _some_point(mesh: Mesh) -> np.ndarray:
    firsts = np.concatenate(mesh.comm.allgather(mesh.geometry.x[:1]))
    return firsts[0][:, None]
