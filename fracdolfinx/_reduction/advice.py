"""What to tell a user whose tolerance is missed: the cause, and a remedy that works for it."""

from __future__ import annotations

import numpy as np

from fracdolfinx._reduction.result import Obstacle, Reduction

_HOPELESS = 0.1  # no digit is left, so no larger tol would be of use
_ROUNDING = "rounding allows no less, so raise tol"
_REMEDIES = {
    Obstacle.CAP: "the basis has reached modes, so raise that or leave it out",
    Obstacle.SIZE: "the basis cannot grow further, so raise tol or narrow t_range",
    Obstacle.SAVED: "a saved basis cannot grow, so solve the problem itself",
    Obstacle.ROUNDING: _ROUNDING,
    Obstacle.COMPLETE: _ROUNDING,
    Obstacle.LOOSE_SOLVES: _ROUNDING,
    Obstacle.OVERFLOW: "the solution overflows soon after t_range, so end that earlier",
    None: (
        "the inputs cancel, or the solution fades far below an earlier size; either magnifies "
        "rounding, so raise tol"
    ),
}


def for_solve(reduction: Reduction) -> str:
    """The warning for a solution that misses ``tol`` within its range."""
    model = reduction.model
    tol = model.timeline.tol
    if model.overflow_time is not None:
        return (
            f"tol = {tol:g} is missed: {_overflow(reduction, model.overflow_time)}; end t_range "
            "before that, or check the signs of k and of any reaction"
        )
    return (
        f"tol = {tol:g} is missed: the estimated error is {model.worst_error:.1e} on "
        f"{reduction.size} vectors; {_remedy(reduction)}"
    )


def for_reading(reduction: Reduction, time: float, error: float, *, overflows: bool) -> str:
    """The warning for one time at which the estimate is above ``tol``."""
    timeline = reduction.model.timeline
    (first, last), lag = timeline.span, float(timeline.since_jump(np.array([time]))[0])
    if overflows:
        return f"{_overflow(reduction, time)}; read it at an earlier time"
    if time > last or time < first:
        remedy = f"solve with a wider t_range than ({first:g}, {last:g}), one that holds this time"
    elif lag < first:
        remedy = (
            f"that is only {lag:.3g} after a jump of a signal or a change of stage, so solve with "
            f"a wider t_range, from {lag:.3g} in place of {first:g}"
        )
    elif reduction.model.worst_error > timeline.tol:
        remedy = _remedy(reduction)
    else:
        enough = timeline.tol * (timeline.tol / error) / 2
        remedy = f"solve checks only a sample of times, so solve with tol = {enough:.0e}"
    miss = f"the estimated error is {error:.1e}, above tol = {timeline.tol:g}"
    return f"at t = {time:g} {miss}; {remedy}"


def for_start(reduction: Reduction) -> str:
    """The warning for a value at t = 0 that is not known."""
    cause = (
        "needs the problem's matrices under this memory, so solve the problem again"
        if reduction.obstacle is Obstacle.SAVED
        else "is lost in rounding, as the term of highest order is singular, so read a small t > 0"
    )
    return f"the value at t = 0 is given as NaN: it {cause}"


def for_constraints_at_start() -> str:
    """The warning for a constrained field that has no value at t = 0."""
    return (
        "at t = 0 a constrained field is given as NaN: it is infinite there, or lost in rounding, "
        "as the pressure of a flow that starts suddenly is, so read it at a small t > 0"
    )


def _overflow(reduction: Reduction, time: float) -> str:
    responses = (response for stage in reduction.model.stages for response in stage.responses)
    rate = max((response.abscissa for response in responses), default=0.0)
    growth = f", as it grows like exp({rate:.3g} t)" if rate else ""
    return f"the solution overflows by t = {time:.3g}{growth}"


def _remedy(reduction: Reduction) -> str:
    model = reduction.model
    if model.timeline.signal_error > model.timeline.tol / 2:
        return "a signal is too rough to follow, so give it as a Table or a Pulse, or raise tol"
    if any(response.has_lost_waves() for stage in model.stages for response in stage.responses):
        return "undamped modes oscillate too fast to follow, so coarsen the mesh or end earlier"
    own, inherited, shared = model.worst_errors
    if shared > own + inherited and reduction.obstacle is Obstacle.SAVED:
        return "the file holds a Symbol as a fit, so solve the problem again, or raise tol"
    if shared > own + inherited:
        return "the inversion, or the memory's fit across stages, allows no less, so raise tol"
    if inherited > _HOPELESS and reduction.obstacle in (None, Obstacle.ROUNDING, Obstacle.COMPLETE):
        return "it fades below rounding and grows again in a later stage, so end t_range earlier"
    return _REMEDIES[reduction.obstacle]
