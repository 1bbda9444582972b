"""Curves for given parameter values. Rank 0 asks for them, and all ranks compute them."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar, cast

import numpy as np
from mpi4py import MPI

from fracdolfinx._any_problem import Problem, blocks_of, needs_steps, under_memories
from fracdolfinx._errors import AccuracyWarning
from fracdolfinx._parallel import on_root
from fracdolfinx._problem import FractionalProblem
from fracdolfinx._solution import FractionalSolution, trajectory_of
from fracdolfinx._temporal.data.timeline import time_since
from fracdolfinx._temporal.inversion.kept_weights import keeping_weights
from fracdolfinx._temporal.laws.storage import Memories
from fracdolfinx.fitting._parameters import Values

T = TypeVar("T")

# What parameters outside a model's domain can raise; LinAlgError is a ValueError.
TRIAL_FAILURES = (ValueError, ArithmeticError, RuntimeError)


@dataclass(frozen=True)
class Simulator:
    """The model of one experiment, from forms or from a case file.

    Attributes:
        assign: Gives the forms these values.
        memory: The memory for the values, or one for each term or region, once they are assigned.
        solve: Takes a memory, t_range, tol, and a cap on the basis or None.
        read: Gives [time, probe].
        memory_only: The parameters that nothing but the memory depends on.
        usual_tol: That of a fit whose user gives none.
        mesh_serves: Whether the latest solve's mesh is long enough for a memory, until a time.
    """

    comm: MPI.Comm
    assign: Callable[[Values], None]
    memory: Callable[[Values], Memories]
    solve: Callable[[Memories, tuple[float, float], float, int | None], FractionalSolution]
    read: Callable[[FractionalSolution, np.ndarray], np.ndarray]
    memory_only: frozenset[str]
    usual_tol: float
    mesh_serves: Callable[[Memories, float], bool] = lambda memory, time: True


class CurveRequest(NamedTuple):
    values: Values
    times: np.ndarray
    tol: float
    cap: int | None = None
    after_jumps: np.ndarray | None = None  # times that tol must cover even just after a jump
    experiment: int = 0


class CurveResponse(NamedTuple):
    curves: np.ndarray | None  # [time, probe]; None if the model failed
    basis_size: int = 0  # of the largest
    is_capped: bool = False
    warnings: tuple[Warning, ...] = ()
    failure: Exception | None = None


Ask = Callable[[CurveRequest], CurveResponse]


def solve_capped(
    problem: Problem,
    memory: Memories,
    t_range: tuple[float, float],
    tol: float,
    cap: int | None,
) -> FractionalSolution:
    """Solve a copy of a problem with another memory, on bases of at most ``cap`` vectors."""
    problem = under_memories(problem, memory)
    has_basis = isinstance(problem, FractionalProblem) and not needs_steps(problem)
    if cap is None or blocks_of(problem).size <= cap or not has_basis:
        return problem.solve(t_range, tol=tol)
    return cast(FractionalProblem, problem).solve(t_range, tol=tol, method="krylov", modes=cap)


def memory_only(simulators: Sequence[Simulator]) -> frozenset[str]:
    return frozenset.intersection(*(simulator.memory_only for simulator in simulators))


def jointly(ask: Ask, observed: list[np.ndarray], spans: list[tuple[float, float]]) -> Ask:
    """All experiments' curves, side by side.

    Each is solved only at the times within its span. Its curves are 0 at the other times.
    """

    def ask_each(request: CurveRequest) -> CurveResponse:
        responses, curves = [], []
        for number, (own, (first, last)) in enumerate(zip(observed, spans, strict=True)):
            is_within = (first <= request.times) & (request.times <= last)
            after_jumps = None if request.after_jumps is None else own
            part = request._replace(times=request.times[is_within], after_jumps=after_jumps)
            response = ask(part._replace(experiment=number))
            if response.curves is None:
                return response
            responses.append(response)
            curves.append(np.zeros((len(is_within), response.curves.shape[1])))
            curves[-1][is_within] = response.curves
        return CurveResponse(
            np.hstack(curves),
            max(response.basis_size for response in responses),
            any(response.is_capped for response in responses),
            tuple(warning for response in responses for warning in response.warnings),
        )

    return ask_each if len(observed) > 1 else ask


@keeping_weights()
def led_by_root(simulators: Sequence[Simulator], task: Callable[[Ask], T]) -> T:
    """Run ``task`` on rank 0 alone, so that no rounding can make the ranks take different steps."""
    comm, runners = simulators[0].comm, [*map(_Runner, simulators)]
    has_crashed = False

    def ask(request: CurveRequest) -> CurveResponse:
        nonlocal has_crashed
        has_crashed = True  # an error that escapes here is raised on the other ranks too
        response = runners[request.experiment].respond(comm.bcast(request))
        has_crashed = False
        return response

    outcome: list[T] = []
    failure: Exception | None = None
    try:
        if comm.rank == 0:
            try:
                outcome.append(task(ask))
            except Exception as error:
                if has_crashed:
                    raise
                failure = error
            comm.bcast(None)
        else:
            while (request := comm.bcast(None)) is not None:
                runners[request.experiment].respond(request)
    finally:
        for runner in runners:
            runner.close()

    def result() -> T:
        if failure is not None:
            raise failure
        return outcome[0]

    return on_root(comm, result)


class _Runner:
    """Keeps the latest solution, whose basis serves until more than the memory changes."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        self._solution: FractionalSolution | None = None
        self._key: object = None
        self._cap: int | None = None
        self._jumps = np.zeros(0)
        self._notices: list[Warning] = []

    def respond(self, request: CurveRequest) -> CurveResponse:
        with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
            warnings.simplefilter("always")
            try:
                curves, (size, is_capped) = self._simulate(request, caught)
            except TRIAL_FAILURES as error:
                return CurveResponse(None, failure=error)
        if not np.isfinite(curves).all():
            return CurveResponse(None, failure=ValueError("the model's values are not finite"))
        found = (*self._notices, *_instances(caught))
        return CurveResponse(
            curves, size, is_capped and self._cap is not None and bool(found), found
        )

    def close(self) -> None:
        if self._solution is not None:
            self._solution.close()
        self._solution = self._key = None

    def _simulate(
        self, request: CurveRequest, caught: list[warnings.WarningMessage]
    ) -> tuple[np.ndarray, tuple[int, bool]]:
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
            with self._solution.with_memory(memory) as solution:
                return simulator.read(solution, request.times), _largest_basis(solution)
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
        return simulator.read(self._solution, request.times), _largest_basis(self._solution)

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
