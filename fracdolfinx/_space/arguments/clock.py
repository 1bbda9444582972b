"""The Constant that stands for the time in a user's forms."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy  # which imports its slow parts when they are first used
import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal
from ufl.utils.stacks import StackDict

from fracdolfinx._errors import InputTypeError
from fracdolfinx._space.arguments.terms import PointMass

_SCANNED_TIMES = 2000  # so a condition such as sin(ω t) > 0 may switch some hundred times
_STRAIGHT = 1e-9  # of its rise: a smaller bend in a function is rounding
_COMPARING = (
    *(classes.LT, classes.LE, classes.GT, classes.GE),
    *(classes.MinValue, classes.MaxValue),
)

_Function = Callable[[float], float]


class Clock:
    """Sets the time, and tells what depends on it. Without a Constant, nothing does.

    ``followers`` fill Functions that depend on the time. With any, setting it is collective.
    """

    def __init__(
        self, time: fem.Constant | None, followers: Sequence[Callable[[], object]] = ()
    ) -> None:
        if time is not None and not (isinstance(time, fem.Constant) and time.ufl_shape == ()):
            raise InputTypeError(
                f"time must be the scalar fem.Constant that your forms use for t, not {time!r}"
            )
        self.time, self.followers = time, list(followers)

    def is_in(self, item: Any) -> bool:
        """Whether a form, an expression or a point mass holds the time."""
        if self.time is None:
            return False
        return any(t is self.time for e in _expressions(item) for t in traverse_unique_terminals(e))

    def set(self, t: float) -> None:
        if self.time is not None:
            self.time.value = t
            for follow in self.followers:
                follow()

    @contextmanager
    def at(self, t: float) -> Iterator[None]:
        """Set the time, and give the user's value back afterwards."""
        if self.time is None:
            yield
            return
        before = float(self.time)
        try:
            self.set(t)
            yield
        finally:
            self.time.value = before

    def switches(self, items: Iterable[Any], end: float) -> np.ndarray:
        """The times at which a comparison, an ``abs``, a minimum or a maximum of t alone turns.

        Samples could pass over a short pulse, but its conditions tell where it is. The t₀ of each
        t − t₀ is among them too, since that is where a narrow bump peaks.
        """
        found = np.zeros(0)
        expressions = [expression for item in items for expression in _expressions(item)]
        sums = (n for e in expressions for n in unique_post_traversal(e) if _is_scalar_sum(n))
        for function in self._functions_of_time(sums):
            found = np.union1d(found, _root_of_line(function, end))
        for function in self._functions_of_time(d for e in expressions for d in _differences(e)):
            # Inner turns come first, and show the outer ones: the middle of abs(t − 3) < w.
            times = np.union1d(np.linspace(0, end, _SCANNED_TIMES), found)
            found = np.union1d(found, _roots(function, times))
        return found

    def _functions_of_time(self, expressions: Iterable[ufl.core.expr.Expr]) -> Iterator[_Function]:
        """Those of the expressions that depend on t, and on nothing in space."""
        for expression in dict.fromkeys(expressions):
            is_uniform = all(map(_is_uniform, traverse_unique_terminals(expression)))
            if is_uniform and self.is_in(expression):
                yield self._function(ufl.algorithms.expand_derivatives(expression))

    def _function(self, expression: ufl.core.expr.Expr) -> _Function:
        constants = ufl.algorithms.analysis.extract_constants(expression)
        values = {constant: constant.value.tolist() for constant in constants}

        def value(t: float) -> float:
            try:
                mapping = values | {self.time: float(t)}
                return float(expression.evaluate((), mapping, (), StackDict()))
            except (ArithmeticError, ValueError, TypeError):  # in a branch that is not taken
                return math.nan

        return value


def _root_of_line(function: _Function, end: float) -> list[float]:
    """Its root, if the function is a straight line that crosses zero before ``end``."""
    first, middle, last = map(function, (0, end / 2, end))
    is_straight = abs(first - 2 * middle + last) <= _STRAIGHT * abs(last - first)
    return [_root(function, 0, end)] if is_straight and first * last < 0 else []


def _roots(function: _Function, times: np.ndarray) -> list[float]:
    """Where it changes sign between the times, or dips through zero and back among three."""
    sizes = np.abs([function(t) for t in times])
    dips = np.flatnonzero((sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] <= sizes[2:]))
    times = np.union1d(times, [_lowest(function, *times[i : i + 3]) for i in dips])
    signs = np.sign([function(t) for t in times])
    times, signs = times[signs != 0], signs[signs != 0]
    return [_root(function, *times[i : i + 2]) for i in np.flatnonzero(signs[1:] * signs[:-1] < 0)]


def _lowest(function: _Function, before: float, near: float, after: float) -> float:
    """Where it goes furthest towards the other sign than it has ``before``."""
    sign = math.copysign(1, function(before))
    found = scipy.optimize.minimize_scalar(
        lambda offset: sign * function(near + offset),
        bounds=(before - near, after - near),
        options={"xatol": np.spacing(near)},
    )
    return float(near + found.x)


def _root(function: _Function, low: float, high: float) -> float:
    finest = np.finfo(float).tiny
    return float(scipy.optimize.brentq(function, low, high, xtol=finest, maxiter=200, disp=False))


def _is_scalar_sum(node: ufl.core.expr.Expr) -> bool:
    return isinstance(node, classes.Sum) and not node.ufl_shape and not node.ufl_free_indices


def _expressions(item: Any) -> list[ufl.core.expr.Expr]:
    if isinstance(item, ufl.Form):
        return [integral.integrand() for integral in item.integrals()]
    item = item.mass if isinstance(item, PointMass) else item
    return [item] if isinstance(item, ufl.core.expr.Expr) else []


def _differences(expression: ufl.core.expr.Expr) -> Iterator[ufl.core.expr.Expr]:
    """What changes sign wherever the expression has a jump or a kink; the innermost first."""
    for node in unique_post_traversal(expression):
        if isinstance(node, _COMPARING):
            yield node.ufl_operands[0] - node.ufl_operands[1]
        elif isinstance(node, classes.Abs) and node.ufl_shape == ():
            yield node.ufl_operands[0]


def _is_uniform(terminal: ufl.core.terminal.Terminal) -> bool:
    return isinstance(terminal, fem.Constant | classes.ConstantValue | classes.MultiIndex)
