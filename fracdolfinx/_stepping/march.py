"""One pass through time: with steps that follow a local error, or with another pass's halved."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from fracdolfinx._discrete.nonlinear import Moment, NonlinearSystem
from fracdolfinx._linear.options import UserOptions
from fracdolfinx._stepping import radau
from fracdolfinx._stepping.collocation import Collocation, Iterate, NoConvergence
from fracdolfinx._stepping.newton import Newton
from fracdolfinx._stepping.record import GrowingBasis, Polynomials, Record
from fracdolfinx._stepping.sizes import Allowed, Gauge, scales_of
from fracdolfinx._stepping.terms import histories_of, terms_during
from fracdolfinx._temporal.data.timeline import FLOOR, Timeline
from fracdolfinx._temporal.laws.storage import Laws
from fracdolfinx._temporal.spans import Span

# Parts of the local error, for what else is inexact. They add up over the steps, or over the lags.
_OF_NEWTON, _OF_KERNELS, _OF_SOFTENING = 0.03, 0.1, 0.2
_OF_NOISE, _LOUDEST = 0.1, 1e-4  # at which Newton's method may stall; and the most, as part of u
_FLOOR_IF_USED_UP = 0.1  # where u ends at a finite time, its relative error has no bound
# Of the expected size: the first floor. A kink that starts from less could not be resolved.
_FAINT, _FAINT_IF_SINGULAR = 1e-12, 1e-5
_LOWER = 1e-3  # the steps' floor over tol's, since a faded u of the wrong sign may blow up
# After so many failures, the pace of as many steps is judged by all the steps that it would take.
_WINDOW, _HOPELESS = 100, 1e7
_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.85, 5.0, 0.2  # from one step's length to the next
_WORTH_GROWING = 1.3  # a smaller gain does not pay for new matrices
_AFTER_FAILURE = 0.5  # of the step on which Newton's method has failed
_RECOVERY = 1.15  # the growth of the longest step that is tried, with each success after that
_AFTER_KINK = 3  # times √error, of the last step: the error there grows like the length squared
_FEWEST_STEPS = 8
_MOST_STEPS = 200_000
_SHORTEST = 1e-11  # of the last time, unless the first step is shorter
_RESOLUTION = 1e-13  # of the present time; rounding would merge the nodes of a shorter step
_EXTRAPOLATED_UP_TO = 2.0  # times the last step; further out its polynomial is a wild guess
_TRIES_FOR_WIDTHS = 6  # a choice that bounds the cost; the step of the last try is kept


@dataclass(frozen=True, eq=False)
class SteppedProblem:
    """What all passes of a solve share.

    Attributes:
        expected: Roughly the largest norm of each species.
        earlier, deeper: Factors on the first step, and on the error of Newton's method.
    """

    system: NonlinearSystem
    laws: Laws
    timeline: Timeline
    user: UserOptions
    gauge: Gauge
    expected: np.ndarray
    earlier: float = 1.0
    deeper: float = 1.0

    @property
    def floor(self) -> float:
        """The part of the largest norm of u, against which errors count at least."""
        return _FLOOR_IF_USED_UP if self.system.can_be_used_up else FLOOR


class Stuck(Exception):
    """No step can be taken from the march's present time. It has the cause."""


class _Step(NamedTuple):
    """One that has converged, and may yet be rejected."""

    end: float
    equations: Collocation
    found: Iterate


class March:
    """``error`` is the relative one of each step, and ``loss`` that of keeping it.

    ``report`` is told each time that is reached.
    """

    def __init__(
        self,
        problem: SteppedProblem,
        basis: GrowingBasis,
        error: float,
        loss: float,
        report: Callable[[float], object],
    ) -> None:
        self._problem, self._basis, self._error, self._loss = problem, basis, error, loss
        self._system, self._gauge, self._report = problem.system, problem.gauge, report
        # The lag is the shortest time after a jump at which tol must hold.
        self._span, self._lag = problem.timeline.span, problem.timeline.shortest
        self._shortest = min(self._first_step(0.0) / 10, _SHORTEST * self._span.last)
        self._histories = histories_of(
            self._system, problem.laws, Span(self._shortest, self._span.last), _OF_KERNELS * error
        )
        self._newton = Newton(self._system, self._gauge, problem.user)
        self._field, self.time, self._failures = self._system.start.field, 0.0, 0
        self.record, self._jumps = Record(basis, self._field), set(problem.timeline.starts.tolist())
        is_singular, self._sizes = self._system.is_singular, self._gauge.lengths(self._field)
        self._faint = problem.expected * (_FAINT_IF_SINGULAR if is_singular else _FAINT)
        self._floors, self._lower = self._faint, 1.0 if is_singular else _LOWER
        self._empty_until = 0.0 if self._is_empty else -np.inf  # the last time when it was
        self.record.widths.append(
            self._widths_for(problem.expected if self._is_empty else self._sizes, self._lag)
        )
        # u at the points of the last step, and its length; unless data have jumped or bent since.
        self._last: tuple[np.ndarray, float] | None = None

    def adapting(self) -> None:
        """Collective. To the end of the span."""
        last, restarts = self._span.last, np.union1d(*self._system.restarts)
        restarts = restarts[(restarts > 0) & (restarts < last * (1 - _RESOLUTION))]
        origin = length = 0.0
        try:
            for end in np.union1d(restarts, last).tolist():
                if self.time in self._jumps:
                    origin, length = self.time, self._first_step(self.time)
                else:
                    length = min(length, end - self.time) * _AFTER_KINK * self._error**0.5
                length = max(length, 10 * _RESOLUTION * self.time, self._shortest)
                length = self._adapting_until(end, length, origin)
        finally:
            self._newton.release()

    def halving(self, other: Polynomials) -> None:
        """Collective. Take two steps for each of another march, whose changes are the guesses."""
        try:
            for start, end in itertools.pairwise(other.ends.tolist()):
                for target in (start + end) / 2, end:
                    self._following(other, target)
        finally:
            self._newton.release()

    def _onset(self, jump: float) -> float:
        """The power of the time since a jump, with which its effects grow at least."""
        return self._system.start.onset if jump == 0 else 1.0

    def _first_step(self, jump: float) -> float:
        """After a jump. It is so short that even a wrong one does not count."""
        return float(self._lag * self._problem.earlier * self._error ** (1 / self._onset(jump)))

    def _adapting_until(self, end: float, length: float, origin: float) -> float:
        """``origin`` is the time of the latest jump. Return the length for a next step."""
        self._last, cause, longest = None, "the solution changes too quickly", np.inf
        while self.time < end:
            length = min(length, longest, self._span.last / _FEWEST_STEPS)
            self._check_progress(length, cause)
            count = np.ceil((end - self.time) / length - 0.01)  # so that no sliver is left
            target = end if count <= 1 else self.time + min(length, (end - self.time) / 2)
            length = target - self.time
            try:
                step = self._attempt(target, self._extrapolated(length))
            except NoConvergence as failure:
                longest, cause = _AFTER_FAILURE * length, str(failure)
                self._failures += 1
                PETSc.garbage_cleanup(self._gauge.norm.unknowns.comm)  # what the failure has left
                continue
            # What happens long before the first time hardly counts by then.
            weight = min((target - origin) / self._lag, 1) ** self._onset(origin)
            excess = weight * self._excess(step)
            if excess <= 1:
                self._accept(step)
                longest *= _RECOVERY
            else:
                cause = "the solution changes too quickly"
            factor = _SAFETY * max(excess, 1e-30) ** (-1 / radau.ORDER_BETWEEN_NODES)
            if excess > 1 or not _SAFETY < factor < _WORTH_GROWING:
                length *= min(max(factor, _MOST_SHRINKING), _MOST_GROWTH)
        return length

    def _following(self, other: Polynomials, end: float) -> None:
        """To a time, in one step if Newton's method allows that."""
        target = end
        while self.time < end:
            coordinates = other(self.time + (target - self.time) * radau.POINTS)
            changes = coordinates[1:] - coordinates[0]
            guess = self._field + changes @ self._basis.vectors[: changes.shape[1]]
            try:
                self._accept(self._attempt(target, guess))
                target = min(target + 2 * (target - self.record.ends[-2]), end)
            except NoConvergence as failure:
                target = self.time + _AFTER_FAILURE * (target - self.time)
                self._check_progress(target - self.time, str(failure))

    def _check_progress(self, length: float, cause: str) -> None:
        if length < max(self._shortest, _RESOLUTION * self.time):
            raise Stuck(f"{cause}, even in a step of {length:.1e}")
        if len(ends := self.record.ends) > _MOST_STEPS:
            raise Stuck(f"it has taken {_MOST_STEPS:,} steps")
        if min(self._failures, len(ends)) > _WINDOW:
            pace = (self.time - ends[-_WINDOW]) / _WINDOW
            if self._span.last - self.time > _HOPELESS * pace:
                raise Stuck(f"Newton's method allows only steps of about {pace:.1e}")

    def _extrapolated(self, length: float) -> np.ndarray:
        if self._last is None or length > _EXTRAPOLATED_UP_TO * self._last[1]:
            return np.tile(self._field, (len(radau.NODES), 1))
        values, before = self._last
        return np.asarray(radau.interpolating(1 + radau.NODES * length / before) @ values)

    @property
    def _is_empty(self) -> bool:
        """Whether u is nothing yet, beside what it will be."""
        return bool((self._floors <= self._faint).all() and (self._sizes <= self._faint).all())

    def _attempt(self, end: float, guess: np.ndarray) -> _Step:
        """Where data set in on nothing, only the step itself shows the softening that it needs."""
        if not (self._is_empty and self._system.is_rough and self._last is None):
            return self._solved(end, guess, self._widths_for(self._sizes, end))
        # The widths at the last end may be changed too, since there was nothing to soften.
        self._empty_until, widths = self.time, self._widths_for(self._problem.expected, end)
        for _ in range(_TRIES_FOR_WIDTHS):
            self.record.widths[-1] = widths
            step = self._solved(end, guess, widths)
            widths, guess = self._widths_for(self._sizes_in(step), end), step.found.fields
            if np.allclose(np.log(widths / self.record.widths[-1]), 0, atol=1):
                break
        return step

    def _solved(self, end: float, guess: np.ndarray, widths: np.ndarray) -> _Step:
        """The softening goes evenly from its present widths to these, so that no form jumps."""
        length, present = end - self.time, self.record.widths[-1]
        times = radau.times_of_nodes(self.time, end)
        ramp = present + np.outer(radau.NODES, widths - present)
        terms = terms_during(self._system, self._histories, length, times)
        equations = Collocation(self._system, terms, [*map(Moment, times.tolist(), ramp)])
        error = _OF_NEWTON * self._error * self._problem.deeper
        if any(law.oscillates for law in self._problem.laws):
            error *= length / max(end, self._lag)  # an error in u is one in its rate
        # A constrained field has rounding errors that grow as the step shrinks.
        noise = min(_OF_NOISE * self._error * max(self._lag / length, 1), _LOUDEST)
        allowed = Allowed(error, self._lower * self._floors, noise)
        found = self._newton.solve(
            equations, guess, allowed, is_persistent=self.time in self._jumps
        )
        return _Step(end, equations, found)

    def _widths_for(self, sizes: np.ndarray, t: float) -> np.ndarray:
        """A part of the error, as a value of u.

        Soon after u was nothing, errors hardly count yet. A wide softening then leads Newton's
        method in.
        """
        error = min(self._error * max(self._lag / (t - self._empty_until), 1), 1)
        scales = scales_of(sizes, self._floors)
        return np.asarray(_OF_SOFTENING * error * scales / self._gauge.of_unity)

    def _excess(self, step: _Step) -> float:
        """Its error over what is allowed, from how far its polynomial misses the last step.

        The first step after a jump or a kink has none to compare with, and is short instead.
        """
        if self._last is None:
            return 0.0
        (values, before), fields = self._last, step.found.fields
        place = (radau.POINTS[-2] - 1) * before / (step.end - self.time)
        weights = radau.interpolating(np.array([place]))[0]
        miss = weights[0] * self._field + weights[1:] @ fields - values[-2]
        scales = scales_of(self._sizes_in(step), self._lower * self._floors)
        return radau.error_over_miss(place) * self._gauge.relative(miss, scales) / self._error

    def _accept(self, step: _Step) -> None:
        (fields, changes, _, residuals), self._sizes = step.found, self._sizes_in(step)
        for history, term, own in zip(self._histories, step.equations.terms, changes, strict=True):
            history.advance(term, own)
        if step.end >= self._span.first:
            self._floors = np.maximum(self._floors, self._problem.floor * self._sizes)
        losses = self._loss * scales_of(self._sizes, self._floors)
        self.record.add(step.end, fields, residuals[:, self._gauge.norm.unknowns.fixed], losses)
        self.record.widths.append(step.equations.moments[-1].widths)
        self._last = np.vstack([self._field, fields]), step.end - self.time
        self.time, self._field = step.end, fields[-1]
        self._report(self.time)

    def _sizes_in(self, step: _Step) -> np.ndarray:
        return self._gauge.lengths(step.found.fields[[0, -1]])
