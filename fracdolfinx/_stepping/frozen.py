"""Newton's method with one Jacobian for all nodes, whose system falls apart into three."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np
from petsc4py import PETSc

from fracdolfinx._errors import InputError, SolveError
from fracdolfinx._linear.complex_solver import ComplexSolver
from fracdolfinx._linear.options import UserOptions
from fracdolfinx._linear.shifted import ShiftedSolvers
from fracdolfinx._stepping.collocation import Collocation, Iterate, NoConvergence
from fracdolfinx._stepping.radau import (
    EIGENVALUES,
    FROM_EIGENVECTORS,
    MIDDLE,
    NODES,
    TO_EIGENVECTORS,
)
from fracdolfinx._stepping.sizes import Allowed, Gauge, scales_of
from fracdolfinx._temporal.dense import TINY

_MOST_ITERATIONS = 12
# Three ratios of one correction to the last: it diverges; it is worth a new Jacobian; and it is
# small enough to stand for that of a later step.
_DIVERGING, _STALE, _QUICK = 0.9, 0.1, 0.2
_FADING_TRUST = 0.8  # the power of an earlier ratio that stands in, as in Hairer's RADAU5
_LINEAR_ERROR = 1e-2  # about what the frozen Jacobian leaves anyway
_LIKE_STEPS = 5  # multigrid does about as well for steps up to so many times longer
_ROUNDING = 1e-15  # of u; a smaller correction cannot change it
_FAILURES = NoConvergence, InputError, SolveError


class FrozenNewton:
    """It keeps its matrices for as long as steps have one length, and it converges quickly."""

    def __init__(self, gauge: Gauge, user: UserOptions) -> None:
        self._gauge, self._user = gauge, user
        self._solvers: SplitSolvers | None = None
        self._recent_ratio = _DIVERGING
        # The length of a step at which multigrid was put to the test, and its digits an iteration.
        self._proof: tuple[float, float | None] = 0.0, None

    def solve(self, step: Collocation, guess: np.ndarray, allowed: Allowed, tries: int) -> Iterate:
        """Collective. Each of the ``tries`` has new Jacobians, and goes on from the one before."""
        if self._solvers and math.isclose(self._solvers.length, step.length, rel_tol=1e-9):
            with suppress(*_FAILURES):
                return self._iterated(self._solvers, step, guess.copy(), allowed)
        fields = guess.copy()
        for left in reversed(range(tries)):
            self.release()
            try:
                self._solvers = self._new_solvers(step, fields)
                return self._iterated(self._solvers, step, fields, allowed)
            except _FAILURES as failure:
                self.release()
                self._recent_ratio = _DIVERGING
                if not (left and isinstance(failure, NoConvergence)):
                    raise NoConvergence(str(failure)) from failure
        raise AssertionError("there is at least one try")

    def release(self) -> None:
        if self._solvers is not None:
            if self._solvers.length > _LIKE_STEPS * self._proof[0] or self._proof[1] is None:
                self._proof = self._solvers.length, self._solvers.complex.digits_per_iteration
            self._solvers.close()
            self._solvers = None

    def _new_solvers(self, step: Collocation, fields: np.ndarray) -> SplitSolvers:
        solvers = SplitSolvers(step, step.jacobians(fields, MIDDLE), self._user)
        length, digits = self._proof
        if step.length <= _LIKE_STEPS * length:
            solvers.complex.digits_per_iteration = digits
        return solvers

    def _iterated(
        self, solvers: SplitSolvers, step: Collocation, fields: np.ndarray, allowed: Allowed
    ) -> Iterate:
        """It improves ``fields`` in place, and leaves the last that were an improvement."""
        gauge, unknowns, last = self._gauge, self._gauge.norm.unknowns, None
        solvers.centre(fields)
        for _ in range(_MOST_ITERATIONS):
            iterate = step.at(fields)
            loads = unknowns.restrict(iterate.residuals.copy())
            corrections = unknowns.fill_tied(solvers.solve(loads))
            scales = scales_of(gauge.lengths(fields - corrections), allowed.floors)
            change = gauge.relative(corrections, scales)
            if not math.isfinite(change * scales.max()):
                break
            if last is None:
                # The first correction shows no ratio, so an earlier one stands in.
                ratio = max(self._recent_ratio, _LINEAR_ERROR) ** _FADING_TRUST
                is_noise, is_known, is_stale = change == 0, ratio < _QUICK, False
            else:
                ratio, is_known = change / (gauge.relative(last, scales) + TINY), True
                is_noise = ratio > _STALE and self._is_noise(corrections, last, scales, allowed)
                is_stale = ratio > _STALE and not is_noise
                if is_stale and ratio >= _DIVERGING:
                    break
            self._recent_ratio = min(ratio, _DIVERGING)
            is_near = is_noise or (is_known and change * ratio / (1 - ratio) <= allowed.error)
            if is_near and step.is_balanced(iterate, gauge, scales, allowed.error):
                found = step.corrected(iterate, corrections, [solvers.jacobians] * len(NODES))
                if is_stale:
                    self.release()
                return found
            fields -= corrections
            last = corrections
        raise NoConvergence("Newton's method does not converge")

    def _is_noise(
        self, corrections: np.ndarray, last: np.ndarray, scales: np.ndarray, allowed: Allowed
    ) -> bool:
        """Rounding points anywhere, whereas a poor Jacobian creeps on in one direction."""
        change, turn = (self._gauge.relative(x, scales) for x in (corrections, corrections - last))
        return change <= (allowed.noise if turn > change / 2 else _ROUNDING)


class SplitSolvers:
    """Some Jacobians, which it owns, and solvers with them for a step's length."""

    def __init__(self, step: Collocation, jacobians: list[PETSc.Mat], user: UserOptions) -> None:
        self.length, self._weights, self.jacobians = step.length, step.weights, jacobians
        self._lowest = np.abs(self._weights).min(axis=0)
        self._real = ShiftedSolvers(step.system.operator(self.jacobians), user)
        self.complex = ComplexSolver(self._real, step.system.norm, self._lowest, keeps=True)

    def solve(self, residuals: np.ndarray) -> np.ndarray:
        parts = TO_EIGENVECTORS @ residuals
        for part, weights, value in zip(parts, self._weights, EIGENVALUES, strict=True):
            if value.imag:
                part[:] = self.complex.solve(weights, part, _LINEAR_ERROR)
            else:
                load = part.real.copy()
                part[:] = self._real.solve(weights.real, load, _LINEAR_ERROR, self._lowest)
        return np.ascontiguousarray((FROM_EIGENVECTORS @ parts).real)

    def centre(self, fields: np.ndarray) -> None:
        """No correction would remove a constant that is free, as in an enclosed pressure."""
        if (constraints := self._real.operator.constraints) is not None:
            fields[:] = [constraints.centred(field) for field in fields]

    def close(self) -> None:
        self.complex.release()
        self._real.release()
        for matrix in self.jacobians:
            matrix.destroy()
