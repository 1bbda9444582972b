"""The flows of each saved time step, read one step at a time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from fracdolfinx._errors import InputError
from fracdolfinx.sites._modflow import inputs
from fracdolfinx.sites._modflow.exchanges import ExchangeFlows
from fracdolfinx.sites._modflow.inputs import RERUN
from fracdolfinx.sites._modflow.listed import (
    CELL,
    ENTRY,
    IS_MOVED,
    LABEL,
    Key,
    Listed,
    Lists,
    gains,
)
from fracdolfinx.sites._modflow.network import Network
from fracdolfinx.sites._modflow.results import FACES, BudgetFile, HeadFile, Record, StepNumber
from fracdolfinx.sites._modflow.simulation import STORAGE, WELLS, FlowModel, Package, Simulation
from fracdolfinx.sites._modflow.unsaved import UnsavedSteps

# With less water from storage for a change of the saturated volume, the heads have changed at once.
_LEAST_YIELD = 1e-3


class Step(NamedTuple):
    """A saved step stands for the time since the last one that was saved.

    Attributes:
        flows: Into the first cell of each pair.
        lists: Under ("water", package), what enters the cells. Under ("concentration", package),
            that of the same entries. The others are those of a ``Network``.
        thickness, sizes: At its start and its end: the saturated thickness, and the mixed volumes.
    """

    start: float
    length: float
    period: int
    flows: np.ndarray
    lists: Lists
    heads: np.ndarray
    thickness: tuple[np.ndarray, np.ndarray]
    sizes: tuple[np.ndarray, np.ndarray]


class StepReader:
    """The stack closes its files.

    ``auxiliary`` names the variable that is the concentration of some packages. Each other package
    has that of the name ``usual``, if there is one.

    Attributes:
        names: For each package of wells, the boundnames that the labels of its entries count.
    """

    def __init__(
        self,
        simulation: Simulation,
        network: Network,
        auxiliary: Mapping[str, str],
        usual: str | None,
        stack: ExitStack,
    ) -> None:
        self._simulation, self._network = simulation, network
        self._auxiliary, self._usual = auxiliary, usual
        self._budgets = {x.name: BudgetFile(x.budget_file, stack) for x in simulation.models}
        self._heads = [HeadFile(model.head_file, stack) for model in simulation.models]
        self._between = ExchangeFlows(simulation)
        wells = {name: x for name, x in simulation.packages.items() if x.kind in WELLS}
        self._boundnames = {name: _boundnames(package) for name, package in wells.items()}
        self.names = {
            name: sorted({x for names in blocks.values() for x in names if x})
            for name, blocks in self._boundnames.items()
        }
        for model in simulation.models:
            _check_saved(simulation, model, self._budgets[model.name])

    def steps(self, lengths: np.ndarray, areas: np.ndarray, tol: float) -> Iterator[Step]:
        """With periods of these ``lengths``. Those of no length are left out, unless all are."""
        simulation, tdis = self._simulation, self._simulation.tdis._replace(lengths=lengths)
        saturated, unsaved = simulation.grid.heights.saturated, UnsavedSteps(simulation, areas, tol)
        heads = np.concatenate([model.by_cell(model.given.ic.strt) for model in simulation.models])
        thickness, last_saved = saturated(heads), StepNumber(0, 0)
        for number, (first, last) in self._saved():
            period, start_heads, start_thickness = number.period - 1, heads, thickness
            heads = self._heads_at(number)
            thickness, length = saturated(heads), (last - first) * lengths[period]
            if length == 0 and (lengths.any() or period + 1 < len(lengths)):
                continue
            flows, lists, sizes = self._flows(number, thickness)
            flow_length = (last - first) * simulation.tdis.lengths[period]
            released = flow_length * np.abs(lists["water", STORAGE].values).sum()
            if released < _LEAST_YIELD * np.abs(thickness - start_thickness) @ areas:
                start_thickness = thickness
            # As the same number as in TDIS, so that no output time follows it by rounding alone.
            start, ends = tdis.starts[period] + first * lengths[period], tdis.ends_of_steps(period)
            start = next(iter(ends[np.isclose(ends, start, rtol=1e-12, atol=0)]), start)
            previous = last_saved.step if last_saved.period == number.period else 0
            if number.step > previous + 1:
                unsaved.check(period, flow_length, start_heads, heads, lists)
            last_saved, both = number, (start_thickness, thickness)
            yield Step(float(start), length, period, flows, lists, heads, both, sizes)

    def _saved(self) -> Iterator[tuple[StepNumber, tuple[float, float]]]:
        """The steps that all models have saved, each with its part of its period."""
        tdis, by_period = self._simulation.tdis, defaultdict(list)
        own, *others = (file.steps for file in self._budgets.values())
        for number in sorted(set(own).intersection(*others)):
            by_period[number.period - 1].append(number)
        for period, length in enumerate(tdis.lengths.tolist()):
            numbers = by_period[period]
            if not numbers and not length and tdis.lengths.any():
                continue
            if not numbers or not np.isclose(own[numbers[-1]], length):
                raise _not_saved("BUDGET", period + 1)
            ends = [own[x] / length if length else x.step / numbers[-1].step for x in numbers]
            yield from zip(numbers, zip([0.0, *ends], [*ends[:-1], 1.0], strict=False), strict=True)

    def _heads_at(self, number: StepNumber) -> np.ndarray:
        """Where the thickness does not follow them, later ones of the period may stand in."""
        found, heights = [], self._simulation.grid.heights
        for model, file in zip(self._simulation.models, self._heads, strict=True):
            later = (x for x in file.steps if x.period == number.period and x.step >= number.step)
            saved = next(later, None)
            is_moving = heights.is_convertible[model.cells].any() and model.given.get_package("sto")
            if saved is None or (saved != number and is_moving):
                raise _not_saved("HEAD", number.period)
            found.append(file.heads(saved))
        return np.concatenate(found)

    def _flows(
        self, number: StepNumber, thickness: np.ndarray
    ) -> tuple[np.ndarray, dict[Key, Listed], tuple[np.ndarray, np.ndarray]]:
        simulation, grid = self._simulation, self._simulation.grid
        records = {name: file.records(number) for name, file in self._budgets.items()}
        flows, stored, lists = [], np.zeros(grid.size), dict[Key, Listed]()
        for model in simulation.models:
            for text, _, _, data in records[model.name]:
                if text == FACES and not data.dtype.names:
                    flows.append(data.ravel()[model.forward])
                elif text.startswith(("STO-", "CSUB-")):
                    is_list, size = bool(data.dtype.names), len(stored[model.cells])
                    own = np.bincount(data["node"] - 1, data["q"], size) if is_list else data
                    stored[model.cells] += own.ravel()
        lists["water", STORAGE] = Listed.over_all(stored)
        for name, package in simulation.packages.items():
            if package.kind != "csub":
                lists |= self._of_package(name, records[package.model.name], number.period - 1)
        inner = np.concatenate(flows)
        if simulation.exchanges:
            so_far = gains(lists, grid.pairs[:, : len(inner)], inner, grid.size)
            flows.append(self._between(records, so_far, thickness))
        of_network, sizes = self._network.during(number, lists)
        return np.concatenate(flows), lists | of_network, sizes

    def _of_package(self, name: str, records: Sequence[Record], period: int) -> dict[Key, Listed]:
        package = self._simulation.packages[name]
        own = [x for x in records if x.package == package.name and x.data.dtype.names]
        keys = np.full((sum(len(record.data) for record in own), 4), -1, dtype=np.int32)
        keys[:, CELL] = package.model.cells.start + _column(own, "node") - 1
        keys[:, ENTRY] = _column(own, "node2") - 1
        keys[:, IS_MOVED] = np.repeat(
            [x.text.endswith("TO-MVR") for x in own], [len(x.data) for x in own]
        )
        if names := inputs.in_force(self._boundnames.get(name, {}), period):
            labels = {boundname: label for label, boundname in enumerate(self.names[name])}
            keys[:, LABEL] = np.array([labels.get(x, -1) for x in names])[keys[:, ENTRY]]
        found: dict[Key, Listed] = {("water", name): Listed(keys, _column(own, "q"))}
        known = sorted({x.lower() for record in own for x in (record.data.dtype.names or ())[3:]})
        if (variable := self._auxiliary.get(name, self._usual)) in known:
            found["concentration", name] = Listed(keys, _column(own, variable))
        elif name in self._auxiliary and own:
            raise InputError(
                f"the package {name!r} has no auxiliary variable {variable!r}; it has "
                f"{known or 'none'}"
            )
        return found


def _column(records: Sequence[Record], name: str) -> np.ndarray:
    """0 in a record that lacks it."""
    found = [np.zeros(0)]
    for record in records:
        field = next((x for x in record.data.dtype.names or () if x.lower() == name), None)
        found.append(record.data[field] if field else np.zeros(len(record.data)))
    return np.concatenate(found)


def _boundnames(package: Package) -> dict[int, list[str]]:
    """For each PERIOD block, those of its entries. A well without one has an empty name."""
    if not package.given.boundnames.get_data():
        return {}
    if package.kind == "maw":
        return {0: inputs.boundnames_in(package.given.packagedata.get_data())}
    blocks = inputs.by_period(package.given, "stress_period_data")
    return {period: inputs.boundnames_in(table) for period, table in blocks.items()}


def _not_saved(keyword: str, period: int) -> InputError:
    return InputError(
        f"the {keyword.lower()} of stress period {period} is not saved in each needed step; "
        f"use SAVE {keyword} ALL in every period, and run MODFLOW until it ends normally"
    )


def _check_saved(simulation: Simulation, model: FlowModel, file: BudgetFile) -> None:
    missing = ["npf"] * (FACES not in file.texts)
    has_storage = model.given.get_package("sto") is not None
    missing += ["sto"] * (has_storage and not file.texts & {"STO-SS", "STO-SY"})
    for name, (kind, holder, own, _) in sorted(simulation.packages.items()):
        is_saved = own in file.packages
        if kind == "csub":
            is_saved = any(text.startswith("CSUB") for text in file.texts)
        missing += [name] * (holder is model and not is_saved)
    if missing:
        raise InputError(
            f"{file.path} lacks the flows of {', '.join(missing)}; add SAVE_FLOWS to the options "
            f"of the model's name file, {RERUN}"
        )
