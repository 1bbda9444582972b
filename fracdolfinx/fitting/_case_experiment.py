"""One experiment of a case's fit: the case with its own parameters, and its measurements."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from itertools import combinations
from pathlib import Path

import numpy as np
from dolfinx.io.gmsh import MeshData

from fracdolfinx._adaptivity.outcome import Outcome
from fracdolfinx._adaptivity.rounds import USUAL_DEGREE
from fracdolfinx._adaptivity.trial import Trial
from fracdolfinx._case import Case
from fracdolfinx._case.accuracy import Task, solve_accurately
from fracdolfinx._case.schema import fit as schema
from fracdolfinx._io.tables.units import differ
from fracdolfinx._temporal.laws.storage import Memories
from fracdolfinx.fitting._case_data import CaseData
from fracdolfinx.fitting._case_model import CaseModel


class CaseExperiment(CaseModel):
    """Every method is collective.

    Attributes:
        source: The data file.
        table: What was read from it.
    """

    def __init__(self, case: Case, keys: schema.Measured, source: Path | None) -> None:
        if case.accuracy.chooses_elements:
            case = case.on(case.mesh, USUAL_DEGREE[case.mesh.mesh.topology.dim])
        self.keys = keys
        self._checks_mesh: MeshData | None = None  # as in the latest Outcome
        if not (source := source or (keys.data.path() if keys.data else None)):
            raise keys.error("data", "name the table of measurements here, or with --data")
        self.source = source
        measured = CaseData(case, keys, source)
        self.table, self.data = measured.table, measured.observations()
        super().__init__(case, self.data.names)

    def settle(
        self, memory: Memories, tol: float, bias: Callable[[np.ndarray, np.ndarray], float]
    ) -> tuple[Outcome, bool]:
        """The mesh's error at the present values, and whether the case has taken other elements.

        ``bias`` judges two sets of readings, each with one for every value that is used.
        """
        data, case = self.data, self.case
        times, rows = np.unique(data.times[data.rows], return_inverse=True)

        def readings(trial: Trial) -> np.ndarray:
            curves = np.zeros((len(times), len(data.names)))  # t = 0 is not compared
            curves[times > 0] = np.transpose([trial.columns[name].values for name in data.names])
            return curves[rows, data.columns]

        def of_trials(one: Trial, other: Trial) -> float:
            return bias(readings(one), readings(other))

        t_range = case.time_range(times)
        task = Task(
            data.names, times, times[:0], t_range, memory, tol, of_trials, self._checks_mesh
        )
        with warnings.catch_warnings(action="ignore"):  # the fit's own solves have given them
            finer, solution, outcome = solve_accurately(case, task)
        solution.close()
        # That first round has given the present mesh again, but for a few singular cells.
        is_as_before = self._checks_mesh is not None and len(outcome.rounds) == 1
        if finer is case or is_as_before:
            return outcome, False
        self.case, self._checks_mesh = finer, outcome.checks_mesh
        return outcome, True


def check_units(experiments: Sequence[CaseExperiment]) -> None:
    """Parts of one table must not each be read in a unit of their own."""
    for first, second in combinations(experiments, 2):
        if first.source != second.source or second.keys.unit or second.keys.scale:
            continue
        one, other = first.table.units[0], second.table.units[0]
        if one and other and differ(one, other):
            raise second.keys.error(
                "unit",
                f"its rows of {second.source} are in {other}, and those of another experiment in "
                f'{one}; state the model\'s unit in [fit], as unit = "{one}"',
            )
