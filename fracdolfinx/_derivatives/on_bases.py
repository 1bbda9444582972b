"""Derivatives in the first stage of a solution on bases."""

from __future__ import annotations

from functools import partial

import numpy as np

from fracdolfinx._derivatives.differences import Differentiate
from fracdolfinx._derivatives.equation import EquationGradients
from fracdolfinx._derivatives.gradients import Gradients, TestFunctions
from fracdolfinx._derivatives.origin import Origin
from fracdolfinx._discrete.nonlinear import Moment
from fracdolfinx._errors import InputError
from fracdolfinx._linear.options import UserOptions
from fracdolfinx._reduction.adjoint import Adjoint, FirstStage
from fracdolfinx._space.data.loads import StagedLoad
from fracdolfinx._space.statement import Statement
from fracdolfinx._temporal.data.drive import Course, Drive, impulse
from fracdolfinx._temporal.data.inputs import InitialRate, InitialValue, Input
from fracdolfinx._temporal.inversion.piecewise import Piecewise

_START = Moment(0.0, np.ones(1))  # bilinear forms hold no time, and need no softening


def nearby_readings(adjoint: Adjoint, statement: Statement, user: UserOptions) -> np.ndarray:
    """As [time, row], for a statement whose present values differ a little from the solved ones."""
    timeline = adjoint.stage.problem.timeline
    problem, _ = statement.discretised(timeline.span, timeline.tol, user)
    try:
        return adjoint.readings(problem, statement.laws)
    finally:
        problem.destroy()


class OnBases:
    """An ``Engine``."""

    def __init__(
        self,
        origin: Origin,
        stage: FirstStage,
        rows: np.ndarray,
        times: np.ndarray,
        is_read: np.ndarray | None,
    ) -> None:
        assert isinstance(origin.statement, Statement)
        self._statement, self._user, self._stage = origin.statement, origin.user, stage
        tol, self._until = stage.problem.timeline.tol, times.max()
        self._adjoint = Adjoint(stage, rows, times, tol, origin.user, is_read=is_read)
        self._timeline, self.excess = stage.problem.timeline, self._adjoint.excess

    def by_constants(self, differentiate: Differentiate) -> np.ndarray:
        return differentiate(partial(nearby_readings, self._adjoint, self._statement, self._user))

    def add_gradients(self, gradients: Gradients, weights: np.ndarray) -> None:
        if self._statement.formulation.scheme.is_monotone:
            raise InputError("the monotone scheme has no derivatives by a Function; leave it out")
        statement, problem = self._statement.stepped(), self._stage.problem
        with statement.state.borrowed():
            data = statement.species[0].data.in_time(problem, self._timeline.span)
            equation = EquationGradients(gradients, statement, [data])
            for matrix, parts in enumerate([*statement.stored, statement.rest]):
                for part, basis in enumerate(self._stage.bases if equation.is_in(parts) else ()):
                    factors = self._adjoint.matrix_factors(weights, part, matrix)
                    for vector, tests in zip(basis, self._by_column(factors), strict=True):
                        equation.add_parts(parts, vector, _START, tests)
            for load in equation.loads:
                course = self._course_of(load.staged)
                equation.add_load(load, self._tests(weights, load.staged.kind, course))
            for kind in InitialValue, InitialRate:
                if equation.is_at_start(is_rate=kind is InitialRate):
                    by_term = self._tests(weights, kind, impulse)
                    equation.add_start(by_term, is_rate=kind is InitialRate)

    def _by_column(self, factors: np.ndarray) -> list[TestFunctions]:
        """Those of one sum are made in one product, which reads the bases only once."""
        vectors = self._adjoint.vectors
        if len(factors) == 1:
            return [TestFunctions(own[None]) for own in factors[0].T @ vectors]
        return [TestFunctions(vectors, own) for own in np.moveaxis(factors, -1, 0)]

    def _tests(self, weights: np.ndarray, kind: type[Input], course: Course) -> list[TestFunctions]:
        """For each load of an input."""
        laws, adjoint = self._stage.laws, self._adjoint

        def factor(load: int, s: np.ndarray) -> np.ndarray:
            return kind.factors(laws, s)[load]

        return [
            TestFunctions(
                adjoint.vectors, adjoint.load_factors(weights, course, partial(factor, load))
            )
            for load in range(len(laws) if kind.has_load_for_each_term else 1)
        ]

    def _course_of(self, load: StagedLoad) -> Course:
        (first, last), timeline = load.window, self._timeline
        starts = np.unique([0.0, first, *[last] * (last < np.inf)])
        steps = Piecewise.steps(starts, 1.0 * ((first <= starts) & (starts < last)))
        drive = Drive(load.signal, timeline.span, timeline.tol, steps)
        return drive.course(timeline.bounds(0), self._until)
