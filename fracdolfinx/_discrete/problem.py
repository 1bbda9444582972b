"""A problem as matrices and vectors, with no forms left in it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from fracdolfinx._errors import InputError
from fracdolfinx._linear.inner_product import InnerProduct
from fracdolfinx._linear.operator import Operator
from fracdolfinx._linear.profiling import log_stage
from fracdolfinx._linear.unknowns import Unknowns
from fracdolfinx._temporal.data.timeline import Timeline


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


class StageOperators:
    """The operator of each stage, which gives its residuals and Jacobians. All have the same terms.

    A later stage is assembled when it is asked for, which is collective, and frees the one that was
    asked for before it. So the memory does not grow with the number of stages.
    """

    def __init__(self, first: Operator, count: int, assemble: Callable[[int], Operator]) -> None:
        self._kept, self._count, self._assemble = {0: first}, count, assemble

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Operator]:
        return (self[stage] for stage in range(self._count))

    def __getitem__(self, stage: int) -> Operator:
        if stage not in self._kept:
            self._free_later_stage()
            with log_stage("assembly"):
                self._kept[stage] = self._assemble(stage)
        return self._kept[stage]

    def destroy(self) -> None:
        self._free_later_stage()
        for matrix in self._kept[0].matrices:
            matrix.petsc.destroy()

    def _free_later_stage(self) -> None:
        for stage in self._kept.keys() - {0}:
            self._kept.pop(stage).stiffness.petsc.destroy()


@dataclass(frozen=True, eq=False)
class Matrices:
    """The operators, and the norm."""

    operators: StageOperators
    norm: InnerProduct

    @property
    def unknowns(self) -> Unknowns:
        return self.norm.unknowns

    def destroy(self) -> None:
        self.operators.destroy()
        for matrix in self.norm.matrices:
            matrix.petsc.destroy()
        if self.unknowns.ties is not None:
            self.unknowns.ties.prolongation.destroy()
        self.unknowns.destroy()


@dataclass(frozen=True, eq=False)
class DiscreteProblem(Matrices):
    """The matrices, with the vectors of each input of the timeline."""

    timeline: Timeline
    vectors: list[InputVectors]

    species_count: ClassVar[int] = 1

    def conserved(self, stage: int) -> int:
        return self.operators[stage].conserved

    def tested(self, stage: int, weight: np.ndarray) -> np.ndarray:
        """weightᵀ A, for each term's matrix and then for K."""
        if self.operators[0].power != 1:
            raise InputError(
                "under space_power, mass also jumps out from inside, so it has no flux"
            )
        matrices = self.operators[stage].matrices
        return np.array([self.unknowns.apply(A.petsc, weight, transposed=True) for A in matrices])
