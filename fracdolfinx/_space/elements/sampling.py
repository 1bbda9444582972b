"""Positions and values at the same reference points of many cells, for pictures and files."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import cache

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fracdolfinx._space.elements.compiling import compile_expression
from fracdolfinx._space.elements.reference import is_plain, tabulate

# Cells -> [cell, point, component]
Sampler = Callable[[np.ndarray], np.ndarray]

# Other cells as simplices of their corners.
_SIMPLICES = {
    "quadrilateral": [[0, 1, 3], [0, 2, 3]],
    "hexahedron": [[0, a, a + b, 7] for a, b in itertools.permutations([1, 2, 4], 2)],
    "prism": [[0, 1, 2, 5], [0, 1, 4, 5], [0, 3, 4, 5]],
    "pyramid": [[0, 1, 3, 4], [0, 2, 3, 4]],
}


class BoundedFunction(fem.Function):
    """Its polynomials may pass its ``bounds`` between the nodes, so its samples are cut off."""

    bounds: np.ndarray  # [low or high, component]


def position_sampler(mesh: Mesh, reference: np.ndarray) -> Sampler:
    """The points are [point, axis] for all cells, or else [cell, point, axis]."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    table = element.tabulate(0, reference.reshape(-1, reference.shape[-1]))
    table = table.reshape(*reference.shape[:-1], -1)
    return lambda cells: table @ mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]


def value_sampler(function: fem.Function, reference: np.ndarray) -> Sampler:
    """Collective, since an element with a mapping needs a compiled kernel."""
    V = function.function_space
    element, width = V.ufl_element(), int(np.prod(V.value_shape))
    shape = (-1, len(reference), width)
    if not is_plain(element):
        kernel = compile_expression(function, reference, V.mesh.comm)
        return lambda cells: kernel.eval(V.mesh, cells).reshape(shape)
    table = tabulate(element, reference).reshape(-1, element.dim).T
    blocks = function.x.array.reshape(-1, V.dofmap.bs)
    low, high = function.bounds if isinstance(function, BoundedFunction) else (None, None)

    def sample(cells: np.ndarray) -> np.ndarray:
        values = blocks[V.dofmap.list[cells]].reshape(-1, len(table)) @ table
        return np.clip(values.reshape(shape), low, high)

    return sample


@cache
def subdivision(cell: str, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """Reference points and simplices that cut each edge of a cell into ``parts``."""
    corners = basix.geometry(basix.CellType[cell]).astype(int)
    coarse = corners[np.array(_SIMPLICES.get(cell, [range(len(corners))]))]
    lattice = np.einsum("svc,kcx->ksvx", _freudenthal(corners.shape[1], parts), coarse)
    points, index = np.unique(lattice.reshape(-1, corners.shape[1]), axis=0, return_inverse=True)
    return points / parts, index.reshape(-1, corners.shape[1] + 1)


def _freudenthal(dim: int, parts: int) -> np.ndarray:
    """Equal pieces of a simplex, as whole barycentric coordinates [piece, vertex, corner]."""
    origins = np.array(list(np.ndindex((parts,) * dim)))
    steps = np.array(list(itertools.permutations(np.eye(dim, dtype=int))))
    paths = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    pieces = (origins[:, None, None] + paths).reshape(-1, dim + 1, dim)
    weights = -np.diff(pieces, axis=2, prepend=parts, append=0)
    return weights[(weights >= 0).all(axis=(1, 2))]
