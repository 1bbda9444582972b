"""The ``[output]`` and ``[solver]`` tables."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fracdolfinx import _checks
from fracdolfinx._adaptivity.trial import FOR_DATA, MESH_TOL, tol_beside
from fracdolfinx._case.entry import Entry
from fracdolfinx._case.schema import output as schema
from fracdolfinx._case.schema.base import CaseTable, entry_of
from fracdolfinx._case.schema.case import CaseFile, SolverTable
from fracdolfinx._case.schema.site import MapsTable
from fracdolfinx._case.stated.equation import (
    StatedCoefficients,
    StatedPlace,
    StatedPoint,
    read_place,
    read_point,
)
from fracdolfinx._case.stated.fields import FieldReader
from fracdolfinx._case.stated.parameters import Parameters
from fracdolfinx._errors import InputWarning
from fracdolfinx._io.calendar import Calendar, time_columns

_TOL = 1e-8
MAX_TIMES = 1_000_000
MAX_FIELD_TIMES = 1000
MAX_VALUES = 50_000_000


class StatedProbe(NamedTuple):
    """A point and what is read there; or no point, and the name of a well."""

    point: StatedPoint | None
    quantity: str


class StatedOutput:
    """What to read from the solution, and what to write.

    Attributes:
        times: In the file's order. None in a case that is only fitted.
        fields: The times of the field files, or whether to write them at ``times``.
        save: Whether to save the solution; None leaves it to its size.
        has_maps: Whether the field is drawn as a site's maps, whose keywords are ``map_style``.
    """

    def __init__(self, file: CaseFile, read: FieldReader, equation: StatedCoefficients) -> None:
        table, self.species = file.output, [species.name for species in file.species]
        self.budget = table.budget
        self.limit = float(read.parameters.formula(table.limit, "mesh")) if table.limit else None
        self.entry, self.integrals = table.entry, table.integrals
        self.times = read_times(table.times, read.parameters) if table.times else None
        check_names(table.probes, table.integrals, table.fluxes, calendar=read.parameters.calendar)
        self.probes = {
            name: read_probe(p, file, read, equation) for name, p in table.probes.items()
        }
        self.fluxes = {
            name: StatedPlace(given) if isinstance(given, Entry) else read_place(given, read)
            for name, given in table.fluxes.items()
        }
        self.names = self.columns([*self.probes, *self.integrals, *self.fluxes])
        if self.times is not None and len(self.times) * len(self.names) > MAX_VALUES:
            raise table.error("times", f"times × columns may be {MAX_VALUES:,}; use fewer times")
        self.fields = _fields(table.fields, read.parameters)
        self.plots, self.save, self.report = table.plots, table.save, table.report
        self.has_animation, self.units = table.maps.animation, table.units
        self.map_style = _map_style(table.maps, read.parameters)
        is_placed = bool(file.mesh.outline or (file.flow and file.flow.modflow))
        self.gis = is_placed if table.gis is None else table.gis
        self.pixel = float(read.parameters.formula(table.pixel, "mesh")) if table.pixel else None
        is_site = is_placed or file.flow or file.mesh.crs or table.limit or table.has("maps")
        self.has_maps = bool(is_site) and read.dimension > 1
        for name in filter(table.has, ("maps", "gis", "pixel") if read.dimension == 1 else ()):
            if getattr(table, name) is not False:
                raise table.error(name, "a line has no maps; remove this")

    def columns(self, names: Iterable[str]) -> list[str]:
        """Those of some probes, integrals or fluxes: one for each species, if there are any."""
        return [name + suffix for name in names for suffix in self.suffixes(":")]

    def suffixes(self, joint: str) -> list[str]:
        """What tells each species' columns or files apart."""
        return [joint + name for name in self.species] or [""]

    def points(self) -> dict[str, StatedPoint]:
        return {name: probe.point for name, probe in self.probes.items() if probe.point}


def read_times(given: Entry | schema.Spaced, parameters: Parameters) -> np.ndarray:
    entry = entry_of(given)
    if isinstance(given, schema.Spaced):
        times = _spaced(given, parameters)
    else:
        times = np.array([float(parameters.time(item, "mesh")) for item in entry.items()])
    with entry.blame():
        _checks.times(times)
    if not times.size:
        raise entry.error("the list is empty; give at least one time")
    if ((times > 1e100) | ((times > 0) & (times < 1e-100))).any():
        raise entry.error("a time must be 0, or lie between 1e-100 and 1e100; change the unit")
    return times


def read_probe(
    given: Entry | schema.ProbeTable,
    file: CaseFile,
    read: FieldReader,
    equation: StatedCoefficients,
) -> StatedProbe:
    if isinstance(given, Entry):
        return StatedProbe(read_point(given, read, is_probe=True), "resident")
    if given.at is None:
        ignores_case = file.flow and file.flow.modflow
        return StatedProbe(None, str(given.well).lower() if ignores_case else str(given.well))
    point, quantity = read_point(given.at, read, is_probe=True), given.quantity
    if quantity in ("immobile", "total") and not equation.has_plain_storage:
        raise given.error(
            "quantity",
            "with sorbed, or with a capacity that holds t, no concentration stands for that mass; "
            "use an integral, or the budget",
        )
    if quantity == "immobile" and not equation.has_immobile_water():
        raise given.error(
            "quantity",
            "this memory has no immobile water; use resident, trapping = true below order 1, or "
            "an exchange model, such as first_order_exchange or matrix_diffusion",
        )
    return StatedProbe(point, quantity)


def check_names(*tables: Mapping[str, Entry | CaseTable], calendar: Calendar | None) -> None:
    """Each name heads a column, beside those of the times."""
    taken = set(time_columns(np.zeros(0), calendar))
    for name, entry in ((n, entry_of(value)) for table in tables for n, value in table.items()):
        if name in taken:
            raise entry.error(f"another column is already called {name!r}; rename this one")
        if not name.strip() or len(name) > 200 or not name.isprintable():
            raise entry.error("a name needs 1 to 200 printable characters; rename this one")
        taken.add(name)


class StatedAccuracy(NamedTuple):
    """What is asked of the mesh.

    Attributes:
        mesh_tol: None if its error is not even estimated.
        is_stated: Whether the case gives that number.
        tol: An error in time that is negligible beside it.
        usual_tol: That of the problem itself.
    """

    mesh_tol: float | None
    is_stated: bool
    chooses_elements: bool
    max_unknowns: int | None
    tol: float
    usual_tol: float

    @property
    def data_tol(self) -> float | None:
        return self.mesh_tol and FOR_DATA * self.mesh_tol

    @property
    def shape_tol(self) -> float | None:
        """For the shape of the first mesh, unless the mesh is the user's."""
        return self.data_tol if self.chooses_elements else None

    @property
    def is_binding(self) -> bool:
        """Whether a miss is a failure."""
        return self.is_stated or self.chooses_elements


def read_accuracy(
    file: CaseFile, parameters: Parameters, usual_tol: float = _TOL
) -> StatedAccuracy:
    given, budget = file.solver.mesh_tol, file.solver.max_unknowns
    if given and given.value is False:
        return StatedAccuracy(None, False, False, None, usual_tol, usual_tol)
    if given and given.value is True:
        raise given.error(f"it is a relative error, such as {MESH_TOL}, or false")
    mesh_tol = _relative_error(given, parameters, MESH_TOL)
    most = parameters.count(budget, 10**12) if budget else None
    tol = tol_beside(mesh_tol, usual_tol, has_limit=file.output.limit is not None)
    return StatedAccuracy(mesh_tol, bool(given), file.mesh.degree is None, most, tol, usual_tol)


def warn_of_unused_scheme(table: SolverTable, accuracy: StatedAccuracy) -> None:
    if table.scheme == "monotone" and accuracy.chooses_elements:
        warnings.warn(
            'scheme = "monotone" is not used, since the elements are chosen for accuracy; leave it '
            "out, or give degree = 1 in [mesh]",
            InputWarning,
            stacklevel=2,
        )


def read_solver(
    table: SolverTable, accuracy: StatedAccuracy, parameters: Parameters
) -> dict[str, Any]:
    """The keywords of ``FractionalProblem.solve``."""
    usual = accuracy.tol if accuracy.chooses_elements else accuracy.usual_tol
    return {
        "tol": _relative_error(table.tol, parameters, usual),
        "method": table.method,
        "modes": parameters.count(table.modes, 100_000) if table.modes else None,
        "petsc_options": {name.lstrip("-"): value for name, value in table.petsc_options.items()},
    }


def _relative_error(given: Entry | None, parameters: Parameters, usual: float) -> float:
    if given is None:
        return usual
    if not 0 < (value := float(parameters.formula(given, "mesh"))) < 1:
        raise given.error(f"it is a relative error in (0, 1), such as {usual:g}, not {value:g}")
    return value


def _spaced(table: schema.Spaced, parameters: Parameters) -> np.ndarray:
    first, last = (float(parameters.time(end, "mesh")) for end in (table.first, table.to))
    count, is_log = parameters.count(table.count, MAX_TIMES), table.spacing == "log"
    if first > last or (count == 1) != (first == last):
        raise table.entry.error("to must exceed from, and count must be at least 2")
    if is_log and first <= 0:
        raise table.first.error('log spacing starts after 0; raise it, or use spacing = "linear"')
    # Rounded, 3 × 0.1 is 0.3, and so not just after a jump at 0.3.
    inner = (np.geomspace if is_log else np.linspace)(first, last, count)[1:-1]
    return np.array([first, *(float(f"{time:.15g}") for time in inner), last][:count])


def _fields(given: Entry | schema.Spaced, parameters: Parameters) -> bool | np.ndarray:
    if isinstance((entry := entry_of(given)).value, bool):
        return entry.value
    if len(times := np.unique(read_times(given, parameters))) > MAX_FIELD_TIMES:
        raise entry.error(f"fields may be written at {MAX_FIELD_TIMES} times; use fewer")
    return times


def _map_style(table: MapsTable, parameters: Parameters) -> dict[str, Any]:
    style: dict[str, Any] = {"log": table.log}
    for name, length in {"range": 2, "extent": 4, "exaggeration": 1}.items():
        if entry := getattr(table, name):
            values = [*map(float, parameters.formulas(entry, "mesh", length))]
            style[name] = values if length > 1 else values[0]
    return style
