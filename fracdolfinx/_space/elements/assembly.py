"""Check and compile loads once; assemble them, with their current coefficients, at each call."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from mpi4py import MPI
from scipy import sparse

from fracdolfinx import _checks
from fracdolfinx._errors import InputError
from fracdolfinx._space.arguments.terms import PointMass, as_spread
from fracdolfinx._space.elements.blocks import Blocks
from fracdolfinx._space.elements.extra import ExtraMean, Vector
from fracdolfinx._space.elements.rows import point_rows

Reader = Callable[[], np.ndarray]  # gives this rank's own entries
Weighting = Callable[[int, ufl.Form], ufl.Form]  # changes a linear form's part in one block


def linear_reader(form: Any, blocks: Blocks, name: str, weigh: Weighting | None = None) -> Reader:
    """For a linear form, a point mass or a vector."""
    if isinstance(form, ExtraMean):
        form = form.on(blocks.spaces[0])
    if isinstance(form, Vector):
        return form.values.copy
    if isinstance(form, PointMass):
        return point_reader(form, blocks, name)
    parts = blocks.split(form, 1, name)
    if weigh is not None:
        parts = {at: weigh(at[0], part) for at, part in parts.items()}
    compiled = blocks.compile(parts, name)

    def read() -> np.ndarray:
        owned = np.zeros(blocks.local_size)
        for (index,), part in compiled:
            vector, rows = fem.assemble_vector(part), blocks.slices[index]
            vector.scatter_reverse(la.InsertMode.add)
            owned[rows] += vector.array[: rows.stop - rows.start]
        return finite_everywhere(owned, blocks.comm, name)

    return read


def point_reader(source: PointMass, blocks: Blocks, name: str) -> Callable[..., np.ndarray]:
    """Like a linear form's, but it takes a function from a block to factors [point, component].

    The point need lie only in the meshes of the blocks that get mass.
    """
    spread, widths = as_spread(source), [V.value_size for V in blocks.spaces]

    @cache
    def rows_of(index: int) -> sparse.csr_array:
        return point_rows(blocks.spaces[index], spread.point, spread.test).matrix

    def read(factors: Callable[[int], np.ndarray | float] = lambda _: 1.0) -> np.ndarray:
        mass, owned = mass_of(source), np.zeros(blocks.local_size)
        if mass.size != sum(widths) or not np.isfinite(mass).all():
            raise InputError(
                f"the point mass of {name} must be {sum(widths)} finite number(s), one for "
                f"each component and none NaN, not {mass.tolist()}"
            )
        for index, part in enumerate(np.split(mass, np.cumsum(widths)[:-1])):
            if part.any():
                by_point = factors(index) * np.outer(spread.fractions, part)
                owned[blocks.slices[index]] = by_point.ravel() @ rows_of(index)
        return owned

    if not blocks.is_mixed:
        rows_of(0)  # a point outside the mesh is an error at once
    return read


def finite_everywhere(values: np.ndarray, comm: MPI.Comm, name: str) -> np.ndarray:
    if not comm.allreduce(bool(np.isfinite(values).all()), MPI.LAND):
        raise InputError(f"{name} is NaN or infinite somewhere on the mesh: check its data")
    return values


def mass_of(source: PointMass) -> np.ndarray:
    """The present values of its numbers, its Constant, or its expression of Constants."""
    mass: Any = source.mass
    if isinstance(mass, ufl.core.expr.Expr) and not isinstance(mass, fem.Constant):
        parts = [mass[index] for index in range(len(mass))] if mass.ufl_shape else [mass]
        return np.array([_checks.finite(part, "a point mass") for part in parts])
    return np.ravel(_checks.reals(getattr(mass, "value", mass), "a point mass"))
