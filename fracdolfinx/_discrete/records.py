"""A timeline and its laws as plain records of numbers, texts and arrays, and back."""

from __future__ import annotations

import math
from dataclasses import asdict
from typing import Any

from fracdolfinx import memory
from fracdolfinx._kinds import MEMORIES, SIGNALS
from fracdolfinx._temporal.data.drive import Constant, Drive, Sampled, Signal
from fracdolfinx._temporal.data.inputs import (
    BoundaryValue,
    InitialRate,
    InitialValue,
    InjectedMass,
    Input,
    Source,
)
from fracdolfinx._temporal.data.timeline import Timeline
from fracdolfinx._temporal.inversion.piecewise import Piecewise
from fracdolfinx._temporal.laws.fitted import Fitted
from fracdolfinx._temporal.laws.kernels import ExponentialSum
from fracdolfinx._temporal.laws.lineage import Lineage
from fracdolfinx._temporal.laws.storage import (
    Amount,
    Inertia,
    Laws,
    Memory,
    Mixed,
    StorageLaw,
    VariableOrder,
)
from fracdolfinx._temporal.spans import Span

Record = dict[str, Any]

# These are stored as their arguments. A file can name nothing else.
_MEMORIES = {name: kind for name, kind in MEMORIES.items() if kind is not memory.Symbol}
_MEMORIES |= {"inertia": Inertia, "mixed": Mixed, "variable_order": VariableOrder}
_SIGNALS = SIGNALS | {"constant": Constant}
_NAMES = {cls: name for name, cls in (_MEMORIES | _SIGNALS).items()}
_INPUTS: dict[str, Any] = {
    kind.name: kind for kind in (InitialValue, InitialRate, Source, InjectedMass, BoundaryValue)
}


def record_of(timeline: Timeline, laws: Laws, amount: Amount) -> Record:
    """What the file of any engine has. A memory must hold no function."""
    return {
        "tol": timeline.tol,
        "t_range": list(timeline.span),
        "stage_starts": timeline.starts,
        "terms": [*map(_term_record, laws)],
        "amount": amount,
        "inputs": [_input_record(item, timeline.span) for item in timeline.inputs],
    }


def timeline_in(record: Record) -> Timeline:
    span, tol = Span(*record["t_range"]), record["tol"]
    inputs = tuple(_input(item, span, tol) for item in record["inputs"])
    return Timeline(inputs, record["stage_starts"], span, tol)


def laws_in(record: Record) -> Laws:
    return tuple(_law(**term) for term in record["terms"])


def holds_functions(law: StorageLaw) -> bool:
    return type(law.memory_without_functions) not in (*_NAMES, Fitted)


def _input_record(item: Input, span: Span) -> Record:
    steps = item.drive.steps
    return {
        "kind": item.name,
        "signal": _signal_record(item.drive, span),
        "steps": steps and {"starts": steps.starts, "values": steps.coefficients[:, 0]},
    }


def _input(record: Record, span: Span, tol: float) -> Input:
    steps = Piecewise.steps(**record["steps"]) if record["steps"] else None
    return _INPUTS[record["kind"]](Drive(_signal(**record["signal"]), span, tol, steps))


def _term_record(law: StorageLaw) -> Record:
    return {
        "memory": _memory_record(law.memory_without_functions),
        "decay": law.decay,
        "trapping": law.trapping,
        "starts_from_point": law.starts_from_point,
        "lineage": law.lineage and law.lineage._asdict(),
    }


def _law(memory: Record, lineage: Record | None = None, **given: Any) -> StorageLaw:
    if lineage is not None:
        rates: Record = {name: tuple(lineage[name]) for name in ("decays", "births")}
        given["lineage"] = Lineage(**lineage | rates)
    return StorageLaw(_memory(**memory), **given)


def _memory_record(item: Any) -> Record:
    return {"name": "poles" if isinstance(item, Fitted) else _NAMES[type(item)], **asdict(item)}


def _memory(name: str, **given: Any) -> Memory:
    if name == "poles":
        storage, initial = (ExponentialSum(**given.pop(key)) for key in ("storage", "initial"))
        return Fitted(storage, initial, **given)
    return _MEMORIES[name](**given)


def _signal_record(drive: Drive, span: Span) -> Record:
    signal: Any = drive.signal
    if type(signal) in _NAMES:
        record = {"name": _NAMES[type(signal)], **asdict(signal)}
    else:
        pieces = asdict(drive.pieces(span.last))
        record = {"name": "pieces", **pieces, "end": drive.end, "onset": drive.signal_onset}
    return record | ({"end": None} if record.get("end") == math.inf else {})


def _signal(name: str, **given: Any) -> Signal:
    if given.get("end", 0) is None:
        given["end"] = math.inf
    if name == "pieces":
        end, (factor, exponent) = given.pop("end"), given.pop("onset")
        return Sampled(Piecewise(**given), end, (factor, exponent))
    return _SIGNALS[name](**given)
