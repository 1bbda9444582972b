"""The Bernstein basis. It is never negative, so a polynomial stays between its coefficients."""

from __future__ import annotations

import math
from functools import cache

import basix
import numpy as np
from scipy import special


def tabulate(cell: basix.CellType, degree: int, points: np.ndarray) -> np.ndarray:
    """As [..., function], in the order of a Lagrange element's nodes.

    Basix has this basis only on simplices.
    """
    powers, x = _lattice(cell, degree), np.ascontiguousarray(np.moveaxis(points, -1, 0))
    if is_simplex(cell):
        rest, other_powers = 1 - x.sum(axis=0, keepdims=True), degree - powers.sum(axis=1)
    else:
        rest, other_powers = 1 - x, degree - powers
    factors, powers = [*x, *rest], np.column_stack([powers, other_powers])
    counts = math.factorial(degree) ** len(rest) / special.factorial(powers).prod(axis=1)
    values = np.multiply.outer(counts, np.ones(points.shape[:-1]))
    for (function, axis), power in np.ndenumerate(powers):
        for _ in range(power):
            values[function] *= factors[axis]
    return np.moveaxis(values, 0, -1)


def mass_matrix(cell: basix.CellType, degree: int) -> np.ndarray:
    """On the reference cell."""
    points, weights = basix.make_quadrature(cell, 2 * degree)
    basis = tabulate(cell, degree, points)
    return basis.T * weights @ basis


def is_simplex(cell: basix.CellType) -> bool:
    corners, dimension = basix.geometry(cell).shape
    return bool(corners == dimension + 1)


@cache
def _lattice(cell: basix.CellType, degree: int) -> np.ndarray:
    variant = basix.LagrangeVariant.equispaced
    element = basix.create_element(basix.ElementFamily.P, cell, degree, variant, discontinuous=True)
    return np.rint(degree * element.points).astype(int)
