"""The equations for the values at the nodes of one step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from fracdolfinx._discrete.nonlinear import Moment, NonlinearSystem
from fracdolfinx._stepping.history import Derivative
from fracdolfinx._stepping.radau import EIGENVALUES, typical_rate
from fracdolfinx._stepping.sizes import Gauge

_BALANCED = 30  # times the error of Newton's method, which is about that of a step


class NoConvergence(Exception):
    """It has the cause in the user's words. A shorter step may succeed."""


class Iterate(NamedTuple):
    """Each array is as [node, entry].

    Attributes:
        changes: Those of each term's c_j since the step's start.
        rest: F, less the loads.
        residuals: Also on the Dirichlet unknowns, where they are the fluxes that hold the values.
    """

    fields: np.ndarray
    changes: list[np.ndarray]
    rest: np.ndarray
    residuals: np.ndarray


@dataclass(frozen=True, eq=False)
class Collocation:
    """``moments`` are those of the nodes. All methods are collective."""

    system: NonlinearSystem
    terms: Sequence[Derivative]
    moments: Sequence[Moment]

    @property
    def length(self) -> float:
        return self.terms[0].length

    @cached_property
    def weights(self) -> np.ndarray:
        """Those of the Jacobians in Newton's matrix, as [eigenvalue, Jacobian]."""
        return np.vstack([*(term.symbols for term in self.terms), np.ones(len(EIGENVALUES))]).T

    def with_boundary_values(self, fields: np.ndarray) -> np.ndarray:
        unknowns = self.system.norm.unknowns
        values = np.array([self.system.boundary_values(t) for t, _ in self.moments])
        return unknowns.fill_tied(unknowns.restrict(fields.copy()) + values)

    def widened(self, factor: float) -> Collocation:
        """The same with a wider softening."""
        return replace(self, moments=[Moment(t, factor * widths) for t, widths in self.moments])

    def at(self, fields: np.ndarray) -> Iterate:
        by_node = map(self.system.residuals, fields, self.moments)
        *stored, rest = map(np.array, zip(*by_node, strict=True))
        changes = [own - term.before for own, term in zip(stored, self.terms, strict=True)]
        return self._iterate(fields, changes, rest - self._sources)

    def jacobians(self, fields: np.ndarray, node: int) -> list[PETSc.Mat]:
        return self.system.jacobians(fields[node], self.moments[node], typical_rate(self.length))

    def is_balanced(self, iterate: Iterate, gauge: Gauge, scales: np.ndarray, error: float) -> bool:
        """Whether no imbalance hides behind a steep Jacobian, which makes any correction small.

        The residual counts by what it would change in u, were there no ramp to take it up. It is
        held against u, or against what is stored if that is more, as it is on a steep isotherm.
        """
        if not self.system.is_singular:
            return True
        operator, pairs = self.system.first_operator, zip(self.terms, iterate.changes, strict=True)
        stored = sum(self.system.tested(j, x.before + own) for j, (x, own) in enumerate(pairs))
        capacity = np.sum([np.abs(C.diagonal) for C in operator.capacities], axis=0)
        scales = np.maximum(scales, gauge.lengths(_quotient(stored, capacity)))
        factor = max(float(np.abs(term.symbols).max()) for term in self.terms)
        if any(term.has_variable_order for term in self.terms):
            factor = typical_rate(self.length)  # its symbols leave this out
        diagonal = factor * capacity + np.abs(operator.stiffness.diagonal)
        changes = gauge.norm.unknowns.restrict(_quotient(iterate.residuals, diagonal))
        return gauge.relative(changes, scales) <= _BALANCED * error

    def corrected(
        self,
        iterate: Iterate,
        corrections: np.ndarray,
        jacobians: Sequence[Sequence[PETSc.Mat]],
    ) -> Iterate:
        """After a last correction, in the linear model of each node's ``jacobians``.

        The changes then meet the equation even where they are lost in the rounding of u, which
        matters above order 1. What is left of Newton's error passes to the next step, and no mass
        is lost.
        """
        fields, apply = iterate.fields - corrections, self.system.norm.unknowns.apply
        if any(term.has_variable_order for term in self.terms):  # its Jacobians are only rough
            return self.at(fields)
        by_node = [
            [apply(A, x) for A in own] for own, x in zip(jacobians, corrections, strict=True)
        ]
        *stored, rest = map(np.array, zip(*by_node, strict=True))
        changes = [own - less for own, less in zip(iterate.changes, stored, strict=True)]
        return self._iterate(fields, changes, iterate.rest - rest)

    @cached_property
    def _sources(self) -> np.ndarray:
        return np.array([self.system.sources(t) for t, _ in self.moments])

    def _iterate(self, fields: np.ndarray, changes: list[np.ndarray], rest: np.ndarray) -> Iterate:
        pairs = enumerate(zip(self.terms, changes, strict=True))
        derivatives = (self.system.tested(j, term(own)) for j, (term, own) in pairs)
        return Iterate(fields, changes, rest, sum(derivatives, rest))


def _quotient(rows: Any, diagonal: np.ndarray) -> np.ndarray:
    """0 where the diagonal is, as for a pressure."""
    return np.divide(rows, diagonal, where=diagonal > 0, out=np.zeros_like(rows))
