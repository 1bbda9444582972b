"""A case file, ready to be solved, read, and solved again with other parameters."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx.io.gmsh import MeshData
from mpi4py import MPI
from numpy.typing import ArrayLike

from fracdolfinx import _checks, meshes
from fracdolfinx._any_problem import laws_in, usual_tol_of
from fracdolfinx._case.entry import Entry, parse_document, read_text
from fracdolfinx._case.expressions.tokens import suggestion
from fracdolfinx._case.meshed import far_end
from fracdolfinx._case.meshed.discrete import Elements, MeshedCase
from fracdolfinx._case.meshed.geometry import Geometry
from fracdolfinx._case.results import bounds, readings
from fracdolfinx._case.results.point_mass import PointMassStart
from fracdolfinx._case.schema import CaseFile, validated
from fracdolfinx._case.schema.mesh import MeshTable
from fracdolfinx._case.starter import case_for, is_simulation
from fracdolfinx._case.stated import switches
from fracdolfinx._case.stated.calendar import read_time_axis
from fracdolfinx._case.stated.fields import FieldReader
from fracdolfinx._case.stated.modflow import StatedModel, names_a_model, with_defaults
from fracdolfinx._case.stated.output import (
    StatedOutput,
    read_accuracy,
    read_solver,
    warn_of_unused_scheme,
)
from fracdolfinx._case.stated.parameters import Parameters
from fracdolfinx._case.stated.statement import StatedProblem
from fracdolfinx._errors import KEPT_BEFORE, InputError, SolveError
from fracdolfinx._parallel import on_root
from fracdolfinx._solution import FractionalSolution, keep_within
from fracdolfinx._temporal.data.timeline import time_since
from fracdolfinx._temporal.laws.storage import Memories, Memory
from fracdolfinx.forms import Transport
from fracdolfinx.forms._budget.accounts import check_mass_is_kept
from fracdolfinx.forms._flow.darcy import HIGHEST_DEGREE

# Of an output time. One that follows a jump by rounding alone must not widen the range.
_SHORTEST_LAG = 1e-6


def load(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    parameters: Mapping[str, float | str] | None = None,
) -> Case:
    """Read and check a case file, with ``parameters`` in place of its own. Collective.

    A MODFLOW simulation that has a transport model may stand for the file.

    Raises:
        CaseError: For any mistake in it, on every rank.
    """
    return Case(*on_root(comm, lambda: _read(Path(path))), comm, parameters or {})


def _read(path: Path) -> tuple[str, Path]:
    if not is_simulation(path):
        return read_text(path), path
    path = path / "mfsim.nam" if path.is_dir() else path
    return case_for(path, path.parent, needs_transport=True), path


def load_mesh(path: Path, comm: MPI.Comm) -> MeshData:
    """That of a case file, or any mesh file. Collective.

    Nothing else of a case is checked: a wrong name of a group is a reason to look at its mesh.
    """
    if path.suffix.lower() != ".toml":
        return meshes.read(path, comm=comm)
    document = parse_document(on_root(comm, lambda: read_text(path)), path)
    parameters = Parameters(document.child("parameters", {}), read_time_axis(document, comm))
    table = validated(MeshTable, document.child("mesh", {}))
    table.check_source(has_modflow=names_a_model(document))
    return Geometry(document, table, parameters, comm).build()


class Case:
    """A checked case. Every method that touches the mesh is collective.

    Attributes:
        path: The case file.
        text: What it holds.
        file: The same, as checked tables.
        time_unit: The unit of time, which may be empty.
        calendar: What dates mean, if the case has a start.
        model: What it takes from a MODFLOW model, if it has one.
        output: The ``[output]`` table.
        accuracy: What is asked of the mesh.
        solver: The keywords that go to ``FractionalProblem.solve``.
    """

    def __init__(
        self, text: str, path: Path, comm: MPI.Comm, parameters: Mapping[str, float | str]
    ) -> None:
        self.text, self.path, self.comm = text, path, comm
        self.file = file = read_case(text, path)
        axis = read_time_axis(file.entry, comm)
        self.time_unit, self.calendar = axis
        self._parameters = Parameters(file.entry.child("parameters", {}), axis)
        self._parameters.assign(parameters)
        self.accuracy = read_accuracy(file, self._parameters)
        warn_of_unused_scheme(file.solver, self.accuracy)
        self.geometry = geometry = Geometry(
            file.entry,
            file.mesh,
            self._parameters,
            comm,
            self.accuracy.shape_tol,
            self.accuracy.data_tol,
        )
        self.solver = read_solver(file.solver, self.accuracy, self._parameters)
        # A file tells its dimension only when read; a shape can wait until all keys are sound.
        data = None if geometry.shape else geometry.build()
        read = FieldReader(self._parameters, data.mesh.geometry.dim if data else geometry.dimension)
        self.model: StatedModel | None = None
        if geometry.model:
            self.model = StatedModel(geometry.model, parse_document(text, path))
            self.file = file = read_case(text, path, self.model.output)
        self.statement = StatedProblem(file, read, comm, geometry.model, self.model)
        self.equation = self.statement.equations[0]
        self.output = StatedOutput(file, read, self.equation)
        self._start = PointMassStart(file, read)
        self._meshes: list[MeshedCase] = []
        self._far_end: far_end.FarEnd | None = None
        if geometry.semi_infinite:
            self._far_end = far_end.FarEnd(geometry, self.equation, bool(self.output.integrals))
            data = geometry.line(self._far_end.nodes(self._farthest_point()))
        data = data or geometry.build()
        self._add_mesh(data, self._elements(data, geometry.degree, is_check=False))
        self._check_output()
        if self.statement.needs_steps or self.model:
            with self.equation.entry.blame():
                usual = usual_tol_of(self.discrete.problem(self.memory()))
            self.accuracy = read_accuracy(file, self._parameters, usual)
            self.solver = read_solver(file.solver, self.accuracy, self._parameters)

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each parameter."""
        return dict(self._parameters.values)

    @property
    def mesh(self) -> MeshData:
        """The mesh. A semi-infinite one is replaced by a longer one when a solve needs that."""
        return self._meshes[-1].data

    @property
    def discrete(self) -> MeshedCase:
        """The forms on that mesh."""
        return self._meshes[-1]

    @property
    def probes(self) -> list[str]:
        """The names that :meth:`read` takes: probes, then integrals, then fluxes."""
        return list(self.output.names)

    @property
    def memory_only(self) -> frozenset[str]:
        """The parameters that touch the memory and nothing else."""
        feeding = self._parameters.feeding
        return frozenset(feeding("memory") - feeding("mesh", "terms", "value"))

    @property
    def fixed(self) -> frozenset[str]:
        """The parameters that :meth:`update` refuses: they set the mesh, times or solver."""
        return frozenset(self._parameters.feeding("mesh"))

    @property
    def unused(self) -> frozenset[str]:
        """The parameters that touch nothing."""
        used = self._parameters.feeding("mesh", "terms", "memory", "value")
        return frozenset(self._parameters.values.keys() - used)

    def memory(self) -> Memories:
        """The memory for the current parameters, or one for each region."""
        return self.equation.memory()

    def mesh_serves(self, memory: Memories, time: float) -> bool:
        """Whether the latest mesh is long enough for a memory, until a time."""
        line = self._far_end
        if line is None or not isinstance(memory, Memory):
            return True
        return line.suffices(self.mesh.mesh, self._farthest_point(), time, memory)

    def update(self, changes: Mapping[str, float]) -> None:
        """Change parameters, and all that uses them. After a CaseError nothing has changed."""
        for name in sorted(self.fixed.intersection(changes)):
            raise self.file.parameters[name].error(
                "it shapes the mesh, a boundary, the times or the solver, so cannot vary"
            )
        before = self._parameters.definitions()
        try:
            self._assign(changes)
        except InputError:
            self._assign(before)
            raise

    def check_parameter(self, name: str, entry: Entry) -> None:
        if name not in self.parameters:
            advice = suggestion(name, self.parameters, "parameters")
            raise entry.error(f"[parameters] has no {name!r}{advice}")

    def on(self, data: MeshData, degree: int, *, is_check: bool = False) -> Case:
        """The same case with other elements. They share the parameters: update only the latest."""
        elements = self._elements(data, degree, is_check=is_check)
        if data is self.mesh and elements == self.discrete.elements:
            return self
        other = copy.copy(self)
        other._meshes = []
        other._add_mesh(data, elements)
        return other

    def lengthen(self, memory: Memories, time: float) -> None:
        """Continue a semi-infinite mesh as far as a memory needs, until a time."""
        if (
            (line := self._far_end)
            and isinstance(memory, Memory)
            and not self.mesh_serves(memory, time)
        ):
            nodes = line.nodes(line.distance(self._farthest_point(), time, memory, far_end.BUILT))
            present = np.unique(
                np.concatenate(self.comm.allgather(self.mesh.mesh.geometry.x[:, 0]))
            )
            # Refinement may have moved the last node by rounding.
            beyond = nodes[nodes > present[-1] * (1 + 1e-12)]
            self._add_mesh(self.geometry.line(np.append(present, beyond)), self.discrete.elements)

    def time_range(self, times: ArrayLike) -> tuple[float, float]:
        """The ``t_range`` that covers these times, even those that closely follow a jump."""
        times = _checks.times(times)
        if not (times := times[times > 0]).size:
            return 1.0, 1.0  # the value at t = 0 does not depend on the range
        since = time_since(self.statement.jumps(), times)
        return float(np.maximum(since, _SHORTEST_LAG * times).min()), float(times.max())

    def limit_times(self, times: np.ndarray) -> np.ndarray:
        """The time from which a limit is sought, and the later jumps. A point mass must spread."""
        jumps, is_field = self.statement.jumps(), self.equation.initial_point is None
        start = 0.0 if is_field else times[times > 0].min(initial=times.max())
        return np.append(start, jumps[(jumps > start) & (jumps < times.max())])

    def solve(
        self, t_range: tuple[float, float], memory: Memories | None = None, tol: float | None = None
    ) -> FractionalSolution:
        """Solve with the current parameters; by default with the case's memory and tolerance.

        It solves once, on the present mesh. The solution is reported within the bounds of its data.
        """
        memory = memory or self.memory()
        keywords = self.solver if tol is None else self.solver | {"tol": tol}
        self.lengthen(memory, t_range[1])
        try:
            with self.equation.entry.blame():
                solution = self._meshes[-1].problem(memory).solve(t_range, **keywords)
        except SolveError as error:
            if error.solution is not None:
                raise Stopped(self, error) from error
            if not self.solver["petsc_options"]:
                raise
            options = self.file.solver.entry.child("petsc_options")
            # PETSc's own trace comes between the first line and the cause.
            first, *trace = str(error).split("\n")
            cause = [line.partition("] ")[2] or line for line in trace[-1:]]
            raise options.error(": ".join([first, *cause])) from error
        for function, drive in switches.sampled(solution):
            function.verify(drive, t_range[1])
        keep_within(solution, bounds.of_species(self.statement, self.mesh.mesh, t_range[1]))
        return solution

    def read(self, solution: FractionalSolution, name: str, times: ArrayLike) -> np.ndarray:
        """One column of results. A flux through a Dirichlet boundary is NaN at t = 0.

        The parameters must have the values that ``solution`` was solved with. A flux can be
        read only from the latest solve, and from solutions derived from it.
        """
        return self.columns(solution, [name], times)[name]

    def columns(
        self, solution: FractionalSolution, names: Sequence[str], times: ArrayLike
    ) -> dict[str, np.ndarray]:
        """Several columns as :meth:`read` gives them, at little more than the cost of one."""
        output = self.output
        for name in sorted(set(names).difference(output.names)):
            advice = suggestion(name, output.names, "probes")
            raise output.entry.error(f"there is no probe {name!r}{advice}")
        times, mesh = _checks.times(times), solution.function_space.mesh
        discrete = next(d for d in self._meshes if d.data.mesh is mesh)
        if self._far_end:
            self._far_end.verify(solution, self._farthest_point(), times)
        found: dict[str, np.ndarray] = {}
        with discrete.parts(solution) as parts:
            for suffix, (part, transport) in zip(output.suffixes(":"), parts, strict=True):
                own = [name.removesuffix(suffix) for name in names if name.endswith(suffix)]
                probes = {name: output.probes[name] for name in own if name in output.probes}
                with output.entry.child("probes").blame():
                    values = readings.probe_values(part, transport, probes, times)
                values = self._start.correct(values, probes, times)
                for name in own:
                    if region := output.integrals.get(name):
                        if self._far_end:
                            self._far_end.verify_integral(solution, region, times)
                        where = region.value
                        values[name] = readings.integral_values(part, transport, where, times)
                    elif place := output.fluxes.get(name):
                        on, clear = discrete.selector(place), switches.clear_of(solution, times)
                        values[name] = _flux(discrete, transport, part, on, clear)
                found |= {name + suffix: column for name, column in values.items()}
        return {name: found[name] for name in names}

    def check_budget(self) -> None:
        """Refuse a budget that cannot exist, so that no solve is lost to it."""
        with self.equation.entry.blame():
            laws = laws_in(self.discrete.problem(self.memory()))
        with self.output.entry.child("budget").blame():
            check_mass_is_kept(laws)

    def budgets(
        self, solution: FractionalSolution, times: ArrayLike, region: Any = None
    ) -> list[dict[str, np.ndarray]]:
        """That of each species, for the latest solve."""
        discrete = self.discrete
        fluxes = {name: discrete.selector(place) for name, place in self.output.fluxes.items()}
        with self.output.entry.child("budget").blame():
            if discrete.chain is None:
                return [
                    discrete.transports[0].budget(solution, times, fluxes=fluxes, region=region)
                ]
            return [*discrete.chain.budget(solution, times, fluxes=fluxes, region=region).values()]

    def _assign(self, changes: Mapping[str, Any]) -> None:
        before = self._parameters.values
        self._parameters.assign(changes)
        changed = {name for name, value in self._parameters.values.items() if value != before[name]}
        for discrete in self._meshes:
            discrete.bind.refresh(changed)
        self.memory()
        self.equation.decay()
        self.statement.jumps()

    def _elements(self, data: MeshData, degree: int, *, is_check: bool) -> Elements:
        """A check differs from its trial in the flow's degree too, and so sees the flow's error."""
        most = HIGHEST_DEGREE[data.mesh.topology.dim]
        varies_files = is_check and bool(self.discrete.bind.from_files)
        if self.accuracy.chooses_elements:
            return Elements(degree, min(degree, most), is_check=varies_files)
        flow_degree = min(max(self.geometry.degree, 2), most - 1)
        if is_check:
            return Elements(degree, flow_degree + 1, is_check=varies_files)
        return Elements(degree, flow_degree, self.file.solver.scheme)

    def _add_mesh(self, data: MeshData, elements: Elements) -> None:
        meshed = MeshedCase(data, elements, self.geometry, self.statement, self._parameters)
        self._meshes.append(meshed)

    def _check_output(self) -> None:
        discrete = self._meshes[-1]
        for point in self.output.points().values():
            point.inside(self.mesh.mesh)
        for name, probe in self.output.probes.items():
            with self.output.entry.child("probes").child(name).blame():
                if probe.point is None:
                    discrete.transports[0].pumped(probe.quantity)
                elif probe.quantity == "flux_averaged":
                    discrete.transports[0].flux_averaged()
                elif probe.quantity != "resident" and self.model:
                    self.model.check_amounts()
        for region in self.output.integrals.values():
            discrete.region(region)
        for place in self.output.fluxes.values():
            discrete.check_exterior(place)

    def _farthest_point(self) -> float:
        points = [*self.equation.points(), *self.output.points().values()]
        return max([self.geometry.size[0], *(point()[0] for point in points)])


class Stopped(SolveError):
    """Time steps have failed. It has the ``case`` on whose mesh its solution lies."""

    def __init__(self, case: Case, error: SolveError) -> None:
        super().__init__(str(error).removesuffix(KEPT_BEFORE))
        self.case, self.solution = case, error.solution


def read_case(text: str, path: Path, output: Mapping[str, Any] | None = None) -> CaseFile:
    """``output`` has the keys of that table which a MODFLOW model gives."""
    document = parse_document(text, path)
    version = document.child("version", 1)
    if version.value != 1 or isinstance(version.value, bool):
        raise version.error("this release reads version = 1; set that, or upgrade fracdolfinx")
    return validated(CaseFile, with_defaults(document, output or {}))


def _flux(
    discrete: MeshedCase, transport: Transport, solution: Any, on: Any, times: np.ndarray
) -> np.ndarray:
    values, known = np.full(len(times), np.nan), times > 0
    if not known.all() and not discrete.is_fixed(on):
        known[:] = True
    if known.any():
        values[known] = transport.flux(solution, on, times[known])
    return values
