"""The species' assembled problems, joined into that of a chain."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from fracdolfinx._discrete.problem import DiscreteProblem, InputVectors
from fracdolfinx._linear.inner_product import InnerProduct
from fracdolfinx._linear.operator import Matrix, Operator
from fracdolfinx._linear.options import UserOptions
from fracdolfinx._linear.shifted import ShiftedSolvers
from fracdolfinx._linear.unknowns import Unknowns
from fracdolfinx._temporal.data.inputs import Input
from fracdolfinx._temporal.data.timeline import Timeline
from fracdolfinx._temporal.laws.lineage import Lineage, own_matrices
from fracdolfinx._temporal.laws.storage import Laws, lineages_of, weights_at

_ROUGH = 1e-3  # the accuracy of the solves that only tell each species' size

# (species, its own weights, a right-hand side) -> the solution
SpeciesSolve = Callable[[int, np.ndarray, np.ndarray], np.ndarray]


class OwnedInput(NamedTuple):
    """The species that an input belongs to, and its vectors on that species' own unknowns."""

    species: int
    vectors: InputVectors


class ChainNorm(InnerProduct):
    """The species' own norms, each times its scale."""

    def __init__(self, unknowns: Unknowns, own: Sequence[InnerProduct], scales: np.ndarray) -> None:
        self.unknowns, self.matrices, self.scales = unknowns, [], scales
        self.load_weights = stacked([norm.weights for norm in own])
        self.weights = self.load_weights * np.tile(scales**2, len(own[0].weights))


class DiscreteChain:
    """A vector of the chain holds the values of all species at each node in turn.

    It has the attributes of :class:`DiscreteProblem` that need no matrix of the whole.

    Attributes:
        members: The species' own problems.
        lineages: Those of the terms.
        origins: Those of the timeline's inputs.
    """

    def __init__(self, members: Sequence[DiscreteProblem], laws: Laws, user: UserOptions) -> None:
        self.members, self.lineages = list(members), lineages_of(laws)
        timelines = [member.timeline for member in members]
        self.timeline: Timeline = replace(
            timelines[0],
            inputs=tuple(item for timeline in timelines for item in timeline.inputs),
            starts=np.unique(np.concatenate([timeline.starts for timeline in timelines])),
        )
        self.origins = [OwnedInput(i, own) for i, m in enumerate(members) for own in m.vectors]
        self.vectors = [*map(self._spread, self.timeline.inputs, self.origins)]
        self.unknowns = _stacked_unknowns([member.unknowns for member in members])
        sizes = self._sizes(laws, user)
        scales = (sizes.max() or 1.0) / np.where(sizes > 0, sizes, sizes.max() or 1.0)
        self.norm = ChainNorm(self.unknowns, [member.norm for member in members], scales)

    @property
    def species_count(self) -> int:
        return len(self.members)

    def operator(self, species: int, stage: int) -> Operator:
        member = self.members[species]
        return member.operators[self._own_stage(member, stage)]

    def conserved(self, stage: int) -> int:
        return min(self.operator(i, stage).conserved for i in range(self.species_count))

    def capacity(self, lineage: Lineage) -> Matrix:
        """The matrix of a term, from its origin's unknowns to its species' equations."""
        return self.members[lineage.origin].operators[0].capacities[lineage.region]

    def with_descendants(self, ancestors: set[int]) -> list[int]:
        return sorted({x.species for x in self.lineages if x.origin in ancestors})

    def split(self, vectors: np.ndarray) -> list[np.ndarray]:
        """A copy of each species' part."""
        count = self.species_count
        return [vectors[..., species::count].copy() for species in range(count)]

    def placed(self, species: int, vectors: np.ndarray) -> np.ndarray:
        """One species' vectors, with zeros for the others."""
        whole = np.zeros((*vectors.shape[:-1], self.species_count * vectors.shape[-1]))
        whole[..., species :: self.species_count] = vectors
        return whole

    def substitute(self, weights: np.ndarray, right: np.ndarray, solve: SpeciesSolve) -> np.ndarray:
        """T⁻¹ right, one species after another, each with its ancestors as loads."""
        found: list[np.ndarray] = []
        for species, load in enumerate(self.split(right)):
            unknowns = self.members[species].unknowns
            for weight, lineage in zip(weights[:-1], self.lineages, strict=True):
                if lineage.origin != lineage.species == species:
                    matrix = self.capacity(lineage).petsc
                    load -= weight * unknowns.apply_to_any(matrix, found[lineage.origin])
            own = weights[own_matrices(self.lineages, species)]
            found.append(solve(species, own, unknowns.restrict(load)))
        return stacked(found)

    def images(self, stage: int, fields: Sequence[np.ndarray]) -> np.ndarray:
        """Σ A_k x_k, with a vector of the chain for each term and then one for K."""
        count, total = self.species_count, np.zeros_like(fields[-1])
        for k, species, origin, matrix in self._blocks(stage):
            unknowns = self.members[origin].unknowns
            total[species::count] += unknowns.apply_to_any(matrix.petsc, fields[k][origin::count])
        return total

    def tested(self, stage: int, weight: np.ndarray) -> np.ndarray:
        """weightᵀ A, for each term's matrix and then for K."""
        rows, weights = np.zeros((len(self.lineages) + 1, len(weight))), self.split(weight)
        for k, species, origin, matrix in self._blocks(stage):
            own = self.members[origin].unknowns.apply(
                matrix.petsc, weights[species], transposed=True
            )
            rows[k, origin :: self.species_count] = own
        return rows

    def destroy(self) -> None:
        for member in self.members:
            member.destroy()
        self.unknowns.destroy()

    def _blocks(self, stage: int) -> list[tuple[int, int, int, Matrix]]:
        """Each block's A_k, the species of its rows and of its columns, and its matrix."""
        terms = [(k, x.species, x.origin, self.capacity(x)) for k, x in enumerate(self.lineages)]
        species = range(self.species_count)
        return terms + [(-1, i, i, self.operator(i, stage).stiffness) for i in species]

    def _own_stage(self, member: DiscreteProblem, stage: int) -> int:
        start = self.timeline.starts[stage]
        return int(np.searchsorted(member.timeline.starts, start, side="right")) - 1

    def _spread(self, item: Input, origin: OwnedInput) -> InputVectors:
        """Mass that enters through a memory is a load on its descendants too."""
        loads, boundary, field = (self.placed(origin.species, part) for part in origin.vectors)
        if item.has_load_for_each_term:
            own = origin.vectors.loads
            loads = np.array(
                [
                    self.placed(x.species, own[x.region] * (x.origin == origin.species))
                    for x in self.lineages
                ]
            )
        return InputVectors(loads, boundary, field)

    def _sizes(self, laws: Laws, user: UserOptions) -> np.ndarray:
        """About the largest norm of each species: that of s û, for the s of t_range's two ends."""
        timeline, sizes = self.timeline, np.zeros(self.species_count)
        waiting = set(range(len(timeline.inputs)))
        for stage in range(len(timeline.starts)):
            beginning = sorted(waiting.intersection(timeline.acting(stage)))
            waiting.difference_update(beginning)
            if not beginning:
                continue
            solvers = [ShiftedSolvers(self.operator(i, stage), user) for i in range(len(sizes))]
            try:
                for s in sorted({1 / time for time in timeline.span}):
                    for index in beginning:
                        parts = self.split(self._trial(index, stage, laws, s, solvers))
                        norms = [m.norm(x) for m, x in zip(self.members, parts, strict=True)]
                        sizes = np.maximum(sizes, norms)
            finally:
                for solver in solvers:
                    solver.release()
        return sizes

    def _trial(
        self, index: int, stage: int, laws: Laws, s: float, solvers: Sequence[ShiftedSolvers]
    ) -> np.ndarray:
        """About s û for one input, at the largest value of its signal."""
        item, (loads, boundary, _) = self.timeline.inputs[index], self.vectors[index]
        point, values = np.array([s + 0j]), boundary.sum(axis=0)
        weights = weights_at(laws, point)[0].real
        factors = np.array([factor[0].real for factor in item.factors(laws, point)])
        load = factors @ loads - self.images(stage, [weight * values for weight in weights])

        def solve(species: int, own: np.ndarray, right: np.ndarray) -> np.ndarray:
            is_zero = not self.members[species].unknowns.peak(right)
            return right if is_zero else solvers[species].solve(own, right, _ROUGH)

        size = item.typical_size(s, self.timeline.samples)
        return size * (values + self.substitute(weights, load, solve))


def stacked(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Vectors of the chain, from those of each species."""
    whole = np.stack(parts, axis=-1)
    return whole.reshape(*whole.shape[:-2], whole.shape[-2] * whole.shape[-1])


def _stacked_unknowns(own: Sequence[Unknowns]) -> Unknowns:
    first, count = own[0], len(own)
    fixed = np.sort(np.concatenate([count * x.fixed + species for species, x in enumerate(own)]))
    size = count * first.local_size, None
    pattern = PETSc.Mat().createAIJ((size, size), nnz=0, comm=first.comm)
    try:
        return Unknowns(first.comm, pattern, fixed, first.dimension)
    finally:
        pattern.destroy()
