"""The reduced solution on one basis during one stage, by Laplace inversion."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fracdolfinx._reduction.small import readings
from fracdolfinx._reduction.small.causes import Cause, HistoryCause, InputCause
from fracdolfinx._reduction.small.closed_form import closed_form
from fracdolfinx._reduction.small.history import Effects, History, effects_of
from fracdolfinx._reduction.small.modes import Diagonal
from fracdolfinx._reduction.small.projection import Forcing, Projection
from fracdolfinx._reduction.small.readings import Reading, Transformed
from fracdolfinx._reduction.small.resolvents import ModalResolvent, resolvent_of
from fracdolfinx._temporal.data.drive import impulse
from fracdolfinx._temporal.data.timeline import Timeline
from fracdolfinx._temporal.dense import EPS, TINY, quadratic_norms, weighted_norms
from fracdolfinx._temporal.inversion import rules
from fracdolfinx._temporal.inversion.convolution import contributions
from fracdolfinx._temporal.inversion.piecewise import Piecewise
from fracdolfinx._temporal.laws.kernels import Kernels, kernels_of
from fracdolfinx._temporal.laws.storage import Laws, weights_at
from fracdolfinx._temporal.spans import Span, Transform

# If the longer basis at least halves the check's error, twice their difference bounds its own.
SAFETY = 2.0
_LINE_ERROR = 10  # in units of its aliasing, which brings in later values that may be larger
_FADED = 25  # a mode that has decayed by exp(−25), or 1e-11, no longer rings
_LONG_RINGING = 300  # radians; a line rule then takes a thousand nodes, and each mode is cheaper
_PASS_BAND = 0.8  # of the highest frequency that rings; the line rule then widens by half or more


@dataclass(frozen=True, eq=False)
class Setting:
    """What a response is to: some inputs during a stage, and perhaps the history before it.

    A basis has the inputs' lifts as its first columns, and their loads, in this order. The vectors
    that carry a history come after them, unless all stages have one basis, which holds it already.
    """

    timeline: Timeline
    laws: Laws
    stage: int
    inputs: tuple[int, ...]
    history: History | None = None

    @classmethod
    def with_carried(
        cls, timeline: Timeline, laws: Laws, stage: int, inputs: tuple[int, ...], history: History
    ) -> Setting:
        """For a history in the coordinates of its carrying vectors alone."""
        alone = cls(timeline, laws, stage, inputs)
        loads = sum(timeline.inputs[index].load_count(len(laws)) for index in inputs)
        return replace(alone, history=history.behind(alone.lifts, loads))

    @property
    def lifts(self) -> int:
        return sum(self.timeline.inputs[index].lifts for index in self.inputs)

    @property
    def has_constant_inputs(self) -> bool:
        drives = (self.timeline.inputs[index].drive for index in self.inputs)
        return all(drive.constant_value(self.bounds) is not None for drive in drives)

    @cached_property
    def causes(self) -> list[Cause]:
        bounds, terms = self.timeline.bounds(self.stage), len(self.laws)
        items = [self.timeline.inputs[index] for index in self.inputs]
        loads = np.cumsum([0, *(item.load_count(terms) for item in items)])
        lifts = np.cumsum([0, *(item.lifts for item in items)])
        places = ((range(*loads[i : i + 2]), range(*lifts[i : i + 2])) for i in range(len(items)))
        load_count = loads[-1] if self.history is None else self.history.entered.shape[-1]
        causes: list[Cause] = [
            InputCause(item, self.laws, bounds, *place, load_count)
            for item, place in zip(items, places, strict=True)
            if item.acts(bounds)
        ]
        if self.history is not None:
            causes.append(HistoryCause(self.history, self.laws, self.kernels))
        return causes

    def forcing(self, s: np.ndarray) -> Forcing:
        """What a basis must solve for. A lone cause's course is a mere factor, and is left out."""
        if len(self.causes) == 1:
            return self.causes[0].forcing(s)
        factors = []
        for cause in self.causes:
            course = cause.course(self.lags.last)
            assert not isinstance(course, Piecewise), "only constant inputs join a history"
            factors.append(course(s))
        return Forcing.sum_of([cause.forcing(s) for cause in self.causes], factors)

    @cached_property
    def kernels(self) -> list[Kernels]:
        return [kernels_of(law, self.timeline.remembered) for law in self.laws]

    @cached_property
    def lags(self) -> Span:
        """The lags to resolve."""
        return self.timeline.lags(self.stage, self.inputs)

    @cached_property
    def samples(self) -> np.ndarray:
        """The times at which the error is checked. The last is the stage's end, if it has one."""
        return self.timeline.samples_of(self.stage, self.inputs)

    @property
    def bounds(self) -> Span:
        return self.timeline.bounds(self.stage)


class Values(NamedTuple):
    """A reading at some lags."""

    values: np.ndarray  # [lag, field, column]
    difference: np.ndarray  # from the check, times the safety factor
    noise: np.ndarray  # [lag]: the norm of the inversion's error, which the check shares


class Response:
    """The solution and its check, side by side, as functions of the time since the stage began."""

    def __init__(self, setting: Setting, projection: Projection) -> None:
        self.setting, self.projection = setting, projection
        self.resolvent = resolvent_of(projection, setting.laws, setting.lags)
        self._rules: dict[int, rules.Rule] = {}
        self._states: dict[int, np.ndarray] = {}  # by level, as [cause, side, node, column]

    def read(self, lags: np.ndarray, reading: Reading, shape: tuple[int, int]) -> Values:
        """A reading of the given shape (fields, columns) at positive lags."""
        sides, noise = np.zeros((len(lags), 2, *shape)), np.zeros(len(lags))
        with np.errstate(over="ignore", invalid="ignore"):
            for index, cause in enumerate(self.setting.causes):
                if reading is readings.state and (exact := self._closed(cause, lags)) is not None:
                    sides[:, :, 0] += exact
                else:
                    self._invert(index, lags, reading, sides, noise)
            return Values(sides[:, 0], SAFETY * (sides[:, 0] - sides[:, 1]), noise)

    def state(self, lags: np.ndarray) -> Values:
        """The amplitudes of u."""
        return self.read(lags, readings.state, (1, self.projection.size))

    def history_norms(self, lags: np.ndarray) -> np.ndarray:
        """Those of the history's own part in u, as far as this basis holds it."""
        sides, noise = np.zeros((len(lags), 2, 1, self.projection.size)), np.zeros(len(lags))
        with np.errstate(over="ignore", invalid="ignore"):
            self._invert(len(self.setting.causes) - 1, lags, readings.state, sides, noise)
            return self.projection.norms(sides[:, 0, 0])

    def transfer(self, s: np.ndarray, side: int = 0) -> np.ndarray:
        """The amplitudes for a unit of each course's transform, as [cause, node, column]."""
        weights, solve = weights_at(self.setting.laws, s), self.resolvent.solvers[side]
        return np.array(
            [
                self.projection.state(weights, cause.forcing(s, side), solve, check=side == 1)
                for cause in self.setting.causes
            ]
        )

    @property
    def inversion_error(self) -> float:
        """The relative error of the rules, which no basis changes."""
        if self.resolvent.has_real_singularities:
            return rules.HYPERBOLA_ERROR
        return _LINE_ERROR * rules.aliasing(self.setting.timeline.tol)

    @cached_property
    def abscissa(self) -> float:
        """The rate of the fastest growth, or 0."""
        return float(self.resolvent.singularities.real.max(initial=0.0))

    def ringing(self, lag: float) -> float:
        """The highest frequency of a mode that has not faded after a lag."""
        of_memories = (law.resonances for law in self.setting.laws)
        found = np.concatenate([self.resolvent.singularities, *of_memories])
        return float(found[(self.abscissa - found.real) * lag < _FADED].imag.max(initial=0.0))

    def has_lost_waves(self, lag: float = np.inf) -> bool:
        """Whether a rule that was used, up to a lag, could not follow the fastest mode."""
        return any(r.error >= 1 for level, r in self._rules.items() if rules.BASE**level <= lag)

    @cached_property
    def final_history(self) -> History:
        """The history at the stage's end, by inversion of each part's transform.

        That is û for the state, the reading ``held`` for the amounts, s û / (s + r) for the
        changes, and 1 / (s + r) times the course's own for what has entered.
        """
        setting, size = self.setting, self.projection.size
        rates, terms = setting.kernels[0].storage.rates, len(setting.laws)
        history = History(
            state=np.zeros((2, size)),
            held=np.zeros((2, terms, size)),
            changes=np.zeros((2, len(rates), size)),
            entered=np.zeros((terms, len(rates), len(self.projection.loads))),
        )
        duration = np.array([setting.bounds.last - setting.bounds.first])
        with np.errstate(over="ignore", invalid="ignore"):
            for index, cause in enumerate(setting.causes):
                course, faded_course = cause.course(duration[0]), np.zeros(len(rates))
                for level, _, (factors,) in contributions(course, duration, self._rule):
                    s, weights = self._rule(level).nodes, factors * self._rule(level).weights
                    faded = weights / (s + rates[:, None])
                    faded_course += faded.sum(axis=1).real
                    for side in (0, 1):
                        response = self._transformed(index, level, side)
                        history.state[side] += (weights @ response.state).real
                        history.held[side] += np.tensordot(weights, readings.held(response), 1).real
                        history.changes[side] += (faded * s @ response.state).real
                if course is impulse:
                    faded_course = np.exp(-rates * duration)
                cause.carry(history, setting.kernels, faded_course)
        return history

    @cached_property
    def final_effects(self) -> Effects:
        setting = self.setting
        with np.errstate(over="ignore", invalid="ignore"):
            history = self.final_history
            return effects_of(history, setting.laws, setting.timeline, setting.bounds.last)

    @cached_property
    def final_size(self) -> float:
        """The norm of what the stage hands on."""
        with np.errstate(invalid="ignore"):
            return float(self.projection.norms(self.final_effects.fields[0]).max())

    @cached_property
    def final_error(self) -> float:
        """The estimated error of what the stage hands on."""
        solution, check = self.final_effects.fields
        with np.errstate(invalid="ignore"):
            truncation = SAFETY * self.projection.norms(solution - check).max()
        return float(truncation + self.final_noise + self.projection.inexactness * self.final_size)

    @cached_property
    def final_noise(self) -> float:
        """The inversion's part of that. It stays a fraction of earlier values as u fades."""
        start, end = self.setting.bounds
        sides, noise = np.zeros((1, 2, 1, self.projection.size)), np.zeros(1)
        with np.errstate(over="ignore", invalid="ignore"):
            for cause in range(len(self.setting.causes)):
                self._invert(cause, np.array([end - start]), readings.state, sides, noise)
        return SAFETY * float(noise[0])

    def _closed(self, cause: Cause, lags: np.ndarray) -> np.ndarray | None:
        """The amplitudes by Mittag-Leffler functions, where those solve the problem."""
        order, data = self.setting.laws[0].caputo_order, cause.steady_data()
        if order is None or data is None or self._diagonals is None:
            return None
        assert isinstance(cause, InputCause)
        places = cause.loads, cause.lifts
        return closed_form(self.projection, self._diagonals, order, data, *places, lags)

    @cached_property
    def _diagonals(self) -> list[Diagonal] | None:
        """Both sides' modes, if they are symmetric, or ring for too long for a line rule."""
        if not isinstance(self.resolvent, ModalResolvent):
            return None
        if not self.projection.symmetric:
            lags = np.geomspace(*self.setting.lags)
            if max(lag * self.ringing(lag) for lag in lags) < _LONG_RINGING:
                return None
        solution, check = (modes.diagonal for modes in self.resolvent.modes)
        return None if solution is None or check is None else [solution, check]

    def _invert(
        self, cause: int, lags: np.ndarray, reading: Reading, sides: np.ndarray, noise: np.ndarray
    ) -> None:
        """Add Re Σ weight · reading(node) over all contributions, and its error, in place."""
        course, latest = self.setting.causes[cause].course(lags.max()), None
        for level, rows, factors in contributions(course, lags, self._rule):
            if level != latest:
                latest, (transfer, errors) = level, self._on_nodes(cause, level, reading)
            sides[rows] += (factors.view(float) @ transfer).reshape(len(rows), *sides.shape[1:])
            noise[rows] = np.hypot(noise[rows], weighted_norms(factors, errors))

    def _on_nodes(self, cause: int, level: int, reading: Reading) -> tuple[np.ndarray, np.ndarray]:
        """A weighted reading at the nodes, laid out for a real product, and its errors."""
        nodes, weights, rule_error = self._rule(level)
        transfer = np.stack([reading(self._transformed(cause, level, k)) for k in (0, 1)], axis=1)
        transfer = (transfer.T * weights).T
        # The solve and the product each round once, and exp(node · t) carries the rounding of t.
        errors = EPS * (2 + np.abs(nodes) * rules.BASE**level)
        # A rule's own error is relative to the function's size on this level, which the first
        # node, the only real one, stands for: its term is about the function's mean.
        errors[0] += rule_error
        scales = self.projection.scales if transfer.shape[-1] == self.projection.size else 1.0
        sizes = quadratic_norms((np.abs(transfer[:, 0]) * scales).reshape(len(nodes), -1))
        stacked = np.stack([transfer.real, -transfer.imag], axis=1)
        return stacked.reshape(2 * len(nodes), -1), errors * sizes

    def _transformed(self, index: int, level: int, side: int) -> Transformed:
        cause, s = self.setting.causes[index], self._rule(level).nodes
        state, forcing = self._states[level][index, side], partial(cause.forcing, s, side)
        return Transformed(self.setting.laws, s, state, forcing, cause.held(side))

    def _solve(self, s: np.ndarray) -> np.ndarray:
        """The amplitudes as [cause, side, node, column]."""
        return np.stack([self.transfer(s, side) for side in (0, 1)], axis=1)

    def _rule(self, level: int) -> rules.Rule:
        """Choose a level's contour from the singularities, and solve on its nodes, once."""
        if level in self._rules:
            return self._rules[level]
        batches: list[np.ndarray] = []

        def transform(s: np.ndarray) -> np.ndarray:
            """All causes' amplitudes side by side, each scaled to the same size."""
            batches.append(self._solve(s))
            first, latest = (batches[i][:, 0] * self.projection.scales for i in (0, -1))
            sizes = np.abs(first).max(axis=(1, 2), keepdims=True, initial=TINY)
            return np.hstack(list(latest / sizes))

        self._rules[level] = rule = rule_for([self], level, transform)
        self._states[level] = np.concatenate(batches or [self._solve(rule.nodes)], axis=2)
        return rule


def rule_for(responses: Sequence[Response], level: int, transform: Transform) -> rules.Rule:
    """One for the singularities of all. Only a line samples ``transform``, [node, component]."""
    abscissa = max(response.abscissa for response in responses)
    if all(response.resolvent.has_real_singularities for response in responses):
        return rules.hyperbola(level, abscissa)
    ringing = max(response.ringing(rules.BASE**level) for response in responses)
    tol = min(response.setting.timeline.tol for response in responses)
    return rules.line(level, abscissa, _PASS_BAND * ringing, transform, tol)
