"""A multi-point constraint of dolfinx_mpc as a matrix, so that nothing else need know of it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fracdolfinx._errors import InputError, InputTypeError
from fracdolfinx._linear.unknowns import Ties, Unknowns
from fracdolfinx._space.elements.blocks import Blocks
from fracdolfinx._space.elements.rows import has_same_unknowns

if TYPE_CHECKING:
    from dolfinx_mpc import MultiPointConstraint

_MOST_SUBSTITUTIONS = 5  # each doubles the chain that is resolved; a cube's corner has three links


def check_mpc(mpc: MultiPointConstraint, blocks: Blocks) -> None:
    if not hasattr(mpc, "finalized"):
        raise InputTypeError(
            f"mpc must be a dolfinx_mpc.MultiPointConstraint, not {type(mpc).__name__}"
        )
    if not mpc.finalized:
        raise InputError("mpc is not finalised; call mpc.finalize() first")
    if blocks.is_mixed:
        raise InputError("mpc needs one function space; use a mixed element in place of blocks")
    if not has_same_unknowns(mpc.function_space, blocks.spaces[0]):
        raise InputError("mpc is on a different function space from the forms")


def ties_of(mpc: MultiPointConstraint, blocks: Blocks, dirichlet: np.ndarray) -> Ties:
    """Where an unknown has a Dirichlet value too, that holds."""
    tied = np.setdiff1d(mpc.slaves[: mpc.num_local_slaves], dirichlet).astype(PETSc.IntType)
    rows = _rows(mpc, tied, blocks.local_size)
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    sizes = ((blocks.local_size, None),) * 2
    prolongation = PETSc.Mat().createAIJ(sizes, csr=csr, comm=blocks.comm)
    prolongation.assemble()
    return Ties(_without_chains(prolongation, tied, blocks), tied)


def _rows(mpc: MultiPointConstraint, tied: np.ndarray, size: int) -> sparse.csr_array:
    """This rank's rows of P. A tied unknown keeps a zero on the diagonal, and so does Pᵀ A P."""
    dofmap, (weights, offsets) = mpc.function_space.dofmap, mpc.coefficients()
    index_map, block = dofmap.index_map, dofmap.index_map_bs
    owners = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    links = np.isin(owners, tied)
    nodes, components = np.divmod(mpc.masters.array[links], block)
    masters = index_map.local_to_global(nodes.astype(np.int32)) * block + components
    own = np.arange(size)
    entries = np.append(np.isin(own, tied, invert=True), weights[links])
    places = (
        np.append(own, owners[links]),
        np.append(own + index_map.local_range[0] * block, masters),
    )
    return sparse.csr_array((entries, places), shape=(size, index_map.size_global * block))


def _without_chains(prolongation: PETSc.Mat, tied: np.ndarray, blocks: Blocks) -> PETSc.Mat:
    """Square P until no unknown is tied to a tied one, as at the corner of a periodic square."""
    unknowns = Unknowns(blocks.comm, prolongation, tied, blocks.dimension)
    on_tied = np.zeros(blocks.local_size)
    on_tied[tied] = 1 + np.random.default_rng(0).random(len(tied))
    try:
        for _ in range(_MOST_SUBSTITUTIONS):
            if not unknowns.peak(unknowns.apply(prolongation, on_tied)):
                return prolongation
            prolongation = prolongation.matMult(prolongation)
    finally:
        unknowns.destroy()
    raise InputError(
        "mpc ties some unknowns in a circle, or in a chain of over 16; free one of them"
    )
