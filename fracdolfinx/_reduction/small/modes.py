"""The reduced problem of one term in modal form: diagonal if it is symmetric, else triangular.

Both forms come from (K + σ C)⁻¹ C, not from C⁻¹ K. Rounding errs by a fraction of the largest
eigenvalue, and so it is the slow modes that stay accurate, however fast a graded mesh makes the
others.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg

from fracdolfinx._errors import InputError
from fracdolfinx._reduction.small import singularities
from fracdolfinx._reduction.small.projection import WORST_CASE, Projection
from fracdolfinx._temporal.dense import EPS, TINY, has_cholesky_factor, solve_scaled
from fracdolfinx._temporal.laws.storage import StorageLaw
from fracdolfinx._temporal.spans import Span

_NODES_IN_CACHE = 512  # with 100 columns, the substitution then works on under 1 MB
_SHIFT_GRID = 1000.0  # σ is a power of this, so that similar memories share one decomposition
_CHECK_SHIFT = 3.0  # the check takes another σ, so as not to share this step's rounding
_SHIFT_STEP = 4.0  # by which σ rises until it is clear of all growing modes
_CLOSEST = 0.01  # no eigenvalue may be closer to −σ than this fraction of σ
_SHIFT_ROUNDING = 64 * EPS  # of σ, in λ = 1/θ − σ
_FASTEST_RESOLVED = 1e11  # λ over σ; beyond, rounding decides the phase of λ
_SOUND_VECTORS = 1e4  # their condition, which magnifies rounding; advection's is far higher

_known: WeakKeyDictionary[Projection, dict[float, list[Modes]]] = WeakKeyDictionary()


class Diagonal(NamedTuple):
    """``(g C + K)⁻¹ = shapes · diag(g + values)⁻¹ · analysis``."""

    values: np.ndarray
    shapes: np.ndarray
    analysis: np.ndarray


class Modes:
    """``(g C + K)⁻¹ = shapes · (diag(g + values) + (g − σ) · coupling)⁻¹ · analysis``.

    With ``check=True`` it is the comparison for the error estimate: it has fewer columns, and
    K and its eigenvalues are moved by their rounding error, which both would otherwise share.
    """

    def __init__(self, projection: Projection, shift: float, *, check: bool) -> None:
        free = projection.free(check=check)
        capacity = projection.capacities[0, free, free]
        stiffness = projection.perturbed(-1) if check else projection.stiffness[free, free]
        self.coupling: np.ndarray | None = None
        if projection.symmetric or not capacity.size:
            self._shift, values, self.shapes = diagonalise(stiffness, capacity, shift)
            self.analysis = self.shapes.T
        else:
            # Eigenvectors of advection are nearly dependent; Schur vectors are orthogonal.
            self._shift, shifted, triangle, self.shapes = _triangulate(stiffness, capacity, shift)
            inverses = triangle.diagonal() + TINY**0.5
            values = 1 / inverses - self._shift
            self.coupling = np.triu(triangle, 1) / inverses[:, None]
            self._inverses = inverses
            self.analysis = solve_scaled(shifted.T, self.shapes.conj()).T / inverses[:, None]
        self.values = self._cleaned(values, projection, check=check)
        self._fastest = (_FASTEST_RESOLVED * self._shift) ** projection.power
        if projection.power != 1:
            if not check and (self.values < 0).any():
                raise InputError(
                    f"space_power needs a semidefinite K, but an eigenvalue is {values.min():.3g} "
                    "or less; check the signs of k and of any reaction"
                )
            self.values = np.abs(self.values) ** projection.power

    def solve(self, weights: np.ndarray, right: np.ndarray) -> np.ndarray:
        """(g C + K)⁻¹ right at each node."""
        g, modal = weights[:, 0], self.analysis @ right.T
        if self.coupling is None:
            return (modal / (g + self.values[:, None])).T @ self.shapes.T
        for start in range(0, len(g), _NODES_IN_CACHE):
            nodes = slice(start, start + _NODES_IN_CACHE)
            inverses = 1 / (g[nodes] + self.values[:, None])
            factors, x = g[nodes] - self._shift, modal[:, nodes].copy()
            modal[:, nodes] = _substitute(self.coupling, factors, inverses, x)
        return modal.T @ self.shapes.T

    @cached_property
    def diagonal(self) -> Diagonal | None:
        """The form without coupling, unless rounding spoils the eigenvectors or a phase."""
        if self.coupling is None:
            return Diagonal(self.values, self.shapes, self.analysis)
        inverses = self._inverses
        found, vectors = linalg.eig(inverses[:, None] * (np.eye(len(inverses)) + self.coupling))
        vectors[:, np.argsort(inverses)] = vectors[:, np.argsort(found)]
        if np.abs(self.values).max() > self._fastest or np.linalg.cond(vectors) > _SOUND_VECTORS:
            return None
        analysis = linalg.solve(vectors, inverses[:, None] * self.analysis) / inverses[:, None]
        return Diagonal(self.values, self.shapes @ vectors, analysis)

    def singularities(self, law: StorageLaw) -> np.ndarray:
        """The roots of g(s) + λ."""
        values = self.values[np.abs(self.values) < self._fastest]
        return singularities.roots((law,), np.ones((len(values), 1)), values)

    def _cleaned(self, values: np.ndarray, projection: Projection, *, check: bool) -> np.ndarray:
        """A conserved quantity must not drift because its zero eigenvalue came out as ±1e-13."""
        free = projection.free(check=check)
        worst, typical = projection.rounding[-1, :, free]
        shares = np.abs(self.shapes) ** 2  # of each column in each mode
        if self.coupling is not None:
            shares /= projection.capacities[0].diagonal()[free] @ shares
        is_zero = np.abs(values) <= WORST_CASE * worst @ shares + _SHIFT_ROUNDING * self._shift
        # A fast mode's shape is rounding too, and must not pass for a conserved one.
        is_zero &= np.abs(values) < _FASTEST_RESOLVED * self._shift
        if check:
            # An eigenvalue that is only tiny may be real, so the check keeps what the forms allow.
            is_zero[np.argsort(np.abs(values))[projection.conserved :]] = False
            moved = np.linalg.norm(typical[:, None] * shares, axis=0)
            values = values + np.copysign(moved, values.real)
        return np.where(is_zero, 0, values)


def modes_of(projection: Projection, law: StorageLaw, lags: Span) -> list[Modes]:
    """The solution's and the check's. They hold for every memory, so a sweep makes few."""
    shift, known = _shift_for(projection, law, lags), _known.setdefault(projection, {})
    if shift not in known:
        known[shift] = [
            Modes(projection, shift, check=False),
            Modes(projection, _CHECK_SHIFT * shift, check=True),
        ]
    return known[shift]


def diagonalise(
    stiffness: np.ndarray, capacity: np.ndarray, shift: float
) -> tuple[float, np.ndarray, np.ndarray]:
    """A σ ≥ ``shift``, and eigenvalues and eigenvectors of K φ = λ C φ, with φᵀ C φ = 1.

    With K + σ C = L Lᵀ and C = R Rᵀ, let L⁻¹ R = U Σ Vᵀ. Then λ = Σ⁻² − σ and φ = L⁻ᵀ U Σ⁻¹.
    Singular values halve the decades that rounding has to span.
    """
    if not capacity.size:
        return shift, np.zeros(0), np.zeros((0, 0))
    root = linalg.cholesky(capacity, lower=True)
    while not has_cholesky_factor(stiffness + shift / 2 * capacity):
        shift *= _SHIFT_STEP
    factor = linalg.cholesky(stiffness + shift * capacity, lower=True)
    vectors, singular, _ = linalg.svd(linalg.solve_triangular(factor, root, lower=True))
    singular = np.maximum(singular, EPS * singular[0])
    shapes = linalg.solve_triangular(factor, vectors, lower=True, trans="T") / singular
    return shift, singular**-2 - shift, shapes


def _triangulate(
    stiffness: np.ndarray, capacity: np.ndarray, shift: float
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """A σ ≥ ``shift``, K + σ C, and the Schur form R, Q of (K + σ C)⁻¹ C = Q R Qᴴ.

    Then g C + K = (K + σ C) Q (I + (g − σ) R) Qᴴ.
    """
    while True:
        shifted = stiffness + shift * capacity
        triangle, vectors = linalg.rsf2csf(*linalg.schur(solve_scaled(shifted, capacity)))
        if _CLOSEST * shift * np.abs(triangle.diagonal()).max() <= 1:
            return shift, shifted, triangle, vectors
        shift *= _SHIFT_STEP


def _shift_for(projection: Projection, law: StorageLaw, lags: Span) -> float:
    """The geometric middle of the eigenvalues that matter, but within those of the columns."""
    free = projection.free()
    middle = law.eigenvalue_at(lags.first) ** 0.5 * law.eigenvalue_at(lags.last) ** 0.5
    with np.errstate(over="ignore"):
        middle = min(np.power(middle, 1 / projection.power), 1 / TINY)
    diagonal = np.abs(projection.stiffness.diagonal()[free])
    is_moving = diagonal > WORST_CASE * projection.rounding[-1, 0, free]
    capacities = np.abs(projection.capacities[0].diagonal()[free] + TINY)
    ratios = (diagonal / capacities)[is_moving]
    middle = float(_SHIFT_GRID ** np.round(np.log(middle + TINY) / np.log(_SHIFT_GRID)))
    if not ratios.size:
        return middle
    # The diagonal of a skew K says nothing of its fast modes.
    scaled = np.abs(projection.stiffness[free, free]) / np.outer(capacities**0.5, capacities**0.5)
    return float(np.clip(middle, ratios.min(), scaled.max()))


def _substitute(
    coupling: np.ndarray, factors: np.ndarray, inverses: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """Back-substitute at all nodes at once, in place, by halves so that most work is products."""
    if len(x) == 1:
        x *= inverses
    else:
        top, bottom = slice(len(x) // 2), slice(len(x) // 2, None)
        _substitute(coupling[bottom, bottom], factors, inverses[bottom], x[bottom])
        x[top] -= factors * (coupling[top, bottom] @ x[bottom])
        _substitute(coupling[top, top], factors, inverses[top], x[top])
    return x
