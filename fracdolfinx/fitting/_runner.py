"""Rank 0 asks for curves, and all ranks compute them."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import TypeVar

import numpy as np

from fracdolfinx._errors import AccuracyWarning
from fracdolfinx._parallel import led_by_root
from fracdolfinx._solution import FractionalSolution, trajectory_of
from fracdolfinx._temporal.data.timeline import time_since
from fracdolfinx._temporal.inversion.kept_factors import keeping_factors
from fracdolfinx._temporal.laws.storage import Memories
from fracdolfinx.fitting._by_adjoint import changes_by_adjoint
from fracdolfinx.fitting._simulator import (
    TRIAL_FAILURES,
    Ask,
    CurveRequest,
    CurveResponse,
    Simulator,
)

T = TypeVar("T")


@keeping_factors()
def with_curves(simulators: Sequence[Simulator], task: Callable[[Ask], T]) -> T:
    """Collective. Rank 0 runs the ``task``, and all ranks solve for what it asks."""
    runners = [*map(_Runner, simulators)]
    try:
        return led_by_root(simulators[0].comm, lambda x: runners[x.experiment].respond(x), task)
    finally:
        for runner in runners:
            runner.close()


class _Runner:
    """Keeps the latest solution, whose basis serves until more than the memory changes."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        self._solution: FractionalSolution | None = None
        self._key: object = None
        self._cap: int | None = None
        self._jumps = np.zeros(0)
        self._notices: list[Warning] = []
        self._derived: tuple[Memories, FractionalSolution] | None = None

    def respond(self, request: CurveRequest) -> CurveResponse:
        with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
            warnings.simplefilter("always")
            try:
                solution = self._solved(request, caught)
                if request.nearby is not None:
                    return CurveResponse(None, changes=self._changes(request, solution))
                curves = self._simulator.read(solution, request.times)
            except TRIAL_FAILURES as error:
                return CurveResponse(None, failure=error)
        size, is_capped = _largest_basis(solution)
        if not np.isfinite(curves).all():
            return CurveResponse(None, failure=ValueError("the model's values are not finite"))
        found = (*self._notices, *_instances(caught))
        is_capped = is_capped and self._cap is not None and bool(found)
        return CurveResponse(curves, size, is_capped, found, jumps=self._jumps.tolist())

    def close(self) -> None:
        self._forget_derived()
        if self._solution is not None:
            self._solution.close()
        self._solution = self._key = None

    def _forget_derived(self) -> None:
        if self._derived is not None:
            self._derived[1].close()
        self._derived = None

    def _changes(self, request: CurveRequest, solution: FractionalSolution) -> np.ndarray | None:
        """Where they fail, as at the edge of the model's domain, differences may still do."""
        with warnings.catch_warnings(action="ignore"), suppress(*TRIAL_FAILURES):
            return changes_by_adjoint(self._simulator, solution, request)
        return None

    def _solved(
        self, request: CurveRequest, caught: list[warnings.WarningMessage]
    ) -> FractionalSolution:
        simulator, values = self._simulator, request.values
        simulator.assign(values)
        memory = simulator.memory(values)
        spatial = [item for item in values.items() if item[0] not in simulator.memory_only]
        t_range = self._t_range(request)
        if (
            self._solution is not None
            and self._key == (spatial, request.tol)
            and (self._cap is None or request.cap is not None)
            and not isinstance(memory, Mapping)  # which regions share a term may have changed
            and simulator.mesh_serves(memory, t_range[1])
        ):
            if request.nearby is None or not self._derived or self._derived[0] != memory:
                self._forget_derived()
                self._derived = memory, self._solution.with_memory(memory)
            return self._derived[1]
        self.close()
        self._solution = simulator.solve(memory, t_range, request.tol, request.cap)
        self._jumps = np.sort(trajectory_of(self._solution).timeline.jumps.times)
        if self._t_range(request)[0] < t_range[0] / 2:
            # Only a solve shows where the signals jump.
            self.close()
            caught.clear()
            self._solution = simulator.solve(
                memory, self._t_range(request), request.tol, request.cap
            )
        self._key, self._cap = (spatial, request.tol), request.cap
        self._notices = [w for w in _instances(caught) if not isinstance(w, AccuracyWarning)]
        return self._solution

    def _t_range(self, request: CurveRequest) -> tuple[float, float]:
        """As narrow as the times allow; its lower end also counts from each jump."""
        first, last = request.times[request.times > 0].min(), request.times.max()
        if request.after_jumps is not None:
            origins, times = np.append(0.0, self._jumps), request.after_jumps
            lags = time_since(origins, times)
            first = max(lags[lags > 0].min(initial=first), 1e-4 * first)
        return float(first), float(last)


def _largest_basis(solution: FractionalSolution) -> tuple[int, bool]:
    """Its size, and whether a cap has stopped any basis."""
    size = trajectory_of(solution).size
    return size.largest, size.is_capped


def _instances(caught: list[warnings.WarningMessage]) -> list[Warning]:
    relevant = (item.message for item in caught)
    return [message for message in relevant if isinstance(message, UserWarning)]
