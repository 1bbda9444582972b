"""Small dense algebra that holds up when entries span many decades."""

from __future__ import annotations

import numpy as np

EPS = float(np.finfo(float).eps)
TINY = 1e-300  # keeps a quotient of zeros at zero


def scales_of(magnitudes: np.ndarray) -> np.ndarray:
    """For rows and columns alike: 1 / √diagonal, or where that is 0, 1 / the scaled row's peak."""
    diagonal = np.diagonal(magnitudes, axis1=-2, axis2=-1)
    scales = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    peaks = (magnitudes * scales[..., None, :]).max(axis=-1, initial=0.0)
    return np.where(diagonal > 0, scales, 1 / np.where(peaks > 0, peaks, 1.0))


def solve_scaled(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """A⁻¹ B, for one matrix or a stack. Pivots are chosen after scaling by √|diagonal|."""
    scales = scales_of(np.abs(matrices))[..., None]
    return scales * np.linalg.solve(scales * matrices * scales.mT, scales * right)


def has_cholesky_factor(matrix: np.ndarray) -> bool:
    """Whether a symmetric matrix has a Cholesky factor."""
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def losses_by_rank(left: np.ndarray, singular: np.ndarray) -> np.ndarray:
    """What the worst row of U Σ Vᵀ loses in length, without the directions from each one on."""
    tails = np.hypot.accumulate(np.abs(left * singular)[:, ::-1], axis=1)
    return np.asarray(tails.max(axis=0)[::-1])


def quadratic_norms(rows: np.ndarray, matrix: np.ndarray | None = None) -> np.ndarray:
    """√|xᵀ M x| for each row x; by default M is the identity. Squares do not overflow in it."""
    peak = np.abs(rows).max(axis=-1, keepdims=True, initial=TINY)
    scaled = rows / peak
    images = scaled if matrix is None else scaled @ matrix
    return peak[..., 0] * np.sqrt(np.abs(np.vecdot(images, scaled)))


def weighted_norms(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """‖x · weights‖ for each complex row x, in one pass over them unless their squares overflow."""
    peak, parts = weights.max(initial=TINY), rows.view(float)
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        squares = np.square(parts) @ np.repeat(weights / peak, 2) ** 2
    if np.isfinite(squares).all() and squares.min(initial=1) > TINY:
        return np.asarray(peak * np.sqrt(squares))
    return quadratic_norms(np.abs(rows) * weights)
