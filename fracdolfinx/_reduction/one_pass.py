"""One pass through the stages, which builds their bases and hands each one's history on.

By superposition, each input has a basis of its own in each stage, and so has the history, which
constant inputs may join. None is projected on another's, so the cost is linear in the number of
stages and of inputs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from fracdolfinx._discrete.chain import DiscreteChain
from fracdolfinx._discrete.problem import DiscreteProblem
from fracdolfinx._linear.options import UserOptions
from fracdolfinx._reduction.bases.compression import compress
from fracdolfinx._reduction.bases.growth import Grown
from fracdolfinx._reduction.bases.room import vectors_that_fit
from fracdolfinx._reduction.bases.starter import BasisRequest
from fracdolfinx._reduction.result import Obstacle, Reduction
from fracdolfinx._reduction.small.handover import Handover, StageEnd
from fracdolfinx._reduction.small.model import Inheritance, Part, ReducedModel, Stage
from fracdolfinx._reduction.small.response import Response, Setting
from fracdolfinx._reduction.small.thinning import thinning_of
from fracdolfinx._reduction.stage_builder import StageBuilder, Targets
from fracdolfinx._temporal.data.timeline import FLOOR
from fracdolfinx._temporal.laws.storage import Amount, Laws

Method = Literal["auto", "eigen", "krylov"]

_FADING_POWER = 1.5  # of time, by which a pulse fades as it spreads in 3D
_LOSS_FRACTION = 0.3  # of what a stage may hand on in error, for each of the two compressions
_THINNING_FRACTION = 0.1  # of a stage's own target; a tenth of it would keep two more vectors
_THINNED_FROM = 100e6  # bytes of vectors; below this, it would save less than the imports take
_LEAST_TARGET = 1e-13  # for what is handed on; rounding allows no less on any mesh

_DEFAULT_MODES = 20
MOST_COLUMNS = 700  # in one basis; a Péclet number of 1000 takes 250


@dataclass(frozen=True)
class Route:
    """The user's choices: see :meth:`FractionalProblem.solve`."""

    method: Method
    modes: int | None
    options: UserOptions


class Pass:
    """One sweep through the stages, with given targets."""

    def __init__(
        self, problem: DiscreteProblem | DiscreteChain, laws: Laws, route: Route, targets: Targets
    ) -> None:
        self._problem, self._laws, self._route, self._targets = problem, laws, route, targets
        self._nothing = np.zeros((0, problem.unknowns.local_size))
        self._acting = [problem.timeline.acting(i) for i in range(len(problem.timeline.starts))]
        self._bases: list[np.ndarray] = []
        self._loads: list[np.ndarray] = []
        self._missed: list[tuple[float, Obstacle]] = []  # the errors of bases that fell short
        self._sizes = {False: 0, True: 0}  # of the latest basis without, and with, a history
        self._largest = 0.0  # the norm of any response so far, in t_range
        self._fitting = vectors_that_fit(problem.unknowns)

    def run(self, amount: Amount) -> Reduction:
        stages: list[Stage] = []
        inherited, fields, loads = Inheritance(), self._nothing, self._nothing
        for index in range(len(self._acting)):
            stages.append(self._stage(index, inherited, fields, loads))
            if index + 1 == len(self._acting) or not stages[-1].responses:
                continue
            end = StageEnd(stages[-1].responses)
            if not self._problem.unknowns.comm.bcast(end.is_finite):
                break
            handover, fields, loads = self._compress(index, stages[-1], end)
            stages[-1] = stages[-1]._replace(handover=handover)
            # The first stage stays whole for derivatives, and the last since it never ends.
            if index > 0 and self._has_many_vectors:
                stages[-1] = self._thinned(stages[-1])
            inherited = stages[-1].handed_on()
        model = ReducedModel(self._problem.timeline, self._laws, stages, amount)
        _, obstacle = max(self._missed, key=lambda miss: miss[0], default=(0, None))
        return Reduction(model, self._bases, self._loads, obstacle)

    @property
    def shortfall(self) -> float:
        """The largest error of a basis that fell short of its target."""
        return max((error for error, _ in self._missed), default=0.0)

    def _stage(
        self, index: int, inherited: Inheritance, fields: np.ndarray, loads: np.ndarray
    ) -> Stage:
        problem = self._problem
        requests = self._requests(index, inherited, fields, loads)
        if not requests:
            return Stage([], [], inherited, None)
        is_modal = self._route.method == "eigen"
        modes = min(self._route.modes or _DEFAULT_MODES, problem.unknowns.size) if is_modal else 0
        builder = StageBuilder(problem, requests, self._route.options, modes)
        requests = builder.joined(requests)
        # Unrelated responses have norms that add in squares, while their errors simply add.
        spread = math.sqrt(len(requests))
        handed_on = max(self._handed_on(index) / spread, _LEAST_TARGET)
        targets = Targets(self._targets.own / spread, handed_on)
        try:
            responses = [self._response(builder, request, targets) for request in requests]
        finally:
            builder.release()
        first = len(self._bases) - len(responses)
        parts = [
            Part(first + i, r.setting.inputs, r.setting.history is not None, r.projection)
            for i, r in enumerate(responses)
        ]
        return Stage(parts, responses, inherited, None)

    def _handed_on(self, index: int) -> float:
        """The target for what a stage hands on. It is tighter if the next outlasts all so far.

        In that one u tends to fade, which would else show too late, and call for another pass.
        """
        timeline = self._problem.timeline
        ends = np.append(timeline.starts[1:], [timeline.span.last] * 2)
        age, following = ends[index], ends[index + 1] - ends[index]
        fading = (age / max(following, age)) ** _FADING_POWER
        return self._targets.handed_on * max(float(fading), FLOOR)

    def _requests(
        self, index: int, inherited: Inheritance, fields: np.ndarray, loads: np.ndarray
    ) -> list[BasisRequest]:
        """One for the history, if there is one, and then one for each input."""
        problem, requests = self._problem, []
        if inherited.history is not None:
            setting = Setting(problem.timeline, self._laws, index, (), inherited.history)
            requests.append(BasisRequest(setting, loads, self._nothing, fields))
        for item in self._acting[index]:
            setting = Setting(problem.timeline, self._laws, index, (item,))
            requests.append(BasisRequest(setting, *problem.vectors[item][:2], self._nothing))
        return requests

    def _response(self, builder: StageBuilder, request: BasisRequest, targets: Targets) -> Response:
        has_history, route = request.setting.history is not None, self._route
        cap = route.modes if route.method == "krylov" else None
        species, free = self._problem.species_count, self._fitting - sum(map(len, self._bases))
        room = species * cap if cap else min(species * MOST_COLUMNS, max(free, 1))
        # Like bases need about as many columns, and estimates before that would be wasted.
        expected = self._sizes[has_history]
        targets = replace(targets, floor=FLOOR * self._largest)
        basis, grown = builder.build(request, targets, room=room, expected_size=expected)
        self._note(grown, is_capped=cap is not None)
        response = grown.estimate.response
        self._sizes[has_history] = 0 if grown.obstacle else grown.sufficient_size
        columns = basis.columns[: response.projection.size]
        # A view would hold on to the basis's spare room, which many stages cannot afford.
        self._bases.append(columns.copy() if len(self._acting) > 1 else columns)
        self._loads.append(basis.loads)
        return response

    def _note(self, grown: Grown, *, is_capped: bool) -> None:
        self._largest = max(self._largest, grown.estimate.largest)
        if grown.obstacle is not None:
            is_users = is_capped and grown.obstacle is Obstacle.SIZE
            self._missed.append(
                (grown.estimate.error, Obstacle.CAP if is_users else grown.obstacle)
            )

    def _compress(
        self, index: int, stage: Stage, end: StageEnd
    ) -> tuple[Handover, np.ndarray, np.ndarray]:
        """The handover, and the fields and loads that carry it."""
        norm = self._problem.norm
        # No floor: however faint the state, a later stage may make it grow again.
        allowed = _LOSS_FRACTION * self._handed_on(index) * end.state_size
        bases = [self._bases[part.basis] for part in stage.parts]
        loads = [self._loads[part.basis] / norm.load_weights for part in stage.parts]
        fields, field_carriers = compress(end.fields, bases, norm, allowed)
        tails, load_carriers = compress(end.loads, loads, norm, allowed)
        return Handover(field_carriers, load_carriers), fields, tails * norm.load_weights

    @property
    def _has_many_vectors(self) -> bool:
        entries = self._problem.unknowns.size * sum(map(len, self._bases))
        return entries * np.dtype(float).itemsize > _THINNED_FROM

    def _thinned(self, stage: Stage) -> Stage:
        """Drop the vectors that only the handover has needed."""
        comm, parts = self._problem.unknowns.comm, []
        allowed = max(_THINNING_FRACTION * self._targets.own, _LEAST_TARGET)
        for part, response in zip(stage.parts, stage.responses, strict=True):
            thinning = comm.bcast(thinning_of(response, allowed))
            if thinning is not None:
                whole = self._bases[part.basis]
                self._bases[part.basis] = thinning.kept(whole, part.projection.scales)
            parts.append(part._replace(thinning=thinning))
        return stage._replace(parts=parts)
