"""Solves with C, and the check that it has an inverse."""

from __future__ import annotations

import math

import numpy as np

from fracdolfinx._reduction import settings
from fracdolfinx._reduction.definiteness import is_definite
from fracdolfinx._reduction.options import Options
from fracdolfinx._reduction.pencil import Pencil
from fracdolfinx._reduction.solvers import LinearSolver, SolveError


def solve_capacity(pencil: Pencil, right: np.ndarray) -> np.ndarray:
    """Apply the inverse of C, on the free unknowns."""
    return _solve(pencil, settings.for_capacity(pencil), right, 1e-14)


def check_capacity(pencil: Pencil) -> None:
    """Refuse a C that is singular or indefinite."""
    scaled, factorised = settings.for_capacity(pencil)
    if pencil.size == 0 or _inverts(pencil, scaled):
        return
    # Conjugate gradients stop at a negative direction, but a factorisation passes it.
    if not _inverts(pencil, factorised) or (
        pencil.symmetric_capacity and not is_definite(pencil, None, 0, is_direct=True)
    ):
        raise ValueError(
            "C is singular or indefinite: the form c must be positive for every non-zero "
            "function; check its coefficient, its components and its quadrature degree"
        )


def _inverts(pencil: Pencil, options: Options) -> bool:
    """A random vector has a part in any null space, which no solve can reach."""
    right = pencil.random() * np.sqrt(pencil.masses)
    try:
        solution = _solve(pencil, [options], right, 1e-2 / math.sqrt(pencil.size))
    except SolveError:
        return False
    amplification = float(pencil.total(solution @ right)) / pencil.norm(right / pencil.masses) ** 2
    return 0 < amplification < 1e10


def _solve(
    pencil: Pencil, candidates: list[Options], right: np.ndarray, tolerance: float
) -> np.ndarray:
    solver = LinearSolver(pencil, pencil.shifted(None, 0), candidates)
    try:
        return solver.solve(right, tolerance)
    finally:
        solver.destroy()
