"""A parsed expression, and its value as a number, an array or a UFL expression."""

import math
import numbers
import sys
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fracdolfinx._case.expressions import numeric
from fracdolfinx._case.expressions.grammar import COMPARISONS, Node, Operation, Parser, TimeOf
from fracdolfinx._case.expressions.tokens import mistake, quote, suggestion
from fracdolfinx._checks import COORDINATE
from fracdolfinx._errors import InputError, InputTypeError


@dataclass(frozen=True)
class Expression:
    """An expression of named values. Make one with `parse`.

    Attributes:
        text: What the user wrote.
    """

    text: str
    _tree: Node = field(compare=False, repr=False)
    _positions: Mapping[str, int] = field(compare=False, repr=False)

    @property
    def names(self) -> frozenset[str]:
        """The names that need a value."""
        return frozenset(self._positions)

    def check_names(self, known: Collection[str]) -> None:
        """Raise a ValueError, with a suggestion, for the first name that is not known."""
        for name, position in self._positions.items():
            if name not in known:
                advice = suggestion(name, ["pi", *known], "names")
                if name in numeric.FUNCTIONS:
                    advice = f"; the function is written {name}(...)"
                raise mistake(self.text, position, f"unknown name {name!r}", advice)

    def number(self, values: Mapping[str, float] | None = None) -> float:
        """The value as a float.

        Raises:
            ValueError: A name has no value, or the result is not finite.
        """
        values = values or {}
        self.check_names(values)
        return float(self.array({name: float(values[name]) for name in self._positions}))

    def array(self, values: Mapping[str, ArrayLike]) -> NDArray[np.float64]:
        """The values as a new array, with the shape that all of `values` broadcast to.

        Raises:
            ValueError: A name has no value, or the result is not finite somewhere.
        """
        self.check_names(values)
        arrays = {name: np.asarray(value, dtype=float) for name, value in values.items()}
        result = np.empty(np.broadcast_shapes(*(array.shape for array in arrays.values())))
        result[...] = self.evaluate(arrays, numeric.apply)
        if not np.isfinite(result).all():
            raise self._not_finite(result, arrays)
        return result

    def ufl(self, values: Mapping[str, Any]) -> Any:
        """The scalar UFL expression.

        Compiled code reports no undefined value, so check the expression with `array` too.

        Args:
            values: For each name a UFL scalar, such as a `Constant` or a coordinate, or a
                number. A number becomes a literal, so a change of it recompiles the form.
        """
        import ufl

        from fracdolfinx._case.expressions import symbolic

        self.check_names(values)
        operands = {name: symbolic.operand(values[name]) for name in self._positions}
        try:
            return ufl.as_ufl(self.evaluate(operands, symbolic.apply))
        except ArithmeticError as error:
            raise InputError(f"{quote(self.text)} is not finite: {error}") from None

    def evaluate(self, values: Mapping[str, Any], apply: numeric.Operation) -> Any:
        return _visit(self._tree, values, apply, {})

    def _not_finite(self, result: NDArray, arrays: Mapping[str, NDArray]) -> InputError:
        index = tuple(np.argwhere(~np.isfinite(result))[0])
        place = ", ".join(
            f"{name} = {np.broadcast_to(array, result.shape)[index]:{COORDINATE}}"
            for name, array in arrays.items()
            if array.ndim or name in self._positions
        )
        fault = "undefined (NaN)" if math.isnan(result[index]) else "infinite"
        return InputError(f"{quote(self.text)} is {fault} at {place}")


def _visit(
    node: Node, values: Mapping[str, Any], apply: numeric.Operation, compared: dict[Node, Any]
) -> Any:
    if not isinstance(node, Operation):
        return values[node] if isinstance(node, str) else node
    if node in compared:
        return compared[node]
    operands = [_visit(operand, values, apply, compared) for operand in node.operands]
    if node.name in COMPARISONS:
        # The b of a < b < c is used twice; nested, that would double the work at each level.
        compared[node.operands[1]] = operands[1]
    return apply(node.name, *operands)


def parse(source: str | float, time_of: TimeOf = None) -> Expression:
    """Parse a text, or wrap a number. Each date in a text becomes its ``time_of``.

    Raises:
        TypeError: The source is neither a text nor a number.
        ValueError: The text breaks the grammar or a limit, or a part without names is not finite.
    """
    if isinstance(source, str):
        parser = Parser(source, time_of)
        return Expression(source, parser.tree(), parser.names)
    if isinstance(source, bool) or not isinstance(source, numbers.Real):
        raise InputTypeError(f"expected a number or an expression in quotes, not {source!r:.80}")
    if (isinstance(source, int) and abs(source) > sys.float_info.max) or not math.isfinite(source):
        raise InputError("the number must be finite, and below 1.8e308 in size")
    return Expression(str(source), float(source), {})
