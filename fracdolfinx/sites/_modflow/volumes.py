"""Lakes, streams and boreholes as mixed volumes, with the data of LKT, SFT and MWT."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fracdolfinx._space.arguments.terms import Stages
from fracdolfinx.forms._flow.grid_model import Fixed, Scheduled, Volumes, harmonic_mean
from fracdolfinx.forms._flow.rates import Rates
from fracdolfinx.sites._modflow import inputs, schedules
from fracdolfinx.sites._modflow.gwt import Gwt, unsupported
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


def returning(simulation: Simulation, network: Network, stages: Sequence[Stage]) -> set[str]:
    """The packages that can take solute from the cells and give it back, perhaps by the mover."""
    takes, gives, own = set(), set(), set()
    for name, package in simulation.packages.items():
        waters = [stage.lists["water", name] for stage in stages if package.kind != "csub"]
        entries, rates = (
            np.concatenate([[0], *x])
            for x in ([w.keys[:, ENTRY] for w in waters], [w.values for w in waters])
        )
        gained, lost = (np.bincount(entries, x.clip(min=0)) for x in (rates, -rates))
        least = _TRICKLE * np.abs(rates).sum()
        takes |= {name} if lost.sum() > least else set()
        gives |= {name} if gained.sum() > least else set()
        passing = (
            np.minimum(gained, lost).sum()
            if package.kind == "maw"
            else min(gained.sum(), lost.sum())
        )
        own |= {name} if package.kind in VOLUMES and passing > least else set()
    fed, feeding = set[str](), set[str]()
    for _ in simulation.packages:
        fed |= {b for a, b in network.mover.routes if a in takes | fed}
        feeding |= {a for a, b in network.mover.routes if b in gives | feeding}
    by_mover = (fed & (gives | feeding)) | (takes & feeding)
    return own | {x for x in by_mover if x in fed or simulation.packages[x].kind in VOLUMES}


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
        named |= _by_boundname(package.given, members)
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
        named |= _by_boundname(package, own)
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
        constant = dict(_constant(blocks, name, own, volumes, gwt))
        values += scheduled(constant)
        numbers = {period: own[x.numbers] for period, x in constant.items()}
        held.append(schedules.stages_of(numbers, gwt.tdis, own[:0], np.array_equal))
    starts = sorted({start for own in held for start in own.starts})
    members = Stages(starts, [np.concatenate([own.after(t) for own in held]) for t in starts])
    fixed = Fixed(members, values) if any(map(len, members.values)) else None
    found = replace(volumes, initial=initial, named=named, sources=sources, fixed=fixed)
    return found, [*extremes, initial.min(), initial.max()]


def _by_boundname(package: Any, members: np.ndarray) -> dict[str, np.ndarray]:
    table = package.packagedata.get_data()
    names = np.array(inputs.boundnames_in(table))
    return {x: members[table["ifno"][names == x]] for x in dict.fromkeys(names.tolist()) if x}


def _times(concentrations: Scheduled, waters: Stages) -> Scheduled:
    """The mass rates of water that has these."""
    starts = sorted({*concentrations.stages.starts, *waters.starts})
    pairs = ((concentrations.stages.after(t), waters.after(t).values) for t in starts)
    masses = [Rates(own.cells, own.values * rates[own.cells]) for own, rates in pairs]
    return Scheduled(Stages(starts, masses), concentrations.signal)


def _constant(
    blocks: Mapping[int, Any], name: str, own: np.ndarray, volumes: Volumes, gwt: Gwt
) -> Iterator[tuple[int, Given]]:
    """In each period that has a block, the concentrations of the volumes with STATUS CONSTANT."""
    values = schedules.settings(blocks, "concentration")
    for period, (numbers, words, _) in schedules.settings(blocks, "status").items():
        states = np.array([str(word).lower() for word in words], dtype=object)
        resting = own[numbers[states == "inactive"]]
        if any(np.isin(stage.to_cells.origins, resting).any() for stage in volumes.stages):
            raise unsupported(
                gwt.path, f"a part of {name!r} that is INACTIVE while its water flows"
            )
        known = dict(zip(*values[period][:2], strict=True))
        held = numbers[states == "constant"]
        yield period, Given(held, [known.get(number, 0.0) for number in held])
