"""Find the fields of a problem whose c does not see all unknowns, and its free constants."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import ufl

from fracdolfinx._linear.constraints import Constraints, Field, FreeConstant
from fracdolfinx._linear.operator import Matrix
from fracdolfinx._linear.unknowns import Unknowns
from fracdolfinx._space.elements.blocks import Blocks, Place

# A z counts as zero below this fraction of A applied to z times random numbers. That ratio is near
# rounding if z is a null vector, and else near 1.
_VANISHING = 1e-11


def mass_form(blocks: Blocks) -> dict[Place, ufl.Form]:
    """The inner product of L², in each block on its own mesh."""
    return {
        (index, index): ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx(V.mesh)
        for index, V in enumerate(blocks.spaces)
    }


def fields_of(blocks: Blocks, unknowns: Unknowns, capacities: Sequence[Matrix]) -> list[Field]:
    """Each block; or else each part of a mixed element, or each component."""
    is_free = unknowns.restrict(np.ones(unknowns.local_size, dtype=bool))
    is_stored = is_free & np.any([matrix.diagonal != 0 for matrix in capacities], axis=0)
    fields = []
    for name, places in _places(blocks):
        mask = np.zeros(unknowns.local_size, dtype=bool)
        mask[places] = True
        size, stored = unknowns.total([(mask & is_free).sum(), (mask & is_stored).sum()])
        fields.append(Field(name, mask, int(size), bool(stored)))
    return fields


def constraints_of(
    unknowns: Unknowns, fields: Sequence[Field], matrices: Sequence[Matrix], mass: Matrix
) -> Constraints:
    """Those of one stage's matrices."""
    constants = []
    for field in fields:
        vector = unknowns.restrict(1.0 * field.mask)
        if field.size and all(_vanishes(unknowns, fields, matrix, vector) for matrix in matrices):
            mean = unknowns.restrict(unknowns.apply(mass.petsc, vector))
            is_first = unknowns.comm.allgather(vector.any()).index(True) == unknowns.comm.rank
            pinned = np.flatnonzero(vector)[: int(is_first)].astype(unknowns.fixed.dtype)
            mean /= unknowns.total(mean @ vector)
            constants.append(FreeConstant(field, vector, mean, pinned))
    return Constraints(unknowns, fields, constants)


def _places(blocks: Blocks) -> Iterator[tuple[str, np.ndarray | slice]]:
    V = blocks.spaces[0]
    if blocks.is_mixed:
        yield from ((f"block {index}", rows) for index, rows in enumerate(blocks.slices))
    elif V.num_sub_spaces == 0:
        yield "the solution", slice(None)
    else:
        for index in range(V.num_sub_spaces):
            places = V.sub(index).dofmap.list
            yield f"the field sub({index})", places[places < blocks.local_size]


def _vanishes(unknowns: Unknowns, fields: Sequence[Field], matrix: Matrix, z: np.ndarray) -> bool:
    """Whether A z = 0 and Aᵀ z = 0, in the rows of each field, which have their own units."""
    for transposed in (False, True):
        image, typical = (
            unknowns.restrict(unknowns.apply(matrix.petsc, x, transposed=transposed))
            for x in (z, z * unknowns.random())
        )
        for _, mask, *_ in fields:
            if unknowns.peak(image[mask]) > _VANISHING * unknowns.peak(typical[mask]):
                return False
    return True
