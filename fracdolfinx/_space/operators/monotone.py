"""Matrices of linear elements whose solution cannot go negative, on any mesh.

Each C is lumped onto its diagonal. K gains the least symmetric diffusion D that leaves it no
positive entry off the diagonal: d_ij = −max(0, k_ij, k_ji), as in Kuzmin and Turek (2002). The rows
and the columns of D add up to zero, so that constants and mass are kept.
"""

from __future__ import annotations

from petsc4py import PETSc
from scipy import sparse


def lump(capacity: PETSc.Mat) -> None:
    """In place."""
    lumped = _row_sums_on_diagonal(capacity, _local_rows(capacity))
    capacity.zeroEntries()
    _add(capacity, lumped)


def upwind(stiffness: PETSc.Mat) -> None:
    """In place."""
    transposed = stiffness.transpose(PETSc.Mat())
    larger = _local_rows(stiffness).maximum(_local_rows(transposed)).maximum(0)
    transposed.destroy()
    _add(stiffness, _row_sums_on_diagonal(stiffness, larger) - larger)


def _row_sums_on_diagonal(matrix: PETSc.Mat, rows: sparse.csr_array) -> sparse.csr_array:
    first = matrix.getOwnershipRange()[0]
    return sparse.diags_array(rows.sum(axis=1), offsets=first, shape=rows.shape, format="csr")


def _local_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    shape = matrix.getLocalSize()[0], matrix.getSize()[1]
    return sparse.csr_array(matrix.getValuesCSR()[::-1], shape)


def _add(matrix: PETSc.Mat, rows: sparse.csr_array) -> None:
    starts, columns = (part.astype(PETSc.IntType) for part in (rows.indptr, rows.indices))
    matrix.setValuesCSR(starts, columns, rows.data, PETSc.InsertMode.ADD_VALUES)
    matrix.assemble()
