"""Some columns of a case, as a simulator."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from fracdolfinx._case import Case
from fracdolfinx._case.results.readings import linear_reading
from fracdolfinx._solution import FractionalSolution
from fracdolfinx._temporal.laws.storage import Memories
from fracdolfinx.fitting._by_adjoint import rows_of
from fracdolfinx.fitting._simulator import Simulator


class CaseModel:
    """Every method is collective. The parameters that it ``keeps`` are never assigned.

    Attributes:
        case: On the latest mesh.
    """

    def __init__(self, case: Case, names: Sequence[str], keeps: Collection[str] = ()) -> None:
        self.case, self.names, self._keeps = case, names, keeps
        self._unknowns = 0  # of the latest solve

    def simulator(self) -> Simulator:
        """It follows the case to each new mesh."""
        return Simulator(
            self.case.comm,
            lambda values: self.case.update(
                {n: x for n, x in values.items() if n not in self._keeps}
            ),
            lambda values: self.case.memory(),
            self._solve,
            self._read,
            self.case.memory_only | self.case.unused,
            self.case.solver["tol"],
            lambda memory: self.case.discrete.problem(memory),
            self._rows,
            lambda memory, time: self.case.mesh_serves(memory, time),
        )

    def _solve(
        self, memory: Memories, t_range: tuple[float, float], tol: float, cap: int | None
    ) -> FractionalSolution:
        case, chosen = self.case, self.case.solver
        is_capped = cap is not None and not 0 < self._unknowns <= cap
        if (
            is_capped
            and chosen["method"] in ("auto", "krylov")
            and not case.statement.needs_steps
            and chosen["modes"] is None
        ):
            case.solver = chosen | {"method": "krylov", "modes": cap}
        try:
            solution = case.solve(t_range, memory, tol)
        finally:
            case.solver = chosen
        self._unknowns = solution.function_space.dofmap.index_map.size_global
        return solution

    def _read(self, solution: FractionalSolution, times: np.ndarray) -> np.ndarray:
        return np.column_stack([*self.case.columns(solution, self.names, times).values()])

    def _rows(self, solution: FractionalSolution) -> np.ndarray | None:
        probes, discrete = self.case.output.probes, self.case.discrete
        if discrete.chain or not probes.keys() >= set(self.names):
            return None
        each = [linear_reading(solution, discrete.transports[0], probes[n]) for n in self.names]
        return None if None in each else rows_of(solution, [*filter(None, each)])
