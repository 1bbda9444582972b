"""Where a Function stands in an equation, and what its changes there do to some sums."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from fracdolfinx._derivatives.origin import nudged
from fracdolfinx._derivatives.slopes import Slopes, Tests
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
_UNSOFTENED = 1e-100


class Load(NamedTuple):
    """One that holds the Function, and the species that it belongs to."""

    species: int
    staged: StagedLoad


class EquationSlopes:
    """``data`` are those of each species. All methods are collective, and borrow the state.

    Attributes:
        loads: Those that hold the Function.
    """

    def __init__(
        self, slopes: Slopes, statement: SteppedStatement, data: Sequence[DataInTime]
    ) -> None:
        self._slopes, self._statement, self._data = slopes, statement, data
        self._count = len(statement.members)
        self.loads = [*loads_with(slopes, statement)]
        self._check_shares()
        self._of_fields = [
            [self._field_matrix(species, is_rate=is_rate) for species in range(self._count)]
            for is_rate in (False, True)
        ]

    def is_in(self, parts: Sequence[Part]) -> bool:
        return self._slopes.is_in([part.form for part in parts])

    def is_at_start(self, *, is_rate: bool) -> bool:
        """Whether it may bear on what is stored at t = 0, or on its rate."""
        statement = self._statement
        if is_rate and not any(law.oscillates for law in statement.laws):
            return False
        given = [x.formulation.v0 if is_rate else x.formulation.u0 for x in statement.members]
        return self._slopes.is_in(given) or any(map(self.is_in, statement.stored))

    def add_parts(
        self, parts: Sequence[Part], field: np.ndarray, moment: Moment, tests: Tests
    ) -> None:
        """Of some parts of the equation, at a u and a time."""
        self._add_parts(self._slopes, parts, field, moment, tests)

    def add_load(self, load: Load, tests: Sequence[Tests]) -> None:
        """A source has one set of test functions, and an injection one for each term."""
        species, (kind, _, _, form) = load
        if kind is InjectedMass:
            self._add_placed(form, species, tests)
        else:
            own = self._statement.species[species].blocks
            self._slopes.add(form, own, self._of_species(tests[0], species))

    def add_start(self, tests: Sequence[Tests], *, is_rate: bool) -> None:
        """Of what each term stores at t = 0, or of its rate."""
        statement, slopes = self._statement, self._slopes
        vectors = [x.initial_rate if is_rate else x.initial for x in self._data]
        for species, member in enumerate(statement.members):
            given = member.formulation.v0 if is_rate else member.formulation.u0
            if slopes.is_in(given) and isinstance(given, ufl.Form | PlacedMass):
                self._add_placed(getattr(given, "form", given), species, tests)
        field, matrices = stacked([own.field for own in vectors]), self._of_fields[is_rate]
        moment = Moment(0.0, np.full(self._count, _UNSOFTENED))
        follows = any(matrix is not None for matrix in matrices)
        by_u = [Slopes(u, len(slopes.local)) for u in statement.state.functions] * follows
        for parts, lineage, own in zip(statement.stored, statement.lineages, tests, strict=True):
            if vectors[lineage.origin].loads is None:
                for target in (slopes, *by_u):
                    self._add_parts(target, parts, field, moment, own)
                if is_rate:  # that of c at v0, less what c has without u
                    self._add_parts(slopes, parts, 0 * field, moment, Tests(-own.merged()))
        if follows:
            by_field = np.hstack([own.owned() for own in by_u])
            for species, matrix in enumerate(matrices):
                if matrix is not None:
                    slopes.local += by_field[:, species :: self._count] @ matrix

    def _add_parts(
        self, slopes: Slopes, parts: Sequence[Part], field: np.ndarray, moment: Moment, tests: Tests
    ) -> None:
        acting = [x for x in parts if acts_at(x.window, moment.time) and slopes.is_in(x.form)]
        if acting:
            self._statement.state.enter(field, moment)
        for part in acting:
            slopes.add(
                part.form, self._statement.blocks, tests.times(factor_at(part.signal, moment.time))
            )

    def _add_placed(self, form: ufl.Form, species: int, tests: Sequence[Tests]) -> None:
        """Mass that the terms of its place share. Those of descendants have it too."""
        blocks, shares = self._statement.species[species].blocks, self._data[species].shares

        def weigh(region: int, block: int, part: ufl.Form) -> Any:
            return shares[block].weighted(part, region) if shares else part

        for (own, origin, region, *_), by_term in zip(self._statement.lineages, tests, strict=True):
            if origin == species:
                of_term = self._of_species(by_term, own)
                self._slopes.add(form, blocks, of_term, partial(weigh, region), region)

    def _of_species(self, tests: Tests, species: int) -> Tests:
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
            if forms and self._slopes.is_in([forms, own.capacities]):
                raise InputError(
                    "with several terms, a linear form as u0 or v0 has no derivative by a Function "
                    "in it or in c; give a Function in the solution's space"
                )
            if own.data.places_mass and self._slopes.is_in(own.capacities):
                with nudged(self._slopes.function):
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
            self._slopes.function,
        )
        formulation, name = self._statement.members[species].formulation, "v0" if is_rate else "u0"
        initial, given = (
            (own.data.rate, formulation.v0) if is_rate else (own.data.initial, formulation.u0)
        )
        if initial.is_load or not self._slopes.is_in([given, own.capacities]):
            return None
        values = given if own.blocks.is_mixed and isinstance(given, list | tuple) else [given]
        pairs = zip(values, own.blocks.spaces, strict=False)
        matrix = None
        if self._slopes.is_in(given):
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
        function, Q = self._slopes.function, self._slopes.function.function_space
        shape = owned_size(V), len(function.x.array)
        if value is function and Q == V:
            return sparse.eye_array(*shape, format="csr")
        if not (self._slopes.is_in(value) and V.element.interpolation_ident and Q.mesh is V.mesh):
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


def loads_with(slopes: Slopes, statement: SteppedStatement) -> Iterator[Load]:
    """Those that hold u are parts of the equation."""
    for species, member in enumerate(statement.members):
        plain = [load for load in listed(member.formulation.L) if not unknowns_in(load)]
        yield from (Load(species, x) for x in staged_loads(plain) if slopes.is_in(x.form))


def _unknowns_by_cell(V: fem.FunctionSpace) -> np.ndarray:
    nodes, size = V.dofmap.list, V.dofmap.bs
    return np.asarray(
        (size * nodes[:, :, None] + np.arange(size)).reshape(len(nodes), size * nodes.shape[1])
    )
