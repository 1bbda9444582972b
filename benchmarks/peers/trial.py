"""A small mesh on which a peer may try settings against the exact answer."""

from typing import Any

from benchmarks.exact import SineTransform
from benchmarks.linear import Matrices
from benchmarks.timing import Budget
from benchmarks.work import Work

Settings = dict[str, Any]


class Trial:
    """The square, with about `unknowns` nodes."""

    def __init__(self, unknowns: int) -> None:
        work = Work("square", unknowns)
        self.matrices, self.exact = Matrices(work), SineTransform(work)

    def error(self, run: Any, settings: Settings) -> float:
        """The true error of a peer's `run` with these settings."""
        return self.exact.error(self.matrices.padded(run(self.matrices, settings, Budget())))
