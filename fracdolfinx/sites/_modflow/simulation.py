"""Find a simulation's output files, and read its grid. Nothing is run or written."""

from __future__ import annotations

import datetime as dt
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fracdolfinx._errors import InputError
from fracdolfinx._io.calendar import Calendar, as_datetime
from fracdolfinx._stack import require_extra

STORAGE = "storage"  # the name of the water that STO and CSUB release or take
WELLS = {"wel", "maw"}
RERUN = "and run MODFLOW again"
# The kinds of package that bring or take water, which must all have saved their flows.
_STRESSES = {"chd", "wel", "drn", "riv", "ghb", "rch", "evt", "maw", "sfr", "lak", "uzf", "csub"}
_TIME_UNITS = {"seconds": "s", "minutes": "min", "hours": "h", "days": "d", "years": "years"}
_LENGTH_UNITS = {"meters": "m", "feet": "ft", "centimeters": "cm"}


class ModelGrid(NamedTuple):
    """A column is a vertical stack of cells (MODFLOW's ICELL2D), and not a column of DIS.

    A cell has the number layer · columns + column. The arrays over cells are [layer, column].

    Attributes:
        vertices: In the model's own coordinates, as [vertex, axis].
        polygons: The vertices around each column.
        is_dis: Whether these are the rectangles of DIS.
        origin, angle: Where the model lies on the map, in radians anticlockwise.
        idomain: MODFLOW's IDOMAIN: positive for a cell, 0 for none, and −1 for a gap in a column.
        is_convertible: Where the head decides the saturated thickness.
        confined_top: How far any other cell is saturated.
        connections: The cell and the neighbour of each entry of FLOW-JA-FACE.
    """

    vertices: np.ndarray
    polygons: list[np.ndarray]
    is_dis: bool
    origin: tuple[float, float]
    angle: float
    top: np.ndarray
    bottom: np.ndarray
    idomain: np.ndarray
    is_convertible: np.ndarray
    confined_top: np.ndarray
    connections: np.ndarray

    def on_the_map(self, x: np.ndarray) -> np.ndarray:
        cos, sin = np.cos(self.angle), np.sin(self.angle)
        return np.column_stack([x[:, :2] @ [[cos, sin], [-sin, cos]] + self.origin, x[:, 2:]])

    def links(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Neighbouring cells, the lower number first, and the connection whose flow passes between.

        A connection that skips layers becomes a link for each step on its way.
        """
        cells, neighbours = self.connections
        forward, count = np.flatnonzero(neighbours > cells), self.idomain.shape[1]
        steps = np.maximum(neighbours[forward] // count - cells[forward] // count, 1)
        entries = np.repeat(forward, steps)
        first = cells[entries] + count * (
            np.arange(len(entries)) - np.repeat(steps.cumsum() - steps, steps)
        )
        return first, np.minimum(first + count, neighbours[entries]), entries

    def saturated(self, heads: np.ndarray) -> np.ndarray:
        """The thickness of each cell's water."""
        level = np.where(self.is_convertible, np.minimum(heads, self.top), self.confined_top)
        return np.where(self.idomain > 0, np.maximum(level - self.bottom, 0), 0)


class Tdis(NamedTuple):
    """The lengths of the stress periods, their unit, which may be empty, and their start."""

    lengths: np.ndarray
    unit: str
    start: dt.datetime | None


class Simulation(NamedTuple):
    """What the input files say of the one flow model."""

    grid: ModelGrid
    budget_file: Path
    head_file: Path
    period_lengths: np.ndarray
    packages: dict[str, str]  # the kind of each that moves water, by its name
    has_storage: bool
    crs: str | None
    length_unit: str
    time_unit: str
    calendar: Calendar | None


def read_tdis(path: Path) -> Tdis:
    """Without reading the grid, or any output."""
    return _tdis(_flow_model(_name_file(path), []))


def _tdis(model: Any) -> Tdis:
    tdis, start = model.simulation.tdis, None
    with suppress(InputError):  # MODFLOW takes any text here
        start = as_datetime(str(tdis.start_date_time.get_data()).strip("'\""))
    return Tdis(
        np.array([float(period[0]) for period in tdis.perioddata.get_data()]),
        _TIME_UNITS.get(str(tdis.time_units.get_data()).lower(), ""),
        start,
    )


def _name_file(path: Path) -> Path:
    require_extra("flopy", "MODFLOW models")
    path = path / "mfsim.nam" if path.is_dir() else path
    if not path.exists():
        raise FileNotFoundError(f"the MODFLOW simulation {path} does not exist")
    if path.name.lower() != "mfsim.nam":
        raise InputError(
            f"{path} is no simulation of MODFLOW 6; name its mfsim.nam, or convert an older model "
            "with mf5to6"
        )
    return path


def read_simulation(path: Path) -> Simulation:
    path = _name_file(path)
    from flopy.mf6.utils import MfGrdFile

    model = _flow_model(path, ["oc"])
    listed = {(str(name).lower(), kind[:-1].lower()) for kind, _, name in _packages(model)}
    kinds = {kind for _, kind in listed}
    if any(name == STORAGE and kind in _STRESSES for name, kind in listed):
        raise InputError(f"a package of {path} is called {STORAGE}, as that water is; rename it")
    if "disu" in kinds:
        raise InputError(
            f"{path} has a DISU grid, whose cells need not fit together; rebuild it on DIS or DISV"
        )
    control, discretisation = model.get_package("oc"), model.get_package("dis")
    budget, heads = (
        _output(path, control and getattr(control, f"{what}_filerecord").get_data(), what.upper())
        for what in ("budget", "head")
    )
    if discretisation.nogrb.get_data():
        raise InputError(f"{path} has no grid file; remove NOGRB from its options, {RERUN}")
    # FloPy takes the folder of a model's name file off the names of its packages.
    beside = Path(model.model_ws, f"{discretisation.filename}.grb").absolute()
    named = discretisation.grb_filerecord.get_data()
    file = _output(path, [[beside]] if named is None else named, "GRB6")
    with reading(file):
        binary = MfGrdFile(file)
    lengths, unit, start = _tdis(model)
    return Simulation(
        _grid(binary, path),
        budget,
        heads,
        lengths,
        {name: kind for name, kind in sorted(listed) if kind in _STRESSES},
        "sto" in kinds,
        (binary.crs or "").strip() or None,
        _LENGTH_UNITS.get(str(discretisation.length_units.get_data()).lower(), ""),
        unit,
        Calendar(start, unit) if start and unit else None,
    )


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """FloPy has no error of its own for a damaged file: any kind may come."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:300]
        raise InputError(
            f"FloPy cannot read {path}; check that MODFLOW runs it to the end ({cause})"
        ) from error


def _flow_model(path: Path, packages: list[str]) -> Any:
    from flopy.mf6 import MFSimulation

    with reading(path):
        simulation = MFSimulation.load(
            sim_ws=path.parent, load_only=packages, verbosity_level=0, verify_data=False
        )
        models = simulation.name_file.models.get_data()
        names = [name for kind, _, name in models if kind.lower() == "gwf6"]
    if len(names) != 1:
        raise InputError(
            f"{path} has {len(names)} flow models, but exactly one is needed; name the simulation "
            "of the flow, and put coupled models on one DISV grid"
        )
    return simulation.get_model(names[0])


def _packages(model: Any) -> list[tuple[str, str, str]]:
    """MODFLOW calls a package that has no name by its kind and number, as WEL-1."""
    rows, counts = [], dict[str, int]()
    for kind, file, name in model.name_file.packages.get_data():
        counts[kind] = counts.get(kind, 0) + 1
        rows.append((kind, file, name or f"{kind[:-1]}-{counts[kind]}"))
    return rows


def _output(path: Path, record: Any, keyword: str) -> Path:
    if record is None:
        raise InputError(
            f"{path} saves no {keyword} file; add {keyword} FILEOUT and SAVE {keyword} ALL to its "
            f"output control, {RERUN}"
        )
    file = path.parent / str(record[0][0]).strip("'\"").replace("\\", "/")
    if not file.is_file():
        raise InputError(
            f"{path} has not been run, since {file.name} is missing; run MODFLOW first"
        )
    if not file.stat().st_size:
        raise InputError(
            f"{file} is empty; add SAVE {keyword} ALL to the output control, and SAVE_FLOWS to the "
            f"model's name file, {RERUN}"
        )
    return file


def _grid(binary: Any, path: Path) -> ModelGrid:
    is_dis = binary.grid_type == "DIS"
    if is_dis:
        x, y = (np.append(0, np.cumsum(widths)) for widths in (binary.delr, binary.delc))
        vertices = np.reshape(np.meshgrid(x, y[-1] - y), (2, -1)).T  # row 1 is the northern one
        numbers = np.arange(len(vertices)).reshape(len(y), len(x))
        corners = [numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, 1:], numbers[:-1, :-1]]
        polygons = list(np.reshape(corners, (4, -1)).T)
    else:
        vertices, polygons = binary.verts, [np.array(ring[:-1]) for ring in binary.iverts]
    # FloPy offers ICELLTYPE only among the file's raw records.
    records, shape = vars(binary)["_datadict"], (binary.nlay, len(polygons))
    bottom, cell_types = binary.bot.reshape(shape), records["ICELLTYPE"].reshape(shape)
    top = np.vstack([binary.top.ravel()[: len(polygons)], bottom[:-1]])
    is_convertible, confined_top = cell_types != 0, top
    if (cell_types < 0).any() and (model := _flow_model(path, ["npf", "ic"])).npf.thickstrt.array:
        start = np.minimum(model.ic.strt.array.reshape(shape), top)
        is_convertible, confined_top = cell_types > 0, np.where(cell_types < 0, start, top)
    cells = np.repeat(np.arange(len(binary.ia) - 1), np.diff(binary.ia))
    return ModelGrid(
        vertices,
        polygons,
        is_dis,
        (binary.xorigin, binary.yorigin),
        np.radians(binary.angrot),
        top,
        bottom,
        binary.idomain.reshape(shape),
        is_convertible,
        confined_top,
        np.array([cells, binary.ja]),
    )
