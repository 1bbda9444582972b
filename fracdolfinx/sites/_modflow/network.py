"""The water that passes through lakes, streams and boreholes, and through the mover."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from fracdolfinx._errors import InputError
from fracdolfinx.forms._flow.grid_model import Links, VolumeFlows
from fracdolfinx.forms._flow.rates import Rates
from fracdolfinx.sites._modflow.inputs import RERUN
from fracdolfinx.sites._modflow.listed import CELL, ENTRY, IS_MOVED, Key, Listed, Lists
from fracdolfinx.sites._modflow.mover import Mover, moved_by
from fracdolfinx.sites._modflow.results import FACES, BudgetFile, StepNumber
from fracdolfinx.sites._modflow.simulation import VOLUMES, Simulation, written

# The records of a package's budget that bring water from outside, and those that a mover draws on.
OUTSIDE = "RAINFALL", "RUNOFF", "EXT-INFLOW", "RATE", "CONSTANT"
_OFFERED = "EXT-OUTFLOW", "RATE", "FW-RATE", "CONSTANT", FACES
_COUNTS = {"lak": "nlakes", "sfr": "nreaches", "maw": "nmawwells"}
_TOO_MUCH = 1.02  # times what a volume has received from the mover: more would be a wrong share

_Budget = Mapping[str, np.ndarray]  # a package's records, by their texts


class _Provided(NamedTuple):
    """By a cell, or else a volume: what it could give to the mover, and what it gave, if known."""

    is_cell: bool
    origin: int
    offered: float
    moved: float | None


class Network:
    """The mixed volumes of some packages, numbered one package after another.

    Without a budget of its own a borehole holds no water, which will not do if it ``needs_sizes``.
    The stack closes the files.

    Attributes:
        members: The volumes of each package.
        unsaved: The packages that are left out, since their budgets were not saved.
    """

    def __init__(
        self, simulation: Simulation, names: Sequence[str], stack: ExitStack, *, needs_sizes: bool
    ) -> None:
        self._simulation, self._files = simulation, dict[str, BudgetFile]()
        self.members, self.unsaved, self.count = dict[str, np.ndarray](), list[str](), 0
        for name in names:
            kind, _, _, given = simulation.packages[name]
            if file := simulation.output(given.budget_filerecord):
                self._files[name] = BudgetFile(written(simulation.path, file, "BUDGET"), stack)
            elif needs_sizes or kind != "maw":
                self.unsaved.append(name)
                continue
            self.members[name] = self.count + np.arange(getattr(given, _COUNTS[kind]).get_data())
            self.count += len(self.members[name])
        self.mover = Mover(simulation)

    def during(
        self, number: StepNumber, water: Lists
    ) -> tuple[dict[Key, Listed], tuple[np.ndarray, np.ndarray]]:
        """Its lists, from those of the cells; and the volumes at the step's start and end."""
        sizes, released, received, evaporated = np.zeros((4, self.count))
        if not self.count:
            return {}, (sizes, sizes)
        budgets = {name: self._budget(name, number) for name in self._files}
        outside, between = {text: np.zeros(self.count) for text in OUTSIDE}, []
        for name, budget in budgets.items():
            own, stored = self.members[name], budget["STORAGE"]
            sizes[own], released[own] = stored["VOLUME"], stored["q"]
            received[own], evaporated[own] = (
                _sums(budget, x, own) for x in ("FROM-MVR", "EVAPORATION")
            )
            for text in OUTSIDE:
                outside[text][own] = _sums(budget, text, own).clip(min=0)
            for end, origin, rate, *_ in budget.get(FACES, np.zeros(0)).tolist():
                between.append((own[origin - 1], own[end - 1], max(rate, 0)))
        from_cells, of_mover = self._moved(number.period - 1, water, budgets)
        linked = self._received([_links(from_cells), _links(of_mover)])
        for name, own in self.members.items():
            if name not in budgets:
                given = np.bincount(
                    water["water", name].keys[:, ENTRY], water["water", name].values, len(own)
                )
                outside["RATE"][own], received[own] = (given - linked[own]).clip(min=0), linked[own]
            elif (linked[own] > _TOO_MUCH * received[own] + 1e-9 * linked.max()).any():
                raise InputError(
                    f"it is not known which provider's water the mover has given to {name!r}; give "
                    "each provider one receiver, or use the rule FACTOR"
                )
        lists = {("outside", text): Listed.over_all(x) for text, x in outside.items()} | {
            ("network", "clean"): Listed.over_all((received - linked).clip(min=0)),
            ("network", "evaporated"): Listed.over_all(np.abs(evaporated)),
            ("network", "between"): _listed(between),
            ("network", "from volumes"): of_mover,
            ("network", "from cells"): from_cells,
        }
        length = next(iter(self._files.values())).length_of(number) if self._files else 0
        return dict(lists), ((sizes + length * released).clip(min=0), sizes)

    def flows(self, lists: Lists, sizes: np.ndarray) -> VolumeFlows:
        """From the mean lists of a stage."""
        seeping, to_cells = [], []
        for name, own in self.members.items():
            keys, values = lists["water", name]
            cells, volumes = keys[:, CELL], own[keys[:, ENTRY]]
            seeping.append(Links(cells, volumes, -values.clip(max=0)))
            to_cells.append(Links(volumes, cells, values.clip(min=0)))
        from_cells = _joined([*seeping, _links(lists["network", "from cells"])])
        between = _joined([_links(lists["network", key]) for key in ("between", "from volumes")])
        outside = np.sum([lists["outside", text].values for text in OUTSIDE], axis=0)
        inflows = self._received([from_cells, between]) + outside
        dilution = (
            inflows + lists["network", "clean"].values - lists["network", "evaporated"].values
        )
        return VolumeFlows(sizes, dilution, from_cells, _joined(to_cells), between)

    def dilution(self, lists: Lists) -> np.ndarray:
        return self.flows(lists, np.zeros(0)).dilution if self.count else np.zeros(0)

    def _received(self, links: Sequence[Links]) -> np.ndarray:
        _, ends, rates = _joined(links)
        return Rates(ends, rates).by_cell(self.count)

    def _budget(self, name: str, number: StepNumber) -> _Budget:
        if number not in (file := self._files[name]).steps:
            raise InputError(f"{file.path} lacks steps of the model's budget; run MODFLOW again")
        return {record.text: record.data for record in file.records(number)}

    def _moved(
        self, period: int, water: Lists, budgets: Mapping[str, _Budget]
    ) -> tuple[Listed, Listed]:
        """The water that the volumes get from cells, and from one another, by origin and end."""
        found = defaultdict[bool, list[tuple[int, int, float]]](list)
        for (name, entry), rules in self.mover.rules(period).items():
            if not any(rule.receiver in self.members for rule in rules):
                continue
            for is_cell, origin, offered, moved in self._provided(name, entry, water, budgets):
                for rule, rate in zip(rules, moved_by(rules, offered, moved), strict=True):
                    if rule.receiver in self.members:
                        found[is_cell].append(
                            (origin, self.members[rule.receiver][rule.entry], rate)
                        )
        return _listed(found[True]), _listed(found[False])

    def _provided(
        self, name: str, entry: int, water: Lists, budgets: Mapping[str, _Budget]
    ) -> Iterator[_Provided]:
        """Nothing for a lake or a stream that is no mixed volume, whose water is clean."""
        kind, listed = self._simulation.packages[name].kind, water["water", name]
        keys, values = listed.where(listed.keys[:, ENTRY] == entry)
        if kind not in VOLUMES and len(keys):
            moved = -values[keys[:, IS_MOVED] == 1].sum()
            yield _Provided(True, keys[0, CELL], -values.clip(max=0).sum(), moved)
        elif name in budgets:
            budget, own = budgets[name], self.members[name]
            texts = [text for text in budget if text.endswith("TO-MVR")]
            if kind == "lak":  # its providers are the outlets
                outlet = budget["TO-MVR"][entry]
                volume, moved = outlet["node"] - 1, -outlet["q"]
            else:
                volume, moved = entry, -sum(_sums(budget, text, own)[entry] for text in texts)
            # It has offered what was moved, and what still flowed out.
            records = (budget[text] for text in _OFFERED if text in budget)
            outflow = -sum(x["q"][x["node"] == volume + 1].clip(max=0).sum() for x in records)
            yield _Provided(False, own[volume], moved + outflow, moved)
        elif name in self.members:
            yield _Provided(False, self.members[name][entry], max(-values.sum(), 0), None)


def unsaved_advice(name: str) -> str:
    return (
        f"the water of {name!r} takes up solute and gives it back, but the flows within that "
        f"package were not saved; add BUDGET FILEOUT to its options, {RERUN}. Or state the "
        "concentration of its water, which is 0 if it is clean"
    )


def _sums(budget: _Budget, text: str, members: np.ndarray) -> np.ndarray:
    if text not in budget:
        return np.zeros(len(members))
    return np.bincount(budget[text]["node"] - 1, budget[text]["q"], len(members))


def _listed(links: Sequence[tuple[int, int, float]]) -> Listed:
    table = np.reshape(links, (-1, 3))
    return Listed(table[:, :2].astype(int), table[:, 2])


def _links(listed: Listed) -> Links:
    return Links(listed.keys[:, 0], listed.keys[:, 1], listed.values)


def _joined(parts: Sequence[Links]) -> Links:
    """Without those that carry nothing."""
    origins, ends, rates = map(np.concatenate, zip(*parts, strict=True))
    return Links(origins[rates > 0], ends[rates > 0], rates[rates > 0])
