"""A model as a fit sees it, and the requests for its curves."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
from mpi4py import MPI

from fracdolfinx._any_problem import Problem, blocks_of, needs_steps, under_memories
from fracdolfinx._problem import FractionalProblem
from fracdolfinx._solution import FractionalSolution
from fracdolfinx._temporal.laws.storage import Memories
from fracdolfinx.fitting._parameters import Values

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
        problem: For a memory, with the values that are assigned.
        rows: What ``read`` applies to a solution, with those values; or None if it is not linear.
        mesh_serves: Whether the latest solve's mesh is long enough for a memory, until a time.
    """

    comm: MPI.Comm
    assign: Callable[[Values], None]
    memory: Callable[[Values], Memories]
    solve: Callable[[Memories, tuple[float, float], float, int | None], FractionalSolution]
    read: Callable[[FractionalSolution, np.ndarray], np.ndarray]
    memory_only: frozenset[str]
    usual_tol: float
    problem: Callable[[Memories], Problem]
    rows: Callable[[FractionalSolution], np.ndarray | None]
    mesh_serves: Callable[[Memories, float], bool] = lambda memory, time: True


class Nearby(NamedTuple):
    """Values that differ a little, and the solves that a derivative by differences would take."""

    values: Sequence[Values]
    solves_each: int


class CurveRequest(NamedTuple):
    values: Values
    times: np.ndarray
    tol: float
    cap: int | None = None
    after_jumps: np.ndarray | None = None  # times that tol must cover even just after a jump
    experiment: int = 0
    nearby: Nearby | None = None


class CurveResponse(NamedTuple):
    curves: np.ndarray | None  # [time, probe]; None if the model failed
    basis_size: int = 0  # of the largest
    is_capped: bool = False
    warnings: tuple[Warning, ...] = ()
    failure: Exception | None = None
    changes: np.ndarray | None = None  # [time, probe, nearby values], in place of the curves
    jumps: Sequence[float] = ()  # the times at which the model's data jump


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
            if (found := response.changes if request.nearby else response.curves) is None:
                return response
            responses.append(response)
            curves.append(_at_all_times(found, is_within))
        if request.nearby:
            return CurveResponse(None, changes=np.hstack(curves))
        return CurveResponse(
            np.hstack(curves),
            max(response.basis_size for response in responses),
            any(response.is_capped for response in responses),
            tuple(warning for response in responses for warning in response.warnings),
        )

    return ask_each if len(observed) > 1 else ask


def _at_all_times(values: np.ndarray, is_within: np.ndarray) -> np.ndarray:
    found = np.zeros((len(is_within), *values.shape[1:]))
    found[is_within] = values
    return found
