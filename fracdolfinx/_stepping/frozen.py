"""Newton's method with one Jacobian for all nodes, whose system falls apart into three."""

from __future__ import annotations

import math

import numpy as np

from fracdolfinx._errors import InputError, SolveError
from fracdolfinx._linear.complex_solver import ComplexSolver
from fracdolfinx._linear.options import UserOptions
from fracdolfinx._linear.shifted import ShiftedSolvers
from fracdolfinx._stepping.collocation import Collocation, Iterate, NoConvergence
from fracdolfinx._stepping.radau import EIGENVALUES, FROM_EIGENVECTORS, NODES, TO_EIGENVECTORS
from fracdolfinx._stepping.sizes import Allowed, Gauge, scales_of

_MOST_ITERATIONS = 12
_DIVERGING = 0.9  # the ratio of one correction to the last
_STALE = 0.1  # a slower iteration than this is worth a new Jacobian
_LINEAR_ERROR = 1e-2  # about what the frozen Jacobian leaves anyway
_TRUST, _KNOWN = 0.8, 0.2  # the power of an earlier ratio, and up to where that serves
_MIDDLE = len(NODES) // 2
_ROUNDING = 1e-15  # of u; a smaller correction cannot change it


class FrozenNewton:
    """It keeps its matrices for as long as steps have one length, and it converges quickly."""

    def __init__(self, gauge: Gauge, user: UserOptions) -> None:
        self._gauge, self._user = gauge, user
        self._solvers: _Solvers | None = None
        self._recent = _DIVERGING  # the ratio of one correction to the last, in the latest steps

    def solve(self, step: Collocation, guess: np.ndarray, allowed: Allowed, tries: int) -> Iterate:
        """Collective. Kept matrices get one try, before so many with new ones."""
        if self._solvers and not math.isclose(self._solvers.length, step.length, rel_tol=1e-9):
            self.release()
        for _ in range((self._solvers is not None) + tries):
            is_fresh, fields = self._solvers is None, guess.copy()
            try:
                self._solvers = self._solvers or _Solvers(step, guess, self._user)
                return self._iterated(self._solvers, step, fields, allowed)
            except (NoConvergence, InputError, SolveError) as failure:
                self.release()
                self._recent = _DIVERGING
                cause = failure
                if is_fresh and not isinstance(failure, NoConvergence):
                    break
                guess = fields if is_fresh else guess
        raise NoConvergence(str(cause)) from cause

    def release(self) -> None:
        if self._solvers is not None:
            self._solvers.destroy()
            self._solvers = None

    def _iterated(
        self, solvers: _Solvers, step: Collocation, fields: np.ndarray, allowed: Allowed
    ) -> Iterate:
        """It improves ``fields`` in place, and leaves the last that were an improvement."""
        gauge, unknowns, last = self._gauge, self._gauge.norm.unknowns, None
        solvers.centre(fields)
        for _ in range(_MOST_ITERATIONS):
            iterate = step.at(fields)
            corrections = unknowns.fill_tied(solvers.solve(unknowns.restrict(+iterate.residuals)))
            scales = scales_of(gauge.lengths(fields - corrections), allowed.floors)
            change = gauge.relative(corrections, scales)
            if not math.isfinite(change * scales.max()):
                break
            # The first correction shows no rate. An earlier one stands in, and is trusted less
            # each time, as in Hairer and Wanner's RADAU5.
            ratio, is_noise = max(self._recent, _LINEAR_ERROR) ** _TRUST, change == 0
            if last is not None and not is_noise:
                ratio = change / gauge.relative(last, scales)
                is_noise = ratio > _STALE and self._is_noise(corrections, last, scales, allowed)
                if not (is_noise or ratio < _DIVERGING):
                    break
            self._recent = min(ratio, _DIVERGING)
            is_known = last is not None or ratio < _KNOWN
            if is_noise or (is_known and change * ratio / (1 - ratio) <= allowed.error):
                found = step.corrected(iterate, corrections, lambda _: solvers.jacobians)
                if last is not None and ratio > _STALE and not is_noise:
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


class _Solvers:
    """The Jacobians in the middle of a step, and solvers with them for that step's length."""

    def __init__(self, step: Collocation, fields: np.ndarray, user: UserOptions) -> None:
        self.length, self._weights = step.length, step.weights
        self.jacobians = step.jacobians(fields, _MIDDLE)
        self._lowest = np.abs(self._weights).min(axis=0)
        self._real = ShiftedSolvers(step.system.operator(self.jacobians), user)
        self._complex = ComplexSolver(
            self._real, step.system.norm, self._lowest, is_for_newton=True
        )

    def solve(self, residuals: np.ndarray) -> np.ndarray:
        parts = TO_EIGENVECTORS @ residuals
        for part, weights, value in zip(parts, self._weights, EIGENVALUES, strict=True):
            if value.imag:
                part[:] = self._complex.solve(weights, part, _LINEAR_ERROR)
            else:
                load = part.real.copy()
                part[:] = self._real.solve(weights.real, load, _LINEAR_ERROR, self._lowest)
        return np.ascontiguousarray((FROM_EIGENVECTORS @ parts).real)

    def centre(self, fields: np.ndarray) -> None:
        """No correction would remove a constant that is free, as in an enclosed pressure."""
        if (constraints := self._real.operator.constraints) is not None:
            fields[:] = [constraints.centred(field) for field in fields]

    def destroy(self) -> None:
        self._complex.release()
        self._real.release()
        for matrix in self.jacobians:
            matrix.destroy()
