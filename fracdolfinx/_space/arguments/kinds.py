"""What users may pass as a problem's data, and how lists and pairs of it are told apart."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from fracdolfinx._errors import InputTypeError
from fracdolfinx._space.arguments.terms import Injection, PlacedMass, PointMass, SignalLike, Stages
from fracdolfinx._temporal.data.drive import Constant, Signal, UserFunction


class Summands(NamedTuple):
    """Pairs of a DirichletBC and a signal, on the same unknowns, which are known to add up."""

    pairs: Sequence[tuple[fem.DirichletBC, SignalLike]]


LoadForm: TypeAlias = ufl.Form | PointMass | Stages
Load: TypeAlias = LoadForm | tuple[LoadForm, SignalLike] | Injection
Condition: TypeAlias = (
    fem.DirichletBC | tuple[fem.DirichletBC, SignalLike | ufl.core.expr.Expr] | Summands
)
FieldLike: TypeAlias = (
    float | Sequence[float] | np.ndarray | ufl.core.expr.Expr | Callable[[np.ndarray], ArrayLike]
)
Initial: TypeAlias = FieldLike | Sequence[FieldLike] | ufl.Form | PointMass | PlacedMass
# What to read in place of u.
Quantity: TypeAlias = ufl.core.expr.Expr | Callable[[Any], ufl.core.expr.Expr] | Stages | None


def as_signal(signal: Any) -> Signal:
    if signal is None or isinstance(signal, Signal):
        return signal or Constant()
    if not callable(signal) or isinstance(signal, type | ufl.core.expr.Expr | ufl.Form):
        raise InputTypeError(
            f"a signal must come from fd.signals or be a callable of t, not {signal!r}; a UFL "
            "expression of t belongs in the form, with time=t"
        )
    return UserFunction(signal)


def is_pair(item: Any) -> bool:
    """A tuple of two may be an item with its signal, or two items."""
    if not isinstance(item, tuple | list) or len(item) != 2:
        return False
    items = ufl.Form | fem.Form | PointMass | Injection | Stages | fem.DirichletBC | tuple | list
    return not isinstance(item[1], items)


def listed(items: Any) -> list[Any]:
    if items is None:
        return []
    return list(items) if isinstance(items, tuple | list) and not is_pair(items) else [items]
