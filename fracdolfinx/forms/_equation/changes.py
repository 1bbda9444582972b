"""What the transport equation needs where its coefficients hold the time."""

from __future__ import annotations

import numpy as np

from fracdolfinx._errors import InputError
from fracdolfinx._space.arguments.clock import Clock
from fracdolfinx._temporal.spans import Span
from fracdolfinx.forms._equation.coefficients import check_coefficients
from fracdolfinx.forms._equation.equation import Equation

_CHECKED_TIMES = 25  # a choice that bounds the cost; a wrong sign between two of them is not seen


class ChangesInTime:
    """It lets the clock move the water of a velocity that diverges.

    Attributes:
        exist: Whether any coefficient holds the time.
    """

    def __init__(self, equation: Equation, clock: Clock) -> None:
        self._equation, self._clock, stages = equation, clock, equation.stages
        of_flow = [field for stage in stages for field in (stage.velocity, stage.diffusion)]
        others = [equation.capacity, equation.sorbed, *(stage.reaction for stage in stages)]
        others += [coefficient for stage in stages for coefficient, _ in stage.robin.values()]
        self.exist = any(map(clock.is_in, of_flow + others))
        if equation.is_streamlined and any(map(clock.is_in, of_flow)):
            raise InputError(
                "supg needs streamlines that stay as they are, but the velocity or the diffusion "
                "holds the time; leave supg out, or give them in stages"
            )
        moving = (stage for stage in stages if clock.is_in(stage.velocity))
        clock.followers += [stage.divergence.update for stage in moving if stage.divergence]

    def check(self, span: Span) -> None:
        """Refuse a capacity or a diffusion that takes the wrong sign later. Collective."""
        equation = self._equation
        for t in np.linspace(0, span.last, _CHECKED_TIMES).tolist() if self.exist else ():
            try:
                with self._clock.at(t):
                    stage = equation.stage_after(t)
                    check_coefficients(equation.mesh, equation.capacity, stage)
            except InputError as error:
                raise InputError(f"at t = {t:g}, {error}") from None
