"""Assemble bilinear forms into PETSc matrices that share one pattern, and so are quick to add."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import cpp, fem
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc

from fracdolfinx._linear.unknowns import Ties
from fracdolfinx._space.elements.blocks import Blocks, Compiled, Place
from fracdolfinx._space.elements.extra import NO_ENTRIES, Entries

_STRUCTURE, _INNER = PETSc.Mat.Structure, fem.IntegralType.interior_facet


class AddedEntries(NamedTuple):
    """Those of extra unknowns: in each C, in each stage's K, and in any later matrices."""

    capacities: Sequence[Entries]
    stiffness: Sequence[Entries]
    later: Sequence[Entries] = ()


class Assembler:
    """Each C, and any K on demand. All have the same pattern, with the whole diagonal in it.

    With ties, the matrices are Pᵀ A P.
    """

    def __init__(
        self,
        blocks: Blocks,
        cs: Sequence[Compiled],
        ks: Sequence[Compiled],
        ties: Ties | None,
        added: AddedEntries | None = None,
    ) -> None:
        self._blocks, self._ties = blocks, ties
        self._first: tuple[Compiled, PETSc.Mat] | None = None  # if the pattern has needed it
        self._is_plain = not (blocks.is_mixed or ties) and _has_one_pattern(blocks, cs, ks)
        assemble = self._in_the_first_pattern if self._is_plain else self._in_one_pattern
        self.capacities = assemble(cs, ks)
        self._pattern_of_forms = self.capacities[0]
        if added is not None:
            self.capacities = _with_added(self.capacities, added)

    def stiffness(self, k: Compiled, entries: Entries = NO_ENTRIES) -> PETSc.Mat:
        matrix, pattern = self._of_forms(k), self.capacities[0]
        if pattern is self._pattern_of_forms:
            return matrix
        return _plus(_copy_in_pattern(pattern, matrix), entries, _STRUCTURE.SUBSET)

    def _of_forms(self, k: Compiled) -> PETSc.Mat:
        if self._is_plain:
            return _assembled(self._pattern_of_forms.duplicate(), _forms(k))
        first, self._first = self._first, None
        matrix = first[1] if first and first[0] is k else self._in_own_pattern(k)
        return _copy_in_pattern(self._pattern_of_forms, matrix)

    def _in_the_first_pattern(
        self, cs: Sequence[Compiled], ks: Sequence[Compiled]
    ) -> list[PETSc.Mat]:
        """That of the terms, with the inner facets of the first stage."""
        terms = [form for c in cs for form in _forms(c)]
        joining = [form for k in ks[:1] for form in _forms(k) if _INNER in form.integral_types]
        sparsity = fem.create_sparsity_pattern(terms[0])
        for form in terms[1:] + joining:
            fem.build_sparsity_pattern(sparsity, form)
        sparsity.finalize()
        # DOLFINx leaks a reference to the matrix that it made, so only copies of that are kept.
        # A first assembly fixes the pattern, and PETSc drops what it has not touched.
        total = cpp.la.petsc.create_matrix(self._blocks.comm, sparsity)
        _assembled(total, terms + joining)
        is_whole = len(cs) == 1 and not joining
        capacities = [
            total.copy() if is_whole else _assembled(total.duplicate(), _forms(c)) for c in cs
        ]
        total.destroy()
        return capacities

    def _in_one_pattern(self, cs: Sequence[Compiled], ks: Sequence[Compiled]) -> list[PETSc.Mat]:
        union, different = (
            _zero_diagonal(self._blocks.local_size, self._blocks.comm),
            _STRUCTURE.DIFFERENT,
        )
        capacities = [*map(self._in_own_pattern, cs)]
        for matrix in capacities:
            union.axpy(1.0, matrix, different)
        for stage, k in enumerate(ks):
            union.axpy(1.0, matrix := self._in_own_pattern(k), different)
            if stage == 0:
                self._first = k, matrix
            else:
                matrix.destroy()
        copies = [_copy_in_pattern(union, matrix) for matrix in capacities]
        union.destroy()
        return copies

    def _in_own_pattern(self, form: Compiled) -> PETSc.Mat:
        matrix = _by_blocks(self._blocks, form)
        if self._ties is None:
            return matrix
        product = matrix.ptap(self._ties.prolongation)
        matrix.destroy()
        return product


def _with_added(capacities: Sequence[PETSc.Mat], added: AddedEntries) -> list[PETSc.Mat]:
    """Copies with their entries, in a pattern that has room for all the others too."""
    union = capacities[0].copy()
    for entries in (*added.capacities, *added.stiffness, *added.later):
        _plus(union, entries, _STRUCTURE.DIFFERENT)
    copies = [
        _plus(_copy_in_pattern(union, matrix.copy()), entries, _STRUCTURE.SUBSET)
        for matrix, entries in zip(capacities, added.capacities, strict=True)
    ]
    union.destroy()
    return copies


def _plus(matrix: PETSc.Mat, entries: Entries, structure: int) -> PETSc.Mat:
    """It changes the matrix."""
    matrix.axpy(1.0, other := entries.matrix(matrix), structure)
    other.destroy()
    return matrix


def _copy_in_pattern(pattern: PETSc.Mat, matrix: PETSc.Mat) -> PETSc.Mat:
    """It replaces the matrix."""
    copy = pattern.duplicate()
    copy.axpy(1.0, matrix, _STRUCTURE.SUBSET)
    copy.setBlockSize(matrix.getBlockSize())
    matrix.destroy()
    return copy


def _has_one_pattern(blocks: Blocks, cs: Sequence[Compiled], ks: Sequence[Compiled]) -> bool:
    """The usual case: the terms have all cells, and all stages have the same inner facets."""
    terms, facets = [form for c in cs for form in _forms(c)], [_inner_facets(k) for k in ks]
    if any(_INNER in form.integral_types for form in terms):
        return False
    is_alike = all(np.array_equal(own, facets[0]) for own in facets)
    return blocks.comm.allreduce(is_alike, MPI.LAND) and _has_all_cells(blocks, terms)


def _inner_facets(k: Compiled) -> np.ndarray:
    integrals = ((form, i) for form in _forms(k) for i in range(form.num_integrals(_INNER, 0)))
    domains = (np.ravel(form._cpp_object.domains(_INNER, i)) for form, i in integrals)
    return np.concatenate([np.zeros(0, dtype=np.int32), *domains])


def _has_all_cells(blocks: Blocks, forms: Sequence[fem.Form]) -> bool:
    """Whether the forms' cell integrals cover the mesh between them."""
    mesh, cell = blocks.spaces[0].mesh, fem.IntegralType.cell
    covered = np.zeros(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=bool)
    for form in (form for form in forms if form.mesh is mesh._cpp_object):
        for integral in range(form.num_integrals(cell, 0)):
            cells = form._cpp_object.domains(cell, integral)
            covered[cells[cells < len(covered)]] = True
    return bool(blocks.comm.allreduce(bool(covered.all()), MPI.LAND))


def _forms(parts: Compiled) -> list[fem.Form]:
    return [form for _, form in parts]


def _assembled(matrix: PETSc.Mat, forms: Sequence[fem.Form]) -> PETSc.Mat:
    for form in forms:
        petsc.assemble_matrix(matrix, form)
    matrix.assemble()
    return matrix


def _by_blocks(blocks: Blocks, form: Compiled) -> PETSc.Mat:
    """One matrix, in the order of a vector. A block on the diagonal gives the others their size."""
    parts: dict[Place, PETSc.Mat] = {}
    for place, part in form:
        matrix = _assembled(petsc.create_matrix(part), [part])
        if (earlier := parts.get(place)) is not None:
            matrix.axpy(1.0, earlier, PETSc.Mat.Structure.DIFFERENT)
            earlier.destroy()
        parts[place] = matrix
    indices = range(len(blocks.spaces))
    for index, rows in enumerate(blocks.slices):
        if (index, index) not in parts:
            parts[index, index] = _zero_diagonal(rows.stop - rows.start, blocks.comm)
    if len(parts) == 1:
        return parts[0, 0]
    table = [[parts.get((row, column)) for column in indices] for row in indices]
    nest = PETSc.Mat().createNest(table, comm=blocks.comm)
    matrix = nest.convert(PETSc.Mat.Type.AIJ, PETSc.Mat())
    for item in (nest, *parts.values()):
        item.destroy()
    return matrix


def _zero_diagonal(local_size: int, comm: MPI.Comm | PETSc.Comm) -> PETSc.Mat:
    matrix = PETSc.Mat().createAIJ(((local_size, None),) * 2, nnz=1, comm=comm)
    matrix.assemble()
    matrix.shift(1.0)
    matrix.zeroEntries()
    return matrix
