"""Which of the two kinds of Newton's method a step gets."""

from __future__ import annotations

import numpy as np

from fracdolfinx._discrete.nonlinear import NonlinearSystem
from fracdolfinx._linear.options import UserOptions
from fracdolfinx._stepping.collocation import Collocation, Iterate, NoConvergence
from fracdolfinx._stepping.coupled import CoupledNewton
from fracdolfinx._stepping.frozen import FrozenNewton
from fracdolfinx._stepping.sizes import Allowed, Gauge

_MOST_JACOBIANS = 12  # after a jump at a low order, u changes much in even the shortest step
_LONGEST_PAUSE = 16  # steps, for which the frozen Jacobian is not tried again


class Newton:
    """The frozen Jacobian is far cheaper. Only on rough forms does its failure call for more."""

    def __init__(self, system: NonlinearSystem, gauge: Gauge, user: UserOptions) -> None:
        self._frozen = FrozenNewton(gauge, user)
        self._coupled = CoupledNewton(gauge, system.first_operator) if system.is_rough else None
        self._pause = self._waited = 0

    def solve(
        self, step: Collocation, guess: np.ndarray, allowed: Allowed, *, is_persistent: bool
    ) -> Iterate:
        """Collective. If it ``is_persistent``, it takes new Jacobians and does not soon give up."""
        guess = step.with_boundary_values(guess)
        with np.errstate(over="ignore", invalid="ignore"):  # as when it diverges
            if self._coupled is None:
                tries = _MOST_JACOBIANS if is_persistent else 1
                return self._frozen.solve(step, guess, allowed, tries)
            self._waited += 1
            if self._waited > self._pause:
                try:
                    found, self._pause = self._frozen.solve(step, guess, allowed, 1), 0
                except NoConvergence:
                    self._pause, self._waited = min(2 * self._pause + 1, _LONGEST_PAUSE), 0
                else:
                    return found
            return self._coupled.solve(step, guess, allowed)

    def release(self) -> None:
        self._frozen.release()
