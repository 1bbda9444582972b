"""The matrices and linear solvers that the steady solve and the peers share with the solver."""

import time
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from benchmarks.timing import best_seconds
from benchmarks.work import Work
from fracdolfinx._reduction import settings
from fracdolfinx._space import assembly

SOLVERS = {
    "multigrid": settings.multigrid(2, symmetric=True),
    "mumps": settings.factorisation(2, symmetric=True),
    "cholmod": {
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "cholmod",
    },
}


def compiled(work: Work) -> tuple[Any, Any]:
    """c and k, compiled as the solver compiles them."""
    c, k = (assembly.compile_bilinear(form, work.V, "form") for form in (work.c, work.k))
    return c, k


def set_up(matrix: PETSc.Mat, options: Mapping[str, Any]) -> PETSc.KSP:
    """A solver that is ready to use, and has left nothing in PETSc's options."""
    database = PETSc.Options("benchmark_")
    for key, value in options.items():
        database[key] = value
    ksp = PETSc.KSP().create(matrix.getComm())
    ksp.setOptionsPrefix("benchmark_")
    matrix.setOptionsPrefix("benchmark_")
    ksp.setOperators(matrix)
    ksp.setFromOptions()
    ksp.setUp()
    for key in options:
        del database[key]
    return ksp


class Steady:
    """K u = 1, from the compiled forms to a residual of 1e-8."""

    def __init__(self, work: Work, *, tuned: bool) -> None:
        self._work, self._k = work, compiled(work)[1]
        self._load = assembly.linear_reader(work.load, work.V, "load")
        best = settings.multigrid(work.dimension, symmetric=work.case != "advection")
        plain = {"ksp_type": best["ksp_type"], "pc_type": ("hypre", "gamg")[work.dimension - 2]}
        self._options = {**(best if tuned else plain), "ksp_rtol": 1e-8, "ksp_max_it": 1000}

    def solve(self) -> np.ndarray:
        """Assemble, set up and solve. Return this rank's values."""
        (matrix,) = assembly.assemble_matrices(self._k, [])
        matrix.zeroRowsColumnsLocal(self._work.fixed, 1.0)
        solution, load = matrix.createVecs()
        load.array[:] = self._load()
        load.array[self._work.fixed] = 0
        ksp = set_up(matrix, self._options)
        ksp.solve(load, solution)
        if (reason := ksp.getConvergedReason()) < 0:
            raise RuntimeError(f"the steady solve diverged, with PETSc's reason {reason}")
        values = solution.array.copy()
        for item in (ksp, matrix, solution, load):
            item.destroy()
        return values


class Matrices:
    """C, K and u0 on the free unknowns, on one rank."""

    def __init__(self, work: Work, forms: tuple[Any, Any] | None = None) -> None:
        c, k = forms or compiled(work)
        self._unknowns = work.unknowns
        self.free = np.delete(np.arange(work.unknowns, dtype=PETSc.IntType), work.fixed)
        kept = PETSc.IS().createGeneral(self.free, comm=work.comm)
        self.C, self.K = (A.createSubMatrix(kept, kept) for A in assembly.assemble_matrices(c, [k]))
        self.u0 = work.u0.x.array[self.free]

    @cached_property
    def csr(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """C and K for SciPy. They have one pattern."""
        C, K = (sparse.csr_array(A.getValuesCSR()[::-1]) for A in (self.C, self.K))
        return C, K

    def norm(self, values: np.ndarray) -> float:
        """The norm of C."""
        return float(np.sqrt(np.vdot(values, self.csr[0] @ values).real))

    def padded(self, fields: np.ndarray) -> np.ndarray:
        """Whole fields, from rows of free values."""
        whole = np.zeros((len(fields), self._unknowns))
        whole[:, self.free] = fields
        return whole


class Shifted:
    """Solves with K + shift · C: exactly, or by a fixed number of multigrid CG iterations."""

    def __init__(self, matrices: Matrices, shift: float, solver: str, cycles: int = 1) -> None:
        self._matrix = matrices.K.copy()
        self._matrix.axpy(shift, matrices.C, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._ksp = set_up(self._matrix, SOLVERS[solver])
        self._is_iterative = solver == "multigrid"
        if self._is_iterative:
            self._ksp.setNormType(PETSc.KSP.NormType.NONE)
            self._ksp.setTolerances(max_it=cycles)
            self._ksp.setInitialGuessNonzero(True)
        self._out, self._in = self._matrix.createVecs()

    def solve(self, right: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """A direct solver ignores the guess."""
        self._in.array[:] = right
        if self._is_iterative:
            self._out.array[:] = guess
        self._ksp.solve(self._in, self._out)
        return self._out.array.copy()

    def precondition(self, right: np.ndarray) -> np.ndarray:
        """One multigrid cycle, or one direct solve."""
        self._in.array[:] = right
        self._ksp.getPC().apply(self._in, self._out)
        return self._out.array.copy()


def cheapest(
    matrices: Matrices, names: Iterable[str], shift: float, *, solves: float, cycles: int = 1
) -> str:
    """The solver that is fastest, as timed now, for one set-up and so many solves."""

    def cost(name: str) -> float:
        start = time.perf_counter()
        solver = Shifted(matrices, shift, name, cycles)
        ready = time.perf_counter() - start
        return ready + solves * best_seconds(lambda: solver.solve(matrices.u0, matrices.u0), 3)

    return min(names, key=cost)
