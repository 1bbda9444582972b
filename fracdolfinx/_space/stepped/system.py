"""A stepped statement during one solve, with the values that its coefficients have then."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from fracdolfinx._discrete.chain import stacked
from fracdolfinx._discrete.nonlinear import Moment, Restarts, Start
from fracdolfinx._errors import InputError
from fracdolfinx._linear.capacity import project
from fracdolfinx._linear.operator import Operator
from fracdolfinx._space.arguments.snapshot import Snapshot
from fracdolfinx._space.data.in_time import InitialVectors, restarts_of
from fracdolfinx._space.formulas.softening import Roughness
from fracdolfinx._space.reading.readers import Readers
from fracdolfinx._space.reading.shares import CellCapacities, shares_of_chain
from fracdolfinx._space.stepped.parts import Part, Sum
from fracdolfinx._space.stepped.signs import only_adds
from fracdolfinx._space.stepped.statement import SteppedStatement
from fracdolfinx._temporal.dense import TINY
from fracdolfinx._temporal.spans import Span

_TICK = 1e-6  # of t_range's first time, over which the rate of a c that holds the time is taken
_SAMPLES = 12  # times at which the data are looked at before a solve, beside those of each stage
_ROUNDING = 1e-9  # of the largest value, by which data may be negative
_JUST_AFTER = np.array([1e-40, 1e-30])  # of t_range's first time
_LEAST_ONSET = 0.25  # the first step is then about 1e-24 of that time
_HARDLY = 1e-100  # a softening that changes nothing
# For the field that stores a given mass, which is only a first guess and the value at t = 0.
_SOFT, _STORED, _MOST_ITERATIONS = 1e-4, 1e-9, 100


class SteppedSystem:
    """A ``NonlinearSystem``. Making it is collective.

    Attributes:
        data: Those of each species.
    """

    def __init__(self, statement: SteppedStatement, span: Span) -> None:
        self._statement, self._state, self._span = statement, statement.state, span
        self.species_count, self.reflects = len(statement.members), False
        self.is_rough = statement.roughness > Roughness.SMOOTH
        self.is_singular = statement.roughness is Roughness.SINGULAR
        self.can_be_used_up = any(x.roughness is Roughness.SINGULAR for x in statement.rest)
        self.has_plain_storage = all(x.is_affine for parts in statement.stored for x in parts)
        PETSc.garbage_cleanup(statement.blocks.comm)  # in parallel, dropped solutions wait for it
        for scheme in (member.formulation.scheme for member in statement.members):
            for check in scheme.checks:
                check(span)
            for update in scheme.updates:
                update()
        statement.copy_users_u()
        self._coefficients, self._loads = map(Snapshot, (statement.of_operator, statement.of_loads))
        with self.active():
            self._assemble()
        self.samples = samples = self._samples()
        self.reflects = self._holds_concentrations() and self._has_no_negative_data(samples)
        with self.active():
            for order, t in ((x, t) for x in statement.orders.values() for t in samples.tolist()):
                order.at(t)
            self.start = self._start()
        PETSc.garbage_cleanup(statement.blocks.comm)

    @contextmanager
    def active(self) -> Iterator[None]:
        with (
            self._coefficients.restored(),
            self._loads.restored(),
            self._state.borrowed(reflects=self.reflects),
        ):
            yield

    def readers(self) -> Readers:
        statement, shares = self._statement, self.data[0].shares
        if len(statement.lineages) > len(statement.members[0].formulation.terms):
            cells = [
                CellCapacities(x.blocks.spaces[0], x.capacities, x.blocks)
                for x in statement.species
            ]
            capacities = [data.operator.capacities for data in self.data]
            shares = [
                shares_of_chain(statement.blocks.spaces[0], statement.lineages, cells, capacities)
            ]
        readers = Readers.of(statement.blocks, shares, statement.clock)
        return replace(
            readers, coefficients=self._coefficients, loads=self._loads, state=self._state
        )

    def boundary_values(self, t: float) -> np.ndarray:
        return stacked([data.boundary_values(t) for data in self.data])

    def sources(self, t: float) -> np.ndarray:
        return stacked([data.sources(t) for data in self.data])

    def injections(self, times: np.ndarray) -> np.ndarray | None:
        if not any(data.has_injections for data in self.data):
            return None
        each = ([data.injections(t) for data in self.data] for t in times.tolist())
        return np.stack([*map(self._by_term, each)], axis=1)

    def orders(self, term: int, t: float) -> np.ndarray:
        return self._statement.orders[term].at(t)

    def residuals(self, field: np.ndarray, moment: Moment) -> list[np.ndarray]:
        self._state.enter(field, moment)
        return [
            densities()
            if (densities := self._densities.get(place))
            else own.value(field, moment.time)
            for place, own in enumerate([*self._stored, self._rest])
        ]

    def tested(self, term: int, derivatives: np.ndarray) -> np.ndarray:
        if (densities := self._densities.get(term)) is None:
            return derivatives
        return self.norm.unknowns.gathered(np.array([*map(densities.tested, derivatives)]))

    def jacobians(self, field: np.ndarray, moment: Moment, rate: float) -> list[PETSc.Mat]:
        self._state.enter(field, moment)
        for order in self._statement.orders.values():
            order.rate.value = rate
        return [own.jacobian(moment.time) for own in self._of_jacobians]

    def operator(self, jacobians: Sequence[PETSc.Mat]) -> Operator:
        return self._assembly.operator_of(jacobians)

    def _assemble(self) -> None:
        """Set up the matrices at u0. A wide softening keeps steep slopes out of the norm."""
        statement, count = self._statement, self.species_count
        field = stacked([own.data.initial.interpolant() for own in statement.species])
        peak = statement.blocks.comm.allreduce(np.abs(field).max(initial=0), max)
        fixed = [count * own.data.fixed + n for n, own in enumerate(statement.species)]
        self._state.enter(field, Moment(0.0, np.full(count, peak or 1.0)))
        self._assembly = assembly = statement.operators.assembly(np.sort(np.concatenate(fixed)))
        self.norm, self.first_operator = assembly.matrices.norm, assembly.matrices.operators[0]
        self.data = [
            own.data.in_time(
                assembly.matrices
                if own.operators is statement.operators
                else own.operators.assemble(own.data.fixed),
                self._span,
            )
            for own in statement.species
        ]

        def summed(parts: Sequence[Part]) -> Sum:
            return Sum(parts, self.norm.unknowns, assembly.assemble)

        self._stored, self._rest = [*map(summed, statement.stored)], summed(statement.rest)
        self._densities = {j: x.densities for j, x in statement.orders.items() if x.densities}
        self._of_jacobians = [
            weighted
            for j, own in enumerate([*self._stored, self._rest])
            for weighted in (
                map(summed, statement.orders[j].weighted) if j in statement.orders else [own]
            )
        ]
        own = restarts_of(
            [part.signal for part in statement.rest],
            [part.window.first for part in statement.rest],
            statement.clock.switches(statement.formulas, self._span.last),
        )
        each = zip(own, *(data.restarts for data in self.data), strict=True)
        self.restarts = Restarts(*(np.unique(np.concatenate(times)) for times in each))

    def _samples(self) -> np.ndarray:
        last = self._span.last
        edges = np.union1d(np.linspace(0, last, _SAMPLES), np.union1d(*self.restarts).clip(0, last))
        return np.union1d((edges[1:] + edges[:-1]) / 2, edges[1:])

    def _holds_concentrations(self) -> bool:
        return self.is_rough and any(part.role != "plain" for part in self._statement.parts)

    def _has_no_negative_data(self, times: np.ndarray) -> bool:
        statement, unknowns = self._statement, self.norm.unknowns
        fields = [data.initial.field for data in self.data]
        values = np.concatenate(
            [*fields, *(self.boundary_values(t)[unknowns.fixed] for t in times.tolist())]
        )
        mesh = statement.blocks.spaces[0].mesh
        return unknowns.peak(values.clip(max=0)) <= _ROUNDING * unknowns.peak(values) and all(
            only_adds(member.formulation, mesh, statement.clock, times)
            for member in statement.members
        )

    def _by_term(self, own: Sequence[np.ndarray]) -> np.ndarray:
        """From each species' [region, unknown]. A term has its origin's, in its species' place."""
        places = np.eye(self.species_count)
        lineages = self._statement.lineages
        return np.array(
            [np.outer(own[x.origin][x.region], places[x.species]).ravel() for x in lineages]
        )

    def _start(self) -> Start:
        initial = [data.initial for data in self.data]
        field, given = stacked([own.field for own in initial]), initial[0].loads
        stored = self._stored_at(field, 0.0)
        if given is not None and len(given) < len(self.data[0].operator.capacities):
            field = self._storing(given[0])
            stored = self._stored_at(field, 0.0)
        elif any(own.loads is not None for own in initial):
            loads = self._loads_by_term(initial)
            for term, lineage in enumerate(self._statement.lineages):
                if initial[lineage.origin].loads is not None:
                    stored[term] = loads[term]
            field = self._storing(self._of_own_terms(stored))
        rates = self._rates_from_v0(field)
        has_v0 = self.norm.unknowns.peak(rates) > 0
        return Start(
            field,
            stored,
            [*map(np.add, rates, self._rates_at_rest(field))],
            has_v0,
            self._onset(field),
        )

    def _onset(self, field: np.ndarray) -> float:
        """From the data's sizes at two times just after 0."""
        times, peak, sizes = _JUST_AFTER * self._span.first, self.norm.unknowns.peak, []
        for t in times.tolist():
            rest = self.residuals(field, Moment(t, np.ones(self.species_count)))[-1]
            injected = self.injections(np.array([t]))
            parts = (
                rest,
                self.sources(t),
                self.boundary_values(t),
                0 * rest if injected is None else injected,
            )
            sizes.append([*map(peak, parts)])
        early, late = np.array(sizes) + TINY
        onset = round(1 + min(np.log(late / early).min() / np.log(times[1] / times[0]), 0), 2)
        if onset < _LEAST_ONSET:
            raise InputError(
                f"the data grow like t^{onset - 1:.2f} towards t = 0, and time steps follow no "
                f"power below {_LEAST_ONSET - 1:.2f}; put their first moments into u0"
            )
        return float(onset)

    def _loads_by_term(self, initial: Sequence[InitialVectors]) -> np.ndarray:
        nothing = np.zeros((len(self.data[0].operator.capacities), len(initial[0].field)))
        return self._by_term([nothing if own.loads is None else own.loads for own in initial])

    def _rates_from_v0(self, field: np.ndarray) -> np.ndarray:
        """Each term's Jacobian times v0."""
        v0, unknowns = [data.initial_rate for data in self.data], self.norm.unknowns
        rate, loads = stacked([own.field for own in v0]), v0[0].loads
        if loads is not None and len(loads) < len(self.data[0].operator.capacities):
            rate = unknowns.fill_tied(project(self.first_operator, loads[0]))
        elif loads is not None or not unknowns.peak(rate):
            return self._loads_by_term(v0)
        self._state.enter(field, Moment(0.0, np.full(self.species_count, _HARDLY)))
        return np.array([unknowns.apply(own.jacobian(0.0), rate) for own in self._stored])

    def _rates_at_rest(self, field: np.ndarray) -> list[np.ndarray | float]:
        """What the time itself changes in each c_j, by a one-sided difference of second order."""
        statement, tick = self._statement, _TICK * self._span.first
        forms = (part.form for parts in statement.stored for part in parts)
        if not any(map(statement.clock.is_in, forms)):
            return [0.0] * len(statement.stored)
        by_term = zip(*(self._stored_at(field, n * tick) for n in range(3)), strict=True)
        return [
            0.0 if term in statement.orders else (4 * (once - now) - (twice - now)) / (2 * tick)
            for term, (now, once, twice) in enumerate(by_term)
        ]

    def _stored_at(self, field: np.ndarray, t: float) -> list[np.ndarray]:
        stored = self.residuals(field, Moment(t, np.full(self.species_count, _HARDLY)))[:-1]
        if self.norm.unknowns.ties is None or self._densities:
            return stored
        return [own.assembled(t) for own in self._stored]

    def _of_own_terms(self, stored: Sequence[np.ndarray]) -> np.ndarray:
        pairs = zip(stored, self._statement.lineages, strict=True)
        return np.sum([own for own, x in pairs if x.species == x.origin], axis=0)

    def _storing(self, load: np.ndarray) -> np.ndarray:
        """The u whose stored amounts add up to a load, by Newton's method with damping."""
        unknowns, lineages = self.norm.unknowns, self._statement.lineages
        if self.first_operator.constraints is not None:
            raise InputError("C is singular, so time steps need u0 as a field; give a Function")
        field = unknowns.fill_tied(project(self.first_operator, load))
        size = unknowns.peak(field) or 1.0

        def moment() -> Moment:
            return Moment(0.0, np.full(self.species_count, _SOFT * (unknowns.peak(field) or 1.0)))

        def excess(u: np.ndarray) -> np.ndarray:
            return self._of_own_terms(self.residuals(u, moment())[:-1]) - load

        for _ in range(_MOST_ITERATIONS):
            if (before := unknowns.peak(missing := excess(field))) <= _STORED * unknowns.peak(load):
                return field
            own = [
                x for x, at in zip(self._stored, lineages, strict=True) if at.species == at.origin
            ]
            matrices = [x.jacobian(0.0) for x in (*own, own[0])]  # K has the weight 0
            change = unknowns.fill_tied(project(self.operator(matrices), missing))
            while (
                unknowns.peak(excess(field - change)) >= before
                and unknowns.peak(change) > _STORED * size
            ):
                change /= 2
            field = field - change
        raise InputError("no field stores the mass that u0 gives; c must grow with u without bound")
