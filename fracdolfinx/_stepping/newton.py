"""Newton's method for the values at the nodes of one step, with one Jacobian for all of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fracdolfinx._discrete.nonlinear import NonlinearSystem
from fracdolfinx._errors import InputError, SolveError
from fracdolfinx._linear.complex_solver import ComplexSolver
from fracdolfinx._linear.inner_product import InnerProduct
from fracdolfinx._linear.options import UserOptions
from fracdolfinx._linear.shifted import ShiftedSolvers
from fracdolfinx._stepping.history import Derivative
from fracdolfinx._stepping.radau import EIGENVALUES, FROM_EIGENVECTORS, NODES, TO_EIGENVECTORS

_MOST_ITERATIONS = 12
_DIVERGING = 0.9  # the ratio of one correction to the last
_STALE = 0.1  # a slower iteration than this is worth a new Jacobian
_LINEAR_ERROR = 1e-2  # about what the frozen Jacobian leaves anyway
_MIDDLE = len(NODES) // 2
_ROUNDING = 1e-15  # of u; a smaller correction cannot change it
_JACOBIANS_AFTER_A_JUMP = 12  # at a low order u changes much in even the shortest first step


class Converged(NamedTuple):
    """u as [node, unknown], and the changes of each term's c_j likewise.

    Those meet the equation even where they are lost in the rounding of u, which matters above
    order 1: there they are divided by the step's length.
    """

    fields: np.ndarray
    changes: np.ndarray


class NoConvergence(Exception):
    """It has the cause in the user's words. A shorter step may succeed."""


class Newton:
    """It keeps its matrices for as long as steps have one length, and it converges quickly."""

    def __init__(self, system: NonlinearSystem, norm: InnerProduct, user: UserOptions) -> None:
        self._system, self._norm, self._user = system, norm, user
        self._frozen: _Frozen | None = None

    def solve(
        self,
        terms: Sequence[Derivative],
        times: np.ndarray,
        guess: np.ndarray,
        allowed: Allowed,
        *,
        insists: bool,
    ) -> Converged:
        """Collective. If it ``insists``, it goes on with new Jacobians where one has failed."""
        unknowns = self._norm.unknowns
        values = np.array([self._system.boundary_values(t) for t in times.tolist()])
        guess = unknowns.fill_tied(unknowns.restrict(guess.copy()) + values)
        if self._frozen and not math.isclose(self._frozen.length, terms[0].length, rel_tol=1e-9):
            self.release()
        # Kept matrices get one try. New ones get more only where a shorter step may not help.
        for _ in range((self._frozen is not None) + (_JACOBIANS_AFTER_A_JUMP if insists else 1)):
            is_fresh, fields = self._frozen is None, guess.copy()
            try:
                if self._frozen is None:
                    self._frozen = _Frozen(self._system, guess, times, terms, self._user)
                with np.errstate(over="ignore", invalid="ignore"):  # as when it diverges
                    return self._iterated(self._frozen, terms, times, fields, allowed)
            except (NoConvergence, InputError, SolveError) as failure:
                self.release()
                cause = failure
                if is_fresh and not isinstance(failure, NoConvergence):
                    break
                guess = fields if is_fresh else guess
        raise NoConvergence(str(cause)) from cause

    def release(self) -> None:
        if self._frozen is not None:
            self._frozen.destroy()
            self._frozen = None

    def _iterated(
        self,
        frozen: _Frozen,
        terms: Sequence[Derivative],
        times: np.ndarray,
        fields: np.ndarray,
        allowed: Allowed,
    ) -> Converged:
        """It improves ``fields`` in place, and leaves the last that were an improvement."""
        unknowns, before, last = self._norm.unknowns, math.inf, np.zeros_like(fields)
        frozen.centre(fields)
        for _ in range(_MOST_ITERATIONS):
            pairs = zip(fields, times.tolist(), strict=True)
            *stored, others = np.stack([self._system.residuals(*pair) for pair in pairs], axis=1)
            changes = np.array(stored) - np.array([term.before for term in terms])[:, None]
            residuals = others + sum(term(own) for term, own in zip(terms, changes, strict=True))
            corrections = unknowns.fill_tied(frozen.solve(unknowns.restrict(residuals)))
            change, size, turn = (
                max(map(self._norm.length, x))
                for x in (corrections, fields - corrections, corrections - last)
            )
            ratio, before, last = change / before, change, corrections
            # Rounding points anywhere, whereas a poor Jacobian creeps on in one direction.
            noise = allowed.noise if turn > change / 2 else _ROUNDING
            is_noise = change == 0 or (
                ratio > _STALE and change <= noise * max(size, allowed.floor)
            )
            if not (is_noise or ratio < _DIVERGING) or not math.isfinite(size):
                break
            fields -= corrections
            # The first correction shows no rate, and so proves nothing.
            if is_noise or 0 < change * ratio / (1 - ratio) <= allowed.at(size):
                changes -= frozen.stored_by(corrections)
                if ratio > _STALE and not is_noise:
                    self.release()
                return Converged(fields, changes)
        raise NoConvergence("Newton's method does not converge")


class Allowed(NamedTuple):
    """A relative error, and the least size that it counts against.

    Corrections that stall at ``noise`` or less pass too.
    """

    error: float
    floor: float
    noise: float = 0.0

    def at(self, size: float) -> float:
        return self.error * max(size, self.floor)


class _Frozen:
    """The Jacobians in the middle of a step, and solvers with them for that step's length."""

    def __init__(
        self,
        system: NonlinearSystem,
        fields: np.ndarray,
        times: np.ndarray,
        terms: Sequence[Derivative],
        user: UserOptions,
    ) -> None:
        self.length = terms[0].length
        self._weights = np.array([*(term.symbol for term in terms), np.ones(len(EIGENVALUES))]).T
        self._matrices = system.jacobians(fields[_MIDDLE], float(times[_MIDDLE]))
        self._lowest = np.abs(self._weights).min(axis=0)
        self._real = ShiftedSolvers(self._matrices.operators[0], user)
        self._complex = ComplexSolver(self._real, self._matrices.norm, self._lowest, keeps=True)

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

    def stored_by(self, changes: np.ndarray) -> np.ndarray:
        """What they add to each c_j, as [term, node, unknown]."""
        operator = self._real.operator
        apply = operator.unknowns.apply
        return np.array([[apply(C.petsc, x) for x in changes] for C in operator.capacities])

    def destroy(self) -> None:
        self._complex.release()
        self._real.release()
        self._matrices.destroy()
