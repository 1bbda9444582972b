"""The reduced model as plain records of numbers, texts and arrays, and back."""

from __future__ import annotations

import math
from dataclasses import asdict, fields, replace
from typing import Any

from fracdolfinx import memory
from fracdolfinx._errors import InputError
from fracdolfinx._io.saved.fitted import Fitted, fit_memory
from fracdolfinx._temporal.drive import Constant, Drive, Sampled, Signal, Span
from fracdolfinx._temporal.handover import Carriers, Handover
from fracdolfinx._temporal.inputs import (
    BoundaryValue,
    InitialRate,
    InitialValue,
    InjectedMass,
    Input,
    Source,
)
from fracdolfinx._temporal.kernels import ExponentialSum
from fracdolfinx._temporal.kinds import MEMORIES, SIGNALS
from fracdolfinx._temporal.lineage import Lineage
from fracdolfinx._temporal.model import Layout, Model, Part
from fracdolfinx._temporal.piecewise import Piecewise
from fracdolfinx._temporal.projection import Projection
from fracdolfinx._temporal.storage import Inertia, Memory, StorageLaw
from fracdolfinx._temporal.timeline import Timeline

Record = dict[str, Any]

# These are stored as their arguments. A file can name nothing else.
_MEMORIES = {name: kind for name, kind in MEMORIES.items() if kind is not memory.Symbol}
_MEMORIES |= {"inertia": Inertia}
_SIGNALS = SIGNALS | {"constant": Constant}
_NAMES = {cls: name for name, cls in (_MEMORIES | _SIGNALS).items()}
_INPUTS: dict[str, Any] = {
    kind.name: kind for kind in (InitialValue, InitialRate, Source, InjectedMass, BoundaryValue)
}


def record_of(model: Model) -> Record:
    timeline = model.timeline
    terms = [_term_record(model, term) for term in range(len(model.laws))]
    return {
        "tol": timeline.tol,
        "t_range": list(timeline.span),
        "stage_starts": timeline.starts,
        "terms": terms,
        "amount": model.amount,
        "inputs": [_input_record(item, timeline.span) for item in timeline.inputs],
        "stages": [_stage_record(layout) for layout in model.layouts],
    }


def model_of(record: Record) -> Model:
    span, tol = Span(*record["t_range"]), record["tol"]
    inputs = tuple(_input(item, span, tol) for item in record["inputs"])
    timeline = Timeline(inputs, record["stage_starts"], span, tol)
    laws = tuple(_law(**term) for term in record["terms"])
    layouts = [_layout(**stage) for stage in record["stages"]]
    for _, indices, has_history, projection in (part for parts, _ in layouts for part in parts):
        loads = sum(inputs[index].load_count(len(laws)) for index in indices)
        if projection.matrices.shape != (len(laws) + 1, *projection.gram.shape) or not (
            has_history or projection.loads.shape == (loads, projection.size)
        ):
            raise InputError("the parts of the model do not fit together")
    return replace(Model.on(layouts, timeline, laws), amount=record["amount"])


def basis_sizes(model: Model) -> list[int]:
    """In the order in which a file holds the bases."""
    sizes = {part.basis: part.projection.size for stage in model.stages for part in stage.parts}
    return [sizes[index] for index in range(len(sizes))]


def _stage_record(layout: Layout) -> Record:
    parts = [
        {**part._asdict(), "projection": _projection_record(part.projection)}
        for part in layout.parts
    ]
    if layout.handover is None:
        return {"parts": parts, "handover": None}
    handover = {name: carriers._asdict() for name, carriers in layout.handover._asdict().items()}
    return {"parts": parts, "handover": handover}


def _projection_record(projection: Projection) -> Record:
    return {field.name: getattr(projection, field.name) for field in fields(projection)}


def _layout(parts: list[Record], handover: Record | None) -> Layout:
    return Layout(
        [
            Part(p["basis"], tuple(p["inputs"]), p["has_history"], Projection(**p["projection"]))
            for p in parts
        ],
        Handover(**{name: Carriers(**item) for name, item in handover.items()})
        if handover
        else None,
    )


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


def _term_record(model: Model, term: int) -> Record:
    law = model.laws[term]
    return {
        "memory": _memory_record(model, term),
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


def _memory_record(model: Model, term: int) -> Record:
    item: Any = model.laws[term].memory_without_functions
    if type(item) in _NAMES:
        return {"name": _NAMES[type(item)], **asdict(item)}
    return {
        "name": "poles",
        **asdict(item if isinstance(item, Fitted) else fit_memory(model, term)),
    }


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
