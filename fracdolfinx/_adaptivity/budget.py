"""How large a trial may be."""

from __future__ import annotations

import basix
from dolfinx.mesh import Mesh

from fracdolfinx._machine import memory_of

# By dimension: matrices, factors and the check's solution, as on the public MODFLOW models.
_BYTES_PER_UNKNOWN = {1: 4_000, 2: 8_000, 3: 22_000}
_BYTES_PER_STAGE = 800  # for each unknown: a basis of a hundred vectors
_SHARE = 0.5  # of the memory


def most_unknowns(mesh: Mesh, stages: int) -> int:
    """Collective. Those that fit in the memory of all ranks' machines."""
    each = _BYTES_PER_UNKNOWN[mesh.topology.dim] + _BYTES_PER_STAGE * stages
    return int(_SHARE * memory_of(mesh.comm) / each)


def unknowns_of(mesh: Mesh, degree: int) -> int:
    """Collective. Those of one continuous field."""
    cell, total = mesh.basix_cell(), 0
    element = basix.create_element(
        basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.equispaced
    )
    for dim, counts in enumerate(element.num_entity_dofs):
        if counts[0]:
            mesh.topology.create_entities(dim)
            total += counts[0] * mesh.topology.index_map(dim).size_global
    return total
