"""What a case takes from a MODFLOW model, and which of its keys replace parts of that model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fracdolfinx._adaptivity.estimate import spread
from fracdolfinx._case.entry import Entry
from fracdolfinx._errors import InputError
from fracdolfinx.forms._flow.water import Kind, water_of

if TYPE_CHECKING:
    from fracdolfinx.sites import Modflow

_MOST_TIMES, _MOST_FIELDS = 1000, 100  # of a model's, for the tables and for the field files
# For each part of a transport model, the keys that replace it.
_KEYS = {
    "porosity": ["equation.capacity"],
    "linear sorption": ["equation.capacity", "equation.sorbed"],
    "sorption": ["equation.sorbed"],
    "decay": ["equation.decay", "equation.reaction", "species"],
    "production": ["equation.source"],
    "diffusion": ["equation.diffusion"],
    "dispersivity": ["equation.dispersivity"],
    "ic": ["initial"],
    "ist": ["equation.order", "equation.memory"],
    "cnc": ["boundary"],
    "src": ["injection"],
    "times": ["output.times"],
    "obs": ["output.probes"],
}
# Of those, the parts that no keyword of a Transport replaces; and those of the first species alone.
_LEFT_OUT = {"ic", "decay", "ist", "cnc", "src"}
_OF_FIRST = "ic", "ssm", "cnc", "src", "production"


class Account(NamedTuple):
    """In words."""

    taken: list[str]
    replaced: list[str]


def names_a_model(document: Entry) -> bool:
    return document.child("flow").child("modflow").value is not None


def with_defaults(document: Entry, output: Mapping[str, Any]) -> Entry:
    """A case with a model may leave out its memory, and take keys of ``[output]`` from it."""
    tables = [document.child(name, {}).value for name in ("equation", "output")]
    if not (names_a_model(document) and all(isinstance(table, dict) for table in tables)):
        return document
    equation, given = tables
    classical = {} if "memory" in equation else {"order": 1}
    fields = (
        {"fields": output["fields"]} if given.get("fields") is True and "fields" in output else {}
    )
    completed = {"equation": classical | equation, "output": {**output, **given, **fields}}
    return replace(document, value=document.value | completed)


class StatedModel:
    """``document`` is the case as it was written.

    Attributes:
        has_transport: Whether a transport model has been read.
        output: The keys of ``[output]`` that the model gives.
    """

    def __init__(self, model: Modflow, document: Entry) -> None:
        from fracdolfinx.sites._modflow.flow import contents_of

        self._model, self._document, self._contents = model, document, dict(contents_of(model))
        self.has_transport, self.output = "porosity" in self._contents, dict[str, Any]()
        if not (self.has_transport or self._has(*_KEYS["ist"])):
            raise document.child("equation").error(
                "one of the keys order, memory is needed, since there is no transport model to "
                "give the equation; state it, or name that model as transport in [flow]"
            )
        if model.observations:
            self._contents["obs"] = f"{len(model.observations)} observation(s) (OBS)"
            self.output["probes"] = {name: {"well": name} for name in model.observations}
        if self.has_transport:
            self._contents["times"] = "the output times (TDIS, OC)"
        if self.has_transport and not self._has("output.times"):
            fields = spread(model.saved_times, _MOST_FIELDS)
            has_curves = model.observations or self._has("output.probes")
            times = spread(model.times if has_curves else model.saved_times, _MOST_TIMES)
            self.output |= {"times": np.union1d(times, fields).tolist(), "fields": fields.tolist()}

    @property
    def account(self) -> Account:
        found = Account([], [])
        for part, words in self._contents.items():
            if key := next(filter(self._has, self._keys_for(part)), None):
                found.replaced.append(f"{words} by {key}")
            else:
                found.taken.append(words)
        return found

    def for_species(self, model: Modflow, species: int) -> Modflow:
        """The model on any mesh, without what the case replaces."""
        replaced = sorted(part for part in _LEFT_OUT if self._has(*_KEYS[part]))
        return model.without(*replaced, *(_OF_FIRST if species else ()))

    def check_amounts(self) -> None:
        """Refuse a probe of the immobile or the total amount, if the model has stores beside it."""
        for part in ("ist", "sorption"):
            if part in self._contents and not self._has(*_KEYS[part]):
                raise InputError(
                    f"with the model's {self._contents[part]}, no concentration stands for that "
                    "mass; use an integral, or the budget"
                )

    def _keys_for(self, part: str) -> Iterator[str]:
        if not part.startswith("water "):
            yield from _KEYS[part]
            return
        package = part.removeprefix("water ")
        for name, entry in self._document.child("flow").child("concentration", {}).named().items():
            if name.lower() == package and entry.child("auxiliary").value is None:
                yield f"flow.concentration.{name}"
        if water_of(self._model).kinds[package] is Kind.RECHARGE:
            yield "equation.recharge_concentration"

    def _has(self, *keys: str) -> bool:
        for key in keys:
            entry = self._document
            for name in key.split(".", 2):
                entry = entry.child(name)
            if entry.value is not None:
                return True
        return False
