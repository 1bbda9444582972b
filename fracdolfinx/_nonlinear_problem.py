"""The nonlinear problem that users state."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap
from petsc4py import PETSc

from fracdolfinx._any_problem import Problem
from fracdolfinx._errors import InputError, InputTypeError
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
from fracdolfinx._space.arguments.terms import Scalar, Stages, Term, staged
from fracdolfinx._space.elements.blocks import Blocks, is_zero
from fracdolfinx._space.elements.compiling import CompilerOptions
from fracdolfinx._space.formulation import Formulation, Member
from fracdolfinx._space.stepped.statement import SteppedStatement
from fracdolfinx._temporal.laws.storage import Memory

if TYPE_CHECKING:
    from dolfinx_mpc import MultiPointConstraint


class NonlinearFractionalProblem(Problem):
    """The equation ``D^γ c(u, t; v) + F(u, t; v) = 0``, or its like with another memory.

    It is solved by time steps, which the solver chooses. Every call is collective.

    Args:
        c: The stored amount, a form that is linear in the test function and holds ``u``; or a list
            of :class:`Term` with such forms. The derivative acts on all of it.
        F: The rest of the equation, with its loads; or :class:`Stages` of such forms.
        u: The Function that stands for the solution in the forms, or one for each block of a
            ``ufl.MixedFunctionSpace``. A solve leaves its values as they were.
        J: In place of the derivative of ``F``. With a poor one, the steps are short or stop.
        time: The Constant that stands for t in the forms, the order and Dirichlet expressions.
        L: Loads that have signals, or are injections or point masses. They do not hold ``u``.
        u0, v0: As for :class:`FractionalProblem`. A linear form is the stored amount at t = 0.
        bcs, order, memory, decay, trapping, mpc, entity_maps: As for :class:`FractionalProblem`.
        form_compiler_options, jit_options: As in DOLFINx.
        space_power: It must be 1.

    Example:
        >>> V = fem.functionspace(fd.meshes.interval(1.0, 4).mesh, ("Lagrange", 1))
        >>> u, v = fem.Function(V), ufl.TestFunction(V)
        >>> F = (u.dx(0) * v.dx(0) - u * (1 - u) * v) * ufl.dx
        >>> problem = fd.NonlinearFractionalProblem(u * v * ufl.dx, F, u, u0=0.1, order=1)
        >>> problem.solve((0.1, 10)).probe([0.5], [np.log(9)]).round(6)  # the logistic curve
        array([[0.5]])
    """

    def __init__(
        self,
        c: ufl.Form | Term | Sequence[Term],
        F: ufl.Form | Stages,
        u: fem.Function | Sequence[fem.Function],
        *,
        L: Load | Sequence[Load] | None = None,
        u0: Initial,
        v0: Initial = 0,
        bcs: Sequence[Condition] = (),
        J: ufl.Form | Stages | None = None,
        order: Scalar | None = None,
        memory: Memory | None = None,
        decay: Scalar = 0,
        trapping: bool = False,
        time: fem.Constant | None = None,
        space_power: float = 1,
        mpc: MultiPointConstraint | None = None,
        entity_maps: Sequence[EntityMap] | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        formulation = Formulation(
            terms=checked_terms(c, order, memory),
            k=F,
            L=L,
            u0=u0,
            v0=v0,
            bcs=bcs,
            decay=decay,
            trapping=trapping,
            clock=Clock(time),
            space_power=space_power,
            mpc=mpc,
            compiler=CompilerOptions(form_compiler_options, jit_options),
        )
        functions, stages = _checked_unknown(u), staged(F)
        spaces = [function.function_space for function in functions]
        blocks = Blocks(spaces, not isinstance(u, fem.Function), entity_maps, formulation.compiler)
        for term in formulation.terms:
            _check_residual(term.form, blocks, "c")
        for form in stages.values:
            _check_residual(form, blocks, "F")
        jacobians = None if J is None else _checked_jacobians(staged(J), stages)
        self._statement = SteppedStatement(blocks, [Member(formulation)], functions, jacobians)

    def solve(
        self,
        t_range: tuple[float, float],
        *,
        tol: float | None = None,
        method: Literal["auto", "step"] = "auto",
        petsc_options: Mapping[str, str | float | None] | None = None,
        petsc_options_prefix: str | None = None,
        setup_ksp: Callable[[PETSc.KSP], object] | None = None,
    ) -> FractionalSolution:
        """Step to the end of ``t_range``, with the forms' current Constants and Functions.

        The arguments are those of :meth:`FractionalProblem.solve`. ``tol`` limits the global error,
        and the solution can be read at any time up to that end. By default it is 1e-6. If a form
        jumps with u, or has a power of u that may be below 1, it is 1e-4 on a line, and else 1e-3.
        If that form is F, errors count against at least a tenth of the largest norm.

        Raises:
            SolveError: If the solution blows up, or no step converges. The error's ``solution``
                holds all that came before.

        Warns:
            AccuracyWarning: If ``tol`` is missed. It gives the error reached.
        """
        if method not in ("auto", "step"):
            raise InputError(
                f"a nonlinear problem takes time steps, so method cannot be {method!r}"
            )
        tol = self._statement.usual_tol if tol is None else checked_tol(tol)
        user = user_options(petsc_options, petsc_options_prefix, setup_ksp)
        solution = self._by_steps(checked_span(t_range), tol, user)
        warn_of_unused(user, self._statement.blocks.comm)
        return announced(solution, stacklevel=3)


def _checked_unknown(u: Any) -> tuple[fem.Function, ...]:
    functions = tuple(u) if isinstance(u, list | tuple) else (u,)
    if not (functions and all(isinstance(function, fem.Function) for function in functions)):
        raise InputTypeError(
            f"u must be the fem.Function that c and F hold, or one for each block, not {u!r}"
        )
    return functions


def _check_residual(form: Any, blocks: Blocks, name: str) -> None:
    if isinstance(form, ufl.Form) and _rank_of(form) == 2:
        raise InputError(f"{name} holds a trial function; write it with the Function u")
    blocks.split(form, 1, name)


def _checked_jacobians(J: Stages, F: Stages) -> Stages:
    if J.starts != F.starts:
        raise InputError("J must have the stages of F")
    if any(not is_zero(form) and _rank_of(form) != 2 for form in J.values):
        raise InputError("J must be a bilinear form, as ufl.derivative(F, u) is")
    return J


def _rank_of(form: ufl.Form) -> int:
    return len({argument.number() for argument in form.arguments()})
