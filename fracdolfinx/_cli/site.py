"""What a run writes about an aquifer: its flow, budgets, limits and ranges. All is collective."""

from __future__ import annotations

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fracdolfinx import forms
from fracdolfinx._case import Case
from fracdolfinx._case.stated.output import MAX_FIELD_TIMES
from fracdolfinx._cli import results
from fracdolfinx._io.calendar import spelled_dates, time_columns
from fracdolfinx._io.tables.writer import distinct_columns
from fracdolfinx._solution import FractionalSolution
from fracdolfinx._space.files.fields import write_fields
from fracdolfinx.forms._budget.limits import spans_above
from fracdolfinx.meshes._groups import list_groups

_RANGE_TIMES = 20  # at which the range is read, if no fields are written


def write_flow(folder: Path, flow: forms.SteadyFlow, *, with_fields: bool) -> list[dict[str, Any]]:
    """Write each stage's heads and fluxes at its start, and return its balance of water."""
    starts, readers = np.array(flow.starts), {"head": flow.head, "flux": flow.flux}
    for name, read in readers.items() if with_fields else ():
        just_after = partial(lambda read, t: read(np.nextafter(t, np.inf)), read)
        write_fields(folder / f"{name}.pvd", read(0).function_space, just_after, starts, name)
    balances = (flow.balance(t) for t in np.nextafter(starts, np.inf))
    return [
        {"start": start}
        | {"water": {name: {"in": x, "out": y} for name, (x, y) in balance.items()}}
        for start, balance in zip(flow.starts, balances, strict=True)
    ]


def write_budgets(
    folder: Path, case: Case, solution: FractionalSolution, times: np.ndarray
) -> dict[str, float]:
    """Return each budget's largest discrepancy, over its largest mass."""
    suffixes, discrepancies = case.output.suffixes("_"), {}
    for suffix, columns in zip(suffixes, case.budgets(solution, times), strict=True):
        # Only a well can be called like a column of times: the case refuses that for a flux.
        names = distinct_columns(time_columns(times[:0], case.calendar), well=columns)
        budget = dict(zip(names.values(), columns.values(), strict=True))
        results.write_table(folder / f"budget{suffix}.csv", times, budget, case.comm, case.calendar)
        if case.output.plots:
            results.draw_curves(
                folder / f"budget{suffix}.png",
                times,
                budget,
                f"mass ({unit})"
                if case.geometry.model and (unit := results.units_of(case).mass)
                else "mass",
                case.comm,
                time_unit=results.units_of(case).time,
                calendar=case.calendar,
                with_log=False,
            )
        size = max(np.abs(column).max() for column in budget.values())
        discrepancies[f"budget{suffix}"] = (
            float(np.abs(budget["discrepancy"]).max() / size) if size else 0.0
        )
    dim = case.mesh.mesh.topology.dim
    groups = [group for group in list_groups(case.mesh) if group.dim == dim]
    keys: dict[str, str | int] = {group.name: group.name for group in groups if group.name}
    numbers = distinct_columns(keys, number=(str(g.tag) for g in groups if not g.name))
    keys |= {label: int(tag) for (_, tag), label in numbers.items()}
    regions = {label: case.budgets(solution, times, key) for label, key in keys.items()}
    for index, suffix in enumerate(suffixes if regions else ()):
        columns = {
            f"{region}:{name}": column
            for region, found in regions.items()
            for name, column in found[index].items()
        }
        results.write_table(
            folder / f"region_budget{suffix}.csv", times, columns, case.comm, case.calendar
        )
    return discrepancies


def write_limit(
    folder: Path, case: Case, solution: FractionalSolution, times: np.ndarray, limit: float
) -> dict[str, Any]:
    """Write the area above the limit at each time, and return it with each probe's times."""
    changes = case.limit_times(times)
    scanned = np.append(changes, times[times >= changes[0]])
    names = list(case.output.columns(case.output.probes))

    def curves(at: np.ndarray) -> np.ndarray:
        return np.column_stack([*case.columns(solution, names, at).values()])

    with warnings.catch_warnings(action="ignore"):  # tol does not cover times so soon after a jump
        spans = dict(zip(names, spans_above(curves, limit, scanned), strict=True)) if names else {}
    extent = partial(forms.extent_above, limit=limit, axisymmetric=case.geometry.axisymmetric)
    word = ("length", "area", "volume")[
        case.mesh.mesh.topology.dim - 1 + case.geometry.axisymmetric
    ]
    with case.discrete.parts(solution) as parts:
        areas = {
            word + suffix: np.array([extent(part(t)) for t in times])
            for suffix, (part, _) in zip(case.output.suffixes(":"), parts, strict=True)
        }
    results.write_table(folder / "limit.csv", times, areas, case.comm, case.calendar)
    found: dict[str, Any] = {"value": limit, "times_above": spans, "t": times.tolist()}
    if calendar := case.calendar:
        found["dates_above"] = {
            name: [spelled_dates(span, calendar) for span in own] for name, own in spans.items()
        }
        found["date"] = spelled_dates(times, calendar)
    return found | {name: area.tolist() for name, area in areas.items()}


def ranges(case: Case, solution: FractionalSolution, times: np.ndarray) -> dict[str, Any]:
    """Each field's least and greatest value at the nodes."""
    times = results.spread(
        np.unique(times), MAX_FIELD_TIMES if case.output.fields is not False else _RANGE_TIMES
    )
    found = {}
    with case.discrete.parts(solution) as parts:
        for suffix, (part, _) in zip(case.output.suffixes(":"), parts, strict=True):
            # At t = 0, a point mass or a jump shows only the mesh.
            rows = [(t, *_range(part(t).x.array, case.comm)) for t in times[times > 0].tolist()]
            found["u" + suffix] = [dict(zip(("t", "min", "max"), x, strict=True)) for x in rows]
    return found


def _range(values: np.ndarray, comm: MPI.Comm) -> tuple[float, float]:
    ends = np.array(comm.allgather((values.min(initial=np.inf), values.max(initial=-np.inf))))
    return float(ends[:, 0].min()), float(ends[:, 1].max())
