"""The problem that users state."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap
from petsc4py import PETSc

from fracdolfinx import _checks
from fracdolfinx._any_problem import Problem
from fracdolfinx._derivatives.origin import AnyStatement, Origin
from fracdolfinx._errors import AccuracyWarning, InputError, SolveError
from fracdolfinx._linear.options import UserOptions
from fracdolfinx._linear.shifted import ShiftedSolvers
from fracdolfinx._machine import memory_of
from fracdolfinx._reduction import trajectory as reduction
from fracdolfinx._reduction.bases import eigen
from fracdolfinx._reduction.one_pass import Route
from fracdolfinx._solution import FractionalSolution, announced
from fracdolfinx._space.arguments.clock import Clock
from fracdolfinx._space.arguments.kinds import Condition, Initial, Load
from fracdolfinx._space.arguments.laws import checked_terms
from fracdolfinx._space.arguments.solving import (
    checked_span,
    checked_tol,
    user_options,
    warn_of_unused,
)
from fracdolfinx._space.arguments.terms import Scalar, Stages, Term
from fracdolfinx._space.chain import ChainStatement
from fracdolfinx._space.elements.compiling import CompilerOptions
from fracdolfinx._space.formulation import Formulation
from fracdolfinx._space.statement import Statement, statement_for
from fracdolfinx._space.stepped.statement import SteppedStatement
from fracdolfinx._temporal.laws.storage import Memory
from fracdolfinx._temporal.spans import Span

if TYPE_CHECKING:
    from dolfinx_mpc import MultiPointConstraint

_BYTES_PER_STAGE = 8 * 70  # for each unknown: the bases of a stage have about 70 vectors
_FEW_STAGES = 5  # whose bases take no more memory than time steps do
_TRUSTED_EIGENVALUES = 1e-7  # their relative error, above which eigenpairs warns


class Eigenpairs(NamedTuple):
    """Solutions of ``K φ = λ C φ``, slowest first, each of unit norm in C.

    Both fields are complex if any eigenvalue is.

    Attributes:
        values: The λ, of shape [n].
        functions: The φ, as a list of n Functions.
    """

    values: np.ndarray
    functions: list[fem.Function]


class FractionalProblem(Problem):
    """The equation ``C D^γ u + K u = F``, or its like with another memory.

    In the Laplace domain it is ``(g(s) C + K) û = h(s) C u0 + F̂(s)``. Every call is collective.

    Args:
        c: The bilinear form that multiplies the time derivative; or a list of :class:`Term`,
            each with a memory of its own, and then ``order`` and ``memory`` are left out.
            Unknowns that it does not see, such as a pressure, are constraints.
        k: The other bilinear form, or :class:`Stages` of them.
        L: A linear form, a ``(form, signal)`` pair, an :class:`Injection`, or a list of those.
            A :class:`PointMass` or :class:`Stages` may stand for a form.
        u0: A Function, number, UFL expression or callable of x, which is interpolated unless that
            would change its mass; a linear form l, which means ``c(u0, v) = l(v)``; or a
            :class:`PointMass`.
            For blocks, a tuple of the first kinds.
        v0: The initial rate of change, for orders above 1, of any kind that ``u0`` may be.
        bcs: DirichletBCs, or ``(bc, signal)`` pairs. With ``time``, also ``(bc, expression)``
            pairs, whose UFL expression of x and t gives the values on the unknowns of ``bc``.
        order: The Caputo order, in (0, 2). It may be a Constant, and so may ``decay``. In (0, 1],
            it may also be an expression of x and ``time``.
        memory: One of :mod:`fracdolfinx.memory`, in place of ``order``.
        decay: A first-order rate at which all mass is lost, wherever it is held.
        trapping: Whether solute is held and released. u is then the concentration of the moving
            water, which point masses and injections enter, and ``solution.total()`` is all that is
            held. None refuses any memory under which this makes a difference.
        time: The Constant that stands for t in forms, the order and Dirichlet expressions.
            Such a solution can be read up to the end of its ``t_range``.
        space_power: A β in (0, 1], with which the spectral power C (C⁻¹K)^β stands for K. It
            needs one term, symmetric forms, a semidefinite K, and Dirichlet values of 0.
        mpc: A finalised ``dolfinx_mpc.MultiPointConstraint``, such as a periodic condition.
        entity_maps: As in DOLFINx, for forms that join a mesh and its submeshes.
        form_compiler_options, jit_options: As in DOLFINx.

    Example:
        >>> V = fem.functionspace(fd.meshes.interval(np.pi, 20).mesh, ("Lagrange", 2))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> c, k = u * v * ufl.dx, u.dx(0) * v.dx(0) * ufl.dx
        >>> problem = fd.FractionalProblem(c, k, u0=lambda x: np.cos(x[0]), order=0.5)
        >>> solution = problem.solve(t_range=(0.1, 100))
        >>> solution.probe([0.0], times=[1, 100]).round(4)  # E_0.5(−√t)
        array([[0.4276],
               [0.0561]])
        >>> problem.eigenpairs(3).values.round(3)
        array([0., 1., 4.])
    """

    def __init__(
        self,
        c: ufl.Form | Term | Sequence[Term],
        k: ufl.Form | Stages,
        L: Load | Sequence[Load] | None = None,
        *,
        u0: Initial,
        v0: Initial = 0,
        bcs: Sequence[Condition] = (),
        order: Scalar | None = None,
        memory: Memory | None = None,
        decay: Scalar = 0,
        trapping: bool | None = False,
        time: fem.Constant | None = None,
        space_power: float = 1,
        mpc: MultiPointConstraint | None = None,
        entity_maps: Sequence[EntityMap] | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        formulation = Formulation(
            terms=checked_terms(c, order, memory),
            k=k,
            L=L,
            u0=u0,
            v0=v0,
            bcs=bcs,
            decay=decay,
            trapping=trapping,
            clock=Clock(time),
            space_power=space_power,
            mpc=mpc,
            entity_maps=entity_maps,
            compiler=CompilerOptions(form_compiler_options, jit_options),
        )
        self._statement = _using_its_time(statement_for(formulation))

    def solve(
        self,
        t_range: tuple[float, float],
        *,
        tol: float | None = None,
        method: Literal["auto", "eigen", "krylov", "step"] = "auto",
        modes: int | None = None,
        petsc_options: Mapping[str, str | float | None] | None = None,
        petsc_options_prefix: str | None = None,
        setup_ksp: Callable[[PETSc.KSP], object] | None = None,
    ) -> FractionalSolution:
        """Solve for all times at once, with the forms' current Constants and Functions.

        Args:
            t_range: The first and the last time that ``tol`` covers. A first time of 0 stands for
                1e-6 of the last. If the data jump at t = 5 and the first time is 0.1, then ``tol``
                does not cover the times from 5 to 5.1 either. A change of stage is such a jump.
            tol: The largest distance to the exact solution of the space-discrete system, in the
                norm of C (of the terms' sum), over ‖u(t)‖ or 1e-3 of the largest ‖u‖ in
                ``t_range``, whichever is more. It says nothing of the mesh's error. For a singular
                C the norm is that of L², with each field scaled to the same size. By default it is
                1e-8; where time steps are needed, it is as for :class:`NonlinearFractionalProblem`.
            method: ``"eigen"`` takes all modes of up to 2000 unknowns, or else the slowest ones
                and as many terms of the tail correction as ``tol`` needs. ``"krylov"`` builds a
                rational Krylov basis. ``"step"`` takes time steps. ``"auto"`` takes those if the
                forms need them, or if no basis meets ``tol``, and else the faster basis.
            modes: How many modes the eigen route computes. Giving it makes ``"auto"`` choose that
                route, unless C is singular. For ``"krylov"``, a cap on the size of each basis, to
                within a few vectors. Each input has a basis in each stage.
            petsc_options: Options for the shifted solves, in place of the automatic choice.
                Those that start with ``eps_`` go to SLEPc. ``{"pc_type": "mg"}`` alone takes the
                solver's own multigrid, whatever the size.
            petsc_options_prefix: Options under this prefix, in PETSc's database or on the command
                line, count too, unless ``petsc_options`` has the same key.
            setup_ksp: Is called with each linear solver before its first solve, to give it what
                options cannot: a near null space, say, or hypre's discrete gradient.

        Raises:
            SolveError: If a linear solve fails.

        Warns:
            InputWarning: If no solver has read one of the options.
            AccuracyWarning: If ``tol`` is missed. It gives the error reached.
        """
        statement, span = self._statement, checked_span(t_range)
        if method not in ("auto", "eigen", "krylov", "step"):
            raise InputError(f'method must be "auto", "eigen", "krylov" or "step", not {method!r}')
        if modes is not None:
            _checks.count(modes, "modes")
        user = user_options(petsc_options, petsc_options_prefix, setup_ksp)
        tol = statement.usual_tol if tol is None else checked_tol(tol)
        if method == "step" or isinstance(statement, SteppedStatement):
            if method in ("eigen", "krylov") or modes is not None:
                raise InputError("time steps have no basis to choose; leave method and modes out")
            solution = self._by_steps(span, tol, user)
        else:
            solution = self._by_a_basis(statement, span, tol, Route(method, modes, user))
        warn_of_unused(user, statement.blocks.comm)
        return announced(solution, stacklevel=3)

    def eigenpairs(self, n: int) -> Eigenpairs:
        """The ``n`` slowest modes, with the first stage's K, and zero on Dirichlet boundaries.

        With several terms, C is their sum. With advection on a large mesh, they are those nearest
        to a point left of the spectrum.

        Warns:
            AccuracyWarning: If advection makes the eigenvalues too sensitive to compute.

        Args:
            n: How many.

        Returns:
            Their ``values``, of shape [n], and a list of their ``functions``.
        """
        _checks.count(n, "n")
        if isinstance(self._statement, ChainStatement):
            raise InputError("a chain has no basis of modes; ask each species' own problem")
        if isinstance(self._statement, SteppedStatement):
            raise InputError("this equation is nonlinear or changes in time, so it has no modes")
        matrices = self._statement.matrices()
        solvers, size = ShiftedSolvers(matrices.operators[0], UserOptions()), matrices.unknowns.size
        try:
            if matrices.operators[0].constraints is not None:
                raise InputError("C is singular, so there is no basis of modes; solve needs none")
            if n > size:
                raise InputError(f"there are only {size} modes, one for each free unknown")
            values, vectors, error = eigen.eigenpairs(solvers, matrices.norm, n)
        finally:
            solvers.release()
            matrices.destroy()
        if error > _TRUSTED_EIGENVALUES:
            warnings.warn(
                f"the eigenvalues are ill-conditioned, as under strong advection, and uncertain "
                f"by {error:.0e} or more; solve does not depend on them",
                AccuracyWarning,
                stacklevel=2,
            )
        if (power := self._statement.power) != 1:
            values = np.maximum(values, 0) ** power
        return Eigenpairs(values, [self._statement.blocks.functions(vector) for vector in vectors])

    def _by_a_basis(
        self, statement: Statement | ChainStatement, span: Span, tol: float, route: Route
    ) -> FractionalSolution:
        """Unless the route is the user's, time steps take over where no basis is large enough."""
        laws, blocks = statement.laws, statement.blocks
        may_step = route.method == "auto" and route.modes is None and statement.suits_steps
        stages = np.count_nonzero(np.array(statement.starts) < span.last)
        bytes_of_bases = _BYTES_PER_STAGE * stages * blocks.size
        if may_step and stages > _FEW_STAGES and bytes_of_bases > memory_of(blocks.comm) / 2:
            return self._by_steps(span, tol, route.options)
        problem, readers = statement.discretised(span, tol, route.options)
        trajectory = reduction.solve(problem, laws, route)
        if may_step and blocks.comm.bcast(trajectory.has_too_small_basis):
            with suppress(InputError, SolveError):  # the basis then stays, with its warning
                solution = self._by_steps(span, tol, route.options)
                trajectory.close()
                return solution
        return FractionalSolution(readers, trajectory, Origin.of(statement, readers, route.options))


def problem_of(statement: AnyStatement) -> FractionalProblem:
    """The problem of a statement that the package has made itself."""
    problem = FractionalProblem.__new__(FractionalProblem)
    problem._statement = _using_its_time(statement)
    return problem


def _using_its_time(statement: AnyStatement) -> AnyStatement:
    if isinstance(statement, SteppedStatement):
        return statement
    if statement.clock.time is not None and not statement.holds_time:
        raise InputError(
            "no form and no Dirichlet expression holds the Constant given as time; a Function "
            "does not follow it, so write a UFL expression, or leave time out for steady data"
        )
    return statement
