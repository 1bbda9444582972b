"""What each operation means, in UFL."""

import math
import operator
from typing import Any

import ufl
from ufl.constantvalue import RealValue, Zero

from fracdolfinx._case.expressions import numeric

# UFL multiplies the quadrature degree by an integer exponent, and adds 2 for any other.
_LARGEST_EXACT_POWER = 8


def _where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    if isinstance(condition, float):
        return chosen if condition else otherwise
    return ufl.conditional(ufl.ne(condition, 0.0), chosen, otherwise)


def _indicator(comparison: numeric.Operation) -> numeric.Operation:
    # The results are floats, or C would divide two of them as integers.
    return lambda a, b: ufl.conditional(comparison(a, b), 1.0, 0.0)


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, float) and exponent in range(_LARGEST_EXACT_POWER + 1):
        exponent = int(exponent)
    return ufl.as_ufl(base) ** exponent


def _divide(a: Any, b: Any) -> Any:
    if isinstance(b, float) and b == 0:
        raise ZeroDivisionError("it divides by zero")
    return a / b


def _erfc(x: Any) -> Any:
    """UFL has only erf, and 1 − erf(x) has no correct digit from x = 6 on.

    In the tail, apply the midpoint rule to erfc(x) = (2x/π) ∫₀^∞ exp(−x² − t²) / (x² + t²) dt.
    """
    step, far = 0.4, ufl.min_value(x, 30.0)
    nodes = [(n + 0.5) * step for n in range(15)]
    integral = sum(step * math.exp(-t * t) / (far * far + t * t) for t in nodes)
    tail = 2 / math.pi * far * ufl.exp(-far * far) * integral
    return ufl.conditional(ufl.gt(x, 2.5), tail, 1.0 - ufl.erf(x))


_OPERATIONS: dict[str, numeric.Operation] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": _divide,
    "^": _power,
    "negate": operator.neg,
    "<": _indicator(ufl.lt),
    "<=": _indicator(ufl.le),
    ">": _indicator(ufl.gt),
    ">=": _indicator(ufl.ge),
    "==": _indicator(ufl.eq),
    "!=": _indicator(ufl.ne),
    "not": lambda a: _where(a, 0.0, 1.0),
    "and": lambda a, b: _where(a, _where(b, 1.0, 0.0), 0.0),
    "or": lambda a, b: _where(a, 1.0, _where(b, 1.0, 0.0)),
    "where": _where,
    **{
        name: getattr(ufl, name)
        for name in ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")
    },
    "atan2": lambda y, x: ufl.atan2(_where(y, y, 0.0), _where(x, x, 0.0)),
    "exp": ufl.exp,
    "log": ufl.ln,
    "ln": ufl.ln,
    "log10": lambda a: ufl.ln(a) / math.log(10),
    "sqrt": ufl.sqrt,
    "abs": abs,
    "sign": lambda a: ufl.conditional(ufl.lt(a, 0.0), -1.0, _where(a, 1.0, 0.0)),
    "min": ufl.min_value,
    "max": ufl.max_value,
    "erf": ufl.erf,
    "erfc": _erfc,
    "j0": lambda a: ufl.bessel_J(0, a),
    "j1": lambda a: ufl.bessel_J(1, a),
    "y0": lambda a: ufl.bessel_Y(0, a),
    "y1": lambda a: ufl.bessel_Y(1, a),
}


def operand(value: Any) -> Any:
    """A float for a literal, and any other UFL expression as it is."""
    is_literal = isinstance(value, RealValue | Zero) or not isinstance(value, ufl.core.expr.Expr)
    return float(value) if is_literal else value


def apply(operation: str, *operands: Any) -> Any:
    """Apply an operator or a function to floats or UFL scalars.

    Raises:
        ArithmeticError: A part that depends on nothing is not finite, so C cannot spell it.
    """
    if not all(isinstance(value, float) for value in operands):
        return operand(_OPERATIONS[operation](*operands))
    result = float(numeric.apply(operation, *operands))
    if not math.isfinite(result):
        raise ArithmeticError(f"{operation!r} gives {result}")
    return result
