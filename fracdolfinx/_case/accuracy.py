"""A case's trials on other meshes and degrees, and the one whose results are reported."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import compute_midpoints

from fracdolfinx._adaptivity import rounds
from fracdolfinx._adaptivity.estimate import spread
from fracdolfinx._adaptivity.outcome import Outcome, Round
from fracdolfinx._adaptivity.trial import Column, Request, Trial
from fracdolfinx._case.case import Case
from fracdolfinx._case.meshed.roughness import Roughness
from fracdolfinx._case.results import bounds, readings
from fracdolfinx._solution import FractionalSolution, bounds_of, keep_within
from fracdolfinx._space.reading.bounds import Bounds
from fracdolfinx._temporal.laws.storage import Memories
from fracdolfinx.forms._boundary import select
from fracdolfinx.forms._flow.rates import joined
from fracdolfinx.forms._flow.water import water_of

_MOST_TIMES = 1000  # at which columns are compared


class Accurate(NamedTuple):
    """A solution within its bounds, its case on the mesh that was chosen, and how that went."""

    case: Case
    solution: FractionalSolution
    outcome: Outcome


@dataclass(frozen=True, eq=False)
class Task:
    """What is to be read from a case. By default it has its own memory, tolerance and mesh."""

    names: Sequence[str]
    times: np.ndarray
    field_times: np.ndarray
    t_range: tuple[float, float]
    memory: Memories | None = None
    tol: float | None = None
    bias: Callable[[Trial, Trial], float] | None = None
    start: MeshData | None = None


def solve_accurately(
    case: Case,
    task: Task,
    on_round: Callable[[int, Round], object] = lambda number, found: None,
) -> Accurate:
    """Collective. Choose the mesh, or estimate the error of the user's, as the case asks."""
    accuracy, trials = case.accuracy, _Trials(case, task)
    case.lengthen(task.memory or case.memory(), task.t_range[1])
    request, degree = trials.request(), case.discrete.elements.degree
    has_results = (task.names and request.times.size) or request.field_times.size
    if accuracy.mesh_tol is None or not has_results:
        solution = case.solve(task.t_range, task.memory, task.tol)
        return Accurate(case, solution, Outcome(Trial(case.mesh, degree, solution, {}), None, []))
    if accuracy.chooses_elements:
        outcome = rounds.settle(request, trials, task.start or case.mesh, max(degree, 2), on_round)
    else:
        own = trials.of(case, task.tol)
        outcome = rounds.estimate_as_it_is(request, trials, own, at_any_cost=accuracy.is_stated)
    trial = outcome.trial
    keep_within(trial.solution, trial.bounds)
    return Accurate(trials.cases[trial], trial.solution, outcome)


class _Trials:
    """It is a ``Solver``, and knows the case of each trial."""

    def __init__(self, case: Case, task: Task) -> None:
        self._case, self._task = case, task
        times = np.unique(task.times[task.times > 0])
        self._times = times if task.bias else spread(times, _MOST_TIMES)
        self.cases: WeakKeyDictionary[Trial, Case] = WeakKeyDictionary()

    def __call__(self, data: MeshData, degree: int, is_check: bool) -> Trial:
        case, tol = self._case.on(data, degree, is_check=is_check), self._task.tol
        if is_check:
            tol = max(tol or case.solver["tol"], case.accuracy.tol)
        return self.of(case, tol)

    def request(self) -> Request:
        case, task = self._case, self._task
        return Request(
            case.accuracy.mesh_tol or math.inf,
            self._times,
            np.unique(task.field_times[task.field_times > 0]),
            case.output.limit if case.output.limit and case.output.limit > 0 else math.inf,
            case.accuracy.max_unknowns,
            task.bias,
            Roughness(case.statement, case.discrete),
        )

    def of(self, case: Case, tol: float | None) -> Trial:
        task, discrete = self._task, case.discrete
        solution = case.solve(task.t_range, task.memory, tol)
        allowed = bounds_of(solution)
        keep_within(solution, ())
        trial = Trial(
            case.mesh,
            discrete.elements.degree,
            solution,
            self._columns(case, solution, allowed),
            allowed,
            water_of(discrete.flow) if discrete.flow else None,
            averages_data=bool(discrete.bind.from_files),
        )
        self.cases[trial] = case
        return trial

    def _columns(
        self, case: Case, solution: FractionalSolution, allowed: Sequence[Bounds]
    ) -> dict[str, Column]:
        output, times, found = case.output, self._times, {}
        if not (self._task.names and times.size):
            return {}
        values = case.columns(solution, self._task.names, times)
        masses = _largest_masses(case, solution, times)
        for component, (suffix, mass) in enumerate(zip(output.suffixes(":"), masses, strict=True)):
            sizes: dict[str, float | None] = dict.fromkeys(output.probes)
            sizes |= dict.fromkeys(output.integrals, mass)
            sizes |= dict.fromkeys(output.fluxes, mass / times[-1])
            for name, size in sizes.items():
                if (key := name + suffix) in values:
                    own = bounds.of_column(output, name, allowed[component : component + 1])
                    is_value = name in output.probes and output.probes[name].quantity == "resident"
                    places = _places(case, name)
                    found[key] = Column(values[key], places, component, size, own, is_value)
        return found


def _largest_masses(case: Case, solution: FractionalSolution, times: np.ndarray) -> list[float]:
    """Each species', or 0 if no column counts against it."""
    if not (case.output.integrals or case.output.fluxes):
        return [0.0] * len(case.output.suffixes(":"))
    with case.discrete.parts(solution) as parts:
        return [np.abs(readings.integral_values(*part, None, times)).max() for part in parts]


def _places(case: Case, name: str) -> np.ndarray:
    """A probe's point; or the middles of a well's cells, or of a flux's facets. Collective."""
    mesh, output, discrete = case.mesh.mesh, case.output, case.discrete
    if name in output.integrals:
        return np.zeros((0, 3))
    if name in output.fluxes:
        dim, entities = select(case.mesh, discrete.selector(output.fluxes[name]))
    elif point := output.probes[name].point:
        return np.array([point.padded()])
    else:
        assert discrete.flow is not None
        screens = water_of(discrete.flow).screens.get(output.probes[name].quantity, ())
        dim, entities = mesh.topology.dim, np.unique(joined(*screens).cells)
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    return np.vstack(mesh.comm.allgather(compute_midpoints(mesh, dim, entities.astype(np.int32))))
