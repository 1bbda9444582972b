"""The problem that users state."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from petsc4py import PETSc

from fracdolfinx import _checks
from fracdolfinx._errors import AccuracyWarning
from fracdolfinx._reduction import eigen
from fracdolfinx._reduction.capacity import check_capacity
from fracdolfinx._reduction.pencil import Pencil
from fracdolfinx._reduction.shifted import ShiftedSolvers
from fracdolfinx._reduction.system import System
from fracdolfinx._solution import FractionalSolution, checked_memory
from fracdolfinx._space import assembly
from fracdolfinx._space.data import Data, Datum, merged
from fracdolfinx._space.terms import PointMass, Stages, staged
from fracdolfinx._temporal.drive import Drive, Input, Span
from fracdolfinx._temporal.symbols import Memory, Symbols
from fracdolfinx._temporal.timeline import Timeline
from fracdolfinx.memory import Caputo


class Eigenpairs(NamedTuple):
    """Solutions of ``K φ = λ C φ``, slowest first, each of unit norm in C.

    Both fields are complex if any eigenvalue is.
    """

    values: np.ndarray
    functions: list[fem.Function]


class FractionalProblem:
    """The equation ``C D^γ u + K u = F``, or its like with another memory.

    In the Laplace domain it is ``(g(s) C + K) û = h(s) C u0 + F̂(s)``. Every call is collective.

    Args:
        c: The bilinear form that multiplies the time derivative.
        k: The other bilinear form, or :class:`Stages` of them.
        L: A linear form, a ``(form, signal)`` pair, an :class:`Injection`, or a list of those.
            A :class:`PointMass` or :class:`Stages` may stand for a form.
        u0: A Function, number, UFL expression or callable of x, which is interpolated; a linear
            form l, which means ``c(u0, v) = l(v)``; or a :class:`PointMass`.
        bcs: DirichletBCs, or ``(bc, signal)`` pairs.
        order: The Caputo order, in (0, 1].
        memory: One of :mod:`fracdolfinx.memory`, in place of ``order``.
        decay: A first-order rate at which all mass is lost, wherever it is held.
    """

    def __init__(
        self,
        c: ufl.Form,
        k: ufl.Form | Stages,
        L: Any = None,
        *,
        u0: Any,
        bcs: Sequence[Any] = (),
        order: float | None = None,
        memory: Memory | None = None,
        decay: float = 0,
    ) -> None:
        if (order is None) == (memory is None):
            raise ValueError("give exactly one of order and memory")
        has_mass = isinstance(u0, PointMass) or (isinstance(u0, numbers.Real) and u0 != 0)
        memory = checked_memory(memory if order is None else Caputo(order), has_mass=has_mass)
        self._symbols = Symbols(memory, _checks.non_negative(decay, "decay"))
        self._space = V = assembly.space_of(c)
        self._c_form, self._c = c, assembly.compile_bilinear(c, V, "c")
        stages = self._k_forms = staged(k)
        self._k = Stages(
            stages.starts, [assembly.compile_bilinear(f, V, "k") for f in stages.values]
        )
        self._data = Data(V, L, u0, bcs)
        self._before_assembly: list[Callable[[], object]] = []

    @property
    def function_space(self) -> fem.FunctionSpace:
        """The space of the forms."""
        return self._space

    def solve(
        self,
        t_range: tuple[float, float],
        *,
        tol: float = 1e-8,
        method: Literal["auto", "eigen", "krylov"] = "auto",
        modes: int | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> FractionalSolution:
        """Solve for all times at once, with the forms' current Constants and Functions.

        Args:
            t_range: The times that ``tol`` covers. A lower end of 0 stands for 1e-6 of the upper.
                The lower end also counts from each jump of a signal and each change of stage.
            tol: The largest distance to the exact solution of the space-discrete system, in the
                norm of C, over ‖u(t)‖ or 1e-3 of the largest ‖u‖ in ``t_range``, whichever is
                more. It says nothing of the mesh's error.
            method: ``"eigen"`` takes all modes of up to 2000 unknowns, or else the slowest ones
                and as many terms of the tail correction as ``tol`` needs. ``"krylov"`` builds a
                rational Krylov basis. ``"auto"`` takes the faster.
            modes: How many modes the eigen route computes, which ``"auto"`` then takes. For
                ``"krylov"``, a cap on the size of the basis.
            petsc_options: Options for the shifted solves, in place of the automatic choice.
                Those that start with ``eps_`` go to SLEPc.

        Warns:
            AccuracyWarning: If ``tol`` is missed. It gives the error reached.
        """
        span, tol = _checked_span(t_range), _checks.finite(tol, "tol")
        if not 0 < tol < 1:
            raise ValueError(f"tol is a relative error and must lie in (0, 1), but is {tol:g}")
        if method not in ("auto", "eigen", "krylov"):
            raise ValueError(f'method must be "auto", "eigen" or "krylov", not {method!r}')
        if modes is not None:
            _checks.count(modes, "modes")
        starts = np.union1d(self._k.starts, self._data.starts)
        pencil, boundary = self._assemble(starts)
        try:
            pencil.conserved = self._conserved(pencil)
            loads, field = self._data.loads(pencil)
            data = merged([*boundary, *loads], pencil)
            checked_memory(self._symbols.memory, has_mass=any(d.kind == "initial" for d in data))
            timeline = Timeline(
                tuple(_input(d, starts, span, tol) for d in data), starts, span, tol
            )
            system = System(pencil, timeline, [d.vector for d in data], field, petsc_options or {})
            model = system.reduce(self._symbols, method, modes)
        except BaseException:
            pencil.destroy()
            raise
        return FractionalSolution(self._space, system, model)._announced()

    def eigenpairs(self, n: int) -> Eigenpairs:
        """The ``n`` slowest modes, with the first stage's K, and zero on Dirichlet boundaries.

        Warns:
            AccuracyWarning: If advection makes the eigenvalues too sensitive to compute.
        """
        _checks.count(n, "n")
        pencil, _ = self._assemble(np.zeros(1))
        solvers = ShiftedSolvers(pencil, {})
        try:
            if n > pencil.size:
                raise ValueError(f"there are only {pencil.size} modes, one for each free unknown")
            values, vectors, doubt = eigen.eigenpairs(solvers, n)
        finally:
            solvers.release()
            pencil.destroy()
        if doubt > 1e-7:
            warnings.warn(
                f"the eigenvalues are ill-conditioned, as under strong advection, and uncertain "
                f"by {doubt:.0e} or more; solve does not depend on them",
                AccuracyWarning,
                stacklevel=2,
            )
        return Eigenpairs(values, [assembly.as_function(self._space, vector) for vector in vectors])

    def _conserved(self, pencil: Pencil) -> int:
        """Matrices cannot tell a closed box from one that leaks below rounding; the forms can."""
        for as_test in (False, True):
            if pencil.leaves_constants(transposed=as_test) and (
                count := min(
                    assembly.constants_annihilated(k, self._space, as_test=as_test)
                    for k in self._k_forms.values
                )
            ):
                return count
        return 0

    def _assemble(self, starts: np.ndarray) -> tuple[Pencil, list[Datum]]:
        mesh = self._space.mesh
        PETSc.garbage_cleanup(mesh.comm)  # in parallel, dropped solutions wait for this call
        for update in self._before_assembly:
            update()
        fixed, boundary = self._data.dirichlet()
        capacity, *stiffness = assembly.assemble_matrices(self._c, self._k.values)
        in_force = np.searchsorted(self._k.starts, starts, side="right") - 1
        pencil = Pencil(
            mesh.comm,
            capacity,
            [stiffness[i] for i in in_force],
            fixed,
            mesh.topology.dim,
            nested=assembly.have_one_pattern(self._c, self._k.values),
        )
        if not mesh.comm.allreduce(assembly.is_plain_mass(self._c_form), MPI.LAND):
            check_capacity(pencil)
        return pencil, boundary


def _input(datum: Datum, starts: np.ndarray, span: Span, tol: float) -> Input:
    first, end = np.searchsorted(starts, datum.window)
    stages = range(1) if datum.kind == "initial" else range(first, end)
    return Input(datum.kind, Drive(datum.signal, span, tol), stages)


def _checked_span(t_range: Any) -> Span:
    if np.shape(t_range) != (2,):
        raise ValueError(f"t_range must be a pair of times (first, last), not {t_range!r}")
    first, last = _checks.times(t_range).tolist()
    if first > last or last == 0:
        raise ValueError(f"t_range must rise and end after 0, but is ({first:g}, {last:g})")
    return Span(first or 1e-6 * last, last)
