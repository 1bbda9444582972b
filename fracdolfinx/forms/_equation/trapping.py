"""What a memory means in a transport problem whose user has not said."""

from __future__ import annotations

import numbers
from collections.abc import Sequence

from fracdolfinx._space.arguments.kinds import Initial, Load
from fracdolfinx._space.arguments.terms import Injection, Term
from fracdolfinx.forms._equation.equation import Equation


def default_trapping(
    equation: Equation, terms: Sequence[Term], u0: Initial, loads: Sequence[Load]
) -> bool | None:
    """True with a flow, else False; or None where the two meanings tell different stories.

    With one memory and constant coefficients, the equation as it is written also describes
    trapped solute, whose total is then u. That ends where terms meet, and where placed mass goes
    on acting as a load after the coefficients have changed.
    """
    if equation.has_flow:
        return True
    starts_empty = isinstance(u0, numbers.Real) and u0 == 0
    places_mass = not starts_empty or any(isinstance(load, Injection) for load in loads)
    return None if len(terms) > 1 or (equation.has_staged_coefficients and places_mass) else False
