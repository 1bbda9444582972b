"""Lakes, streams and boreholes as mixed volumes, with the data of LKT, SFT and MWT."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fracdolfinx._space.arguments.terms import Stages
from fracdolfinx.forms._flow.grid_model import Fixed, Scheduled, Volumes, harmonic_mean
from fracdolfinx.forms._flow.rates import Rates
from fracdolfinx.sites._modflow import inputs, schedules
from fracdolfinx.sites._modflow.gwt import Gwt, unsupported
from fracdolfinx.sites._modflow.inputs import Tdis
from fracdolfinx.sites._modflow.listed import ENTRY
from fracdolfinx.sites._modflow.network import Network
from fracdolfinx.sites._modflow.schedules import Given
from fracdolfinx.sites._modflow.simulation import VOLUMES, Simulation
from fracdolfinx.sites._modflow.stages import Stage

# By a transport package's setting, the record of the water whose concentration it gives.
_WATERS = {
    "rainfall": "RAINFALL",
    "runoff": "RUNOFF",
    "ext-inflow": "EXT-INFLOW",
    "inflow": "EXT-INFLOW",
    "rate": "RATE",
}
_PERIODS = {"lkt": "lakeperioddata", "sft": "reachperioddata", "mwt": "mwtperioddata"}
# The least size of a volume: what flows through it in this part of the model's time, and this part
# of the usual cell.
_LEAST_DELAY, _LEAST_SIZE = 1e-6, 1e-9
_TRICKLE = 1e-4  # of a package's water: what gives less back to the cells need not be followed


class _Contact(NamedTuple):
    """Whether a package takes water from the cells, gives them some, and passes the same on."""

    takes: bool
    gives: bool
    passes: bool


def returning(simulation: Simulation, network: Network, stages: Sequence[Stage]) -> set[str]:
    """The packages that can take solute from the cells and give it back, perhaps by the mover."""
    kinds = {name: package.kind for name, package in simulation.packages.items()}
    contacts = {name: _contact(name, x, stages) for name, x in kinds.items() if x != "csub"}
    taking = {name for name, contact in contacts.items() if contact.takes}
    giving = {name for name, contact in contacts.items() if contact.gives}
    fed, feeding = set[str](), set[str]()
    for _ in kinds:  # no route of the mover is longer
        fed |= {end for origin, end in network.mover.routes if origin in taking | fed}
        feeding |= {origin for origin, end in network.mover.routes if end in giving | feeding}
    holding = {name for name, kind in kinds.items() if kind in VOLUMES}
    passing = {name for name in holding if contacts[name].passes}
    return passing | (fed & (giving | feeding)) | (holding & taking & feeding)


def _contact(name: str, kind: str, stages: Sequence[Stage]) -> _Contact:
    waters = [stage.lists["water", name] for stage in stages]
    entries = np.concatenate([[0], *(water.keys[:, ENTRY] for water in waters)])
    rates = np.concatenate([[0], *(water.values for water in waters)])
    given, taken = (np.bincount(entries, x.clip(min=0)) for x in (rates, -rates))
    # Boreholes are not joined to each other, as reaches and lakes may be.
    passed = np.minimum(given, taken).sum() if kind == "maw" else min(given.sum(), taken.sum())
    least = _TRICKLE * np.abs(rates).sum()
    return _Contact(taken.sum() > least, given.sum() > least, passed > least)


def volumes_of(
    simulation: Simulation, network: Network, stages: Sequence[Stage], cell_size: float
) -> Volumes:
    """They start clean, and all water from outside is clean."""
    flows = [network.flows(stage.lists, stage.sizes[1]) for stage in stages]
    duration = stages[-1].start + stages[-1].length
    least = _LEAST_DELAY * duration * np.max([np.abs(x.dilution) for x in flows], axis=0)
    least += _LEAST_SIZE * cell_size
    sizes = (harmonic_mean(*np.maximum(stage.sizes, least)) for stage in stages)
    named: dict[str, np.ndarray] = {}
    for name, members in network.members.items():
        package = simulation.packages[name]
        named |= _by_boundname(name, package.given, members)
        named |= {name: members} if len(members) == 1 and package.kind != "maw" else {}
    return Volumes(
        network.members,
        named,
        [own._replace(sizes=size) for own, size in zip(flows, sizes, strict=True)],
        np.zeros(network.count),
    )


def with_transport(
    volumes: Volumes, given: Mapping[str, Any], stages: Sequence[Stage], gwt: Gwt
) -> tuple[Volumes, list[float]]:
    """``given`` are FloPy's packages. The list has the extremes of their concentrations."""
    initial, named = volumes.initial.copy(), dict(volumes.named)
    sources, held, values, extremes = [], [], [], list[float]()
    for name, package in given.items():
        own, table = volumes.packages[name], package.packagedata.get_data()
        initial[own[table["ifno"]]] = np.array(table["strt"], dtype=float)
        named |= _by_boundname(name, package, own)
        blocks = inputs.by_period(package, _PERIODS[package.package_type])

        def scheduled(
            by_period: Mapping[int, Given], own: np.ndarray = own, package: Any = package
        ) -> list[Scheduled]:
            renumbered = {n: x._replace(numbers=own[x.numbers]) for n, x in by_period.items()}
            items = schedules.scheduled(renumbered, package, gwt.tdis)
            extremes.extend(schedules.extremes(items))
            return items

        if scheduled(schedules.settings(blocks, "evaporation")):
            raise unsupported(gwt.path, f"evaporation that takes solute from {name!r}")
        for keyword, text in _WATERS.items():
            waters = Stages([x.start for x in stages], [x.lists["outside", text] for x in stages])
            sources += [_times(x, waters) for x in scheduled(schedules.settings(blocks, keyword))]
        if _flows_while_inactive(blocks, own, volumes, stages, gwt.tdis):
            raise unsupported(
                gwt.path, f"a part of {name!r} that is INACTIVE while its water flows"
            )
        constant = dict(_constant(blocks))
        values += scheduled(constant)
        numbers = {period: own[x.numbers] for period, x in constant.items()}
        held.append(schedules.stages_of(numbers, gwt.tdis, own[:0], np.array_equal))
    starts = sorted({start for own in held for start in own.starts})
    members = Stages(starts, [np.concatenate([own.after(t) for own in held]) for t in starts])
    fixed = Fixed(members, values) if any(map(len, members.values)) else None
    found = replace(volumes, initial=initial, named=named, sources=sources, fixed=fixed)
    return found, [*extremes, initial.min(), initial.max()]


def with_short_names(
    volumes: Volumes, simulation: Simulation, wells: Mapping[str, Mapping[str, int]]
) -> Volumes:
    """A boundname needs no package in front if it is unique. ``wells`` are those by package."""
    bound = [
        (package, key.removeprefix(f"{package}/"))
        for package in volumes.packages
        for key in volumes.named
        if key.startswith(f"{package}/")
    ]
    counts = Counter([*simulation.packages, *(short for _, short in bound)])
    named = dict(volumes.named)
    for package, short in bound:
        others = (names for name, names in wells.items() if name != package)
        if counts[short] == 1 and not any(short in names for names in others):
            named[short] = named[f"{package}/{short}"]
    return replace(volumes, named=named)


def _by_boundname(name: str, package: Any, members: np.ndarray) -> dict[str, np.ndarray]:
    """As package/boundname."""
    table = package.packagedata.get_data()
    names = np.array(inputs.boundnames_in(table))
    distinct = filter(None, dict.fromkeys(names.tolist()))
    return {f"{name}/{x}": members[table["ifno"][names == x]] for x in distinct}


def _times(concentrations: Scheduled, waters: Stages) -> Scheduled:
    """The mass rates of water that has these."""
    starts = sorted({*concentrations.stages.starts, *waters.starts})
    pairs = ((concentrations.stages.after(t), waters.after(t).values) for t in starts)
    masses = [Rates(own.cells, own.values * rates[own.cells]) for own, rates in pairs]
    return Scheduled(Stages(starts, masses), concentrations.signal)


def _with_status(blocks: Mapping[int, Any], status: str) -> dict[int, np.ndarray]:
    """In each period that has a block, the numbers of the volumes that have it."""
    return {
        period: numbers[np.array([str(word).lower() == status for word in words], dtype=bool)]
        for period, (numbers, words, _) in schedules.settings(blocks, "status").items()
    }


def _constant(blocks: Mapping[int, Any]) -> Iterator[tuple[int, Given]]:
    """By period, the concentrations of the volumes with STATUS CONSTANT."""
    values = schedules.settings(blocks, "concentration")
    for period, held in _with_status(blocks, "constant").items():
        known = dict(zip(values[period].numbers, values[period].values, strict=True))
        yield period, Given(held, [known.get(number, 0.0) for number in held])


def _flows_while_inactive(
    blocks: Mapping[int, Any],
    members: np.ndarray,
    volumes: Volumes,
    stages: Sequence[Stage],
    tdis: Tdis,
) -> bool:
    """Whether a volume of a package exchanges water with the cells while its STATUS is that."""
    resting = schedules.stages_of(
        _with_status(blocks, "inactive"), tdis, members[:0], np.array_equal
    )
    flows = Stages([stage.start for stage in stages], volumes.stages)
    for start in {*resting.starts, *flows.starts}:
        present = flows.after(start)
        touching = np.append(present.to_cells.origins, present.from_cells.ends)
        if np.isin(members[resting.after(start)], touching).any():
            return True
    return False
