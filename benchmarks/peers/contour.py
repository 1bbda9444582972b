"""Quadrature of the Laplace transform on hyperbolas (Weideman and Trefethen 2007).

Each node needs one solve with the complex symmetric matrix K + z^γ C. PETSc is real here, so
that is SuperLU, or flexible conjugate orthogonal CG around the real multigrid of K + |z^γ| C.
"""

import itertools
from collections import deque
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from benchmarks.exact import floored
from benchmarks.linear import Matrices, Shifted
from benchmarks.peers.trial import Settings, Trial
from benchmarks.timing import Budget, seconds
from benchmarks.work import ORDER, TIMES


def _hyperbola(times: np.ndarray, count: int, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes in the upper half-plane, and their weights as [time, node]."""
    angles = np.linspace(np.pi / 4, np.pi / 2, 200)[1:-1]
    excess, rest = 4 * angles - np.pi, np.pi - 2 * angles
    lengths = np.arccosh((rest * times[-1] / times[0] + excess) / (excess * np.sin(angles)))
    best = np.argmax(rest / lengths)
    spacing = lengths[best] / count
    scale = reach * np.pi * excess[best] / (spacing * times[-1])
    phases = 1j * spacing * (np.arange(count) + 0.5) - angles[best]
    nodes = scale * (1 + np.sin(phases))
    return nodes, spacing * scale / np.pi * np.cos(phases) * np.exp(np.outer(times, nodes))


def _rule(settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """Shifts g and weights W, so that u(t) = Re Σ W (K + g C)⁻¹ C u0."""
    windows = np.array_split(TIMES, settings["windows"])
    parts = [_hyperbola(times, settings["nodes"], settings["reach"]) for times in windows]
    nodes = np.concatenate([nodes for nodes, _ in parts])
    weights = linalg.block_diag(*(weights for _, weights in parts))
    order = np.argsort(abs(nodes))
    return nodes[order] ** ORDER, (weights * nodes ** (ORDER - 1))[:, order]


class _Resolvent:
    """Solves at one node after another, reusing hierarchies and earlier answers."""

    def __init__(self, matrices: Matrices, solver: str) -> None:
        self._matrices, self._solver = matrices, solver
        self._right = (matrices.csr[0] @ matrices.u0).astype(complex)
        self._earlier: deque[np.ndarray] = deque(maxlen=4)
        self._shift = 0.0

    def solve(self, g: complex, tolerance: float) -> np.ndarray:
        C, K = self._matrices.csr
        A = sparse.csr_array((K.data + g * C.data, K.indices, K.indptr))
        if self._solver == "superlu":
            options = {"SymmetricMode": True}
            return splu(A.T, "MMD_AT_PLUS_A", 0.01, options=options).solve(self._right, "T")
        if abs(g) > 2 * self._shift:
            self._shift = max(2 * abs(g), 5.0)  # shifts far below the slowest rate are all alike
            self._multigrid = Shifted(self._matrices, self._shift, "multigrid")
        self._earlier.append(self._iterate(A, self._guess(A), tolerance))
        return self._earlier[-1]

    def _guess(self, A: sparse.csr_array) -> np.ndarray:
        if not self._earlier:
            return np.zeros_like(self._right)
        rows = np.array(self._earlier)
        small = rows @ np.array([A @ row for row in rows]).T
        return np.linalg.lstsq(small, rows @ self._right, rcond=1e-14)[0] @ rows

    def _iterate(self, A: sparse.csr_array, x: np.ndarray, tolerance: float) -> np.ndarray:
        cycle = self._multigrid.precondition
        residual, curvature = self._right - A @ x, 1.0
        direction = image = np.zeros_like(x)
        for _ in range(300):
            correction = cycle(residual.real) + 1j * cycle(residual.imag)
            direction = correction - (correction @ image) / curvature * direction
            image = A @ direction
            curvature = direction @ image
            length = (direction @ residual) / curvature
            x += length * direction
            if np.linalg.norm(correction) <= tolerance * np.linalg.norm(x):
                return x
            residual -= length * image
        raise RuntimeError("a complex solve did not converge")


def _transforms(matrices: Matrices, settings: Settings) -> Iterator[np.ndarray]:
    resolvent = _Resolvent(matrices, settings["solver"])
    tolerances = settings.get("tolerances") or itertools.repeat(0.0)
    return map(resolvent.solve, _rule(settings)[0], tolerances)


def run(matrices: Matrices, settings: Settings, budget: Budget) -> np.ndarray:
    """The fields at the benchmark's times."""
    weights = _rule(settings)[1]
    parts = np.empty((2, weights.shape[1], len(matrices.u0)))
    for i, transform in enumerate(_transforms(matrices, settings)):
        parts[:, i] = transform.real, transform.imag
        budget.check((i + 1) / weights.shape[1])
    return np.hstack([weights.real, -weights.imag]) @ parts.reshape(-1, len(matrices.u0))


def _fewest_nodes(trial: Trial, target: float) -> Settings:
    """Search the splits of the time range and the hyperbolas' sizes."""
    for total, windows, reach in itertools.product(range(6, 150), (1, 2, 3), (0.5, 1.0, 2.0, 4.0)):
        settings = {"windows": windows, "nodes": total // windows, "reach": reach}
        if trial.exact.rational_error(*_rule(settings)) <= 0.7 * target:
            return settings
    raise RuntimeError(f"no contour reaches {target:g}")


def tune(trial: Trial, target: float) -> Settings:
    """The fewest nodes, then the loosest tolerance for each, by its share in the fields."""
    settings, norm = _fewest_nodes(trial, target) | {"solver": "superlu"}, trial.matrices.norm
    transforms, weights = np.array(list(_transforms(trial.matrices, settings))), _rule(settings)[1]
    scales = floored(np.array([norm(field) for field in (weights @ transforms).real]))
    shares = (abs(weights) / scales[:, None]).max(axis=0) * [norm(x) for x in transforms]
    for slack in 10 / 2.0 ** np.arange(14):
        tolerances = np.clip(slack * target / (shares + 1e-300), 1e-13, 1).tolist()
        iterative = settings | {"solver": "multigrid", "tolerances": tolerances}
        if trial.error(run, iterative) <= 0.8 * target:
            return iterative
    raise RuntimeError(f"multigrid does not reach {target:g}, though a direct solver does")


def fastest(matrices: Matrices, settings: Settings) -> Settings:
    """Time three middle nodes by multigrid, and one by SuperLU, and take the faster solver."""
    nodes = list(zip(_rule(settings)[0], settings["tolerances"], strict=True))
    middle = nodes[len(nodes) // 2 - 1 :][:3]

    def cost(name: str) -> float:
        solve = _Resolvent(matrices, name).solve
        return min(seconds(partial(solve, *n)) for n in middle[: 1 if name == "superlu" else 3])

    return settings | {"solver": min(("multigrid", "superlu"), key=cost)}
