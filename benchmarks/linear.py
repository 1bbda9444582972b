"""The matrices and linear solvers that the steady solve and the peers share with the solver."""

import time
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from benchmarks.timing import best_seconds
from benchmarks.work import Work
from fracdolfinx._linear import settings
from fracdolfinx._linear.hierarchy import Hierarchy
from fracdolfinx._space.elements import assembly
from fracdolfinx._space.elements.blocks import Blocks
from fracdolfinx._space.operators.matrices import Assembler

STEADY_SETTINGS = ("default", "hypre", "hypre, lean", "the solver's cycle")
FACTORISATIONS = {
    "mumps": settings.factorisation(2, symmetric=True),
    "cholmod": {
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "cholmod",
    },
}


SOLVERS = ("multigrid", *FACTORISATIONS)


def compiled(work: Work) -> tuple[Any, Any]:
    """c and k, compiled as the solver compiles them."""
    return [((0, 0), fem.form(work.c))], [((0, 0), fem.form(work.k))]


def set_up(
    matrix: PETSc.Mat, options: Mapping[str, Any], prepare: Callable | None = None
) -> PETSc.KSP:
    """A solver that is ready to use, and has left nothing in PETSc's options."""
    database = PETSc.Options("benchmark_")
    for key, value in options.items():
        database[key] = value
    ksp = PETSc.KSP().create(matrix.getComm())
    ksp.setOptionsPrefix("benchmark_")
    matrix.setOptionsPrefix("benchmark_")
    ksp.setOperators(matrix)
    if prepare:
        prepare(ksp.getPC())
    ksp.setFromOptions()
    ksp.setUp()
    for key in options:
        del database[key]
    return ksp


class Steady:
    """K u = 1, from the compiled forms to a residual of 1e-8, with one of `STEADY_SETTINGS`."""

    def __init__(self, work: Work, setting: str) -> None:
        self._work, self._setting, self._k = work, setting, compiled(work)[1]
        self._load = assembly.linear_reader(work.load, Blocks([work.V]), "load")

    def solve(self) -> np.ndarray:
        """Assemble, set up and solve. Return this rank's values."""
        (matrix,) = Assembler(Blocks([self._work.V]), [self._k], [], None).capacities
        matrix.zeroRowsColumnsLocal(self._work.fixed, 1.0)
        solution, load = matrix.createVecs()
        load.array[:] = self._load()
        load.array[self._work.fixed] = 0
        ksp = self._solver(matrix)
        ksp.solve(load, solution)
        if (reason := ksp.getConvergedReason()) < 0:
            raise RuntimeError(f"the steady solve diverged, with PETSc's reason {reason}")
        values = solution.array.copy()
        for item in (ksp, matrix, solution, load):
            item.destroy()
        return values

    def _solver(self, matrix: PETSc.Mat) -> PETSc.KSP:
        dimension, symmetric = self._work.dimension, self._work.case != "advection"
        ranks = self._work.comm.size
        options = dict(settings.multigrid(dimension, symmetric=symmetric, ranks=ranks))
        goal = {"ksp_rtol": 1e-8, "ksp_max_it": 1000}
        if self._setting == "default":
            options = {"ksp_type": options["ksp_type"], "pc_type": ("hypre", "gamg")[dimension - 2]}
        elif self._setting == "hypre, lean":
            # For a single solve, a cheaper set-up can outweigh more cycles.
            lean = {"coarsen_type": "HMIS", "agg_nl": 1, "agg_num_paths": 1}
            options |= {f"pc_hypre_boomeramg_{key}": value for key, value in lean.items()}
        elif self._setting == "the solver's cycle":
            levels = Hierarchy(matrix, dimension)
            cycle = settings.shared_multigrid(levels.sizes, symmetric=symmetric, ranks=ranks)
            return set_up(matrix, {**cycle, **goal}, levels.fill)
        return set_up(matrix, options | goal)


class Matrices:
    """C, K and u0 on the free unknowns, on one rank."""

    def __init__(self, work: Work, forms: tuple[Any, Any] | None = None) -> None:
        c, k = forms or compiled(work)
        self._unknowns, self._dimension = work.unknowns, work.dimension
        self.free = np.delete(np.arange(work.unknowns, dtype=PETSc.IntType), work.fixed)
        kept = PETSc.IS().createGeneral(self.free, comm=work.comm)
        assembler = Assembler(Blocks([work.V]), [c], [k], None)
        matrices = *assembler.capacities, assembler.stiffness(k)
        self.C, self.K = (A.createSubMatrix(kept, kept) for A in matrices)
        self.u0 = work.u0.x.array[self.free]

    @cached_property
    def csr(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """C and K for SciPy. They have one pattern."""
        C, K = (sparse.csr_array(A.getValuesCSR()[::-1]) for A in (self.C, self.K))
        return C, K

    @cached_property
    def hierarchy(self) -> Hierarchy:
        """Multigrid levels for every shift, as the solver has them."""
        return Hierarchy(self.K, self._dimension)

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
        self._is_iterative = solver == "multigrid"
        if self._is_iterative:
            levels = matrices.hierarchy
            options = settings.shared_multigrid(levels.sizes, symmetric=True, ranks=1)
            self._ksp = set_up(
                self._matrix, options, partial(levels.fill, added=[(shift, matrices.C)])
            )
            self._ksp.setNormType(PETSc.KSP.NormType.NONE)
            self._ksp.setTolerances(max_it=cycles)
            self._ksp.setInitialGuessNonzero(True)
        else:
            self._ksp = set_up(self._matrix, FACTORISATIONS[solver])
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
        Shifted(matrices, shift, name, cycles)  # a hierarchy is made once for all shifts
        start = time.perf_counter()
        solver = Shifted(matrices, shift, name, cycles)
        ready = time.perf_counter() - start
        return ready + solves * best_seconds(lambda: solver.solve(matrices.u0, matrices.u0), 3)

    return min(names, key=cost)
