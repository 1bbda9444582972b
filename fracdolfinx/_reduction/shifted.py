"""Solves with K + pole · C, for any stage and pole."""

from __future__ import annotations

import logging
from functools import partial

import numpy as np
from petsc4py import PETSc

from fracdolfinx._reduction import settings
from fracdolfinx._reduction.hierarchy import Hierarchy
from fracdolfinx._reduction.options import Options
from fracdolfinx._reduction.pencil import Pencil
from fracdolfinx._reduction.solvers import LinearSolver, SolveError

_log = logging.getLogger(__name__)
_UNKNOWNS_KEPT = 1_500_000  # over all solvers of earlier stages that stay set up


class ShiftedSolvers:
    """The solvers for each stage and pole, set up when first used."""

    def __init__(self, pencil: Pencil, user_options: Options) -> None:
        self.pencil = pencil
        self.user_options = user_options
        self.were_exact = True
        self._solvers: dict[tuple[int, float], LinearSolver] = {}
        self._hierarchies: dict[int, Hierarchy] = {}

    def solve(
        self, stage: int, pole: float, right: np.ndarray, tolerance: float, lowest: float = np.inf
    ) -> np.ndarray:
        """``lowest`` is the lowest pole to come, whose coarse levels can serve this one too."""
        key = stage, pole
        if key not in self._solvers:
            self._make_room(stage)
            self._solvers[key] = self._solver(stage, pole, min(pole, lowest))
        try:
            return self._solvers[key].solve(right, tolerance)
        except SolveError as error:
            self._solvers.pop(key).destroy()
            advice = "change or drop petsc_options" if self.user_options else "try petsc_options"
            raise SolveError(f"{error}; {advice}") from error

    def release(self) -> None:
        for items in (self._solvers, self._hierarchies):
            while items:
                items.popitem()[1].destroy()

    def _make_room(self, stage: int) -> None:
        others = [key for key in self._solvers if key[0] != stage]
        for key in others[: max(0, len(others) - min(200, _UNKNOWNS_KEPT // self.pencil.size))]:
            self._solvers.pop(key).destroy()
        for other in [other for other in self._hierarchies if other != stage]:
            self._hierarchies.pop(other).destroy()

    def _solver(self, stage: int, pole: float, lowest: float) -> LinearSolver:
        pencil = self.pencil
        user = {k: v for k, v in self.user_options.items() if not k.startswith("eps_")}
        candidates, matrix = settings.for_shifted(pencil, user), pencil.shifted(stage, pole)
        self.were_exact &= candidates[0]["ksp_type"] == "preonly"
        if user or settings.prefers_direct(pencil):
            return LinearSolver(pencil, matrix, candidates, ours=not user)
        hierarchy = self._hierarchy(stage, lowest, matrix if pole == lowest else None)
        if hierarchy is None:
            return LinearSolver(pencil, matrix, candidates)
        shared = settings.shared_multigrid(
            hierarchy.sizes, symmetric=pencil.symmetric, ranks=pencil.comm.size
        )
        fill = partial(hierarchy.fill, pole=pole)
        return LinearSolver(pencil, matrix, shared + candidates, fill=fill)

    def _hierarchy(self, stage: int, pole: float, matrix: PETSc.Mat | None) -> Hierarchy | None:
        if stage in self._hierarchies and self._hierarchies[stage].pole > pole:
            self._hierarchies.pop(stage).destroy()
        if stage not in self._hierarchies:
            pencil = self.pencil
            finest = pencil.shifted(stage, pole) if matrix is None else matrix
            try:
                self._hierarchies[stage] = Hierarchy(
                    finest, pencil.capacity, pole, pencil.dimension
                )
            except PETSc.Error as error:
                _log.info("coarsening failed (%s); trying the next solver", error)
            finally:
                if finest is not matrix:
                    finest.destroy()
        return self._hierarchies.get(stage)
