"""Reduce a whole problem: choose the route, and pass through the stages again if tol is missed."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from fracdolfinx._discrete.chain import DiscreteChain
from fracdolfinx._discrete.problem import DiscreteProblem
from fracdolfinx._errors import InputError
from fracdolfinx._linear.profiling import log_stage
from fracdolfinx._reduction.bases import eigen
from fracdolfinx._reduction.bases.basis import Basis
from fracdolfinx._reduction.one_pass import Pass, Route
from fracdolfinx._reduction.result import Obstacle, Reduction
from fracdolfinx._reduction.small.model import Part, ReducedModel, StageBases
from fracdolfinx._reduction.stage_builder import Targets
from fracdolfinx._temporal.data.timeline import Timeline
from fracdolfinx._temporal.laws.storage import Amount, Laws

# Fractions of tol, set by the random benchmark. The rest is room for the times between samples.
ACCEPTED_FRACTION = 0.85
_OWN_FRACTION_ALONE, _OWN_FRACTION_IN_STAGES = 0.7, 0.4
# That leaves 0.45 for what is inherited, which may so grow threefold against a fading solution.
_INHERITED_FRACTION = 0.15
_PASSES = 3  # the second knows how far the first has missed, so a third is rare
_EXPLAINED = 0.1  # of a miss; a sum of a few parts has errors within this factor of each part's
_TIGHTER = 0.3  # than a missed pass would just have needed, since errors fall in steps

_ALL_MODES_FASTER_UP_TO = 60  # unknowns, where a basis would be most of the space anyway
_ALL_MODES_OF_TERMS_UP_TO = 200  # with several terms, each machine of a rule costs an LU


def reduce(
    problem: DiscreteProblem | DiscreteChain, laws: Laws, route: Route, amount: Amount
) -> Reduction:
    """Bases on which the model meets its tolerance, or else the best that were found."""
    with log_stage("reduction"):
        reduction = _reduce(problem, laws, route, amount)
    for basis in reduction.bases:
        problem.unknowns.fill_tied(basis)
    return reduction


def _reduce(
    problem: DiscreteProblem | DiscreteChain, laws: Laws, route: Route, amount: Amount
) -> Reduction:
    size, timeline = problem.unknowns.size, problem.timeline
    if isinstance(problem, DiscreteChain) or problem.operators[0].constraints is not None:
        if route.method == "eigen":
            what = "a chain" if isinstance(problem, DiscreteChain) else "a singular c"
            raise InputError(f'{what} has no basis of modes, so use method="krylov"')
        route = replace(route, method="krylov")
    if route.method == "auto":
        is_modal = route.modes or size <= _ALL_MODES_FASTER_UP_TO
        route = replace(route, method="eigen" if is_modal else "krylov")
    most = eigen.DENSE_LIMIT if len(laws) == 1 else _ALL_MODES_OF_TERMS_UP_TO
    takes_all = size == 0 or (route.method == "eigen" and route.modes is None and size <= most)
    if takes_all and isinstance(problem, DiscreteProblem):
        return _on_all_unknowns(problem, laws, amount)

    handovers = max(len(timeline.starts) - 1, 1)
    targets = Targets(_own_goal(timeline), _INHERITED_FRACTION * timeline.tol / handovers**0.5)
    best: Reduction | None = None
    for _ in range(_PASSES):
        attempt = Pass(problem, laws, route, targets)
        reduction = attempt.run(amount)
        if best is not None and not _is_better(reduction.model, best.model, problem.unknowns.comm):
            break
        best = reduction
        tighter = problem.unknowns.comm.bcast(_tighter(targets, reduction.model, attempt.shortfall))
        if tighter is None:
            break
        targets = tighter
    assert best is not None
    return best


def _own_goal(timeline: Timeline) -> float:
    """For the error of a stage's own bases. What it inherits may have the rest."""
    has_stages = len(timeline.starts) > 1
    return (_OWN_FRACTION_IN_STAGES if has_stages else _OWN_FRACTION_ALONE) * timeline.tol


def _tighter(targets: Targets, model: ReducedModel, shortfall: float) -> Targets | None:
    """Those for another pass, if the model misses because its parts cancel or later fade."""
    tol, (own, inherited, shared) = model.timeline.tol, model.worst_errors
    if model.worst_error <= ACCEPTED_FRACTION * tol or not model.worst_error < math.inf:
        return None
    # No target helps where a basis has already fallen short of this one by about as much.
    if max(shortfall, shared) > _EXPLAINED * model.worst_error:
        return None
    own_goal, before = _own_goal(model.timeline), targets
    inherited_goal = ACCEPTED_FRACTION * tol - own_goal
    if own > own_goal:
        targets = replace(targets, own=targets.own * _TIGHTER * own_goal / own)
    if inherited > inherited_goal:
        tighter = targets.handed_on * _TIGHTER * inherited_goal / inherited
        targets = replace(targets, handed_on=tighter)
    return None if targets == before else targets


def _is_better(model: ReducedModel, other: ReducedModel, comm: MPI.Comm) -> bool:
    return bool(comm.bcast(model.worst_error < other.worst_error))


def _on_all_unknowns(problem: DiscreteProblem, laws: Laws, amount: Amount) -> Reduction:
    """One basis that spans everything, and so serves all inputs, stages and memories."""
    nothing = np.zeros((0, problem.unknowns.local_size))
    loads = np.vstack([nothing, *(vectors.loads for vectors in problem.vectors)])
    lifts = np.vstack([nothing, *(vectors.boundary for vectors in problem.vectors)])
    inputs, stage_bases = tuple(range(len(problem.vectors))), []
    for stage, operator in enumerate(problem.operators):
        basis = Basis(operator, problem.norm, loads, lifts)
        basis.add_all_unknowns()
        projection = replace(basis.projection(), conserved=operator.conserved)
        stage_bases.append(StageBases([Part(0, inputs, stage > 0, projection)], None))
    model = ReducedModel.on(stage_bases, problem.timeline, laws, amount)
    return Reduction(model, [basis.columns], [loads], Obstacle.COMPLETE)
