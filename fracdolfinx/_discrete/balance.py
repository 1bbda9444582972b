"""The norm of a problem with constraints, and the check that it has one solution.

C does not see all fields, and their units differ. So the norm is that of L², with each field
divided by its own typical size. That is its size in s û, at the s of the middle of t_range. The
norm's matrix is D M D, where M is the mass matrix and D is 1 / size on each field.

A field that the data hardly move takes its natural size instead: the one that it has in T⁻¹ C r for
a random r, scaled to the other fields.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fracdolfinx._discrete.problem import DiscreteProblem
from fracdolfinx._errors import InputError, SolveError
from fracdolfinx._linear.constraints import Field
from fracdolfinx._linear.inner_product import InnerProduct, weights_of
from fracdolfinx._linear.operator import Operator
from fracdolfinx._linear.options import UserOptions
from fracdolfinx._linear.shifted import ShiftedSolvers
from fracdolfinx._temporal.data.timeline import FLOOR
from fracdolfinx._temporal.dense import TINY
from fracdolfinx._temporal.laws.storage import Laws, weights_at

_SOLVE_TOLERANCE = 1e-10
_UNDETERMINED = 1e-4  # two solves that differ by more, in one field, have met a null space
_UNBALANCED = 0.02  # of the flow across the boundary; interpolating its values causes less
_ROUNDING = 1e-8  # what is below this fraction of its natural size is zero
_LEAST_SIZE = 0.01  # of the natural one; the inversion's rounding would fill a tolerance of 1e-9


def with_balanced_norm(problem: DiscreteProblem, laws: Laws, user: UserOptions) -> DiscreteProblem:
    """Scale the fields in the norm's matrix, which is the plain mass matrix so far."""
    first, (mass,) = problem.operators[0], problem.norm.matrices
    assert first.constraints is not None
    fields, s = first.constraints.fields, np.array([np.prod(problem.timeline.span) ** -0.5 + 0j])
    weights, sizes = weights_at(laws, s)[0].real, np.zeros(len(fields))
    natural = np.zeros(len(fields))
    for stage, operator in enumerate(problem.operators):
        solvers = ShiftedSolvers(operator, user)
        try:
            natural = np.maximum(natural, _natural_sizes(solvers, problem.norm, fields, weights))
            loads = {
                i: _load(problem, i, laws, s, operator) for i in problem.timeline.acting(stage)
            }
            _check_balance(problem, stage, weights, loads)
            for index, load in loads.items():
                item, values = problem.timeline.inputs[index], problem.vectors[index].boundary
                # About s û for this input, at the largest value of its signal.
                trial = values.sum(axis=0) + solvers.solve(weights, load, _SOLVE_TOLERANCE)
                trial *= item.typical_size(s[0].real, problem.timeline.samples)
                sizes = np.maximum(sizes, _sizes(problem.norm, fields, trial))
        finally:
            solvers.release()
    # A field that the data leave at zero holds only rounding, which must not count in full.
    is_moved = natural > 0
    natural *= (sizes[is_moved] / natural[is_moved]).max(initial=0)
    sizes = np.where(sizes < _ROUNDING * natural, natural, np.maximum(sizes, _LEAST_SIZE * natural))
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
    factors = sum(
        field.mask * sizes.max() / size for field, size in zip(fields, sizes, strict=True)
    )
    # Where C acts, the norm is to be about C's own: a history's loads are measured by that.
    capacity, unknowns = weights_of(first.capacities), problem.unknowns
    wanted, present = unknowns.total(
        [capacity.sum(), (capacity > 0) @ (factors**2 * mass.diagonal)]
    )
    scales = mass.petsc.createVecLeft()
    scales.array_w[:] = factors * np.sqrt(wanted / present)
    mass.petsc.diagonalScale(scales, scales)
    scales.destroy()
    scaled = mass._replace(diagonal=unknowns.diagonal(mass.petsc))
    return replace(problem, norm=InnerProduct(unknowns, [scaled]))


def _sizes(norm: InnerProduct, fields: Sequence[Field], x: np.ndarray) -> np.ndarray:
    return np.array([norm(x * field.mask) for field in fields])


def _natural_sizes(
    solvers: ShiftedSolvers, norm: InnerProduct, fields: Sequence[Field], weights: np.ndarray
) -> np.ndarray:
    """Each field's norm in x = T⁻¹ C r. If T y = T x does not give y = x, T is singular."""
    operator, unknowns = solvers.operator, solvers.operator.unknowns

    def solve(load: np.ndarray) -> np.ndarray:
        return solvers.solve(weights, unknowns.restrict(load), _SOLVE_TOLERANCE)

    try:
        found = solve(operator.apply(operator.capacity_alone, 0.5 + unknowns.random()))
        again = solve(operator.apply(weights, found))
    except SolveError as error:
        if solvers.is_users:
            raise
        raise _undetermined(fields) from error
    sizes = _sizes(norm, fields, found)
    is_lost = _sizes(norm, fields, again - found) > _UNDETERMINED * sizes + TINY
    if is_lost.any():
        raise _undetermined([field for field, lost in zip(fields, is_lost, strict=True) if lost])
    return sizes


def _undetermined(fields: Sequence[Field]) -> InputError:
    names = " or ".join(field.name for field in fields)
    return InputError(
        f"C is singular, and c and k share a null space, so they do not determine {names}. Only a "
        "constant is removed for you. Fix a rigid motion by Dirichlet values, a gradient in air "
        "by a gauge or a small mass term in k, and spurious pressures by a stable pair of elements"
    )


def _load(
    problem: DiscreteProblem, index: int, laws: Laws, s: np.ndarray, operator: Operator
) -> np.ndarray:
    """What a unit of one input puts on the free unknowns."""
    item, (loads, boundary, _) = problem.timeline.inputs[index], problem.vectors[index]
    factors = np.array([factor[0].real for factor in item.factors(laws, s)])
    lifted = operator.apply(weights_at(laws, s)[0].real, boundary.sum(axis=0))
    return problem.unknowns.restrict(factors @ loads - lifted)


def _check_balance(
    problem: DiscreteProblem, stage: int, weights: np.ndarray, loads: Mapping[int, np.ndarray]
) -> None:
    """Where a field has a free constant, the inputs together must put nothing into it."""
    operator, timeline = problem.operators[stage], problem.timeline
    assert operator.constraints is not None
    times = timeline.samples[timeline.stage_of(timeline.samples) == stage]
    for field, vector, *_ in operator.constraints.free_constants:
        net, gross = np.zeros((2, len(times)))
        for index, load in loads.items():
            # A flow along the boundary crosses it by rounding alone, which need not balance.
            values = problem.vectors[index].boundary.sum(axis=0)
            shaken = operator.apply(weights, values * (1 + np.cos(np.arange(len(values)))))
            magnitudes = np.abs(load) + _ROUNDING * np.abs(shaken)
            factors = timeline.inputs[index].drive.at(times)
            net += factors * problem.unknowns.total(vector @ load)
            gross += np.abs(factors) * problem.unknowns.total(vector @ magnitudes)
        excess = np.abs(net) / np.maximum(gross, FLOOR * gross.max(initial=0) + TINY)
        if excess.max(initial=0) > _UNBALANCED:
            raise InputError(
                f"{field.name} is determined only up to a constant, as the pressure of an enclosed "
                f"flow is, so the data must balance; but at t = {times[excess.argmax()]:.3g}, "
                f"{excess.max():.0%} of the loads and Dirichlet values does not, and there is no "
                "solution. Balance them, or leave an outlet"
            )
