"""Species that decay into one another, each with a statement of its own."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from dolfinx import fem

from fracdolfinx._discrete.chain import DiscreteChain
from fracdolfinx._discrete.problem import DiscreteProblem
from fracdolfinx._linear.options import UserOptions
from fracdolfinx._space.arguments.snapshot import Snapshot
from fracdolfinx._space.elements.blocks import Blocks
from fracdolfinx._space.reading.readers import Readers
from fracdolfinx._space.reading.shares import CellCapacities, Shares
from fracdolfinx._space.statement import Statement
from fracdolfinx._temporal.laws.lineage import Lineage
from fracdolfinx._temporal.laws.storage import Laws, Memories, StorageLaw
from fracdolfinx._temporal.spans import Span


class Member(NamedTuple):
    """One species. Its ``decay`` adds to that of its statement, which makes no daughters."""

    statement: Statement
    decay: float
    parent: int | None
    mass_yield: float


class ChainStatement:
    """Has the methods of a :class:`Statement`. All members have the same regions and memories."""

    power = 1.0

    def __init__(self, space: fem.FunctionSpace, members: Sequence[Member]) -> None:
        self.blocks, self._members = Blocks([space]), list(members)
        statements = [member.statement for member in members]
        self.clock = next(
            (x.clock for x in statements if x.clock.time is not None), statements[0].clock
        )
        self.starts = tuple(sorted({start for x in statements for start in x.starts}))
        self.holds_time = any(x.holds_time for x in statements)
        self.of_operator = [x for statement in statements for x in statement.of_operator]
        self._capacities = [
            CellCapacities(x.blocks.spaces[0], [term.form for term in x.terms], x.blocks)
            for x in statements
        ]

    @property
    def laws(self) -> Laws:
        """In each region, one for each species, and one for each of its ancestors."""
        own = [member.statement.laws for member in self._members]
        found: list[StorageLaw] = []
        for region in range(len(own[0])):
            terms_of: list[range] = []  # for each species, the places of its terms in this region
            for species, member in enumerate(self._members):
                first, decay = len(found), own[species][region].decay + member.decay
                lineage = Lineage(species, species, region)
                found.append(replace(own[species][region], decay=decay, lineage=lineage))
                if (parent := member.parent) is not None:
                    birth = member.mass_yield * self._members[parent].decay
                    for term in terms_of[parent] if birth else ():
                        law = found[term]
                        assert law.lineage is not None
                        lineage = law.lineage.continued(species, law.decay, birth, term)
                        found.append(replace(law, decay=decay, lineage=lineage))
                terms_of.append(range(first, len(found)))
        return tuple(found)

    def under(self, memory: Memories) -> Self:
        changed = copy.copy(self)
        changed._members = [m._replace(statement=m.statement.under(memory)) for m in self._members]
        return changed

    def discretised(
        self, span: Span, tol: float, user: UserOptions
    ) -> tuple[DiscreteChain, Readers]:
        statements, assembled = [member.statement for member in self._members], []
        with ExitStack() as on_failure:
            for statement in statements:
                assembled.append(statement.discretised(span, tol, user)[0])
                on_failure.callback(assembled[-1].destroy)
            problem = DiscreteChain(assembled, self.laws, user)
            on_failure.pop_all()
        shares = [self._shares(problem.lineages, assembled)] if len(problem.lineages) > 1 else None
        readers = replace(
            Readers.of(self.blocks, shares, self.clock),
            coefficients=Snapshot(self.of_operator),
            loads=Snapshot([x for statement in statements for x in statement.of_loads]),
        )
        return problem, readers

    def _shares(self, lineages: Sequence[Lineage], assembled: Sequence[DiscreteProblem]) -> Shares:
        """A term's capacity, which is its origin's, over the whole capacity of its species."""
        by_cell = [read()[..., 0] for read in self._capacities]
        by_node = [np.abs([C.diagonal for C in x.operators[0].capacities]) for x in assembled]

        def by_term(capacities: list[np.ndarray]) -> np.ndarray:
            shares = np.zeros((len(lineages), capacities[0].shape[1], len(capacities)))
            for term, (species, origin, region, *_) in enumerate(lineages):
                shares[term, :, species] = capacities[origin][region] / capacities[species].sum(0)
            return shares

        unknowns, origins = (
            by_term(by_node).reshape(len(lineages), -1),
            [x.origin for x in lineages],
        )
        return Shares(self.blocks.spaces[0], by_term(by_cell), unknowns, origins)
