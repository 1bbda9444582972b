"""Rewrite the model of a version 1 file in today's form.

Version 1 has one term, and one basis for all inputs and stages. Today's model can have those too.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fracdolfinx._discrete.onset import Limit, from_plain_onsets
from fracdolfinx._discrete.records import Record
from fracdolfinx._errors import InputError
from fracdolfinx._reduction.bases.growth import check_size, check_size_otherwise
from fracdolfinx._reduction.saved.models import model_of
from fracdolfinx._reduction.saved.version_2 import migrated_record
from fracdolfinx._reduction.small.model import ReducedModel, StageBases
from fracdolfinx._temporal.laws.fitted import Fitted

# A basis that ends because its corrections dwindle to 1e-13 has a last one below 1e-6, since each
# is at least the square of the one before. One that ends 100 times higher is invariant.
_ABRUPT = 1e-4
_BOUNDED_ORDER = 0.02  # a g that is flatter than this power, where its fit ends, has a finite limit


def unknowns_touched(old: Record, vectors: np.ndarray) -> int:
    """How many of this rank's unknowns any free column has."""
    return int(np.count_nonzero(vectors[old["projection"]["lifts"] :].any(axis=0)))


def migrated_model(old: Record, touched: int) -> ReducedModel:
    """A basis is complete if it has as many free columns as they touch unknowns, on all ranks."""
    projection, starts = old["projection"], old["stage_starts"]
    if len(projection["stiffness"]) != len(starts):
        raise InputError("the parts of the model do not fit together")
    memory = {key: value for key, value in old["memory"].items() if key != "onset"}
    has_load = [item["kind"] != "dirichlet" for item in old["inputs"]]
    stages = [
        {"parts": [_part(projection, stage, has_load)], "handover": None}
        for stage in range(len(starts))
    ]
    inputs = [_input(item, starts) for item in old["inputs"]]
    terms = [{"memory": memory, "decay": old["decay"]}]
    model = model_of(migrated_record({**old, "terms": terms, "inputs": inputs, "stages": stages}))
    is_complete = touched <= len(projection["capacity"]) - projection["lifts"]
    return model if is_complete else _with_honest_check(model)


def limit_at_zero(
    old: Record, model: ReducedModel, onsets: dict[int, np.ndarray], size: int
) -> Limit:
    """u(0+). A fitted memory has each input's factor in it, but wrongly so if its g is bounded."""
    (law,) = model.laws
    if not isinstance(law.memory, Fitted):
        return from_plain_onsets(model.timeline, model.laws, onsets.__getitem__, size)
    if (factors := old["memory"]["onset"]) is None:
        return Limit(None, is_infinite=True)
    early, later = (law.eigenvalue_at(factor * law.memory.shortest) for factor in (1, 100))
    if np.log(early / later) / np.log(100) < _BOUNDED_ORDER:
        return Limit(None)
    return Limit(sum((factors[index] * onset for index, onset in onsets.items()), np.zeros(size)))


def _part(old: Record, stage: int, has_load: list[bool]) -> Record:
    rounding = old["rounding"][stage]
    projection = {
        "matrices": np.array([old["capacity"], old["stiffness"][stage]]),
        "gram": old["capacity"],
        "loads": old["loads"][np.array(has_load, dtype=bool)],
        "rounding": np.array([np.zeros_like(rounding), rounding]),
        "prescribed": old["lifts"],
        "symmetric": old["symmetric"],
        "checked": old["checked"],
        "checked_otherwise": old["checked"],
        "inexactness": old.get("inexactness", 0.0),
        "conserved": old.get("conserved", 0),
    }
    inputs = list(range(len(has_load)))
    return {"basis": 0, "inputs": inputs, "has_history": stage > 0, "projection": projection}


def _input(old: Record, starts: np.ndarray) -> Record:
    """An input that acted in some stages has a step of 1 in those, and of 0 in the others."""
    values = np.isin(np.arange(len(starts)), range(*old["stages"])).astype(float)
    has_steps = old["kind"] != "initial" and not values.all()
    return {**old, "steps": {"starts": starts, "values": values} if has_steps else None}


def _with_honest_check(model: ReducedModel) -> ReducedModel:
    """Version 1 let a basis be its own check once it had converged, also for other memories."""
    projection = model.stages[0].parts[0].projection
    size, prescribed, is_staged = projection.size, projection.prescribed, len(model.stages) > 1
    has_converged = projection.checked == size
    if has_converged and not is_staged and _ends_abruptly(model):
        return model
    most = check_size_otherwise if has_converged or is_staged else check_size
    otherwise = min(projection.checked, most(size, prescribed))
    stage_bases = [
        StageBases(
            [part._replace(projection=replace(part.projection, checked_otherwise=otherwise))], None
        )
        for (part,), _ in model.stage_bases
    ]
    return ReducedModel.on(stage_bases, model.timeline, model.laws, model.amount)


def _ends_abruptly(model: ReducedModel) -> bool:
    """Whether every column matters at some time. The first may be a constant that does not."""
    amplitudes = replace(model, amount="resident").amplitudes(model.timeline.samples)
    ((part, _, found),) = amplitudes.summands
    weights = np.abs(found.values[:, 0]) * part.projection.scales
    matters = (weights >= _ABRUPT * amplitudes.sizes[:, None]).any(axis=0)
    return bool(matters[part.projection.prescribed + 1 :].all())
