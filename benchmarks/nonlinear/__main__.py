"""Measure time steps on nonlinear problems. Each part prints a table."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

from benchmarks.nonlinear import allen_cahn, brusselator, columns
from benchmarks.nonlinear.allen_cahn import Square
from benchmarks.timing import Budget, OutOfTime, peak_gigabytes, seconds
from fracdolfinx._solution import trajectory_of

TARGETS = [1e-4, 1e-6, 1e-8]
_SMALL, _LARGE = 50, 316  # cells along a side: for tuning, and for 100,000 unknowns
_PEER_SECONDS = 60  # after which its time is projected from the steps so far
# The cells, tol, last time, whether it settles, and the ranks.
_SCALED = [
    *((cells, 1e-4, 1, False, 1) for cells in (100, 316, 1000)),
    (316, 1e-4, 1, False, 2),
    *((100, 1e-6, last, True, 1) for last in (1e2, 1e5, 1e8)),
    *((100, tol, 100, False, 1) for tol in (1e-3, 1e-11)),
]


def race() -> None:
    """BDF2 is tuned against the answer on a small square, and then both solve a large one."""
    small, large = Square(_SMALL), Square(_LARGE)
    peers = allen_cahn.tuned(small, small.fields(1e-10), TARGETS)
    ours = []
    for target in TARGETS:
        start, fields = time.perf_counter(), large.fields(target)
        ours.append((time.perf_counter() - start, fields))
    print("| tol | our seconds | our error | BDF2 | its error | its time over ours |")
    for peer, (own, fields) in zip(peers, ours, strict=True):
        start, exact = time.perf_counter(), ours[-1][1]
        try:
            error = f"{allen_cahn.error_of(peer.run(large, Budget(_PEER_SECONDS)), exact):.1e}"
            spent = time.perf_counter() - start
        except OutOfTime as stop:
            error, spent = str(stop), stop.projected
        ours_off = allen_cahn.error_of(fields, exact)
        print(f"| {peer.target:g} | {own:.0f} | {ours_off:.1e} | {peer} | {error} |", end=" ")
        print(f"{spent / own:.2g} |", flush=True)


def scaling() -> None:
    """Each row is a process of its own."""
    print("| cells, tol, last time, settles, ranks | steps | seconds | GB |")
    for *row, ranks in _SCALED:
        command = [sys.executable, "-m", "benchmarks.nonlinear", "--one", json.dumps(row)]
        launcher = ["mpiexec", "-n", str(ranks)] * (ranks > 1)
        found = subprocess.run([*launcher, *command], check=True, text=True, capture_output=True)
        print(f"| {(*row, ranks)} | {found.stdout.strip()} |", flush=True)


def _one(cells: int, tol: float, last: float, settles: bool) -> None:
    square, solutions = Square(cells, settles), []
    Square(4).solve(tol, 0.2)  # which compiles the forms
    spent = seconds(lambda: solutions.append(square.solve(tol, last)))
    steps, gigabytes = len(trajectory_of(solutions[0]).softening.times) - 1, peak_gigabytes()
    if MPI.COMM_WORLD.rank == 0:
        print(f"{steps} | {spent:.1f} | {gigabytes:.2f}")


def oscillator() -> None:
    print("| code | setting | error | seconds |")
    brusselator.ours(0.1)  # which compiles the forms
    runs = {brusselator.ours: (1e-3, 1e-7), brusselator.pycaputo: (0.02, 0.01, 0.005)}
    for code, setting in ((code, x) for code, settings in runs.items() for x in settings):
        start, error = time.perf_counter(), code(setting)
        print(
            f"| {code.__name__} | {setting:g} | {error:.1e} | {time.perf_counter() - start:.1f} |"
        )


def sorption() -> None:
    """MODFLOW's error is of first order, so its limit follows from the last two grids."""
    print("| isotherm | our estimate | MODFLOW with 800 and 1,600 cells; its limit |")
    with tempfile.TemporaryDirectory() as folder:
        for name in columns.ISOTHERMS:
            run, means = columns.ours(Path(folder), name)
            grids = [columns.modflow(Path(folder), name, parts) for parts in (16, 32)]
            grids.append(2 * grids[-1] - grids[-2])
            distances = ", ".join(f"{columns.distance(grid, means):.2%}" for grid in grids)
            print(f"| {name} | {run.estimate:.2%} | {distances} |", flush=True)


PARTS = {part.__name__: part for part in (race, scaling, oscillator, sorption)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.nonlinear", description=__doc__)
    parser.add_argument("parts", nargs="*", choices=PARTS, help="by default, all")
    parser.add_argument("--one", type=json.loads, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one:
        _one(*arguments.one)
    else:
        for name in arguments.parts or PARTS:
            PARTS[name]()
