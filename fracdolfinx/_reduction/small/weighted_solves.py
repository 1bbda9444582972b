"""Solve Σ_k w_k A_k x = b, with small dense A_k, for the weights and right sides of many nodes.

An LU at each node costs m³. But a line rule has hundreds of nodes along one smooth curve, whose
solutions span only a few directions. So those are found first, and the rest is solved among them.
"""

from __future__ import annotations

import numpy as np

from fracdolfinx._temporal.dense import EPS, TINY, scales_of

_NUMBERS_AT_ONCE = 200_000  # in a batch of matrices, which then stays in the cache
_PLAIN_UP_TO_NODES, _PLAIN_UP_TO_SIZE = 100, 30  # there, an LU at each node is as fast
_FIRST_NODES, _MORE_NODES = 12, 6  # a level's solutions have about 20 directions
_BACKWARD_ERROR = 16 * EPS  # about that of an LU


def solve_weighted(matrices: np.ndarray, weights: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For ``matrices`` [k, m, m], ``weights`` [node, k] and ``right`` [node, m]."""
    # Pivots and residuals need rows of one size, which a graded mesh does not give.
    scales = scales_of(np.tensordot(np.abs(weights).mean(axis=0), np.abs(matrices), 1))
    scaled = matrices * np.outer(scales, scales)
    is_plain = len(weights) <= _PLAIN_UP_TO_NODES or len(scales) <= _PLAIN_UP_TO_SIZE
    solve = _at_each_node if is_plain else _among_few_directions
    return solve(scaled, weights, right * scales) * scales


def _at_each_node(matrices: np.ndarray, weights: np.ndarray, right: np.ndarray) -> np.ndarray:
    size = right.shape[1]
    entries, step = matrices.reshape(len(matrices), -1) + 0j, _NUMBERS_AT_ONCE // (size**2 + 1) + 1
    solutions = np.empty_like(right, dtype=complex)
    for nodes in (slice(start, start + step) for start in range(0, len(right), step)):
        batch = (weights[nodes] @ entries).reshape(len(right[nodes]), size, size)
        solutions[nodes] = np.linalg.solve(batch, right[nodes, :, None])[..., 0]
    return solutions


def _among_few_directions(
    matrices: np.ndarray, weights: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """Galerkin's method on exact solutions, with more of them wherever a residual is left."""
    count, size = right.shape
    norms = np.abs(weights) @ np.linalg.norm(matrices, np.inf, axis=(1, 2))
    solutions, exact = np.empty_like(right, dtype=complex), np.zeros((0, size))
    pending = np.arange(count)
    chosen = np.unique(np.geomspace(1, count, _FIRST_NODES).round().astype(int) - 1)
    while len(pending) > _MORE_NODES and len(exact) < size / 2:
        found = _at_each_node(matrices, weights[chosen], right[chosen])
        exact = np.vstack([exact, found / (np.abs(found).max(axis=1, keepdims=True) + TINY)])
        directions = np.linalg.qr(exact.T)[0]
        images, loads = matrices @ directions, right[pending] @ directions.conj()
        amplitudes = _at_each_node(directions.conj().T @ images, weights[pending], loads)
        solutions[pending] = amplitudes @ directions.T
        parts = zip(weights[pending].T, images, strict=True)
        residuals = right[pending] - sum((w[:, None] * amplitudes) @ A.T for w, A in parts)
        sizes = norms[pending] * np.abs(solutions[pending]).max(axis=1)
        pending = pending[~(np.abs(residuals).max(axis=1) <= _BACKWARD_ERROR * sizes)]
        step = len(pending) // _MORE_NODES + 1
        chosen = pending[step // 2 :: step]
    solutions[pending] = _at_each_node(matrices, weights[pending], right[pending])
    return solutions
