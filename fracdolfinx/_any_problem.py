"""What linear and nonlinear problems share, and what the package may ask of either."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, TypeVar

from dolfinx import fem

from fracdolfinx._derivatives.origin import AnyStatement, Origin
from fracdolfinx._errors import KEPT_BEFORE, SolveError
from fracdolfinx._linear.options import UserOptions
from fracdolfinx._solution import FractionalSolution, describe
from fracdolfinx._space.arguments.snapshot import Variable
from fracdolfinx._space.elements.blocks import Blocks
from fracdolfinx._space.stepped.statement import SteppedStatement
from fracdolfinx._space.stepped.system import SteppedSystem
from fracdolfinx._stepping import passes
from fracdolfinx._temporal.laws.storage import Laws, Memories, Memory, memories_in
from fracdolfinx._temporal.spans import Span


class Problem(ABC):
    """The base of both."""

    _statement: AnyStatement

    def __repr__(self) -> str:
        statement = self._statement
        stages, power = len(statement.starts), statement.power
        more = f", {stages} stages" * (stages > 1) + f", space_power={power:g}" * (power != 1)
        return f"<{type(self).__name__}: {describe(statement.blocks, statement.laws)}{more}>"

    @property
    def function_space(self) -> fem.FunctionSpace | Any:
        """The space of the forms, which may be a ``ufl.MixedFunctionSpace``."""
        return self._statement.blocks.function_space

    @abstractmethod
    def solve(
        self, t_range: tuple[float, float], *, tol: float | None = None
    ) -> FractionalSolution:
        """Each class has further options."""

    def _by_steps(self, span: Span, tol: float, user: UserOptions) -> FractionalSolution:
        statement = self._statement.stepped()
        laws, system = statement.laws, SteppedSystem(statement, span)
        steps = passes.solve(system, laws, span, tol, user)
        readers = system.readers()
        solution = FractionalSolution(readers, steps, Origin.of(statement, readers, user))
        if steps.failure:
            error = SolveError(steps.failure + KEPT_BEFORE)
            error.solution = solution
            raise error
        return solution


AnyProblem = TypeVar("AnyProblem", bound=Problem)


def statement_of(problem: Problem) -> AnyStatement:
    return problem._statement


def blocks_of(problem: Problem) -> Blocks:
    return problem._statement.blocks


def computed_for(problem: Problem) -> Sequence[Variable]:
    """What its operator depends on, such as a flow."""
    return problem._statement.of_operator


def laws_in(problem: Problem) -> Laws:
    return problem._statement.laws


def needs_steps(problem: Problem) -> bool:
    return isinstance(problem._statement, SteppedStatement)


def usual_tol_of(problem: Problem) -> float:
    return problem._statement.usual_tol


def memories_of(problem: Problem) -> tuple[Memory, ...]:
    """One for each term."""
    return memories_in(problem._statement.laws)


def under_memories(problem: AnyProblem, memory: Memories) -> AnyProblem:
    """A copy of a problem with another memory, or with one for each term."""
    changed = copy.copy(problem)
    changed._statement = problem._statement.under(memory)
    return changed
