"""``fracdolfinx run``: solve a case file, and write its probes, fields and plots."""

from __future__ import annotations

import argparse
import json
import math
import platform
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dolfinx
import numpy as np
import petsc4py
import scipy
import slepc4py

from fracdolfinx import __version__
from fracdolfinx._adaptivity.outcome import Outcome
from fracdolfinx._case import Case, load, saved, staged_folder
from fracdolfinx._case.accuracy import Accurate, Task, solve_accurately
from fracdolfinx._case.case import Stopped
from fracdolfinx._case.scenarios import BASE, Scenario, scenarios_of, well_totals
from fracdolfinx._case.stated.output import MAX_FIELD_TIMES
from fracdolfinx._checks import spelled_number
from fracdolfinx._cli import report, results, site
from fracdolfinx._cli.console import Console
from fracdolfinx._cli.designs import Prospect
from fracdolfinx._cli.scenarios import compare_designs
from fracdolfinx._crossings import Uncertain
from fracdolfinx._errors import AccuracyWarning, InputError, SolveError
from fracdolfinx._io.calendar import Calendar, spelled_dates, spelled_day
from fracdolfinx._parallel import on_root
from fracdolfinx._solution import FractionalSolution, trajectory_of
from fracdolfinx.forms._budget.limits import SHORTEST_LAG
from fracdolfinx.meshes._describe import describe

if TYPE_CHECKING:
    from fracdolfinx._cli.maps import MapWriter

SAVED_UP_TO = 250_000_000  # bytes of basis that are saved unasked
_ROWS_SHOWN = 12


def main(arguments: argparse.Namespace, console: Console) -> None:
    with console.step("setting up"):
        case = load(arguments.case, console.comm, dict(arguments.set))
    for name in sorted(case.unused.intersection(dict(arguments.set))):
        console.warn(f"--set {name} changes nothing: the case does not use that parameter")
    with console.step("setting up"):
        others = {
            x: Job(x.case(case, dict(arguments.set)), console, is_further=True)
            for x in scenarios_of(case)
        }
    Job(case, console).run(results.folder_of(arguments), others)


class Job:
    """One run of a case. If it ``is_further``, the command's earlier work is not its own."""

    def __init__(self, case: Case, console: Console, *, is_further: bool = False) -> None:
        if case.output.times is None:
            raise case.output.entry.child("times").error("a run needs it, as times = [0.1, 1, 10]")
        if case.output.budget:
            case.check_budget()
        self._case, self._console, self._times = case, console, case.output.times
        fields = case.output.fields
        self._field_times = self._times if isinstance(fields, bool) else fields
        self._t_range = case.time_range(np.append(self._times, self._field_times))
        if case.output.limit is not None and case.output.probes:
            first, last = self._t_range
            self._t_range = min(first, SHORTEST_LAG * last), last
        self._maps, self._is_further = _map_writer(case), is_further

    def run(self, out: Path, others: Mapping[Scenario, Job]) -> None:
        try:
            self._run(out, others)
        except Stopped as stop:
            # Beside the folder, so that the results of an earlier run stay.
            kept = out.with_name(f"{out.resolve().name}-stopped") if out.name else out / "stopped"
            self._keep(stop, kept)
            raise SolveError(f"{stop}. The results until then are in {kept}") from stop

    def _keep(self, stop: Stopped, out: Path) -> None:
        case, solution = stop.case, stop.solution
        assert solution is not None
        times = self._times[self._times <= trajectory_of(solution).timeline.span.last]
        with staged_folder(out, case.comm) as folder, solution:
            if times.size:
                columns = case.columns(solution, case.probes, times)
                results.write_table(folder / "probes.csv", times, columns, case.comm, case.calendar)
            saved.save_run(case, solution, folder / saved.FILE_NAME)

    def write(self, folder: Path, *, is_compared: bool = False) -> tuple[dict[str, Any], Prospect]:
        """Solve, and write all but the report. Return the summary, and what the design leads to."""
        console = self._console
        known = len(console.warnings) * self._is_further
        earlier = dict(console.timings) if self._is_further else {}
        with console.step("solving"):
            case, solution, outcome = self._solve()
        if case is not self._case:
            self._case, self._maps = case, _map_writer(case)
        with solution:
            with console.step("reading probes"):
                columns = case.columns(solution, case.probes, self._times)
                results.write_table(
                    folder / "probes.csv", self._times, columns, case.comm, case.calendar
                )
            with case.discrete.parts(solution) as parts:
                self._write(folder, solution, [part for part, _ in parts], columns)
            summary = self._summary(solution) | _of_mesh(case, outcome)
            summary |= self._write_site(folder, solution)
            totals = well_totals(case, solution, self._times.max()) if is_compared else {}
        seconds = {step: total - earlier.get(step, 0) for step, total in console.timings.items()}
        summary |= {"warnings": console.warnings[known:], "seconds": seconds}
        text = json.dumps(_finite(summary), indent=2, ensure_ascii=False) + "\n"
        on_root(case.comm, lambda: (folder / "summary.json").write_text(text, "utf-8"))
        spans, last = summary.get("limit", {}).get("times_above", {}), self._times.max()
        ends = {name: own[-1][1] if own else 0.0 for name, own in spans.items()}
        return summary, Prospect(
            self._times,
            {name: values[None] for name, values in columns.items()},
            {name: Uncertain(t if t < last else math.inf) for name, t in ends.items()},
            {name: Uncertain(total) for name, total in totals.items()},
        )

    def _run(self, out: Path, others: Mapping[Scenario, Job]) -> None:
        console, comm, runs = self._console, self._case.comm, dict[str, Path]()
        with staged_folder(out, comm) as folder:
            summary, own = self.write(folder, is_compared=bool(others))
            case, prospects = self._case, {BASE: own}
            for scenario, job in others.items():
                runs[scenario.name] = place = folder / scenario.folder
                on_root(comm, place.mkdir)
                try:
                    _, prospects[scenario.name] = job.write(place, is_compared=True)
                except SolveError as error:
                    console.warn(
                        AccuracyWarning(f"the scenario {scenario.name} is left out: {error}")
                    )
            tables = compare_designs(folder, case, prospects) if others else {}
            if case.output.report:
                facts = _facts(summary, case.calendar)
                on_root(comm, lambda: report.of_run(folder, case, summary, facts, tables, runs))
            names = on_root(comm, lambda: [p.name for p in folder.iterdir() if p.is_file()])
        console.say(f"Solved {summary['case']}")
        console.table(_facts(summary, case.calendar, _ROWS_SHOWN))
        console.tables(tables)
        console.say(f"Wrote to {out}: {', '.join(sorted(names))}")

    def _solve(self) -> Accurate:
        case, output = self._case, self._case.output
        shows_fields = output.fields is not False or output.plots or output.gis or not case.probes
        field_times = self._field_times if shows_fields else np.zeros(0)
        task = Task(case.probes, self._times, field_times, self._t_range)
        found = solve_accurately(case, task, lambda n, r: self._console.say(f"Round {n}: {r}"))
        mesh_tol = case.accuracy.mesh_tol
        if mesh_tol and case.accuracy.is_binding and found.outcome.misses(mesh_tol):
            self._console.warn(found.outcome.miss(mesh_tol))
        return found

    def _write(
        self,
        folder: Path,
        solution: FractionalSolution,
        species: list[FractionalSolution],
        columns: results.Columns,
    ) -> None:
        output, step = self._case.output, self._console.step
        parts = dict(zip(output.suffixes("_"), species, strict=True))
        if output.fields is not False:
            with step("writing fields"):
                for suffix, part in parts.items():
                    results.write_fields(folder / f"u{suffix}.pvd", part, self._field_times)
                    if model := self._case.discrete.model:
                        times = results.spread(np.unique(self._field_times), MAX_FIELD_TIMES)
                        model.write_concentrations(folder / f"u{suffix}.ucn", part, times)
        if output.save is not False:
            with step("saving"):
                self._save(folder / saved.FILE_NAME, solution)
        if self._maps and output.gis:
            with step("writing fields"):
                for suffix, part in parts.items():
                    self._maps.export(folder, suffix, part, self._field_times)
        if output.plots:
            with step("drawing"):
                self._draw(folder, parts, columns)

    def _draw(
        self, folder: Path, parts: dict[str, FractionalSolution], columns: results.Columns
    ) -> None:
        case, output, units = self._case, self._case.output, results.units_of(self._case)
        concentration = f"concentration ({units.concentration})" if units.concentration else "u"
        for stem, label, names in (
            ("probes", concentration, output.probes),
            ("integrals", "mass", output.integrals),
            ("fluxes", "outflow", output.fluxes),
        ):
            chosen, path = (
                {name: columns[name] for name in output.columns(names)},
                folder / f"{stem}.png",
            )
            results.draw_curves(
                path,
                self._times,
                chosen,
                label,
                case.comm,
                time_unit=units.time,
                calendar=case.calendar,
                limit=output.limit if stem == "probes" else None,
            )
        span = (0, case.geometry.size[0]) if case.geometry.semi_infinite else None
        for suffix, part in parts.items():
            if self._maps and output.has_maps:
                self._maps.draw(folder / f"field{suffix}", part, self._field_times, suffix[1:])
            else:
                path = folder / f"field{suffix}.png"
                results.draw_field(path, part, self._field_times, span, output.limit, case.calendar)
        if case.discrete.flow:
            results.draw_flow(folder / "flow.png", case.discrete.flow, case.calendar)

    def _write_site(self, folder: Path, solution: FractionalSolution) -> dict[str, Any]:
        """Return what the summary says of these files."""
        case, output, step = self._case, self._case.output, self._console.step
        found: dict[str, Any] = {"ranges": site.ranges(case, solution, self._field_times)}
        if flow := case.discrete.flow:
            with step("writing fields"):
                found["flow"] = site.write_flow(
                    folder, flow, with_fields=output.fields is not False
                )
        if output.budget:
            with step("summing the budget"):
                found["discrepancies"] = site.write_budgets(folder, case, solution, self._times)
        if output.limit is not None:
            with step("finding the limit"):
                found["limit"] = site.write_limit(folder, case, solution, self._times, output.limit)
        return found

    def _save(self, path: Path, solution: FractionalSolution) -> None:
        is_asked, size = self._case.output.save, 8 * solution.basis_size * _unknowns(solution)
        if size > SAVED_UP_TO and not is_asked:
            self._console.say(
                f"The solution ({size / 1e6:,.0f} MB) is not saved; to keep it, set save = true "
                "in [output]."
            )
            return
        try:
            with warnings.catch_warnings(record=not is_asked) as doubts:
                saved.save_run(self._case, solution, path)
        except InputError as error:
            if is_asked:
                raise self._case.output.entry.child("save").error(str(error)) from error
            self._console.warn(f"the solution is not saved: {error}")
        else:
            for doubt in doubts or []:  # about the saved copy, not about this run's results
                self._console.warn(str(doubt.message))

    def _summary(self, solution: FractionalSolution) -> dict[str, Any]:
        case, mesh, times = self._case, describe(self._case.mesh), self._times
        probes = case.output.probes.items()
        points = {
            name: p.point.padded() for name, p in probes if p.point and p.quantity == "resident"
        }
        errors: Any = (
            solution.probe_error([*points.values()], times).max(axis=0).ravel() if points else []
        )
        modules = dolfinx, petsc4py, slepc4py, np, scipy
        return {
            "case": str(case.path),
            "parameters": case.parameters,
            **({"model": case.model.account._asdict()} if case.model else {}),
            "time_unit": case.time_unit or None,
            "start": case.calendar and spelled_dates(0, case.calendar)[0],
            "cells": mesh.cells,
            "cell_type": mesh.cell_type,
            "bounds": mesh.bounds,
            "degree": case.discrete.elements.degree,
            "unknowns": _unknowns(solution),
            "t_range": self._t_range,
            "tol": case.solver["tol"],
            "estimated_error": float(np.max(solution.error_estimate(times))),
            "probe_errors": dict(zip(case.output.columns(points), errors, strict=True)),
            "basis_size": solution.basis_size,
            "ranks": case.comm.size,
            "versions": {"fracdolfinx": __version__, "python": platform.python_version()}
            | {module.__name__: module.__version__ for module in modules},
        }


def _map_writer(case: Case) -> MapWriter | None:
    if not (case.output.gis or (case.output.has_maps and case.output.plots)):
        return None
    from fracdolfinx._cli import maps  # it imports Matplotlib, which is slow

    return maps.MapWriter(case)


def _of_mesh(case: Case, outcome: Outcome) -> dict[str, Any]:
    return {
        "mesh_tol": case.accuracy.mesh_tol,
        "mesh_error": outcome.error and outcome.error.by_name(),
        "mesh_rounds": [found._asdict() for found in outcome.rounds],
    }


def _unknowns(solution: FractionalSolution) -> int:
    dofmap = solution.function_space.dofmap
    return dofmap.index_map.size_global * dofmap.index_map_bs


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _finite(part) for key, part in value.items()}
    if isinstance(value, list):
        return [*map(_finite, value)]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _range(rows: list[dict[str, float]]) -> str:
    return f"{min(row['min'] for row in rows):.3g} to {max(row['max'] for row in rows):.3g}"


def _spans(spans: list[tuple[float, float]], calendar: Calendar | None) -> str:
    def spelled(time: float) -> str:
        return (calendar and spelled_day(time, calendar)) or spelled_number(time)

    return ", ".join(f"from {spelled(start)} to {spelled(end)}" for start, end in spans) or "never"


def _facts(
    summary: dict[str, Any], calendar: Calendar | None, most_probes: int | None = None
) -> list[tuple[str, str]]:
    mesh = "{cells:,} {cell_type} cells of degree {degree}, {unknowns:,} unknowns"
    ranges, budgets = summary["ranges"].items(), summary.get("discrepancies", {}).items()
    spans = summary.get("limit", {}).get("times_above", {})
    above = [(f"{name} above limit", _spans(spans[name], calendar)) for name in spans]
    if most_probes and len(above) > most_probes:
        above[most_probes:] = [(f"{len(above) - most_probes} more", "are in summary.json")]
    of_model = summary.get("model", {})
    labels = {"taken": "from the model", "replaced": "replaced"}
    return [
        *((labels[key], "; ".join(items)) for key, items in of_model.items() if items),
        ("mesh", mesh.format_map(summary)),
        ("basis", f"{summary['basis_size']} vectors"),
        ("accuracy", report.accuracy(summary["mesh_error"], summary["estimated_error"])),
        *((f"range of {name}", _range(rows)) for name, rows in ranges if rows),
        *((name, f"closes to {share:.1e} of the mass") for name, share in budgets),
        *above,
        ("seconds", ", ".join(f"{step} {s:.2g}" for step, s in summary["seconds"].items())),
    ]
