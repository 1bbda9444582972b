"""How readings in the first stage change with the problem, from one further basis for each.

A reading is l·û. With Tᵀ ŵ = l, a problem that differs a little has the reading

    l·û + ŵᵀ (f̂′ − T′ û),

up to the square of that difference. As û and ŵ lie on two small bases, this is inverted on the
small models, for all times and for any number of parameters.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from itertools import groupby
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from fracdolfinx._discrete.problem import DiscreteProblem, InputVectors, StageOperators
from fracdolfinx._errors import InputError
from fracdolfinx._linear.operator import Operator
from fracdolfinx._linear.options import UserOptions
from fracdolfinx._reduction.bases.starter import BasisRequest
from fracdolfinx._reduction.one_pass import MOST_COLUMNS
from fracdolfinx._reduction.small.response import Response, Setting, rule_for
from fracdolfinx._reduction.stage_builder import StageBuilder, Targets
from fracdolfinx._temporal.data.drive import Constant, Course, Drive
from fracdolfinx._temporal.data.inputs import Source
from fracdolfinx._temporal.data.timeline import Timeline
from fracdolfinx._temporal.dense import TINY
from fracdolfinx._temporal.inversion.convolution import contributions
from fracdolfinx._temporal.inversion.rules import Rule
from fracdolfinx._temporal.laws.storage import Laws, weights_at
from fracdolfinx._temporal.spans import Span, Transform


class FirstStage(NamedTuple):
    """A solution until its first change of stage: each basis, and the response on it."""

    problem: DiscreteProblem
    laws: Laws
    bases: Sequence[np.ndarray]
    responses: Sequence[Response]


class _Level(NamedTuple):
    """A rule, and amplitudes at its nodes.

    Attributes:
        states: Those of û on each basis, as [cause, node, column].
        duals: Those of each reading's ŵ, as [node, column].
    """

    rule: Rule
    states: list[np.ndarray]
    duals: list[np.ndarray]


class _Dual(NamedTuple):
    """One reading's ŵ, with its estimated error."""

    basis: np.ndarray
    response: Response
    error: float


class Adjoint:
    """Of the readings ``rows`` at some times, on bases of at most ``room`` columns.

    A basis serves only the times at which its row ``is_read``, given as [time, row]; by default
    all. All calls are collective.

    Attributes:
        vectors: The bases of all readings, one after another.
        excess: How many times too large the worst one's error is.
    """

    def __init__(
        self,
        stage: FirstStage,
        rows: np.ndarray,
        times: np.ndarray,
        tol: float,
        user: UserOptions,
        room: int = MOST_COLUMNS,
        is_read: np.ndarray | None = None,
    ) -> None:
        self.stage, self._times, self._unknowns = stage, times, stage.problem.unknowns
        self._rows, timeline = self._unknowns.gathered(rows), stage.problem.timeline
        if stage.problem.operators[0].power != 1:
            raise InputError("a solution with a space_power has no derivatives; take differences")
        own_times = [times] * len(rows) if is_read is None else [times[x] for x in is_read.T]
        spans = [_lags_of(timeline, own if own.size else times) for own in own_times]
        duals = _dual_bases(stage, self._rows, spans, tol, user, room)
        bases, self._duals = [x.basis for x in duals], [x.response for x in duals]
        self.excess = max(x.error for x in duals) / tol
        self.vectors = self._unknowns.fill_tied(np.vstack(bases))
        self._ends = np.cumsum([len(basis) for basis in bases])[:-1]
        self._levels: dict[int, _Level] = {}

    def readings(self, problem: DiscreteProblem, laws: Laws) -> np.ndarray:
        """Those of a problem that differs a little, as [time, reading]."""
        unknowns, tested = self._unknowns, partial(self._tested, problem.operators[0])

        def from_input(index: int) -> np.ndarray:
            item, (loads, boundary, _) = problem.timeline.inputs[index], problem.vectors[index]
            course = item.course(problem.timeline.bounds(0), self._times.max())
            if not len(boundary):
                products = unknowns.total(unknowns.restrict(loads.copy()) @ self.vectors.T)
                return self._inverted(
                    course, lambda at: np.transpose(item.factors(laws, at.rule.nodes)) @ products
                )
            lifted, direct = tested(boundary)[..., 0], unknowns.total(self._rows @ boundary[0])
            return self._inverted(
                course, lambda at: -weights_at(laws, at.rule.nodes) @ lifted, direct
            )

        def from_state(part: int, cause: int, course: Course) -> np.ndarray:
            """The free part of û is no solution of the other problem."""
            products, direct = of_bases[part], readings_of_bases[part]

            def imbalance(at: _Level) -> np.ndarray:
                images = at.states[part][cause] @ products.mT  # [matrix, node, column of W]
                return np.asarray(-np.einsum("nm,mnw->nw", weights_at(laws, at.rule.nodes), images))

            return self._inverted(course, imbalance, lambda at: at.states[part][cause] @ direct)

        of_bases = self._solved if problem is self.stage.problem else [*map(tested, self._free)]
        readings_of_bases = [unknowns.total(basis @ self._rows.T) for basis in self._free]
        total = np.zeros((len(self._times), len(self._duals)))
        total += sum(map(from_input, problem.timeline.acting(0)))
        return np.asarray(total + sum(from_state(*cause) for cause in self._causes()))

    def load_factors(self, weights: np.ndarray, course: Course, factor: Transform) -> np.ndarray:
        """For ``weights`` [sum, time, reading], and a load b that enters by a course and a factor.

        The sums then change by these factors [sum, column], times ``vectors`` @ b.
        """
        found = np.zeros((len(weights), len(self.vectors)))
        for at, of_nodes in self._summed(weights, course):
            of_nodes = of_nodes * factor(at.rule.nodes)
            found += np.hstack([(own @ w).real for own, w in zip(of_nodes, at.duals, strict=True)])
        return found

    def matrix_factors(self, weights: np.ndarray, part: int, matrix: int) -> np.ndarray:
        """The same for a change A of one matrix, on one basis V of the solution.

        The factors [sum, column of W, column of V] are then those on Wᵀ A V.
        """
        found = np.zeros((len(weights), len(self.vectors), len(self.stage.bases[part])))
        by_reading = np.split(found, self._ends, axis=1)
        for _, cause, course in (own for own in self._causes() if own[0] == part):
            for at, of_nodes in self._summed(weights, course):
                of_nodes = of_nodes * weights_at(self.stage.laws, at.rule.nodes)[:, matrix]
                for block, own, w in zip(by_reading, of_nodes, at.duals, strict=True):
                    for row in np.flatnonzero(own.any(axis=1)):
                        block[row] -= ((w.T * own[row]) @ at.states[part][cause]).real
        return found

    @cached_property
    def _free(self) -> list[np.ndarray]:
        """The solution's bases without their Dirichlet values, which are the other problem's."""
        return [self._unknowns.restrict(basis.copy()) for basis in self.stage.bases]

    @cached_property
    def _solved(self) -> list[np.ndarray]:
        return [self._tested(self.stage.problem.operators[0], basis) for basis in self._free]

    def _tested(self, operator: Operator, vectors: np.ndarray) -> np.ndarray:
        """Wᵀ A x, as [matrix, column of W, x]."""
        matrices, unknowns = operator.matrices, self._unknowns
        images = [unknowns.apply(A.petsc, x) for A in matrices for x in vectors]
        products = unknowns.total(self.vectors @ np.transpose(images))
        return products.reshape(-1, len(matrices), len(vectors)).swapaxes(0, 1)

    def _causes(self) -> list[tuple[int, int, Course]]:
        """Each with the places of its basis and of itself."""
        return [
            (part, number, cause.course(self._times.max()))
            for part, response in enumerate(self.stage.responses)
            for number, cause in enumerate(response.setting.causes)
        ]

    def _summed(self, weights: np.ndarray, course: Course) -> list[tuple[_Level, np.ndarray]]:
        """Each level, with the weights [reading, sum, node] that invert and sum at once."""
        by_level: dict[int, np.ndarray] = {}
        for level, rows, own in contributions(course, self._times, self._rule):
            by_level[level] = by_level.get(level, 0) + weights[:, rows].transpose(2, 0, 1) @ own
        return [(self._level(n), x * self._rule(n).weights) for n, x in by_level.items()]

    def _inverted(
        self,
        course: Course,
        residual: Callable[[_Level], np.ndarray],
        direct: Callable[[_Level], np.ndarray] | np.ndarray | float = 0.0,
    ) -> np.ndarray:
        """ŵᵀ times a residual, which is given on the dual bases; plus what is read ``direct``."""

        @cache
        def transfer(level: int) -> np.ndarray:
            at = self._level(level)
            parts = zip(np.split(residual(at), self._ends, axis=1), at.duals, strict=True)
            paired = np.column_stack([(own * w).sum(axis=1) for own, w in parts])
            whole = paired + (direct(at) if callable(direct) else direct)
            return np.asarray(at.rule.weights[:, None] * whole)

        found = np.zeros((len(self._times), len(self._duals)))
        for level, rows, factors in contributions(course, self._times, self._rule):
            found[rows] += (factors @ transfer(level)).real
        return found

    def _rule(self, level: int) -> Rule:
        return self._level(level).rule

    def _level(self, level: int) -> _Level:
        if level not in self._levels:
            self._levels[level] = self._solved_on(level)
        return self._levels[level]

    def _solved_on(self, level: int) -> _Level:
        responses = [*self.stage.responses, *self._duals]
        batches: list[list[np.ndarray]] = []

        def transform(s: np.ndarray) -> np.ndarray:
            """All amplitudes side by side, each basis's scaled to the same size."""
            batches.append([response.transfer(s) for response in responses])
            pairs = zip(batches[0], batches[-1], strict=True)
            return np.hstack([np.hstack(list(x)) / np.abs(y).max(initial=TINY) for y, x in pairs])

        rule = rule_for(responses, level, transform)
        batches = batches or [[response.transfer(rule.nodes) for response in responses]]
        solved = [np.concatenate(own, axis=1) for own in zip(*batches, strict=True)]
        count = len(self.stage.responses)
        return _Level(rule, solved[:count], [own[0] for own in solved[count:]])


def _lags_of(timeline: Timeline, times: np.ndarray) -> Span:
    shortest = max(timeline.since_jump(times).min(), timeline.shortest)
    return Span(min(shortest, times.max()), times.max())


def _dual_bases(
    stage: FirstStage, rows: np.ndarray, spans: list[Span], tol: float, user: UserOptions, room: int
) -> list[_Dual]:
    """Those of the transposed problem, under each row as a steady load."""
    problem, operator = stage.problem, _transposed(stage.problem.operators[0])
    operators, no_data = StageOperators(operator, 1, lambda _: operator), [rows[:0]] * 3
    pairs = zip(spans, problem.unknowns.restrict(rows.copy()), strict=True)
    found: list[_Dual] = []
    try:
        for span, alike in groupby(pairs, key=lambda pair: pair[0]):
            timeline = Timeline((Source(Drive(Constant(), span, tol)),), np.zeros(1), span, tol)
            dual = DiscreteProblem(operators, problem.norm, timeline, [InputVectors(*no_data)])
            loads = np.array([load for _, load in alike])
            found += _under_loads(dual, stage.laws, loads, user, room)
    finally:
        for matrix in operator.matrices:
            if not matrix.symmetric:
                matrix.petsc.destroy()
    return found


def _under_loads(
    dual: DiscreteProblem, laws: Laws, loads: np.ndarray, user: UserOptions, room: int
) -> list[_Dual]:
    """A basis for each, with the same shifts and solvers."""
    nothing, targets = loads[:0], Targets(dual.timeline.tol, dual.timeline.tol)
    request = BasisRequest(Setting(dual.timeline, laws, 0, (0,)), nothing, nothing, nothing)
    builder, found, size = StageBuilder(dual, [request], user, 0), [], 0
    try:
        for load in loads:
            own = request._replace(loads=load[None])
            basis, grown = builder.build(own, targets, room=room, expected_size=size)
            response, size = grown.estimate.response, grown.sufficient_size
            columns = basis.columns[: response.projection.size].copy()
            found.append(_Dual(columns, response, grown.estimate.error))
    finally:
        builder.release()
    return found


def _transposed(operator: Operator) -> Operator:
    """It shares the matrices that are symmetric."""
    matrices = [
        own if own.symmetric else own._replace(petsc=own.petsc.transpose(PETSc.Mat()))
        for own in operator.matrices
    ]
    found = Operator(operator.unknowns, matrices)
    found.conserved = operator.conserved
    return found
