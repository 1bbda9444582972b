"""Small solves at many points s, and where those fail: by modes for one term, else by LU."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Protocol

import numpy as np
from scipy import linalg

from fracdolfinx._reduction.small.modes import modes_of
from fracdolfinx._reduction.small.projection import WORST_CASE, Projection, Solve, Substitution
from fracdolfinx._reduction.small.singularities import roots
from fracdolfinx._reduction.small.weighted_solves import solve_weighted
from fracdolfinx._temporal.dense import TINY, has_cholesky_factor, scales_of, solve_scaled
from fracdolfinx._temporal.laws.lineage import own_matrices
from fracdolfinx._temporal.laws.storage import Laws, lineages_of, own_laws, weights_at
from fracdolfinx._temporal.spans import Span

_SCALE_STEP = 10.0  # between the |s| at which the terms' proportions are frozen
_FASTEST_RINGING = 1e3  # over the shortest lag; faster modes are sought with the last proportions
_CANDIDATES, _REFINEMENTS = 3, 8  # of growing modes; each refinement at least doubles the digits
# Constraints are modes of infinite speed, which rounding makes finite and of either sign: about
# 1/√ε times as fast as the scale that is frozen. Modes above this many times are not believed.
_FASTEST_UNDER_CONSTRAINTS = 1e4
_SKEW_BY_ROUNDING = 1e-10  # of a scaled entry, which sums the rounding of a million unknowns


class Resolvent(Protocol):
    """T(s)⁻¹ on the free columns.

    Attributes:
        solvers: For the solution, and for its check.
        has_real_singularities: Whether a contour may bend around the negative axis.
    """

    solvers: list[Solve]
    has_real_singularities: bool

    @property
    def singularities(self) -> np.ndarray:
        """Those in the upper half-plane, but off the negative axis."""


def resolvent_of(projection: Projection, laws: Laws, lags: Span) -> Resolvent:
    if projection.species is not None:
        return ChainResolvent(projection, laws, lags)
    if len(laws) == 1 and not projection.has_constraints:
        return ModalResolvent(projection, laws, lags)
    return FactorisedResolvent(projection, laws, lags)


class ModalResolvent:
    """One term, whose modes do not depend on s."""

    def __init__(self, projection: Projection, laws: Laws, lags: Span) -> None:
        (self._law,) = laws
        self.modes = modes_of(projection, self._law, lags)
        self.solvers: list[Solve] = [modes.solve for modes in self.modes]
        self.has_real_singularities = projection.symmetric and self._law.has_real_singularities

    @cached_property
    def singularities(self) -> np.ndarray:
        return np.concatenate([modes.singularities(self._law) for modes in self.modes])


class ChainResolvent:
    """A chain of species. T is triangular, so it is singular only where one's own block is."""

    def __init__(self, projection: Projection, laws: Laws, lags: Span) -> None:
        assert projection.species is not None
        members = np.unique(projection.species).tolist()
        terms = [own_matrices(lineages_of(laws), i) for i in members]
        self._own = [
            resolvent_of(projection.of_species(i, matrices), own_laws(laws, i), lags)
            for i, matrices in zip(members, terms, strict=True)
        ]
        self.has_real_singularities = all(own.has_real_singularities for own in self._own) and all(
            law.has_real_singularities for law in laws
        )
        self.solvers: list[Solve] = []
        for side in (0, 1):
            free = projection.free(check=side == 1)
            species = projection.species[: free.stop - free.start]
            columns = [np.flatnonzero(species == i) for i in members]
            pairs = zip(self._own, terms, strict=True)
            solvers = [partial(_with_own_weights, own.solvers[side], its) for own, its in pairs]
            self.solvers.append(Substitution(projection.matrices[:, free, free], columns, solvers))

    @cached_property
    def singularities(self) -> np.ndarray:
        return np.concatenate([np.zeros(0, complex), *(own.singularities for own in self._own)])


def _with_own_weights(
    solve: Solve, matrices: list[int], weights: np.ndarray, right: np.ndarray
) -> np.ndarray:
    return solve(weights[:, matrices], right)


class FactorisedResolvent:
    """Several terms, or constraints, which no one set of modes diagonalises.

    If all matrices are symmetric and each C_j is semidefinite, Im xᴴ T(s) x = Σ Im g_j(s) xᴴ C_j x
    has the sign of Im s, so T is singular only for real s.
    """

    def __init__(self, projection: Projection, laws: Laws, lags: Span) -> None:
        self._laws, self._lags, free = laws, lags, projection.free()
        self._matrices = projection.matrices[:, free, free].copy()
        self._worst = projection.rounding[:, 0, free]
        self._has_constraints = projection.has_constraints
        check = np.array([projection.perturbed(index) for index in range(len(laws) + 1)])
        # A conserved quantity must not drift. The check keeps a tiny rate that may be real.
        for matrices in (self._matrices, check) if projection.conserved else (self._matrices,):
            _zero_steady_columns(matrices[-1], self._worst[-1])
        self.solvers: list[Solve] = [
            partial(solve_weighted, self._matrices),
            partial(solve_weighted, check),
        ]
        self.has_real_singularities = (
            (projection.symmetric or _is_symmetric_but_for_signs(self._matrices))
            and all(law.has_real_singularities for law in laws)
            and _are_semidefinite(self._matrices[:-1], self._worst[:-1])
        )

    @cached_property
    def singularities(self) -> np.ndarray:
        """Found scale by scale, from the modes of the operator with its terms frozen there."""
        may_grow = not _are_semidefinite(self._matrices[-1:], self._worst[-1:])
        if not self._matrices.size or (self.has_real_singularities and not may_grow):
            return np.zeros(0, dtype=complex)
        count = np.log(_FASTEST_RINGING * self._lags.last / self._lags.first) / np.log(_SCALE_STEP)
        scales = _SCALE_STEP ** np.arange(count) / self._lags.last
        edges = [0, *(scales[1:] / _SCALE_STEP**0.5), np.inf]
        kept = []
        for scale, low, high in zip(scales, edges[:-1], edges[1:], strict=True):
            found = self._roots_frozen_at(np.abs(weights_at(self._laws, np.array([1j * scale]))[0]))
            # Frozen modes misplace a root a little, so neighbouring scales overlap.
            is_near = (np.abs(found) > low / 2) & (np.abs(found) < 2 * high)
            kept.append(found[is_near | (found.real > 0)])
        found = np.concatenate(kept)
        if not (may_grow or (found.real > 0).any()):
            return found
        found = found[np.argsort(-found.real)]
        refined = [self._refined(root) for root in found[:_CANDIDATES]]
        others = found[_CANDIDATES:]
        rightmost = max((root.real for root in refined), default=0.0)
        return np.append(refined, np.minimum(others.real, rightmost) + 1j * others.imag)

    def _roots_frozen_at(self, weights: np.ndarray) -> np.ndarray:
        """The roots of xᴴ T(s) x, for each eigenvector x of K against Σ w_j C_j."""
        storage = np.tensordot(weights[:-1], self._matrices[:-1], 1)
        inverses, vectors = linalg.eig(solve_scaled(self._matrices[-1] + storage / 2, storage))
        if self._has_constraints:
            vectors = vectors[:, _FASTEST_UNDER_CONSTRAINTS * np.abs(inverses) > 1]
        # The constraints' own rows hold only rounding, and in other units.
        tests = vectors.conj() * storage.any(axis=1)[:, None]
        quotients = np.einsum("im,kim->mk", tests, self._matrices @ vectors)
        stiffnesses = quotients[:, -1].real if self.has_real_singularities else quotients[:, -1]
        return roots(self._laws, np.maximum(quotients[:, :-1].real, 0), stiffnesses)

    def _refined(self, root: complex) -> complex:
        """Freeze the terms at the root itself, again and again, which converges to a true one."""
        for _ in range(_REFINEMENTS):
            s = np.array([max(root.real, 1 / self._lags.last) + 1j * root.imag])
            found = self._roots_frozen_at(weights_at(self._laws, s)[0])
            if not found.size:
                break
            # On the real axis every root is a lower bound, so the largest is the best.
            distances = -found.real if self.has_real_singularities else np.abs(found - root)
            root = found[np.argmin(distances)]
        return root


def _zero_steady_columns(stiffness: np.ndarray, worst: np.ndarray) -> None:
    """Where a whole row or column of K is rounding, make it exactly zero, in place."""
    errors = np.sqrt(worst[: len(stiffness)])
    is_rounding = np.abs(stiffness) <= WORST_CASE * np.outer(errors, errors)
    stiffness[is_rounding.all(axis=1)] = 0
    stiffness[:, is_rounding.all(axis=0)] = 0


def _is_symmetric_but_for_signs(matrices: np.ndarray) -> bool:
    """Whether all are, once the constraints' equations have their other sign."""
    signs = np.where(matrices[:-1].any(axis=(0, 2)), 1.0, -1.0)
    if (signs > 0).all():
        return False
    for matrix in signs[:, None] * matrices:
        scales = scales_of(np.abs(matrix))
        if (np.abs(matrix - matrix.T) * np.outer(scales, scales)).max() > _SKEW_BY_ROUNDING:
            return False
    return True


def _are_semidefinite(matrices: np.ndarray, worst: np.ndarray) -> bool:
    """Whether the symmetric part of each is, once its diagonal gains the rounding of a row."""
    return all(
        has_cholesky_factor(
            (matrix + matrix.T) / 2 + np.diag(WORST_CASE * len(matrix) * errors + TINY)
        )
        for matrix, errors in zip(matrices, worst, strict=True)
    )
