"""The tables, field files and pictures that commands write. Every function is collective."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from fracdolfinx._adaptivity.estimate import spread
from fracdolfinx._case import Case
from fracdolfinx._case.stated.output import MAX_FIELD_TIMES
from fracdolfinx._errors import InputWarning
from fracdolfinx._io.calendar import Calendar, spelled_time, time_columns
from fracdolfinx._io.tables import write_csv
from fracdolfinx._parallel import failing_together, on_root
from fracdolfinx._solution import FractionalSolution
from fracdolfinx._space.files import fields
from fracdolfinx.forms import SteadyFlow

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Columns = Mapping[str, np.ndarray]
_CURVES_ON_A_PAGE = 40  # as many as ten colours and four kinds of dash tell apart
_LEGEND_INSIDE, _FLOW_PANELS = 6, 4
PANELS = {1: 6, 2: 6, 3: 3}  # times in a picture of the field, by dimension


class UnitLabels(NamedTuple):
    """For labels. Each may be empty."""

    length: str
    time: str
    concentration: str

    @property
    def volume(self) -> str:
        return f"{self.length}³" * bool(self.length)

    @property
    def mass(self) -> str:
        return f"{self.concentration} × {self.volume}" * bool(self.concentration and self.length)


def folder_of(arguments: argparse.Namespace) -> Path:
    return arguments.out or Path(f"{arguments.case.stem}-results")


def units_of(case: Case) -> UnitLabels:
    given, model = case.output.units, case.geometry.model
    length = model.length_unit if model else ""
    return UnitLabels(
        given.length or length, given.time or case.time_unit, given.concentration or ""
    )


def write_table(
    path: Path, times: np.ndarray, columns: Columns, comm: MPI.Comm, calendar: Calendar | None
) -> None:
    """A value that does not exist becomes an empty cell."""
    first = time_columns(times, calendar)
    values = ((None if np.isnan(x) else x for x in column) for column in columns.values())
    rows = zip(*first.values(), *values, strict=True)
    on_root(comm, lambda: write_csv(path, [*first, *columns], rows))


def write_fields(path: Path, solution: FractionalSolution, times: np.ndarray) -> None:
    if len(times := np.unique(times)) > MAX_FIELD_TIMES:
        warnings.warn(
            f"fields are written at {MAX_FIELD_TIMES} of the {len(times)} times; to choose "
            "them, list times under fields",
            InputWarning,
            stacklevel=2,
        )
    fields.write_fields(path, solution.function_space, solution, spread(times, MAX_FIELD_TIMES))


def draw_curves(
    path: Path,
    times: np.ndarray,
    columns: Columns,
    label: str,
    comm: MPI.Comm,
    *,
    time_unit: str = "",
    calendar: Calendar | None = None,
    limit: float | None = None,
    with_log: bool = True,
) -> None:
    """Draw on linear axes, and on logarithmic ones in a second file if anything shows there.

    Curves that do not fit go on further pages, which :func:`pages_of` finds.
    """
    from fracdolfinx import plot

    with failing_together(comm), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for page, first in enumerate(range(0, len(columns), _CURVES_ON_A_PAGE), 1):
            names = list(columns)[first : first + _CURVES_ON_A_PAGE]
            values = np.column_stack([columns[name] for name in names])
            values[~(np.abs(values) < 1e300)] = np.nan  # an overflow has had its warning
            stems = {False: path.stem}
            if with_log and (values[times > 0] > 0).any():
                stems[True] = f"{path.stem}_log"
            for log, stem in stems.items():
                if figure := plot.breakthrough(times, values, names, log=log, calendar=calendar):
                    if time_unit and not calendar:
                        figure.axes[0].set_xlabel(f"t ({time_unit})", parse_math=False)
                    _finish_curves(figure, len(names), label, limit)
                    figure.savefig(path.with_stem(stem if page == 1 else f"{stem}.page{page}"))


def _finish_curves(figure: Figure, count: int, label: str, limit: float | None) -> None:
    (axes,) = figure.axes
    axes.set_ylabel(label, parse_math=False)
    if limit is not None:
        axes.axhline(limit, color="0.4", linewidth=1, linestyle="--")
    if count > _LEGEND_INSIDE:
        legend: Any = axes.get_legend()
        legend.set(loc="upper left", bbox_to_anchor=(1, 1), in_layout=True)
        figure.set_figwidth(figure.get_figwidth() * 4 / 3)


def pages_of(path: Path) -> list[Path]:
    """The files of a picture that exist, in order."""
    later = path.parent.glob(f"{path.stem}.page[0-9]*{path.suffix}")
    return [path] * path.exists() + sorted(later, key=lambda page: (len(page.name), page.name))


def draw_field(
    path: Path,
    solution: FractionalSolution,
    times: np.ndarray,
    span: Sequence[float] | None,
    limit: float | None,
    calendar: Calendar | None,
) -> None:
    """``span`` is the part of a line to show."""
    from fracdolfinx import plot

    mesh = solution.function_space.mesh
    times = shown_times(times, PANELS[mesh.topology.dim])
    figure = plot.field(
        [solution(t) for t in times], [spelled_time(t, calendar) for t in times], limit=limit
    )
    with failing_together(mesh.comm):
        if figure and span:
            axes = figure.axes[0]
            for line in axes.lines:
                x, u = np.asarray(line.get_xydata()).T
                shown = slice(np.searchsorted(x, span[1]) + 1)
                line.set_data(x[shown], u[shown])
            axes.relim()
            axes.autoscale()
            axes.set_xlim(*span)
        if figure:
            figure.savefig(path)


def draw_flow(path: Path, flow: SteadyFlow, calendar: Calendar | None) -> None:
    """The heads and the fluxes of a few stages."""
    from fracdolfinx import plot

    starts = spread(np.array(flow.starts), _FLOW_PANELS)
    later = np.nextafter(starts, np.inf)
    labels = [
        f"{what} from {spelled_time(t, calendar)}"
        for t in starts
        for what in ("head", "Darcy flux")
    ]
    functions = [function for t in later for function in (flow.head(t), _magnitude(flow.flux(t)))]
    figure = plot.field(functions, labels)
    with failing_together(functions[0].function_space.mesh.comm):
        if figure:
            figure.savefig(path)


def _magnitude(flux: fem.Function) -> fem.Function:
    V = flux.function_space
    size = fem.Function(W := fem.functionspace(V.mesh, ("DG", 0)))
    means = flux.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list].mean(axis=1)
    size.x.array[W.dofmap.list[:, 0]] = np.linalg.norm(means, axis=1)
    return size


def shown_times(times: np.ndarray, count: int) -> np.ndarray:
    """Those for pictures, which leave out t = 0 unless there is no other."""
    return spread(np.unique(times[times > 0] if times.any() else times), count)
