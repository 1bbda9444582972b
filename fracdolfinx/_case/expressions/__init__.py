"""The case file's arithmetic: parsed against a fixed grammar, never run as Python."""

from fracdolfinx._case.expressions.expression import Expression, parse
from fracdolfinx._case.expressions.tokens import is_name

__all__ = ["Expression", "is_name", "parse"]
