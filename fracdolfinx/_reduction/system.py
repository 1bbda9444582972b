"""An assembled problem, as it stands behind its solutions."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fracdolfinx._discrete.chain import DiscreteChain
from fracdolfinx._discrete.initial import initial_state
from fracdolfinx._discrete.problem import DiscreteProblem
from fracdolfinx._reduction.one_pass import Route
from fracdolfinx._reduction.reducer import ACCEPTED_FRACTION, reduce
from fracdolfinx._reduction.result import Obstacle, Reduction
from fracdolfinx._reduction.small.readings import Tested
from fracdolfinx._reduction.small.response import SAFETY
from fracdolfinx._temporal.laws.storage import Amount, Laws
from fracdolfinx.memory import Caputo

_REDUCTIONS_KEPT = 2  # the latest ones, so that a fit may go back and forth between two
_ORDER_AHEAD = 0.2  # a sweep from 0.8 to 1 then needs one new basis, and from 0.3, four


class System:
    """Reduces the problem for each memory that needs it, and frees it with its last solution."""

    mixes_species = False

    def __init__(self, problem: DiscreteProblem | DiscreteChain, route: Route) -> None:
        self.problem, self._route, self.comm = problem, route, problem.unknowns.comm
        self.timeline, self.initial = problem.timeline, initial_state(problem)
        self._reductions: list[Reduction] = []
        self._users = 0

    def reduction(self, laws: Laws, amount: Amount) -> Reduction:
        """On bases that are at hand, if those meet the tolerance, and else on new ones."""
        for known in reversed(self._reductions):
            if found := self._reused(known, laws, amount):
                return found
        # A basis for a higher order serves the lower ones too, so a rising sweep builds few.
        order = laws[0].caputo_order
        if self._reductions and _is_krylov(self._reductions[-1]) and order and order <= 1:
            ahead = (replace(laws[0], memory=Caputo(min(order + _ORDER_AHEAD, 1))),)
            if found := self._reused(self._reduce(ahead, "resident"), laws, amount):
                return found
        return self._reduce(laws, amount)

    def tested(self, weight: np.ndarray, reduction: Reduction, stage: int) -> dict[int, Tested]:
        """The parts of one stage's equation, tested with ``weight``, for each of its bases."""
        rows, total = self.problem.tested(stage, weight), self.problem.unknowns.total
        return {
            part.basis: Tested(
                part.by_column(total(reduction.bases[part.basis] @ rows.T)).T,
                total(reduction.loads[part.basis] @ weight),
            )
            for part in reduction.model.stages[stage].parts
        }

    def acquire(self) -> None:
        self._users += 1

    def release(self) -> None:
        """Free the PETSc objects once the last solution that shares them is closed."""
        self._users -= 1
        if self._users == 0:
            self.problem.destroy()

    def _reduce(self, laws: Laws, amount: Amount) -> Reduction:
        del self._reductions[: 1 - _REDUCTIONS_KEPT]
        self._reductions.append(reduce(self.problem, laws, self._route, amount))
        return self._reductions[-1]

    def _reused(self, known: Reduction, laws: Laws, amount: Amount) -> Reduction | None:
        """The model on known bases, unless it misses the tolerance and new ones could do better."""
        is_same = laws == known.model.laws
        if not (is_same or known.obstacle is Obstacle.COMPLETE or _is_krylov(known)):
            return None
        model = known.model.under(laws, amount)
        is_enough = (
            known.obstacle is Obstacle.COMPLETE
            or model is known.model
            or model.worst_error <= ACCEPTED_FRACTION * model.timeline.tol
            # New bases would fall as short.
            or known.obstacle is Obstacle.CAP
            or (is_same and known.obstacle is Obstacle.OVERFLOW)
            or (
                known.obstacle is Obstacle.ROUNDING
                and model.worst_error <= SAFETY * known.model.worst_error
            )
        )
        return replace(known, model=model) if self.comm.bcast(is_enough) else None


def _is_krylov(reduction: Reduction) -> bool:
    """Whether all bases are Krylov spaces, which alone are worth trying for another memory."""
    model = reduction.model
    has_one_operator = len(model.timeline.starts) == 1 and not model.has_constraints
    return has_one_operator and len(model.laws) == 1 and model.laws[0].lineage is None
