"""Solves with an operator at real weights."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
from petsc4py import PETSc

from fracdolfinx._errors import SolveError
from fracdolfinx._linear import settings
from fracdolfinx._linear.hierarchy import Hierarchy
from fracdolfinx._linear.operator import Operator
from fracdolfinx._linear.options import UserOptions
from fracdolfinx._linear.solvers import PROVING_DEPTH, STEADY_ITERATIONS, LinearSolver
from fracdolfinx._machine import memory_of

_log = logging.getLogger(__name__)

_FOR_FACTORS = 0.3  # of the memory; a further one, the matrices and the bases need the rest


class ShiftedSolvers:
    """A solver for each set of weights, set up when first used, and kept while memory allows.

    Attributes:
        is_users: Whether the user's options replace the automatic choice.
        insists_on_multigrid: Whether the user asked for the solver's own multigrid.
        are_direct: Whether the systems are factorised, for as long as memory allows.
    """

    def __init__(self, operator: Operator, user: UserOptions) -> None:
        self.operator, self.user = operator, user
        self.insists_on_multigrid = settings.asks_for_own_multigrid(user)
        self.is_users = bool(user.linear or user.setup_ksp) and not self.insists_on_multigrid
        if self.insists_on_multigrid:
            self.are_direct = False
            user.used.update(user.linear)
        elif self.is_users:
            self.are_direct = settings.for_user(operator, user.linear)["ksp_type"] == "preonly"
        else:
            self.are_direct = settings.prefers_direct(operator)
        self._solvers: dict[tuple[float, ...], LinearSolver] = {}
        self._is_incomplete = self._is_full = False
        self._hierarchy: Hierarchy | None = None
        self._coarsened_at = np.full(len(operator.matrices), np.inf)

    def try_incomplete(self, lowest: np.ndarray, smooth: np.ndarray, *, takes_points: bool) -> None:
        """Take ILU for all solves, if it is quick on a ``smooth`` load at the ``lowest`` weights.

        That is its hardest case. It sets up in a thirtieth of the time of a factorisation.
        """
        unknowns = self.operator.unknowns
        if (
            self.is_users
            or self.insists_on_multigrid
            or not settings.may_skip_coarse_levels(self.operator, takes_points=takes_points)
        ):
            return
        options = settings.incomplete(unknowns.comm.size, STEADY_ITERATIONS, unknowns.dimension)
        trial = LinearSolver(unknowns, self.operator.at(lowest), [options])
        try:
            trial.solve(unknowns.restrict(smooth.copy()), PROVING_DEPTH)
        except SolveError:
            trial.destroy()
        else:
            trial.fall_back_on(settings.last_resorts(self.operator, may_rescue=True))
            self._solvers[tuple(lowest)] = trial
            self._is_incomplete, self.are_direct = True, False

    def solve(
        self,
        weights: np.ndarray,
        right: np.ndarray,
        tolerance: float,
        lowest: np.ndarray | None = None,
    ) -> np.ndarray:
        """T⁻¹ right. ``lowest`` are the lowest weights to come, whose coarse levels serve all."""
        key = tuple(weights)
        if key not in self._solvers:
            self._solvers[key] = self._solver_to_keep(weights, lowest)
        with self.advising():
            solve = partial(self._solvers[key].solve, tolerance=tolerance)
            return self.operator.solved(solve, right)

    def new_solver(
        self, weights: np.ndarray, lowest: np.ndarray | None, *, is_direct: bool
    ) -> LinearSolver:
        """A solver that the caller owns. The user's options come before ``is_direct``."""
        operator, unknowns = self.operator, self.operator.unknowns
        matrix, symmetric = operator.at(weights), operator.symmetric
        if self.is_users:
            chosen = settings.for_user(operator, self.user.linear)
            return LinearSolver(unknowns, matrix, [chosen], user=self.user)
        if is_direct:
            candidates = settings.factorisations(operator, symmetric=symmetric)
            return LinearSolver(unknowns, matrix, candidates)
        if self._is_incomplete:
            first = settings.incomplete(unknowns.comm.size, STEADY_ITERATIONS, unknowns.dimension)
            return LinearSolver(
                unknowns, matrix, [first, *settings.last_resorts(operator, may_rescue=True)]
            )
        lowest = weights if lowest is None else np.minimum(weights, lowest)
        if (lowest < self._coarsened_at).any() and settings.has("hypre"):
            self._coarsen(lowest, matrix if (lowest == weights).all() else None)
        candidates = settings.last_resorts(operator, may_rescue=not self.insists_on_multigrid)
        if self._hierarchy is None:
            return LinearSolver(unknowns, matrix, candidates)
        cycle = settings.shared_multigrid(
            self._hierarchy.sizes, symmetric=symmetric, ranks=unknowns.comm.size
        )
        terms = (term.petsc for term in operator.matrices)
        added = list(zip(weights - self._coarsened_at, terms, strict=True))
        fill = partial(self._hierarchy.fill, added=added)
        return LinearSolver(unknowns, matrix, [cycle, *candidates], fill=fill)

    @contextmanager
    def advising(self) -> Iterator[None]:
        """Add to a solver's failure what the user can do about it."""
        try:
            yield
        except SolveError as error:
            advice = "change or drop petsc_options" if self.user.given else "try petsc_options"
            raise SolveError(f"{error}; {advice}") from error

    def release(self) -> None:
        """Free all solvers. Later solves set up new ones."""
        while self._solvers:
            self._solvers.popitem()[1].destroy()
        if self._hierarchy is not None:
            self._hierarchy.destroy()
        self._is_full = False
        self._hierarchy, self._coarsened_at = None, np.full_like(self._coarsened_at, np.inf)

    def _solver_to_keep(self, weights: np.ndarray, lowest: np.ndarray | None) -> LinearSolver:
        """Once no further factors fit, ILU comes first. If that fails, the shifts take turns."""
        operator, unknowns = self.operator, self.operator.unknowns
        held = {key: size for key, x in self._solvers.items() if (size := x.bytes_of_factors)}
        allowed = _FOR_FACTORS * memory_of(unknowns.comm) if held else 0.0
        self._is_full |= sum(held.values()) + max(held.values(), default=0.0) > allowed
        # The newest go first, since the shifts come round in order, and the oldest is due next.
        while sum(held.values()) > allowed:
            self._solvers.pop(held.popitem()[0]).destroy()
        if self.is_users or not (self.are_direct and self._is_full):
            return self.new_solver(weights, lowest, is_direct=self.are_direct)
        first = settings.incomplete(unknowns.comm.size, STEADY_ITERATIONS, unknowns.dimension)
        exact = settings.factorisations(operator, symmetric=operator.symmetric)
        return LinearSolver(unknowns, operator.at(weights), [first, *exact])

    def _coarsen(self, weights: np.ndarray, matrix: PETSc.Mat | None) -> None:
        """Replace the hierarchy by that of T at these weights, which ``matrix`` is, if given."""
        self.release()
        unknowns = self.operator.unknowns
        finest = self.operator.at(weights) if matrix is None else matrix
        try:
            coarsest = settings.coarsest(unknowns.size)
            self._hierarchy = Hierarchy(finest, unknowns.dimension, coarsest)
        except PETSc.Error as error:
            _log.info("coarsening failed (%s); trying the next solver", error)
        finally:
            if finest is not matrix:
                finest.destroy()
        self._coarsened_at = weights
