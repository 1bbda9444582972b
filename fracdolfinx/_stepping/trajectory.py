"""A solution by time steps, whose global error is its distance to one with steps twice as long."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NoReturn

import numpy as np
from mpi4py import MPI

from fracdolfinx._discrete import records
from fracdolfinx._discrete.combination import Combination, Expansion
from fracdolfinx._discrete.nonlinear import NonlinearSystem
from fracdolfinx._discrete.trajectory import Saved, Size
from fracdolfinx._errors import InputError
from fracdolfinx._linear.options import UserOptions
from fracdolfinx._stepping.march import March, SteppedProblem, Stuck
from fracdolfinx._stepping.radau import POINTS
from fracdolfinx._stepping.record import GrowingBasis, Polynomials
from fracdolfinx._temporal.accumulation import Kernel
from fracdolfinx._temporal.data.timeline import FLOOR, Timeline, time_since
from fracdolfinx._temporal.dense import TINY
from fracdolfinx._temporal.laws.storage import Amount, Laws, check_initial_value
from fracdolfinx._temporal.spans import Span

# Halving the steps gains a factor of 64 where all is smooth, but 4 or less at a kink.
_OF_DISTANCE = 1 / 3
_FINER = 0.1  # the halved pass's other errors over the first's, so that the distance shows them
_LOCAL = 3  # times tol: the first pass's local error, with which few solves need to be repeated
_EARLIER, _EARLIEST = 1e-8, 1e-20  # factors on a first step that was too long for a violent start
_A_START = 10  # a march that is stuck within so many steps has failed at its start
_LOSS = 0.03  # of tol, in keeping the steps on a basis
_PASSES, _TIGHTER = 4, 0.2  # the latter is beyond what a missed pass would just have needed
_LOOSEST, _TIGHTEST = 1e-3, 1e-13  # local errors: Newton's method needs one, and rounding the other
_BETWEEN = np.append((POINTS[1:] + POINTS[:-1]) / 2, 1)  # the places in a step that are checked
_GROWN = 100  # times its typical norm, at which a solution that is stuck has blown up


@dataclass(frozen=True, eq=False)
class Steps:
    """A ``Trajectory``.

    Attributes:
        vectors: An orthonormal basis, on which both passes are kept.
        start: u0 with its Dirichlet values.
        failure: Why it ends before the time that was asked for, if it does.
    """

    timeline: Timeline
    laws: Laws
    vectors: np.ndarray
    start: np.ndarray
    coarse: Polynomials
    fine: Polynomials
    failure: str | None = None

    engine: ClassVar[str] = "steps"
    amount: ClassVar[Amount] = "resident"

    @property
    def size(self) -> Size:
        return Size(len(self.vectors), len(self.vectors))

    @cached_property
    def worst_error(self) -> float:
        """Among the samples; and between them, where u may pass closer to 0."""
        amplitudes = self.fine(self._samples)
        lines = np.diff(amplitudes, axis=0)
        nearest = -np.vecdot(amplitudes[:-1], lines) / (np.vecdot(lines, lines) + TINY)
        between = self._samples[:-1] + np.clip(nearest, 0, 1) * np.diff(self._samples)
        times = self._covered(np.append(self._samples, between))
        return float(self.relative_errors(times).max())

    @property
    def doubt(self) -> str | None:
        if self.worst_error <= self.timeline.tol:
            return None
        return (
            f"tol = {self.timeline.tol:g} is missed: the estimated error is "
            f"{self.worst_error:.1e}; the solution magnifies rounding, so raise tol or end earlier"
        )

    def at(self, times: np.ndarray) -> Combination:
        amplitudes, errors = self._amplitudes(times)
        later, lengths = np.flatnonzero(times > 0), np.ones(len(self.vectors))
        steps = Expansion(
            self.vectors, lengths, later, amplitudes[later, None], errors[later, None]
        )
        start = Expansion.exact(self.start, 1.0 * (times == 0)[:, None])
        losses = _LOSS * self.timeline.tol * self._sizes(amplitudes) * (times > 0)
        doubts = self._doubts(times, self._relative(times, amplitudes, errors))
        return Combination([steps, start], losses, times < 0, doubts)

    def relative_errors(self, times: np.ndarray) -> np.ndarray:
        return self._relative(times, *self._amplitudes(times))

    def under(self, laws: Laws, amount: Amount) -> Steps:
        if amount != "resident":
            raise InputError("time steps keep only u; read the stored amount with functional")
        if laws != self.laws:
            raise InputError("time steps hold for one memory only; solve again with the other")
        return self

    def saved(self) -> Saved:
        if any(map(records.holds_functions, self.laws)):
            raise InputError("a memory that is a function cannot be saved with time steps")
        model = records.record_of(self.timeline, self.laws, self.amount)
        model |= {"coarse": self.coarse._asdict(), "fine": self.fine._asdict()}
        return Saved({"model": model}, {"basis": self.vectors, "start": self.start[None]})

    def close(self) -> None:
        """It holds only arrays."""

    def summed(
        self, rows_of: Callable[[int], np.ndarray], times: np.ndarray, kernel: Kernel
    ) -> NoReturn:
        _refuse_balances()

    def imbalance(self, weight: np.ndarray, times: np.ndarray, kernel: Kernel | None) -> NoReturn:
        _refuse_balances()

    def initial_fields(self) -> NoReturn:
        _refuse_balances()

    def initial_loads(self) -> NoReturn:
        _refuse_balances()

    @cached_property
    def _samples(self) -> np.ndarray:
        """The times that tol covers, as densely as the steps."""
        ends, (first, last) = self.fine.ends, self.timeline.span
        times = np.minimum(ends[:-1, None] + np.diff(ends)[:, None] * _BETWEEN, last).ravel()
        return self._covered(np.append(times, first))

    def _covered(self, times: np.ndarray) -> np.ndarray:
        """In order, with the last time, and without those that follow a jump too closely."""
        first, last = self.timeline.span
        return np.union1d(times[time_since(self.timeline.starts, times) >= first], last)

    @cached_property
    def _floor(self) -> float:
        return FLOOR * float(np.linalg.norm(self.fine(self._samples), axis=1).max())

    def _sizes(self, amplitudes: np.ndarray) -> np.ndarray:
        return np.asarray(np.maximum(np.linalg.norm(amplitudes, axis=1), self._floor))

    def _amplitudes(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """And their errors, both as [time, vector]."""
        if times.max(initial=0) > (last := self.timeline.span.last) * (1 + 1e-12):
            raise InputError(
                f"the steps end at t = {last:g}, so t = {times.max():g} cannot be read; solve with "
                "a wider t_range"
            )
        amplitudes = self.fine(times)
        return amplitudes, _OF_DISTANCE * (self.coarse(times) - amplitudes)

    def _relative(
        self, times: np.ndarray, amplitudes: np.ndarray, errors: np.ndarray
    ) -> np.ndarray:
        of_steps = np.linalg.norm(errors, axis=1) / (self._sizes(amplitudes) + TINY)
        return np.asarray((of_steps + _LOSS * self.timeline.tol) * (times > 0))

    def _doubts(self, times: np.ndarray, errors: np.ndarray) -> list[str]:
        tol = self.timeline.tol
        # Between the samples, the estimate may pass their largest by a little.
        if errors.max(initial=0) <= 1.5 * tol:
            return []
        return [
            f"at t = {times[errors.argmax()]:g} the estimated error is {errors.max():.1e}, above "
            f"tol = {tol:g}; solve with a t_range that starts earlier, or with a smaller tol"
        ]


def solve(system: NonlinearSystem, laws: Laws, span: Span, tol: float, user: UserOptions) -> Steps:
    """Collective. The steps shrink until the estimate is within ``tol``, or stops falling."""
    start = system.start()
    matrices = system.jacobians(start.field, 0.0)
    try:
        unknowns = matrices.unknowns
        check_initial_value(laws, [unknowns.peak(stored) > 0 for stored in start.stored])
        problem = SteppedProblem(system, laws, start, system.restarts(), matrices.norm, span, user)
        error, best = min(_LOCAL * tol, _LOOSEST), None
        for _ in range(_PASSES):
            found = _both_passes(problem, error, tol)
            worst = unknowns.comm.bcast(found.worst_error)
            if best is not None and (found.failure or not worst < best[1]):
                break
            best = found, worst
            if found.failure or worst <= tol or error == _TIGHTEST:
                break
            error = max(_TIGHTER * error * tol / worst, _TIGHTEST)
    finally:
        matrices.destroy()
    assert best is not None
    return best[0]


def load(saved: Saved, comm: MPI.Comm) -> Steps:
    model = saved.header["model"]
    coarse, fine = (Polynomials(**model[name]) for name in ("coarse", "fine"))
    basis, (start,) = saved.vectors["basis"], saved.vectors["start"]
    return Steps(records.timeline_in(model), records.laws_in(model), basis, start, coarse, fine)


def _both_passes(problem: SteppedProblem, error: float, tol: float) -> Steps:
    basis, cause = GrowingBasis(problem.norm), None
    march = March(problem, basis, error, _LOSS * tol)
    try:
        march.adapting()
    except Stuck as stuck:
        cause = str(stuck)
    if len(march.record.ends) < _A_START and cause and problem.earlier > _EARLIEST:
        return _both_passes(replace(problem, earlier=_EARLIER * problem.earlier), error, tol)
    coarse = march.record
    del march  # and its history, before the next one is made
    march = March(problem, basis, _FINER * error, _LOSS * tol)
    try:
        march.halving(coarse.polynomials())
    except Stuck as stuck:
        cause = cause or str(stuck)
    if march.time == 0:
        raise InputError(
            f"no first step can be taken: {cause}; check that the forms and their derivatives are "
            "finite at u0, and that the equation determines every field"
        )
    (first, _), last, system = problem.span, march.time, problem.system
    restarts = problem.restarts
    starts = np.union1d(0.0, restarts[(restarts > 0) & (restarts < last)])
    unknowns = problem.norm.unknowns
    start = unknowns.fill_tied(
        unknowns.restrict(problem.start.field.copy()) + system.boundary_values(0.0)
    )
    timeline = Timeline((), starts, Span(min(first, last), last), tol)
    steps = Steps(
        timeline,
        problem.laws,
        basis.vectors,
        start,
        coarse.polynomials(),
        march.record.polynomials(),
    )
    return replace(steps, failure=_explained(steps, cause)) if cause else steps


def _explained(steps: Steps, cause: str) -> str:
    last = steps.timeline.span.last
    earlier, final = np.linalg.norm(steps.fine(np.array([last / 2, last])), axis=1)
    if final > _GROWN * earlier:
        return f"the solution blows up at t = {last:.6g}; end t_range before that"
    return f"the steps stop at t = {last:.6g}, since {cause}"


def _refuse_balances() -> NoReturn:
    raise InputError("time steps keep no balance of the equation; read a flux with functional")
