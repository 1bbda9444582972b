"""A recursive-descent parser. From the loosest binding to the tightest:

either     = both {"or" both}
both       = negation {"and" negation}
negation   = "not" negation | comparison
comparison = sum {("<" | "<=" | ">" | ">=" | "==" | "!=") sum}
sum        = product {("+" | "-") product}
product    = signed {("*" | "/") signed}
signed     = ("+" | "-") signed | atom [("^" | "**") signed]
atom       = number | date | name | name "(" either {"," either} ")" | "(" either ")"

Python's ``ast`` cannot serve: under 3.11 it overflows on a sum within ``MAX_LENGTH``, and it knows
no dates, no ``^`` as a power, and no parameter called ``lambda``.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from fracdolfinx._case.expressions import numeric
from fracdolfinx._case.expressions.tokens import Token, mistake, suggestion, tokenize
from fracdolfinx._errors import InputError

MAX_LENGTH = 10_000
MAX_DEPTH = 50

_LONGEST_RUN = 8
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_INVERSES = {"-": ("+", 0.0), "/": ("*", 1.0)}


@dataclass(frozen=True, eq=False, repr=False)
class Operation:
    """An operator or a function, applied to its operands."""

    name: str
    operands: tuple["Node", ...]
    depth: int


#: A number, a name or an operation.
Node = float | str | Operation
#: Gives the time of a date, or raises an InputError. None stands where no date may.
TimeOf = Callable[[str], float] | None


class Parser:
    """Turns one text into a tree, and notes where each name first appears."""

    def __init__(self, source: str, time_of: TimeOf) -> None:
        if len(source) > MAX_LENGTH:
            raise InputError(
                f"the expression has {len(source):,} characters; the limit is {MAX_LENGTH:,}"
            )
        self.names: dict[str, int] = {}
        self._source, self._time_of = source, time_of
        self._tokens = tokenize(source)
        self._next = next(self._tokens)
        self._nesting = 0

    def tree(self) -> Node:
        """Parse the whole text."""
        node = self._either()
        if self._next.kind != "end":
            raise self._unexpected()
        return node

    def _either(self) -> Node:
        return self._run(self._both, "or")

    def _both(self) -> Node:
        return self._run(self._negation, "and")

    def _negation(self) -> Node:
        if token := self._accept("not"):
            return self._apply(token, self._nested(self._negation))
        return self._comparison()

    def _comparison(self) -> Node:
        left, links = self._sum(), []
        while token := self._accept(*COMPARISONS):
            right = self._sum()
            links.append((token._replace(text="and"), self._apply(token, left, right)))
            left = right
        return self._join(links[0][1], links[1:]) if links else left

    def _sum(self) -> Node:
        return self._run(self._product, "+", "-")

    def _product(self) -> Node:
        return self._run(self._signed, "*", "/")

    def _signed(self) -> Node:
        if token := self._accept("+", "-"):
            node = self._nested(self._signed)
            return node if token.text == "+" else self._apply(token._replace(text="negate"), node)
        base = self._atom()
        if token := self._accept("^", "**"):
            return self._apply(token._replace(text="^"), base, self._nested(self._signed))
        return base

    def _atom(self) -> Node:
        if opening := self._accept("("):
            node = self._nested(self._either)
            self._close(opening)
            return node
        if self._next.kind == "number":
            token = self._advance()
            return self._finite(token, float(token.text))
        if self._next.kind == "date":
            return self._date(self._advance())
        if self._next.kind != "name":
            raise self._mistake(self._next, "expected a number, a name or '('")
        token = self._advance()
        if opening := self._accept("("):
            return self._call(token, opening)
        if token.text == "pi":
            return math.pi
        self.names.setdefault(token.text, token.position)
        return token.text

    def _date(self, token: Token) -> float:
        if self._time_of is None:
            advice = "; no time stands here. Write arithmetic with blanks around its signs"
            raise self._mistake(token, f"{token.text} is a date,", advice)
        return self._time_of(token.text)

    def _call(self, function: Token, opening: Token) -> Node:
        name = function.text
        if name not in numeric.FUNCTIONS:
            advice = suggestion(name, numeric.FUNCTIONS, "functions")
            raise self._mistake(
                function, f"unknown function {name!r}", advice + " (a product needs *)"
            )
        arguments = [self._nested(self._either)]
        while self._accept(","):
            arguments.append(self._nested(self._either))
        self._close(opening)
        count, open_ended = numeric.ARGUMENT_COUNTS.get(name, 1), name in ("min", "max")
        if open_ended and len(arguments) > count:
            return self._join(arguments[0], [(function, node) for node in arguments[1:]])
        if len(arguments) != count:
            wanted = f"{'at least ' * open_ended}{count} argument{'s' * (count > 1)}"
            raise self._mistake(function, f"{name} takes {wanted}, not {len(arguments)},")
        return self._apply(function, *arguments)

    def _run(self, operand: Callable[[], Node], *operators: str) -> Node:
        first, rest = operand(), []
        while token := self._accept(*operators):
            rest.append((token, operand()))
        return self._join(first, rest)

    def _join(self, first: Node, rest: Sequence[tuple[Token, Node]]) -> Node:
        """Combine from left to right, but halve a long run: UFL recurses over a tree's depth."""
        if len(rest) <= _LONGEST_RUN:
            for token, node in rest:
                first = self._apply(token, first, node)
            return first
        middle = len(rest) // 2
        (pivot, second), tail = rest[middle], rest[middle + 1 :]
        if pivot.text in _INVERSES:  # a − b + c = a + (0 − b + c), and likewise for /
            joint, second = _INVERSES[pivot.text]
            pivot, tail = pivot._replace(text=joint), rest[middle:]
        return self._apply(pivot, self._join(first, rest[:middle]), self._join(second, tail))

    def _apply(self, token: Token, *operands: Node) -> Node:
        if all(isinstance(node, float) for node in operands):
            return self._finite(token, float(numeric.apply(token.text, *operands)))
        depth = 1 + max(node.depth if isinstance(node, Operation) else 0 for node in operands)
        self._limit(token, depth)
        return Operation(token.text, operands, depth)

    def _nested(self, rule: Callable[[], Node]) -> Node:
        self._nesting += 1
        self._limit(self._next, self._nesting)
        node = rule()
        self._nesting -= 1
        return node

    def _limit(self, token: Token, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise self._mistake(token, f"the nesting passes the limit of {MAX_DEPTH} levels")

    def _finite(self, token: Token, value: float) -> float:
        if not math.isfinite(value):
            fault = "undefined" if math.isnan(value) else "infinite or too large"
            raise self._mistake(token, f"the value is {fault}")
        return value

    def _advance(self) -> Token:
        token, self._next = self._next, next(self._tokens)
        return token

    def _accept(self, *symbols: str) -> Token | None:
        return self._advance() if self._next.text in symbols else None

    def _close(self, opening: Token) -> None:
        if self._next.kind == "end":
            raise self._mistake(opening, "no ')' closes the '('")
        if not self._accept(")"):
            raise self._unexpected()

    def _unexpected(self) -> InputError:
        advice = {",": "; decimals take a point", ")": "; no '(' is open"}.get(
            self._next.text, "; an operator such as * is missing before it"
        )
        return self._mistake(self._next, f"unexpected {self._next.text[:40]!r}", advice)

    def _mistake(self, token: Token, problem: str, advice: str = "") -> InputError:
        return mistake(self._source, token.position, problem, advice)
