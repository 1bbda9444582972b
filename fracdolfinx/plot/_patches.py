"""Cut cells into pieces that are small enough on the page to count as linear."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI

from fracdolfinx._space.elements.cells import owned_cells
from fracdolfinx._space.elements.sampling import position_sampler, subdivision, value_sampler

_BATCH = 100_000  # pieces at a time


class Patches(NamedTuple):
    """Some cells, each cut into the same simplices."""

    positions: np.ndarray  # [cell, point, axis]
    values: np.ndarray  # [cell, point, component of any function]
    simplices: np.ndarray  # [simplex, corner], as points of a cell


class Boxes(NamedTuple):
    """The lowest and highest coordinates of each owned cell's nodes, as [cell, axis]."""

    low: np.ndarray
    high: np.ndarray


def cell_boxes(mesh: Mesh) -> Boxes:
    nodes = mesh.geometry.dofmaps[0][owned_cells(mesh)]
    low, high = np.full((len(nodes), 3), np.inf), np.full((len(nodes), 3), -np.inf)
    for column in nodes.T:
        corner = mesh.geometry.x[column]
        np.minimum(low, corner, out=low)
        np.maximum(high, corner, out=high)
    return Boxes(low, high)


def bounds(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Collective. The corners of the box around the mesh, with the bulge of curved cells."""
    x = mesh.geometry.x
    ends = np.array([-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
    if mesh.geometry.cmaps[0].degree > 1:
        sample = position_sampler(mesh, subdivision(mesh.topology.cell_name(), 6)[0])
        for cells in batches(owned_cells(mesh), 2000):
            x = sample(cells).reshape(-1, 3)
            ends = np.maximum(ends, [-x.min(axis=0), x.max(axis=0)])
    mesh.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
    return -ends[0], ends[1]


def patches(
    functions: list[fem.Function], cells: np.ndarray, parts: np.ndarray
) -> Iterator[Patches]:
    """Collective. Cut each cell's edges into at least its number of ``parts``."""
    mesh = functions[0].function_space.mesh
    levels = np.ceil(np.log2(np.maximum(parts, 1))).astype(int)
    for level in sorted(set().union(*mesh.comm.allgather(np.unique(levels).tolist()))):
        reference, simplices = subdivision(mesh.topology.cell_name(), 2**level)
        position = position_sampler(mesh, reference)
        samplers = [value_sampler(function, reference) for function in functions]
        for batch in batches(cells[levels == level], _BATCH // len(simplices) + 1):
            values = np.concatenate([sample(batch) for sample in samplers], axis=2)
            yield Patches(position(batch), values, simplices)


def components(function: fem.Function) -> int:
    return int(np.prod(function.function_space.value_shape))


def batches(items: np.ndarray, size: int) -> list[np.ndarray]:
    return [items[start : start + size] for start in range(0, len(items), size)]
