"""The equations for the values at the nodes of one step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from fracdolfinx._discrete.nonlinear import Moment, NonlinearSystem
from fracdolfinx._stepping.history import Derivative
from fracdolfinx._stepping.radau import EIGENVALUES, typical_rate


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
