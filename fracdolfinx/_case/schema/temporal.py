"""Memories and signals. Their keys are the arguments of their classes."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import (
    TYPE_CHECKING,
    Annotated,
    Any,
    ClassVar,
    Literal,
    Union,
    get_args,
    get_origin,
    get_type_hints,
)

from pydantic import create_model

from fracdolfinx._case.entry import Entry
from fracdolfinx._case.schema.base import (
    ByKind,
    CaseTable,
    Either,
    File,
    Leaf,
    Number,
    Numbers,
    Several,
    key,
    required,
)
from fracdolfinx._case.schema.tables import Between, TableFile
from fracdolfinx._case.schema.values import (
    BySpecies,
    RegionalValue,
    Regions,
    Scalar,
    ScalarData,
    Staged,
    Value,
)
from fracdolfinx._kinds import MEMORIES, SIGNALS


class Arguments(CaseTable):
    """The arguments of the class ``builds``."""

    builds: ClassVar[Any]


def _arguments_of(kind: Any, /, **more: Any) -> Any:
    hints = get_type_hints(kind)
    for field in (field for field in dataclasses.fields(kind) if field.init):
        is_required = field.default is dataclasses.MISSING
        annotation = _annotation(hints[field.name])
        more[field.name] = (
            (annotation, required("")) if is_required else (annotation | None, key(""))
        )
    model = create_model(kind.__name__, __base__=Arguments, __doc__=kind.__doc__, **more)
    model.builds = kind
    return model


def _annotation(hint: Any) -> Any:
    for option in (hint, *get_args(hint)):
        if get_origin(option) is Literal:
            return Annotated[option, Leaf()]
    return Several[Number] if get_origin(hint) is Sequence else Number


def _memory(name: str) -> Any:
    kind = Annotated[Literal[name], Leaf()]  # type: ignore[valid-type]
    return _arguments_of(MEMORIES[name], kind=(kind, required("The kind of memory.")))


def _signal(name: str) -> Any:
    """Its arguments by name, or in a list."""
    return Annotated[Numbers | _arguments_of(SIGNALS[name]), Either()]


if TYPE_CHECKING:
    Memory = Arguments
    _Pulse = Any
    _Power = Any
    _Exponential = Any
    _Relaxation = Any
else:
    Memory = Annotated[Union[*map(_memory, MEMORIES)], ByKind()]
    _Pulse, _Power, _Exponential, _Relaxation = map(
        _signal, ("pulse", "power", "exponential", "relaxation")
    )
RegionalMemory = Annotated[Memory | Regions[Memory], Either()]


class TableRows(Arguments):
    """A signal from values at given times: 0 before the first, and the last after the last."""

    builds = SIGNALS["table"]
    times: Several[Number] = required("They must not fall.")
    values: Several[Number] = required("One for each time.")
    kind: Between = key("Between rows, interpolate or hold the earlier value.", "linear")


class NamedSignal(CaseTable):
    """A factor in time."""

    one_of = (tuple(SIGNALS),)
    pulse: _Pulse | None = key("1 between two times, and else 0. The end may be inf.")
    power: _Power | None = key("t to this power.")
    exponential: _Exponential | None = key("exp(−rate · t).")
    relaxation: _Relaxation | None = key("E_order(−rate · t^order).")
    table: Annotated[File | TableRows | TableFile, Either()] | None = key("Values at given times.")


_OfTime = Annotated[Entry, Leaf('a signal such as { pulse = [0, 1] }, or "sin(t)"', float | str)]
Signal = Annotated[_OfTime | NamedSignal, Either()]


class WithSignal(CaseTable):
    """A field with a factor in time."""

    value: ScalarData = required("The field, which may hold t.")
    signal: Signal | None = key("Its factor in time.")


Signalled = Annotated[
    Value | Regions[Value] | Staged[RegionalValue] | BySpecies[Scalar] | WithSignal, Either()
]
