"""The operator and the loads on a basis, as small arrays, and Galerkin's equations for them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fracdolfinx._reduction.small.weighted_solves import solve_weighted
from fracdolfinx._temporal.dense import EPS, quadratic_norms

WORST_CASE = 4  # what is within so many times its worst rounding error counts as zero

# (weights [node, matrix], right-hand sides [node, free column]) -> amplitudes [node, free column]
Solve = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Forcing(NamedTuple):
    """What drives the free columns, at each node. The arrays cover only the leading columns."""

    loads: np.ndarray  # [node, load]: the factor on each load
    lifted: np.ndarray  # [node, lift]: the amplitudes of the Dirichlet lifts
    past: np.ndarray  # [term, node, column]: earlier stages act as the load Σ C_j W past_j

    @classmethod
    def sum_of(cls, forcings: Sequence[Forcing], factors: Sequence[np.ndarray]) -> Forcing:
        """Each is multiplied by its factor [node]."""

        def total(arrays: Sequence[np.ndarray]) -> np.ndarray:
            widest = max(arrays, key=lambda array: array.shape[-1])
            summed = np.zeros(widest.shape, dtype=complex)
            for array, factor in zip(arrays, factors, strict=True):
                summed[..., : array.shape[-1]] += factor[:, None] * array
            return summed

        return cls(*map(total, zip(*forcings, strict=True)))


@dataclass(frozen=True, eq=False)
class Projection:
    """The problem of one stage on a basis W.

    Attributes:
        matrices: Wᵀ A W for each term's C, and then for K.
        gram: The same for the matrix of the norm.
        loads: Wᵀ b, as [load, column].
        rounding: In each wᵀ A w, as [matrix, (worst, typical), column].
        prescribed: How many columns come first and are not solved for. They lift Dirichlet
            values, or carry the past.
        checked: The error estimate compares with the solution on this many columns.
        checked_otherwise: The same, under any other memory than the basis was built for.
        inexactness: The relative error left by iterative solves, which that check shares.
        conserved: How many eigenvalues are zero by the forms, and not just tiny.
        sketches: Those of the columns, by which sums over several bases are measured.
        load_sketches: Those of the loads, as fields.
        has_constraints: Whether C is singular.
        power: The β with which C (C⁻¹K)^β stands for K. Only the modes apply it.
        species: In a chain, that of each free column. ``symmetric`` and ``conserved`` then hold
            for each species by itself.
        species_scales: The factor on each species in the norm.
    """

    matrices: np.ndarray
    gram: np.ndarray
    loads: np.ndarray
    rounding: np.ndarray
    prescribed: int
    symmetric: bool
    checked: int
    checked_otherwise: int
    inexactness: float = 0.0
    conserved: int = 0
    sketches: np.ndarray | None = None
    load_sketches: np.ndarray | None = None
    has_constraints: bool = False
    power: float = 1.0
    species: np.ndarray | None = None
    species_scales: np.ndarray | None = None

    @property
    def size(self) -> int:
        return len(self.gram)

    @property
    def capacities(self) -> np.ndarray:
        return self.matrices[:-1]

    @property
    def stiffness(self) -> np.ndarray:
        return self.matrices[-1]

    @cached_property
    def scales(self) -> np.ndarray:
        """The norm of each column; a lift has the size of its Dirichlet values."""
        return np.sqrt(np.abs(self.gram.diagonal()))

    @cached_property
    def for_another_memory(self) -> Projection:
        is_same = self.checked == self.checked_otherwise
        return self if is_same else replace(self, checked=self.checked_otherwise)

    def free(self, *, check: bool = False) -> slice:
        """The columns that the solution, or its check, is solved for."""
        return slice(self.prescribed, self.checked if check else self.size)

    def state(
        self, weights: np.ndarray, forcing: Forcing, solve: Solve, *, check: bool = False
    ) -> np.ndarray:
        """The amplitudes a, as [node, column], for which the free columns V see no residual:

        Vᵀ T V a_free = Vᵀ (Σ f_l b_l + Σ C_j W past_j − T W a_lifted)
        """
        (loads, lifted, past), free = forcing, self.free(check=check)
        right = loads @ self.loads[:, free]
        for weight, matrix in zip(weights.T, self.matrices, strict=True):
            right -= (weight[:, None] * lifted) @ matrix[free, : lifted.shape[1]].T
        for carried, capacity in zip(past, self.capacities, strict=True):
            right += carried @ capacity[free, : past.shape[2]].T
        state = np.zeros((len(weights), self.size), dtype=complex)
        state[:, : lifted.shape[1]] = lifted
        state[:, free] = solve(weights, right)
        return state

    def factorised_state(
        self, weights: np.ndarray, forcing: Forcing, *, check: bool = False
    ) -> np.ndarray:
        """The same by one factorisation a node, which is the fastest way for a few nodes."""
        free = self.free(check=check)
        matrices = self.matrices[:, free, free]
        solve: Solve = partial(solve_weighted, matrices)
        if self.species is not None:
            species = self.species[: matrices.shape[1]]
            members = [np.flatnonzero(species == i) for i in np.unique(species)]
            own = [partial(_solve_block, matrices[:, c[:, None], c]) for c in members]
            solve = Substitution(matrices, members, own)
        return self.state(weights, forcing, solve, check=check)

    def of_species(self, species: int, matrices: list[int]) -> Projection:
        """One species of a chain by itself, on its free columns, with some of the matrices."""
        own = self.prescribed + np.flatnonzero(self.species == species)
        return Projection(
            matrices=self.matrices[np.ix_(matrices, own, own)],
            gram=self.gram[np.ix_(own, own)],
            loads=self.loads[:, own],
            rounding=self.rounding[matrices][..., own],
            prescribed=0,
            symmetric=self.symmetric,
            checked=int(np.count_nonzero(own < self.checked)),
            checked_otherwise=int(np.count_nonzero(own < self.checked_otherwise)),
            conserved=self.conserved,
        )

    def perturbed(self, index: int) -> np.ndarray:
        """One matrix on the check's columns, with its rounding errors thrown anew.

        Solution and check would otherwise share them. Exact zeros stay as they are.
        """
        free = self.free(check=True)
        matrix, typical = self.matrices[index, free, free], self.rounding[index, 1, free]
        throws = np.random.default_rng(0).uniform(-1, 1, matrix.shape)
        sizes = np.outer(np.sqrt(typical), np.sqrt(typical)) + EPS * np.abs(matrix)
        noise = throws * sizes * (matrix != 0)
        return matrix + ((noise + noise.T) / 2 if self.symmetric else noise)

    def norms(self, amplitudes: np.ndarray) -> np.ndarray:
        """√(aᴴ G a) for amplitudes [row, column], with the Gram matrix G."""
        if np.iscomplexobj(amplitudes):
            return np.hypot(self.norms(amplitudes.real), self.norms(amplitudes.imag))
        return quadratic_norms(amplitudes, self.gram)


class Substitution:
    """Solves for one species after another, given each one's columns and a solver for its block."""

    def __init__(
        self, matrices: np.ndarray, members: Sequence[np.ndarray], solvers: Sequence[Solve]
    ) -> None:
        self._members, self._solvers = members, solvers
        self._couplings: list[list[tuple[int, int, np.ndarray]]] = [[] for _ in members]
        for ancestor, species in itertools.combinations(range(len(members)), 2):
            blocks = matrices[:, members[species][:, None], members[ancestor]]
            terms = np.flatnonzero(blocks.any(axis=(1, 2))).tolist()
            self._couplings[species] += [(term, ancestor, blocks[term].T) for term in terms]

    def __call__(self, weights: np.ndarray, right: np.ndarray) -> np.ndarray:
        whole = np.zeros_like(right, dtype=complex)
        found: list[np.ndarray] = []
        for own, solve, couplings in zip(
            self._members, self._solvers, self._couplings, strict=True
        ):
            load = right[:, own] + 0j
            for term, ancestor, block in couplings:
                load -= weights[:, [term]] * (found[ancestor] @ block)
            found.append(solve(weights, load) if own.size else load)
            whole[:, own] = found[-1]
        return whole


def _solve_block(matrices: np.ndarray, weights: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Most of a chain's terms are zero on any one species."""
    is_used = matrices.any(axis=(1, 2))
    return solve_weighted(matrices[is_used], weights[:, is_used], right)


def applied(weights: np.ndarray, forcing: Forcing, state: np.ndarray) -> np.ndarray:
    """The amplitudes y_k, as [matrix, node, column], in the equation Σ A_k W y_k = Σ f_l b_l.

    For a term, y is the storage g a − past. For K it is the state a.
    """
    amplitudes = weights.T[:, :, None] * state
    amplitudes[:-1, :, : forcing.past.shape[2]] -= forcing.past
    return amplitudes
