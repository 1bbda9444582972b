"""The nonlinear problem that users state."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap
from petsc4py import PETSc

from fracdolfinx._errors import SolveError
from fracdolfinx._solution import FractionalSolution, announced, describe
from fracdolfinx._space.arguments.kinds import Condition, Initial
from fracdolfinx._space.arguments.laws import checked_terms
from fracdolfinx._space.arguments.solving import (
    checked_span,
    checked_tol,
    user_options,
    warn_of_unused,
)
from fracdolfinx._space.arguments.terms import Scalar, Stages, Term
from fracdolfinx._space.nonlinear import NonlinearStatement
from fracdolfinx._stepping import trajectory as stepping
from fracdolfinx._temporal.laws.storage import Memory

if TYPE_CHECKING:
    from dolfinx_mpc import MultiPointConstraint


class NonlinearFractionalProblem:
    """The equation ``D^γ c(u, t; v) + F(u, t; v) = 0``, or its like with another memory.

    It is solved by time steps, which the solver chooses. Every call is collective.

    Args:
        c: The stored amount, a form that is linear in the test function and holds ``u``; or a list
            of :class:`Term` with such forms. The derivative acts on all of it.
        F: The rest of the equation, with its loads; or :class:`Stages` of such forms.
        u: The Function that stands for the solution in the forms, or one for each block of a
            ``ufl.MixedFunctionSpace``. A solve leaves its values as they were.
        u0, v0: Each a Function, a number, a UFL expression or a callable of x.
        J: In place of the derivative of ``F``. With a poor one, the steps are short or stop.
        time: The Constant that stands for t in ``c``, in ``F`` and in Dirichlet expressions.
        bcs, order, memory, decay, trapping, mpc, entity_maps: As for :class:`FractionalProblem`.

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
        u0: Initial,
        v0: Initial = 0,
        bcs: Sequence[Condition] = (),
        J: ufl.Form | Stages | None = None,
        order: Scalar | None = None,
        memory: Memory | None = None,
        decay: Scalar = 0,
        trapping: bool = False,
        time: fem.Constant | None = None,
        mpc: MultiPointConstraint | None = None,
        entity_maps: Sequence[EntityMap] | None = None,
    ) -> None:
        self._statement = NonlinearStatement(
            checked_terms(c, order, memory),
            F,
            u,
            u0=u0,
            v0=v0,
            bcs=bcs,
            J=J,
            decay=decay,
            trapping=trapping,
            time=time,
            mpc=mpc,
            entity_maps=entity_maps,
        )

    def __repr__(self) -> str:
        statement = self._statement
        return f"<NonlinearFractionalProblem: {describe(statement.blocks, statement.laws)}>"

    @property
    def function_space(self) -> fem.FunctionSpace | Any:
        """The space of the forms, which may be a ``ufl.MixedFunctionSpace``."""
        return self._statement.blocks.function_space

    def solve(
        self,
        t_range: tuple[float, float],
        *,
        tol: float = 1e-6,
        petsc_options: Mapping[str, str | float | None] | None = None,
        petsc_options_prefix: str | None = None,
        setup_ksp: Callable[[PETSc.KSP], object] | None = None,
    ) -> FractionalSolution:
        """Step to the end of ``t_range``, with the forms' current Constants and Functions.

        The arguments are those of :meth:`FractionalProblem.solve`. ``tol`` limits the global error,
        and the solution can be read at any time up to that end.

        Raises:
            SolveError: If the solution blows up, or no step converges. The error's ``solution``
                holds all that came before.

        Warns:
            AccuracyWarning: If ``tol`` is missed. It gives the error reached.
        """
        span, tol, statement = checked_span(t_range), checked_tol(tol), self._statement
        user = user_options(petsc_options, petsc_options_prefix, setup_ksp)
        with statement.system(span) as system:
            steps = stepping.solve(system, statement.laws, span, tol, user)
        solution = FractionalSolution(statement.readers(), steps)
        if steps.failure:
            error = SolveError(f"{steps.failure}; this error's solution has the times before it")
            error.solution = solution
            raise error
        warn_of_unused(user, statement.blocks.comm)
        return announced(solution, stacklevel=3)
