"""An assembled problem, as it stands behind its solutions."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from fracdolfinx._discrete.onset import (
    Limit,
    from_plain_onsets,
    general_limit,
    has_plain_onsets,
    plain_onset,
    term_field,
)
from fracdolfinx._discrete.problem import DiscreteProblem
from fracdolfinx._errors import InputError
from fracdolfinx._linear.unknowns import Unknowns
from fracdolfinx._reduction.reducer import ACCEPTED_FRACTION, Route, reduce
from fracdolfinx._reduction.result import Obstacle, Reduction
from fracdolfinx._reduction.small.readings import Tested
from fracdolfinx._reduction.small.response import SAFETY
from fracdolfinx._temporal.data.inputs import InitialValue, check_initial_rate
from fracdolfinx._temporal.laws.storage import Amount, Laws
from fracdolfinx.memory import Caputo

_REDUCTIONS_KEPT = 2  # the latest ones, so that a fit may go back and forth between two
_ORDER_AHEAD = 0.2  # a sweep from 0.8 to 1 then needs one new basis, and from 0.3, four


class System:
    """Reduces the problem for each memory that needs it, and frees it with its last solution."""

    mixes_species = False

    def __init__(self, problem: DiscreteProblem, route: Route) -> None:
        self._problem, self._route, self.comm = problem, route, problem.unknowns.comm
        self._reductions: list[Reduction] = []
        self._onsets: dict[int, np.ndarray] = {}
        self._initial: np.ndarray | None = None
        self._users = 0

    def reduction(self, laws: Laws, amount: Amount) -> Reduction:
        """On bases that are at hand, if those meet the tolerance, and else on new ones."""
        check_initial_rate(self._problem.timeline.inputs, laws)
        for known in reversed(self._reductions):
            if found := self._reused(known, laws, amount):
                return found
        # A basis for a higher order serves the lower ones too, so a rising sweep builds few.
        order = laws[0].caputo_order
        if self._reductions and self._is_krylov(self._reductions[-1]) and order and order <= 1:
            ahead = (replace(laws[0], memory=Caputo(min(order + _ORDER_AHEAD, 1))),)
            if found := self._reused(self._reduce(ahead, "resident"), laws, amount):
                return found
        return self._reduce(laws, amount)

    def onset(self, index: int) -> np.ndarray:
        """What a unit of one input adds to u(0+), under one memory whose g is unbounded."""
        if index not in self._onsets:
            problem = self._problem
            onset = plain_onset(problem.operators[0], problem.vectors[index])
            self._onsets[index] = problem.unknowns.fill_tied(onset)
        return self._onsets[index]

    def limit_at_zero(self, laws: Laws) -> Limit:
        """u(0+)."""
        problem = self._problem
        if self.has_constraints or not has_plain_onsets(laws):
            return general_limit(problem, laws)
        size = problem.unknowns.local_size
        return from_plain_onsets(problem.timeline, laws, self.onset, size)

    @property
    def has_constraints(self) -> bool:
        return self._problem.operators[0].constraints is not None

    def initial(self) -> np.ndarray:
        """u0 as a field, for each term: a load gives each its own."""
        if self._initial is None:
            self._initial = self._problem.unknowns.fill_tied(self._initial_fields())
        return self._initial

    def terms_with_initial_mass(self) -> list[bool]:
        """For each term, whether u0 is not zero where it is."""
        return [self._problem.unknowns.peak(load) > 0 for load in self.initial_loads()]

    def tested(self, weight: np.ndarray, reduction: Reduction, stage: int) -> dict[int, Tested]:
        """The parts of one stage's equation, tested with ``weight``, for each of its bases."""
        if self._problem.operators[0].power != 1:
            raise InputError(
                "under space_power, mass also jumps out from inside, so it has no flux"
            )
        unknowns, matrices = self._problem.unknowns, self._problem.operators[stage].matrices
        rows = np.array([unknowns.apply(A.petsc, weight, transposed=True) for A in matrices])
        return tested_parts(unknowns, weight, rows, reduction, stage)

    def initial_loads(self) -> np.ndarray:
        """C_j u0 for each term, or the point mass that stands for it."""
        problem = self._problem
        pairs = zip(problem.timeline.inputs, problem.vectors, strict=True)
        loads = (vectors.loads for item, vectors in pairs if isinstance(item, InitialValue))
        return sum(
            loads, np.zeros((len(problem.operators[0].capacities), problem.unknowns.local_size))
        )

    def acquire(self) -> None:
        self._users += 1

    def release(self) -> None:
        """Free the PETSc objects once the last solution that shares them is closed."""
        self._users -= 1
        if self._users == 0:
            self._problem.destroy()

    def _initial_fields(self) -> np.ndarray:
        problem, operator = self._problem, self._problem.operators[0]
        fields = np.zeros((len(operator.capacities), problem.unknowns.local_size))
        for index, item in enumerate(problem.timeline.inputs):
            if not isinstance(item, InitialValue):
                continue
            loads, _, field = problem.vectors[index]
            if len(field) or (len(fields) == 1 and not self.has_constraints):
                has_mass = np.array(self.terms_with_initial_mass())[:, None]
                fields += has_mass * (field if len(field) else self.onset(index))
            else:
                fields += [term_field(operator, *pair) for pair in enumerate(loads)]
        return fields

    def _reduce(self, laws: Laws, amount: Amount) -> Reduction:
        del self._reductions[: 1 - _REDUCTIONS_KEPT]
        self._reductions.append(reduce(self._problem, laws, self._route, amount))
        return self._reductions[-1]

    def _reused(self, known: Reduction, laws: Laws, amount: Amount) -> Reduction | None:
        """The model on known bases, unless new ones would be better."""
        is_same = laws == known.model.laws
        if not (is_same or known.obstacle is Obstacle.COMPLETE or self._is_krylov(known)):
            return None
        return reused(known, laws, amount, self._problem.unknowns.comm)

    def _is_krylov(self, reduction: Reduction) -> bool:
        """Whether all bases are Krylov spaces, which alone are worth trying for another memory."""
        has_one_operator = len(self._problem.operators) == 1 and not self.has_constraints
        return len(reduction.model.laws) == 1 and has_one_operator


def reused(known: Reduction, laws: Laws, amount: Amount, comm: MPI.Comm) -> Reduction | None:
    """The model on known bases, unless it misses the tolerance and new ones could do better."""
    model = known.model.under(laws, amount)
    is_enough = (
        known.obstacle is Obstacle.COMPLETE
        or model is known.model
        or model.worst_error <= ACCEPTED_FRACTION * model.timeline.tol
        # New bases would fall as short.
        or known.obstacle is Obstacle.CAP
        or (laws == known.model.laws and known.obstacle is Obstacle.OVERFLOW)
        or (
            known.obstacle is Obstacle.ROUNDING
            and model.worst_error <= SAFETY * known.model.worst_error
        )
    )
    return replace(known, model=model) if comm.bcast(is_enough) else None


def tested_parts(
    unknowns: Unknowns, weight: np.ndarray, rows: np.ndarray, reduction: Reduction, stage: int
) -> dict[int, Tested]:
    """``rows`` are Aᵀ weight for each matrix A of the stage."""
    tested = {}
    for part in reduction.model.stages[stage].parts:
        columns, loads = reduction.bases[part.basis], reduction.loads[part.basis]
        tested[part.basis] = Tested(
            unknowns.total(rows @ columns.T), unknowns.total(loads @ weight)
        )
    return tested
