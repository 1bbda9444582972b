"""The reduction, as the rest of the package sees it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property, lru_cache
from typing import ClassVar

import numpy as np
from mpi4py import MPI

from fracdolfinx._discrete.chain import DiscreteChain
from fracdolfinx._discrete.combination import Combination, Expansion
from fracdolfinx._discrete.onset import Limit
from fracdolfinx._discrete.problem import DiscreteProblem
from fracdolfinx._discrete.trajectory import Saved, Size
from fracdolfinx._errors import InputError
from fracdolfinx._reduction import advice
from fracdolfinx._reduction.adjoint import FirstStage
from fracdolfinx._reduction.one_pass import MOST_COLUMNS, Route
from fracdolfinx._reduction.result import Backing, Obstacle, Reduction
from fracdolfinx._reduction.saved import files
from fracdolfinx._reduction.small import readings
from fracdolfinx._reduction.small.model import Amplitudes, Part, Summand
from fracdolfinx._reduction.small.response import SAFETY
from fracdolfinx._reduction.small.sums import Numbers, accumulated
from fracdolfinx._reduction.system import System
from fracdolfinx._temporal.accumulation import Kernel, initial_factor
from fracdolfinx._temporal.data.inputs import check_initial_rate
from fracdolfinx._temporal.laws.storage import Amount, Laws, check_initial_value, is_by_term


def solve(problem: DiscreteProblem | DiscreteChain, laws: Laws, route: Route) -> ReducedTrajectory:
    """The trajectory takes over the problem's matrices, and a failure frees them."""
    system = System(problem, route)
    system.acquire()
    try:
        return _reduced(system, laws, "resident")
    finally:
        system.release()


def load(saved: Saved, comm: MPI.Comm) -> ReducedTrajectory:
    backing = files.backing_of(saved, comm)
    return ReducedTrajectory(backing, backing.saved)


def _reduced(backing: Backing, laws: Laws, amount: Amount) -> ReducedTrajectory:
    check_initial_value(laws, backing.initial.terms_with_mass())
    check_initial_rate(backing.timeline.inputs, laws)
    return ReducedTrajectory(backing, backing.reduction(laws, amount))


class ReducedTrajectory:
    """A :class:`Trajectory` on a few bases, whose amplitudes come by Laplace inversion."""

    engine: ClassVar[str] = "reduction"
    softening = None

    def __init__(self, backing: Backing, reduction: Reduction) -> None:
        self._backing, self._reduction, self._model = backing, reduction, reduction.model
        self.timeline, self.laws, self.amount = (
            self._model.timeline,
            self._model.laws,
            self._model.amount,
        )
        parts = (part for stage in self._model.stages for part in stage.parts)
        largest = max((part.projection.size for part in parts), default=0)
        self.size = Size(reduction.size, largest, reduction.obstacle is Obstacle.CAP, MOST_COLUMNS)
        backing.acquire()

    @property
    def doubt(self) -> str | None:
        is_met = self._model.worst_error <= self.timeline.tol
        return None if is_met else advice.for_solve(self._reduction)

    @property
    def has_too_small_basis(self) -> bool:
        """Whether it misses its tolerance only because the small model may be no larger."""
        is_full = self._reduction.obstacle is Obstacle.SIZE and self.size.largest > MOST_COLUMNS / 2
        return is_full and self.doubt is not None

    def first_stage(self, times: np.ndarray) -> FirstStage | None:
        """If these times lie in it, and it is one that an ``Adjoint`` can follow."""
        problem = self._backing.problem if isinstance(self._backing, System) else None
        if not isinstance(problem, DiscreteProblem) or self.timeline.stage_of(times).any():
            return None
        if problem.operators[0].constraints is not None:
            return None
        parts, responses, *_ = self._model.stages[0]
        driven = [pair for pair in zip(parts, responses, strict=True) if pair[1].setting.causes]
        bases = [self._reduction.bases[part.basis] for part, _ in driven]
        return FirstStage(problem, self.laws, bases, [response for _, response in driven])

    def at(self, times: np.ndarray) -> Combination:
        found, expansions = self._model.amplitudes(times), []
        error_norms = found.inherited + found.shared
        for summand in found.summands:
            expansion, further = self._expansion(summand, found.sizes[summand.rows])
            expansions.append(expansion)
            error_norms[summand.rows] += further
        is_unknown, doubts = self._model.unreached(times), self._misses(times, found)
        if is_by_term(self.laws, self.amount):
            expansions += self._initial_amounts(times)
        elif not times.all():
            start, is_infinite = self._limit_at_zero
            if is_infinite:
                raise InputError("the solution is infinite at t = 0; ask for a later time")
            if start is None:
                is_unknown |= times == 0
                doubts.append(advice.for_start(self._reduction))
            else:
                expansions.append(Expansion.exact(start, 1.0 * (times == 0)[:, None]))
                if self._backing.comm.allreduce(int(np.isnan(start).any())):
                    doubts.append(advice.for_constraints_at_start())
        return Combination(expansions, error_norms, is_unknown, doubts)

    def relative_errors(self, times: np.ndarray) -> np.ndarray:
        return self._model.relative_error(self._model.amplitudes(times))

    def summed(
        self, rows_of: Callable[[int], np.ndarray], times: np.ndarray, kernel: Kernel
    ) -> np.ndarray:
        rows_of = lru_cache(maxsize=1)(rows_of)

        def read(stage: int, part: Part) -> Numbers:
            basis = self._reduction.bases[part.basis]
            projected = part.by_column(self._backing.comm.allreduce(basis @ rows_of(stage).T))
            return lambda response: response.state @ projected

        return accumulated(self._model, times, read, len(rows_of(0)), kernel)

    def sampled(
        self, read: Callable[[np.ndarray, float], np.ndarray], times: np.ndarray, kernel: Kernel
    ) -> np.ndarray:
        raise InputError("this solution is not of that equation, which needs time steps")

    def imbalance(self, weight: np.ndarray, times: np.ndarray, kernel: Kernel | None) -> np.ndarray:
        tested = cache(lambda stage: self._backing.tested(weight, self._reduction, stage))

        def read(stage: int, part: Part) -> Numbers:
            reading = readings.imbalance(tested(stage)[part.basis])
            return lambda response: reading(response)[:, 0]

        return accumulated(self._model, times, read, 1, kernel)[:, 0]

    def initial_fields(self) -> np.ndarray:
        return self._backing.initial.fields()

    def initial_loads(self) -> np.ndarray:
        return self._backing.initial.loads()

    def under(self, laws: Laws, amount: Amount) -> ReducedTrajectory:
        if (laws, amount) == (self.laws, self.amount):
            return ReducedTrajectory(self._backing, self._reduction)
        return _reduced(self._backing, laws, amount)

    def saved(self) -> Saved:
        return files.saved(self._backing, self._reduction)

    def close(self) -> None:
        self._backing.release()

    @cached_property
    def _limit_at_zero(self) -> Limit:
        return self._backing.initial.limit(self.laws)

    def _expansion(self, summand: Summand, sizes: np.ndarray) -> tuple[Expansion, np.ndarray]:
        """A summand on its kept vectors, and the norms of the errors that those cannot show."""
        (basis, _, _, projection, thinning), rows, (values, errors, noise) = summand
        vectors, lengths = self._reduction.bases[basis], projection.scales
        with np.errstate(over="ignore", invalid="ignore"):
            further = noise + projection.inexactness * sizes
            if thinning is not None:
                lengths = np.append(projection.norms(thinning.mixtures), 1.0)
                further += sum(projection.norms(thinning.lost(x)).sum(1) for x in (values, errors))
                coordinates = np.pad(thinning.coordinates, ((0, 0), (0, 1)))  # none on the envelope
                values, errors = values @ coordinates, errors @ coordinates
        return Expansion(vectors, lengths, rows, values, errors), further

    def _initial_amounts(self, times: np.ndarray) -> list[Expansion]:
        """The share of u0 in each term's amount, which no basis holds."""
        expansions = []
        for term, law in enumerate(self.laws):
            factors = np.zeros((len(times), len(self.laws)))
            factors[:, term] = initial_factor(law, self.amount, times, self.timeline.tol)
            if factors.any():
                expansions.append(Expansion.exact(self._backing.initial.fields()[term], factors))
        return expansions

    def _misses(self, times: np.ndarray, amplitudes: Amplitudes) -> list[str]:
        """Any error beyond what is promised, or what ``doubt`` has announced."""
        model, tol, (first, last) = self._model, self.timeline.tol, self.timeline.span
        errors = model.relative_error(amplitudes)
        # Between its samples, an error that was announced may be somewhat larger.
        in_range = SAFETY * model.worst_error if tol < model.worst_error < 1 else tol
        missed = errors > np.where((times >= first) & (times <= last), in_range, tol)
        if not missed.any():
            return []
        worst = np.argmax(np.where(missed, errors, 0))
        overflows = model.unreached(times)[worst] or not np.isfinite(amplitudes.sizes[worst])
        return [
            advice.for_reading(self._reduction, times[worst], errors[worst], overflows=overflows)
        ]
