"""What forms and spaces tell of a problem, and its matrices could not."""

from __future__ import annotations

import math
from collections.abc import Iterator

import basix
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

from fracdolfinx._space.elements.assembly import linear_reader
from fracdolfinx._space.elements.blocks import Blocks, is_zero

_HIGHEST_MULTIGRID_DEGREE = 2


def suits_multigrid(blocks: Blocks, k: ufl.Form) -> bool:
    """Whether the unknowns are one continuous scalar field of low degree, with no penalty."""
    if not is_zero(k) and k.integrals_by_type("interior_facet"):
        return False
    element = blocks.spaces[0].ufl_element()
    if blocks.is_mixed or element.is_mixed or element.reference_value_size > 1:
        return False
    is_continuous = element.basix_sobolev_space == basix.SobolevSpace.H1
    return bool(is_continuous and element.embedded_superdegree <= _HIGHEST_MULTIGRID_DEGREE)


def is_plain_mass(c: ufl.Form) -> bool:
    """Whether ``c`` is u · v times positive constants, so that a positive diagonal proves it."""
    if is_zero(c):
        return True
    test, trial = c.arguments()
    pairs = [{test, trial}, set(_factors(ufl.inner(trial, test)))]
    for integral in c.integrals():
        if integral.integral_type() != "cell" or integral.metadata():
            return False
        if {part for part in _factors(integral.integrand()) if not _is_positive(part)} not in pairs:
            return False
    return True


def is_underintegrated(form: ufl.Form) -> bool:
    """Whether it states a lower degree of quadrature than its integrand has."""
    integrals = [] if is_zero(form) else ufl.algorithms.expand_derivatives(form).integrals()
    return any(
        integral.metadata().get("quadrature_degree", math.inf)
        < ufl.algorithms.estimate_total_polynomial_degree(integral)
        for integral in integrals
    )


def constants_annihilated(k: ufl.Form, blocks: Blocks, *, as_test: bool) -> int:
    """For how many components a constant makes ``k`` vanish exactly, with no rounding.

    Blocks exchange mass, so they have one constant together.
    """
    V = blocks.spaces[0]
    if is_zero(k):
        return V.value_size
    if any(other.value_shape != V.value_shape for other in blocks.spaces):
        return 0
    constant = fem.Constant(V.mesh, np.zeros(V.value_shape))
    replaced = (argument for argument in k.arguments() if argument.number() == (not as_test))
    form = ufl.replace(k, dict.fromkeys(replaced, constant))
    read = linear_reader(ufl.algorithms.expand_derivatives(form), blocks, "k")
    count = 0
    for unit in np.eye(V.value_size):
        constant.value = unit.reshape(V.value_shape)
        count += blocks.comm.allreduce(not read().any(), MPI.LAND)
    return count


def _factors(expression: ufl.core.expr.Expr) -> Iterator[ufl.core.expr.Expr]:
    if isinstance(expression, ufl.classes.Product | ufl.classes.Conj):
        for operand in expression.ufl_operands:
            yield from _factors(operand)
    else:
        yield expression


def _is_positive(factor: ufl.core.expr.Expr) -> bool:
    return isinstance(factor, ufl.classes.RealValue | fem.Constant) and float(factor) > 0
