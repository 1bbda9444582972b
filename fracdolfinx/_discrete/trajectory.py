"""What a solution, its budget and its file know of the engine that has solved a problem."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from fracdolfinx._discrete.combination import Combination
from fracdolfinx._discrete.nonlinear import Softening
from fracdolfinx._discrete.records import Record
from fracdolfinx._temporal.accumulation import Kernel
from fracdolfinx._temporal.data.timeline import Timeline
from fracdolfinx._temporal.laws.storage import Amount, Laws


class Size(NamedTuple):
    """The number of vectors in all, and in the largest set; and if the user's cap stopped any.

    ``room`` is the most that the engine allows in one set.
    """

    total: int
    largest: int
    is_capped: bool = False
    room: float = math.inf


class Saved(NamedTuple):
    """An engine's part of a file.

    Attributes:
        header: Rank 0's is written. A loaded one also has the file's ``version``.
        vectors: Each as [vector, this rank's unknown].
        doubt: What is lost in saving, if that matters.
    """

    header: Record
    vectors: dict[str, np.ndarray]
    doubt: str | None = None


class Trajectory(Protocol):
    """A few vectors, times amplitudes in time. Vectors hold this rank's own unknowns.

    All methods but ``relative_errors`` are collective.
    """

    engine: ClassVar[str]  # its name in saved files

    @property
    def timeline(self) -> Timeline: ...
    @property
    def laws(self) -> Laws: ...
    @property
    def amount(self) -> Amount: ...
    @property
    def size(self) -> Size: ...
    @property
    def softening(self) -> Softening | None: ...

    @property
    def doubt(self) -> str | None:
        """Why it misses its tolerance within its range, and the remedy; None if it does not."""

    def at(self, times: np.ndarray) -> Combination:
        """The vectors, and their amplitudes and errors at these times."""

    def relative_errors(self, times: np.ndarray) -> np.ndarray:
        """The estimate of what the tolerance limits."""

    def summed(
        self, rows_of: Callable[[int], np.ndarray], times: np.ndarray, kernel: Kernel
    ) -> np.ndarray:
        """Readings of u, summed up under a kernel, as [time, row]. Each stage has its own rows."""

    def sampled(
        self, read: Callable[[np.ndarray, float], np.ndarray], times: np.ndarray, kernel: Kernel
    ) -> np.ndarray:
        """The same for any function of u and t. Only time steps have equations that need this."""

    def imbalance(self, weight: np.ndarray, times: np.ndarray, kernel: Kernel | None) -> np.ndarray:
        """The equation's residual, tested with a vector: at each time, or summed under a kernel."""

    def initial_fields(self) -> np.ndarray:
        """u0 for each term."""

    def initial_loads(self) -> np.ndarray:
        """C u0 for each term, or the point mass that stands for it."""

    def under(self, laws: Laws, amount: Amount) -> Trajectory:
        """Another trajectory of the same problem, which is closed by itself."""

    def saved(self) -> Saved: ...

    def close(self) -> None:
        """Free all that no other trajectory shares."""
