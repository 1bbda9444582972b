"""The loop that grows a basis until its error estimate meets a target.

The numbers in this file were set by tests/reduction/test_work.py and by the random benchmark.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

from fracdolfinx._reduction.bases.basis import Basis
from fracdolfinx._reduction.bases.chain_basis import ChainBasis
from fracdolfinx._reduction.result import Obstacle
from fracdolfinx._reduction.small.projection import Projection
from fracdolfinx._reduction.small.response import Response

_log = logging.getLogger(__name__)

NEGLIGIBLE_FRACTION = 1e-4  # of the target: a smaller correction cannot matter even at the floor

# The check goes back two rounds, and at least so far that the error has halved since.
CHECK_COLUMNS, _CHECK_FRACTION = 6, 0.13
_CHECK_FRACTION_OTHERWISE = 0.5  # a basis of solutions converges that slowly under another memory

_FIRST_COLUMNS = 3  # with one more for each digit, the fewest on which an estimate can pass
_CHEAP_STEPS_BELOW = 5000  # unknowns; with advection, an estimate there costs 20 steps or more
_CHEAP_STEPS = 20
_PATIENCE_FRACTION, _PATIENCE = 0.3, 10  # corrections may put off an estimate by so many columns
# Columns between two estimates: of those that seem needed, and then of the basis's size.
_MOST_OF_THE_WAY, _LEAP, _EAGER_EXTRA, _EAGER_LEAP = 0.8, 1 / 3, 0.1, 0.5
_CRAWL = 3.0  # a check's worth of columns lowers the error by more, as a rule
_NEAR_ROUNDING = 1e-5  # ε times the condition of K, at a contrast of 1e4 and 3000 cells across
# Columns without progress, as a fraction of those that made it and a number. Near rounding,
# progress is steady until it ends; far above, a front may take hundreds before it begins.
_STALL_NEAR_ROUNDING, _STALL_FAR_ABOVE = (0.5, 20), (2.0, 400)
_SAME_GROWTH = 0.01  # two estimates that agree so well on the rate of growth have found it


Growing = Basis | ChainBasis


class Enricher(Protocol):
    """Chooses the columns of one basis."""

    serves_other_memories: bool

    @property
    def inexactness(self) -> float:
        """The relative error that its iterative solves have left."""

    @property
    def expected_error(self) -> float:
        """What its latest corrections say of the error, or 0 if it takes none."""

    def add_round(self) -> None:
        """Add a few columns, unless the corrections are negligible."""

    def widen(self) -> None:
        """Add T⁻¹ of :meth:`Basis.any_load`, which is new unless the span is invariant."""

    def review(self, estimate: BasisEstimate, target: float) -> bool:
        """Learn from an estimate and its target. Return whether the estimate may be believed."""


class BasisEstimate(NamedTuple):
    """A response, and how far it is off.

    Attributes:
        error: The worst, on the scale of the target.
        lag: At which that is, since the latest jump.
        largest: The response's largest norm in t_range.
    """

    response: Response
    error: float
    lag: float
    largest: float
    overflows: bool


class Grown(NamedTuple):
    """The best estimate, and why it misses the target, if it does."""

    estimate: BasisEstimate
    obstacle: Obstacle | None
    sufficient_size: int = 0  # the columns that would just have met the target, at a steady rate


def grow(
    basis: Growing,
    enricher: Enricher,
    estimate_of: Callable[[Projection], BasisEstimate],
    *,
    target: float,
    limit: int,
    expected_size: int = 0,
    may_restart: bool = False,
) -> Grown:
    """Grow to the target, or to ``limit`` columns. No estimate comes before ``expected_size``.

    With ``may_restart``, give up early if the solves were too loose.
    """
    has_cheap_steps = not basis.is_symmetric and basis.unknowns.size < _CHEAP_STEPS_BELOW
    fewest = _FIRST_COLUMNS + round(-math.log10(target)) + _CHEAP_STEPS * has_cheap_steps
    due = expected_size or basis.size + max(fewest, CHECK_COLUMNS)
    rounds: list[int] = []  # the size before each
    estimates: list[BasisEstimate] = []
    while True:
        rounds.append(basis.size)
        enricher.add_round()
        has_converged = basis.size == rounds[-1]
        is_exact = basis.is_complete or (has_converged and _is_invariant(basis, enricher))
        if has_converged:
            rounds.append(rounds[-1])  # the widening counts as a round
        is_last = is_exact or basis.size >= limit
        patience = _PATIENCE + _PATIENCE_FRACTION * due if enricher.expected_error > target else 0
        if not (is_last or has_converged or basis.size >= due + patience):
            continue
        projection = basis.projection() if is_exact else _with_check(basis, enricher, rounds)
        estimates.append(latest := estimate_of(projection))
        _log.info("%d vectors, estimated error %.1e", basis.size, latest.error)
        is_believed = enricher.review(latest, target) or is_exact
        if is_last and not is_believed:
            unchecked = replace(
                projection, checked=basis.prescribed, checked_otherwise=basis.prescribed
            )
            estimates = [latest := estimate_of(unchecked)]
        if latest.overflows and (is_last or _growth_is_known(estimates, basis)):
            return Grown(latest, Obstacle.OVERFLOW)
        if latest.error <= target and is_believed:
            digits = math.log(target) / math.log(max(latest.error, target**2))
            return Grown(latest, None, 0 if is_exact else math.ceil(basis.size * digits))
        sizes_and_errors = [(e.response.projection.size, e.error) for e in estimates]
        is_repairing = 0 < enricher.inexactness <= target and is_crawling(sizes_and_errors, target)
        if may_restart and is_repairing and not is_last:
            return Grown(latest, Obstacle.LOOSE_SOLVES)
        if is_last or has_stalled(sizes_and_errors):
            is_full = basis.size >= limit and not is_exact
            best = min(reversed(estimates), key=lambda estimate: estimate.error)
            return Grown(best, Obstacle.SIZE if is_full else Obstacle.ROUNDING)
        due = basis.size + columns_ahead(sizes_and_errors, target, is_eager=has_cheap_steps)


def columns_ahead(estimates: list[tuple[int, float]], target: float, *, is_eager: bool) -> int:
    """Columns until the next estimate, from the (size, error) of those so far.

    The error falls about geometrically. Where steps are dear, go most of the way to the target
    at that rate, and never far; where they are cheap, go a little past it.
    """
    (earlier_size, earlier), (size, error) = [(0, 1.0), *estimates][-2:]
    if not target < error < earlier < math.inf:
        return int(size * (_EAGER_LEAP if is_eager else _EAGER_EXTRA)) + 1
    needed = (size - earlier_size) * math.log(error / target) / math.log(earlier / error)
    if is_eager:
        return int(min(needed + _EAGER_EXTRA * size, _EAGER_LEAP * size))
    return int(min(_MOST_OF_THE_WAY * needed, _LEAP * size))


def has_stalled(estimates: list[tuple[int, float]]) -> bool:
    """Whether many further columns have not halved the error."""
    size, lowest = estimates[-1][0], min(error for _, error in estimates)
    reached = min(size for size, error in estimates if error <= 2 * lowest)
    fraction, number = _STALL_NEAR_ROUNDING if lowest < _NEAR_ROUNDING else _STALL_FAR_ABOVE
    return size > (1 + fraction) * reached + number


def is_crawling(estimates: list[tuple[int, float]], target: float) -> bool:
    """Whether the target is still far, and the latest columns have come little closer.

    If the corrections are small by then, the error is what early solves have left, magnified
    where u has faded or grown. Each column mends only one direction of that.
    """
    size, error = estimates[-1]
    earlier = [before for smaller, before in estimates if smaller <= size - CHECK_COLUMNS]
    return bool(earlier) and _CRAWL * target < error and earlier[-1] < _CRAWL * error


def check_size(size: int, prescribed: int, fraction: float = _CHECK_FRACTION) -> int:
    """The most columns that a check may have."""
    return max(size - max(CHECK_COLUMNS, math.ceil(fraction * (size - prescribed))), prescribed)


def check_size_otherwise(size: int, prescribed: int) -> int:
    """The same under another memory, for a basis that is no Krylov space."""
    return check_size(size, prescribed, _CHECK_FRACTION_OTHERWISE)


def _is_invariant(basis: Growing, enricher: Enricher) -> bool:
    """Negligible corrections prove a basis for one memory and some times only.

    So that its check means something for all others too, it gains columns that are truly new.
    Only if there are none is it exact, and its own check.
    """
    wanted = basis.size + CHECK_COLUMNS
    while (size := basis.size) < wanted:
        enricher.widen()
        if basis.size == size:
            return True
    return basis.is_complete


def _with_check(basis: Growing, enricher: Enricher, rounds: list[int]) -> Projection:
    most = check_size(basis.size, basis.prescribed)
    checked = max((size for size in rounds[:-1] if size <= most), default=basis.prescribed)
    otherwise = min(checked, check_size_otherwise(basis.size, basis.prescribed))
    return replace(
        basis.projection(),
        checked=checked,
        checked_otherwise=checked if enricher.serves_other_memories else otherwise,
        inexactness=enricher.inexactness,
    )


def _growth_is_known(estimates: list[BasisEstimate], basis: Growing) -> bool:
    """Symmetric Ritz values understate growth. Others may show growth that is not there."""
    rates = [estimate.response.abscissa for estimate in estimates[-2:] if estimate.overflows]
    agree = len(rates) == 2 and abs(rates[1] - rates[0]) <= _SAME_GROWTH * rates[1]
    return bool(basis.unknowns.comm.bcast(basis.is_symmetric or agree))
