"""The reduced model as plain records, and back."""

from __future__ import annotations

from dataclasses import replace

from fracdolfinx._discrete.records import Record, holds_functions, laws_in, record_of, timeline_in
from fracdolfinx._errors import InputError
from fracdolfinx._reduction.saved.symbols import fit_memory
from fracdolfinx._reduction.small.handover import Carriers, Handover
from fracdolfinx._reduction.small.model import Part, ReducedModel, StageBases
from fracdolfinx._reduction.small.projection import Projection
from fracdolfinx._reduction.small.thinning import Thinning

# These are the format. A file of an earlier version may lack those that have a default.
_PROJECTION_KEYS = (
    *("matrices", "gram", "loads", "rounding", "prescribed", "symmetric", "checked"),
    *("checked_otherwise", "inexactness", "conserved", "sketches", "load_sketches"),
    *("has_constraints", "power", "species", "species_scales"),
)


def model_record(model: ReducedModel) -> Record:
    laws = tuple(
        replace(law, memory=fit_memory(model, term)) if holds_functions(law) else law
        for term, law in enumerate(model.laws)
    )
    stages = [_stage_record(bases) for bases in model.stage_bases]
    return record_of(model.timeline, laws, model.amount) | {"stages": stages}


def model_of(record: Record) -> ReducedModel:
    timeline, laws = timeline_in(record), laws_in(record)
    stage_bases = [_stage_bases(**stage) for stage in record["stages"]]
    for part in (part for parts, _ in stage_bases for part in parts):
        loads = sum(timeline.inputs[index].load_count(len(laws)) for index in part.inputs)
        projection = part.projection
        if projection.matrices.shape != (len(laws) + 1, *projection.gram.shape) or not (
            part.has_history or projection.loads.shape == (loads, projection.size)
        ):
            raise InputError("the parts of the model do not fit together")
    return ReducedModel.on(stage_bases, timeline, laws, record["amount"])


def _stage_record(bases: StageBases) -> Record:
    parts = [
        {
            "basis": part.basis,
            "inputs": part.inputs,
            "has_history": part.has_history,
            "projection": {key: getattr(part.projection, key) for key in _PROJECTION_KEYS},
            "thinning": None if part.thinning is None else _thinning_record(part.thinning),
        }
        for part in bases.parts
    ]
    if bases.handover is None:
        return {"parts": parts, "handover": None}
    fields, loads = ({"maps": x.maps, "sketches": x.sketches} for x in bases.handover)
    return {"parts": parts, "handover": {"fields": fields, "loads": loads}}


def _thinning_record(thinning: Thinning) -> Record:
    return {"mixtures": thinning.mixtures, "coordinates": thinning.coordinates}


def _part(record: Record) -> Part:
    thinning = record.get("thinning")
    return Part(
        record["basis"],
        tuple(record["inputs"]),
        record["has_history"],
        Projection(**record["projection"]),
        None if thinning is None else Thinning(**thinning),
    )


def _stage_bases(parts: list[Record], handover: Record | None) -> StageBases:
    found = [*map(_part, parts)]
    if handover is None:
        return StageBases(found, None)
    return StageBases(
        found, Handover(Carriers(**handover["fields"]), Carriers(**handover["loads"]))
    )
