"""How each basis of a chain starts, and how it grows.

Species that differ only in a constant retardation, as is usual, have solutions in one Krylov
space, so each solve serves them all. Otherwise the chain is solved at complex points.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from fracdolfinx._discrete.chain import DiscreteChain
from fracdolfinx._discrete.problem import InputVectors
from fracdolfinx._linear.complex_solver import ComplexSolver
from fracdolfinx._linear.operator import ROW_ROUNDING, Matrix, Operator, row_maxima
from fracdolfinx._linear.options import UserOptions
from fracdolfinx._reduction.bases.basis import Basis
from fracdolfinx._reduction.bases.chain_basis import ChainBasis
from fracdolfinx._reduction.bases.growth import CHECK_COLUMNS, Enricher
from fracdolfinx._reduction.bases.interpolation import Interpolation
from fracdolfinx._reduction.bases.krylov import RationalKrylov
from fracdolfinx._reduction.bases.shifts import ScaledLaw
from fracdolfinx._reduction.bases.starter import BasisRequest, Starter, needs_sketches
from fracdolfinx._reduction.small.response import Setting
from fracdolfinx._temporal.laws.lineage import own_matrices
from fracdolfinx._temporal.laws.storage import own_laws

# The check goes back two rounds, and must go back as far for each species as for a single one.
_COLUMNS_A_ROUND = CHECK_COLUMNS // 2


class ChainStarter:
    """Owns a :class:`Starter` for each species, with its solvers."""

    def __init__(
        self, problem: DiscreteChain, requests: list[BasisRequest], options: UserOptions
    ) -> None:
        self._problem, setting = problem, requests[0].setting
        self._stage, self._laws = setting.stage, setting.laws
        self._starters: dict[int, Starter] = {}
        self._requests, self._options = requests, options
        self._served = cache(self._laws_of_one_krylov_space)

    def start(self, request: BasisRequest, accuracy: float) -> tuple[ChainBasis, Enricher]:
        problem, setting = self._problem, request.setting
        if setting.history is not None:
            lifts = [self._lifts(*problem.origins[index], accuracy) for index in setting.inputs]
            prescribed = problem.split(np.vstack([*lifts, request.carried]))
            parts = [*map(self._basis_with, range(problem.species_count), prescribed)]
            return self._interpolated(request, parts, range(len(parts)), accuracy)
        root, vectors = problem.origins[setting.inputs[0]]
        starter, reached = self._starter(root), problem.with_descendants({root})
        parts = [
            self._basis_with(species, lifts, vectors.loads if species == root else None)
            for species, lifts in enumerate(problem.split(self._lifts(root, vectors, accuracy)))
        ]
        if self.takes_points(request):
            return self._interpolated(request, parts, reached, accuracy)
        starter.seed(parts[root])
        basis = self._joined(request, parts, reached)
        own = replace(setting, laws=own_laws(self._laws, root))
        return basis, _SharedKrylov(basis, starter, own, accuracy)

    def takes_points(self, request: BasisRequest) -> bool:
        """Whether its basis grows by solves at complex points."""
        setting, origins = request.setting, self._problem.origins
        return setting.history is not None or not self._served(origins[setting.inputs[0]].species)

    def release(self) -> None:
        for starter in self._starters.values():
            starter.release()

    def _operator(self, species: int) -> Operator:
        return self._problem.operator(species, self._stage)

    def _starter(self, species: int) -> Starter:
        if species not in self._starters:
            self._starters[species] = Starter(
                self._operator(species),
                self._problem.members[species].norm,
                own_laws(self._laws, species),
                self._requests,
                self._options,
                served=self._served(species),
            )
        return self._starters[species]

    def _lifts(self, species: int, vectors: InputVectors, accuracy: float) -> np.ndarray:
        """Those of one species' input, as vectors of the chain."""
        lifts = [self._starter(species).lift(values, accuracy) for values in vectors.boundary]
        return self._problem.placed(species, np.reshape(lifts, vectors.boundary.shape))

    def _laws_of_one_krylov_space(self, root: int) -> list[ScaledLaw] | None:
        """Those of a species and its descendants, unless their matrices differ too much."""
        served = []
        for species in self._problem.with_descendants({root}):
            if (factor := _capacity_factor(self._operator(species), self._operator(root))) is None:
                return None
            served.append((factor, own_laws(self._laws, species)[0]))
        return served

    def _joined(
        self, request: BasisRequest, parts: list[Basis], reached: Sequence[int]
    ) -> ChainBasis:
        sketched = needs_sketches(self._requests)
        return ChainBasis(
            self._problem, self._stage, parts, request.loads, reached, sketched=sketched
        )

    def _basis_with(
        self, species: int, prescribed: np.ndarray, loads: np.ndarray | None = None
    ) -> Basis:
        norm = self._problem.members[species].norm
        return Basis(
            self._operator(species), norm, prescribed[:0] if loads is None else loads, prescribed
        )

    def _interpolated(
        self, request: BasisRequest, parts: list[Basis], reached: Sequence[int], accuracy: float
    ) -> tuple[ChainBasis, Enricher]:
        problem, starters = self._problem, {i: self._starter(i) for i in reached}
        least_weights = np.zeros(len(self._laws) + 1)
        for species, starter in starters.items():
            starter.seed(parts[species])
            least_weights[own_matrices(problem.lineages, species)] = starter.least_weights
        basis = self._joined(request, parts, reached)
        solver = _ChainSolver(
            problem, {i: starter.complex_solver for i, starter in starters.items()}
        )
        return basis, _ChainInterpolation(basis, solver, least_weights, request.setting, accuracy)


class _SharedKrylov(RationalKrylov):
    """Krylov steps on the first species' matrices, whose columns all of its descendants take."""

    def __init__(
        self, chain: ChainBasis, starter: Starter, setting: Setting, target: float
    ) -> None:
        root = chain.parts[chain.reached[0]]
        super().__init__(root, starter.solvers, starter.shifts, setting, target)
        self._chain, self._served, self._shared = chain, starter.served, root.prescribed
        self._share()

    def add_round(self) -> None:
        wanted = self._basis.size + _COLUMNS_A_ROUND
        while (before := self._basis.size) < wanted:
            super().add_round()
            if self._basis.size == before:
                break
        self._share()

    def widen(self) -> None:
        for _ in range(_COLUMNS_A_ROUND):
            super().widen()
        self._share()

    def _weights_at(self, s: np.ndarray) -> np.ndarray:
        """Those of a random species at each point."""
        each = np.array([factor * law.g(s) for factor, law in self._served])
        chosen = each[self._random.integers(len(each), size=len(s)), np.arange(len(s))]
        return np.column_stack([chosen, np.ones_like(s)])

    def _share(self) -> None:
        for column in self._basis.columns[self._shared :]:
            for species in self._chain.reached[1:]:
                self._chain.parts[species].add(column.copy())
        self._shared = self._basis.size
        self._chain.catch_up()


class _ChainInterpolation(Interpolation):
    """A point adds only two columns to each species, so a round takes two points."""

    def add_round(self) -> None:
        super().add_round()
        super().add_round()


class _ChainSolver:
    """Solves at complex points, for the species that have ``solvers``. The others stay zero."""

    def __init__(self, problem: DiscreteChain, solvers: dict[int, ComplexSolver]) -> None:
        self._problem, self._solvers = problem, solvers

    @property
    def is_direct(self) -> bool:
        return all(solver.is_direct for solver in self._solvers.values())

    def solve(
        self, weights: np.ndarray, right: np.ndarray, accuracy: float, size: float = 0.0
    ) -> np.ndarray:
        def solve(species: int, own: np.ndarray, load: np.ndarray) -> np.ndarray:
            if species not in self._solvers:
                return np.zeros_like(load)
            own_size = size / self._problem.norm.scales[species]
            return self._solvers[species].solve(own, load, accuracy, own_size)

        return self._problem.substitute(weights, right, solve)


def _capacity_factor(operator: Operator, other: Operator) -> float | None:
    """Its C over the other's, if each has one term, and they differ in nothing but that factor."""
    unknowns = operator.unknowns
    has_same_unknowns = unknowns.everywhere(
        np.array(np.array_equal(unknowns.fixed, other.unknowns.fixed))
    )
    if len(operator.capacities) > 1 or not has_same_unknowns:
        return None
    own, others = unknowns.total([x.capacities[0].diagonal.sum() for x in (operator, other)])
    probe = np.random.default_rng(unknowns.comm.rank).random(unknowns.local_size) - 0.5

    def is_multiple(first: Matrix, factor: float, second: Matrix) -> bool:
        gap = unknowns.apply(first.petsc, probe) - factor * unknowns.apply(second.petsc, probe)
        return unknowns.everywhere(np.abs(gap) <= ROW_ROUNDING * row_maxima(first.petsc, np.abs))

    factor = float(own / others)
    is_alike = is_multiple(operator.stiffness, 1, other.stiffness)
    return (
        factor
        if is_alike and is_multiple(operator.capacities[0], factor, other.capacities[0])
        else None
    )
