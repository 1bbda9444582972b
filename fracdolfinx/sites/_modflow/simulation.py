"""The flow models of a simulation: their grid, their packages, and the files of their results."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fracdolfinx._errors import InputError
from fracdolfinx.sites._modflow import inputs
from fracdolfinx.sites._modflow.grid import Heights, ModelGrid, Plan, layered
from fracdolfinx.sites._modflow.inputs import RERUN, ListedPackage, Tdis
from fracdolfinx.sites._modflow.overlay import Part, overlaid

STORAGE = "storage"  # the name of the water that STO and CSUB release or take
WELLS, VOLUMES = {"wel", "maw"}, {"lak", "sfr", "maw"}
# The kinds of package that bring or take water, which must all have saved their flows.
_STRESSES = {"chd", "wel", "drn", "riv", "ghb", "rch", "evt", "uzf", "csub"} | VOLUMES
_LOADED = ["npf", "oc", "ic", "sto", "mvr", "gwf-gwf", *WELLS, *VOLUMES]
_LENGTH_UNITS = {"meters": "m", "feet": "ft", "centimeters": "cm"}


class FlowModel(NamedTuple):
    """One of a simulation.

    Attributes:
        given: FloPy's model.
        cells, shape: Its cells among those of all, and the shape of its arrays.
        forward: The entries of its FLOW-JA-FACE that lead to a higher number.
    """

    name: str
    given: Any
    cells: slice
    shape: tuple[int, ...]
    forward: np.ndarray
    budget_file: Path
    head_file: Path

    def numbers(self, ids: Sequence[Any]) -> np.ndarray:
        """From FloPy's cell ids to numbers among all cells."""
        return np.asarray(self.cells.start + inputs.cell_numbers(ids, self.shape))

    def by_cell(self, array: Any) -> np.ndarray:
        """From one of FloPy's arrays."""
        return np.asarray(array.array, dtype=float).ravel()


class Package(NamedTuple):
    """One that moves water. ``name`` is that in its model, and ``given`` is FloPy's if loaded."""

    kind: str
    model: FlowModel
    name: str
    given: Any


class Exchange(NamedTuple):
    """Between two flow models. ``cells`` are as [side, connection]."""

    given: Any
    models: tuple[FlowModel, FlowModel]
    cells: np.ndarray


class Simulation(NamedTuple):
    """The grid's pairs are those of each model, and then those of each exchange.

    Attributes:
        packages: By their names. One that several models have is called as in ``model/name``.
    """

    path: Path
    grid: ModelGrid
    models: list[FlowModel]
    exchanges: list[Exchange]
    packages: dict[str, Package]
    tdis: Tdis
    crs: str | None
    length_unit: str

    def name_of(self, model: str, package: str) -> str | None:
        """That of a model's package, if it has this one."""
        wanted = model.lower(), package.lower()
        return next((n for n, x in self.packages.items() if (x.model.name, x.name) == wanted), None)

    def output(self, record: Any) -> Path | None:
        """The file of an option such as BUDGET FILEOUT."""
        rows = inputs.rows_of(record.get_data())
        return self.path.parent / inputs.path_of(rows[0][0]) if rows else None


def read_simulation(path: Path) -> Simulation:
    path = inputs.name_file(path)
    simulation = inputs.loaded(path, _LOADED)
    if not (given := inputs.models_of(simulation, "gwf")):
        raise InputError(f"{path} has no flow model; name the simulation of the flow")
    models, parts, pairs, systems, first = [], [], [], [], 0
    for model in given:
        budget, heads = (_saved(path, model, what) for what in ("budget", "head"))
        binary = _grid_file(path, model)
        cells = np.repeat(np.arange(count := len(binary.ia) - 1), np.diff(binary.ia))
        forward, own = np.flatnonzero(binary.ja > cells), slice(first, first + count)
        shape = tuple(map(int, binary.shape))
        models.append(FlowModel(model.name.lower(), model, own, shape, forward, budget, heads))
        parts.append(_part(binary, models[-1], path))
        pairs.append(first + np.array([cells[forward], binary.ja[forward]]))
        systems.append((binary.crs or "").strip())
        first += count
    exchanges = [*_exchanges(simulation, models)]
    pairs += [np.sort(exchange.cells, axis=0) for exchange in exchanges]
    is_layered = len(parts) == 1 and parts[0].layers is not None
    return Simulation(
        path,
        layered(parts[0].plan, parts[0].heights, pairs[0])
        if is_layered
        else overlaid(parts, np.hstack(pairs)),
        models,
        exchanges,
        _packages(simulation, models, path),
        inputs.tdis_of(simulation),
        systems[0] or None,
        _LENGTH_UNITS.get(str(given[0].get_package("dis").length_units.get_data()).lower(), ""),
    )


def _exchanges(simulation: Any, models: Sequence[FlowModel]) -> list[Exchange]:
    by_name, found = {model.name: model for model in models}, []
    for file, *names in inputs.exchanges_of(simulation, "gwf6-gwf6"):
        given, (one, other) = simulation.get_exchange_file(file), (by_name[x] for x in names)
        data = given.exchangedata.get_data()
        cells = np.array([one.numbers(data["cellidm1"]), other.numbers(data["cellidm2"])])
        found.append(Exchange(given, (one, other), cells))
    return found


def package_names(simulation: Any) -> dict[str, tuple[Any, ListedPackage]]:
    """Of FloPy's simulation: each package that moves water, with its model."""
    models = inputs.models_of(simulation, "gwf")
    found = [(x, own) for x in models for own in inputs.packages_of(x) if own.kind in _STRESSES]
    counts = Counter(own.name for _, own in found)
    return {f"{x.name.lower()}/" * (counts[own.name] > 1) + own.name: (x, own) for x, own in found}


def _packages(simulation: Any, models: Sequence[FlowModel], path: Path) -> dict[str, Package]:
    found, by_name = package_names(simulation), {model.name: model for model in models}
    if STORAGE in found:
        raise InputError(f"a package of {path} is called {STORAGE}, as that water is; rename it")
    return {
        name: Package(own.kind, by_name[model.name.lower()], own.name, own.given)
        for name, (model, own) in found.items()
    }


def _saved(path: Path, model: Any, what: str) -> Path:
    control = model.get_package("oc")
    record = getattr(control, f"{what}_filerecord").get_data() if control else None
    if record is None:
        keyword = what.upper()
        raise InputError(
            f"{path} saves no {keyword} file; add {keyword} FILEOUT and SAVE {keyword} ALL to its "
            f"output control, {RERUN}"
        )
    return written(path, path.parent / inputs.path_of(record[0][0]), what.upper())


def written(path: Path, file: Path, keyword: str) -> Path:
    """A file of the results of a simulation, once it is known to hold some."""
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


def _grid_file(path: Path, model: Any) -> Any:
    from flopy.mf6.utils import MfGrdFile

    discretisation = model.get_package("dis")
    if discretisation.nogrb.get_data():
        raise InputError(f"{path} has no grid file; remove NOGRB from its options, {RERUN}")
    # FloPy takes the folder of a model's name file off the names of its packages.
    file = Path(model.model_ws, f"{discretisation.filename}.grb").absolute()
    if (named := discretisation.grb_filerecord.get_data()) is not None:
        file = path.parent / inputs.path_of(named[0][0])
    with inputs.reading(written(path, file, "GRB6")):
        return MfGrdFile(file)


def _part(binary: Any, model: FlowModel, path: Path) -> Part:
    plan, bottom = _plan(binary, path), np.ravel(binary.bot)
    count, cells = len(plan.polygons), np.arange(len(bottom))
    is_disu, areas = binary.grid_type == "DISU", np.full(len(cells), np.nan)
    top = np.append(np.ravel(binary.top)[:count], bottom[:-count])
    if is_disu:
        areas = model.by_cell(model.given.get_package("dis").area)
    is_convertible, confined_top = np.ravel(_records(binary)["ICELLTYPE"]) != 0, top
    if model.given.npf.thickstrt.array:  # the grid file calls such cells confined
        is_fixed = model.by_cell(model.given.npf.icelltype) < 0
        confined_top = np.where(is_fixed, np.minimum(model.by_cell(model.given.ic.strt), top), top)
        is_convertible &= ~is_fixed
    heights = Heights(top, bottom, np.ravel(binary.idomain) > 0, is_convertible, confined_top)
    return Part(
        model.name, plan, cells % count, heights, areas, None if is_disu else cells // count
    )


def _records(binary: Any) -> Mapping[str, Any]:
    """FloPy offers some things only among the grid file's raw records."""
    return dict(vars(binary)["_datadict"])


def _plan(binary: Any, path: Path) -> Plan:
    if is_dis := binary.grid_type == "DIS":
        x, y = (np.append(0, np.cumsum(widths)) for widths in (binary.delr, binary.delc))
        vertices = np.reshape(np.meshgrid(x, y[-1] - y), (2, -1)).T  # row 1 is the northern one
        numbers = np.arange(len(vertices)).reshape(len(y), len(x))
        corners = [numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, 1:], numbers[:-1, :-1]]
        polygons = list(np.reshape(corners, (4, -1)).T)
    elif "VERTICES" not in _records(binary):
        raise InputError(
            f"the DISU grid of {path} has no vertices, so its cells have no shape; give it NVERT, "
            f"VERTICES and CELL2D, {RERUN}"
        )
    else:
        vertices, polygons = (
            np.array(binary.verts)[:, -2:],
            [np.array(ring[:-1]) for ring in binary.iverts],
        )
    origin, angle = (binary.xorigin, binary.yorigin), np.radians(binary.angrot)
    return Plan(vertices, polygons, is_dis, origin, angle)
