"""Linear solves that either succeed or raise."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from fracdolfinx._errors import SolveError
from fracdolfinx._linear.options import Configured, Options, UserOptions
from fracdolfinx._linear.unknowns import Unknowns

_log = logging.getLogger(__name__)
_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}

DEEPEST = 1e-14  # the smallest relative residual that an iteration reaches in double precision
LOOSEST = 0.1  # the largest that is asked for: one multigrid cycle
# Under a weak preconditioner the residual says little of the error, and only a deep solve shows
# whether it is weak. So a first solve goes to the first depth, and all to the second if it is.
PROVING_DEPTH, _WARY_DEPTH = 1e-8, 1e-9
# Multigrid gains about a digit a cycle on the benchmark's cases, and under 0.3 on flat cells,
# where it stagnates. Above this gain its cycles are counted, and their norms are not taken.
_STEADY_DIGITS = 0.4
STEADY_ITERATIONS = round(-math.log10(_WARY_DEPTH) / _STEADY_DIGITS)
_COUNTED = ("hypre", "mg", "ilu", "asm")  # the kinds of preconditioner
_FIRST_CYCLE_BONUS = 0.25  # in cycles: the first also removes the smooth bulk of the error
_LATE_CYCLES_CREDIT = 1.3  # loose solves end before the late cycles, which gain the least
_UNSTATED = math.pi * DEEPEST  # an rtol that no user would set, and so shows whether one has
_MEGABYTES_USED = 22  # the entry of MUMPS's INFOG that has them
_DIRECT_BACKWARD_ERROR = 1e-10  # room for six digits of growth in a factorisation without pivots
_RESIDUAL_OVER_TOLERANCE = 1e3  # an iteration tests the preconditioned residual, not the true one


class LinearSolver:
    """One matrix, which it owns, and the first of the candidate settings that works on it.

    Settings that come from a ``user`` are checked at every solve. ``fill`` gives a multigrid
    preconditioner its levels, which options cannot.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        matrix: PETSc.Mat,
        candidates: list[Options],
        *,
        user: UserOptions | None = None,
        fill: Callable[[PETSc.PC], None] | None = None,
    ) -> None:
        self.matrix, self._unknowns, self._candidates = matrix, unknowns, list(candidates)
        self._user, self._ours, self._fill = user, user is None, fill
        self._ksp: PETSc.KSP | None = None
        self._options = Configured({})
        self._digits_per_cycle = 0.0
        self._verified = False
        self._stated_rtol: float | None = None  # the user's, which then holds for every solve

    def solve(self, right: np.ndarray, tolerance: float) -> np.ndarray:
        """Solve to about the given relative error, for a right side with no Dirichlet entries."""
        scale = self._unknowns.peak(right)
        if scale == 0:
            return np.zeros_like(right)
        while True:
            try:
                solution = self._attempt(right * (1 / scale), max(tolerance, DEEPEST))
            except (SolveError, PETSc.Error) as error:
                options = self._candidates.pop(0)
                self._reset()
                if not self._candidates:
                    raise SolveError(f"a linear solve with {options} failed: {error}") from error
                _log.info("%s failed (%s); trying the next solver", options["pc_type"], error)
            else:
                solution *= scale
                return self._unknowns.restrict(solution)

    def fall_back_on(self, candidates: list[Options]) -> None:
        """Add settings to try if the present ones fail later."""
        self._candidates += candidates

    @property
    def preconditioner(self) -> str:
        """The kind that has worked, or that is tried next."""
        return str(self._candidates[0]["pc_type"])

    @property
    def bytes_of_factors(self) -> float:
        """On all ranks together. Only MUMPS's count, since it makes all that are large."""
        if self._ksp is None or self._ksp.getPC().getFactorSolverType() != "mumps":
            return 0.0
        return 1e6 * float(self._ksp.getPC().getFactorMatrix().getMumpsInfog(_MEGABYTES_USED))

    def cycle(self, right: np.ndarray) -> np.ndarray:
        """The preconditioner alone, applied once and unchecked."""
        ksp = self._ksp or self._set_up()
        return self._unknowns.restrict(self._unknowns.run(ksp.getPC().apply, right))

    def negative_pivots(self) -> int:
        """Of a symmetric factorisation that has made a solve."""
        assert self._ksp is not None
        return int(self._unknowns.comm.bcast(self._ksp.getPC().getFactorMatrix().getInertia()[0]))

    def destroy(self) -> None:
        self._reset()
        self.matrix.destroy()

    def _attempt(self, right: np.ndarray, tolerance: float) -> np.ndarray:
        ksp = self._ksp or self._set_up()
        is_counted = self._digits_per_cycle > _STEADY_DIGITS
        if is_counted:
            # Knowing the gain saves the cycle that a convergence test would spend on its norm,
            # and flexible GMRES saves the one that the plain kind spends on its solution.
            if ksp.getType() == "gmres":
                ksp.setType("fgmres")
            ksp.setNormType(PETSc.KSP.NormType.NONE)
            needed = -math.log10(tolerance) / self._digits_per_cycle - _FIRST_CYCLE_BONUS
            ksp.setConvergenceTest(lambda _, done, __: done >= max(1, needed))
        else:
            is_first = self._ours and not self._verified
            tolerance = min(tolerance, PROVING_DEPTH if is_first else _WARY_DEPTH)
            ksp.setTolerances(rtol=tolerance if self._stated_rtol is None else self._stated_rtol)
            tolerance = max(tolerance, *ksp.getTolerances()[:2])
        solution = self._unknowns.run(ksp.solve, right)
        if (reason := ksp.getConvergedReason()) < 0:
            raise SolveError(_REASONS[reason])
        if is_counted and self._unknowns.peak(solution) == np.inf:
            raise SolveError("its result is not finite")
        if not (self._verified and self._ours):
            is_direct = ksp.getType() == "preonly"
            allowed = _DIRECT_BACKWARD_ERROR if is_direct else _RESIDUAL_OVER_TOLERANCE * tolerance
            self._verify(right, solution, min(allowed, LOOSEST))
            history = ksp.getConvergenceHistory()
            if self._ours and ksp.getPC().getType() in _COUNTED and history[-1] > 0:
                self._digits_per_cycle = _gain(np.log10(history[0] / history))
        log_iterations(ksp.getIterationNumber())
        return solution

    def _verify(self, right: np.ndarray, solution: np.ndarray, allowed: float) -> None:
        """Measure ‖b − A x‖ / (‖b‖ + ‖A‖ ‖x‖), since a solver can claim a false success."""
        unknowns = self._unknowns
        residual = unknowns.peak(right - unknowns.apply(self.matrix, solution))
        size = 1 + self.matrix.norm(PETSc.NormType.INFINITY) * unknowns.peak(solution)
        if not residual / size <= allowed:
            raise SolveError(f"its relative residual is {residual / size:.1e}")
        self._verified = True

    def _set_up(self) -> PETSc.KSP:
        self._options = Configured(self._candidates[0], self._user)
        self._ksp = PETSc.KSP().create(self.matrix.getComm())
        self._ksp.setOptionsPrefix(self._options.prefix)
        self._ksp.setOperators(self.matrix)
        self.matrix.setOptionsPrefix(self._options.prefix)
        if self._fill and self._candidates[0]["pc_type"] == "mg":
            self._fill(self._ksp.getPC())
        self._ksp.setTolerances(rtol=_UNSTATED, atol=np.finfo(float).tiny)
        self._ksp.setFromOptions()
        self._ksp.setConvergenceHistory(reset=True)
        if self._user is not None and self._user.setup_ksp is not None:
            self._user.setup_ksp(self._ksp)
        rtol = self._ksp.getTolerances()[0]
        self._stated_rtol = None if rtol == _UNSTATED else rtol
        return self._ksp

    def _reset(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
        self._options.remove()
        self._ksp, self._options = None, Configured({})
        self._digits_per_cycle, self._verified = 0.0, False


def log_iterations(count: int) -> None:
    """Record a solve's work, for the benchmarks and for anyone who tunes a solver."""
    _log.debug("a solve took %d iterations", count, extra={"iterations": count})


def _gain(digits: np.ndarray) -> float:
    """Digits a cycle. The late cycles meet the errors that multigrid is worst at."""
    cycles = len(digits) - 1
    late = (digits[-1] - digits[cycles // 2]) / (cycles - cycles // 2)
    return float(min(digits[-1] / cycles, _LATE_CYCLES_CREDIT * late))
