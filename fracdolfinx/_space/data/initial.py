"""An initial value, or an initial rate, as a load for each term."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fracdolfinx._discrete.problem import InputVectors
from fracdolfinx._errors import InputError, InputTypeError
from fracdolfinx._linear.capacity import project
from fracdolfinx._linear.inner_product import weights_of
from fracdolfinx._linear.operator import Operator
from fracdolfinx._space.arguments.terms import PlacedMass, PointMass
from fracdolfinx._space.data.conserving import ConservedField, can_conserve
from fracdolfinx._space.data.loads import LoadReader, check_arrival, load_reader
from fracdolfinx._space.data.merging import ALWAYS, Datum
from fracdolfinx._space.elements.assembly import Reader, finite_everywhere, linear_reader
from fracdolfinx._space.elements.blocks import Blocks
from fracdolfinx._space.elements.extra import ExtraEquations
from fracdolfinx._space.elements.interpolation import interpolator
from fracdolfinx._space.elements.rows import owned_size
from fracdolfinx._space.operators.operator_forms import OperatorForms
from fracdolfinx._space.reading.shares import Shares, Splitter
from fracdolfinx._temporal.data.drive import Constant
from fracdolfinx._temporal.data.inputs import InitialRate, InitialValue

_NAMES = {InitialValue: "u0", InitialRate: "v0"}


class InitialData:
    """Checked and compiled once; read, with the current coefficients, at each solve.

    A field keeps the mass that it has under the forms ``cs``. Without them it is interpolated.
    """

    def __init__(
        self,
        kind: type[InitialValue | InitialRate],
        value: Any,
        blocks: Blocks,
        splitter: Splitter | None,
        cs: Sequence[ufl.Form] = (),
        extra: ExtraEquations | None = None,
    ) -> None:
        self._extra = extra
        self._kind, self._name, self._blocks = kind, _NAMES[kind], blocks
        self._value, self._conserved = value, dict[int, ConservedField]()
        self._load: LoadReader | None = None
        self._projected: Reader | None = None
        self._fields: list[Callable[[], fem.Function]] = []
        if isinstance(value, ufl.Form) and splitter is not None:
            self._projected = linear_reader(value, blocks, self._name)
        elif isinstance(value, ufl.Form | fem.Form | PointMass | PlacedMass):
            form = value.form if isinstance(value, PlacedMass) else value
            self._load = load_reader(form, blocks, splitter, self._name)
        elif not (isinstance(value, int | float) and value == 0):
            by_block = [blocks.split(c, 2, "c") for c in cs]
            for i, (part, V) in enumerate(zip(self._by_block(value), blocks.spaces, strict=True)):
                self._fields.append(interpolator(part, V, self._name))
                if (own := [c[i, i] for c in by_block if (i, i) in c]) and can_conserve(part, V):
                    self._conserved[i] = ConservedField(part, V, own, blocks, self._name)

    def data(
        self, forms: OperatorForms, operator: Operator, shares: list[Shares] | None
    ) -> list[Datum]:
        """None for zero, and else one."""
        unknowns = operator.unknowns
        nothing = known = np.zeros((0, unknowns.local_size))
        if self._load is not None:
            loads = self._placed(self._load, operator, shares)
        elif (field := self.field(operator)) is not None:
            loads = forms.capacity_loads(operator, field)
            # The field itself stands for u(0+), unless ties change it.
            known = field[None] if self._kind is InitialValue and unknowns.ties is None else nothing
        else:
            return []
        return [Datum(self._kind, Constant(), ALWAYS, InputVectors(loads, nothing, known))]

    @property
    def is_load(self) -> bool:
        return self._load is not None or self._projected is not None

    def load(self, operator: Operator, shares: list[Shares] | None) -> np.ndarray | None:
        """None for a field. Else it has a row for each term, or one for the sum of several."""
        if self._projected is not None:
            return operator.unknowns.gathered(self._projected()[None])
        return None if self._load is None else self._placed(self._load, operator, shares)

    def interpolant(self) -> np.ndarray:
        """The values at the nodes, of a value that is a field."""
        parts = [update().x.array for update in self._fields]
        sizes = map(owned_size, self._blocks.spaces)
        owned = [part[:size] for part, size in zip(parts, sizes, strict=False)]
        values = np.concatenate(owned) if owned else np.zeros(self._blocks.local_size)
        return finite_everywhere(values, self._blocks.comm, self._name)

    def field(self, operator: Operator) -> np.ndarray | None:
        """Several terms need u0 itself, so a linear form l is solved for it: c(u0, v) = l(v)."""
        if self._projected is not None:
            if operator.constraints is not None:
                raise InputError(
                    f"several terms with a singular sum cannot solve a linear form for "
                    f"{self._name}; give it as a Function or an expression"
                )
            unknowns = operator.unknowns
            return unknowns.fill_tied(project(operator, unknowns.gathered(self._projected())))
        if not self._fields:
            field = self._with_extra(np.zeros(self._blocks.local_size))
            return field if self._extra and operator.unknowns.peak(field) else None
        is_fixed = np.isin(np.arange(self._blocks.local_size), operator.unknowns.fixed)
        parts = []
        for i, (update, rows) in enumerate(zip(self._fields, self._blocks.slices, strict=True)):
            field = update()
            finite_everywhere(field.x.array, self._blocks.comm, self._name)
            if i in self._conserved:
                field = self._conserved[i](field, is_fixed[rows])
            parts.append(field.x.array[: owned_size(field.function_space)])
        return self._with_extra(np.concatenate(parts))

    def _with_extra(self, field: np.ndarray) -> np.ndarray:
        if self._extra is not None:
            field[len(field) - len(self._extra.initial) :] = self._extra.initial
        return field

    def _placed(
        self, read: LoadReader, operator: Operator, shares: list[Shares] | None
    ) -> np.ndarray:
        loads = operator.unknowns.gathered(read(shares))
        check_arrival(self._value, loads, operator.unknowns, self._name)
        if self._extra is not None:
            loads[-1] += (
                self._with_extra(np.zeros(loads.shape[1])) * operator.capacities[-1].diagonal
            )
        if operator.constraints is not None:
            loads *= weights_of(operator.capacities) > 0
        return loads

    def _by_block(self, value: Any) -> list[Any]:
        count = len(self._blocks.spaces)
        if not self._blocks.is_mixed or isinstance(value, int | float):
            return [value] * count
        if not isinstance(value, tuple | list) or len(value) != count:
            raise InputError(
                f"{self._name} must be a tuple with a value for each of {count} blocks"
            )
        if any(isinstance(part, ufl.Form | PointMass) for part in value):
            raise InputTypeError(
                f"a linear form or a PointMass stands for all of {self._name}, not for one block; "
                "a PointMass takes a mass for each block"
            )
        return list(value)
