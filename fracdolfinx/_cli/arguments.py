"""The commands and their arguments. Nothing heavy is imported, so ``--help`` answers at once."""

from __future__ import annotations

import argparse
from argparse import ArgumentParser
from pathlib import Path

from fracdolfinx import __version__

EXAMPLES = {path.stem: path for path in sorted(Path(__file__).with_name("examples").glob("*.toml"))}
STARTER = "plume"


def parser() -> ArgumentParser:
    """Each command's help is the docstring of the function that adds its arguments."""
    whole = ArgumentParser(
        prog="fracdolfinx",
        description="Time-fractional diffusion, from a case file to tables and pictures.",
        epilog="Exit status: 0 done; 1 failed; 2 bad input; 3 written, but not accurate enough.",
    )
    whole.add_argument("--version", action="version", version=f"fracdolfinx {__version__}")
    commands = whole.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for configure in (_new, _run, _fit, _compare, _probe, _inspect, _convert, _schema):
        name, text = configure.__name__.lstrip("_"), configure.__doc__
        configure(command := commands.add_parser(name, help=text, description=text))
        command.add_argument("-q", "--quiet", action="store_true", help="print only problems")
        command.add_argument("--traceback", action="store_true", help="show where an error arose")
        command.set_defaults(command=name)
    return whole


def _new(command: ArgumentParser) -> None:
    """Write a commented case file to start from."""
    command.add_argument(
        "file",
        nargs="?",
        type=Path,
        default=Path("case.toml"),
        metavar="FILE",
        help="the file to write (default: case.toml)",
    )
    command.add_argument(
        "--example",
        choices=EXAMPLES,
        metavar="NAME",
        help=f"one of {', '.join(EXAMPLES)} (default: the one that FILE names, or {STARTER})",
    )
    command.add_argument(
        "--from",
        dest="simulation",
        type=Path,
        metavar="MFSIM",
        help="write a case for this MODFLOW 6 simulation, in place of an example",
    )
    command.add_argument("--list", action="store_true", help="describe the examples instead")


def _run(command: ArgumentParser) -> None:
    """Solve a case file, and write its probes, fields and plots."""
    command.add_argument(
        "case",
        type=Path,
        metavar="CASE",
        help="a TOML case file, or a MODFLOW 6 simulation's mfsim.nam",
    )
    command.add_argument(
        "--out", type=Path, metavar="DIR", help="where to write (for site.toml, site-results)"
    )
    command.add_argument(
        "--set",
        action="append",
        default=[],
        type=_assignment,
        metavar="NAME=VALUE",
        help="replace one of the case's parameters; may be repeated",
    )


def _fit(command: ArgumentParser) -> None:
    """Fit a case's parameters to measurements, and write them with their uncertainty."""
    command.add_argument("case", type=Path, metavar="CASE", help="a TOML case file with [fit]")
    command.add_argument("--data", type=Path, metavar="FILE", help="in place of the case's data")
    command.add_argument("--out", type=Path, metavar="DIR", help="default: CASE's name + -results")


def _compare(command: ArgumentParser) -> None:
    """Fit several kinds of memory to the same measurements, and rank them by AIC."""
    _fit(command)
    command.add_argument(
        "--memories",
        nargs="+",
        metavar="NAME",
        help="default: classical caputo tempered fractional_mobile_immobile first_order_exchange",
    )


def _probe(command: ArgumentParser) -> None:
    """Read new times and probes from a saved run, without solving again."""
    command.add_argument(
        "run", type=Path, metavar="RUN", help="a run's folder, or a saved solution"
    )
    times = command.add_mutually_exclusive_group()
    times.add_argument(
        "--times", nargs="+", metavar="T", help="times or dates (default: the case's)"
    )
    for spacing in ("linear", "log"):
        times.add_argument(
            f"--{spacing}",
            nargs=3,
            metavar=("FROM", "TO", "COUNT"),
            help=f"times with {spacing} spacing",
        )
    command.add_argument(
        "--at",
        action="append",
        default=[],
        type=_assignment,
        metavar="NAME=X,Y[:QUANTITY]",
        help="a probe; may be repeated (default: the case's probes and integrals)",
    )
    command.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="write probes.csv and plots to a folder that holds no run, instead of printing",
    )
    command.add_argument("--fields", action="store_true", help="with --out, also write the fields")


def _inspect(command: ArgumentParser) -> None:
    """List a mesh's cells, size and groups."""
    command.add_argument(
        "mesh", type=Path, metavar="MESH", help="a mesh file, or a case file (.toml)"
    )


def _convert(command: ArgumentParser) -> None:
    """Write any mesh once as XDMF, with its groups' names, for all ranks to read in parallel."""
    _inspect(command)
    command.add_argument(
        "out", type=Path, nargs="?", metavar="OUT", help="default: MESH's name + .xdmf"
    )
    command.add_argument(
        "--refine", type=int, default=0, metavar="N", help="halve each edge N times"
    )
    command.add_argument("--force", action="store_true", help="replace existing files")


def _schema(command: ArgumentParser) -> None:
    """Print the JSON Schema of case files, with which an editor completes and checks them."""


def _assignment(text: str) -> tuple[str, str]:
    name, sign, value = text.partition("=")
    if not (name.strip() and sign):
        raise argparse.ArgumentTypeError(f"write a name, = and a value, not {text!r}")
    return name.strip(), value
