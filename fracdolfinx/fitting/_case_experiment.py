"""One experiment of a case's fit: the case with its own parameters, and its measurements."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from fracdolfinx._case import Case, load
from fracdolfinx._case.schema import fit as schema
from fracdolfinx._io.tables.units import differ
from fracdolfinx._solution import FractionalSolution
from fracdolfinx._temporal.laws.storage import Memories
from fracdolfinx.fitting._case_data import CaseData
from fracdolfinx.fitting._parameters import Values
from fracdolfinx.fitting._simulator import Simulator


class CaseExperiment:
    """Every method is collective.

    Attributes:
        settings: The parameters that it sets.
        source: The data file.
        table: What was read from it.
        unknowns: Those of the latest solve.
    """

    def __init__(
        self, case: Case, keys: schema.Measured, settings: dict[str, Any], source: Path | None
    ) -> None:
        self.case, self.keys, self.settings, self.unknowns = case, keys, settings, 0
        if not (source := source or (keys.data.path() if keys.data else None)):
            raise keys.error("data", "name the table of measurements here, or with --data")
        self.source = source
        measured = CaseData(case, keys, source)
        self.table, self.data = measured.table, measured.observations()

    def simulator(self) -> Simulator:
        case = self.case
        return Simulator(
            case.comm,
            case.update,
            lambda values: case.memory(),
            self._solve,
            lambda solution, times: self._read(case, solution, times),
            case.memory_only | case.unused,
            case.mesh_serves,
        )

    def warn_of_oscillation(self, values: Values) -> None:
        """Loading a case checks its cell Péclet number."""
        if self.case.equation.has_velocity:
            load(self.case.path, self.case.comm, {**self.settings, **values})

    def finer_readings(self, memory: Memories) -> np.ndarray:
        """At each value that is used, with elements of one degree more."""
        times, rows = np.unique(self.data.times[self.data.rows], return_inverse=True)
        with warnings.catch_warnings(action="ignore"):
            finer = self.case.refined()
            with finer.solve(finer.time_range(times), memory, tol=1e-6) as solution:
                return self._read(finer, solution, times)[rows, self.data.columns]

    def _solve(
        self, memory: Memories, t_range: tuple[float, float], tol: float, cap: int | None
    ) -> FractionalSolution:
        case, chosen = self.case, self.case.solver
        is_capped = cap is not None and not 0 < self.unknowns <= cap
        if is_capped and chosen["method"] != "eigen" and chosen["modes"] is None:
            case.solver = chosen | {"method": "krylov", "modes": cap}
        try:
            solution = case.solve(t_range, memory, tol)
        finally:
            case.solver = chosen
        self.unknowns = solution.function_space.dofmap.index_map.size_global
        return solution

    def _read(self, case: Case, solution: FractionalSolution, times: np.ndarray) -> np.ndarray:
        return np.column_stack([case.read(solution, name, times) for name in self.data.names])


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
