"""What a memory means in a transport problem whose user has not said."""

from __future__ import annotations

import numbers
from collections.abc import Sequence

from fracdolfinx._space.arguments.kinds import Initial, Load
from fracdolfinx._space.arguments.terms import Injection, Term
from fracdolfinx.forms._equation.equation import Equation


def default_trapping(
    equations: Sequence[Equation],
    terms: Sequence[Term],
    data: Sequence[tuple[Initial, Sequence[Load]]],
    *,
    holds_time: bool,
) -> bool | None:
    """True with a flow, else False; or None where the two meanings tell different stories.

    With one memory and constant coefficients, the equation as it is written also describes
    trapped solute, whose total is then u. That ends where terms meet, and where placed mass goes
    on acting as a load after the coefficients have changed. ``equations``, and the u0 and the loads
    in ``data``, are those of all species of a chain, since mass passes from one to another.
    ``holds_time`` is whether a coefficient of any does.
    """
    if any(equation.has_flow for equation in equations):
        return True
    changes = holds_time or any(equation.has_staged_coefficients for equation in equations)
    is_placed = any(_places_mass(u0, loads) for u0, loads in data)
    return None if len(terms) > 1 or (changes and is_placed) else False


def _places_mass(u0: Initial, loads: Sequence[Load]) -> bool:
    starts_empty = isinstance(u0, numbers.Real) and u0 == 0
    return not starts_empty or any(isinstance(load, Injection) for load in loads)
