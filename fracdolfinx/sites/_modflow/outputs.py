"""What a transport model asks to have written, and a file of concentrations as it writes one."""

from __future__ import annotations

import struct
from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from fracdolfinx.forms._flow.grid_model import Volumes
from fracdolfinx.sites._modflow import inputs
from fracdolfinx.sites._modflow.gwt import Gwt
from fracdolfinx.sites._modflow.inputs import Tdis
from fracdolfinx.sites._modflow.simulation import Simulation

INACTIVE, DRY = 1e30, -1e30  # MODFLOW's marks
# The step, the period, the times in the period and in all, a text, the shape, and the layer.
_HEADER = struct.Struct("<2i2d16s3i")


class Observations(NamedTuple):
    """Those of a concentration, by their names: a cell, or some mixed volumes."""

    cells: dict[str, int]
    volumes: dict[str, np.ndarray]


def step_times(tdis: Tdis) -> np.ndarray:
    """The end of each time step."""
    times = np.unique(np.concatenate([*map(tdis.ends_of_steps, range(len(tdis.lengths)))]))
    return np.asarray(times[times > 0])


def saved_times(gwt: Gwt) -> np.ndarray:
    """Those at which its output control saves the concentrations; or else the periods' ends."""
    tdis, control, found = gwt.tdis, gwt.models[0].one("oc"), [np.zeros(0)]
    blocks = {} if control is None else inputs.by_period(control, "saverecord")
    for period, count in enumerate(tdis.steps.tolist()):
        for what, *setting in inputs.rows_of(inputs.in_force(blocks, period)):
            if what.lower() == "concentration":
                found.append(tdis.ends_of_steps(period)[_are_chosen(count, *setting)])
    times = np.concatenate(found)
    times = times if times.any() else tdis.starts + tdis.lengths
    return np.unique(times[times > 0])


def _are_chosen(count: int, word: str, *given: Any) -> np.ndarray:
    steps, numbers = np.arange(1, count + 1), [int(x) for x in given if x is not None]
    if word.lower() == "frequency":
        return steps % numbers[0] == 0
    chosen = {"all": steps.tolist(), "first": [1], "last": [count]}.get(word.lower(), numbers)
    return np.isin(steps, chosen)


def observations_of(gwt: Gwt, simulation: Simulation, volumes: Volumes | None) -> Observations:
    found = Observations({}, {})
    for model, (_, _, given) in gwt.all("obs"):
        for name, place in _observed(given):
            ids = place if isinstance(place, tuple) else int(place) - 1
            key = f"{model.name}/{name}" if name in found.cells else name
            found.cells[key] = int(model.numbers([ids])[0])
    for package, given in gwt.volumes(simulation).items() if volumes else ():
        assert volumes is not None
        for file in vars(given.obs)["_packages"] if package in volumes.packages else ():
            for name, place in _observed(file):
                is_taken = name in found.cells or name in found.volumes
                found.volumes[f"{package}/{name}" if is_taken else name] = (
                    volumes.packages[package][[int(place) - 1]]
                    if str(place).isdigit()
                    else volumes.named[f"{package}/{str(place).lower()}"]
                )
    return found


def _observed(given: Any) -> Iterator[tuple[str, Any]]:
    tables: Mapping[str, Any] = given.continuous.get_data() or {}
    for name, kind, place, *_ in (
        row for table in tables.values() for row in inputs.rows_of(table)
    ):
        if kind.lower() == "concentration":
            yield str(name).lower(), place


def write_step(file: BinaryIO, values: np.ndarray, t: float, tdis: Tdis) -> None:
    """``values`` have the shape of a model's arrays. The step is the one that holds the time."""
    period = max(int(np.searchsorted(tdis.starts, t)) - 1, 0)
    step = min(np.searchsorted(tdis.ends_of_steps(period), t * (1 - 1e-12)) + 1, tdis.steps[period])
    layers = values.reshape(len(values) if values.ndim > 1 else 1, -1, values.shape[-1])
    for number, layer in enumerate(layers, 1):
        times, text = (t - tdis.starts[period], t), b"CONCENTRATION".ljust(16)
        file.write(_HEADER.pack(step, period + 1, *times, text, *layer.shape[::-1], number))
        file.write(layer.astype("<f8").tobytes())
