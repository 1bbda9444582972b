"""Rational Krylov steps, for one law and few loads: each adds (K + σ C)⁻¹ applied to one vector.

Under a direct solver, that vector is C times the one before. Under multigrid it is the true
residual of the reduced solution, which spans the same space but lets the solves be loose: what
one gets wrong, a later one sees and mends.

The numbers in this file were set by the vectors and cycles of tests/reduction/test_work.py.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from fracdolfinx._linear.shifted import ShiftedSolvers
from fracdolfinx._linear.solvers import LOOSEST
from fracdolfinx._reduction.bases.basis import Basis
from fracdolfinx._reduction.bases.growth import NEGLIGIBLE_FRACTION, BasisEstimate
from fracdolfinx._reduction.bases.shifts import Shifts
from fracdolfinx._reduction.small.projection import applied
from fracdolfinx._reduction.small.response import SAFETY, Setting
from fracdolfinx._temporal.dense import TINY
from fracdolfinx._temporal.laws.storage import weights_at

_SOLVE_FRACTION = 0.04  # of the target, that each inexact solve may leave
# Without memory, advection washes u out, and errors then count more. On the benchmark's site, this
# saves a third of the vectors. The target of a stage that hands on is already as much tighter.
_SOLVE_FRACTION_IF_WASHED_OUT = 0.004
_SETTLED_AFTER = 24  # vectors; later Ritz values no longer move the shifts, but for growth
# The residuals that one step sums. Each costs a small LU, and no large product.
_FEWEST_RESIDUALS, _RESIDUALS_PER_DECADE = 4, 2.4
# Residuals are taken at s = (1 + iω) / t, with ω up to this. A tenth of a wave's amplitude is left
# at about ω = 8 for order 0.8, and at three times that for order 1; advection doubles both.
_FREQUENCY_WITH_MEMORY, _FREQUENCY_WITHOUT = 8.0, 24.0
_CLASSICAL_PHASE = 0.9 * np.pi / 2  # of g on the imaginary axis, above which memory is slight
_LOWEST_FREQUENCY = 0.3  # of the highest
# Raising ω where an error goes unseen saves a quarter of the cycles at a Péclet number of 1000.
_HIGHEST_FREQUENCY = 1e4  # ω t of a front at a Péclet number of a million
_UNSEEN = 300  # an error this far above the corrections lies where no residual was taken


class RationalKrylov:
    """Grows a basis for the forcing of ``setting``, to a relative error of about ``target``."""

    def __init__(
        self, basis: Basis, solvers: ShiftedSolvers, shifts: Shifts, setting: Setting, target: float
    ) -> None:
        self._basis, self._solvers, self._shifts = basis, solvers, shifts
        self._setting, self._target = setting, target
        # With one term and one vector, the space depends on the shifts alone.
        is_one_vector = len(basis.loads) + basis.prescribed <= 1
        self.serves_other_memories = len(setting.laws) == 1 and is_one_vector
        self._operator, self._unknowns = basis.operator, basis.operator.unknowns
        self._is_chained = solvers.are_direct and is_one_vector
        self._random = np.random.default_rng(0)
        self._corrections: list[float] = []  # of each step, relative to the solution
        self._latest: tuple[int, float] | None = None  # the newest column, and its shift
        decades = np.log10(setting.lags.last / setting.lags.first)
        self._count = max(_FEWEST_RESIDUALS, round(_RESIDUALS_PER_DECADE * decades))
        s = 1j / np.geomspace(*setting.lags, self._count)
        is_classical = np.angle(setting.laws[0].g(s)).max() > _CLASSICAL_PHASE
        self._frequency = _FREQUENCY_WITHOUT if is_classical else _FREQUENCY_WITH_MEMORY
        self._frequency *= setting.laws[0].periods * (1 if self._operator.symmetric else 2)
        self._boost = 1.0
        washes_out = is_classical and not self._operator.symmetric and setting.bounds.last == np.inf
        self._allowed = target * (_SOLVE_FRACTION_IF_WASHED_OUT if washes_out else _SOLVE_FRACTION)

    @property
    def inexactness(self) -> float:
        """Corrections come from true residuals, so two rounds show what the solves have left."""
        if self._is_chained:
            return 0.0
        return SAFETY * max(self._corrections[-2 * len(self._shifts.values) :])

    @property
    def expected_error(self) -> float:
        return self.inexactness / SAFETY

    def add_round(self) -> None:
        """A step with each shift, from the highest down."""
        if not self._corrections:
            self._step(self._shifts.values[0])
        self._follow_ritz_values()
        for shift in self._shifts.values[::-1]:
            self._step(shift)

    def widen(self) -> None:
        size, values = self._basis.size, self._shifts.values
        shift = values[size % len(values)]
        self._basis.add(self._solve(shift, self._basis.any_load(self._random), LOOSEST))
        if self._basis.size > size:
            self._latest = size, shift

    def review(self, estimate: BasisEstimate, target: float) -> bool:
        """Also take residuals at higher frequencies, if the error that is left may lie there."""
        if estimate.error > _UNSEEN * self.inexactness:
            self._boost = min(2 * self._boost, _HIGHEST_FREQUENCY / self._frequency)
        return True

    def _step(self, shift: float) -> None:
        basis, size = self._basis, self._basis.size
        if basis.is_complete:
            self._corrections.append(0.0)
        elif self._is_chained and self._latest is not None:
            capacity, newest = self._operator.capacity_alone, basis.columns[self._latest[0]]
            load = self._unknowns.restrict(self._operator.apply(capacity, newest))
            basis.add(self._solve(shift, load, 0))
        else:
            self._corrections.append(self._correct(shift))
        if basis.size > size:
            self._latest = size, shift

    def _correct(self, shift: float) -> float:
        """Add (K + σ C)⁻¹ times the residual. Return the relative size of what was new."""
        basis, size = self._basis, self._basis.size
        recent = [1.0, *self._corrections][-max(2, len(self._shifts.values)) :]
        tolerance = min(self._allowed / max(*recent, TINY), LOOSEST)
        correction = self._solve(shift, self._residual(shift), tolerance)
        # With no free column yet, there is no solution for the correction to be small against.
        is_first = size == basis.prescribed
        coordinates = basis.add(correction, 0.0 if is_first else NEGLIGIBLE_FRACTION * self._target)
        if basis.size == size:
            return 0.0
        return 1.0 if is_first else min(float(coordinates[-1]), 1.0)

    def _solve(self, shift: float, right: np.ndarray, tolerance: float) -> np.ndarray:
        weights, lowest = (self._operator.shifted(x) for x in (shift, self._shifts.values[0]))
        return self._solvers.solve(weights, right, tolerance, lowest)

    def _residual(self, shift: float) -> np.ndarray:
        """Re Σ_k c_k r(s_k), a sum of residuals from across the lags.

        With exact solves, r(s) = a_m(s) (g(s) − σ_m) v, for the newest column's amplitude a_m, its
        shift σ_m, and one vector v. The phase of c_k undoes that of this factor, so that the
        residuals add up and the solves' errors do not. Its size is 1 / ‖û(s_k)‖, or less where
        g(s_k) is above this step's shift, which would magnify what belongs to a higher one.
        """
        shifts, projection, s = self._shifts, self._basis.projection(), self._sample_points()
        weights, forcing = self._weights_at(s), self._setting.forcing(s)
        weights[:, :-1] += shifts.offset  # like the shifts, the samples stay right of growth
        g, state = weights[:, 0], projection.factorised_state(weights, forcing)
        if self._latest is None:
            phases = 2 * np.pi * self._random.random(len(s))
        else:
            column, its_shift = self._latest
            phases = -np.angle(state[:, column] * (g - its_shift))
        reach = np.minimum(1, (shift + shifts.slowest) / (np.abs(g) + shifts.slowest))
        sizes = projection.norms(state)
        factors = reach * np.exp(1j * phases) / np.where(sizes > TINY**0.5, sizes, 1)
        amplitudes = factors @ applied(weights, forcing, state)
        return self._basis.residual((factors @ forcing.loads).real.copy(), amplitudes.real.copy())

    def _weights_at(self, s: np.ndarray) -> np.ndarray:
        return weights_at(self._setting.laws, s)

    def _sample_points(self) -> np.ndarray:
        """One random time in each of some equal parts of the lags' logarithm, at a random ω."""
        shortest, longest = self._setting.lags
        spread = (np.arange(self._count) + self._random.random(self._count)) / self._count
        times = shortest * (longest / shortest) ** spread
        frequencies = self._frequency * self._random.uniform(_LOWEST_FREQUENCY, 1, self._count)
        # High frequencies alone would be blind to an error at late times.
        points = [(1 + 1j * boost * frequencies) / times for boost in sorted({1, self._boost})]
        return np.concatenate([*points, [(1 + 1j) / longest]])

    def _follow_ritz_values(self) -> None:
        """With advection only their magnitudes are to be trusted."""
        basis, symmetric = self._basis, self._operator.symmetric
        is_young = basis.size - basis.prescribed <= _SETTLED_AFTER or not self._shifts.is_placed
        may_move = symmetric or not self._shifts.is_placed or (is_young and self._shifts.is_raised)
        if basis.size == basis.prescribed or not may_move:
            return
        projection = basis.projection()
        *terms, stiffness = projection.matrices[:, projection.free(), projection.free()]
        capacity = np.sum(terms, axis=0)
        if symmetric:
            ritz = linalg.eigvalsh(stiffness, capacity)
        else:
            ritz = np.abs(linalg.eigvals(stiffness, capacity))
        if self._shifts.follow(self._unknowns.comm.bcast(ritz), may_lower=is_young):
            self._solvers.release()
