"""What a reduction gives: the reduced model, and the large vectors behind it."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol

import numpy as np
from mpi4py import MPI

from fracdolfinx._discrete.initial import InitialState
from fracdolfinx._reduction.small.model import ReducedModel
from fracdolfinx._reduction.small.readings import Tested
from fracdolfinx._temporal.data.timeline import Timeline
from fracdolfinx._temporal.laws.storage import Amount, Laws


class Obstacle(Enum):
    """What keeps a model from being more accurate."""

    OVERFLOW = auto()
    CAP = auto()  # the user's own limit
    SIZE = auto()  # of the small model, or of the machine's memory
    ROUNDING = auto()
    LOOSE_SOLVES = auto()  # never final: the basis is then built again
    COMPLETE = auto()  # it spans all unknowns, so that only rounding can be amiss
    SAVED = auto()  # a loaded solution has no matrices to grow with


@dataclass(frozen=True, eq=False)
class Reduction:
    """A model, with the vectors that are kept of each basis, as [vector, this rank's unknown].

    Attributes:
        loads: Those of each basis. A loaded solution has none.
    """

    model: ReducedModel
    bases: list[np.ndarray]
    loads: list[np.ndarray]
    obstacle: Obstacle | None = None

    @property
    def size(self) -> int:
        return sum(len(basis) for basis in self.bases)


class Backing(Protocol):
    """What stands behind a solution: a live system, or a saved file. See ``System``.

    Attributes:
        mixes_species: Whether it is a chain from a file of version 2, whose terms are mixtures of
            its species that hold under their own memory alone.
    """

    comm: MPI.Comm
    timeline: Timeline
    initial: InitialState
    mixes_species: bool

    def reduction(self, laws: Laws, amount: Amount) -> Reduction: ...
    def tested(self, weight: np.ndarray, reduction: Reduction, stage: int) -> dict[int, Tested]: ...
    def acquire(self) -> None: ...
    def release(self) -> None: ...
