"""Keep a table's convolution weights between the trials of a fit.

They depend on the table, the times and a rule's nodes, but on no parameter. The line rules of one
level and tolerance differ only in how far up the line they reach, so the longest serves all.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from fracdolfinx._temporal.inversion.piecewise import Piecewise
from fracdolfinx._temporal.inversion.rules import Rule

Factors = tuple[np.ndarray, np.ndarray]  # some rows, and their [row, node], before the weights

_MOST_BYTES = 1e9  # a table of 2,000 rows, read at as many times, takes 1e8 for each tolerance


class Task(NamedTuple):
    """A part of a convolution, which is done once its level's rule is known."""

    level: int
    factors: Callable[[Rule], Iterable[Factors]]


class _Store:
    """Finished tasks with their nodes. When it is full, the least recently used ones go."""

    def __init__(self) -> None:
        self._done: dict[object, tuple[np.ndarray, list[Factors]]] = {}
        self._bytes = 0

    def factors(self, key: object, task: Task, rule: Rule) -> Iterator[Factors]:
        # The first two nodes fix a rule's line and its spacing.
        count, key = len(rule.nodes), (key, *rule.nodes[:2])
        nodes, done = self._take(key)
        if not np.array_equal(nodes[:count], rule.nodes):
            nodes, done = rule.nodes, list(task.factors(rule))
        self._done[key] = nodes, done
        self._bytes += _size(done)
        while self._bytes > _MOST_BYTES:
            self._take(next(iter(self._done)))
        return ((rows, factors[:, :count]) for rows, factors in done)

    def _take(self, key: object) -> tuple[np.ndarray, list[Factors]]:
        nodes, done = self._done.pop(key, (np.zeros(0), []))
        self._bytes -= _size(done)
        return nodes, done


_store: ContextVar[_Store | None] = ContextVar("kept weights", default=None)


@contextmanager
def keeping_weights() -> Iterator[None]:
    """Within this block, no convolution is worked out twice."""
    token = _store.set(_Store())
    try:
        yield
    finally:
        _store.reset(token)


def through_the_store(
    plan: Callable[[Piecewise, np.ndarray], Iterable[Task]],
    signal: Piecewise,
    times: np.ndarray,
    rule_at: Callable[[int], Rule],
) -> Iterator[tuple[Rule, int, np.ndarray, np.ndarray]]:
    """The rule, the level, the rows and the factors of all tasks of a plan."""
    store, arrays = _store.get(), (signal.starts, signal.widths, signal.coefficients, times)
    data = None if store is None else tuple(array.tobytes() for array in arrays)
    for number, task in enumerate(plan(signal, times)):
        rule = rule_at(task.level)
        if store is None or len(times) * rule.nodes.nbytes > _MOST_BYTES:
            found = task.factors(rule)
        else:
            found = store.factors((data, number), task, rule)
        for rows, factors in found:
            yield rule, task.level, rows, factors


def _size(done: list[Factors]) -> int:
    return sum(factors.nbytes for _, factors in done)
