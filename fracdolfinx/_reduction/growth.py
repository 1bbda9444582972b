"""The loop that grows a basis until the error estimate meets the tolerance."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable

from fracdolfinx._reduction.krylov import Krylov
from fracdolfinx._temporal.model import SAFETY, Model
from fracdolfinx._temporal.projection import Projection

_log = logging.getLogger(__name__)

MARGIN = 0.7  # the estimate at the sampled times must leave room for the times between them


def grow(
    krylov: Krylov,
    model_of: Callable[[Projection], Model],
    limit: int,
) -> Model:
    """The first model within the tolerance, or the best if it stalls or reaches ``limit``."""
    basis, tol = krylov.basis, krylov.timeline.tol
    krylov.start()
    estimates, change, best = list[tuple[int, float]](), 0.0, None
    due, overdue = 0, basis.size + 60
    while True:
        basis.rounds.append(basis.size)
        before, change = change, krylov.round(limit)
        _log.debug("%d vectors, last change %.1e", basis.size, change)
        is_exact = krylov.is_exhausted()
        is_last = is_exact or basis.size >= limit
        # Corrections come from true residuals, so they see what inexact solves have left.
        left = 0.0 if basis.is_complete else change if is_exact else max(before, change)
        basis.inexactness = SAFETY * left
        is_due = basis.size >= (due if left <= tol else overdue) or basis.size == basis.rounds[-1]
        if not (is_last or (is_due and krylov.is_ready())):
            continue
        model = model_of(basis.projection(None if is_exact else krylov.check_size()))
        error = basis.pencil.comm.bcast(model.worst_error)
        _log.info("%d vectors, estimated error %.1e", basis.size, error)
        if best is None or all(error <= earlier for _, earlier in estimates):
            best = model
        estimates.append((basis.size, error))
        # Symmetric Ritz values understate growth, so an overflow there is the solution's own.
        is_hopeless = basis.pencil.symmetric and basis.pencil.comm.bcast(model.overflows)
        if error <= MARGIN * tol or is_last or is_hopeless or _has_stalled(estimates):
            return best
        if error > 300 * basis.inexactness:
            krylov.look_higher()
        due = basis.size + _steps_ahead(
            estimates, MARGIN * tol, is_eager=basis.pencil.has_cheap_steps
        )
        overdue = int(1.3 * basis.size) + 10


def _steps_ahead(estimates: list[tuple[int, float]], target: float, *, is_eager: bool) -> int:
    """Most of the way to the target, at the latest rate of convergence."""
    (earlier_size, earlier), (size, error) = [(0, 1.0), *estimates][-2:]
    most = size // (2 if is_eager else 3 if error > 30 * target else 10)
    if not error < earlier < math.inf:
        return most
    needed = (size - earlier_size) * math.log(error / target) / math.log(earlier / error)
    return int(min(needed + size / 10 if is_eager else max(0.8 * needed, size / 25), most))


def _has_stalled(estimates: list[tuple[int, float]]) -> bool:
    """Near rounding, half as many vectors again have not halved the error."""
    size, lowest = estimates[-1][0], min(error for _, error in estimates)
    reached = min(size for size, error in estimates if error <= 2 * lowest)
    return size > (1.5 * reached + 20 if lowest < 1e-5 else 3 * reached + 400)
