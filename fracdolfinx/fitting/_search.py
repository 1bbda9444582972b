"""Find the lowest minimum: sample the box, descend from the best samples, and polish."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.stats import qmc

from fracdolfinx._errors import InputError
from fracdolfinx.fitting._misfit import autocorrelation
from fracdolfinx.fitting._objective import Objective

_log = logging.getLogger(__name__)

_MOST_STARTS = 6
_MEMORIES_PER_BASIS = 2
_ROUGH_STEPS = 30
_NEAR = 2.3
_SAME_BASIN = 0.3  # in coordinates, so about 30% in each parameter


class Minimum(NamedTuple):
    point: np.ndarray
    cost: float
    converged: bool


class _Arrived(Exception):
    """Ends SciPy's iteration, which has no test in units of the standard error."""


def explore(
    objective: Objective, guesses: Sequence[np.ndarray], starts: int | None, max_steps: int
) -> np.ndarray:
    """Descend from ``starts`` points, or by default until the lowest minimum is convincing."""
    first = objective.response(guesses[0])
    if isinstance(first.failure, InputError) or not len(guesses[0]):
        objective.curves(guesses[0])  # a mistake in the input is the same everywhere, so raise it
        return guesses[0]
    if first.curves is not None:
        objective.accept(guesses[0])
    samples = [] if starts == 1 else _samples(objective, guesses[0], starts or 0)
    costs = [(objective.cost(point), point) for point in (*guesses, *samples)]
    ranked = [point for cost, point in sorted(costs, key=lambda c: c[0]) if np.isfinite(cost)]
    if not ranked:
        raise InputError(
            f"the model fails at its starting values{' and at all others tried' * bool(samples)}; "
            f"change them, or the bounds: {first.failure or 'its values overflow'}"
        ) from first.failure
    if np.isfinite(costs[0][0]):
        ranked.insert(1, guesses[0])  # it always gets its turn, as the best-informed point
    queue = _apart(ranked)[: starts or _MOST_STARTS]
    minima: list[Minimum] = []
    for point in queue:
        minima.append(descend(objective, point, min(max_steps, _ROUGH_STEPS), minima))
        _log.info("start %d reached a sum of squares of %.6g", len(minima), minima[-1].cost)
        if starts is None and _is_convincing(objective, minima):
            break
    best = min(minima, key=lambda minimum: minimum.cost)
    if not best.converged:
        return best.point
    # The last derivatives are good for one more step, which saves a costlier one later.
    step = _gain(objective, best.point, objective.jacobian(best.point), reach=0.1)[1]
    return min(np.clip(best.point + step, 0, objective.box.lengths), best.point, key=objective.cost)


def polish(objective: Objective, point: np.ndarray, max_steps: int) -> Minimum:
    """Descend to the minimum, with a robust loss matched to the scatter that is left there."""
    misfit = objective.misfit
    objective.curves(point)
    objective.accept(point)
    minimum = descend(objective, point, max_steps)
    for _ in range(12):
        if not misfit.adapt(misfit.residuals(objective.curves(minimum.point)[objective.cells])):
            break
        minimum = descend(objective, minimum.point, max_steps)
    return _onto_bounds(objective, minimum)


def descend(
    objective: Objective, start: np.ndarray, max_steps: int, known: Sequence[Minimum] = ()
) -> Minimum:
    """Bounded least squares from one point. It ends early in the basin of a ``known`` minimum."""
    if not len(start):
        return Minimum(start, objective.cost(start), True)
    lengths, unit = objective.box.lengths, objective.misfit.data.spread
    # SciPy's first trust radius is the length of its start, so make that length 1.
    origin = np.full(len(start), len(start) ** -0.5)

    def point_of(shifted: np.ndarray) -> np.ndarray:
        step = shifted - origin
        return start if np.abs(step).max() < 1e-8 else np.clip(start + step, 0, lengths)

    def jacobian(shifted: np.ndarray) -> np.ndarray:
        point = point_of(shifted)
        cost = objective.cost(point)
        for other in known:
            if cost >= other.cost and np.abs(point - other.point).max() < _SAME_BASIN:
                raise _Arrived(other)
        slopes = objective.jacobian(point)
        objective.accept(point)
        if _gain(objective, point, slopes)[0] <= _negligible(objective, cost):
            raise _Arrived(Minimum(point, cost, True))
        return slopes / unit

    try:
        found = optimize.least_squares(
            lambda shifted: objective.residuals(point_of(shifted)) / unit,
            origin,
            jacobian,
            # In this order, rounding cannot put a start that is on a bound beyond it.
            bounds=(origin - start, origin + (lengths - start)),
            ftol=1e-9 if objective.is_exact else 1e-3,
            xtol=1e-7 if objective.is_exact else 1e-3,
            gtol=None,
            max_nfev=max_steps + 1,
        )
    except _Arrived as arrival:
        return arrival.args[0]
    point = point_of(found.x)
    cost = objective.cost(point)
    # Steps that no longer help are convergence only if little more was to be had.
    gain = _gain(objective, point, found.jac * unit, reach=0.01)[0]
    is_settled = found.status > 0 and gain <= 1e3 * _negligible(objective, cost)
    return Minimum(point, cost, is_settled)


def _is_convincing(objective: Objective, minima: list[Minimum]) -> bool:
    """Whether more starts are unlikely to find anything lower.

    The usual false minimum is a plateau on which a parameter has no effect, such as exchange too
    fast to see. Many descents end there, so on a plateau it takes more of them to agree.
    """
    point, cost, converged = min(minima, key=lambda minimum: minimum.cost)
    misfit, residuals = objective.misfit, objective.residuals(point)
    left = misfit.unexplained(cost)
    if left > 0.5:
        return False
    agreeing = sum(other.cost <= 1.01 * cost + _noise(objective) for other in minima)
    order = np.lexsort(objective.cells)
    is_noise = len(order) >= 20 and autocorrelation(residuals[order]) < 0.25
    weakest = np.linalg.svd(objective.jacobian(point), compute_uv=False).min()
    if converged and weakest**2 > max(cost / len(order), 100 * _noise(objective)):
        return agreeing > 1 or is_noise or left < 0.01
    return agreeing > (1 if is_noise or cost <= _noise(objective) else 3)


def _gain(
    objective: Objective, point: np.ndarray, slopes: np.ndarray, reach: float = 1.0
) -> tuple[float, np.ndarray]:
    """The fall in the sum of squares that the linearised model promises nearby, and its step."""
    residuals = objective.residuals(point)
    size = np.linalg.norm(residuals) or 1.0
    bounds = np.maximum(-point, -reach), np.minimum(objective.box.lengths - point, reach)
    step = optimize.lsq_linear(slopes / size, -residuals / size, bounds, method="bvls").x
    return float(residuals @ residuals - np.sum((residuals + slopes @ step) ** 2)), step


def _negligible(objective: Objective, cost: float) -> float:
    """A step of k standard errors gains k² times the variance of one residual."""
    errors = 0.01 if objective.is_exact else 0.3
    return errors**2 * cost / len(objective.cells[0]) + _noise(objective)


def _noise(objective: Objective) -> float:
    """The sum of squares of the solver's own error."""
    return len(objective.cells[0]) * (3 * objective.tol * objective.misfit.data.spread) ** 2


def _onto_bounds(objective: Objective, minimum: Minimum) -> Minimum:
    """SciPy stays inside the box; put what presses against a bound exactly on it."""
    point, lengths = minimum.point, objective.box.lengths
    nearest = np.where(point < lengths / 2, 0.0, lengths)
    is_near = np.abs(point - nearest) < 0.05
    if not is_near.any():
        return minimum
    target = point + _gain(objective, point, objective.jacobian(point))[1]
    is_pressing = is_near & (np.abs(target - nearest) < 1e-6)
    if is_pressing.any():
        for others in (target, point):
            moved = np.clip(np.where(is_pressing, nearest, others), 0, lengths)
            if objective.cost(moved) <= minimum.cost + _negligible(objective, minimum.cost):
                return Minimum(moved, objective.cost(moved), minimum.converged)
    return minimum


def _samples(objective: Objective, guess: np.ndarray, starts: int) -> list[np.ndarray]:
    """Points spread over the box, in runs that differ only in the memory and so share a basis."""
    in_memory, lengths = objective.in_memory, objective.box.lengths
    spatial = int(np.count_nonzero(~in_memory))
    bases = max(2 + 2 * spatial, 2 * starts) if spatial else 1
    run = _MEMORIES_PER_BASIS if spatial else max(6 * len(guess), 2 * starts)
    run = run if in_memory.any() else 1
    points = np.empty((bases, run, len(guess)))
    points[..., ~in_memory] = _spread(bases, spatial)[:, None]
    points[..., in_memory] = _spread(bases * run, len(guess) - spatial).reshape(bases, run, -1)
    points *= lengths
    # A guess is usually within a factor of ten, so every other run stays that close.
    lower, upper = np.maximum(guess - _NEAR, 0), np.minimum(guess + _NEAR, lengths)
    points[1::2] = lower + points[1::2] / lengths * (upper - lower)
    return list(points.reshape(bases * run, -1))


@cache
def _spread(count: int, dimensions: int) -> np.ndarray:
    if not dimensions:
        return np.zeros((count, 0))
    sampler = qmc.LatinHypercube(dimensions, scramble=False, optimization="random-cd", seed=0)
    return sampler.random(count)


def _apart(points: list[np.ndarray]) -> list[np.ndarray]:
    kept: list[np.ndarray] = []
    for point in points:
        if all(np.abs(point - other).max(initial=0) >= _SAME_BASIN for other in kept):
            kept.append(point)
    return kept
