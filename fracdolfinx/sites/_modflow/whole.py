"""A simulation as rank 0 reads it, and the summary of it that every rank gets."""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fracdolfinx._errors import InputError
from fracdolfinx._io.calendar import Calendar
from fracdolfinx._space.arguments.terms import Stages
from fracdolfinx.forms._flow.grid_model import GridModel, NamedWell, Saturation
from fracdolfinx.forms._flow.rates import Parents, Rates
from fracdolfinx.meshes._distribute import plan
from fracdolfinx.meshes._raw.repair import repair
from fracdolfinx.sites._gis.georeference import Georeference
from fracdolfinx.sites._gis.vectors import Shape
from fracdolfinx.sites._modflow import outputs, stages
from fracdolfinx.sites._modflow.cells import Cells, areas_of, cells_of
from fracdolfinx.sites._modflow.faces import FaceFlows
from fracdolfinx.sites._modflow.gwt import Gwt, flow_of, read_gwt
from fracdolfinx.sites._modflow.inputs import RERUN, Tdis, name_file
from fracdolfinx.sites._modflow.listed import LABEL, gains, turnover, waters_in
from fracdolfinx.sites._modflow.regions import Regions, Zone
from fracdolfinx.sites._modflow.simulation import STORAGE, WELLS, Simulation, read_simulation
from fracdolfinx.sites._modflow.solute import SoluteReader
from fracdolfinx.sites._modflow.stages import Stage
from fracdolfinx.sites._modflow.steps import StepReader

_TOLERATED = 0.01  # of the water that enters and leaves: the usual bound on a model's discrepancy
_TRANSIENT = 0.01  # of that water: with less from storage, a stage counts as steady


class Request(NamedTuple):
    """The arguments of a ``Modflow``."""

    path: Path
    transport: Path | bool
    auxiliary: Mapping[str, str]
    zones: Mapping[str, Shape | Zone]
    lines: Mapping[str, Shape | Zone]
    place: Georeference
    tol: float


class Summary(NamedTuple):
    """What every rank needs. All is by MODFLOW's cells.

    Attributes:
        exchanges: For each stage, by package.
        model: Its parents are those of no mesh.
        kinds: Of each package, as "wel".
        observed: The cell of each observation; or None, if it is of the mixed volumes of its name.
        shapes: Of each model's arrays, by its name.
    """

    starts: list[float]
    exchanges: list[dict[str, Rates]]
    heads: Stages
    end: float
    is_transient: bool
    model: GridModel
    kinds: dict[str, str]
    observed: dict[str, int | None]
    contents: dict[str, str]
    tdis: Tdis
    saved_times: np.ndarray
    shapes: dict[str, tuple[int, ...]]
    is_active: np.ndarray
    thinnest: np.ndarray
    place: Georeference
    wells: dict[str, tuple[float, float]]
    length_unit: str
    calendar: Calendar | None
    doubts: list[str]


class Whole:
    """The model on rank 0."""

    def __init__(self, request: Request) -> None:
        simulation, gwt = _read(request)
        grid, place, tol = simulation.grid, request.place, request.tol
        place.hold_model(simulation.crs, grid.plan.origin, simulation.length_unit, simulation.path)
        corners = grid.plan.on_the_map(grid.plan.vertices)
        place.check_lengths(np.append(corners.min(axis=0), corners.max(axis=0)))
        lengths = gwt.lengths_for(simulation) if gwt else simulation.tdis.lengths
        with ExitStack() as stack:
            of_solute = SoluteReader(simulation, gwt, request.auxiliary, stack)
            network, areas = of_solute.network, areas_of(grid)
            reader = StepReader(simulation, network, of_solute.auxiliary, of_solute.usual, stack)
            joined, heads = stages.joined(reader.steps(lengths, areas, tol), simulation, tol)
        if not np.allclose(lengths, simulation.tdis.lengths) and any(map(_is_transient, joined)):
            raise InputError(
                f"the flow of {simulation.path} is transient, but its transport model has stress "
                "periods of other lengths; give both the same periods"
            )
        if not (thickness := stages.mean_thickness(joined)).any():
            raise InputError(f"every cell of {simulation.path} is dry or inactive")
        largest = functools.reduce(np.maximum, (np.abs(stage.flows) for stage in joined))
        self._cells = cells = cells_of(grid, thickness, largest)
        mean_flows = functools.reduce(np.add, ((x.length or 1) * x.flows for x in joined))
        regions = Regions(grid, cells, request.zones, request.lines, mean_flows, place)
        self.distribution, self._by_face = plan(repair(regions.mesh())), FaceFlows(grid, cells)
        self._stages = [
            part
            for stage in joined
            for part in stages.divided(stage, grid, network.dilution(stage.lists), tol)
        ]
        labels = _labels(simulation, reader.names)
        solute = of_solute.read(self._stages, labels, cells.sizes)
        model = GridModel(
            Parents(np.zeros(0, int), np.zeros(0), grid.size),
            cells.sizes,
            thickness == 0,
            float(lengths.sum()) or 1.0,
            _saturation(self._stages, thickness, cells, tol),
            solute,
            _named_wells(self._stages, labels),
            regions.fences,
            _across(simulation),
        )
        model, observed = self._with_observations(model, simulation, gwt)
        tdis, is_transient = gwt.tdis if gwt else simulation.tdis, _is_transient(joined[-1])
        start = simulation.tdis.start or tdis.start
        self.summary = Summary(
            starts=[stage.start for stage in self._stages],
            exchanges=_exchanges(self._stages, model),
            heads=Stages([*heads], [*heads.values()]),
            end=float(lengths.sum()) if len(joined) > 1 or is_transient else math.inf,
            is_transient=is_transient,
            model=model,
            kinds={name: package.kind for name, package in simulation.packages.items()},
            observed=observed,
            contents=of_solute.contents,
            tdis=tdis._replace(unit=simulation.tdis.unit or tdis.unit),
            saved_times=outputs.saved_times(gwt) if gwt else np.zeros(0),
            shapes={own.name: own.shape for own in simulation.models},
            is_active=grid.heights.is_active,
            thinnest=cells.thinnest * areas,
            place=place,
            wells=self._wells(simulation, model),
            length_unit=simulation.length_unit,
            calendar=Calendar(start, simulation.tdis.unit)
            if start and simulation.tdis.unit
            else None,
            doubts=list(_doubts(simulation, joined)),
        )

    def of_cells(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The parents, the shares and the weights of some cells of the mesh."""
        cells = self._cells
        return cells.parents[numbers], cells.shares[numbers], cells.weights[numbers]

    def outflows(self, stage: int) -> np.ndarray:
        """As [cell, face]."""
        return self._by_face(self._stages[stage].flows)

    def _with_observations(
        self, model: GridModel, simulation: Simulation, gwt: Gwt | None
    ) -> tuple[GridModel, dict[str, int | None]]:
        """Without those in cells that are always dry. A name that is taken gets "obs" in front."""
        if gwt is None:
            return model, {}
        volumes = model.solute.volumes
        cells, members = outputs.observations_of(gwt, simulation, volumes)
        taken = {
            *simulation.packages,
            *model.wells,
            *(volumes.named if volumes else ()),
            "t",
            "date",
        }
        names = {name: f"obs {name}" if name in taken else name for name in (*cells, *members)}
        is_meshed = np.isin(np.arange(simulation.grid.size), self._cells.parents)
        found: dict[str, int | None] = {
            names[x]: cell for x, cell in cells.items() if is_meshed[cell]
        }
        if volumes is not None:
            named = {**volumes.named, **{names[name]: own for name, own in members.items()}}
            model = replace(
                model, solute=replace(model.solute, volumes=replace(volumes, named=named))
            )
        return model, found | dict.fromkeys(map(names.__getitem__, members))

    def _wells(self, simulation: Simulation, model: GridModel) -> dict[str, tuple[float, float]]:
        """By their boundnames, or else by their package. Several of one name are numbered."""
        cells = {name: [rates.cells for rates in own] for name, (_, own) in model.wells.items()}
        for name in (name for name, x in simulation.packages.items() if x.kind in WELLS):
            lists = (stage.lists["water", name] for stage in self._stages)
            cells[name] = [own.where(own.keys[:, LABEL] < 0).rates.cells for own in lists]
        centres, places = simulation.grid.plan.on_the_map(self._cells.centres), {}
        for name, own in cells.items():
            used = centres[np.unique(np.concatenate(own))]
            points = used[np.sort(np.unique(used, axis=0, return_index=True)[1])].tolist()
            for number, (x, y) in enumerate(points, 1):
                places[f"{name} {number}" if len(points) > 1 else name] = x, y
        return places


def _read(request: Request) -> tuple[Simulation, Gwt | None]:
    """A simulation of transport alone stands for its flow's, and for itself as the transport."""
    path, transport = name_file(request.path), request.transport
    simulation = read_simulation(flow_of(path))
    if transport is False:
        return simulation, None
    usual = None if simulation.path == path else path
    return simulation, read_gwt(simulation, usual if transport is True else transport)


def _across(simulation: Simulation) -> np.ndarray | None:
    """The direction across a vertical section: layers of DIS with one row, or one column."""
    plan, shape = simulation.grid.plan, simulation.models[0].shape
    if not plan.is_dis or shape[0] == 1 or min(shape[1:]) > 1:
        return None
    ends = plan.on_the_map(np.array([[0.0, 0, 0], [shape[1] > 1, shape[1] == 1, 0]]))
    return np.asarray(ends[1] - ends[0])


def _is_transient(stage: Stage) -> bool:
    return bool(
        np.abs(stage.lists["water", STORAGE].values).sum() > _TRANSIENT * turnover(stage.lists)
    )


def _saturation(
    own: Sequence[Stage], thickness: np.ndarray, cells: Cells, tol: float
) -> Saturation | None:
    """It is 1 in a cell whose thickness stays within ``tol`` of its mean."""
    mean = np.maximum(thickness, cells.thinnest)
    # Successive stages share an array, so each ratio is stored once.
    ends = {id(x): np.maximum(x, cells.thinnest) / mean for stage in own for x in stage.thickness}
    is_changing = functools.reduce(np.logical_or, (np.abs(x - 1) > tol for x in ends.values()))
    if not is_changing.any():
        return None
    for ratios in ends.values():
        ratios[~is_changing] = 1
    firsts, lasts = ([ends[id(stage.thickness[n])] for stage in own] for n in range(2))
    times = np.array([*(stage.start for stage in own), own[-1].start + own[-1].length])
    return Saturation(times, firsts, lasts)


def _exchanges(own: Sequence[Stage], model: GridModel) -> list[dict[str, Rates]]:
    """Storage is among them if it has any water, or if the saturation changes."""
    waters = (waters_in(stage.lists) for stage in own)
    found = [{name: x.where(x.values != 0).rates for name, x in each.items()} for each in waters]
    has_storage = model.saturation is not None or any(len(x[STORAGE].cells) for x in found)
    return [{name: x[name] for name in sorted(x) if has_storage or name != STORAGE} for x in found]


def _labels(
    simulation: Simulation, names: Mapping[str, Sequence[str]]
) -> dict[str, dict[str, int]]:
    """By package, each named well's label. A name that is taken is spelled as package/name."""
    counts = Counter([STORAGE, *simulation.packages, *(x for own in names.values() for x in own)])
    return {
        package: {x if counts[x] == 1 else f"{package}/{x}": label for label, x in enumerate(own)}
        for package, own in names.items()
    }


def _named_wells(
    own: Sequence[Stage], labels: Mapping[str, Mapping[str, int]]
) -> dict[str, NamedWell]:
    found = {}
    for package, names in labels.items():
        lists = [stage.lists["water", package] for stage in own]
        for name, label in names.items():
            found[name] = NamedWell(
                package, [x.where(x.keys[:, LABEL] == label).rates for x in lists]
            )
    return found


def _doubts(simulation: Simulation, own: Sequence[Stage]) -> Iterator[str]:
    """What makes these stages a poor account of the flow."""
    for stage in own:
        net = gains(stage.lists, simulation.grid.pairs, stage.flows, simulation.grid.size)
        if (whole := turnover(stage.lists)) and (share := np.abs(net).sum() / whole) > _TOLERATED:
            yield (
                f"cell by cell, its own water budget misses by {share:.1%} from t = "
                f"{stage.start:g}, and so may that of mass; tighten its solver, {RERUN}"
            )
            break
