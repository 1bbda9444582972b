"""The loop that grows a basis until the error estimate meets the tolerance."""

from __future__ import annotations

import logging
from collections.abc import Callable

from fracdolfinx._reduction.krylov import Krylov, Lane
from fracdolfinx._temporal.model import Model
from fracdolfinx._temporal.projection import Projection

_log = logging.getLogger(__name__)

MARGIN = 0.7  # the estimate at the sampled times must leave room for the times between them
_LANES_PER_ROUND = 6


def grow(
    krylov: Krylov,
    lanes: list[Lane],
    model_of: Callable[[Projection], Model],
    tol: float,
    limit: int,
) -> Model:
    """Return the first model within ``tol``, or the best if it stalls or reaches ``limit``."""
    basis = krylov.basis
    sizes, next_check, forced_check = [basis.size], 0, basis.size + 60
    best: Model | None = None
    best_error, progress = float("inf"), (float("inf"), basis.size)
    while True:
        change = krylov.round(krylov.neediest(lanes, _LANES_PER_ROUND))
        is_exact = basis.is_complete or basis.size == sizes[-1]
        is_last = is_exact or basis.size >= limit
        sizes.append(basis.size)
        checked = basis.size if is_exact else _check_size(sizes, len(lanes))
        # An estimate costs more than a step on a small mesh, so wait until it could pass.
        is_due = basis.size >= (next_check if change <= tol else forced_check)
        is_staged = len(krylov.timeline.starts) > 1
        _log.debug("%d vectors, last change %.1e", basis.size, change)
        if not (is_last or is_due or is_staged):
            continue
        model = model_of(basis.projection(checked))
        if is_staged:
            lanes = lanes_of(model)  # each stage's history has changed with the basis
        if not (is_last or is_due):
            continue
        error = basis.pencil.comm.bcast(model.worst_error)
        _log.info("%d vectors, estimated error %.1e", basis.size, error)
        if best is None or error <= best_error:
            best, best_error = model, error
        if error < progress[0] / 2:
            progress = error, basis.size
        is_at_rounding = best_error < 1e-6 or change < 1e-11
        has_stalled = is_at_rounding and basis.size > 1.5 * progress[1] + 12 * len(krylov.poles)
        if error <= MARGIN * tol or is_last or has_stalled:
            return best
        next_check, forced_check = int(1.05 * basis.size), int(1.3 * basis.size) + 10


def lanes_of(model: Model) -> list[Lane]:
    return [
        Lane(stage.sources, source) for stage in model.stages for source in stage.sources.active
    ]


def _check_size(sizes: list[int], lanes: int) -> int:
    """Go back two full rounds, six vectors and a share of the basis, whichever is most."""
    rounds = 2 if lanes <= _LANES_PER_ROUND else 4
    wanted = min(sizes[-1] - 6, int(0.87 * sizes[-1]))
    return max((size for size in sizes[:-rounds] if size <= wanted), default=0)
