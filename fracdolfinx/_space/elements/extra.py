"""Unknowns that belong to no cell, such as a lake's concentration, and what stands for their forms.

They are the last of a rank's own unknowns. No form sees them, so their part of an equation is given
as entries of the matrices, and as vectors.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc

from fracdolfinx._space.elements.breaks import renumbered
from fracdolfinx._space.elements.cells import index_map_with


class Entries(NamedTuple):
    """Of a matrix, by the global numbers of unknowns. Any rank may give any, and repeats add up."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, *parts: tuple[ArrayLike, ArrayLike, ArrayLike]) -> Entries:
        """From rows, columns and values, which are broadcast against each other."""
        nothing = (np.zeros(0),) * 3
        flat = [[*map(np.ravel, np.broadcast_arrays(*part))] for part in (nothing, *parts)]
        rows, columns, values = map(np.concatenate, zip(*flat, strict=True))
        return cls(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType), values)

    def among(self, count: int, tested: int, read: int) -> Entries:
        """On a space with so many components, of which one is tested and one is read."""
        return Entries(count * self.rows + tested, count * self.columns + read, self.values)

    def matrix(self, like: PETSc.Mat) -> PETSc.Mat:
        """Collective."""
        matrix = PETSc.Mat().create(like.comm)
        matrix.setSizes(like.getSizes())
        matrix.setType(PETSc.Mat.Type.AIJ)
        matrix.setPreallocationCOO(self.rows.copy(), self.columns.copy())  # it overwrites them
        matrix.setValuesCOO(self.values)
        return matrix


NO_ENTRIES = Entries.of()


@dataclass(frozen=True, eq=False)
class Vector:
    """A linear form, by its values for this rank's own unknowns."""

    values: np.ndarray


@dataclass(frozen=True, eq=False)
class ExtraMean:
    """The linear form that is the mean of some extra unknowns, which count on from rank to rank."""

    numbers: np.ndarray

    def on(self, V: fem.FunctionSpace) -> Vector:
        """Collective."""
        nodes, values = extra_nodes(V), np.zeros(V.dofmap.index_map.size_local)
        own = (V.mesh.comm.exscan(len(nodes)) or 0) + np.arange(len(nodes))
        values[nodes] = np.isin(own, self.numbers) / len(self.numbers)
        return Vector(values)


class ExtraEquations(NamedTuple):
    """What the extra unknowns add to a problem, whose last term is theirs alone.

    Attributes:
        capacity: That term's, which is diagonal.
        stiffness: For each stage of k.
        initial: The values of this rank's.
    """

    capacity: Entries
    stiffness: Sequence[Entries]
    initial: np.ndarray


def with_extra_unknowns(V: fem.FunctionSpace, count: int) -> fem.FunctionSpace:
    """Collective. The same space, with so many more nodes on this rank."""
    index_map, nodes, comm = V.dofmap.index_map, V.dofmap.list, V.mesh.comm
    before = np.cumsum([0, *comm.allgather(count)])
    ghosts = np.asarray(index_map.ghosts) + before[np.asarray(index_map.owners, dtype=int)]
    larger = index_map_with(comm, index_map.size_local + count, ghosts)
    return renumbered(V, larger, nodes + count * (nodes >= index_map.size_local))


def extra_nodes(V: fem.FunctionSpace) -> np.ndarray:
    """The local numbers of this rank's."""
    nodes, size = V.dofmap.list, V.dofmap.index_map.size_local
    return np.arange(nodes[nodes < size].max(initial=-1) + 1, size)
