"""How each basis of a stage starts, and how it grows."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fracdolfinx._linear.complex_solver import ComplexSolver
from fracdolfinx._linear.definiteness import definite_shift
from fracdolfinx._linear.inner_product import InnerProduct
from fracdolfinx._linear.operator import Operator
from fracdolfinx._linear.options import UserOptions
from fracdolfinx._linear.shifted import ShiftedSolvers
from fracdolfinx._reduction.bases import eigen
from fracdolfinx._reduction.bases.basis import Basis
from fracdolfinx._reduction.bases.growth import Enricher
from fracdolfinx._reduction.bases.interpolation import Interpolation
from fracdolfinx._reduction.bases.krylov import RationalKrylov
from fracdolfinx._reduction.bases.power_krylov import PowerKrylov
from fracdolfinx._reduction.bases.shifts import LEAST_SHIFT, ScaledLaw, Shifts
from fracdolfinx._reduction.small.response import Setting
from fracdolfinx._temporal.data.timeline import FLOOR
from fracdolfinx._temporal.laws.storage import Laws, act_as_one, weights_at
from fracdolfinx._temporal.spans import Span

_NOTICEABLE_GROWTH = 5  # e-folds within a stage; weaker growth cannot lift a trace past the floor
# A lift's error is a second load, which Krylov steps would not find. It must be below the floor.
_LIFT_FRACTION = FLOOR
_FEW_VECTORS = 3  # the ten of a power law would take over twice the columns of complex points


class BasisRequest(NamedTuple):
    """A basis to build: its setting, and its vectors as [vector, this rank's unknown]."""

    setting: Setting
    loads: np.ndarray
    boundary: np.ndarray  # Dirichlet values, to be lifted
    carried: np.ndarray  # the past fields

    @property
    def rank(self) -> int:
        """That of its forcing, if all terms act as one."""
        return 1 if self.setting.history is None else len(self.loads) + len(self.carried)


class Starter:
    """Owns what the bases of one operator share: its solvers, its shifts and its seeds.

    Bases start from the slowest ``modes``, if any are asked for.

    Attributes:
        served: The laws that Krylov steps must serve, each with its factor on C. By default that
            is the first law alone.
    """

    def __init__(
        self,
        operator: Operator,
        norm: InnerProduct,
        laws: Laws,
        requests: Sequence[BasisRequest],
        options: UserOptions,
        *,
        modes: int = 0,
        served: Sequence[ScaledLaw] | None = None,
    ) -> None:
        self._operator, self._norm, self._laws, self._modes = operator, norm, laws, modes
        self.solvers, self.served = ShiftedSolvers(operator, options), served or [(1.0, laws[0])]
        self._complex_solver: ComplexSolver | None = None
        lags = np.array([request.setting.lags for request in requests])
        self._lags = Span(lags[:, 0].min(), lags[:, 1].max())
        self._has_modes = act_as_one(laws) and operator.constraints is None
        self._is_sketched = needs_sketches(requests)
        if not (operator.symmetric or modes or any(law.oscillates for law in laws)):
            self._try_incomplete(requests)

    def start(self, request: BasisRequest, accuracy: float) -> tuple[Basis, Enricher]:
        """A basis with its prescribed columns and its seeds, and what chooses its other columns."""
        lifts = [self.lift(values, accuracy) for values in request.boundary]
        prescribed = np.vstack([*lifts, request.carried])
        basis = Basis(
            self._operator, self._norm, request.loads, prescribed, sketched=self._is_sketched
        )
        self.seed(basis)
        return basis, self._enricher(basis, request, accuracy)

    def takes_points(self, request: BasisRequest) -> bool:
        """Whether its basis grows by solves at complex points."""
        return self._operator.power == 1 and not self._suits_krylov(request)

    @property
    def complex_solver(self) -> ComplexSolver:
        if self._complex_solver is None:
            lowest = self._real_weights(1 / self._lags.last)
            self._complex_solver = ComplexSolver(self.solvers, self._norm, lowest)
        return self._complex_solver

    def release(self) -> None:
        self.solvers.release()
        if self._complex_solver is not None:
            self._complex_solver.release()

    def _try_incomplete(self, requests: Sequence[BasisRequest]) -> None:
        """At the lowest shift, or at the slowest point if any basis would then take points."""
        takes_points = any(map(self.takes_points, requests))
        if takes_points or any(request.rank > 1 for request in requests):
            lowest = self._real_weights(1 / self._lags.last)
        else:
            lowest = self._operator.shifted(self.shifts.values[0])
        self.solvers.try_incomplete(lowest, self._norm.weights, takes_points=takes_points)

    def _suits_krylov(self, request: BasisRequest) -> bool:
        """Its steps serve one law, and a forcing that is one vector times a function of s.

        They also serve the few vectors of an exchange model's history, with 1.5 times the columns.
        That pays where real shifts are factorised, except on a line, where points are cheap.
        """
        has_cheap_steps = self.solvers.are_direct and self._operator.unknowns.dimension > 1
        return self._has_modes and request.rank <= (_FEW_VECTORS if has_cheap_steps else 1)

    def _enricher(self, basis: Basis, request: BasisRequest, target: float) -> Enricher:
        setting = request.setting
        if self.takes_points(request):
            return Interpolation(basis, self.complex_solver, self.least_weights, setting, target)
        steps = RationalKrylov if self._operator.power == 1 else PowerKrylov
        return steps(basis, self.solvers, self.shifts, setting, target)

    def lift(self, boundary: np.ndarray, target: float) -> np.ndarray:
        """Extend Dirichlet values inward, so that T(σ) ℓ = 0 on the free unknowns.

        For one term, the load −T(s) ℓ is then (σ − g(s)) C ℓ: one vector, and not two.
        """
        operator = self._operator
        if self._has_modes:
            lowest = operator.shifted(self.shifts.values[0])
            weights = np.maximum(operator.shifted(self.shifts.highest), lowest)
        else:
            lowest = self._real_weights(1 / self._lags.last)
            weights = self._real_weights(1 / self._lags.first)
            weights[:-1] += self._growth_bound
        load = operator.unknowns.restrict(operator.apply(weights, boundary))
        return boundary - self.solvers.solve(weights, load, _LIFT_FRACTION * target, lowest)

    def seed(self, basis: Basis) -> None:
        """Add what was asked for, or what the data may excite too weakly to be found in time."""
        operator = self._operator
        # Growth can magnify a trace of the slowest mode.
        if self._modes or self._may_grow:
            eigen.add_modes(basis, self._slowest_modes)
        # With a constant among the test functions, mass is conserved to rounding.
        if operator.leaves_constants() or operator.leaves_constants(transposed=True):
            basis.add(operator.unknowns.restrict(np.ones(operator.unknowns.local_size)))

    @cached_property
    def _slowest_modes(self) -> np.ndarray | None:
        return eigen.slowest_subspace(self.solvers, self._norm, self._modes or 1)

    @cached_property
    def _may_grow(self) -> bool:
        """Whether a symmetric K gains more, on a constant, than is stored at a noticeable rate."""
        operator, unknowns = self._operator, self._operator.unknowns
        if not operator.symmetric or operator.constraints is not None:
            return False
        ones, balance = np.ones(unknowns.local_size), operator.row_sums()
        weights = self._real_weights(_NOTICEABLE_GROWTH / self._lags.last)
        for weight, capacity in zip(weights[:-1], operator.capacities, strict=True):
            balance += weight * np.abs(unknowns.apply(capacity.petsc, ones))
        return not unknowns.everywhere(unknowns.restrict(balance) >= 0)

    @cached_property
    def _growth_bound(self) -> float:
        """Multigrid, unlike a factorisation, needs a definite matrix from its first solve."""
        is_needed = not self.solvers.are_direct and self._may_grow
        return definite_shift(self._operator, self._norm) if is_needed else 0.0

    @cached_property
    def shifts(self) -> Shifts:
        return Shifts(
            self._norm.spectrum(self._operator),
            self.served,
            self._lags,
            symmetric=self._operator.symmetric,
            may_be_singular=not self._operator.unknowns.has_dirichlet,
            growth=self._growth_bound,
            power=self._operator.power,
        )

    @cached_property
    def least_weights(self) -> np.ndarray:
        if self._operator.constraints is not None:  # the norm is not C's, so it tells no eigenvalue
            return np.zeros(len(self._operator.matrices))
        least = LEAST_SHIFT * self._norm.spectrum(self._operator).typical
        return least * self._operator.capacity_alone

    def _real_weights(self, s: float) -> np.ndarray:
        return weights_at(self._laws, np.array([s + 0j]))[0].real + self.least_weights


def needs_sketches(requests: Sequence[BasisRequest]) -> bool:
    """Whether a stage's bases will be summed with others, or handed on."""
    return len(requests) > 1 or len(requests[0].setting.timeline.starts) > 1
