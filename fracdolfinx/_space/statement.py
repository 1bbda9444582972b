"""A problem as forms: checked and compiled once, and assembled anew for each solve."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import ufl
from petsc4py import PETSc

from fracdolfinx import _checks
from fracdolfinx._discrete.balance import with_balanced_norm
from fracdolfinx._discrete.problem import DiscreteProblem, Matrices
from fracdolfinx._errors import InputError
from fracdolfinx._linear.options import UserOptions
from fracdolfinx._linear.profiling import log_stage
from fracdolfinx._space.arguments.snapshot import Snapshot, variables_of
from fracdolfinx._space.arguments.terms import staged
from fracdolfinx._space.data.inputs import Data
from fracdolfinx._space.elements.blocks import Blocks, is_zero
from fracdolfinx._space.elements.compiling import check_linear
from fracdolfinx._space.formulation import Formulation, Member
from fracdolfinx._space.operators.operator_forms import OperatorForms
from fracdolfinx._space.operators.ties import check_mpc
from fracdolfinx._space.reading.readers import Readers
from fracdolfinx._space.stepped.statement import SteppedStatement
from fracdolfinx._temporal.laws.storage import Laws, Memories, check_initial_value
from fracdolfinx._temporal.spans import Span


class Statement:
    """Of a formulation that needs no time steps.

    Attributes:
        of_operator, of_loads: What c and k depend on, and what L does.
    """

    usual_tol = 1e-8

    def __init__(self, formulation: Formulation) -> None:
        self.formulation = given = formulation
        self._scheme, self.clock, stages = given.scheme, given.clock, staged(given.k)
        cs = [term.form for term in given.terms]
        if isinstance(given.u0, numbers.Real) and given.u0 != 0:
            # Fail early. Which of several terms u0 touches is known only once it is assembled.
            check_initial_value(self.laws, [len(cs) == 1] * len(cs))
        self.blocks = blocks = Blocks.of(cs, stages.values, given.entity_maps, given.compiler)
        if given.mpc is not None:
            check_mpc(given.mpc, blocks)
        self.starts, self.power = stages.starts, _checked_power(given.space_power, cs)
        self._forms = OperatorForms(
            blocks,
            cs,
            stages,
            self.power,
            given.mpc,
            is_monotone=self._scheme.is_monotone,
            added=given.added_entries,
        )
        self._data = Data(
            blocks,
            cs,
            self.clock,
            L=given.L,
            u0=given.u0,
            v0=given.v0,
            bcs=given.bcs,
            extra=given.extra,
        )
        self.of_operator = [*variables_of([cs, stages]), *self._scheme.computed]
        self.of_loads = variables_of(given.L)

    @property
    def laws(self) -> Laws:
        """With the present values of any Constants."""
        return self.formulation.laws

    @property
    def members(self) -> list[Member]:
        return [Member(self.formulation)]

    @property
    def holds_time(self) -> bool:
        return self._data.holds_time

    @property
    def suits_steps(self) -> bool:
        return self.formulation.suits_steps

    def under(self, memory: Memories) -> Self:
        """A copy with another memory, or with one for each term."""
        changed = copy.copy(self)
        changed.formulation = self.formulation.under(memory)
        return changed

    def stepped(self) -> SteppedStatement:
        return SteppedStatement(self.blocks, self.members)

    def matrices(self) -> Matrices:
        """With the present coefficients, also in the stages that are assembled later."""
        PETSc.garbage_cleanup(self.blocks.comm)  # in parallel, dropped solutions wait for it
        for update in self._scheme.updates:
            update()
        with log_stage("assembly"):
            return self._forms.assemble(self._data.fixed)

    def discretised(
        self, span: Span, tol: float, user: UserOptions
    ) -> tuple[DiscreteProblem, Readers]:
        """What an engine solves, and what reads its solution."""
        for check in self._scheme.checks:
            check(span)
        matrices = self.matrices()
        try:
            with log_stage("data"):
                timeline, vectors, shares = self._data.read(self._forms, matrices, span, tol)
                problem = DiscreteProblem(matrices.operators, matrices.norm, timeline, vectors)
                if matrices.operators[0].constraints is not None:
                    problem = with_balanced_norm(problem, self.laws, user)
        except BaseException:
            matrices.destroy()
            raise
        readers = Readers.of(self.blocks, shares, self.clock)
        return problem, replace(
            readers, coefficients=Snapshot(self.of_operator), loads=Snapshot(self.of_loads)
        )


def statement_for(formulation: Formulation) -> Statement | SteppedStatement:
    """Of bilinear forms."""
    if not formulation.needs_steps:
        return Statement(formulation)
    cs, ks = [term.form for term in formulation.terms], staged(formulation.k).values
    blocks = Blocks.of(cs, ks, formulation.entity_maps, formulation.compiler)
    for name, forms in {"c": cs, "k": ks}.items():
        for form in forms:
            blocks.split(form, 2, name)
            if not is_zero(form):
                check_linear(form, name)
    return SteppedStatement(blocks, [Member(formulation)])


def _checked_power(space_power: float, cs: Sequence[ufl.Form]) -> float:
    power = _checks.fixed(space_power, "space_power")
    if not 0 < power <= 1:
        raise InputError(f"space_power must lie in (0, 1], but is {power:g}; 1 leaves K as it is")
    if power != 1 and len(cs) > 1:
        raise InputError(
            "space_power needs one C to take the power against, so it cannot have several terms "
            "or regions; for several orders on one form, use fd.memory.MultiTerm"
        )
    return power
