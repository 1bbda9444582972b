"""Solves with an operator at complex weights, on a real PETSc.

With T = A + iB, the equation T (x + iy) = f + ig is real and twice as large:

    ⎡A  −B⎤ ⎡x⎤   ⎡f⎤
    ⎣B   A⎦ ⎣y⎦ = ⎣g⎦

A complex NumPy array holds x and y in turns, so it is a vector of this system as it stands.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fracdolfinx._errors import SolveError
from fracdolfinx._linear import settings
from fracdolfinx._linear.inner_product import InnerProduct
from fracdolfinx._linear.shifted import ShiftedSolvers
from fracdolfinx._linear.solvers import (
    DEEPEST,
    LOOSEST,
    PROVING_DEPTH,
    LinearSolver,
    log_iterations,
)
from fracdolfinx._linear.unknowns import Unknowns

_log = logging.getLogger(__name__)

# Digits an iteration; diffusion gains 0.6 or more. Below the first number, the preconditioned
# residual understates the error, by up to the margin. Below the second, a factorisation is faster.
_SOUND_DIGITS, _WARY_MARGIN, _FEWEST_DIGITS = 0.35, 100, 0.15
_SPARE_ITERATIONS = 5
_MOST_ITERATIONS = 2000  # where nothing else is left to try
_INNER_TOLERANCE = 1e-11  # of whole solves with H, which GMRES takes for one linear map
_ILU_ITERATIONS = 25  # to rounding; so many cost as much as the LU of 1,500 unknowns
_RESTART = 50  # vectors that GMRES keeps, which is about as many as a basis has

_Map = Callable[[np.ndarray], np.ndarray]


class ComplexSolver:
    """Small systems are factorised. Large ones are iterated, unless that proves too slow.

    ``lowest`` are real weights at or below those to come, whose coarse levels serve all. If it
    ``keeps`` them, the factors for each weight serve later solves too, until ``release``.

    Attributes:
        digits_per_iteration: In the latest deep solve. That of a like operator may be put here.
    """

    def __init__(
        self,
        solvers: ShiftedSolvers,
        norm: InnerProduct,
        lowest: np.ndarray,
        *,
        keeps: bool = False,
    ) -> None:
        self._keeps, self._set_ups = keeps, dict[Hashable, tuple[LinearSolver, Any]]()
        self._solvers, self._norm, self._lowest = solvers, norm, lowest
        self._operator, unknowns = solvers.operator, solvers.operator.unknowns
        is_free = not (solvers.is_users or solvers.insists_on_multigrid)
        self._may_factorise = is_free and settings.may_factorise(
            2 * unknowns.size, unknowns.dimension
        )
        self.is_direct = is_free and settings.prefers_complex_direct(self._operator)
        if solvers.is_users:
            self.is_direct = solvers.are_direct
        self._trusts_cycles = not solvers.is_users
        self._tries_ilu = settings.suits_incomplete(self._operator) and unknowns.comm.size == 1
        self._gmres = _Gmres(unknowns)
        self.digits_per_iteration: float | None = None

    def solve(
        self, weights: np.ndarray, right: np.ndarray, accuracy: float, size: float = 0.0
    ) -> np.ndarray:
        """T⁻¹ right, with an error of about ``accuracy`` times its own norm, or times ``size``."""
        scale = self._operator.unknowns.peak(right.view(float))
        if scale == 0:
            return np.zeros_like(right)
        solve = partial(self._solve, weights, accuracy=accuracy, size=size / scale)
        try:
            return scale * self._operator.solved(solve, right / scale)
        finally:
            if not self._keeps:
                self._free_set_ups()

    def release(self) -> None:
        self._free_set_ups()
        self._gmres.release()

    def _free_set_ups(self) -> None:
        while self._set_ups:
            for item in self._set_ups.popitem()[1]:
                item.destroy()

    def _solve(
        self, weights: np.ndarray, right: np.ndarray, accuracy: float, size: float
    ) -> np.ndarray:
        # Above order 1, T is a wave operator, on which multigrid is slow.
        self.is_direct |= self._may_factorise and bool((weights.real < 0).any())
        if not self.is_direct and self._trusts_cycles:
            try:
                return self._iterated(weights, right, accuracy, size)
            except (SolveError, PETSc.Error) as error:
                _log.info("cycles at a complex point failed (%s); trying the next solver", error)
                self._trusts_cycles, self.is_direct = False, self._may_factorise
        with self._solvers.advising():
            if self.is_direct:
                return self._factorised(weights, right)
            return self._iterated(weights, right, accuracy, size)

    def _factorised(self, weights: np.ndarray, right: np.ndarray) -> np.ndarray:
        if (key := ("factors", *weights)) not in self._set_ups:
            self._set_ups[key] = self._real_system(weights)
        solver, _ = self._set_ups[key]
        solution = solver.solve(right.view(float), DEEPEST).view(complex)
        self._tries_ilu &= solver.preconditioner == "ilu"
        return solution

    def _real_system(self, weights: np.ndarray) -> tuple[LinearSolver, Unknowns]:
        unknowns = self._operator.unknowns
        rows = self._local_rows(weights)
        a, b = rows.data.real, rows.data.imag
        blocks = rows.indptr, rows.indices, np.column_stack([a, -b, b, a]).ravel()
        sizes = (2 * unknowns.local_size, None)
        matrix = PETSc.Mat().createBAIJ((sizes, sizes), 2, csr=blocks, comm=unknowns.comm)
        matrix.assemble()
        fixed = np.append(2 * unknowns.fixed, 2 * unknowns.fixed + 1)
        pairs = Unknowns(unknowns.comm, matrix, fixed, unknowns.dimension)
        return self._factoriser(pairs, matrix), pairs

    def _factoriser(self, pairs: Unknowns, matrix: PETSc.Mat) -> LinearSolver:
        operator, user = self._operator, self._solvers.user
        if not self._solvers.is_users:
            first = [settings.incomplete(1, _ILU_ITERATIONS)] * self._tries_ilu
            candidates = [*first, *settings.factorisations(operator, symmetric=False)]
            return LinearSolver(pairs, matrix, candidates)
        matrix.convert(PETSc.Mat.Type.AIJ)  # which every package takes
        chosen = settings.for_user_at_complex_points(operator, user.linear)
        # The user's set-up is for a matrix of half this size.
        return LinearSolver(pairs, matrix, [chosen], user=replace(user, setup_ksp=None))

    def _local_rows(self, weights: np.ndarray) -> sparse.csr_array:
        real, imaginary = (self._operator.at(part) for part in (weights.real, weights.imag))
        starts, columns, values = real.getValuesCSR()
        values = values + 1j * imaginary.getValuesCSR()[2]  # all have the same pattern
        shape = real.getLocalSize()[0], real.getSize()[1]
        rows = sparse.csr_array((values, columns, starts), shape)
        rows.eliminate_zeros()
        real.destroy()
        imaginary.destroy()
        return rows

    def _iterated(
        self, weights: np.ndarray, right: np.ndarray, accuracy: float, size: float
    ) -> np.ndarray:
        """GMRES, preconditioned by PRESB; see Axelsson and Salkuyeh, arXiv 2402.11184.

        PRESB is the system with A + 2B in its last block, which two solves with H = A + B invert:
        H h = f + g, H y = g − B h, x = h − y. If A and B are symmetric and semidefinite, the
        preconditioned eigenvalues lie between ½ and 1.
        """
        unknowns = self._operator.unknowns
        if (weights.real < 0).any():
            # H stays semidefinite while all weights have angles within π/2 of π/4.
            turn = np.exp(1j * (np.pi / 4 - np.angle(weights).max() / 2))
            weights, right = turn * weights, turn * right
        if (key := ("cycles", *weights)) not in self._set_ups:
            H = self._solvers.new_solver(weights.real + weights.imag, self._lowest, is_direct=False)
            self._set_ups[key] = H, self._operator.at(weights.imag)
        H, B = self._set_ups[key]

        def invert(load: np.ndarray) -> np.ndarray:
            return H.cycle(load) if self._trusts_cycles else H.solve(load, _INNER_TOLERANCE)

        def times_operator(z: np.ndarray) -> np.ndarray:
            x, y = z.real.copy(), z.imag.copy()
            image = np.empty_like(z)
            image.real = unknowns.apply(H.matrix, x) - unknowns.apply(B, x + y)
            image.imag = unknowns.apply(H.matrix, y) + unknowns.apply(B, x - y)
            return image

        def presb(load: np.ndarray) -> np.ndarray:
            h = invert(load.real + load.imag)
            y = invert(load.imag - unknowns.apply(B, h))
            return (h - y) + 1j * y

        guess = presb(right)  # within a factor of 2 of the solution, so it tells the digits
        own = math.hypot(self._norm(guess.real.copy()), self._norm(guess.imag.copy()))
        tolerance = self._tolerance(accuracy * max(size / own, 1) if own > 0 else LOOSEST)
        digits = -math.log10(tolerance)
        most = _SPARE_ITERATIONS + math.ceil(digits / _FEWEST_DIGITS)
        most = most if self._trusts_cycles else _MOST_ITERATIONS
        found, count = self._gmres.solve(lambda z: presb(times_operator(z)), guess, tolerance, most)
        if tolerance <= PROVING_DEPTH:
            self.digits_per_iteration = digits / max(count, 1)
        return found

    def _tolerance(self, wanted: float) -> float:
        """Only a deep solve shows whether the cycle is weak, so the first is deep."""
        if self.digits_per_iteration is None:
            return max(min(wanted, PROVING_DEPTH), DEEPEST)
        margin = _WARY_MARGIN if self.digits_per_iteration < _SOUND_DIGITS else 1
        return max(min(wanted, LOOSEST) / margin, DEEPEST)


class _Gmres:
    """PETSc's GMRES for maps of complex arrays. It keeps its work vectors from solve to solve."""

    def __init__(self, unknowns: Unknowns) -> None:
        self._apply: _Map | None = None
        self._failure: Exception | None = None
        sizes = (2 * unknowns.local_size, None)
        self._matrix = PETSc.Mat().createPython((sizes, sizes), self, comm=unknowns.comm)
        self._solution, self._load = self._matrix.createVecs()
        self._ksp = PETSc.KSP().create(unknowns.comm)
        self._ksp.setOperators(self._matrix)
        self._ksp.setType(PETSc.KSP.Type.GMRES)
        self._ksp.setGMRESRestart(_RESTART)
        self._ksp.getPC().setType(PETSc.PC.Type.NONE)

    def solve(
        self, apply: _Map, right: np.ndarray, tolerance: float, most: int
    ) -> tuple[np.ndarray, int]:
        """Solve apply(z) = right in at most ``most`` iterations, and count them; or raise."""
        self._apply, self._failure, ksp = apply, None, self._ksp
        ksp.setTolerances(rtol=tolerance, atol=np.finfo(float).tiny, max_it=most)
        self._load.array_w[:] = right.view(float)
        ksp.solve(self._load, self._solution)
        if self._failure is not None:
            raise self._failure
        count = ksp.getIterationNumber()
        if ksp.getConvergedReason() < 0:
            raise SolveError(f"a linear solve at a complex point failed after {count} iterations")
        log_iterations(2 * (count + 1))  # in cycles
        return self._solution.array_r.view(complex).copy(), count

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        """PETSc calls this, and would hide an error in it."""
        assert self._apply is not None
        try:
            result.array_w[:] = self._apply(x.array_r.view(complex)).view(float)
        except (SolveError, PETSc.Error) as error:
            self._failure, result.array_w[:] = error, np.nan

    def release(self) -> None:
        for item in (self._ksp, self._matrix, self._solution, self._load):
            item.destroy()
