"""Solves with C, and the check that it has an inverse."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from fracdolfinx._errors import InputError, SolveError
from fracdolfinx._linear import settings
from fracdolfinx._linear.definiteness import is_definite
from fracdolfinx._linear.inner_product import InnerProduct
from fracdolfinx._linear.operator import Matrix, Operator
from fracdolfinx._linear.options import Options
from fracdolfinx._linear.solvers import DEEPEST, LinearSolver
from fracdolfinx._linear.unknowns import Unknowns

# bᵀ C⁻¹ b over bᵀ D⁻¹ b, for a random b and the diagonal D: near 1 if sound, 1/ε if singular.
_MOST_MAGNIFICATION = 1e10
_SEMIDEFINITE = 1 / _MOST_MAGNIFICATION  # of the diagonal: an eigenvalue within this is zero
_BELOW_NULL_PART = 0.01  # a random part is this far below its mean in one draw of a hundred


def solve_capacity(operator: Operator, right: np.ndarray) -> np.ndarray:
    """C⁻¹ right, on the free unknowns."""
    solver = LinearSolver(
        operator.unknowns, operator.at(operator.capacity_alone), _candidates(operator)
    )
    try:
        return solver.solve(right, DEEPEST)
    finally:
        solver.destroy()


def project(operator: Operator, load: np.ndarray) -> np.ndarray:
    """C⁻¹ load, on all unknowns: an initial value need not have the Dirichlet values."""
    own, matrix = operator.unknowns, operator.stiffness.petsc
    everything = Unknowns(own.comm, matrix, own.fixed[:0], own.dimension, ties=own.ties)
    try:
        return solve_capacity(Operator(everything, operator.matrices), load)
    finally:
        everything.destroy()


def has_inverse(operator: Operator, norm: InnerProduct) -> bool:
    """Whether C is definite, and not just semidefinite. An indefinite one is refused."""
    if _is_definite(operator, norm):
        return True
    if is_definite(operator, operator.capacity_alone, is_direct=True, margin=_SEMIDEFINITE):
        return False
    raise InputError(
        "C is singular or indefinite, and would create mass: the form c must not be negative for "
        "any function; check its coefficient, and the signs of its parts"
    )


def _is_definite(operator: Operator, norm: InnerProduct) -> bool:
    unknowns, (scaled, stronger) = operator.unknowns, _candidates(operator)
    if unknowns.size == 0 or _inverts(operator, norm, scaled):
        return True
    # Conjugate gradients stop at a negative direction, but a factorisation passes it.
    needs_inertia = _is_symmetric(operator) and stronger["ksp_type"] == "preonly"
    if needs_inertia and settings.has("mumps"):
        counting = settings.counting_pivots(unknowns.dimension)
        return _inverts(operator, norm, counting, needs_inertia=True)
    return _inverts(operator, norm, stronger) and (
        not needs_inertia or is_definite(operator, operator.capacity_alone, is_direct=True)
    )


def has_inverse_where_seen(
    unknowns: Unknowns, capacities: Sequence[Matrix], is_unseen: np.ndarray
) -> bool:
    """The same where a singular C is not zero. A nonsymmetric one, as Biot's, is not checked."""
    fixed = np.union1d(unknowns.fixed, np.flatnonzero(is_unseen)).astype(unknowns.fixed.dtype)
    seen = Unknowns(unknowns.comm, capacities[0].petsc, fixed, unknowns.dimension)
    try:
        if seen.size == 0:
            raise InputError("C is singular: the form c is zero on all free unknowns")
        if not all(matrix.symmetric for matrix in capacities):
            return True
        operator = Operator(seen, [*capacities, capacities[0]])  # K has the weight 0
        return has_inverse(operator, InnerProduct(seen, capacities))
    finally:
        seen.destroy()


def _is_symmetric(operator: Operator) -> bool:
    return all(matrix.symmetric for matrix in operator.capacities)


def _candidates(operator: Operator) -> list[Options]:
    return settings.for_capacity(operator.unknowns, symmetric=_is_symmetric(operator))


def _inverts(
    operator: Operator, norm: InnerProduct, options: Options, *, needs_inertia: bool = False
) -> bool:
    """A random vector has 1/√N of its length in any null space, which no solve can reach."""
    unknowns = operator.unknowns
    right = unknowns.random() * np.sqrt(norm.weights)
    solver = LinearSolver(unknowns, operator.at(operator.capacity_alone), [options])
    try:
        solution = solver.solve(right, _BELOW_NULL_PART / math.sqrt(unknowns.size))
        if needs_inertia and solver.negative_pivots():
            return False
    except SolveError:
        return False
    finally:
        solver.destroy()
    magnification = unknowns.total(solution @ right) / norm.length(right / norm.weights) ** 2
    return bool(0 < magnification < _MOST_MAGNIFICATION)
