"""``fracdolfinx new``: write a commented case file to start from."""

from __future__ import annotations

import argparse
import shlex
from pathlib import Path

from fracdolfinx._cli.arguments import EXAMPLES, STARTER
from fracdolfinx._cli.console import Console
from fracdolfinx._errors import InputError
from fracdolfinx._parallel import on_root


def main(arguments: argparse.Namespace, console: Console) -> None:
    if arguments.list:
        titles = (path.read_text("utf-8").partition("\n")[0] for path in EXAMPLES.values())
        console.table(zip(EXAMPLES, (title.lstrip("# ") for title in titles), strict=True))
        return
    file = arguments.file
    if file.is_dir():
        file = file / "case.toml"
    file = file if file.suffix else file.with_suffix(".toml")
    if arguments.simulation:
        on_root(console.comm, lambda: _create_from(arguments.simulation, file))
        console.say(f"Wrote {file}. Solve it with: fracdolfinx run {shlex.quote(str(file))}")
        return
    name = arguments.example or (file.stem if file.stem in EXAMPLES else STARTER)
    on_root(console.comm, lambda: _create(file, EXAMPLES[name].read_bytes()))
    tables = sorted(EXAMPLES[name].parent.glob(f"{name}-*.csv"))
    meshes = sorted(EXAMPLES[name].parent.glob(f"{name}.geo"))
    on_root(console.comm, lambda: _copy_tables([*tables, *meshes], file))
    advice = "Fit it with: fracdolfinx fit" if tables else "Solve it with: fracdolfinx run"
    console.say(f"Wrote {file}. {advice} {shlex.quote(str(file))}")


def _create_from(simulation: Path, file: Path) -> None:
    from fracdolfinx._case.starter import case_for  # it imports DOLFINx, which is slow

    _create(file, case_for(simulation, file.parent, needs_transport=False).encode())


def _copy_tables(tables: list[Path], case: Path) -> None:
    """Put an example's data or mesh beside its case file, which is of no use without them."""
    try:
        for table in tables:
            copy, content = case.with_name(table.name), table.read_bytes()
            if not (copy.is_file() and copy.read_bytes() == content):
                _create(copy, content)
    except BaseException:
        case.unlink()
        raise


def _create(path: Path, content: bytes) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = path.open("xb")
    except OSError as error:
        reason = "it exists, and is left as it is" if path.exists() else error.strerror
        raise InputError(f"cannot write {path}: {reason}; choose another name") from None
    try:
        with file:
            file.write(content)
    except BaseException:
        path.unlink()
        raise
