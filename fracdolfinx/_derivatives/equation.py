"""Where a Function stands in an equation, and what its changes there do to some sums."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from fracdolfinx._derivatives.gradients import Gradients, TestFunctions
from fracdolfinx._derivatives.origin import nudged
from fracdolfinx._discrete.chain import stacked
from fracdolfinx._discrete.nonlinear import Moment
from fracdolfinx._errors import InputError
from fracdolfinx._space.arguments.kinds import listed
from fracdolfinx._space.arguments.terms import PlacedMass
from fracdolfinx._space.arguments.unknown import unknowns_in
from fracdolfinx._space.data.in_time import DataInTime, acts_at, factor_at
from fracdolfinx._space.data.loads import StagedLoad, staged_loads
from fracdolfinx._space.elements.compiling import compile_expression
from fracdolfinx._space.elements.rows import owned_size
from fracdolfinx._space.stepped.parts import Part
from fracdolfinx._space.stepped.statement import SteppedStatement
from fracdolfinx._temporal.data.inputs import InjectedMass

_AGREEMENT = 1e-3  # of a small change, with its linear prediction
_ROUNDING = 1e-13  # of a field
_UNSOFTENED = 1e-100  # a width of the softening that changes no formula


class Load(NamedTuple):
    """One that holds the Function, and the species that it belongs to."""

    species: int
    staged: StagedLoad


class EquationGradients:
    """``data`` are those of each species. All methods are collective, and borrow the state.

    Attributes:
        loads: The loads that hold the Function.
    """

    def __init__(
        self, gradients: Gradients, statement: SteppedStatement, data: Sequence[DataInTime]
    ) -> None:
        self._gradients, self._statement, self._data = gradients, statement, data
        self._count = len(statement.members)
        self.loads = [*loads_with(gradients, statement)]
        self._check_shares()
        self._of_fields = [
            [self._field_matrix(species, is_rate=is_rate) for species in range(self._count)]
            for is_rate in (False, True)
        ]

    def is_in(self, parts: Sequence[Part]) -> bool:
        return self._gradients.is_in([part.form for part in parts])

    def is_at_start(self, *, is_rate: bool) -> bool:
        """Whether it may bear on what is stored at t = 0, or on its rate."""
        statement = self._statement
        if is_rate and not any(law.oscillates for law in statement.laws):
            return False
        given = [x.formulation.v0 if is_rate else x.formulation.u0 for x in statement.members]
        return self._gradients.is_in(given) or any(map(self.is_in, statement.stored))

    def add_parts(
        self, parts: Sequence[Part], field: np.ndarray, moment: Moment, tests: TestFunctions
    ) -> None:
        """Of some parts of the equation, at a u and a time."""
        self._add_parts(self._gradients, parts, field, moment, tests)

    def add_load(self, load: Load, tests: Sequence[TestFunctions]) -> None:
        """A source has one set of test functions, and an injection one for each term."""
        species, (kind, _, _, form) = load
        if kind is InjectedMass:
            self._add_placed(form, species, tests)
        else:
            own = self._statement.species[species].blocks
            self._gradients.add(form, own, self._of_species(tests[0], species))

    def add_start(self, tests: Sequence[TestFunctions], *, is_rate: bool) -> None:
        """Add the change of what each term stores at t = 0, or of its rate.

        That is c(q, u0(q)), so it has ∂c/∂q at u0, and ∂c/∂u times the derivative of the field.
        """
        statement, gradients = self._statement, self._gradients
        vectors = [x.initial_rate if is_rate else x.initial for x in self._data]
        for species, member in enumerate(statement.members):
            given = member.formulation.v0 if is_rate else member.formulation.u0
            if gradients.is_in(given) and isinstance(given, ufl.Form | PlacedMass):
                self._add_placed(getattr(given, "form", given), species, tests)
        field, matrices = stacked([own.field for own in vectors]), self._of_fields[is_rate]
        moment = Moment(0.0, np.full(self._count, _UNSOFTENED))
        follows = any(matrix is not None for matrix in matrices)
        by_u = [Gradients(u, len(gradients.local)) for u in statement.state.functions if follows]
        for parts, lineage, own in zip(statement.stored, statement.lineages, tests, strict=True):
            if vectors[lineage.origin].loads is None:
                for target in (gradients, *by_u):
                    self._add_parts(target, parts, field, moment, own)
                if is_rate:  # that of c at v0, less what c has without u
                    self._add_parts(
                        gradients, parts, 0 * field, moment, TestFunctions(-own.merged())
                    )
        if follows:
            by_field = np.hstack([own.owned() for own in by_u])
            for species, matrix in enumerate(matrices):
                if matrix is not None:
                    gradients.local += by_field[:, species :: self._count] @ matrix

    def _add_parts(
        self,
        gradients: Gradients,
        parts: Sequence[Part],
        field: np.ndarray,
        moment: Moment,
        tests: TestFunctions,
    ) -> None:
        acting = [x for x in parts if acts_at(x.window, moment.time) and gradients.is_in(x.form)]
        if acting:
            self._statement.state.enter(field, moment)
        for part in acting:
            gradients.add(
                part.form, self._statement.blocks, tests.times(factor_at(part.signal, moment.time))
            )

    def _add_placed(self, form: ufl.Form, species: int, tests: Sequence[TestFunctions]) -> None:
        """Mass that the terms of its place share. Those of descendants have it too."""
        blocks, shares = self._statement.species[species].blocks, self._data[species].shares

        def weigh(region: int, block: int, part: ufl.Form) -> Any:
            return shares[block].weighted(part, region) if shares else part

        for (own, origin, region, *_), by_term in zip(self._statement.lineages, tests, strict=True):
            if origin == species:
                of_term = self._of_species(by_term, own)
                self._gradients.add(form, blocks, of_term, partial(weigh, region), region)

    def _of_species(self, tests: TestFunctions, species: int) -> TestFunctions:
        return tests._replace(vectors=tests.vectors[:, species :: self._count])

    def _check_shares(self) -> None:
        """Terms that overlap share what is put into a cell by their capacities."""
        for own, data, member in zip(
            self._statement.species, self._data, self._statement.members, strict=True
        ):
            given = [member.formulation.u0, member.formulation.v0]
            forms = [item for item in given if isinstance(item, ufl.Form)]
            if data.shares is None:
                continue
            if forms and self._gradients.is_in([forms, own.capacities]):
                raise InputError(
                    "with several terms, a linear form as u0 or v0 has no derivative by a Function "
                    "in it or in c; give a Function in the solution's space"
                )
            if own.data.places_mass and self._gradients.is_in(own.capacities):
                with nudged(self._gradients.function):
                    pairs = zip(own.data.shares(data.operator) or (), data.shares, strict=True)
                change = max(np.abs(x.cells - y.cells).max(initial=0) for x, y in pairs)
                if own.blocks.comm.allreduce(change, max) > _ROUNDING:
                    raise InputError(
                        "this Function decides how terms share a point mass or an injection, so "
                        "it has no derivative; give that mass as a field or as a plain source"
                    )

    def _field_matrix(self, species: int, *, is_rate: bool) -> sparse.csr_array | None:
        """The derivatives of a species' initial field, as [its unknown, that of the Function]."""
        own, data, function = (
            self._statement.species[species],
            self._data[species],
            self._gradients.function,
        )
        formulation, name = self._statement.members[species].formulation, "v0" if is_rate else "u0"
        initial, given = (
            (own.data.rate, formulation.v0) if is_rate else (own.data.initial, formulation.u0)
        )
        if initial.is_load or not self._gradients.is_in([given, own.capacities]):
            return None
        values = given if own.blocks.is_mixed and isinstance(given, list | tuple) else [given]
        pairs = zip(values, own.blocks.spaces, strict=False)
        matrix = None
        if self._gradients.is_in(given):
            matrix = sparse.vstack([self._interpolation(*pair) for pair in pairs], format="csr")
        if (before := initial.field(data.operator)) is None:
            return None
        with nudged(function) as change:
            actual = initial.field(data.operator) - before
        predicted, peak = (
            0 * actual if matrix is None else matrix @ change,
            data.operator.unknowns.peak,
        )
        if peak(actual - predicted) > _AGREEMENT * peak(predicted) + _ROUNDING * peak(before):
            raise InputError(
                f"{name} is a formula whose values at the nodes are adjusted to keep its mass, so "
                f"it has no derivative by this Function; give {name} as a Function in the "
                f"solution's space, or as the linear form c({name}, v)"
            )
        return matrix

    def _interpolation(self, value: Any, V: fem.FunctionSpace) -> sparse.csr_array:
        """The derivatives of a formula at the nodes. It is 0 where they are not known."""
        function, Q = self._gradients.function, self._gradients.function.function_space
        shape = owned_size(V), len(function.x.array)
        if value is function and Q == V:
            return sparse.eye_array(*shape, format="csr")
        if not (
            self._gradients.is_in(value) and V.element.interpolation_ident and Q.mesh is V.mesh
        ):
            return sparse.csr_array(shape)
        slope = ufl.algorithms.expand_derivatives(
            ufl.derivative(value, function, ufl.TestFunction(Q))
        )
        cells = np.arange(len(V.dofmap.list), dtype=np.int32)
        table = compile_expression(slope, V.element.interpolation_points, V.mesh.comm).eval(
            V.mesh, cells
        )
        rows, columns = (_unknowns_by_cell(space) for space in (V, Q))
        table = table.reshape(rows.size, columns.shape[1])
        owned, places = np.unique(rows, return_index=True)  # any one cell of each
        owned, places = owned[owned < shape[0]], places[owned < shape[0]]
        entries = np.repeat(owned, columns.shape[1]), columns[places // rows.shape[1]].ravel()
        return sparse.csr_array((table[places].ravel(), entries), shape)


def loads_with(gradients: Gradients, statement: SteppedStatement) -> Iterator[Load]:
    """The loads that hold the Function. A load that holds u is a part of the equation instead."""
    for species, member in enumerate(statement.members):
        plain = [load for load in listed(member.formulation.L) if not unknowns_in(load)]
        yield from (Load(species, x) for x in staged_loads(plain) if gradients.is_in(x.form))


def _unknowns_by_cell(V: fem.FunctionSpace) -> np.ndarray:
    nodes, size = V.dofmap.list, V.dofmap.bs
    return np.asarray(
        (size * nodes[:, :, None] + np.arange(size)).reshape(len(nodes), size * nodes.shape[1])
    )
