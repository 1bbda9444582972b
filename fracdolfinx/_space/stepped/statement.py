"""Any problem as forms in one u: checked once, and assembled at any u and t."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import ufl
from dolfinx import fem

from fracdolfinx._errors import InputError
from fracdolfinx._space.arguments.kinds import listed
from fracdolfinx._space.arguments.snapshot import Variable, variables_of
from fracdolfinx._space.arguments.terms import Stages, staged
from fracdolfinx._space.arguments.unknown import unknowns_in
from fracdolfinx._space.data.inputs import Data
from fracdolfinx._space.data.loads import staged_loads, windows_of
from fracdolfinx._space.elements.blocks import Blocks, is_zero
from fracdolfinx._space.elements.extra import NO_ENTRIES
from fracdolfinx._space.formulas.softening import Roughness
from fracdolfinx._space.formulas.state import Role, State
from fracdolfinx._space.formulation import Member, clock_of, laws_of_chain, members_under
from fracdolfinx._space.operators.matrices import AddedEntries
from fracdolfinx._space.operators.operator_forms import OperatorForms
from fracdolfinx._space.operators.ties import check_mpc
from fracdolfinx._space.stepped.orders import ChangingOrder
from fracdolfinx._space.stepped.parts import Part
from fracdolfinx._temporal.laws.lineage import Lineage
from fracdolfinx._temporal.laws.storage import Laws, Memories, lineages_of

# The default tol. A jump or a cusp shakes u as it passes each point of quadrature, by about the
# mesh's error, and steps that follow all of that are very many. Only lines have finer meshes.
_TOL, _SINGULAR_ON_A_LINE, _SINGULAR = 1e-6, 1e-4, 1e-3


class SpeciesData(NamedTuple):
    """One species on its own space: its data, and the capacities that place them."""

    blocks: Blocks
    capacities: list[ufl.Form]
    operators: OperatorForms
    data: Data


class SteppedStatement:
    """One equation; or, if its ``members`` have names, a chain on a space with a component each.

    Forms are bilinear, or hold the user's ``functions`` for u. ``J`` has the stages of such an F.

    Attributes:
        stored, rest: The parts of each term's c_j, and those of F.
        orders: By the places of their terms, those that change.
        operators: Of the first part of each c_j, and of the first species' F. They set the
            pattern of all matrices, and the norm.
    """

    power = 1.0

    def __init__(
        self,
        blocks: Blocks,
        members: Sequence[Member],
        functions: Sequence[fem.Function] = (),
        J: Stages | None = None,
    ) -> None:
        self.blocks, self.members, self.clock = blocks, list(members), clock_of(members)
        self._names = [member.name for member in members if member.name]
        self.state = State(blocks, self.clock, functions, self._names)
        self._check_support()
        self._copies = {u: u.copy() for u in functions}
        self.lineages, first = lineages_of(self.laws), members[0].formulation
        self.stored = [*map(self._stored, self.lineages)]
        if any(is_zero(parts[0].jacobian) for parts in self.stored):
            raise InputError("c does not hold u; write it with the Function u, as u * v * dx")
        stages = [[*self._stages(species, J)] for species in range(len(members))]
        self.starts = sorted({part.window.first for own in stages for part in own})
        of_extra = [[*self._of_extra(species)] for species in range(len(members))]
        self.rest = [part for own in (*stages, *of_extra) for part in own] + [*self._kinetics()]
        self.orders = {
            place: ChangingOrder(first.terms[place].memory, self.stored[place], self.state)
            for place, law in enumerate(self.laws)
            if law.has_variable_order
        }
        pairs = zip(self.stored, self.lineages, strict=True)
        own_terms = [parts[0] for parts, x in pairs if x.species == x.origin]
        capacities, added = [part.jacobian for part in own_terms], None
        if first.extra is not None:
            by_part = own_terms, of_extra[0], self.parts
            added = AddedEntries(*([part.entries for part in parts] for parts in by_part))
        stiffness = Stages([x.window.first for x in stages[0]], [x.jacobian for x in stages[0]])
        self.operators = OperatorForms(
            blocks,
            capacities,
            stiffness,
            1.0,
            first.mpc,
            is_monotone=False,
            name="F (or k), or its derivative at u0,",
            added=added,
        )
        self.species = [self._data(member, capacities) for member in members]
        self._check_densities()

    @property
    def laws(self) -> Laws:
        """With the present values of any Constants."""
        return laws_of_chain(self.members) if self._names else self.members[0].formulation.laws

    @property
    def roughness(self) -> Roughness:
        return max(part.roughness for part in self.parts)

    @property
    def usual_tol(self) -> float:
        if self.roughness is not Roughness.SINGULAR:
            return _TOL
        return _SINGULAR_ON_A_LINE if self.blocks.dimension == 1 else _SINGULAR

    @property
    def parts(self) -> list[Part]:
        return [part for parts in (*self.stored, self.rest) for part in parts]

    @cached_property
    def formulas(self) -> list[Any]:
        """All forms and orders, in which the time may stand."""
        terms = self.members[0].formulation.terms
        return [
            *(part.form for part in self.parts),
            *(terms[place].memory for place in self.orders),
        ]

    @cached_property
    def of_operator(self) -> list[Variable]:
        computed = [x for member in self.members for x in member.formulation.scheme.computed]
        given = [part.given for part in self.rest]
        return [*self._of_users([self.formulas, given]), *computed]

    @cached_property
    def of_loads(self) -> list[Variable]:
        return self._of_users([(x.formulation.L, x.formulation.bcs) for x in self.members])

    def under(self, memory: Memories) -> Self:
        """A copy with another memory, or with one for each term."""
        changed = copy.copy(self)
        changed.members = members_under(self.members, memory)
        if {j for j, law in enumerate(changed.laws) if law.has_variable_order} != set(self.orders):
            raise InputError("a variable order cannot be replaced; state the problem again")
        return changed

    def stepped(self) -> Self:
        return self

    def with_parts(self, changed: Callable[[Part], Part]) -> Self:
        """A copy whose parts couple the same unknowns."""
        other = copy.copy(self)
        other.stored = [[*map(changed, parts)] for parts in self.stored]
        other.rest = [*map(changed, self.rest)]
        return other

    def copy_users_u(self) -> None:
        """Before a solve, which overwrites it. u0 and v0 read the copy."""
        for u, kept in self._copies.items():
            kept.x.array[:] = u.x.array

    def _of_copies(self, initial: Any) -> Any:
        if isinstance(initial, list | tuple):
            return type(initial)(map(self._of_copies, initial))
        is_ufl = isinstance(initial, ufl.Form | ufl.core.expr.Expr)
        return (
            ufl.replace(initial, self._copies) if is_ufl and self.state.is_in(initial) else initial
        )

    def _of_users(self, items: Any) -> list[Variable]:
        return [x for x in variables_of(items) if not self.state.is_changing(x)]

    def _part(
        self,
        form: ufl.Form,
        name: str,
        origin: int,
        species: int,
        role: Role = "plain",
        **given: Any,
    ) -> Part:
        written, roughness = self.state.written(form, origin, species, role)
        was_bilinear = is_zero(form) or any(x.number() == 1 for x in form.arguments())
        return Part(self.state, written, name, role, roughness, was_bilinear, **given)

    def _stored(self, lineage: Lineage) -> list[Part]:
        (species, origin, region, *_), own = lineage, self.members[lineage.origin].formulation
        entries = added.capacities[region] if (added := own.added_entries) else NO_ENTRIES
        entries = entries.among(len(self.members), species, origin)
        parts = [self._part(own.terms[region].form, "c", origin, species, entries=entries)]
        if region < len(own.sorbed):
            parts.append(self._part(own.sorbed[region], "sorbed", origin, species, "sorbed"))
        return parts

    def _stages(self, species: int, J: Stages | None) -> Iterator[Part]:
        stages = staged(self.members[species].formulation.k)
        for form, window in zip(stages.values, windows_of(stages), strict=True):
            given = J.after(window.first) if J else None
            yield self._part(form, "F", species, species, window=window, given=given)

    def _of_extra(self, species: int) -> Iterator[Part]:
        """The extra unknowns' part of each stage. Their term lends its form, which is 0."""
        own = self.members[species].formulation
        windows, form = windows_of(staged(own.k)), own.terms[-1].form
        for entries, window in zip(own.extra.stiffness, windows, strict=True) if own.extra else ():
            entries = entries.among(len(self.members), species, species)
            yield self._part(form, "F", species, species, window=window, entries=entries)

    def _kinetics(self) -> Iterator[Part]:
        """The sources that hold u."""
        for species, member in enumerate(self.members):
            loads = filter(unknowns_in, listed(member.formulation.L))
            for _, signal, window, form in staged_loads(loads):
                yield self._part(
                    -form, "source", species, species, "source", signal=signal, window=window
                )

    def _data(self, member: Member, capacities: list[ufl.Form]) -> SpeciesData:
        own, blocks, operators = member.formulation, self.blocks, self.operators
        if self._names:
            capacities = [term.form for term in own.terms]
            blocks = Blocks.of(capacities, [], None, own.compiler)
            operators = OperatorForms(
                blocks,
                capacities,
                staged(capacities[0]),
                1.0,
                None,
                is_monotone=False,
                added=own.added_entries,
            )
        loads = [load for load in listed(own.L) if not unknowns_in(load)]
        orders = [term.memory for term in own.terms]
        for name, given in {"L": loads, "a Dirichlet value": own.bcs, "the order": orders}.items():
            if unknowns_in(given) or self.state.is_in(given):
                raise InputError(f"{name} holds u, but only c and F can; write that part into F")
        data = Data(
            blocks,
            capacities,
            self.clock,
            L=loads,
            u0=self._of_copies(own.u0),
            v0=self._of_copies(own.v0),
            bcs=own.bcs,
            extra=own.extra,
        )
        return SpeciesData(blocks, capacities, operators, data)

    def _check_support(self) -> None:
        why = "this equation needs time steps, which"
        for own in (member.formulation for member in self.members):
            if own.space_power != 1:
                raise InputError(f"{why} cannot take a space_power; leave it out")
            if own.scheme.is_monotone:
                raise InputError(f"{why} do not have the monotone scheme; leave it out")
            if own.mpc is not None:
                check_mpc(own.mpc, self.blocks)
        if self._names and any(law.has_variable_order for law in self.laws):
            raise InputError("a chain of species cannot have an order that changes; give a number")

    def _check_densities(self) -> None:
        if any(x.densities for x in self.orders.values()) and self.species[0].data.places_mass:
            raise InputError(
                "under an order that depends on x, a point mass, a linear form as u0 and an "
                "injection have no order of their own; give fields, and plain sources"
            )
