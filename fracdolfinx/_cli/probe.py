"""``fracdolfinx probe``: read new times and probes from a saved run, without solving again."""

from __future__ import annotations

import argparse
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fracdolfinx._case import Entry, staged_folder
from fracdolfinx._case.results.folder import check_whole, commands_in
from fracdolfinx._case.saved import FILE_NAME, SavedRun
from fracdolfinx._case.schema import validated
from fracdolfinx._case.schema.output import Spaced
from fracdolfinx._case.stated.output import read_times
from fracdolfinx._cli import results
from fracdolfinx._cli.console import Console
from fracdolfinx._errors import InputError
from fracdolfinx._io.calendar import Calendar
from fracdolfinx._parallel import on_root

_COMMAND_LINE = Path("command line")


def main(arguments: argparse.Namespace, console: Console) -> None:
    if arguments.fields and not arguments.out:
        raise InputError("--fields writes files, so it needs --out DIR")
    with console.step("reading"):
        on_root(console.comm, lambda: _check_out(arguments.out))
        run = SavedRun(on_root(console.comm, lambda: _file_of(arguments.run)), console.comm)
        times = _times(arguments, run)
        probes, integrals = _columns(arguments, run, times, console)
    if arguments.out:
        with console.step("writing"):
            _write(arguments, run, times, probes, integrals)
        console.say(f"Wrote to {arguments.out}")
    elif console.comm.rank == 0:
        _print(times, probes | integrals, run.calendar, console)


def _check_out(folder: Path | None) -> None:
    if folder and "run" in commands_in(folder):
        raise InputError(
            f"--out {folder} would replace the results of a run; choose another folder, such as "
            f"{folder / 'more'}"
        )


def _file_of(path: Path) -> Path:
    check_whole(path if path.is_dir() else path.parent)
    if path.is_dir() and not (path / FILE_NAME).exists():
        raise FileNotFoundError(
            f"{path} holds no {FILE_NAME}; run the case with save = true in [output]"
        )
    return path / FILE_NAME if path.is_dir() else path


def _times(arguments: argparse.Namespace, run: SavedRun) -> np.ndarray:
    if arguments.times:
        words = [word for text in arguments.times for word in text.split(",") if word]
        return read_times(Entry(words, _COMMAND_LINE, "--times"), run.parameters)
    for spacing in ("linear", "log"):
        if given := getattr(arguments, spacing):
            table = dict(zip(("from", "to", "count"), given, strict=True), spacing=spacing)
            spaced = validated(Spaced, Entry(table, _COMMAND_LINE, f"--{spacing}"))
            return read_times(spaced, run.parameters)
    if run.output is None or run.output.times is None:
        raise InputError(f"{arguments.run} holds no case, so give --times, --linear or --log")
    return run.output.times


def _columns(
    arguments: argparse.Namespace, run: SavedRun, times: np.ndarray, console: Console
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    table: dict[str, Any] = {}
    for name, text in arguments.at:
        if name in table:
            raise InputError(f"two probes are called {name!r}; rename one")
        point, _, quantity = text.partition(":")
        table[name] = {"at": point.split(","), "quantity": quantity or "resident"}
    probes, integrals = run.new_probes(Entry(table, _COMMAND_LINE, "--at")), {}
    if not table and run.output:
        probes, integrals = run.output.probes, run.output.integrals
        if run.output.fluxes:
            console.warn("boundary fluxes are left out: they need a run of the case")
    if not (probes or integrals or arguments.fields):
        raise InputError(f"{arguments.run} has no probes of its own; give some with --at")
    return run.probes(probes, times), run.integrals(integrals, times)


def _write(
    arguments: argparse.Namespace,
    run: SavedRun,
    times: np.ndarray,
    probes: dict[str, np.ndarray],
    integrals: dict[str, np.ndarray],
) -> None:
    comm = run.solution.function_space.mesh.comm
    with staged_folder(arguments.out, comm, "probe") as folder:
        results.write_table(folder / "probes.csv", times, probes | integrals, comm, run.calendar)
        for suffix, part in run.parts("_").items() if arguments.fields else ():
            results.write_fields(folder / f"u{suffix}.pvd", part, times)
        if run.output is None or run.output.plots:
            draw = partial(results.draw_curves, comm=comm, calendar=run.calendar)
            draw(folder / "probes.png", times, probes, "u")
            draw(folder / "integrals.png", times, integrals, "mass")


def _print(
    times: np.ndarray, columns: dict[str, np.ndarray], calendar: Calendar | None, console: Console
) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "probes.csv")
        results.write_table(path, times, columns, MPI.COMM_SELF, calendar)
        console.say(path.read_text("utf-8").removesuffix("\n"), even_if_quiet=True)
