"""Newton's method with each node's own Jacobian, and with damping.

At the foot of a sorbing front, or where a solute is used up, a slope changes by orders of magnitude
from one node to the next. No single Jacobian then serves them all. Where a correction
overshoots the steep part, the softening is widened, and the solution is followed as it narrows.
"""

from __future__ import annotations

from contextlib import closing

import numpy as np
from petsc4py import PETSc

from fracdolfinx._errors import InputError, SolveError
from fracdolfinx._linear import settings
from fracdolfinx._linear.operator import Operator
from fracdolfinx._linear.solvers import LinearSolver
from fracdolfinx._linear.unknowns import Unknowns
from fracdolfinx._stepping.collocation import Collocation, Iterate, NoConvergence
from fracdolfinx._stepping.radau import NODES, with_eigenvalues
from fracdolfinx._stepping.sizes import Allowed, Gauge, scales_of

_MOST_JACOBIANS, _MOST_HALVINGS = 30, 7
_LINEAR_ERROR, _ILU_ITERATIONS = 1e-3, 60
_LOOSER = 3  # than for a frozen Jacobian, since here the last correction leaves next to nothing
_POOR = 0.3  # a correction of which less can be taken has jumped over the softened part
_FIRST_WIDTH = 0.1  # of that correction
_NARROWER = 10  # from one softening to the next
_NUDGE = 1e-3  # of the softening, to find the residual's derivative by it
_COUNT = len(NODES)


class CoupledNewton:
    def __init__(self, gauge: Gauge, operator: Operator) -> None:
        """``operator`` is any that has the problem's constraints."""
        self._gauge, self._operator = gauge, operator

    def solve(self, step: Collocation, guess: np.ndarray, allowed: Allowed) -> Iterate:
        """Collective."""
        try:
            if (constraints := self._operator.constraints) is not None:
                guess = np.array([constraints.centred(field) for field in guess])
            return self._following(step, guess, allowed)
        except (InputError, SolveError) as failure:
            raise NoConvergence(str(failure)) from failure

    def _following(self, step: Collocation, guess: np.ndarray, allowed: Allowed) -> Iterate:
        """``present`` is the step with its softening ``widening`` times as wide."""
        iterate, present, widening, may_widen = step.at(guess), step, 1.0, True
        for _ in range(_MOST_JACOBIANS):
            jacobians = [present.jacobians(iterate.fields, node) for node in range(_COUNT)]
            with closing(NodeSystem(jacobians, present.weights, self._operator)) as system:
                corrections = system.solve(iterate.residuals)
                found, part = self._damped(present, iterate, corrections, allowed)
                if part < _POOR and may_widen:
                    widening = max(_FIRST_WIDTH * self._in_widths(step, corrections), 1)
                    present, may_widen = step.widened(widening), False
                    iterate = present.at(iterate.fields)
                    continue
                iterate = found
                if part < 1:
                    continue
                # A second correction with the same Jacobians tells how near the solution is.
                corrections = system.solve(iterate.residuals)
                if widening == 1:
                    scales = scales_of(self._gauge.lengths(iterate.fields), allowed.floors)
                    is_near = self._gauge.relative(corrections, scales) <= _LOOSER * allowed.error
                    if is_near and step.is_balanced(iterate, self._gauge, scales, allowed.error):
                        return step.corrected(iterate, corrections, system.jacobians)
                elif self._in_widths(present, corrections) < 1:
                    narrower = max(widening / _NARROWER, 1)
                    corrections += _prediction(present, system, iterate, narrower / widening)
                    widening, present = narrower, step.widened(narrower)
                    iterate, _ = self._damped(
                        present, present.at(iterate.fields), corrections, allowed
                    )
        raise NoConvergence("Newton's method does not converge")

    def _in_widths(self, step: Collocation, corrections: np.ndarray) -> float:
        """The largest correction, over the width of the softening."""
        by_species = corrections.reshape(-1, self._gauge.count)
        return self._operator.unknowns.peak(by_species / step.moments[-1].widths)

    def _damped(
        self, step: Collocation, iterate: Iterate, corrections: np.ndarray, allowed: Allowed
    ) -> tuple[Iterate, float]:
        """Halve a correction until the residual falls, and tell which part of it was taken."""
        norm = self._gauge.norm
        scales = scales_of(self._gauge.lengths(iterate.fields - corrections), allowed.floors)
        # Then the residual may be at its rounding, and need not fall.
        is_small = self._gauge.relative(corrections, scales) <= allowed.error
        is_small = is_small and step.is_balanced(iterate, self._gauge, scales, allowed.error)

        def imbalance(of: Iterate) -> float:
            return self._gauge.relative(norm.unknowns.restrict(of.residuals / norm.weights), scales)

        before = imbalance(iterate)
        for part in (0.5 ** np.arange(_MOST_HALVINGS + 1)).tolist():
            found = step.at(iterate.fields - part * corrections)
            if is_small or imbalance(found) < (1 - part / 4) * before:
                break
        return found, part


def _prediction(
    step: Collocation, system: NodeSystem, iterate: Iterate, factor: float
) -> np.ndarray:
    """The correction that follows the tangent, when the softening is multiplied by a factor."""
    nearby = step.widened(1 - _NUDGE).at(iterate.fields)
    return system.solve((nearby.residuals - iterate.residuals) * (1 - factor) / _NUDGE)


class NodeSystem:
    """Newton's matrix for all nodes. It has a dense block for each entry of a Jacobian.

    It owns the ``jacobians`` of each node, and ``weights`` are those of a ``Collocation``. The
    matrix of an adjoint step is transposed, and so are the Jacobians that are given for it.
    """

    def __init__(
        self,
        jacobians: list[list[PETSc.Mat]],
        weights: np.ndarray,
        operator: Operator,
        *,
        is_adjoint: bool = False,
    ) -> None:
        self._unknowns = unknowns = operator.unknowns
        self._constraints = constraints = operator.constraints
        self.jacobians = jacobians
        starts, columns, _ = self.jacobians[0][0].getValuesCSR()  # all have this pattern
        entries = np.array([A.getValuesCSR()[2] for own in self.jacobians for A in own])
        # The block's entry [i, k] is the sum over the Jacobians m of factors[m, i, k] times the
        # entry that m has at the node k. As weights [(node, m), (i, k)], that is one product.
        by_node = np.einsum("mik,kn->nmik", with_eigenvalues(weights.T), np.eye(_COUNT))
        blocks = entries.T @ (by_node.mT if is_adjoint else by_node).reshape(len(entries), -1)
        fixed = np.append(unknowns.fixed, constraints.pinned) if constraints else unknowns.fixed
        rows = np.repeat(np.arange(unknowns.local_size), np.diff(starts))
        is_fixed = np.isin(rows, fixed)
        is_diagonal = columns == rows + self.jacobians[0][0].getOwnershipRange()[0]
        blocks[is_fixed], blocks[is_fixed & is_diagonal] = 0, np.eye(_COUNT).ravel()
        sizes, csr = (_COUNT * unknowns.local_size, None), (starts, columns, blocks.ravel())
        matrix = PETSc.Mat().createBAIJ((sizes, sizes), _COUNT, csr=csr, comm=unknowns.comm)
        matrix.assemble()
        all_fixed = (_COUNT * fixed[:, None] + np.arange(_COUNT)).ravel()
        self._all = Unknowns(unknowns.comm, matrix, all_fixed, unknowns.dimension)
        candidates = settings.factorisations(operator, symmetric=False)
        if unknowns.dimension > 1 and constraints is None:
            ranks = unknowns.comm.size
            candidates.insert(0, settings.incomplete(ranks, _ILU_ITERATIONS, unknowns.dimension))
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
