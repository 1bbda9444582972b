"""Solve, estimate and refine, until the mesh's error is within ``mesh_tol`` or the budget ends."""

from __future__ import annotations

import logging
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from dolfinx.io.gmsh import MeshData

from fracdolfinx._adaptivity.budget import most_unknowns, unknowns_of
from fracdolfinx._adaptivity.estimate import MeshError, estimate
from fracdolfinx._adaptivity.marking import Needs, refined
from fracdolfinx._adaptivity.singularities import finer_at_singularities
from fracdolfinx._adaptivity.trial import Pair, Request, Solver, Trial
from fracdolfinx._errors import AccuracyWarning, InputError, SolveError
from fracdolfinx._solution import trajectory_of

_log = logging.getLogger(__name__)

# By dimension. Up to the first degree a higher one is nearly always cheaper than smaller cells, and
# up to the second it is if most cells would have to be split.
USUAL_DEGREE, _HIGHEST_DEGREE = {1: 3, 2: 3, 3: 2}, {1: 3, 2: 4, 3: 2}
_MOST_GAINS = (6, 3, 1.5, 1.15)  # that a round aims at; the later ones are for a tight budget
_MOST_ROUNDS = 14
_CHEAP_ROUNDS = 8  # on a small mesh; before a front is resolved, its estimate may even rise
_PATIENCE, _PROGRESS = 3, 0.8  # so many rounds in a row may leave more than this of the error
# Unknowns times stages, by dimension, whose solve takes about two seconds.
_QUICK = {1: 50_000, 2: 20_000, 3: 6_000}
_QUICK_BASIS = 300  # vectors; more take seconds on any mesh


class Round(NamedTuple):
    """The size of a trial, and its largest estimated error."""

    cells: int
    degree: int
    unknowns: int
    error: float

    def __str__(self) -> str:
        size = f"{self.cells:,} cells of degree {self.degree}, {self.unknowns:,} unknowns"
        return f"{size}, about {percent(self.error)} off"


class Outcome(NamedTuple):
    """The trial to report.

    Attributes:
        obstacle: Why it misses ``mesh_tol``, if it does.
        start: The mesh from which the first round would give this trial again, if that is not the
            trial's own, whose cells at singularities are smaller.
    """

    trial: Trial
    error: MeshError | None
    rounds: list[Round]
    obstacle: str | None = None
    start: MeshData | None = None

    def misses(self, mesh_tol: float) -> bool:
        """Whether an error is too large, or an estimate that was needed is lacking."""
        return self.obstacle is not None and (self.error is None or self.error.worst[1] > mesh_tol)

    def miss(self, mesh_tol: float) -> AccuracyWarning:
        found = "is not known"
        if self.error is not None:
            name, error = self.error.worst
            found = f"is about {percent(error)} in {name!r}"
        return AccuracyWarning(
            f"mesh_tol = {mesh_tol:g} is missed: the mesh's error {found}; {self.obstacle}"
        )


def percent(error: float) -> str:
    return f"{float(f'{100 * error:.2g}'):g}%"


def settle(
    request: Request,
    solve: Solver,
    data: MeshData,
    degree: int = 2,
    on_round: Callable[[int, Round], object] = lambda number, found: None,
) -> Outcome:
    """Collective. Start with this mesh and degree, each trial checked by one of a degree less."""
    coarse, rounds = _quietly(solve, data, degree - 1, is_check=True), list[Round]()
    most = _budget(request, coarse)
    if _size_like(coarse, data, degree) > most:
        coarse.solution.close()
        return Outcome(_quietly(solve, data, degree - 1), None, [], _past(most))
    pair = _with_finer(request, solve, coarse)
    while True:
        with (
            pair.coarse.solution,
            warnings.catch_warnings(action="ignore", category=AccuracyWarning),
        ):
            error = estimate(request, pair, of_fine=True)
            rounds.append(_round(pair.fine, error))
            on_round(len(rounds), rounds[-1])
            start = pair.coarse.data if pair.descent else None
            if error.excess(request.mesh_tol) <= 1:
                return Outcome(pair.fine, error, rounds, start=start)
            step = _hopeless(request, pair.fine, rounds) or _next(
                request, pair, error, rounds, most
            )
        if isinstance(step, str):
            return Outcome(pair.fine, error, rounds, step, start)
        _log.info("round %d", len(rounds) + 1)
        (data, degree), best = step, pair.fine
        is_own_check = data is best.data and not best.averages_data
        try:
            coarse = best if is_own_check else _quietly(solve, data, degree - 1, is_check=True)
            pair = _with_finer(request, solve, coarse)
        except (InputError, SolveError) as failure:
            obstacle = f"the solve on a finer mesh has failed: {failure}"
            return Outcome(best, error, rounds, obstacle, start)
        if not is_own_check:
            best.solution.close()


def check(request: Request, solve: Solver, trial: Trial, *, at_any_cost: bool) -> Outcome:
    """Collective. Estimate the error of a mesh that must stay, by a trial of one degree more."""
    size = _size_like(trial, trial.data, trial.degree + 1)
    if not (at_any_cost or _is_quick(trial, size)):
        return Outcome(trial, None, [])
    if size > (most := _budget(request, trial)):
        return Outcome(trial, None, [], _past(most))
    pair = _with_finer(request, solve, trial, is_check=True)
    with pair.fine.solution, warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        error = estimate(request, pair, of_fine=False)
    is_missed = error.excess(request.mesh_tol) > 1
    advice = "refine the mesh, or leave the degree out so that the elements are chosen"
    return Outcome(trial, error, [_round(trial, error)], advice if is_missed else None)


def _with_finer(request: Request, solve: Solver, coarse: Trial, *, is_check: bool = False) -> Pair:
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        data, descent = finer_at_singularities(request, coarse)
    if _size_like(coarse, data, coarse.degree + 1) > _budget(request, coarse):
        data, descent = finer_at_singularities(request, coarse, only_wells=True)
    return Pair(coarse, _quietly(solve, data, coarse.degree + 1, is_check=is_check), descent)


def _quietly(solve: Solver, data: MeshData, degree: int, *, is_check: bool = False) -> Trial:
    """A miss of tol matters only in the trial that is kept, and reading that one says so again."""
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        return solve(data, degree, is_check)


def _next(
    request: Request, pair: Pair, error: MeshError, rounds: list[Round], most: int
) -> tuple[MeshData, int] | str:
    """The next mesh and degree, or why there is none."""
    fine = pair.fine
    data, degree, dim = fine.data, fine.degree, fine.data.mesh.topology.dim
    higher = _size_like(fine, data, degree + 1)
    if degree < USUAL_DEGREE[dim] and higher <= most:
        return data, degree + 1
    # If the last cells were not the cause, more are taken.
    is_stalled = len(rounds) > 1 and rounds[-1].error > _PROGRESS * rounds[-2].error
    needs = Needs(request, pair, error)
    for gain in _MOST_GAINS:
        finer = refined(data, needs.halvings(gain if is_stalled else 1, gain))
        size = _size_like(fine, finer, degree)
        if degree < _HIGHEST_DEGREE[dim] and 1.5 * higher < size and higher <= most:
            return data, degree + 1
        if finer is not data and size <= most:
            return finer, degree
    return _past(most)


def _hopeless(request: Request, trial: Trial, rounds: list[Round]) -> str | None:
    """Why no further round would help, if so."""
    times = np.union1d(request.times, request.field_times)
    in_time = trial.data.mesh.comm.bcast(np.max(trial.solution.error_estimate(times)))
    if not (in_time < request.mesh_tol and math.isfinite(rounds[-1].error)):
        return "the error in time is as large, so a finer mesh would not help"
    errors = [found.error for found in rounds]
    recent, earlier = errors[-_PATIENCE:], errors[:-_PATIENCE]
    is_stalled = bool(earlier) and min(recent) > _PROGRESS * earlier[-1]
    is_cheap = len(rounds) < _CHEAP_ROUNDS and _is_quick(trial, trial.unknowns)
    if len(rounds) == _MOST_ROUNDS or (is_stalled and not is_cheap):
        return (
            "it hardly falls on finer meshes, as where a value is read at a point source or in a "
            "corner between two fixed values; read it a little way off"
        )
    return None


def _past(most: int) -> str:
    return (
        f"a finer mesh would pass the budget of {most:,} unknowns, so raise mesh_tol, or use more "
        "memory or a larger max_unknowns"
    )


def _budget(request: Request, trial: Trial) -> int:
    return request.max_unknowns or most_unknowns(trial.data.mesh, _stages(trial))


def _is_quick(trial: Trial, unknowns: float) -> bool:
    """Whether such a trial would take a few seconds at most, with so many unknowns."""
    is_small = unknowns * _stages(trial) <= _QUICK[trial.data.mesh.topology.dim]
    return is_small and trial.solution.basis_size <= _QUICK_BASIS


def _stages(trial: Trial) -> int:
    return len(trajectory_of(trial.solution).timeline.starts)


def _size_like(trial: Trial, data: MeshData, degree: int) -> float:
    """The unknowns of another trial, with as many components."""
    return trial.solution.function_space.value_size * unknowns_of(data.mesh, degree)


def _round(trial: Trial, error: MeshError) -> Round:
    topology = trial.data.mesh.topology
    cells = topology.index_map(topology.dim).size_global
    return Round(cells, trial.degree, trial.unknowns, error.worst[1])
