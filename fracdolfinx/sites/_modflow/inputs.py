"""A simulation's input files, as FloPy reads them. Nothing is run or written."""

from __future__ import annotations

import datetime as dt
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fracdolfinx._errors import InputError
from fracdolfinx._io.calendar import as_datetime
from fracdolfinx._stack import require_extra
from fracdolfinx.signals import Table

RERUN = "and run MODFLOW again"
NAME_FILE = "mfsim.nam"
_NO_DATA = 3e30  # MODFLOW's mark for a time at which one of several series has no value
_TIME_UNITS = {"seconds": "s", "minutes": "min", "hours": "h", "days": "d", "years": "years"}


class Tdis(NamedTuple):
    """The stress periods: each one's length, its steps, and the ratio of a step to the one before.

    The ``unit`` may be empty.
    """

    lengths: np.ndarray
    steps: np.ndarray
    ratios: np.ndarray
    unit: str
    start: dt.datetime | None

    @property
    def starts(self) -> np.ndarray:
        return np.cumulative_sum(self.lengths, include_initial=True)[:-1]

    def ends_of_steps(self, period: int) -> np.ndarray:
        passed = np.cumsum(self.ratios[period] ** np.arange(1 - self.steps[period], 1.0))
        start, length = self.starts[period], self.lengths[period]
        # Rounded, 3 × 0.1 is 0.3.
        inner = (float(f"{t:.14g}") for t in start + length * passed[:-1] / passed[-1])
        return np.array([*inner, start + length])


class ListedPackage(NamedTuple):
    """A line of a model's name file. ``given`` is FloPy's package, or None if it was not loaded."""

    kind: str
    name: str
    given: Any


def name_file(path: Path) -> Path:
    require_extra("flopy", "MODFLOW models")
    path = path / NAME_FILE if path.is_dir() else path
    if not path.exists():
        raise FileNotFoundError(f"the MODFLOW simulation {path} does not exist")
    if path.name.lower() != NAME_FILE:
        raise InputError(
            f"{path} is no simulation of MODFLOW 6; name its mfsim.nam, or convert an older model "
            "with mf5to6"
        )
    return path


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


def loaded(path: Path, kinds: Sequence[str] | None) -> Any:
    """FloPy's simulation, with its grids and with the packages of some kinds, or of all."""
    from flopy.mf6 import MFSimulation

    only = None if kinds is None else ["dis", *kinds]
    with reading(path):
        return MFSimulation.load(
            sim_ws=path.parent, load_only=only, verbosity_level=0, verify_data=False
        )


def models_of(simulation: Any, kind: str) -> list[Any]:
    """Such as "gwf" or "gwt"."""
    rows = simulation.name_file.models.get_data()
    return [simulation.get_model(name) for own, _, name in rows if own.lower() == f"{kind}6"]


def exchanges_of(simulation: Any, kind: str) -> list[tuple[str, str, str]]:
    """The file and the two models of each of a kind, such as "gwf6-gwt6"."""
    rows = rows_of(simulation.name_file.exchanges.get_data())
    return [(file, a.lower(), b.lower()) for own, file, a, b in rows if own.lower() == kind]


def rows_of(table: Any) -> list[tuple[Any, ...]]:
    return [] if table is None else table.tolist()


def read_tdis(path: Path) -> Tdis:
    """Without reading any package, or any output."""
    return tdis_of(loaded(name_file(path), []))


def tdis_of(simulation: Any) -> Tdis:
    tdis, start = simulation.tdis, None
    with suppress(InputError):  # MODFLOW takes any text here
        start = as_datetime(str(tdis.start_date_time.get_data()).strip("'\""))
    lengths, steps, ratios = np.array(rows_of(tdis.perioddata.get_data()), dtype=float).T
    unit = _TIME_UNITS.get(str(tdis.time_units.get_data()).lower(), "")
    return Tdis(lengths, steps.astype(int), ratios, unit, start)


def packages_of(model: Any) -> list[ListedPackage]:
    """MODFLOW calls a package that has no name by its kind and number, as WEL-1."""
    found, counts = [], dict[str, int]()
    for ftype, file, name in rows_of(model.name_file.packages.get_data()):
        kind = ftype[:-1].lower()
        counts[kind] = counts.get(kind, 0) + 1
        own = str(name or f"{kind}-{counts[kind]}").lower()
        found.append(ListedPackage(kind, own, package_in(model.packagelist, file)))
    return found


def package_in(packages: Sequence[Any], file: str) -> Any:
    """FloPy takes the folder of a model's name file off the names of its packages."""
    wanted = path_of(file).parts
    return next((x for x in packages if _is_end(path_of(x.filename).parts, wanted)), None)


def _is_end(parts: Sequence[str], whole: Sequence[str]) -> bool:
    return parts == whole[-len(parts) :]


def path_of(spelled: Any) -> Path:
    return Path(str(spelled).strip("'\"").replace("\\", "/"))


def by_period(package: Any, name: str) -> dict[int, Any]:
    """The data of each PERIOD block, from 0. An empty block has None."""
    periods = (header.get_transient_key() for header in package.blocks["period"].block_headers)
    data = getattr(package, name)
    return {n: data.get_data(n) for n in sorted(n for n in periods if isinstance(n, int))}


def in_force(blocks: dict[int, Any], period: int) -> Any:
    """The last block up to a period, or None."""
    return next((blocks[n] for n in reversed(blocks) if n <= period), None)


def cell_numbers(ids: Sequence[Any], shape: Sequence[int]) -> np.ndarray:
    """From 0, within one model."""
    return np.ravel_multi_index(np.array(list(ids), dtype=int).reshape(-1, len(shape)).T, shape)


def boundnames_in(table: Any) -> list[str]:
    """In lower case. A row without one has an empty name."""
    if table is None or "boundname" not in table.dtype.names:
        return []
    return [x.strip("'\"").lower() if isinstance(x, str) else "" for x in table["boundname"]]


def series_of(package: Any) -> dict[str, Table]:
    """Its time series, by their names. LINEAREND is LINEAR, as it is for short steps."""
    found = {}
    for file in getattr(getattr(package, "ts", None), "_packages", ()):
        names = _record(file, "time_series_namerecord")
        methods = _record(file, "interpolation_methodrecord", "interpolation_methodrecord_single")
        factors = _record(file, "sfacrecord", "sfacrecord_single") or (1,)
        times, *columns = np.array(rows_of(file.timeseries.get_data()), dtype=float).T
        each = np.broadcast(np.array(names, object), np.array(methods, object), factors)
        for (name, method, factor), values in zip(each, columns, strict=True):
            is_stepwise = str(method).lower() == "stepwise"
            is_given = values != _NO_DATA
            found[str(name).lower()] = _table(
                times[is_given], factor * values[is_given], is_stepwise=is_stepwise
            )
    return found


def _record(file: Any, *spellings: str) -> tuple[Any, ...]:
    """One line of a file of series. FloPy has two names for some: a plural and a singular."""
    rows = (row for name in spellings for row in rows_of(getattr(file, name).get_data()))
    return next(rows, ())


def _table(times: np.ndarray, values: np.ndarray, *, is_stepwise: bool) -> Table:
    """A series may start before the simulation does."""
    before = max(int(np.searchsorted(times, 0, side="right")) - 1, 0)
    first = values[before] if is_stepwise else np.interp(0, times, values)
    rows = np.append(0, times[times > 0]), np.append(first, values[times > 0])
    return Table(*rows, kind="step" if is_stepwise else "linear")
