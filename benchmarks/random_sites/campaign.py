"""Solve a site as a run would, and measure each of its errors as ``mesh_tol`` defines them."""

from __future__ import annotations

import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from benchmarks.random_sites.sites import LENGTH, TIMES, WIDTH, case_text
from fracdolfinx._adaptivity.estimate import FIELDS, FLOOR
from fracdolfinx._adaptivity.trial import MESH_TOL
from fracdolfinx._case import Case
from fracdolfinx._case.accuracy import Task, solve_accurately

# The reference starts from other cells, and is asked for a tenth of the error.
FINER = "refine = 1", f"mesh_tol = {MESH_TOL / 10}\ntol = 1e-6\nmax_unknowns = 120000"
_SAMPLES = 20_000  # random points, over which the L1 norm is summed


class Result(NamedTuple):
    """The columns, the field at the samples as [time, point], and what the run said of them."""

    columns: dict[str, np.ndarray]
    field: np.ndarray
    estimates: dict[str, float]
    is_missed: bool
    unknowns: int


class Verdict(NamedTuple):
    """A site's true errors, its largest estimate, and in ``doubt`` that of its reference."""

    seed: int
    errors: dict[str, float]
    estimate: float
    doubt: float
    is_missed: bool
    unknowns: int

    @property
    def error(self) -> float:
        return max(self.errors.values())


def solved(text: str) -> Result:
    case = Case(text, Path(tempfile.gettempdir(), "site.toml"), MPI.COMM_WORLD, {})
    times, points = case.output.times, np.random.default_rng(0).random((_SAMPLES, 2))
    with warnings.catch_warnings(action="ignore"):
        task = Task(case.probes, times, times, case.time_range(times))
        case, solution, outcome = solve_accurately(case, task)
        with solution:
            columns = case.columns(solution, case.probes, times)
            field = solution.probe(points * [LENGTH, WIDTH], times)
    is_missed = outcome.misses(case.accuracy.mesh_tol)
    return Result(columns, field, outcome.error.by_name(), is_missed, outcome.trial.unknowns)


def judge(seed: int) -> Verdict:
    found, exact = solved(case_text(seed)), solved(case_text(seed, *FINER))
    estimate, doubt = (max(result.estimates.values()) for result in (found, exact))
    return Verdict(
        seed, true_errors(found, exact), estimate, doubt, found.is_missed, found.unknowns
    )


def true_errors(found: Result, exact: Result) -> dict[str, float]:
    norms = np.abs(exact.field).mean(axis=1)
    norms = np.maximum(norms, FLOOR * norms.max())
    errors = {FIELDS: np.max(np.abs(found.field - exact.field).mean(axis=1) / norms)}
    peaks = {name: np.abs(values).max() for name, values in exact.columns.items()}
    probes = [peak for name, peak in peaks.items() if name not in ("mass", "out")]
    usual = max(*probes, np.max(np.mean(exact.field**2, axis=1) / norms))
    sizes = {"mass": peaks["mass"], "out": peaks["mass"] / TIMES[-1]}
    for name, values in exact.columns.items():
        scale = max(peaks[name], FLOOR * sizes.get(name, usual))
        errors[name] = np.abs(found.columns[name] - values).max() / scale
    return {name: float(error) for name, error in errors.items()}
