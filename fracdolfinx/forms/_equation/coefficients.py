"""The coefficients of one stage, and checks that they make a sound problem."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI

from fracdolfinx._errors import InputError
from fracdolfinx._space.elements.cells import owned_cells
from fracdolfinx._space.elements.compiling import compile_form
from fracdolfinx._space.elements.evaluation import values_at
from fracdolfinx.forms._flow.velocity import Divergence

CELLS_AT_ONCE = 10_000  # each term of an expression is an array over them


class Coefficients(NamedTuple):
    """``robin`` holds a and f in n·D∇u = f · signal − a u, by the boundary's number.

    ``crossing`` is the velocity out of the boundary. ``dilution`` is the density of a flow's new
    water, which the weight does not multiply. A typed velocity that may diverge has ``divergence``.
    ``saturation`` is the factor on the weight, by which the equation is divided in each cell.
    """

    start: float
    diffusion: Any
    velocity: Any
    reaction: Any
    robin: dict[int, tuple[Any, Any]]
    crossing: Any
    dilution: Any
    divergence: Divergence | None
    saturation: Any


def integral(mesh: Mesh, form: ufl.Form) -> float:
    if form.empty():
        return 0.0
    return mesh.comm.allreduce(fem.assemble_scalar(compile_form(form, mesh.comm)))


def check_coefficients(mesh: Mesh, capacity: Any, stage: Coefficients) -> None:
    """Refuse a capacity or diffusion of the wrong sign."""
    size, diffusion = (stage.diffusion.ufl_shape or (1,))[0], stage.diffusion
    entries = (
        [diffusion[i, j] for i, j in np.ndindex(size, size)] if diffusion.ufl_shape else [diffusion]
    )
    worst = np.full(2, -np.inf)
    for values in _sample(mesh, [capacity, *entries]):
        tensors = np.nan_to_num(values[:, 1:]).reshape(-1, size, size)
        spectra = tensors[:, 0] if size == 1 else np.linalg.eigvalsh((tensors + tensors.mT) / 2)
        deficit = -(spectra[:, 0] + 1e-12 * np.abs(spectra[:, -1]))
        worst = np.fmax(worst, np.fmax.reduce([-values[:, 0], deficit], axis=1, initial=-np.inf))
    mesh.comm.Allreduce(MPI.IN_PLACE, worst, MPI.MAX)
    if worst[0] >= 0:
        raise InputError(f"capacity must be positive, or C is singular, but falls to {-worst[0]:g}")
    if worst[1] > 0:
        raise InputError(f"diffusion must not be negative in any direction, but is {-worst[1]:g}")


def _sample(mesh: Mesh, fields: list[Any]) -> Iterator[np.ndarray]:
    """Batches of values [point, field], at a few points inside every owned cell."""
    if all(isinstance(field, fem.Constant) for field in fields):
        yield np.array([[float(field) for field in fields]])
        return
    cells, (points, _) = owned_cells(mesh), basix.make_quadrature(mesh.basix_cell(), 2)
    for some in np.array_split(cells[:, None], len(cells) // CELLS_AT_ONCE + 1):
        yield values_at(ufl.as_vector(fields), mesh, some, points).reshape(-1, len(fields))
