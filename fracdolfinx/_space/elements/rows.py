"""Linear readings of a function, as sparse rows over each rank's own unknowns."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import sparse

from fracdolfinx._errors import InputError, InputTypeError
from fracdolfinx._space.elements.evaluation import evaluate
from fracdolfinx._space.elements.points import Located, as_points, locate
from fracdolfinx._space.elements.reference import is_plain, tabulate

_POINT_SETS_KEPT = 32


class Rows(NamedTuple):
    """Row (point, component) applied to the owned values, and summed over ranks, is a reading."""

    matrix: sparse.csr_array
    shape: tuple[int, ...]


def owned_size(V: fem.FunctionSpace) -> int:
    return V.dofmap.index_map.size_local * V.dofmap.index_map_bs


def has_same_unknowns(V: fem.FunctionSpace, W: fem.FunctionSpace) -> bool:
    """Whether one is the other, a copy of it, or the same with more ghosts."""
    one, other = ((X.ufl_domain(), X.ufl_element(), X.dofmap.index_map.size_global) for X in (V, W))
    return one == other


def point_rows(V: fem.FunctionSpace, points: ArrayLike, expression: Any = None) -> Rows:
    """Collective. The value of u, or of an expression that is linear in it, at each point."""
    return _rows_at(V, locate(V.mesh, points), expression)


class Probes:
    """``point_rows`` that remembers the latest points, for sweeps that read them often."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self._space = V
        self._known: dict[bytes, tuple[Located, Rows]] = {}

    def rows(self, points: ArrayLike, expression: Any) -> Rows:
        V = self._space
        key = as_points(points, V.mesh).tobytes()
        if key not in self._known:
            located = locate(V.mesh, points)
            self._known[key] = located, _rows_at(V, located, None)
            if len(self._known) > _POINT_SETS_KEPT:
                del self._known[next(iter(self._known))]
        located, values = self._known[key]
        return values if expression is None else _rows_at(V, located, expression)


def _rows_at(V: fem.FunctionSpace, located: Located, expression: Any) -> Rows:
    if expression is None and is_plain(V.ufl_element()):
        table = tabulate(V.ufl_element(), located.reference)
        shape = V.value_shape
    else:
        expression = in_trial_function(V, expression)
        table, shape = evaluate(expression, V, located), expression.ufl_shape
    if not V.mesh.comm.allreduce(np.isfinite(table).all(), op=np.logical_and):
        raise InputError("the expression is NaN or infinite at one of the points")
    width = math.prod(shape)
    matrix = _send_to_owners(V, located, table, width)
    return Rows(matrix, (located.total, width) if shape else (located.total,))


def applied(expression: Any, u: Any) -> ufl.core.expr.Expr:
    """UFL as it is, or what a function makes of u."""
    if isinstance(expression, ufl.core.expr.Expr):
        return expression
    if not callable(expression):
        raise InputTypeError(f"expression must be UFL, or a function of u, not {expression!r}")
    return ufl.as_ufl(expression(u))


def in_trial_function(V: fem.FunctionSpace, expression: Any) -> Any:
    u = ufl.TrialFunction(V)
    if expression is None:
        return u
    expression = applied(expression, u)
    arguments = ufl.algorithms.extract_arguments(expression)
    if len(arguments) != 1 or arguments[0].ufl_function_space() != V:
        raise InputError("expression must be linear in a TrialFunction of the solution's space")
    try:
        for index in np.ndindex(expression.ufl_shape):
            part = ufl.algorithms.expand_derivatives(expression[index] if index else expression)
            ufl.algorithms.check_arities.check_integrand_arity(part, tuple(arguments))
    except ufl.algorithms.check_arities.ArityMismatch as error:
        raise InputError(f"expression must be linear in u: {error}") from None
    return ufl.replace(expression, {arguments[0]: ufl.TestFunction(V)})


def _send_to_owners(
    V: fem.FunctionSpace, located: Located, table: np.ndarray, width: int
) -> sparse.csr_array:
    """A point's cell may have unknowns that other ranks own."""
    dofmap, block = V.dofmap, V.dofmap.bs
    nodes = dofmap.list[located.cells]
    numbers = dofmap.index_map.local_to_global(nodes.ravel()).reshape(nodes.shape)
    columns = (numbers[..., None] * block + np.arange(block)).reshape(len(table), 1, table.shape[2])
    rows = (located.indices[:, None] * width + np.arange(width))[..., None]
    entries = [array[table != 0] for array in np.broadcast_arrays(table, rows, columns)]
    comm = V.mesh.comm
    ends = comm.allgather(dofmap.index_map.local_range[1] * dofmap.index_map_bs)
    owners = np.searchsorted(ends, entries[2], side="right")
    parcels = comm.alltoall([[e[owners == rank] for e in entries] for rank in range(comm.size)])
    values, rows, columns = (np.concatenate(parts) for parts in zip(*parcels, strict=True))
    size = owned_size(V)
    local = columns - (ends[comm.rank] - size)
    return sparse.csr_array((values, (rows, local)), shape=(located.total * width, size))
