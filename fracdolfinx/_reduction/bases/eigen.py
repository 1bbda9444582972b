"""The slowest modes of K against C, the sum of the terms, by SLEPc."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import linalg
from slepc4py import SLEPc

from fracdolfinx._errors import InputError, SolveError
from fracdolfinx._linear.definiteness import definite_shift
from fracdolfinx._linear.inner_product import InnerProduct
from fracdolfinx._linear.options import Configured
from fracdolfinx._linear.shifted import ShiftedSolvers
from fracdolfinx._linear.unknowns import Unknowns
from fracdolfinx._reduction.bases.basis import Basis
from fracdolfinx._reduction.small.modes import diagonalise
from fracdolfinx._temporal.dense import solve_scaled

DENSE_LIMIT = 2000  # the most unknowns for which a rank holds N × N arrays
# SLEPc keeps twice the modes that it seeks and some more vectors, as its manual advises. Where that
# is much of the space, a dense decomposition of all of it is faster.
_SPARE_VECTORS = 20
_ALWAYS_DENSE_UP_TO = 100
_MODE_TOLERANCE = 1e-11
_SOLVE_TOLERANCE = 0.1 * _MODE_TOLERANCE
_MOST_RESTARTS = 500
_SAME_MODE = 100 * _MODE_TOLERANCE  # eigenvalues this close are a repeated one
_SECOND_OPINION = 1.7  # times the shift: any other one has other rounding
_NEAR_ZERO = 1e-8  # of the typical eigenvalue; an eigenvalue below has no relative error


class SlowModes(NamedTuple):
    """Eigenvalues by real part, vectors [mode, unknown] of unit norm, and the values' error."""

    values: np.ndarray
    vectors: np.ndarray
    relative_error: float


def eigenpairs(solvers: ShiftedSolvers, norm: InnerProduct, count: int) -> SlowModes:
    """The slowest solutions of K φ = λ C φ."""
    shift = definite_shift(solvers.operator, norm)
    values, vectors = _ritz_pairs(solvers, norm, count, shift, transposed=False)
    if solvers.operator.symmetric:
        return SlowModes(values, vectors, 0.0)
    # With advection, a tiny residual does not make an eigenvalue right; a second opinion tells.
    again, _ = _ritz_pairs(solvers, norm, count, _SECOND_OPINION * shift, transposed=True)
    scale = np.abs(values).max() + _NEAR_ZERO * norm.spectrum(solvers.operator).typical
    return SlowModes(values, vectors, float(np.abs(np.abs(values) - np.abs(again)).max() / scale))


def slowest_subspace(
    solvers: ShiftedSolvers, norm: InnerProduct, count: int, shift: float | None = None
) -> np.ndarray | None:
    """An invariant subspace that holds the ``count`` slowest modes; None for the whole space."""
    size = solvers.operator.unknowns.size
    if size <= min(max(_ALWAYS_DENSE_UP_TO, 3 * count + 2 * _SPARE_VECTORS), DENSE_LIMIT):
        return None
    if 2 * count + _SPARE_VECTORS > size or count > DENSE_LIMIT:
        raise InputError(
            f"{count} modes of {size} unknowns are too many to hold; ask for at most "
            f"{min(DENSE_LIMIT, (size - _SPARE_VECTORS) // 2)}"
        )
    return _invariant_subspace(solvers, count, shift or definite_shift(solvers.operator, norm))


def add_modes(basis: Basis, subspace: np.ndarray | None) -> None:
    """Start a basis with a result of :func:`slowest_subspace`."""
    if subspace is None:
        basis.add_all_unknowns()
        return
    for vector in subspace:
        basis.add(basis.operator.unknowns.restrict(vector.copy()))


def _ritz_pairs(
    solvers: ShiftedSolvers, norm: InnerProduct, count: int, shift: float, *, transposed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """From the eigenvalues 1 / (λ + σ) of (K + σ C)⁻¹ C on the subspace."""
    nothing = np.zeros((0, norm.unknowns.local_size))
    basis = Basis(solvers.operator, norm, nothing, nothing)
    add_modes(basis, slowest_subspace(solvers, norm, count, shift))
    projection = basis.projection()
    stiffness, capacity = projection.stiffness, projection.capacities.sum(axis=0)
    if projection.symmetric:
        _, values, shapes = diagonalise(stiffness, capacity, shift)
    else:
        pair = stiffness + shift * capacity, capacity
        inverses, shapes = linalg.eig(solve_scaled(*(A.T if transposed else A for A in pair)))
        # Rounding can put the fastest modes anywhere, also left of −σ, where no true one is.
        values = 1 / np.where(inverses.real > 0, inverses, np.finfo(float).tiny) - shift
    slowest = np.lexsort((values.imag, values.real))[:count]
    values, shapes = values[slowest], shapes[:, slowest]
    shapes /= projection.norms(shapes.T)
    columns = norm.unknowns.fill_tied(basis.columns)
    if not values.imag.any():
        return values.real, shapes.real.T @ columns
    return values, shapes.real.T @ columns + 1j * (shapes.imag.T @ columns)


class _ShiftInvert:
    """σ (K + σ C)⁻¹ C as a PETSc shell. It is zero on Dirichlet unknowns, so none is a mode."""

    def __init__(self, solvers: ShiftedSolvers, shift: float) -> None:
        self._solvers, self._shift = solvers, shift

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        operator = self._solvers.operator
        restrict, weights = operator.unknowns.restrict, operator.shifted(self._shift)
        load = restrict(operator.apply(operator.capacity_alone, restrict(x.array_r.copy())))
        result.array_w[:] = self._shift * self._solvers.solve(weights, load, _SOLVE_TOLERANCE)


def _invariant_subspace(solvers: ShiftedSolvers, count: int, shift: float) -> np.ndarray:
    """Search again, away from what is found, until nothing slower turns up.

    One Krylov space holds one vector of each eigenspace, so a single search can miss repeats.
    """
    unknowns, stiffness = solvers.operator.unknowns, solvers.operator.stiffness.petsc
    weights = solvers.operator.shifted(shift)
    solvers.solve(weights, unknowns.random(), _SOLVE_TOLERANCE)  # fail here, not inside SLEPc
    shell = PETSc.Mat().createPython(
        stiffness.getSizes(), _ShiftInvert(solvers, shift), comm=stiffness.getComm()
    )
    options = Configured(solvers.user.eigen, solvers.user)
    found: list[PETSc.Vec] = []
    sizes: list[float] = []
    try:
        while True:
            new_sizes, vectors = _search(unknowns, shell, options, 1 if found else count, found)
            found += vectors
            if len(sizes) >= count and max(new_sizes) <= sorted(sizes)[-count] * (1 + _SAME_MODE):
                return np.array([vector.array_r for vector in found])
            sizes += new_sizes
    finally:
        options.remove()
        for item in (shell, *found):
            item.destroy()


def _search(
    unknowns: Unknowns, shell: PETSc.Mat, options: Configured, count: int, known: list[PETSc.Vec]
) -> tuple[list[float], list[PETSc.Vec]]:
    """The largest eigenvalues of the shell outside ``known``, in magnitude, and their subspace."""
    eps, start = SLEPc.EPS().create(shell.getComm()), shell.createVecRight()
    try:
        eps.setOptionsPrefix(options.prefix)
        eps.setOperators(shell)
        eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        eps.setDimensions(count, min(2 * count + _SPARE_VECTORS, unknowns.size - len(known)))
        eps.setTolerances(_MODE_TOLERANCE, _MOST_RESTARTS)
        start.array_w[:] = unknowns.random()
        eps.setInitialSpace([start])
        if known:
            eps.setDeflationSpace(known)
        eps.setFromOptions()
        eps.solve()
        if eps.getConverged() < count:
            raise SolveError(
                f'SLEPc found {eps.getConverged()} of {count} modes; use method="krylov" to '
                "solve, which needs none"
            )
        sizes = [abs(eps.getEigenvalue(index)) for index in range(eps.getConverged())]
        return sizes, eps.getInvariantSubspace()
    finally:
        eps.destroy()
        start.destroy()
