"""Solve by time steps: in pairs of passes, until their distance is within the tolerance."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from fracdolfinx._discrete.nonlinear import NonlinearSystem, Softening
from fracdolfinx._errors import InputError
from fracdolfinx._linear.options import UserOptions
from fracdolfinx._stepping.march import March, SteppedProblem, Stuck
from fracdolfinx._stepping.progress import progress_of
from fracdolfinx._stepping.record import GrowingBasis
from fracdolfinx._stepping.sizes import Gauge, expected_sizes
from fracdolfinx._stepping.trajectory import LOSS, Live, Steps
from fracdolfinx._temporal.data.timeline import Timeline
from fracdolfinx._temporal.laws.storage import Laws, check_initial_value
from fracdolfinx._temporal.spans import Span

_FINER = 0.1  # the halved pass's other errors over the first's, so that the distance shows them
_LOCAL = 3  # times tol: the first pass's local error, with which few solves need to be repeated
_EARLIER, _EARLIEST = 1e-8, 1e-24  # factors on a first step that was too long for a violent start
_A_START = 10  # a march that is stuck within so many steps has failed at its start
_PASSES, _TIGHTER = 4, 0.2  # the latter is beyond what a missed pass would just have needed
# A miss may come from Newton's errors, which stay while u fades, and fall by whole iterations.
_DEEPER = 1e-3
_LOOSEST, _TIGHTEST = 1e-3, 1e-13  # local errors: Newton's method needs one, and rounding the other
_GROWN = 100  # times its typical norm, at which a solution that is stuck has blown up
_LOSS_IF_BUDGETED = 2e-5  # of the local error, since a budget reads the ramps of formulas


def solve(system: NonlinearSystem, laws: Laws, span: Span, tol: float, user: UserOptions) -> Steps:
    """Collective. The steps shrink until the estimate is within ``tol``, or stops falling."""
    unknowns, jumps = system.norm.unknowns, system.restarts.jumps
    has_mass = [unknowns.peak(stored) > 0 for stored in system.start.stored]
    check_initial_value(laws, has_mass)
    if system.start.has_v0 and not any(law.oscillates for law in laws):
        raise InputError("v0 is not zero, but only an order above 1 has an initial rate")
    starts = np.union1d(0.0, jumps[(jumps > 0) & (jumps < span.last)])
    timeline, gauge = Timeline((), starts, span, tol), Gauge(system.norm, system.species_count)
    # With kinks in time, the global error falls only like the local one to the power 2/3.
    error = min(tol * (tol / _LOOSEST) ** 0.5 if system.is_singular else _LOCAL * tol, _LOOSEST)
    error = max(error, _TIGHTEST)
    with system.active():
        expected = expected_sizes(system, laws, gauge)
        problem = SteppedProblem(system, laws, timeline, user, gauge, expected)
        problem, best = _both_passes(problem, error)
        worst = unknowns.comm.bcast(best.worst_error)
        for _ in range(_PASSES - 1):
            if best.failure or worst <= tol or error == _TIGHTEST:
                break
            error = max(_TIGHTER * error * tol / worst, _TIGHTEST)
            deeper = 1.0 if system.is_singular else _DEEPER
            problem = replace(problem, expected=unknowns.comm.bcast(best.peaks), deeper=deeper)
            problem, found = _both_passes(problem, error)
            if found.failure or not (estimate := unknowns.comm.bcast(found.worst_error)) < worst:
                break
            best, worst = found, estimate
    return best


def _both_passes(problem: SteppedProblem, error: float) -> tuple[SteppedProblem, Steps]:
    """With the problem as it was solved, whose first step may have become shorter."""
    system, timeline, basis = problem.system, problem.timeline, GrowingBasis(problem.gauge)
    unknowns, loss, cause = system.norm.unknowns, LOSS * timeline.tol, None
    with progress_of("choosing the steps", timeline.span.last, unknowns.comm) as report:
        march = March(problem, basis, error, loss, report)
        try:
            march.adapting()
        except Stuck as stuck:
            cause = str(stuck)
    coarse = march.record
    del march  # and its history, before the next one is made
    if len(coarse.ends) < _A_START and cause and problem.earlier > 2 * _EARLIEST:
        return _both_passes(replace(problem, earlier=_EARLIER * problem.earlier), error)
    loss = min(loss, _LOSS_IF_BUDGETED * _FINER * error) if system.reflects else loss
    with progress_of("halving the steps", coarse.ends[-1], unknowns.comm) as report:
        march = March(problem, basis, _FINER * error, loss, report)
        try:
            march.halving(coarse.polynomials())
        except Stuck as stuck:
            cause = cause or str(stuck)
    if (last := march.time) == 0:
        raise InputError(
            f"no first step can be taken: {cause}; check that the forms and their derivatives are "
            "finite at u0, and that the equation determines every field"
        )
    fine, span, start = march.record, timeline.span, system.start.field
    starts, reached = timeline.starts[timeline.starts < last], Span(min(span.first, last), last)
    again = partial(solve, system, span=span, tol=timeline.tol, user=problem.user)
    steps = Steps(
        timeline=replace(timeline, starts=starts, span=reached),
        laws=problem.laws,
        vectors=basis.vectors,
        species=np.array(basis.species, dtype=int),
        start=unknowns.fill_tied(unknowns.restrict(start.copy()) + system.boundary_values(0.0)),
        initial=start if system.has_plain_storage else None,
        coarse=coarse.polynomials(),
        fine=fine.polynomials(),
        floor=problem.floor,
        softening=Softening(np.array(fine.ends), np.array(fine.widths), system.reflects),
        live=Live(system, fine.reactions(), again),
    )
    return problem, replace(steps, failure=_explained(steps, cause)) if cause else steps


def _explained(steps: Steps, cause: str) -> str:
    last = steps.timeline.span.last
    earlier, final = np.linalg.norm(steps.fine(np.array([last / 2, last])), axis=1)
    if final > _GROWN * earlier:
        return (
            f"the solution blows up at t = {last:.6g}; end the times before that, or check the "
            "signs of the stored amount and of any reaction"
        )
    return f"the steps stop at t = {last:.6g}, since {cause}"
