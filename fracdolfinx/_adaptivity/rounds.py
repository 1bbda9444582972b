"""Solve, estimate and refine, until the mesh's error is within ``mesh_tol`` or the budget ends.

Each trial is closed here, except the one in the outcome. Every function is collective.
"""

from __future__ import annotations

import logging
import math
import time
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np
from dolfinx.io.gmsh import MeshData

from fracdolfinx._adaptivity.budget import WorkBudget
from fracdolfinx._adaptivity.estimate import MeshError, estimate
from fracdolfinx._adaptivity.marking import Needs, refined
from fracdolfinx._adaptivity.outcome import Outcome, Round
from fracdolfinx._adaptivity.singularities import finer_at_singularities
from fracdolfinx._adaptivity.trial import Pair, Request, Solver, Trial
from fracdolfinx._errors import AccuracyWarning, InputError, SolveError

_log = logging.getLogger(__name__)

# By dimension. Up to the first degree a higher one is nearly always cheaper than smaller cells, and
# up to the second it is if those would take this many times its unknowns.
USUAL_DEGREE, _HIGHEST_DEGREE, _DEARER = {1: 3, 2: 3, 3: 2}, {1: 3, 2: 4, 3: 2}, 1.5
_MOST_CUTS = (6, 3, 1.5, 1.15)  # of an error, that a round aims at; later ones suit a tight budget
_MOST_ROUNDS = 14
_CHEAP_ROUNDS = 8  # on a small mesh; before a front is resolved, its estimate may even rise
_LONG_ROUND = 300  # seconds of work; on the public models, the next takes three times that or more
_PATIENCE, _PROGRESS = 3, 0.8  # so many rounds in a row may leave more than this of the error
_TOO_LONG = (
    "the last round took over five minutes, and the next would take far longer; to go on all the "
    "same, state max_unknowns"
)


class _Plan(NamedTuple):
    """The mesh and the degree of a trial, before its singular cells are halved."""

    data: MeshData
    degree: int


def settle(
    request: Request,
    solve: Solver,
    data: MeshData,
    degree: int = 2,
    on_round: Callable[[int, Round], object] = lambda number, found: None,
) -> Outcome:
    """Start with this mesh and degree. Each trial has a check of one degree less."""
    began = time.thread_time()
    check = _solved(solve, _Plan(data, degree - 1), is_check=True)
    if (budget := WorkBudget(request, check)).allows(data.mesh, degree):
        outcome = _in_rounds(request, solve, _with_finer(request, solve, check), on_round, began)
    else:
        check.solution.close()
        outcome = Outcome(_solved(solve, _Plan(data, degree - 1)), None, [], budget.obstacle)
    for doubt in outcome.trial.doubts:
        warnings.warn(doubt, stacklevel=3)
    return outcome


def estimate_as_it_is(
    request: Request, solve: Solver, trial: Trial, *, at_any_cost: bool
) -> Outcome:
    """For a mesh that must stay. Here the check is the finer of the two, by one degree."""
    budget, elements = WorkBudget(request, trial), (trial.data.mesh, trial.degree + 1)
    if not (at_any_cost or budget.is_quick(*elements)):
        return Outcome(trial, None, [])
    if not budget.allows(*elements):
        return Outcome(trial, None, [], budget.obstacle)
    try:
        pair = _with_finer(request, solve, trial, is_check=True)
    except (InputError, SolveError) as failure:
        return Outcome(trial, None, [], f"the solve of one degree more has failed: {failure}")
    with pair.fine.solution, _quiet():
        error = estimate(request, pair, of_fine=False)
    is_missed = error.excess(request.mesh_tol) > 1
    advice = "refine the mesh, or leave the degree out so that the elements are chosen"
    return Outcome(trial, error, [Round.of(trial, error)], advice if is_missed else None)


def _in_rounds(
    request: Request,
    solve: Solver,
    pair: Pair,
    on_round: Callable[[int, Round], object],
    began: float,
) -> Outcome:
    rounds: list[Round] = []
    while True:
        best, budget = pair.fine, WorkBudget(request, pair.fine)
        with pair.coarse.solution, _quiet():
            error = estimate(request, pair, of_fine=True)
            rounds.append(Round.of(best, error))
            on_round(len(rounds), rounds[-1])
            outcome = Outcome(best, error, rounds, None, pair.coarse.data if pair.descent else None)
            if error.excess(request.mesh_tol) <= 1:
                return outcome
            if obstacle := _why_hopeless(request, best, rounds, budget):
                return outcome._replace(obstacle=obstacle)
            seconds, began = time.thread_time() - began, time.thread_time()
            if request.max_unknowns is None and best.data.mesh.comm.bcast(seconds > _LONG_ROUND):
                return outcome._replace(obstacle=_TOO_LONG)
            if (plan := _next_plan(request, pair, error, rounds, budget)) is None:
                return outcome._replace(obstacle=budget.obstacle)
        _log.info("round %d", len(rounds) + 1)
        try:
            pair = _next_pair(request, solve, plan, best)
        except (InputError, SolveError) as failure:
            return outcome._replace(obstacle=f"the solve on a finer mesh has failed: {failure}")
        if pair.coarse is not best:
            best.solution.close()


def _next_pair(request: Request, solve: Solver, plan: _Plan, best: Trial) -> Pair:
    """If only the degree rises, the best trial so far serves as the check."""
    if plan.data is best.data and not best.averages_data:
        return _with_finer(request, solve, best)
    check = _solved(solve, _Plan(plan.data, plan.degree - 1), is_check=True)
    try:
        return _with_finer(request, solve, check)
    except BaseException:
        check.solution.close()
        raise


def _with_finer(request: Request, solve: Solver, coarse: Trial, *, is_check: bool = False) -> Pair:
    degree = coarse.degree + 1
    with _quiet():
        data, descent = finer_at_singularities(request, coarse)
    if not WorkBudget(request, coarse).allows(data.mesh, degree):
        # Without these, the estimate would be blind to the wells.
        data, descent = finer_at_singularities(request, coarse, only_wells=True)
    return Pair(coarse, _solved(solve, _Plan(data, degree), is_check=is_check), descent)


def _solved(solve: Solver, plan: _Plan, *, is_check: bool = False) -> Trial:
    """Doubts of its accuracy matter only if the trial is kept, so it holds them until then."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        trial = solve(*plan, is_check)
    for item in caught:
        if isinstance(item.message, AccuracyWarning):
            trial.doubts.append(item.message)
        else:
            warnings.warn_explicit(item.message, item.category, item.filename, item.lineno)
    return trial


def _quiet() -> AbstractContextManager[object]:
    """For reading a trial at times that nobody has asked for."""
    return warnings.catch_warnings(action="ignore", category=AccuracyWarning)


def _next_plan(
    request: Request, pair: Pair, error: MeshError, rounds: list[Round], budget: WorkBudget
) -> _Plan | None:
    """Ever smaller steps are tried, until one fits the budget."""
    data, degree = pair.fine.data, pair.fine.degree
    dim, higher = data.mesh.topology.dim, budget.unknowns(data.mesh, degree + 1)
    may_rise = degree < _HIGHEST_DEGREE[dim] and higher <= budget.most
    if may_rise and degree < USUAL_DEGREE[dim]:
        return _Plan(data, degree + 1)
    # If the last cells were not the cause, more are taken.
    is_stalled = len(rounds) > 1 and rounds[-1].error > _PROGRESS * rounds[-2].error
    needs = Needs(request, pair, error)
    for cut in _MOST_CUTS:
        finer = refined(data, needs.halvings(least_cut=cut if is_stalled else 1, most_cut=cut))
        unknowns = budget.unknowns(finer.mesh, degree)
        if may_rise and unknowns > _DEARER * higher:
            return _Plan(data, degree + 1)
        if finer is not data and unknowns <= budget.most:
            return _Plan(finer, degree)
    return None


def _why_hopeless(
    request: Request, trial: Trial, rounds: list[Round], budget: WorkBudget
) -> str | None:
    """Why no further round would help, if so."""
    mesh, times = trial.data.mesh, np.union1d(request.times, request.field_times)
    if not mesh.comm.bcast(np.max(trial.solution.error_estimate(times))) < request.mesh_tol:
        return "the error in time is as large, so a finer mesh would not help"
    if budget.would_outgrow_basis:
        return (
            "the fronts are so sharp that a finer mesh would need hours of time steps; raise tol, "
            'which shortens the basis, or ask for those with method = "step"'
        )
    errors = [found.error for found in rounds]
    if not math.isfinite(errors[-1]):
        return "a result is not finite, or is 0 on one mesh alone; check where it is read"
    recent, earlier = errors[-_PATIENCE:], errors[:-_PATIENCE]
    is_stalled = bool(earlier) and min(recent) > _PROGRESS * earlier[-1]
    is_cheap = len(rounds) < _CHEAP_ROUNDS and budget.is_quick(mesh, trial.degree)
    if is_stalled and not is_cheap:
        return (
            "it hardly falls on finer meshes, and may be larger. If a value is read at a point "
            "source or between two fixed values, read it a little way off; if the data have thin "
            "walls or channels, make them zones"
        )
    if len(rounds) == _MOST_ROUNDS:
        return f"it still falls after {_MOST_ROUNDS} rounds, so start from smaller cells"
    return None
