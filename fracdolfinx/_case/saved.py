"""A solution saved with its case, so that reading it needs no other file."""

from __future__ import annotations

import base64
import json
import warnings
import zlib
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx.io.gmsh import MeshData
from mpi4py import MPI

from fracdolfinx import forms, meshes
from fracdolfinx._case.case import Case, read_case
from fracdolfinx._case.entry import Entry, parse_document
from fracdolfinx._case.meshed.binding import Binding
from fracdolfinx._case.meshed.far_end import FarEnd
from fracdolfinx._case.meshed.geometry import Geometry
from fracdolfinx._case.results import readings
from fracdolfinx._case.results.point_mass import PointMassStart
from fracdolfinx._case.schema import output as schema
from fracdolfinx._case.schema import validated
from fracdolfinx._case.stated.calendar import TimeAxis
from fracdolfinx._case.stated.equation import StatedCoefficients, read_point
from fracdolfinx._case.stated.fields import FieldReader, Regional
from fracdolfinx._case.stated.output import StatedOutput, StatedProbe, check_names, read_probe
from fracdolfinx._case.stated.parameters import Parameters
from fracdolfinx._errors import InputError
from fracdolfinx._io.calendar import Calendar
from fracdolfinx._loading import load_with_cells
from fracdolfinx._solution import FractionalSolution, readers_of, save_with_cells, view_of
from fracdolfinx._space.elements.breaks import with_components
from fracdolfinx.forms._equation.materials import Materials, completed
from fracdolfinx.forms._flow.stored import StoredFlow, stored
from fracdolfinx.forms._transport import parts_of
from fracdolfinx.meshes._groups import Group, PhysicalGroups

FILE_NAME = "solution.h5"
_FORMAT = "fracdolfinx case 1"


def save_run(case: Case, solution: FractionalSolution, path: Path) -> None:
    """Collective. The note holds the case's text, parameters, calendar and regions."""
    aquifer, flow = case.statement.aquifer, case.discrete.flow
    fields = [*case.equation.fields.values(), aquifer.thickness if aquifer else None]
    fields += [x for own in case.statement.equations for x in (own.retardation, own.sorbed)]
    pieces = [piece for field in fields if field for piece in field.pieces]
    regions = {name: name for p in pieces if isinstance(p, Regional) for name in p.regions}
    regions |= {entry.key: entry.value for entry in case.output.integrals.values()}
    note: dict[str, Any] = {
        "format": _FORMAT,
        "text": case.text,
        "parameters": case.parameters,
        "time_unit": case.time_unit,
        "start": case.calendar and case.calendar.start.isoformat(),
        "output": case.model.output if case.model else {},
        "regions": {name: _packed(case.mesh, group) for name, group in regions.items()},
    }
    cell_data = dict(case.discrete.bind.from_files)
    if flow is not None:
        note["flow"], arrays = stored(flow, with_weights=aquifer is None)
        cell_data |= arrays
    save_with_cells(solution, path, json.dumps(note), cell_data)


class SavedRun:
    """A loaded solution, with what is known of its case. Every call is collective.

    Attributes:
        calendar: The case's, if it had a start.
        output: The case's ``[output]``, or None for a solution that was saved from Python.
    """

    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        self.solution, self._cell_data = load_with_cells(path, comm)
        self._mesh = self.solution.function_space.mesh
        self._note = _case_note(self.solution.note)
        document = parse_document(self._note.get("text", ""), path)
        unit, start = self._note.get("time_unit", ""), self._note.get("start")
        self.calendar = Calendar(start, unit) if start else None
        self.parameters = Parameters(
            document.child("parameters", {}), TimeAxis(unit, self.calendar)
        )
        self.parameters.assign(self._note.get("parameters", {}))
        self._read = FieldReader(self.parameters, self._mesh.geometry.dim)
        self.output: StatedOutput | None = None
        self._far_end: FarEnd | None = None
        if self._note:
            self._file = file = read_case(self._note["text"], path, self._note.get("output"))
            self.geometry = Geometry(document, file.mesh, self.parameters, comm)
            self._equation = StatedCoefficients(file, self._read)
            self.output = StatedOutput(file, self._read, self._equation)
            if self.geometry.semi_infinite:
                self._far_end = FarEnd(self.geometry, self._equation, bool(self.output.integrals))
        elif self.solution.function_space.value_shape:
            raise InputError(f"{path} has several components; read it with fracdolfinx.load")

    def new_probes(self, table: Entry) -> dict[str, StatedProbe]:
        """Check new probes, given as in ``[output]``."""
        check_names(probes := validated(schema.Probes, table), calendar=self.calendar)
        return {name: self._new_probe(probe) for name, probe in probes.items()}

    def probes(self, probes: dict[str, StatedProbe], times: np.ndarray) -> dict[str, np.ndarray]:
        """Their columns, one for each species."""
        points = [probe.point.inside(self._mesh) for probe in probes.values() if probe.point]
        if self._far_end:
            self._far_end.verify(self.solution, max((x[0] for x in points), default=0), times)
        has_flow = any(p.quantity == "flux_averaged" or not p.point for p in probes.values())
        transport = self._transports[0] if has_flow else None
        values = {
            s: readings.probe_values(
                self._timed(part) if transport else part, transport, probes, times
            )
            for s, part in self.parts(":").items()
        }
        if self._note:
            start = PointMassStart(self._file, self._read)
            values = {s: start.correct(columns, probes, times) for s, columns in values.items()}
        return {name + suffix: values[suffix][name] for name in probes for suffix in values}

    def integrals(self, regions: dict[str, Entry], times: np.ndarray) -> dict[str, np.ndarray]:
        """Likewise."""
        for region in regions.values():
            if self._far_end:
                self._far_end.verify_integral(self.solution, region, times)
        return {
            name + suffix: readings.integral_values(self._timed(part), transport, region.key, times)
            for name, region in regions.items()
            for (suffix, part), transport in zip(
                self.parts(":").items(), self._transports, strict=True
            )
        }

    def parts(self, joint: str) -> dict[str, Any]:
        """Each species' solution, by the suffix of its names."""
        if self.output is None or not self.output.species:
            return {"": self.solution}
        V = with_components(self.solution.function_space, ())
        parts = (
            view_of(self.solution, readers_of(self.solution).of_species(i, V))
            for i in range(len(self.output.species))
        )
        return dict(zip(self.output.suffixes(joint), parts, strict=True))

    def _timed(self, part: FractionalSolution) -> FractionalSolution:
        """It sets the time in the coefficients that it reads."""
        return view_of(part, replace(readers_of(part), clock=parts_of(self._transports[0]).clock))

    def _new_probe(self, probe: schema.ProbeTable) -> StatedProbe:
        if self._note:
            return read_probe(probe, self._file, self._read, self._equation)
        if probe.quantity == "flux_averaged":
            raise probe.entry.error("the file holds no case, so no velocity; use solution.probe")
        return StatedProbe(
            read_point(probe.entry.child("at"), self._read, is_probe=True), probe.quantity
        )

    @cached_property
    def _transports(self) -> list[forms.Transport]:
        """Each species' coefficients on the loaded mesh."""
        geometry, topology = self.geometry, self._mesh.topology
        regions = self._note["regions"]
        groups = PhysicalGroups(
            [Group(name, topology.dim, -n) for n, name in enumerate(regions, 1)]
        )
        for n, packed in enumerate(regions.values(), 1):
            groups.hidden[topology.dim, -n] = [_unpacked(packed, topology)]
        data = MeshData(self._mesh, None, None, None, None, groups)
        degree = self.solution.function_space.ufl_element().degree
        bind = Binding(
            data, self.parameters, geometry.rule_for(degree) or 2 * degree + 2, self._cell_data
        )
        coefficients = {name: bind(field) for name, field in self._equation.fields.items()}
        if table := self._file.flow:
            thickness = bind(self._read(table.thickness)) if table.thickness else 1
            coefficients["flow"] = StoredFlow(
                self._mesh,
                self._note["flow"],
                self._cell_data,
                thickness,
                axisymmetric=geometry.axisymmetric,
            )
        given = Materials(coefficients.pop("capacity", None))
        count = len(self._file.species) or 1
        species = [StatedCoefficients(self._file, self._read, number) for number in range(count)]
        with warnings.catch_warnings(action="ignore"):  # these forms are read, never solved
            sorbed = [own.sorbed and bind(own.sorbed) for own in species]
            each = (
                completed(given._replace(sorbed=x), coefficients.get("flow"))[0] for x in sorbed
            )
            return [
                forms.Transport(
                    data,
                    degree,
                    capacity=materials.capacity * (bind(own.retardation) if own.retardation else 1),
                    sorbed=materials.sorbed,
                    **coefficients,
                    axisymmetric=geometry.axisymmetric,
                    quadrature_degree=geometry.rule_for(degree),
                    time=bind.time,
                )
                for own, materials in zip(species, each, strict=True)
            ]


def _case_note(note: str) -> dict[str, Any]:
    try:
        found = json.loads(note)
    except ValueError:
        return {}
    return found if isinstance(found, dict) and found.get("format") == _FORMAT else {}


def _packed(data: MeshData, group: Any) -> str:
    """One bit for each cell, in the order of the mesh's input, which a saved mesh remembers."""
    comm, topology = data.mesh.comm, data.mesh.topology
    _, cells = meshes.locate(data, group, dim=topology.dim)
    is_member = np.zeros(topology.index_map(topology.dim).size_global, bool)
    is_member[np.asarray(topology.original_cell_index)[cells]] = True
    bits = np.packbits(is_member)
    comm.Allreduce(MPI.IN_PLACE, bits, MPI.BOR)
    return base64.b64encode(zlib.compress(bits.tobytes())).decode()


def _unpacked(packed: str, topology: Any) -> np.ndarray:
    size = topology.index_map(topology.dim).size_global // 8 + 1
    bits = zlib.decompressobj().decompress(base64.b64decode(packed), size)
    is_member = np.unpackbits(np.frombuffer(bits, np.uint8))
    return np.flatnonzero(is_member[np.asarray(topology.original_cell_index)])
