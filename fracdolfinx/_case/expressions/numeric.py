"""What each operation means, in NumPy.

An undefined operand always gives an undefined result, unless `where`, `and` or `or` passes it
over. Plain NumPy would turn `sqrt(-1) > 0` into 0 without a word.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Operation = Callable[..., Any]


def _strict(operation: Operation) -> Operation:
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, operation(a, b))


def _where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, chosen, otherwise))


def _special(name: str) -> Operation:
    def function(a: Any) -> Any:
        import scipy.special  # Slow to load, and few cases need it.

        return getattr(scipy.special, name)(a)

    return function


OPERATORS: dict[str, Operation] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": _strict(np.power),
    "negate": np.negative,
    "<": _strict(np.less),
    "<=": _strict(np.less_equal),
    ">": _strict(np.greater),
    ">=": _strict(np.greater_equal),
    "==": _strict(np.equal),
    "!=": _strict(np.not_equal),
    "not": lambda a: _where(a, 0.0, 1.0),
    "and": lambda a, b: _where(a, _where(b, 1.0, 0.0), 0.0),
    "or": lambda a, b: _where(a, 1.0, _where(b, 1.0, 0.0)),
}

FUNCTIONS: dict[str, Operation] = {
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    # Adding 0 turns −0 into 0, which would otherwise flip the angle from π to −π.
    "atan2": lambda y, x: np.arctan2(y + 0.0, x + 0.0),
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "exp": np.exp,
    "log": np.log,
    "ln": np.log,
    "log10": np.log10,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sign": np.sign,
    "min": np.minimum,
    "max": np.maximum,
    "where": _where,
    **{name: _special(name) for name in ("erf", "erfc", "j0", "j1", "y0", "y1")},
}

#: The functions that do not take one argument. `min` and `max` also take more than two.
ARGUMENT_COUNTS = {"atan2": 2, "min": 2, "max": 2, "where": 3}

_OPERATIONS = OPERATORS | FUNCTIONS


def apply(operation: str, *operands: Any) -> Any:
    """Apply an operator or a function to floats or arrays; the result may be inf or NaN."""
    with np.errstate(all="ignore"):
        return _OPERATIONS[operation](*operands)
