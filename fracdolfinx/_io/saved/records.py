"""The reduced model as plain records of numbers, texts and arrays, and back."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import Any, get_args

from fracdolfinx import memory, signals
from fracdolfinx._io.saved.fitted import Fitted, FittedModel, fit_memory
from fracdolfinx._temporal.drive import Constant, Drive, Input, Kind, Sampled, Signal, Span
from fracdolfinx._temporal.history import PoleSum
from fracdolfinx._temporal.model import Model
from fracdolfinx._temporal.piecewise import Piecewise
from fracdolfinx._temporal.projection import Projection
from fracdolfinx._temporal.symbols import Memory, Symbols
from fracdolfinx._temporal.timeline import Timeline

Record = dict[str, Any]

# These are stored as their arguments. A file can name nothing else.
_MEMORIES: dict[str, Any] = {
    "caputo": memory.Caputo,
    "multi_term": memory.MultiTerm,
    "tempered": memory.Tempered,
    "fractional_mobile_immobile": memory.FractionalMobileImmobile,
    "first_order_exchange": memory.FirstOrderExchange,
}
_SIGNALS: dict[str, Any] = {
    "constant": Constant,
    "relaxation": signals.Relaxation,
    "exponential": signals.Exponential,
    "power": signals.Power,
    "pulse": signals.Pulse,
    "table": signals.Table,
}
_NAMES = {cls: name for name, cls in (_MEMORIES | _SIGNALS).items()}


@dataclass(frozen=True)
class _Recorded(Sampled):
    """A user's function, with its own limit at t = 0, which the pieces only come close to."""

    onset: tuple[float, float]

    def _onset(self) -> tuple[float, float]:
        return self.onset


def record_of(model: Model) -> Record:
    timeline = model.timeline
    return {
        "tol": timeline.tol,
        "t_range": list(timeline.span),
        "stage_starts": timeline.starts,
        "memory": _memory_record(model),
        "decay": model.symbols.decay,
        "immobile": model.immobile,
        "inputs": [
            {
                "kind": item.kind,
                "stages": [int(item.stages.start), int(item.stages.stop)],
                "signal": _signal_record(item.drive, timeline.span),
            }
            for item in timeline.inputs
        ],
        "projection": {
            "capacity": model.projection.capacity,
            "stiffness": model.projection.stiffness,
            "loads": model.projection.loads,
            "rounding": model.projection.rounding,
            "lifts": int(model.projection.lifts),
            "symmetric": bool(model.projection.symmetric),
            "checked": int(model.projection.checked),
            "inexactness": float(model.projection.inexactness),
            "conserved": int(model.projection.conserved),
        },
    }


def model_of(record: Record) -> Model:
    span, projection = Span(*record["t_range"]), Projection(**record["projection"])
    inputs = tuple(
        Input(
            item["kind"],
            Drive(_signal(**item["signal"]), span, record["tol"]),
            range(*item["stages"]),
        )
        for item in record["inputs"]
    )
    timeline, size = Timeline(inputs, record["stage_starts"], span, record["tol"]), projection.size
    if (
        projection.stiffness.shape != (len(timeline.starts), size, size)
        or projection.loads.shape != (len(inputs), size)
        or any(item.kind not in get_args(Kind) for item in inputs)
    ):
        raise ValueError("the parts of the model do not fit together")
    symbols = Symbols(_memory(**record["memory"]), record["decay"])
    kind = FittedModel if isinstance(symbols.memory, Fitted) else Model
    return kind(projection, timeline, symbols, record["immobile"])


def _memory_record(model: Model) -> Record:
    item: Any = model.symbols.memory
    if type(item) is memory.Distributed:
        item = item._terms
    if type(item) in _NAMES:
        return {"name": _NAMES[type(item)], **asdict(item)}
    return {"name": "poles", **asdict(item if isinstance(item, Fitted) else fit_memory(model))}


def _memory(name: str, **fields: Any) -> Memory:
    if name == "poles":
        return Fitted(PoleSum(**fields.pop("storage")), PoleSum(**fields.pop("initial")), **fields)
    return _MEMORIES[name](**fields)


def _signal_record(drive: Drive, span: Span) -> Record:
    signal: Any = drive.signal
    if type(signal) in _NAMES:
        record = {"name": _NAMES[type(signal)], **asdict(signal)}
    else:
        pieces = asdict(drive.pieces(span.last))
        record = {"name": "pieces", **pieces, "end": drive.end, "onset": signal._onset()}
    return record | ({"end": None} if record.get("end") == math.inf else {})


def _signal(name: str, **fields: Any) -> Signal:
    if fields.get("end", 0) is None:
        fields["end"] = math.inf
    if name == "pieces":
        end, (factor, exponent) = fields.pop("end"), fields.pop("onset")
        return _Recorded(Piecewise(**fields), end, (factor, exponent))
    return _SIGNALS[name](**fields)
