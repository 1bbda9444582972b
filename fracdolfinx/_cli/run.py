"""Solve a case file, and write its probes, fields and plots."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fracdolfinx._cli.console import Console


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", type=Path, metavar="CASE", help="a TOML case file")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="where to write (for site.toml, site-results)"
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        type=assignment,
        metavar="NAME=VALUE",
        help="replace one of the case's parameters; may be repeated",
    )
    parser.add_argument(
        "--check-mesh",
        action="store_true",
        help="solve again at the next degree, and report the change at each probe and time",
    )


def assignment(text: str) -> tuple[str, str]:
    name, sign, value = text.partition("=")
    if not (name.strip() and sign):
        raise argparse.ArgumentTypeError(f"write a name, = and a value, not {text!r}")
    return name.strip(), value


def main(arguments: argparse.Namespace, console: Console) -> None:
    with console.step("setting up"):
        from fracdolfinx._case import load
        from fracdolfinx._cli.job import Job

        case = load(arguments.case, console.comm, dict(arguments.set))
    for name in sorted(case.unused.intersection(dict(arguments.set))):
        console.warn(f"--set {name} changes nothing: the case does not use that parameter")
    out = arguments.out or Path(f"{arguments.case.stem}-results")
    Job(case, console).run(out, check_mesh=arguments.check_mesh)
