"""All the data of a problem, as the inputs of one solve."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl

from fracdolfinx._discrete.problem import InputVectors, Matrices
from fracdolfinx._errors import InputError
from fracdolfinx._linear.operator import Operator
from fracdolfinx._space.arguments.clock import Clock
from fracdolfinx._space.arguments.kinds import listed
from fracdolfinx._space.arguments.snapshot import variables_of
from fracdolfinx._space.data.dirichlet import Dirichlet
from fracdolfinx._space.data.in_time import DataInTime, InitialVectors
from fracdolfinx._space.data.initial import InitialData
from fracdolfinx._space.data.loads import Loads
from fracdolfinx._space.data.merging import merged
from fracdolfinx._space.data.varying import Varying, separated
from fracdolfinx._space.elements.blocks import Blocks
from fracdolfinx._space.elements.extra import ExtraEquations
from fracdolfinx._space.operators.operator_forms import OperatorForms
from fracdolfinx._space.reading.shares import Shares, Splitter
from fracdolfinx._temporal.data.inputs import InitialRate, InitialValue
from fracdolfinx._temporal.data.timeline import Timeline
from fracdolfinx._temporal.spans import Span


class Inputs(NamedTuple):
    timeline: Timeline
    vectors: list[InputVectors]  # for each of the timeline's inputs
    shares: list[Shares] | None  # for each block, if there are several terms


class Data:
    """Checked and compiled once; read, with the current coefficients, at each solve."""

    def __init__(
        self,
        blocks: Blocks,
        cs: Sequence[ufl.Form],
        clock: Clock,
        *,
        L: Any,
        u0: Any,
        v0: Any,
        bcs: Any,
        extra: ExtraEquations | None,
    ) -> None:
        self._clock = clock
        self._splitter = splitter = Splitter(blocks, cs) if len(cs) > 1 else None
        self._loads = Loads(blocks, listed(L), splitter, clock)
        self._dirichlet = Dirichlet(blocks, listed(bcs), clock)
        self.initial = InitialData(InitialValue, u0, blocks, splitter, cs, extra)
        self.rate = InitialData(InitialRate, v0, blocks, splitter)
        starts_with_it = any(variable is clock.time for variable in variables_of([u0, v0]))
        self.holds_time = self._loads.holds_time or self._dirichlet.holds_time or starts_with_it

    @property
    def fixed(self) -> np.ndarray:
        """This rank's Dirichlet unknowns."""
        return self._dirichlet.fixed

    @property
    def places_mass(self) -> bool:
        """Whether any comes as a load, and not as a field."""
        return self.initial.is_load or self._loads.has_injections

    def in_time(self, matrices: Matrices, span: Span) -> DataInTime:
        """For time steps. The time must be 0."""
        operator, unknowns = matrices.operators[0], matrices.unknowns
        shares, initial = self.shares(operator), []
        for data in self.initial, self.rate:
            loads = data.load(operator, shares)
            field = data.field(operator) if loads is None else None
            initial.append(
                InitialVectors(np.zeros(unknowns.local_size) if field is None else field, loads)
            )
        fixed = [*self._dirichlet.data(span), *self._loads.data(unknowns, shares)]
        return DataInTime(
            operator,
            shares,
            initial[0],
            initial[1],
            fixed,
            self._varying(matrices, shares, span.last),
        )

    def read(self, forms: OperatorForms, matrices: Matrices, span: Span, tol: float) -> Inputs:
        operator, unknowns = matrices.operators[0], matrices.unknowns
        shares = self.shares(operator)
        data = [*self._dirichlet.data(span), *self._loads.data(unknowns, shares)]
        with self._clock.at(0.0):
            data += [
                x
                for initial in (self.initial, self.rate)
                for x in initial.data(forms, operator, shares)
            ]
        # A stage that starts after t_range is solved for as long again.
        end = span.last + (forms.starts[-1] if forms.starts[-1] >= span.last else 0.0)
        varying = self._varying(matrices, shares, end)
        data += [
            x for item in varying for x in separated(item, matrices, Span(span.first, end), tol)
        ]
        inputs, vectors = merged(data, unknowns, span, tol)
        if operator.power != 1 and any(item.lifts for item in inputs):
            raise InputError(
                "under space_power, Dirichlet values must be 0; solve for u less the steady "
                "solution that has yours"
            )
        return Inputs(Timeline(inputs, forms.starts, span, tol), vectors, shares)

    def shares(self, operator: Operator) -> list[Shares] | None:
        diagonals = [term.diagonal for term in operator.capacities]
        return None if self._splitter is None else self._splitter.shares(diagonals)

    def _varying(
        self, matrices: Matrices, shares: list[Shares] | None, end: float
    ) -> list[Varying]:
        loads = self._loads.varying(matrices.unknowns, shares, end)
        return [*loads, self._dirichlet.varying(end)] if self._dirichlet.holds_time else loads
