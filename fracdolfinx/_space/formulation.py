"""An equation as its user has stated it, before anything is compiled."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple, Self

import ufl
from dolfinx.mesh import EntityMap

from fracdolfinx._errors import InputError
from fracdolfinx._space.arguments.clock import Clock
from fracdolfinx._space.arguments.kinds import Condition, Initial, Load
from fracdolfinx._space.arguments.laws import laws_of, with_memories, with_trapping
from fracdolfinx._space.arguments.snapshot import Computed, Variable
from fracdolfinx._space.arguments.terms import PointMass, Scalar, Stages, Term, staged
from fracdolfinx._space.arguments.unknown import unknowns_in
from fracdolfinx._space.elements.compiling import CompilerOptions
from fracdolfinx._space.elements.extra import NO_ENTRIES, ExtraEquations
from fracdolfinx._space.operators.matrices import AddedEntries
from fracdolfinx._temporal.laws.lineage import Lineage
from fracdolfinx._temporal.laws.storage import Laws, Memories, StorageLaw
from fracdolfinx._temporal.spans import Span

if TYPE_CHECKING:
    from dolfinx_mpc import MultiPointConstraint


@dataclass(frozen=True)
class Scheme:
    """What a maker of forms knows beside them.

    Attributes:
        is_monotone: Whether the matrices are to be made so.
        updates: Fill the Functions that follow from others, before each assembly.
        inputs: The Constants and Functions that they follow, where no form holds those.
        computed: Results that each solution keeps, as it keeps the coefficients of c and k.
        checks: Look at each t_range before it is solved for.
        has_penalty: Whether k has one so large that a basis would be lost in its rounding.
    """

    is_monotone: bool = False
    updates: Sequence[Callable[[], object]] = ()
    inputs: Sequence[Variable] = ()
    computed: Sequence[Computed] = ()
    checks: Sequence[Callable[[Span], object]] = ()
    has_penalty: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Formulation:
    """The arguments of a problem, with c as terms. A nonlinear problem's F stands for k.

    Attributes:
        sorbed: For each term in the cells, a linear form that holds an ``Unknown``, and adds to
            what is stored.
        extra: Those of any unknowns that belong to no cell.
    """

    terms: Sequence[Term]
    k: ufl.Form | Stages
    L: Load | Sequence[Load] | None
    u0: Initial
    v0: Initial
    bcs: Sequence[Condition]
    trapping: bool | None
    clock: Clock
    decay: Scalar = 0
    space_power: float = 1
    mpc: MultiPointConstraint | None = None
    entity_maps: Sequence[EntityMap] | None = None
    compiler: CompilerOptions = field(default_factory=CompilerOptions)
    scheme: Scheme = field(default_factory=Scheme)
    sorbed: Sequence[ufl.Form] = ()
    extra: ExtraEquations | None = None

    def __post_init__(self) -> None:
        if any(map(self.clock.is_in, [self.decay, *(term.decay for term in self.terms)])):
            raise InputError(
                "decay holds the time, but it cannot change; give a number, or write a reaction "
                "into the other form"
            )

    @property
    def laws(self) -> Laws:
        """With the present values of any Constants."""
        laws = laws_of(self.terms, self.decay, self.clock)
        return with_trapping(laws, self.trapping, starts_from_point=isinstance(self.u0, PointMass))

    @property
    def added_entries(self) -> AddedEntries | None:
        if self.extra is None:
            return None
        in_cells = [NO_ENTRIES] * (len(self.terms) - 1)
        return AddedEntries([*in_cells, self.extra.capacity], self.extra.stiffness)

    @property
    def needs_steps(self) -> bool:
        """Whether bilinear forms are not all there is to it, or do not stay as they are."""
        forms = [*(term.form for term in self.terms), *staged(self.k).values]
        is_nonlinear = bool(self.sorbed or unknowns_in(self.L))
        has_variable_order = any(law.has_variable_order for law in self.laws)
        changes = has_variable_order or any(map(self.clock.is_in, forms))
        return is_nonlinear or changes or self.scheme.has_penalty

    @property
    def suits_steps(self) -> bool:
        """Whether time steps could stand in for a basis. Waves would take too many."""
        is_plain = self.space_power == 1 and not self.scheme.is_monotone
        return is_plain and all(law.has_real_singularities for law in self.laws)

    def under(self, memory: Memories) -> Self:
        """With another memory, or with one for each term. A variable order stays if it is given."""
        pairs = zip(self.terms, with_memories(self.laws, memory), strict=True)
        terms = [x if law.has_variable_order else replace(x, memory=law.memory) for x, law in pairs]
        return replace(self, terms=terms)


class Member(NamedTuple):
    """One species of a chain. Its ``decay`` adds to its formulation's, which makes no daughters."""

    formulation: Formulation
    name: str = ""
    decay: float = 0.0
    parent: int | None = None
    mass_yield: float = 1.0


def laws_of_chain(members: Sequence[Member]) -> Laws:
    """In each region, one for each species, and one for each of its ancestors."""
    own = [member.formulation.laws for member in members]
    found: list[StorageLaw] = []
    for region in range(len(own[0])):
        terms_of: list[range] = []  # for each species, the places of its terms in this region
        for species, member in enumerate(members):
            first, decay = len(found), own[species][region].decay + member.decay
            lineage = Lineage(species, species, region)
            found.append(replace(own[species][region], decay=decay, lineage=lineage))
            if (parent := member.parent) is not None:
                birth = member.mass_yield * members[parent].decay
                for term in terms_of[parent] if birth else ():
                    law = found[term]
                    assert law.lineage is not None
                    lineage = law.lineage.continued(species, law.decay, birth, term)
                    found.append(replace(law, decay=decay, lineage=lineage))
            terms_of.append(range(first, len(found)))
    return tuple(found)


def clock_of(members: Sequence[Member]) -> Clock:
    """One for all species, of which some may have no time."""
    clocks = [member.formulation.clock for member in members]
    time = next((clock.time for clock in clocks if clock.time is not None), None)
    return Clock(time, [follow for clock in clocks for follow in clock.followers])


def members_under(members: Sequence[Member], memory: Memories) -> list[Member]:
    return [member._replace(formulation=member.formulation.under(memory)) for member in members]
