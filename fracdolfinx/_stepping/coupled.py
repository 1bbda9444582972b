"""Newton's method with each node's own Jacobian, and with damping.

At the foot of a sorbing front, or where a solute is used up, a slope changes by orders of magnitude
from one node to the next. No single Jacobian then serves them all.
"""

from __future__ import annotations

from contextlib import closing

import numpy as np
from petsc4py import PETSc

from fracdolfinx._errors import InputError, SolveError
from fracdolfinx._linear import settings
from fracdolfinx._linear.operator import Operator
from fracdolfinx._linear.options import Options
from fracdolfinx._linear.solvers import LinearSolver
from fracdolfinx._linear.unknowns import Unknowns
from fracdolfinx._stepping.collocation import Collocation, Iterate, NoConvergence
from fracdolfinx._stepping.radau import NODES, with_eigenvalues
from fracdolfinx._stepping.sizes import Allowed, Gauge, scales_of

_MOST_JACOBIANS, _MOST_HALVINGS = 25, 7
_QUICK = 0.1  # while each correction is this much smaller than the last, the Jacobians are kept
_LINEAR_ERROR, _ILU_ITERATIONS = 1e-3, 60
_COUNT = len(NODES)


class CoupledNewton:
    def __init__(self, gauge: Gauge, operator: Operator) -> None:
        """``operator`` is any that has the problem's constraints."""
        self._gauge, self._operator, unknowns = gauge, operator, operator.unknowns
        self._candidates = settings.factorisations(operator, symmetric=False)
        if unknowns.dimension > 1 and operator.constraints is None:
            incomplete = settings.incomplete(
                unknowns.comm.size, _ILU_ITERATIONS, unknowns.dimension
            )
            self._candidates.insert(0, incomplete)

    def solve(self, step: Collocation, guess: np.ndarray, allowed: Allowed) -> Iterate:
        """Collective."""
        try:
            if (constraints := self._operator.constraints) is not None:
                guess = np.array([constraints.centred(field) for field in guess])
            iterate = step.at(guess)
            for _ in range(_MOST_JACOBIANS):
                with closing(_System(step, iterate, self._operator, self._candidates)) as system:
                    iterate, has_converged = self._iterated(step, system, iterate, allowed)
                if has_converged:
                    return iterate
        except (InputError, SolveError) as failure:
            raise NoConvergence(str(failure)) from failure
        raise NoConvergence("Newton's method does not converge")

    def _iterated(
        self, step: Collocation, system: _System, iterate: Iterate, allowed: Allowed
    ) -> tuple[Iterate, bool]:
        """As far as one set of Jacobians leads, and whether that is the end."""
        gauge, corrections = self._gauge, system.solve(iterate.residuals)
        scales = scales_of(gauge.lengths(iterate.fields - corrections), allowed.floors)
        change = gauge.relative(corrections, scales)
        while True:
            is_small = change <= allowed.error
            iterate, is_whole = self._damped(step, iterate, corrections, scales, is_small=is_small)
            if not is_whole:
                return iterate, False
            corrections, before = system.solve(iterate.residuals), change
            change = gauge.relative(corrections, scales)
            if change <= allowed.error:
                return step.corrected(iterate, corrections, system.jacobians.__getitem__), True
            if not change < _QUICK * before:
                return iterate, False

    def _damped(
        self,
        step: Collocation,
        iterate: Iterate,
        corrections: np.ndarray,
        scales: np.ndarray,
        *,
        is_small: bool,
    ) -> tuple[Iterate, bool]:
        """Halve a correction until the residual falls, and tell whether it was taken whole."""
        norm = self._gauge.norm

        def imbalance(of: Iterate) -> float:
            return self._gauge.relative(norm.unknowns.restrict(of.residuals / norm.weights), scales)

        before = imbalance(iterate)
        for part in 0.5 ** np.arange(_MOST_HALVINGS + 1):
            found = step.at(iterate.fields - part * corrections)
            if is_small or imbalance(found) < (1 - part / 4) * before:
                break
        return found, bool(part == 1)


class _System:
    """Newton's matrix for all nodes. It has a dense block for each entry of a Jacobian."""

    def __init__(
        self, step: Collocation, iterate: Iterate, operator: Operator, candidates: list[Options]
    ) -> None:
        self._unknowns = unknowns = operator.unknowns
        self._constraints = constraints = operator.constraints
        self.jacobians = [step.jacobians(iterate.fields, node) for node in range(_COUNT)]
        starts, columns, _ = self.jacobians[0][0].getValuesCSR()
        entries = np.array([[A.getValuesCSR()[2] for A in own] for own in self.jacobians])
        blocks = np.einsum("mik,kme->eik", with_eigenvalues(step.weights.T), entries, optimize=True)
        fixed = np.append(unknowns.fixed, constraints.pinned) if constraints else unknowns.fixed
        rows = np.repeat(np.arange(unknowns.local_size), np.diff(starts))
        is_fixed = np.isin(rows, fixed)
        is_diagonal = columns == rows + self.jacobians[0][0].getOwnershipRange()[0]
        blocks[is_fixed], blocks[is_fixed & is_diagonal] = 0, np.eye(_COUNT)
        sizes, csr = (_COUNT * unknowns.local_size, None), (starts, columns, blocks.ravel())
        matrix = PETSc.Mat().createBAIJ((sizes, sizes), _COUNT, csr=csr, comm=unknowns.comm)
        matrix.assemble()
        all_fixed = (_COUNT * fixed[:, None] + np.arange(_COUNT)).ravel()
        self._all = Unknowns(unknowns.comm, matrix, all_fixed, unknowns.dimension)
        self._solver = LinearSolver(self._all, matrix, candidates)

    def solve(self, residuals: np.ndarray) -> np.ndarray:
        loads, constraints = self._unknowns.restrict(residuals.copy()), self._constraints
        if constraints:
            loads = np.array([constraints.compatible(load) for load in loads])
        found = self._solver.solve(loads.T.ravel(), _LINEAR_ERROR).reshape(-1, _COUNT).T.copy()
        if constraints:
            found = np.array([constraints.centred(field) for field in found])
        return self._unknowns.fill_tied(found)

    def close(self) -> None:
        self._solver.destroy()
        self._all.destroy()
        for own in self.jacobians:
            for matrix in own:
                matrix.destroy()
