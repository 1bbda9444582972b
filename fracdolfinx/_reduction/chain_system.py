"""An assembled chain, as it stands behind its solutions."""

from __future__ import annotations

from functools import partial

import numpy as np

from fracdolfinx._discrete.chain import DiscreteChain, stacked
from fracdolfinx._discrete.onset import Limit
from fracdolfinx._reduction.reducer import Route, reduce
from fracdolfinx._reduction.result import Reduction
from fracdolfinx._reduction.small.readings import Tested
from fracdolfinx._reduction.system import System, reused, tested_parts
from fracdolfinx._temporal.laws.storage import Amount, Laws, own_laws


class ChainSystem:
    """At t = 0 no species has felt another yet, so each one's own :class:`System` answers."""

    has_constraints = mixes_species = False

    def __init__(self, problem: DiscreteChain, route: Route) -> None:
        self._problem, self._route, self.comm = problem, route, problem.unknowns.comm
        self._members = [System(member, route) for member in problem.members]
        self._latest: Reduction | None = None
        self._users = 0

    def reduction(self, laws: Laws, amount: Amount) -> Reduction:
        """On the latest bases, if those are for these laws and meet the tolerance."""
        known = self._latest
        if known and known.model.laws == laws and (found := reused(known, laws, amount, self.comm)):
            return found
        self._latest = reduce(self._problem, laws, self._route, amount)
        return self._latest

    def onset(self, index: int) -> np.ndarray:
        species = self._problem.origins[index].species
        earlier = sum(origin.species < species for origin in self._problem.origins)
        return self._problem.placed(species, self._members[species].onset(index - earlier))

    def limit_at_zero(self, laws: Laws) -> Limit:
        limits = [own.limit_at_zero(own_laws(laws, i)) for i, own in enumerate(self._members)]
        known = [limit.values for limit in limits if limit.values is not None]
        if len(known) < len(limits):
            return Limit(None, any(limit.is_infinite for limit in limits))
        return Limit(stacked(known))

    def initial(self) -> np.ndarray:
        """For each term, its origin's u0."""
        return self._by_term([member.initial() for member in self._members])

    def initial_loads(self) -> np.ndarray:
        return self._by_term([member.initial_loads() for member in self._members])

    def terms_with_initial_mass(self) -> list[bool]:
        own = [member.terms_with_initial_mass() for member in self._members]
        return [own[x.origin][x.region] for x in self._problem.lineages]

    def tested(self, weight: np.ndarray, reduction: Reduction, stage: int) -> dict[int, Tested]:
        problem, weights = self._problem, self._problem.split(weight)
        tested_by = partial(problem.members[0].unknowns.apply, transposed=True)
        terms = [
            problem.placed(x.origin, tested_by(problem.capacity(x).petsc, weights[x.species]))
            for x in problem.lineages
        ]
        stiffness = [
            tested_by(problem.operator(i, stage).stiffness.petsc, own)
            for i, own in enumerate(weights)
        ]
        rows = np.array([*terms, stacked(stiffness)])
        return tested_parts(problem.unknowns, weight, rows, reduction, stage)

    def acquire(self) -> None:
        self._users += 1

    def release(self) -> None:
        self._users -= 1
        if self._users == 0:
            self._problem.destroy()

    def _by_term(self, own: list[np.ndarray]) -> np.ndarray:
        problem = self._problem
        return np.array(
            [problem.placed(x.origin, own[x.origin][x.region]) for x in problem.lineages]
        )
