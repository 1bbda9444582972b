"""A problem as matrices and vectors, with no forms left in it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from fracdolfinx._linear.inner_product import InnerProduct
from fracdolfinx._linear.operator import Operator
from fracdolfinx._linear.unknowns import Unknowns
from fracdolfinx._temporal.timeline import Timeline


class InputVectors(NamedTuple):
    """The vectors of one input, each as [vector, this rank's unknown].

    Attributes:
        loads: Its b_l.
        boundary: Its Dirichlet values, if it has a lift; else no row.
        field: u0 itself, if the loads are C_j u0; else no row.
    """

    loads: np.ndarray
    boundary: np.ndarray
    field: np.ndarray


@dataclass(frozen=True, eq=False)
class Matrices:
    """One operator for each stage, all with the same terms, and the norm."""

    operators: list[Operator]
    norm: InnerProduct

    @property
    def unknowns(self) -> Unknowns:
        return self.norm.unknowns

    def destroy(self) -> None:
        stiffnesses = (operator.stiffness for operator in self.operators)
        for matrix in (*self.operators[0].capacities, *stiffnesses, *self.norm.matrices):
            matrix.petsc.destroy()
        if self.unknowns.ties is not None:
            self.unknowns.ties.prolongation.destroy()
        self.unknowns.destroy()


@dataclass(frozen=True, eq=False)
class Assembled(Matrices):
    """The matrices, with the vectors of each input of the timeline.

    Attributes:
        conserved: For each stage, how many eigenvalues are known to be exactly zero.
    """

    conserved: list[int]
    timeline: Timeline
    vectors: list[InputVectors]

    species_count: ClassVar[int] = 1
