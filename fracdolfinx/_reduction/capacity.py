"""Solves with C, and the check that it has an inverse."""

from __future__ import annotations

import math

import numpy as np

from fracdolfinx._reduction import settings
from fracdolfinx._reduction.pencil import Pencil
from fracdolfinx._reduction.solvers import LinearSolver, SolveError


def solve_capacity(pencil: Pencil, right: np.ndarray, tolerance: float = 1e-14) -> np.ndarray:
    """Apply the inverse of C, on the free unknowns."""
    solver = LinearSolver(pencil, pencil.shifted(None, 0), settings.for_capacity(pencil))
    try:
        return solver.solve(right, tolerance)
    finally:
        solver.destroy()


def check_capacity(pencil: Pencil) -> None:
    """A random vector has a part in any null space, which no solve can reach."""
    if pencil.size == 0:
        return
    right = pencil.random() * np.sqrt(pencil.masses)
    try:
        solution = solve_capacity(pencil, right, 1e-2 / math.sqrt(pencil.size))
        amplification = (
            float(pencil.total(solution @ right)) / pencil.norm(right / pencil.masses) ** 2
        )
    except SolveError:
        amplification = math.inf
    if not 0 < amplification < 1e10:
        raise ValueError(
            "C is singular or indefinite: the form c must be positive for every non-zero "
            "function; check its coefficient, its components and its quadrature degree"
        )
