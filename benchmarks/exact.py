"""True errors, measured as `tol` is: in the norm of C, over ‖u(t)‖ or 1e-3 of its peak."""

import warnings
from collections.abc import Iterable
from functools import cached_property, reduce

import numpy as np
from dolfinx import fem
from scipy import fft
from scipy.sparse.linalg import spsolve

import fracdolfinx as fd
from benchmarks.gathering import gathered, sparse_matrix
from benchmarks.linear import Matrices
from benchmarks.work import ORDER, SPAN, TIMES, Work
from fracdolfinx._temporal.laws.storage import StorageLaw


def floored(norms: np.ndarray) -> np.ndarray:
    """What the error at each time is relative to."""
    return np.maximum(norms, 1e-3 * norms.max())


def _worst(pairs: list[tuple[float, float]]) -> float:
    distances, norms = np.transpose(pairs)
    return float(np.nan_to_num(distances / floored(norms), nan=np.inf).max())


class SineTransform:
    """The exact discrete solution: sines diagonalise multilinear elements on a uniform grid."""

    def __init__(self, work: Work) -> None:
        self._work = work
        nodes = work.V.tabulate_dof_coordinates()[: work.owned, : work.dimension]
        self._places = tuple(self._gathered(np.rint(nodes * work.cells).astype(np.int32)).T)
        angles = np.pi * np.arange(1, work.cells) / work.cells
        masses = 2 + np.cos(angles)
        rates = 12 * (work.cells * np.sin(angles / 2)) ** 2 / masses
        self._rates = reduce(np.add.outer, [rates] * work.dimension)
        self._weights = np.sqrt(reduce(np.multiply.outer, [masses] * work.dimension))
        self._start = self._spectrum(work.u0.x.array)

    def error(self, fields: Iterable[np.ndarray], times: np.ndarray = TIMES) -> float:
        """The worst error of the fields, which are read one at a time."""
        pairs = []
        for t, field in zip(times, fields, strict=True):
            exact = fd.mittag_leffler(-self._rates * t**ORDER, ORDER) * self._start
            distance = np.linalg.norm(self._spectrum(field) - exact)
            pairs.append((float(distance), float(np.linalg.norm(exact))))
        return _worst(pairs)

    def rational_error(self, shifts: np.ndarray, weights: np.ndarray) -> float:
        """The worst error of Re Σ weights · (K + shifts · C)⁻¹ C u0, found without solving."""
        start = self._start.ravel()
        found = (weights @ (start / np.add.outer(shifts, self._rates.ravel()))).real
        norms = np.linalg.norm([found - self._spectra, self._spectra], axis=2)
        return _worst(norms.T.tolist())

    @cached_property
    def _spectra(self) -> np.ndarray:
        return fd.mittag_leffler(-np.outer(TIMES**ORDER, self._rates), ORDER) * self._start.ravel()

    def _spectrum(self, field: np.ndarray) -> np.ndarray:
        work = self._work
        grid = np.zeros((work.cells + 1,) * work.dimension)
        grid[self._places] = self._gathered(field[: work.owned])
        return fft.dstn(grid[(slice(1, -1),) * work.dimension], 1) * self._weights

    def _gathered(self, values: np.ndarray) -> np.ndarray:
        comm = self._work.comm
        return np.concatenate(comm.allgather(values)) if comm.size > 1 else values


class Converged:
    """The solver's own answer at tol = 1e-10, with direct solves only. For one rank."""

    def __init__(self, work: Work) -> None:
        self._matrices = Matrices(work)
        options = {"pc_type": "lu", "mat_mumps_icntl_7": 0}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fd.AccuracyWarning)  # `estimate` tells the same
            with work.problem().solve(SPAN, tol=1e-10, petsc_options=options) as solution:
                self.estimate = float(solution.error_estimate(TIMES).max())
                self._fields = [solution(t).x.array for t in TIMES]

    def error(self, fields: Iterable[np.ndarray]) -> float:
        """The worst error of the fields."""
        norm, free = self._matrices.norm, self._matrices.free
        pairs = zip(fields, self._fields, strict=True)
        return _worst([(norm((found - true)[free]), norm(true[free])) for found, true in pairs])


class FullInversion:
    """Several terms on the whole mesh: sparse LU at the nodes of Talbot's contour, to 1e-11.

    The contour is that of Trefethen, Weideman and Schmelzer (2006). For symmetric problems.
    """

    _NODES = 24

    def __init__(self, work: Work) -> None:
        assert work.terms is not None
        self._laws = [StorageLaw(term.memory) for term in work.terms]
        self._terms = [sparse_matrix(term.form) for term in work.terms]
        self._stiffness, self._u0 = sparse_matrix(work.k), gathered(work.u0)
        marks = fem.Function(work.V)
        marks.x.array[work.fixed] = 1
        self._free = gathered(marks) == 0

    def error(self, fields: list[fem.Function], times: np.ndarray) -> float:
        """The largest error, as tol defines it."""
        exact, matrix = np.array([self._at(t) for t in times]), sum(self._terms)
        distances = np.array([gathered(field) for field in fields]) - exact
        norms, errors = (np.sqrt(np.vecdot(x @ matrix, x)) for x in (exact, distances))
        return float((errors / np.maximum(norms, 1e-3 * norms.max())).max())

    def _at(self, t: float) -> np.ndarray:
        angles = np.pi * (np.arange(self._NODES // 2) + 0.5) / (self._NODES // 2)
        cot = 1 / np.tan(0.6407 * angles)
        nodes = self._NODES / t * (0.5017 * angles * cot - 0.6122 + 0.2645j * angles)
        slopes = 0.5017 * (cot - 0.6407 * angles * (1 + cot**2)) + 0.2645j
        u, free = np.zeros(len(self._u0)), self._free
        for s, slope in zip(nodes[:, None], slopes, strict=True):
            pairs = list(zip(self._laws, self._terms, strict=True))
            matrix = self._stiffness + sum(law.g(s)[0] * C for law, C in pairs)
            load = sum(law.h(s)[0] * (C @ self._u0) for law, C in pairs)
            found = spsolve(matrix[free][:, free].tocsc(), load[free])
            u[free] += (2 / t * np.exp(s[0] * t) * slope * found).imag
        return u
