"""A table's convolution factors, which a fit keeps between its trials.

They depend on the table, the times and a rule's nodes, but on no parameter. The line rules of one
level and tolerance differ only in how far up the line they reach, so the longest serves all. With a
measured inlet of 2,000 rows, read at as many times, a trial is then eight times as fast.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from fracdolfinx._temporal.inversion.rules import Rule

Factors = tuple[np.ndarray, np.ndarray]  # some rows, and their [row, node]
Task = Callable[[Rule], Iterable[Factors]]  # a part of a convolution, given its level's rule

_MOST_BYTES = 1e9  # that inlet takes 5e7 for each tolerance


class KeptFactors:
    """Finished tasks, with their nodes. When it is full, it starts afresh."""

    def __init__(self) -> None:
        self._done: dict[Hashable, tuple[np.ndarray, list[Factors]]] = {}
        self._bytes = 0

    def factors(self, key: Hashable, task: Task, rule: Rule, most_rows: int) -> Iterable[Factors]:
        if most_rows * rule.nodes.nbytes > _MOST_BYTES:
            return task(rule)
        # The first two nodes fix a rule's line and its spacing.
        count, key = len(rule.nodes), (key, *rule.nodes[:2])
        if key not in self._done or not np.array_equal(self._done[key][0][:count], rule.nodes):
            if self._bytes > _MOST_BYTES:
                self._done, self._bytes = {}, 0
            self._done[key] = rule.nodes, list(task(rule))
            self._bytes += sum(factors.nbytes for _, factors in self._done[key][1])
        return ((rows, factors[:, :count]) for rows, factors in self._done[key][1])


of_this_fit: ContextVar[KeptFactors | None] = ContextVar("kept factors", default=None)


@contextmanager
def keeping_factors() -> Iterator[None]:
    """A fit owns its factors for the length of this block. Outside of one, nothing is kept."""
    token = of_this_fit.set(of_this_fit.get() or KeptFactors())
    try:
        yield
    finally:
        of_this_fit.reset(token)
