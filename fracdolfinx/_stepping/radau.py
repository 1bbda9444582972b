"""Radau IIA collocation on the unit step.

In a step, u is the polynomial through its value at 0 and its values at the nodes, the last of which
is 1. Arrays of such values have the nodes along their first axis.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import legendre

# Five nodes give order 9 at the ends of steps and 6 between them. Three take twice the steps at an
# error of 1e-6, and three times as many at 1e-8.
_COUNT = 5
ORDER_BETWEEN_NODES = _COUNT + 1

NODES = (1 + legendre.legroots([0] * (_COUNT - 1) + [-1, 1]).real) / 2
NODES[-1] = 1
POINTS = np.append(0, NODES)
MIDDLE = _COUNT // 2


def _lagrange(points: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Lagrange's polynomials [..., point]. Importing SciPy's would slow every command down."""
    others = np.array([np.delete(points, index) for index in range(len(points))])
    factors = (np.asarray(places)[..., None, None] - others) / (points[:, None] - others)
    return np.asarray(factors.prod(axis=-1))


def _differentiation(points: np.ndarray) -> np.ndarray:
    """From a polynomial's values to its derivatives (Berrut and Trefethen, 2004)."""
    gaps = points[:, None] - points + np.eye(len(points))
    products = gaps.prod(axis=1)
    matrix = products[:, None] / products / gaps
    return np.asarray(matrix - np.diag(matrix.sum(axis=1)))


# From the changes since 0 to the derivatives, both at the nodes: the inverse of Butcher's matrix.
DERIVATIVE = _differentiation(POINTS)[1:, 1:]

# From the values at the nodes to that at 0, for what may jump at the start of a step.
TO_START = _lagrange(NODES, np.array(0.0))

# From the values of a polynomial p at the nodes to those of p(1 − x), and the weights of its mean.
REFLECTION = _lagrange(NODES, 1 - NODES)
WEIGHTS = np.linalg.inv(DERIVATIVE)[-1]

# The derivative's eigenvectors part Newton's system into one for each eigenvalue. Of a conjugate
# pair only one is kept, and counts twice on the way back.
_values, _vectors = np.linalg.eig(DERIVATIVE)
_is_kept = _values.imag >= 0
EIGENVALUES = _values[_is_kept]
TO_EIGENVECTORS = np.linalg.inv(_vectors)[_is_kept]
FROM_EIGENVECTORS = (_vectors * np.where(_values.imag > 0, 2, 1))[:, _is_kept]


def times_of_nodes(start: np.ndarray | float, end: np.ndarray | float) -> np.ndarray:
    """As [..., node]. The last is just before the end, since a jump belongs to the past."""
    first, last = np.asarray(start)[..., None], np.asarray(end)[..., None]
    return np.asarray((first + (last - first) * NODES) * (1 - 1e-15))


def typical_rate(length: float) -> float:
    """About the size of the eigenvalues of the derivative, in a step of this length."""
    return float(np.abs(EIGENVALUES).mean() / length)


def responses_at(length: float, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The factors that give Y at the nodes, if Y′ + rate · Y = drive.

    Those on the drive are as [rate, node, node], and those on Y at the start as [rate, node].
    """
    derivative = DERIVATIVE / length
    on_drive = np.linalg.inv(derivative + rates[:, None, None] * np.eye(len(NODES)))
    return on_drive, on_drive @ derivative.sum(axis=1)


def with_eigenvalues(values: np.ndarray) -> np.ndarray:
    """The real matrices that have the derivative's eigenvectors, for values [..., eigenvalue]."""
    return np.asarray(((FROM_EIGENVECTORS * values[..., None, :]) @ TO_EIGENVECTORS).real)


def interpolating(places: np.ndarray) -> np.ndarray:
    """The weights [place, point] that give the polynomial from its values at the POINTS."""
    return _lagrange(POINTS, places)


def error_over_miss(place: float) -> float:
    """The polynomial's largest error in the step, over its miss of the solution at a place outside.

    Both are the same divided difference, times the polynomial that vanishes at the POINTS.
    """
    return float(_LARGEST_NODAL / abs(np.prod(place - POINTS)))


_LARGEST_NODAL = np.abs(np.prod(np.linspace(0, 1, 200)[:, None] - POINTS, axis=1)).max()
