"""The concentrations of the packages' water: auxiliary variables, and the SPC files of SSM."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fracdolfinx._io.encoding import decode
from fracdolfinx._space.arguments.terms import Stages
from fracdolfinx._temporal.data.drive import Signal
from fracdolfinx.forms._flow.grid_model import Scheduled
from fracdolfinx.forms._flow.rates import NO_RATES, Rates
from fracdolfinx.sites._modflow import inputs, schedules
from fracdolfinx.sites._modflow.gwt import Gwt, flow_name, unsupported
from fracdolfinx.sites._modflow.listed import CELL, ENTRY, IS_MOVED, LABEL, Listed
from fracdolfinx.sites._modflow.simulation import FlowModel, Simulation
from fracdolfinx.sites._modflow.stages import Stage

# FloPy drops this word as it reads the line.
_MIXED = re.compile(r"(?im)^\s*(\S+)\s+spc6\s+filein\s+[^#!\n]*\smixed\b")


class Ssm(NamedTuple):
    """By the flow's packages.

    Attributes:
        auxiliary: The variable that holds the concentration.
        files: FloPy's SPC package.
        capped: Those whose water takes no more than that concentration away.
    """

    auxiliary: dict[str, str]
    files: dict[str, Any]
    capped: set[str]


class Concentrations(NamedTuple):
    """Stages of the entries of a package's water with a concentration for each, times a signal."""

    starts: Sequence[float]
    waters: Sequence[Listed]
    values: Sequence[np.ndarray]
    signal: Signal | None = None

    def brought(self, label: int | None = None) -> Scheduled:
        """The mass rates of all entries, or of those with a boundname."""
        found: dict[float, Rates] = {}
        for start, (keys, rates), values in zip(*self[:3], strict=True):
            is_own = (
                (rates * values != 0) & (rates > 0) & (label is None or keys[:, LABEL] == label)
            )
            found[start] = Rates(keys[is_own, CELL], (rates * values)[is_own])
        return Scheduled(schedules.without_repeats(found, schedules.are_same), self.signal)

    def caps(self) -> Stages:
        """In each cell, the mean for the water that leaves."""
        found = []
        for (keys, rates), values in zip(self.waters, self.values, strict=True):
            leaves = (rates < 0) & (keys[:, IS_MOVED] == 0)
            cells, places = np.unique(keys[leaves, CELL], return_inverse=True)
            masses, totals = (np.bincount(places, x[leaves]) for x in (rates * values, rates))
            found.append(Rates(cells, masses / totals))
        return Stages(self.starts, found)


def read_ssm(gwt: Gwt, simulation: Simulation) -> Ssm:
    found = Ssm({}, {}, set())
    for model, (_, _, given) in gwt.all("ssm"):
        for package, kind, variable in inputs.rows_of(given.sources.get_data()):
            found.auxiliary[name := flow_name(simulation, model, package, "ssm")] = variable.lower()
            found.capped.update([name] * (kind.lower() == "auxmixed"))
        if files := inputs.rows_of(given.fileinput.get_data()):
            mixed = _MIXED.findall(decode(Path(given.get_file_path()).read_bytes()).lower())
        for package, file, *_ in files:
            name = flow_name(simulation, model, package, "ssm")
            found.files[name] = inputs.package_in(given.parent.packagelist, file)
            found.capped.update([name] * (package.lower() in mixed))
    return found


def of_auxiliary(name: str, stages: Sequence[Stage]) -> Concentrations:
    """A period in which the package has no entries may lack the variable too."""
    waters = [stage.lists["water", name] for stage in stages]
    lists = (x.lists.get(("concentration", name)) for x in stages)
    values = [
        0 * own.values if x is None else x.values for x, own in zip(lists, waters, strict=True)
    ]
    return Concentrations([stage.start for stage in stages], waters, values)


def of_file(
    name: str, given: Any, stages: Sequence[Stage], model: FlowModel, gwt: Gwt
) -> Iterator[Concentrations]:
    """From an SPC file, whose values are by the entries of the package, or by the columns."""
    place_of: Callable[[np.ndarray], np.ndarray]
    if given.package_type == "spca":
        if vars(given.tas)["_packages"]:
            raise unsupported(gwt.path, f"a series of arrays (TAS6) in {given.filename}")
        arrays = inputs.by_period(given, "concentration").items()
        by_period = {n: Rates(np.arange(x.size), x.ravel()) for n, x in arrays if x is not None}
        items = [Scheduled(schedules.stages_of(by_period, gwt.tdis, NO_RATES, schedules.are_same))]

        def place_of(keys: np.ndarray) -> np.ndarray:
            return (keys[:, CELL] - model.cells.start) % math.prod(model.shape[1:] or model.shape)
    else:
        rows = schedules.settings(inputs.by_period(given, "perioddata"), "concentration")
        items, place_of = schedules.scheduled(rows, given, gwt.tdis), lambda keys: keys[:, ENTRY]
    waters = Stages([x.start for x in stages], [x.lists["water", name] for x in stages])
    for values, signal in items:
        starts = sorted({*waters.starts, *values.starts})
        places = [place_of(waters.after(t).keys) for t in starts]
        own = [
            values.after(t).by_cell(x.max(initial=0) + 1)[x]
            for t, x in zip(starts, places, strict=True)
        ]
        yield Concentrations(starts, [*map(waters.after, starts)], own, signal)
