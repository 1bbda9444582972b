"""How large a trial may be."""

from __future__ import annotations

import basix
from dolfinx.mesh import Mesh

from fracdolfinx._adaptivity.trial import Request, Trial
from fracdolfinx._machine import memory_of
from fracdolfinx._solution import trajectory_of

# By dimension: matrices, factors and the check's solution, as on the public MODFLOW models.
_BYTES_PER_UNKNOWN = {1: 4_000, 2: 8_000, 3: 22_000}
# Where u jumps, 3D is factorised. That took 25,000 at 376,000 unknowns, and grows faster than they.
_BYTES_WITH_BREAKS_IN_3D = 30_000
_BYTES_PER_STAGE = 800  # for each unknown: a basis of a hundred vectors
_OF_MEMORY = 0.5
# Unknowns times stages, by dimension, whose solve takes about two seconds.
_QUICK = {1: 50_000, 2: 20_000, 3: 6_000}
_STAGES_FOR_STEPS = 50  # a rough guess of how many stages cost as much as a solve by time steps
_QUICK_BASIS = 300  # vectors; more take seconds on any mesh
# A round sharpens a front, which then takes a quarter more vectors, as on the model keating.
_NEARLY_FULL = 0.8
_HOURS_OF_STEPS = 50_000  # unknowns, from which time steps take that long on such a front


class WorkBudget:
    """It judges other trials by one that has been solved. Every method is collective.

    Attributes:
        most: The unknowns that a trial may have.
        would_outgrow_basis: Whether a finer trial would need time steps, and hours for those.
    """

    def __init__(self, request: Request, known: Trial) -> None:
        mesh, solution = known.data.mesh, known.solution
        self._dim, self._components = mesh.topology.dim, solution.function_space.value_size
        self._stages = len(trajectory_of(solution).timeline.starts)
        self._work = self._stages + _STAGES_FOR_STEPS * (trajectory_of(solution).engine == "steps")
        self._has_small_basis = solution.basis_size <= _QUICK_BASIS
        size = trajectory_of(solution).size
        is_full = size.largest > _NEARLY_FULL * size.room
        self.would_outgrow_basis = is_full and known.unknowns > _HOURS_OF_STEPS
        continuous, parted = _unknowns_of(mesh, known.degree)
        # From 0 if u is continuous to 1 if it may jump across every facet.
        self._brokenness = (known.unknowns / self._components - continuous) / max(
            parted - continuous, 1
        )
        is_factorised = self._dim == 3 and self._brokenness > 0
        each = _BYTES_WITH_BREAKS_IN_3D if is_factorised else _BYTES_PER_UNKNOWN[self._dim]
        each += _BYTES_PER_STAGE * self._stages
        self.most = request.max_unknowns or int(_OF_MEMORY * memory_of(mesh.comm) / each)

    def unknowns(self, mesh: Mesh, degree: int) -> float:
        """About those of a trial with these elements."""
        continuous, parted = _unknowns_of(mesh, degree)
        return self._components * (continuous + self._brokenness * (parted - continuous))

    def allows(self, mesh: Mesh, degree: int) -> bool:
        return self.unknowns(mesh, degree) <= self.most

    def is_quick(self, mesh: Mesh, degree: int) -> bool:
        """Whether such a trial would take a few seconds at most."""
        is_small = self.unknowns(mesh, degree) * self._work <= _QUICK[self._dim]
        return is_small and self._has_small_basis

    @property
    def obstacle(self) -> str:
        return (
            f"a finer mesh would pass the budget of {self.most:,} unknowns, so raise mesh_tol, or "
            "use more memory or a larger max_unknowns"
        )


def _unknowns_of(mesh: Mesh, degree: int) -> tuple[int, int]:
    """Those of one field, if it is continuous, and if no two cells share a node."""
    topology, variant, continuous = mesh.topology, basix.LagrangeVariant.equispaced, 0
    element = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), degree, variant)
    for dim, counts in enumerate(element.num_entity_dofs):
        if counts[0]:
            topology.create_entities(dim)
            continuous += counts[0] * topology.index_map(dim).size_global
    return continuous, element.dim * topology.index_map(topology.dim).size_global
