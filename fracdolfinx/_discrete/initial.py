"""A problem at t = 0, which is the same for every engine."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from fracdolfinx._discrete import onset
from fracdolfinx._discrete.chain import DiscreteChain, stacked
from fracdolfinx._discrete.onset import Limit
from fracdolfinx._discrete.problem import DiscreteProblem
from fracdolfinx._temporal.data.inputs import InitialValue
from fracdolfinx._temporal.laws.storage import Laws, own_laws


class InitialState(Protocol):
    """Of an assembled problem, or as a file holds it. All methods are collective."""

    def onset(self, index: int) -> np.ndarray:
        """What a unit of one input adds to u(0+), under one memory whose g is unbounded."""

    def limit(self, laws: Laws) -> Limit:
        """u(0+)."""

    def fields(self) -> np.ndarray:
        """u0 as a field, for each term: a load gives each its own."""

    def loads(self) -> np.ndarray:
        """C_j u0 for each term, or the point mass that stands for it."""

    def terms_with_mass(self) -> list[bool]:
        """For each term, whether u0 is not zero where it is."""


def initial_state(problem: DiscreteProblem | DiscreteChain) -> InitialState:
    return _OfChain(problem) if isinstance(problem, DiscreteChain) else _OfSpecies(problem)


class _OfSpecies:
    def __init__(self, problem: DiscreteProblem) -> None:
        self._problem, self._operator = problem, problem.operators[0]
        self._onsets: dict[int, np.ndarray] = {}
        self._fields: np.ndarray | None = None

    def onset(self, index: int) -> np.ndarray:
        if index not in self._onsets:
            found = onset.plain_onset(self._operator, self._problem.vectors[index])
            self._onsets[index] = self._problem.unknowns.fill_tied(found)
        return self._onsets[index]

    def limit(self, laws: Laws) -> Limit:
        problem = self._problem
        if self._operator.constraints is not None or not onset.has_plain_onsets(laws):
            return onset.general_limit(problem, laws)
        size = problem.unknowns.local_size
        return onset.from_plain_onsets(problem.timeline, laws, self.onset, size)

    def fields(self) -> np.ndarray:
        if self._fields is None:
            self._fields = self._problem.unknowns.fill_tied(self._summed(self._field_of))
        return self._fields

    def loads(self) -> np.ndarray:
        return self._summed(lambda index: self._problem.vectors[index].loads)

    def terms_with_mass(self) -> list[bool]:
        return [self._problem.unknowns.peak(load) > 0 for load in self.loads()]

    def _summed(self, part_of: Callable[[int], np.ndarray]) -> np.ndarray:
        """Over the inputs that make up u0, as [term, unknown]."""
        inputs, terms = self._problem.timeline.inputs, len(self._operator.capacities)
        parts = (part_of(i) for i, item in enumerate(inputs) if isinstance(item, InitialValue))
        return sum(parts, np.zeros((terms, self._problem.unknowns.local_size)))

    def _field_of(self, index: int) -> np.ndarray:
        loads, _, field = self._problem.vectors[index]
        if len(field) or (len(loads) == 1 and self._operator.constraints is None):
            has_mass = np.array(self.terms_with_mass())[:, None]
            return has_mass * (field if len(field) else self.onset(index))
        return np.array([onset.term_field(self._operator, *pair) for pair in enumerate(loads)])


class _OfChain:
    """At t = 0 no species has felt another yet, so each answers for itself."""

    def __init__(self, problem: DiscreteChain) -> None:
        self._problem, self._members = problem, [*map(_OfSpecies, problem.members)]

    def onset(self, index: int) -> np.ndarray:
        species = self._problem.origins[index].species
        earlier = sum(origin.species < species for origin in self._problem.origins)
        return self._problem.placed(species, self._members[species].onset(index - earlier))

    def limit(self, laws: Laws) -> Limit:
        limits = [own.limit(own_laws(laws, i)) for i, own in enumerate(self._members)]
        known = [limit.values for limit in limits if limit.values is not None]
        if len(known) < len(limits):
            return Limit(None, any(limit.is_infinite for limit in limits))
        return Limit(stacked(known))

    def fields(self) -> np.ndarray:
        return self._by_term([member.fields() for member in self._members])

    def loads(self) -> np.ndarray:
        return self._by_term([member.loads() for member in self._members])

    def terms_with_mass(self) -> list[bool]:
        own = [member.terms_with_mass() for member in self._members]
        return [own[x.origin][x.region] for x in self._problem.lineages]

    def _by_term(self, own: list[np.ndarray]) -> np.ndarray:
        """Each term takes its origin's."""
        problem = self._problem
        return np.array(
            [problem.placed(x.origin, own[x.origin][x.region]) for x in problem.lineages]
        )
