"""Round off the jumps and the cusps of formulas in u, over a range far below the tolerance.

Zero-order decay, −k (u > 0), has no solution as it stands: u would chatter around 0. Freundlich's
u^0.7 has no slope at 0, and no value below it. Each becomes a steep ramp within that range, and
is unchanged elsewhere.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import unique_post_traversal

from fracdolfinx._checks import LARGEST

_LEAST_SQUARE = 1e-200  # of a width, so that a formula which is flat in u divides by no 0
_REACH = 100  # widths, at which a ramp ends; its long tail guides Newton's method
_EVEN = 1 - 1e-12  # cos πp exceeds this only for an even p
_STEEP = classes.Abs, classes.MinValue, classes.MaxValue, classes.Ln
_REBUILDER = MultiFunction()


class Roughness(enum.IntEnum):
    SMOOTH = 0
    STEEP = 1  # it has a kink, or may have a pole nearby, as Monod's u / (K + u) has
    SINGULAR = 2  # it has a jump, or an infinite slope


class Softened(NamedTuple):
    form: ufl.Form
    roughness: Roughness


def softened(
    form: ufl.Form, shifts: Mapping[fem.Function, fem.Constant], *, quotients: bool
) -> Softened:
    """``shifts`` has the range for each Function that stands for u.

    With ``quotients``, Monod's u / (K + u) is rounded off too, where K is below that range.
    """
    softener, integrals = _Softener(shifts, quotients=quotients), []
    for integral in form.integrals():
        integrand, metadata = softener(integral.integrand()), integral.metadata()
        if integrand is not integral.integrand():
            # The longer formula must not change the rule of quadrature.
            metadata = {"quadrature_degree": degree_of(integral), **metadata}
        integrals.append(integral.reconstruct(integrand=integrand, metadata=metadata))
    return Softened(ufl.Form(integrals), softener.roughness)


def degree_of(integral: ufl.Integral) -> int:
    """As UFL estimates it."""
    expanded = ufl.algorithms.expand_derivatives(integral.integrand())
    return int(ufl.algorithms.estimate_total_polynomial_degree(expanded))


class _Softener:
    def __init__(self, shifts: Mapping[fem.Function, fem.Constant], *, quotients: bool) -> None:
        self._softens_quotients = quotients
        self._shifted = {u: u + shift for u, shift in shifts.items()}
        self.roughness = Roughness.SMOOTH
        self._new: dict[Any, Any] = {}
        self._of_u, self._of_gradient = set[Any](shifts), set[Any]()

    def __call__(self, integrand: Any) -> Any:
        for node in unique_post_traversal(integrand):
            if any(operand in self._of_u for operand in node.ufl_operands):
                self._of_u.add(node)
                is_gradient = isinstance(node, classes.Derivative)
                if is_gradient or not self._of_gradient.isdisjoint(node.ufl_operands):
                    self._of_gradient.add(node)
                if (new := self._rewritten(node)) is not node:
                    self._new[node] = new
        return self._new.get(integrand, integrand)

    def _rewritten(self, node: Any) -> Any:
        given = node.ufl_operands
        operands = [self._new.get(operand, operand) for operand in given]
        if isinstance(node, classes.Conditional) and self._is_of_values(given[0]):
            return self._chosen(given[0], *operands[1:])
        if isinstance(node, classes.Sqrt | classes.Power) and self._is_of_values(given[0]):
            exponent = given[1] if len(given) > 1 else ufl.as_ufl(0.5)
            if (power := self._power(operands[0], exponent)) is not None:
                return power
        is_quotient = isinstance(node, classes.Division) and given[1] in self._of_u
        if is_quotient or isinstance(node, _STEEP):
            self._is_at_least(Roughness.STEEP)
        if is_quotient and self._softens_quotients and self._is_of_values(given[1]):
            over, under = operands
            self._is_at_least(Roughness.SINGULAR)
            return over / (under * ufl.sqrt(1 + self._squared_width(under) / under**2))
        if any(operand in self._new for operand in given):
            return _REBUILDER.reuse_if_untouched(node, *operands)
        return node

    def _is_of_values(self, node: Any) -> bool:
        return node in self._of_u and node not in self._of_gradient

    def _is_at_least(self, roughness: Roughness) -> None:
        self.roughness = max(self.roughness, roughness)

    def _squared_width(self, value: Any) -> Any:
        return (ufl.replace(value, self._shifted) - value) ** 2 + _LEAST_SQUARE

    def _power(self, base: Any, exponent: Any) -> Any:
        """Odd in the base, unless the exponent is even. None if it stays as it is.

        A power below 1 counts as singular even where its base never reaches 0, as in √(1 + u²).
        """
        known = float(exponent) if isinstance(exponent, classes.RealValue) else None
        if known is not None and known > 0 and known.is_integer():
            return None
        if exponent in self._of_u or (known is not None and known < 0):
            self._is_at_least(Roughness.STEEP)
            return None
        is_above_one = known is not None and known > 1
        self._is_at_least(Roughness.STEEP if is_above_one else Roughness.SINGULAR)
        odd = base * (base**2 + self._squared_width(base)) ** ((exponent - 1) / 2)
        if known is not None:
            return odd
        return ufl.conditional(ufl.cos(math.pi * exponent) > _EVEN, abs(base) ** exponent, odd)

    def _chosen(self, condition: Any, yes: Any, no: Any) -> Any:
        """Where two sides are equal, it has the value that the condition itself gives."""
        first, last = condition.ufl_operands[0], condition.ufl_operands[-1]
        left, right = (self._new.get(side, side) for side in (first, last))
        match condition:
            case _ if condition not in self._of_u:
                return ufl.conditional(condition, yes, no)
            case classes.GT() | classes.LE():
                return self._ramp(
                    left - right, *_swapped(yes, no, isinstance(condition, classes.LE))
                )
            case classes.LT() | classes.GE():
                return self._ramp(
                    right - left, *_swapped(yes, no, isinstance(condition, classes.GE))
                )
            case classes.AndCondition():
                return self._chosen(first, self._chosen(last, yes, no), no)
            case classes.OrCondition():
                return self._chosen(first, yes, self._chosen(last, yes, no))
            case classes.NotCondition():
                return self._chosen(first, no, yes)
            case classes.NE() if isinstance(last, classes.Zero):
                return self._unless_zero(first, yes, no)
        return ufl.conditional(self._new.get(condition, condition), yes, no)

    def _unless_zero(self, value: Any, yes: Any, no: Any) -> Any:
        """A case file's conditions are numbers, which are 1 or 0."""
        if isinstance(value, classes.Conditional):
            condition, *branches = value.ufl_operands
            return self._chosen(condition, *(self._unless_zero(x, yes, no) for x in branches))
        if isinstance(value, classes.ConstantValue):
            return no if isinstance(value, classes.Zero) else yes
        return ufl.conditional(ufl.ne(self._new.get(value, value), 0), yes, no)

    def _ramp(self, excess: Any, above: Any, otherwise: Any) -> Any:
        self._is_at_least(Roughness.SINGULAR)
        squared = self._squared_width(excess)
        share = math.hypot(1, 1 / _REACH) * excess / ufl.sqrt(excess**2 + squared)
        ramp, jump = otherwise + share * (above - otherwise), above - otherwise
        is_on_ramp = ufl.And(excess >= 0, excess**2 < _REACH**2 * squared)
        if not (jump.ufl_shape or jump.ufl_free_indices):
            # A branch may have no value where it does not hold, as u ln u has none at 0.
            is_on_ramp = ufl.And(is_on_ramp, abs(jump) < LARGEST)
        return ufl.conditional(is_on_ramp, ramp, ufl.conditional(excess > 0, above, otherwise))


def _swapped(first: Any, second: Any, is_swapped: bool) -> tuple[Any, Any]:
    return (second, first) if is_swapped else (first, second)
