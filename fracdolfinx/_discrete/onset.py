"""u(0+), which is the limit of s û(s) as s grows, and which no basis holds."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fracdolfinx._discrete.problem import DiscreteProblem, InputVectors
from fracdolfinx._errors import SolveError
from fracdolfinx._linear import settings
from fracdolfinx._linear.capacity import solve_capacity
from fracdolfinx._linear.constraints import Field
from fracdolfinx._linear.operator import Operator, row_maxima
from fracdolfinx._linear.solvers import DEEPEST, LinearSolver
from fracdolfinx._linear.unknowns import Unknowns
from fracdolfinx._temporal.asymptotes import EXPONENT_DIGITS, Asymptote
from fracdolfinx._temporal.data.timeline import Timeline
from fracdolfinx._temporal.laws.storage import Laws

# Each power of s outweighs the next by this much: rounding's 16 decades, and the 24 by which K and
# C can differ on a graded mesh. All of them together must stay clear of overflow.
_SEPARATION, _WIDEST_RANGE = 1e40, 1e250
_CHECK_SEPARATION = 1e-3  # times the first, for a second solve that must give the same limit


class Limit(NamedTuple):
    """u(0+), or else None, and then whether it is known to be infinite.

    Under constraints, a field that is infinite or not known is NaN, beside the others' values.
    """

    values: np.ndarray | None
    is_infinite: bool = False


def has_plain_onsets(laws: Laws) -> bool:
    """Whether one g outgrows K, so that u(0+) is a sum of projections in C."""
    return len(laws) == 1 and laws[0].leading_term.limit == math.inf


def from_plain_onsets(
    timeline: Timeline, laws: Laws, onset_of: Callable[[int], np.ndarray], size: int
) -> Limit:
    """Σ factor · onset, where each input's factor is the limit of s f(s) / g(s) times its drive."""
    total = np.zeros(size)
    for index in timeline.acting(0):
        item = timeline.inputs[index]
        ratios = (load.over(laws[0].leading_term) for load in item.load_asymptotes(laws))
        factor = item.boundary_onset + sum(ratio.limit for ratio in ratios)
        if not math.isfinite(factor):
            return Limit(None, is_infinite=True)
        if factor:
            total += factor * onset_of(index)
    return Limit(total)


def plain_onset(operator: Operator, vectors: InputVectors) -> np.ndarray:
    """The projection in C, onto the free unknowns, of an input's field, or of its load over C."""
    restrict = operator.unknowns.restrict
    values = vectors.field.sum(axis=0)
    known = vectors.boundary.sum(axis=0) + restrict(values.copy())
    load = operator.apply(operator.capacity_alone, values - known)
    if not len(vectors.field):
        load += vectors.loads.sum(axis=0)
    return known + solve_capacity(operator, restrict(load))


def term_field(operator: Operator, term: int, load: np.ndarray) -> np.ndarray:
    """C_j⁻¹ load where one term is, and 0 elsewhere."""
    weights = operator.capacity_alone / _SEPARATION
    weights[term], weights[-1] = 1, (operator.constraints is not None) / _SEPARATION**2
    return _solve(operator, weights, [operator.unknowns.restrict(load.copy())])[0]


def general_limit(problem: DiscreteProblem, laws: Laws) -> Limit:
    """Solve T(s) s û = s b(s) with each function of s replaced by its leading power.

    The limit depends only on the order of the exponents. So the powers become widely separated
    numbers in that order, and a second, narrower separation must not change the result.
    """
    timeline, unknowns, operator = problem.timeline, problem.unknowns, problem.operators[0]
    if operator.power != 1:
        return Limit(None)
    acting = [(timeline.inputs[i], problem.vectors[i]) for i in timeline.acting(0)]
    terms = [*(law.leading_term for law in laws), Asymptote(1.0, 0.0)]
    loads = [item.load_asymptotes(laws) for item, _ in acting]
    lifts = [item.boundary_onset for item, _ in acting]
    powers = [*terms, *(power for group in loads for power in group if power.factor)]
    if not np.isfinite([*lifts, *(power.factor for power in powers)]).all():
        return Limit(None, is_infinite=True)
    # A power below all of T's adds nothing to the limit. K counts only beside a bounded g,
    # or where C does not reach.
    least = min(map(_exponent, terms[:-1] if operator.constraints is None else terms))
    exponents = sorted({_exponent(power) for power in powers if _exponent(power) >= least})
    widest = min(_SEPARATION, _WIDEST_RANGE ** (1 / len(exponents)))

    def solve(separation: float) -> np.ndarray | None:
        def value(power: Asymptote) -> float:
            if not power.factor or _exponent(power) < least:
                return 0.0
            return float(power.factor * separation ** exponents.index(_exponent(power)))

        vectors = [group for _, group in acting]
        factors = [[value(power) for power in group] for group in loads]
        weights = np.array([value(power) for power in terms])
        return _weighted_solution(problem, weights, vectors, factors, lifts)

    first, second = solve(widest), solve(_CHECK_SEPARATION * widest)
    if first is None or second is None:
        return Limit(None)
    if operator.constraints is None:
        limit = _common_limit(unknowns, first, second, timeline.tol)
    else:
        limit = Limit(_limits_of_fields(problem, operator.constraints.fields, first, second))
    if limit.values is not None:
        unknowns.fill_tied(limit.values)
    return limit


def _limits_of_fields(
    problem: DiscreteProblem, fields: Sequence[Field], first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """Each by itself, since one may be infinite. A small one need only agree within the whole."""
    limit, tol = np.zeros_like(first), problem.timeline.tol
    unsettled = []
    for _, mask, *_ in fields:
        values, _ = _common_limit(problem.unknowns, first[mask], second[mask], tol)
        limit[mask] = 0 if values is None else values
        unsettled += [mask] * (values is None)
    allowed = tol * problem.norm(limit)
    for mask in unsettled:
        limit[mask] = first[mask] if problem.norm((first - second) * mask) <= allowed else np.nan
    return limit


def _common_limit(unknowns: Unknowns, first: np.ndarray, second: np.ndarray, tol: float) -> Limit:
    """From the solutions for the wider and the narrower separation, which differ 1000-fold.

    ``first`` is then at least 1000 times ``second`` if the limit is infinite, at most 1/1000 of
    it if the limit is zero, and else equal to it. The two thresholds lie between these cases.
    """
    size, other = unknowns.peak(first), unknowns.peak(second)
    if size > other / _CHECK_SEPARATION**0.5:
        return Limit(None, is_infinite=True)
    if size < 2 * other * _CHECK_SEPARATION:
        return Limit(np.zeros_like(first))
    return Limit(first if unknowns.peak(first - second) <= tol * size else None)


def _exponent(power: Asymptote) -> float:
    return round(power.exponent, EXPONENT_DIGITS)


def _weighted_solution(
    problem: DiscreteProblem,
    weights: np.ndarray,
    inputs: list[InputVectors],
    factors: list[list[float]],
    lifts: list[float],
) -> np.ndarray | None:
    """T⁻¹ Σ factor · load, with the Dirichlet values; None if rounding decides it.

    What is known, u0 and those values, is taken out first, so that a u0 that needs no projection
    comes back exactly. With w the weights and ū = u0 on the free unknowns, u0's load is then
    Σ f_j C_j (u0 − ū) + Σ (f_j − w_j) C_j ū − w_K K ū.
    """
    operator, unknowns = problem.operators[0], problem.unknowns
    known, right = np.zeros((2, unknowns.local_size))
    for vectors, own, lift in zip(inputs, factors, lifts, strict=True):
        if len(vectors.field):
            field, on_field = vectors.field[0], np.append(own, 0.0)
            inner = unknowns.restrict(field.copy())
            right += operator.apply(on_field, field - inner) + operator.apply(
                on_field - weights, inner
            )
        else:
            inner = lift * vectors.boundary.sum(axis=0)
            right += np.array(own) @ vectors.loads - operator.apply(weights, inner)
        known += inner
    if not unknowns.peak(unknowns.restrict(right)):
        return known
    if operator.constraints is not None:
        with suppress(SolveError):
            return operator.constraints.centred(known + _solve(operator, weights, [right])[0])
        return None
    # A leading term with a null space, as a viscous one may have, hides the others in rounding.
    trial = unknowns.restrict(1 + unknowns.random())
    try:
        found, again = _solve(operator, weights, [right, operator.apply(weights, trial)])
    except SolveError:
        return None
    return known + found if unknowns.peak(again - trial) <= problem.timeline.tol else None


def _solve(operator: Operator, weights: np.ndarray, loads: list[np.ndarray]) -> list[np.ndarray]:
    """T⁻¹ of each load, with the rows scaled to a unit diagonal, since weights differ hugely."""
    unknowns, matrix = operator.unknowns, operator.at(weights)
    scales = matrix.getDiagonal()
    if operator.constraints is not None:  # the largest entry of a row may be off the diagonal
        scales.array_w[:] = row_maxima(matrix, np.abs)
    scales.array_w[:] = 1 / np.where(scales.array_r == 0, 1, np.abs(scales.array_r))
    matrix.diagonalScale(L=scales)
    matrix.setOption(matrix.Option.SYMMETRIC, False)
    solver = LinearSolver(unknowns, matrix, settings.for_limit(operator))

    def solve(load: np.ndarray) -> np.ndarray:
        return solver.solve(unknowns.restrict(load * scales.array_r), DEEPEST)

    try:
        return [operator.solved(solve, load) for load in loads]
    finally:
        solver.destroy()
        scales.destroy()
