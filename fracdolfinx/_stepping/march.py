"""One pass through time: with steps that follow a local error, or with another pass's halved."""

from __future__ import annotations

import itertools
import logging
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fracdolfinx._discrete.nonlinear import NonlinearSystem, Start
from fracdolfinx._linear.inner_product import InnerProduct
from fracdolfinx._linear.options import UserOptions
from fracdolfinx._stepping import radau
from fracdolfinx._stepping.history import Derivative, FadingPast
from fracdolfinx._stepping.newton import Allowed, Converged, Newton, NoConvergence
from fracdolfinx._stepping.record import GrowingBasis, Polynomials, Record
from fracdolfinx._temporal.data.timeline import FLOOR
from fracdolfinx._temporal.laws.storage import Laws
from fracdolfinx._temporal.spans import Span

_log = logging.getLogger(__name__)

# Parts of the local error, for what else is inexact. They add up over the steps, or over the lags.
_OF_NEWTON, _OF_KERNELS = 0.01, 0.1
_OF_NOISE, _LOUDEST = 0.1, 1e-4  # at which Newton's method may stall; and the most, as part of u
_LOWER = 1e-3  # the steps' floor over tol's, since a faded u of the wrong sign may blow up
# After so many failures, the pace of as many steps is judged by all the steps that it would take.
_WINDOW, _HOPELESS = 100, 1e7
_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.85, 5.0, 0.2  # from one step's length to the next
_WORTH_GROWING = 1.3  # a smaller gain does not pay for new matrices
_AFTER_FAILURE = 0.3  # of the step on which Newton's method has failed
_FEWEST_STEPS = 8
_MOST_STEPS = 200_000
_SHORTEST = 1e-11  # of the last time, unless the first step is shorter
_RESOLUTION = 1e-13  # of the present time; rounding would merge the nodes of a shorter step
_BEFORE_A_JUMP = 1 - 1e-15  # data are read this much earlier, since a jump belongs to the past
_STEPS_PER_LAG = 100  # a kernel for some lag serves steps that are so many times shorter
_EXTRAPOLATED_UP_TO = 2.0  # times the last step; further out its polynomial is a wild guess


@dataclass(frozen=True, eq=False)
class SteppedProblem:
    """What all passes of a solve share. ``earlier`` is a factor on the first step."""

    system: NonlinearSystem
    laws: Laws
    start: Start
    restarts: np.ndarray
    norm: InnerProduct
    span: Span
    user: UserOptions
    earlier: float = 1.0


class Stuck(Exception):
    """No step can be taken from the march's present time. It has the cause."""


class _Step(NamedTuple):
    """One that has converged, and may yet be rejected."""

    end: float
    terms: list[Derivative]
    found: Converged


class March:
    """``error`` is the relative one of each step, and ``loss`` that of keeping it."""

    def __init__(
        self, problem: SteppedProblem, basis: GrowingBasis, error: float, loss: float
    ) -> None:
        self._problem, self._basis, self._error, self._loss = problem, basis, error, loss
        (first, last), (field, stored, rates) = problem.span, problem.start
        self._first_step = first * error * problem.earlier
        self._shortest = min(self._first_step / 10, _SHORTEST * last)
        lags = Span(_STEPS_PER_LAG * self._shortest, last)
        self._histories = [
            FadingPast(*own, lags, _OF_KERNELS * error)
            for own in zip(problem.laws, stored, rates, strict=True)
        ]
        self._newton = Newton(problem.system, problem.norm, problem.user)
        self.record, self.time = Record(basis, field), 0.0
        self._field, self._floor, self._failures = field, 0.0, 0
        self._jumps = {0.0, *problem.restarts.tolist()}
        # u at the points of the last step, and its length; unless data have jumped since.
        self._last: tuple[np.ndarray, float] | None = None

    def adapting(self) -> None:
        """Collective. To the end of the span."""
        last, restarts = self._problem.span.last, self._problem.restarts
        restarts = restarts[(restarts > 0) & (restarts < last * (1 - _RESOLUTION))]
        try:
            for end in np.union1d(restarts, last).tolist():
                self._adapting_until(end)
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

    def _adapting_until(self, end: float) -> None:
        origin, self._last, cause = self.time, None, "the solution changes too quickly"
        length = max(self._first_step, 10 * _RESOLUTION * origin)
        while self.time < end:
            length = min(length, self._problem.span.last / _FEWEST_STEPS)
            self._check_progress(length, cause)
            count = np.ceil((end - self.time) / length - 0.01)  # so that no sliver is left
            target = end if count <= 1 else self.time + min(length, (end - self.time) / 2)
            length = target - self.time
            try:
                step = self._attempt(target, self._extrapolated(length))
            except NoConvergence as failure:
                length, cause = _AFTER_FAILURE * length, str(failure)
                self._failures += 1
                continue
            # What happens long before the first time hardly counts by then.
            weight = min((target - origin) / self._problem.span.first, 1)
            excess = weight * self._excess(step)
            if excess <= 1:
                self._accept(step)
            else:
                cause = "the solution changes too quickly"
            factor = _SAFETY * max(excess, 1e-30) ** (-1 / radau.ORDER_BETWEEN_NODES)
            if excess > 1 or not _SAFETY < factor < _WORTH_GROWING:
                length *= min(max(factor, _MOST_SHRINKING), _MOST_GROWTH)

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
            if self._problem.span.last - self.time > _HOPELESS * pace:
                raise Stuck(f"Newton's method allows only steps of about {pace:.1e}")

    def _extrapolated(self, length: float) -> np.ndarray:
        if self._last is None or length > _EXTRAPOLATED_UP_TO * self._last[1]:
            return np.tile(self._field, (len(radau.NODES), 1))
        values, before = self._last
        return np.asarray(radau.interpolating(1 + radau.NODES * length / before) @ values)

    def _attempt(self, end: float, guess: np.ndarray) -> _Step:
        length = end - self.time
        times = (self.time + length * radau.NODES) * _BEFORE_A_JUMP
        terms = [history.during(length) for history in self._histories]
        error = _OF_NEWTON * self._error
        if any(law.oscillates for law in self._problem.laws):
            error *= length / max(end, self._problem.span.first)  # an error in u is one in its rate
        # A constrained field has rounding errors that grow as the step shrinks.
        noise = min(_OF_NOISE * self._error * max(self._problem.span.first / length, 1), _LOUDEST)
        allowed = Allowed(error, _LOWER * self._floor, noise)
        found = self._newton.solve(terms, times, guess, allowed, insists=self.time in self._jumps)
        return _Step(end, terms, found)

    def _excess(self, step: _Step) -> float:
        """Its error over what is allowed, from how far its polynomial misses the last step."""
        if self._last is None:
            return 0.0
        (values, before), fields = self._last, step.found.fields
        place = (radau.POINTS[-2] - 1) * before / (step.end - self.time)
        weights = radau.interpolating(np.array([place]))[0]
        miss = self._problem.norm.length(
            weights[0] * self._field + weights[1:] @ fields - values[-2]
        )
        allowed = Allowed(self._error, _LOWER * self._floor).at(self._size_of(fields))
        return radau.error_over_miss(place) * miss / allowed if miss else 0.0

    def _accept(self, step: _Step) -> None:
        fields, size = step.found.fields, self._size_of(step.found.fields)
        for history, term, own in zip(self._histories, step.terms, step.found.changes, strict=True):
            history.advance(term, own)
        if step.end >= self._problem.span.first:
            self._floor = max(self._floor, FLOOR * size)
        self.record.add(step.end, fields, Allowed(self._loss, self._floor).at(size))
        self._last = np.vstack([self._field, fields]), step.end - self.time
        self.time, self._field = step.end, fields[-1]
        _log.info("t = %.3g, after %d steps", self.time, len(self.record.ends) - 1)

    def _size_of(self, fields: np.ndarray) -> float:
        return max(self._problem.norm.length(x) for x in (fields[0], fields[-1]))
