"""Run a case as a user would, in a process of its own."""

import csv
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import fracdolfinx as fd

ONE_SOLVE = "mesh_tol = false"  # on the given cells, with degree 1 unless the case has another


class Run(NamedTuple):
    """What it cost, and where its results are."""

    seconds: float
    gigabytes: float
    status: int
    folder: Path

    @property
    def summary(self) -> dict[str, Any]:
        return json.loads((self.folder / "summary.json").read_text())

    @property
    def estimate(self) -> float:
        """The largest, or 0 if there is none."""
        return max(filter(None, (self.summary["mesh_error"] or {}).values()), default=0)

    def column(self, name: str) -> np.ndarray:
        with open(self.folder / "probes.csv", newline="") as file:
            return np.array([float(row[name]) for row in csv.DictReader(file)])

    def fields(self, points: np.ndarray, times: np.ndarray) -> np.ndarray:
        """As [time, point], if the case has saved its solution."""
        with fd.load(self.folder / "solution.h5") as solution:
            return solution.probe(points, times)


def run_file(case: Path, scratch: Path) -> Run:
    out, start = Path(tempfile.mkdtemp(dir=scratch)), time.perf_counter()
    command = [sys.executable, "-m", "fracdolfinx", "run", str(case), "--out", str(out), "--quiet"]
    with subprocess.Popen(command) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if (status := os.waitstatus_to_exitcode(status)) not in (0, 3):
        raise RuntimeError(f"{case.name} has ended with the status {status}")
    return Run(time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9, status, out)


def run_text(folder: Path, text: str, solver: str = "", mesh: str = "") -> Run:
    """With further keys for ``[solver]`` and ``[mesh]``, which the text must then lack."""
    tables = (f"[{name}]\n{keys}\n" for name, keys in [("solver", solver), ("mesh", mesh)] if keys)
    (folder / "case.toml").write_text("\n".join([text, *tables]))
    return run_file(folder / "case.toml", folder)


def distance(fields: np.ndarray, exact: np.ndarray) -> float:
    """The largest relative one in the L1 norm, among fields [time, point] on even points."""
    return float(np.max(np.abs(fields - exact).sum(axis=1) / np.abs(exact).sum(axis=1)))
