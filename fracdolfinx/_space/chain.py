"""Species that decay into one another, each with a statement of its own."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Self

from dolfinx import fem

from fracdolfinx._discrete.chain import DiscreteChain
from fracdolfinx._linear.options import UserOptions
from fracdolfinx._space.arguments.snapshot import Snapshot
from fracdolfinx._space.elements.blocks import Blocks
from fracdolfinx._space.formulation import Member, clock_of, laws_of_chain, members_under
from fracdolfinx._space.reading.readers import Readers
from fracdolfinx._space.reading.shares import CellCapacities, shares_of_chain
from fracdolfinx._space.statement import Statement
from fracdolfinx._space.stepped.statement import SteppedStatement
from fracdolfinx._temporal.laws.storage import Laws, Memories
from fracdolfinx._temporal.spans import Span


class ChainStatement:
    """Has the methods of a :class:`Statement`. All members have the same regions and memories."""

    power, usual_tol = 1.0, Statement.usual_tol

    def __init__(self, space: fem.FunctionSpace, members: Sequence[Member]) -> None:
        self.blocks, self.members, self.clock = Blocks([space]), list(members), clock_of(members)
        self._statements = statements = [Statement(member.formulation) for member in members]
        self.starts = tuple(sorted({start for x in statements for start in x.starts}))
        self.holds_time = any(x.holds_time for x in statements)
        self.of_operator = [x for statement in statements for x in statement.of_operator]
        self._capacities = [
            CellCapacities(
                x.blocks.spaces[0], [term.form for term in x.formulation.terms], x.blocks
            )
            for x in statements
        ]

    @property
    def laws(self) -> Laws:
        return laws_of_chain(self.members)

    @property
    def suits_steps(self) -> bool:
        return all(member.formulation.suits_steps for member in self.members)

    def under(self, memory: Memories) -> Self:
        changed = copy.copy(self)
        changed.members = members_under(self.members, memory)
        changed._statements = [statement.under(memory) for statement in self._statements]
        return changed

    def stepped(self) -> SteppedStatement:
        return SteppedStatement(self.blocks, self.members)

    def discretised(
        self, span: Span, tol: float, user: UserOptions
    ) -> tuple[DiscreteChain, Readers]:
        assembled, shares = [], None
        with ExitStack() as on_failure:
            for statement in self._statements:
                assembled.append(statement.discretised(span, tol, user)[0])
                on_failure.callback(assembled[-1].destroy)
            problem = DiscreteChain(assembled, self.laws, user)
            on_failure.pop_all()
        if len(problem.lineages) > 1:
            space, matrices = self.blocks.spaces[0], [x.operators[0].capacities for x in assembled]
            shares = [shares_of_chain(space, problem.lineages, self._capacities, matrices)]
        readers = replace(
            Readers.of(self.blocks, shares, self.clock),
            coefficients=Snapshot(self.of_operator),
            loads=Snapshot([x for statement in self._statements for x in statement.of_loads]),
        )
        return problem, readers


def chain_statement_for(
    space: fem.FunctionSpace, members: Sequence[Member]
) -> ChainStatement | SteppedStatement:
    if any(member.formulation.needs_steps for member in members):
        return SteppedStatement(Blocks([space]), members)
    return ChainStatement(space, members)
