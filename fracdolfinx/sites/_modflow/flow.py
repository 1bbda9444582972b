"""The public class: rank 0 reads the model, and each rank takes its cells' flows."""

from __future__ import annotations

import copy
import math
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import GhostMode
from mpi4py import MPI

from fracdolfinx import _checks
from fracdolfinx._errors import InputError, InputWarning
from fracdolfinx._io.calendar import Calendar
from fracdolfinx._parallel import failing_together
from fracdolfinx._space.arguments.terms import Stages
from fracdolfinx._space.elements.cells import by_cell, cell_numbers
from fracdolfinx._temporal.inversion.piecewise import interval_of
from fracdolfinx.forms._flow.faces import inherited
from fracdolfinx.forms._flow.water import Kind, Rates, Screens, State, SteadyFlow, Water
from fracdolfinx.meshes._descent import DESCENTS, Descent
from fracdolfinx.meshes._distribute import distribute, plan
from fracdolfinx.meshes._raw.blocks import RawMesh
from fracdolfinx.meshes._raw.repair import repair
from fracdolfinx.sites._extras import shapely
from fracdolfinx.sites._gis.georeference import Georeference, georeference_of
from fracdolfinx.sites._gis.vectors import Shape, read_shapes
from fracdolfinx.sites._modflow.cells import Cells, cells_of
from fracdolfinx.sites._modflow.faces import FaceFlows
from fracdolfinx.sites._modflow.periods import (
    Period,
    distinct,
    doubts,
    mean_thickness,
    read_periods,
)
from fracdolfinx.sites._modflow.simulation import STORAGE, WELLS, Simulation, read_simulation

_RECHARGING = {"rch", "uzf"}


class _Summary(NamedTuple):
    """What every rank needs of the model. The periods have no flows between cells."""

    periods: list[Period]
    heads: Stages  # of every stress period
    end: float
    packages: dict[str, str]
    place: Georeference
    wells: dict[str, tuple[float, float]]
    units: tuple[str, str]
    calendar: Calendar | None
    doubts: list[str]


class _Rows(NamedTuple):
    """Of each of a rank's cells. The first three are as in ``Cells``."""

    parents: np.ndarray
    shares: np.ndarray
    weights: np.ndarray
    outflows: np.ndarray  # [cell, stage, face]


class Modflow(SteadyFlow):
    """The mesh and the flow of a MODFLOW 6 simulation, for :class:`~fracdolfinx.forms.Transport`.

    Each stress period is a stage, unless it has the flows of the one before. One layer gives a plan
    view, and several give a 3D mesh with the regions ``layer_1``, ``layer_2`` and so on. The model
    is never run, and its folder is only read. Every call is collective.

    Args:
        path: The ``mfsim.nam`` of a simulation that has been run, with its heads and budget saved.
        zones: Polygons, as for :func:`mesh`. Each is a region of the cells whose centres it holds.
        crs: The reference system, such as ``"EPSG:32633"``, if the model states none. The
            model's origin is a point on that map, whose unit may differ from the model's.
        comm: The ranks that share the mesh. Only rank 0 reads the files.

    Attributes:
        mesh: Its coordinates are the model's origin, plus the distance from it in the model's unit.
        packages: The names by which ``concentrations``, ``pumped`` and the budget know them.
        wells: The place of each cell that a well acts on, for maps.
        length_unit, time_unit: Such as ``"m"`` and ``"d"``; empty if the model does not say.
        calendar: A :class:`~fracdolfinx.Calendar`, or None unless the model states its unit of time
            and a START_DATE_TIME.

    Raises:
        ValueError: If the grid is DISU, the model has not been run, or flows were not saved.

    Example:
        >>> from flopy import mf6
        >>> simulation = mf6.MFSimulation(sim_ws="model", verbosity_level=0)
        >>> _ = mf6.ModflowTdis(simulation), mf6.ModflowIms(simulation)
        >>> gwf = mf6.ModflowGwf(simulation, save_flows=True)
        >>> _ = mf6.ModflowGwfdis(gwf, nrow=2, ncol=5), mf6.ModflowGwfic(gwf)
        >>> _ = mf6.ModflowGwfnpf(gwf)
        >>> _ = mf6.ModflowGwfchd(gwf, stress_period_data=[[(0, 0, 0), 3], [(0, 1, 4), 2]])
        >>> files = {"head_filerecord": "a.hds", "budget_filerecord": "a.cbc"}
        >>> _ = mf6.ModflowGwfoc(gwf, saverecord=[("HEAD", "ALL"), ("BUDGET", "ALL")], **files)
        >>> simulation.write_simulation(silent=True)
        >>> _ = simulation.run_simulation(silent=True)
        >>> model = fd.sites.Modflow("model/mfsim.nam")
        >>> model.mesh.mesh.topology.index_map(2).size_global, list(model.packages)
        (10, ['chd_0'])
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        zones: Mapping[str, Shape] | None = None,
        crs: str | None = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        with failing_together(comm):
            whole = _Whole(Path(path), zones or {}, Georeference(crs)) if comm.rank == 0 else None
        self._summary: _Summary = comm.bcast(whole and whole.summary)
        summary = self._summary
        data, _ = distribute(comm, GhostMode.shared_facet, lambda: whole.distribution)  # type: ignore[union-attr]
        georeference_of(data.mesh, summary.place)
        DESCENTS[data.mesh] = Descent.identity(data.mesh)
        wanted = comm.gather(cell_numbers(data.mesh))
        self._given: _Rows = comm.scatter([*map(whole.rows, wanted)] if whole and wanted else None)
        self.packages = tuple(name for name in summary.periods[0].exchanges if name != STORAGE)
        self.length_unit, self.time_unit = summary.units
        self.calendar, self.wells = summary.calendar, summary.wells
        self._put_on(data, self._given)
        for doubt in summary.doubts:
            warnings.warn(f"MODFLOW model {path}: {doubt}", InputWarning, stacklevel=2)

    def __repr__(self) -> str:
        return f"<Modflow: {len(self.starts)} stage(s), the packages {', '.join(self.packages)}>"

    def head(self, t: float = 0) -> fem.Function:
        """The mean head of each cell in that stress period, or NaN if MODFLOW gives it none."""
        heads = self._summary.heads
        (period,) = interval_of(heads.starts, _checks.times(t))
        return by_cell(self.mesh.mesh, heads.values[period].ravel()[self._parents], "head")

    def on(self, mesh: MeshData) -> Modflow:
        """The very same flow, on a mesh that has been refined from this model's.

        Args:
            mesh: Such as ``fd.meshes.refine(model.mesh, 2)``.
        """
        descent, comm = DESCENTS.get(mesh.mesh), mesh.mesh.comm
        if descent is None or descent.ancestor != DESCENTS[self.mesh.mesh].ancestor:
            raise InputError("this mesh was not refined from the model's own, which is model.mesh")
        parents, shares, weights, outflows = (descent.inherited(comm, x) for x in self._given)
        outflows = inherited(mesh.mesh, outflows, descent)
        finer = copy.copy(self)
        finer._put_on(mesh, _Rows(parents, shares * descent.shares, weights, outflows))
        return finer

    def _put_on(self, data: MeshData, rows: _Rows) -> None:
        self.mesh, self._parents, self._shares = data, rows.parents, rows.shares
        summary, mesh = self._summary, data.mesh
        states = [
            State(own, {name: self._spread(rates, p) for name, rates in p.exchanges.items()})
            for own, p in zip(rows.outflows.swapaxes(0, 1), summary.periods, strict=True)
        ]
        kinds = {
            name: Kind.RECHARGE if summary.packages.get(name) in _RECHARGING else Kind.NAMED
            for name in self.packages
        } | {name: Kind.STORAGE for name in states[0].exchanges if name == STORAGE}
        wells = [name for name in self.packages if summary.packages.get(name) in WELLS]
        screens = _screens(states, wells, mesh.comm)
        self._water = Water(
            mesh,
            [period.start for period in summary.periods],
            by_cell(mesh, rows.weights, "thickness"),
            kinds,
            lambda: (states, screens),
            named=list(kinds),
            end=summary.end,
        )

    def _spread(self, rates: Rates, period: Period) -> Rates:
        """From MODFLOW's cells to this rank's."""
        gained, lost = (np.bincount(*rates.part(sign), period.heads.size) for sign in (1, -1))
        values = np.ravel([gained[self._parents], -lost[self._parents]] * self._shares)
        return Rates(np.flatnonzero(values) % max(len(self._shares), 1), values[values != 0])


class _Whole:
    """The model on rank 0."""

    def __init__(self, path: Path, zones: Mapping[str, Shape], place: Georeference) -> None:
        simulation = read_simulation(path)
        grid = simulation.grid
        place.hold_model(simulation.crs, grid.origin, simulation.length_unit, path)
        corners = grid.on_the_map(grid.vertices)
        place.check_lengths(np.append(corners.min(axis=0), corners.max(axis=0)))
        periods = read_periods(simulation)
        end = simulation.period_lengths.sum()
        thickness, stages = mean_thickness(periods, end), distinct(periods)
        if not thickness.any():
            raise InputError(f"every cell of {path} is dry or inactive")
        flows = np.max([np.abs(stage.inflows) for stage in stages], axis=0)
        self._cells = cells = cells_of(grid, thickness, flows)
        self.distribution = plan(repair(_with_regions(simulation, cells, zones, place)))
        by_face = FaceFlows(grid, cells)
        self._outflows = np.stack([by_face(stage.inflows) for stage in stages], axis=1)
        self.summary = _Summary(
            [stage._replace(inflows=np.zeros(0), thickness=np.zeros(0)) for stage in stages],
            Stages([period.start for period in periods], [period.heads for period in periods]),
            float(end) if len(stages) > 1 or stages[0].is_transient else math.inf,
            simulation.packages,
            place,
            _wells(simulation, stages, grid.on_the_map(cells.centres)),
            (simulation.length_unit, simulation.time_unit),
            simulation.calendar,
            list(doubts(simulation, periods, thickness)),
        )

    def rows(self, numbers: np.ndarray) -> _Rows:
        """Those of some cells."""
        cells = self._cells
        whole = cells.parents, cells.shares, cells.weights, self._outflows
        return _Rows(*(part[numbers] for part in whole))


def _wells(
    simulation: Simulation, periods: list[Period], centres: np.ndarray
) -> dict[str, tuple[float, float]]:
    """Those of a package that has several are numbered."""
    places = {}
    for name in (name for name, kind in simulation.packages.items() if kind in WELLS):
        cells = np.concatenate([period.exchanges[name].cells for period in periods])
        columns = np.unique(cells % len(centres))
        for number, (x, y) in enumerate(centres[columns].tolist(), 1):
            places[f"{name} {number}" if len(columns) > 1 else name] = x, y
    return places


def _with_regions(
    simulation: Simulation, cells: Cells, zones: Mapping[str, Shape], place: Georeference
) -> RawMesh:
    """The untagged block comes first, so that the mesh keeps its order of cells."""
    grid = simulation.grid
    layers, columns = np.divmod(cells.parents, grid.idomain.shape[1])
    strata = {f"layer_{n + 1}": layers == n for n in np.unique(layers) if len(grid.idomain) > 1}
    regions = {}
    for name, shape in zones.items():
        polygons = read_shapes(shape, "polygon", name, place)
        centres = grid.on_the_map(cells.centres)
        is_inside = shapely.intersects_xy(shapely.union_all(polygons), centres)[columns]
        if name in strata or not is_inside.any():
            raise InputError(
                f"the zone {name!r} needs a name of its own, and must hold the centre of an active "
                "cell; check its coordinates against the model's origin and rotation"
            )
        regions[name] = is_inside
    block, regions = cells.block, regions | strata
    tagged = (
        block._replace(nodes=block.nodes[members], tags=(tag,))
        for tag, members in enumerate(regions.values(), 1)
    )
    names = {(block.dim, tag): name for tag, name in enumerate(regions, 1)}
    return RawMesh(grid.on_the_map(cells.x), [block, *tagged], names)


def _screens(states: list[State], wells: list[str], comm: MPI.Comm) -> Screens:
    """A package's water is mixed as it pumps; while it rests, as it does on average."""
    screens = {}
    for name in wells:
        pumped = [state.exchanges[name].part(-1) for state in states]
        totals = comm.allreduce(np.array([rates.values.sum() for rates in pumped]))
        if totals.any():
            cells, values = map(np.concatenate, zip(*pumped, strict=True))
            cells, places = np.unique(cells, return_inverse=True)
            usual = Rates(cells, np.bincount(places, values / totals.sum(), len(cells)))
            screens[name] = [
                Rates(rates.cells, rates.values / total) if total else usual
                for rates, total in zip(pumped, totals, strict=True)
            ]
    return screens
