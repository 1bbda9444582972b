"""The public class: rank 0 reads the model, and each rank takes its cells' flows."""

from __future__ import annotations

import copy
import functools
import math
import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import GhostMode
from mpi4py import MPI
from numpy.typing import ArrayLike

from fracdolfinx import _checks
from fracdolfinx._errors import InputError, InputWarning
from fracdolfinx._parallel import failing_together
from fracdolfinx._solution import FractionalSolution, bounds_of, readers_of, view_of
from fracdolfinx._space.elements.cells import by_cell, cell_numbers, owned_cells
from fracdolfinx._space.elements.sampling import value_sampler
from fracdolfinx._space.reading.bounds import within
from fracdolfinx._temporal.inversion.piecewise import interval_of
from fracdolfinx.forms._flow.faces import inherited
from fracdolfinx.forms._flow.grid_model import GridModel, Solute
from fracdolfinx.forms._flow.rates import Parents, Rates, joined
from fracdolfinx.forms._flow.water import Kind, Screens, State, SteadyFlow, Water
from fracdolfinx.meshes._descent import DESCENTS, Descent
from fracdolfinx.meshes._distribute import distribute
from fracdolfinx.sites._gis.georeference import Georeference, georeference_of
from fracdolfinx.sites._gis.vectors import Shape
from fracdolfinx.sites._modflow import outputs
from fracdolfinx.sites._modflow.regions import Zone
from fracdolfinx.sites._modflow.simulation import STORAGE, WELLS
from fracdolfinx.sites._modflow.whole import Request, Summary, Whole

_KINDS = {
    "rch": Kind.RECHARGE,
    "uzf": Kind.RECHARGE,
    "evt": Kind.EVAPORATION,
    STORAGE: Kind.STORAGE,
}


class _Rows(NamedTuple):
    """Of each of a rank's cells. The first three are as in ``Cells``."""

    parents: np.ndarray
    shares: np.ndarray
    weights: np.ndarray
    outflows: np.ndarray  # [cell, stage, face]


class Modflow(SteadyFlow):
    """The mesh and the flow of a MODFLOW 6 simulation, for :class:`~fracdolfinx.forms.Transport`.

    Time steps with like flows make a stage. One layer gives a plan view, and several give a 3D mesh
    with the regions ``layer_1``, ``layer_2`` and so on. The model is never run, and its folder is
    only read. Every call is collective.

    Args:
        path: The ``mfsim.nam`` of a simulation that has been run, with its heads and budget saved.
        transport: True reads the simulation's GWT model too, if it has one. A path names another
            simulation, or one model's name file. A Transport then needs no coefficients.
        auxiliary: For some packages, the variable that holds their concentration. By default it is
            the one that the transport model names, or without that one called ``concentration``.
        zones: Polygons, as for :func:`mesh`. Each is a region of the cells whose centres it holds.
            A :class:`Zone` has only some layers.
        lines: Likewise. Each is a group of the faces nearest to it, across which a flux is read.
        crs: The reference system, such as ``"EPSG:32633"``, if the model states none. The
            model's origin is a point on that map, whose unit may differ from the model's.
        tol: The part by which a stage's flows and saturated thickness may differ from the model's.
        comm: The ranks that share the mesh. Only rank 0 reads the files.

    Attributes:
        mesh: Its coordinates are the model's origin, plus the distance from it in the model's unit.
        packages: The names by which ``concentrations``, ``pumped`` and the budget know them.
        wells: The place of each well, for maps.
        observations: The names of the transport model's, which ``pumped`` reads.
        times, saved_times: The ends of the time steps, and those at which the transport model saves
            its concentrations.
        length_unit, time_unit: Such as ``"m"`` and ``"d"``; empty if the model does not say.
        calendar: A :class:`~fracdolfinx.Calendar`, or None unless the model states its unit of time
            and a START_DATE_TIME.

    Raises:
        ValueError: If the model has not been run, if flows were not saved, or if the transport
            model has something that is not supported.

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
        transport: bool | str | os.PathLike[str] = False,
        auxiliary: Mapping[str, str] | None = None,
        zones: Mapping[str, Shape | Zone] | None = None,
        lines: Mapping[str, Shape | Zone] | None = None,
        crs: str | None = None,
        tol: float = 0.01,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        request = Request(
            Path(path),
            transport if isinstance(transport, bool) else Path(transport),
            auxiliary or {},
            zones or {},
            lines or {},
            Georeference(crs),
            _checks.positive(tol, "tol"),
        )
        with failing_together(comm):
            whole = Whole(request) if comm.rank == 0 else None
        self._summary: Summary = comm.bcast(whole and whole.summary)
        summary = self._summary
        data, _ = distribute(comm, GhostMode.shared_facet, lambda: whole.distribution)  # type: ignore[union-attr]
        georeference_of(data.mesh, summary.place)
        DESCENTS[data.mesh] = Descent.identity(data.mesh)
        self._given = _scattered(whole, data, len(summary.starts))
        self.packages = tuple(name for name in summary.exchanges[0] if name != STORAGE)
        self.observations, self.wells = tuple(summary.observed), summary.wells
        self.times, self.saved_times = outputs.step_times(summary.tdis), summary.saved_times
        self.length_unit, self.time_unit = summary.length_unit, summary.tdis.unit
        self.calendar = summary.calendar
        self._put_on(data, self._given, summary.model)
        for doubt in summary.doubts:
            warnings.warn(f"MODFLOW model {path}: {doubt}", InputWarning, stacklevel=2)

    def __repr__(self) -> str:
        return f"<Modflow: {len(self.starts)} stage(s), the packages {', '.join(self.packages)}>"

    def head(self, t: float = 0) -> fem.Function:
        """The mean head of each cell in that stage and period, or NaN if it has none."""
        heads = self._summary.heads
        (period,) = interval_of(heads.starts, _checks.times(t))
        return by_cell(self.mesh.mesh, heads.values[period][self._rows.parents], "head")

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
        finer._put_on(mesh, _Rows(parents, shares * descent.shares, weights, outflows), self._model)
        return finer

    def without(self, *parts: str) -> Modflow:
        """The same flow, with some parts of its transport model left out.

        Args:
            parts: Of ``"ic"``, ``"ssm"``, ``"cnc"``, ``"src"``, ``"ist"``, ``"decay"`` for
                that of the first order, and ``"production"`` for that of the order zero.
        """
        solute = functools.reduce(Solute.without, parts, self._model.solute)
        other, other_model = copy.copy(self), replace(self._model, solute=solute)
        other._model, other._water = other_model, copy.copy(self._water)
        other._water.model = other_model
        return other

    def concentrations(self, solution: FractionalSolution, t: float) -> dict[str, np.ndarray]:
        """The mean of a solution in each of MODFLOW's cells, on every rank.

        Args:
            solution: Of one species, on this flow's mesh.
            t: The time.

        Returns:
            For each flow model, an array of its shape. As in MODFLOW's own results, an inactive
            cell has 1e30, and a dry one −1e30.
        """
        mesh, model, summary = self.mesh.mesh, self._model, self._summary
        if solution.function_space.mesh is not mesh or solution.function_space.value_shape:
            raise InputError("this needs one species, on this flow's mesh; see model.on(mesh)")
        points, weights = basix.make_quadrature(
            mesh.basix_cell(), solution.function_space.ufl_element().degree
        )
        # Only the means are moved into any bounds, as that changes their mass least.
        with view_of(solution, replace(readers_of(solution), bounds=())) as unbounded:
            values = value_sampler(unbounded(t), points)(owned_cells(mesh))[..., 0]
        parts = Rates(self._rows.parents, self._rows.shares * (values @ weights) / weights.sum())
        means = within(mesh.comm.allreduce(parts.by_cell(len(model.sizes))), bounds_of(solution))
        sizes = model.sizes * (1 if model.saturation is None else model.saturation.at(t))
        means[sizes <= summary.thinnest * (1 + 1e-9)] = outputs.DRY
        means[~summary.is_active] = outputs.INACTIVE
        ends = np.cumsum([math.prod(shape) for shape in summary.shapes.values()])
        each = zip(summary.shapes.items(), np.split(means, ends[:-1]), strict=True)
        return {name: own.reshape(shape) for (name, shape), own in each}

    def write_concentrations(
        self, path: str | os.PathLike[str], solution: FractionalSolution, times: ArrayLike
    ) -> None:
        """Write :meth:`concentrations` as GWT does, for FloPy's ``HeadFile``.

        Args:
            path: Such as ``"u.ucn"``. Several models have a file each, as ``u_parent.ucn``.
            solution: Of one species, on this flow's mesh.
            times: In any order.
        """
        comm, names, path = self.mesh.mesh.comm, self._summary.shapes, Path(path)
        paths = (
            [path.with_stem(f"{path.stem}_{name}") for name in names] if len(names) > 1 else [path]
        )
        with ExitStack() as stack:
            with failing_together(comm):
                files = [stack.enter_context(own.open("wb")) for own in paths if comm.rank == 0]
            for t in np.unique(_checks.times(times)).tolist():
                arrays = self.concentrations(solution, t).values()
                with failing_together(comm):
                    for file, values in zip(files, arrays, strict=False):
                        outputs.write_step(file, values, t, self._summary.tdis)

    def _put_on(self, data: MeshData, rows: _Rows, model: GridModel) -> None:
        summary, mesh = self._summary, data.mesh
        parents = Parents(rows.parents, rows.shares, model.parents.count)
        self.mesh, self._rows, self._model = data, rows, replace(model, parents=parents)
        states = [
            State(own, {name: parents.spread(rates) for name, rates in exchanges.items()})
            for own, exchanges in zip(rows.outflows.swapaxes(0, 1), summary.exchanges, strict=True)
        ]
        kinds = {x: _KINDS.get(summary.kinds.get(x, x), Kind.NAMED) for x in states[0].exchanges}
        screens = {name: [*map(parents.spread, own)] for name, own in _screens(summary).items()}
        self._water = Water(
            mesh,
            summary.starts,
            by_cell(mesh, rows.weights, "thickness"),
            kinds,
            lambda: (states, screens),
            named=list(kinds),
            pumps=[name for name in kinds if summary.kinds.get(name) in ("wel", "maw")],
            end=summary.end,
            is_transient=summary.is_transient,
            model=self._model,
        )


def contents_of(model: Modflow) -> Mapping[str, str]:
    """What it has read about solute, in words. The keys are those of a ``SoluteReader``."""
    return model._summary.contents


def _scattered(whole: Whole | None, data: MeshData, stages: int) -> _Rows:
    """Collective. One stage is sent at a time, so that no second copy of all is made."""
    comm, faces = data.mesh.comm, data.mesh.ufl_cell().num_facets
    wanted = comm.gather(cell_numbers(data.mesh)) or []
    parents, shares, weights = comm.scatter([*map(whole.of_cells, wanted)] if whole else None)
    outflows = np.empty((stages, len(parents), faces))
    for stage in range(stages):
        with failing_together(comm):
            parts = [x[own] for x in ([whole.outflows(stage)] if whole else []) for own in wanted]
        outflows[stage] = comm.scatter(parts or None)
    return _Rows(parents, shares, weights, outflows.swapaxes(0, 1))


def _screens(summary: Summary) -> Screens:
    """By MODFLOW's cells: of each package of wells, of each named well, and of each observation."""
    packages = (name for name, kind in summary.kinds.items() if kind in WELLS)
    wells: dict[str, Sequence[Rates]] = {x: [own[x] for own in summary.exchanges] for x in packages}
    wells |= {name: well.rates for name, well in summary.model.wells.items()}
    found = {name: _shares(rates) for name, rates in wells.items() if len(joined(*rates).cells)}
    cells = ((name, cell) for name, cell in summary.observed.items() if cell is not None)
    return found | {name: [Rates(np.array([cell]), np.ones(1))] for name, cell in cells}


def _shares(stages: Sequence[Rates]) -> list[Rates]:
    """A well's water is mixed as it pumps; while it rests, as it does on average.

    One that never pumps has the mean of its cells.
    """
    pumped = [rates.part(-1) for rates in stages]
    if not len((usual := joined(*pumped)).cells):
        usual = Rates(cells := joined(*stages).cells, np.ones(len(cells)))
    cells, places = np.unique(usual.cells, return_inverse=True)
    usual = Rates(cells, np.bincount(places, usual.values))
    return [
        Rates(x.cells, x.values / x.values.sum())
        for x in (y if len(y.cells) else usual for y in pumped)
    ]
