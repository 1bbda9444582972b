"""Checks of the plain numbers that users pass."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from fracdolfinx._errors import InputError, InputTypeError

LARGEST = 1e150  # of a coefficient, since its square must exist
COORDINATE = ".10g"  # in messages: a millimetre in map coordinates


def finite(value: Any, name: str) -> float:
    """Return ``value`` as a float, or say why it is not a finite real number."""
    if is_field(value):
        raise InputTypeError(
            f"{name} must be one number, not a field; for values that differ by region, give a "
            "list of fd.Term(form, memory) as c"
        )
    try:
        if isinstance(value, str | bytes | bool) or np.iscomplexobj(value):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError):
        raise InputTypeError(f"{name} must be a real number, not {value!r}") from None
    if not math.isfinite(number):
        raise InputError(f"{name} must be finite, not {number}")
    return number


def is_field(value: Any) -> bool:
    """Whether it is UFL that varies in space, of which float() would never return."""
    if operands := getattr(value, "ufl_operands", None):
        return any(map(is_field, operands))
    return hasattr(value, "ufl_function_space") or type(value).__module__ == "ufl.geometry"


def fixed(value: Any, name: str) -> float:
    """The same for a number that is kept, and so could not follow a Constant."""
    number = finite(value, name)
    refuse_constants(value, name)
    return number


def refuse_constants(values: Any, name: str) -> None:
    """In one value, or in a list of them."""
    if any(
        hasattr(x, "ufl_shape") for x in (values if isinstance(values, list | tuple) else [values])
    ):
        raise InputTypeError(
            f"{name} must be a plain number here, since it would not follow a change of the "
            "Constant; give float() of it. A problem's own order and decay may be Constants"
        )


def non_negative(value: Any, name: str) -> float:
    number = fixed(value, name)
    if number < 0:
        raise InputError(f"{name} must not be negative, but is {number:g}")
    return number


def positive(value: Any, name: str) -> float:
    number = fixed(value, name)
    if number <= 0:
        raise InputError(f"{name} must be positive, but is {number:g}")
    return number


def order(value: Any, name: str = "order") -> float:
    number = fixed(value, name)
    if not 0 < number <= 1:
        raise InputError(f"{name} must lie in (0, 1], but is {number:g}; 1 is classical diffusion")
    return number


def caputo_order(value: Any, name: str = "order") -> float:
    number = fixed(value, name)
    if not 0 < number < 2:
        raise InputError(
            f"{name} must lie in (0, 2), but is {number:g}; 1 is classical diffusion, and orders "
            "above it carry waves"
        )
    return number


def count(value: Any, name: str) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}")
    return int(value)


def reals(values: Any, name: str) -> np.ndarray:
    """A new array of floats. NumPy itself would drop an imaginary part."""
    if np.iscomplexobj(values):
        raise InputTypeError(f"{name} must be real, not complex")
    return np.array(values, dtype=float)


def times(values: Any) -> np.ndarray:
    """Return one time or a sequence of them as a flat array."""
    array = np.atleast_1d(reals(values, "times"))
    if array.ndim != 1:
        raise InputError(f"times must be a flat sequence, not an array of shape {array.shape}")
    if not np.isfinite(array).all():
        raise InputError("times must be finite, but hold NaN or infinity")
    if (array < 0).any():
        raise InputError(f"a time is negative ({array.min():g}); the solution starts at t = 0")
    return array


def spelled_point(point: Iterable[float]) -> str:
    return f"({', '.join(format(float(x) + 0.0, COORDINATE) for x in point)})"


def spelled_number(value: float, digits: int = 6) -> str:
    """With an exponent only where a reader would have to count zeros."""
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.12g}" if abs(rounded) >= 1e4 else f"{rounded:g}"
