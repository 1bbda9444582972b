"""The bases of one stage: one for its history, and one for each input that does not join that."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fracdolfinx._discrete.chain import DiscreteChain
from fracdolfinx._discrete.problem import DiscreteProblem
from fracdolfinx._linear.options import UserOptions
from fracdolfinx._reduction.bases.chain_starter import ChainStarter
from fracdolfinx._reduction.bases.growth import BasisEstimate, Growing, Grown, grow
from fracdolfinx._reduction.bases.krylov import RationalKrylov
from fracdolfinx._reduction.bases.starter import BasisRequest, Starter
from fracdolfinx._reduction.result import Obstacle
from fracdolfinx._reduction.small.projection import Projection
from fracdolfinx._reduction.small.response import Response, Setting
from fracdolfinx._temporal.data.timeline import FLOOR
from fracdolfinx._temporal.dense import TINY

_DIP = FLOOR**0.5  # between two samples, a wave's norm may pass through this fraction of theirs


@dataclass(frozen=True)
class Targets:
    """Relative errors: at the samples of a stage, and in what it hands on.

    Neither counts against less than ``floor``, which is a norm.
    """

    own: float
    handed_on: float
    floor: float = 0.0


class StageBuilder:
    """The first stage's bases start from the slowest ``modes``, if any are asked for."""

    def __init__(
        self,
        problem: DiscreteProblem | DiscreteChain,
        requests: list[BasisRequest],
        options: UserOptions,
        modes: int,
    ) -> None:
        first = requests[0].setting
        self._problem, self._stage = problem, first.stage
        self._starter: Starter | ChainStarter
        if isinstance(problem, DiscreteChain):
            self._starter = ChainStarter(problem, requests, options)
        else:
            operator, slowest = problem.operators[first.stage], modes if first.stage == 0 else 0
            self._starter = Starter(
                operator, problem.norm, first.laws, requests, options, modes=slowest
            )

    def joined(self, requests: list[BasisRequest]) -> list[BasisRequest]:
        """The requests, with the constant inputs in that of the history, where it pays.

        A complex point serves a sum of loads as well as one load, whereas Krylov steps would take
        more columns for the sum than for all of its parts. Waves stay apart, since the growth of
        an inherited error is judged by what their history alone hands on.
        """
        first, *others = requests
        timeline, laws, stage = first.setting.timeline, first.setting.laws, self._stage
        if (
            first.setting.history is None
            or any(law.oscillates for law in laws)
            or not self._starter.takes_points(first)
        ):
            return requests
        constant = [request for request in others if request.setting.has_constant_inputs]
        inputs = tuple(index for request in constant for index in request.setting.inputs)
        together = BasisRequest(
            Setting.with_carried(timeline, laws, stage, inputs, first.setting.history),
            np.vstack([request.loads for request in (*constant, first)]),
            np.vstack([request.boundary for request in (*constant, first)]),
            first.carried,
        )
        return [together, *(x for x in others if not x.setting.has_constant_inputs)]

    def build(
        self, request: BasisRequest, targets: Targets, *, room: int, expected_size: int
    ) -> tuple[Growing, Grown]:
        """Grow one basis, by at most ``room`` columns."""
        setting, is_last = request.setting, request.setting.bounds.last == np.inf
        strictest = targets.own if is_last else min(targets.own, targets.handed_on)
        # Solves aim at the target first. If errors prove to count more, Krylov steps start again,
        # and aim at the floor. Complex points mend an error where it arose, and need no restart.
        for accuracy in (strictest, FLOOR * strictest):
            basis, enricher = self._starter.start(request, accuracy)
            grown = grow(
                basis,
                enricher,
                partial(self._estimate, setting, targets),
                target=targets.own,
                limit=basis.size + room,
                expected_size=expected_size,
                may_restart=accuracy == strictest and isinstance(enricher, RationalKrylov),
            )
            if grown.obstacle is not Obstacle.LOOSE_SOLVES:
                break
        return basis, grown

    def release(self) -> None:
        self._starter.release()

    def _estimate(
        self, setting: Setting, targets: Targets, projection: Projection
    ) -> BasisEstimate:
        """The worst error at the stage's samples, or in its history if that is further off."""
        timeline, (start, end) = setting.timeline, setting.bounds
        projection = replace(projection, conserved=self._problem.conserved(self._stage))
        response, times = Response(setting, projection), setting.samples
        values, difference, noise = response.state(times - start)
        with np.errstate(all="ignore"):
            sizes = projection.norms(values[:, 0])
            errors = projection.norms(difference[:, 0]) + noise + projection.inexactness * sizes
            # What overflows only after t_range has ended is left to warn when it is read.
            in_range, is_finite = times <= timeline.span.last, np.isfinite(sizes)
            largest = float(sizes[in_range & is_finite].max(initial=TINY))
            floor = max(targets.floor, FLOOR * largest)
            dip = _DIP if any(law.oscillates for law in setting.laws) else 1.0
            errors = np.where(in_range | is_finite, errors / np.maximum(dip * sizes, floor), 0)
            if end < np.inf and is_finite.all():
                handed_on = response.final_error / max(sizes[-1], floor)
                errors[-1] = np.maximum(errors[-1], handed_on * targets.own / targets.handed_on)
        errors[np.isnan(errors)] = np.inf
        lag = timeline.since_jump(times[[np.argmax(errors)]])[0]
        found = float(errors.max()), float(lag), largest, not is_finite[in_range].all()
        return BasisEstimate(response, *self._problem.unknowns.comm.bcast(found))
