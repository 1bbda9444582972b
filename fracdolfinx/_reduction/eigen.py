"""The slowest modes of the pencil, by SLEPc."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc
from scipy import linalg
from slepc4py import SLEPc

from fracdolfinx._reduction.basis import Basis
from fracdolfinx._reduction.definiteness import pole_below
from fracdolfinx._reduction.options import Configured
from fracdolfinx._reduction.pencil import Pencil
from fracdolfinx._reduction.shifted import ShiftedSolvers
from fracdolfinx._reduction.solvers import SolveError

DENSE_LIMIT = 2000  # the most unknowns for which a rank holds N × N arrays


def eigenpairs(solvers: ShiftedSolvers, count: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Eigenvalues by real part, vectors [mode, unknown] of unit C-norm, and the values' doubt."""
    values, vectors = _ritz_pairs(solvers, count, retry=False)
    if solvers.pencil.symmetric:
        return values, vectors, 0.0
    # With advection, a tiny residual does not make an eigenvalue right; a second opinion tells.
    again, _ = _ritz_pairs(solvers, count, retry=True)
    distances = np.abs(np.abs(values) - np.abs(again))
    scale = np.abs(values).max() + 1e-8 * solvers.pencil.fastest
    return values, vectors, float(distances.max() / scale)


def add_slowest(basis: Basis, solvers: ShiftedSolvers, count: int, *, retry: bool = False) -> None:
    """Add an invariant subspace that holds the ``count`` slowest modes of the first stage."""
    pencil = basis.pencil
    if pencil.size <= min(max(100, 3 * count + 40), DENSE_LIMIT):
        basis.add_all_unknowns()
        return
    if 2 * count + 20 > pencil.size or count > DENSE_LIMIT:
        raise ValueError(
            f"{count} modes of {pencil.size} unknowns are too many to hold; ask for at most "
            f"{min(DENSE_LIMIT, pencil.size // 2 - 10)}"
        )
    for vector in _invariant_subspace(solvers, count, pole_below(pencil) * (1.7 if retry else 1)):
        basis.add(pencil.restrict(vector))


def _ritz_pairs(
    solvers: ShiftedSolvers, count: int, *, retry: bool
) -> tuple[np.ndarray, np.ndarray]:
    basis = Basis(solvers.pencil, [])
    add_slowest(basis, solvers, count, retry=retry)
    projection = basis.projection()
    stiffness, capacity = projection.stiffness[0], projection.capacity
    if projection.symmetric:
        values, shapes = linalg.eigh(stiffness, capacity)
    else:
        values, shapes = linalg.eig(
            *((stiffness.T, capacity.T) if retry else (stiffness, capacity))
        )
    slowest = np.lexsort((values.imag, values.real))[:count]
    values, shapes = values[slowest], shapes[:, slowest]
    shapes /= np.sqrt(np.abs(np.sum(shapes.conj() * (capacity @ shapes), axis=0).real))
    if not values.imag.any():
        return values.real, shapes.real.T @ basis.columns
    return values, shapes.real.T @ basis.columns + 1j * (shapes.imag.T @ basis.columns)


class _ShiftInvert:
    """(K + pole · C)⁻¹ C as a PETSc shell. It is zero on Dirichlet unknowns, so none is a mode."""

    def __init__(self, solvers: ShiftedSolvers, pole: float) -> None:
        self.solvers, self.pole = solvers, pole

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        pencil = self.solvers.pencil
        load = pencil.apply(pencil.capacity, pencil.restrict(x.array_r.copy()))
        solution = self.solvers.solve(0, self.pole, pencil.restrict(load), 1e-12)
        result.array_w[:] = self.pole * solution


def _invariant_subspace(solvers: ShiftedSolvers, count: int, pole: float) -> list[np.ndarray]:
    """Search again, away from what is found, until nothing slower turns up.

    One Krylov space holds one vector of each eigenspace, so a single search can miss repeats.
    """
    pencil = solvers.pencil
    solvers.solve(0, pole, pencil.random(), 1e-12)  # fail here, not inside SLEPc
    operator = PETSc.Mat().createPython(
        pencil.capacity.getSizes(), _ShiftInvert(solvers, pole), comm=pencil.capacity.getComm()
    )
    options = Configured({k: v for k, v in solvers.user_options.items() if k.startswith("eps_")})
    found: list[PETSc.Vec] = []
    sizes: list[float] = []
    try:
        while True:
            new_sizes, vectors = _search(pencil, operator, options, 1 if found else count, found)
            found += vectors
            if len(sizes) >= count and max(new_sizes) <= sorted(sizes)[-count] * (1 + 1e-9):
                return [vector.array_r.copy() for vector in found]
            sizes += new_sizes
    finally:
        options.remove()
        for item in (operator, *found):
            item.destroy()


def _search(
    pencil: Pencil, operator: PETSc.Mat, options: Configured, count: int, known: list[PETSc.Vec]
) -> tuple[list[float], list[PETSc.Vec]]:
    eps, start = SLEPc.EPS().create(operator.getComm()), operator.createVecRight()
    try:
        eps.setOptionsPrefix(options.prefix)
        eps.setOperators(operator)
        eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        eps.setDimensions(count, min(2 * count + 16, pencil.size - len(known)))
        eps.setTolerances(1e-11, 500)
        start.array_w[:] = pencil.random()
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
