"""The reduced pencil in modal form: diagonal if it is symmetric, else triangular."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg

from fracdolfinx._temporal.projection import Projection

_EPS = np.finfo(float).eps
_NODES_IN_CACHE = 512
_known: WeakKeyDictionary[Projection, dict[int, list[Modes]]] = WeakKeyDictionary()


class Modes:
    """``(g C + K)⁻¹ = shapes · (g + diag(values) + coupling)⁻¹ · analysis``.

    With ``check=True`` it is the comparison for the error estimate: it has fewer columns, and
    K and its eigenvalues are moved by their rounding error, which both would otherwise share.
    """

    def __init__(self, projection: Projection, stage: int, *, check: bool) -> None:
        free = slice(projection.lifts, projection.checked if check else projection.size)
        capacity, stiffness = (
            projection.capacity[free, free],
            projection.stiffness[stage, free, free],
        )
        worst, typical = projection.rounding[stage, :, free]
        if check:
            stiffness = stiffness + _rounding_noise(stiffness, typical, projection.symmetric)
        self.coupling: np.ndarray | None = None
        if projection.symmetric or not capacity.size:
            values, shapes = _diagonalise(stiffness, capacity)
            analysis, floor = shapes.T, 0.0
        else:
            # Eigenvectors of advection are nearly dependent; Schur vectors are orthogonal.
            triangle, shapes = linalg.rsf2csf(*linalg.schur(np.linalg.solve(capacity, stiffness)))
            values, self.coupling = triangle.diagonal(), np.triu(triangle, 1)
            analysis = np.linalg.solve(capacity.T, shapes.conj()).T
            floor = 4 * _EPS * np.abs(triangle).max()
        weights = np.abs(shapes) ** 2
        if self.coupling is not None:
            weights /= capacity.diagonal() @ weights
        # A conserved quantity must not drift because its zero eigenvalue came out as ±1e-13.
        is_zero = np.abs(values) <= 4 * worst @ weights + floor
        if check:
            # A rate that is only tiny may be real, so the check keeps all that the forms allow.
            is_zero[np.argsort(np.abs(values))[projection.conserved :]] = False
            shift = np.linalg.norm(typical[:, None] * weights, axis=0)
            values = values + np.copysign(shift, values.real)
        self.values = np.where(is_zero, 0, values)
        self.shapes = np.zeros((projection.size, len(values)), dtype=shapes.dtype)
        self.analysis = np.zeros_like(self.shapes.T)
        self.shapes[free], self.analysis[:, free] = shapes, analysis

    def solve(self, g: np.ndarray, right: np.ndarray) -> np.ndarray:
        modal = self.analysis @ right.T
        if self.coupling is None:
            return (modal / (g + self.values[:, None])).T @ self.shapes.T
        for start in range(0, len(g), _NODES_IN_CACHE):
            nodes = slice(start, start + _NODES_IN_CACHE)
            inverses = 1 / (g[nodes] + self.values[:, None])
            modal[:, nodes] = _substitute(self.coupling, inverses, modal[:, nodes].copy())
        return modal.T @ self.shapes.T


def modes_of(projection: Projection, stage: int) -> list[Modes]:
    """The solution's and the check's. They hold for every memory, so a sweep makes them once."""
    known = _known.setdefault(projection, {})
    if stage not in known:
        known[stage] = [Modes(projection, stage, check=check) for check in (False, True)]
    return known[stage]


def _rounding_noise(stiffness: np.ndarray, typical: np.ndarray, symmetric: bool) -> np.ndarray:
    """Another throw of the dice for the rounding in each entry that is not exactly zero."""
    throws = np.random.default_rng(0).uniform(-1, 1, stiffness.shape)
    sizes = np.sqrt(np.outer(typical, typical)) + _EPS * np.abs(stiffness)
    noise = throws * sizes * (stiffness != 0)
    return (noise + noise.T) / 2 if symmetric else noise


def _substitute(coupling: np.ndarray, inverses: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Back-substitute at all nodes at once, in place, by halves so that most work is products."""
    if len(x) == 1:
        x *= inverses
    else:
        top, bottom = slice(len(x) // 2), slice(len(x) // 2, None)
        _substitute(coupling[bottom, bottom], inverses[bottom], x[bottom])
        x[top] -= coupling[top, bottom] @ x[bottom]
        _substitute(coupling[top, top], inverses[top], x[top])
    return x


def _diagonalise(stiffness: np.ndarray, capacity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenpairs from singular values of a Cholesky factor, which keeps small ones accurate."""
    if not capacity.size:
        return np.zeros(0), np.zeros((0, 0))
    rough = linalg.eigvalsh(stiffness, capacity)
    shift = 2 * max(-rough[0], 0) + 1e-12 * np.abs(rough).max() or 1.0
    root = linalg.cholesky(capacity, lower=True)
    factor = linalg.cholesky(stiffness + shift * capacity, lower=True)
    vectors, singular, _ = linalg.svd(linalg.solve_triangular(root, factor, lower=True))
    return singular**2 - shift, linalg.solve_triangular(root, vectors, lower=True, trans="T")
