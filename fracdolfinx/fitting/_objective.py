"""The residuals and their derivatives as functions of a point, at one level of accuracy."""

from __future__ import annotations

import logging
from collections.abc import Callable

import numpy as np

from fracdolfinx._errors import InputError
from fracdolfinx.fitting._misfit import Misfit
from fracdolfinx.fitting._parameters import Box
from fracdolfinx.fitting._simulator import Ask, CurveRequest, CurveResponse, Nearby

_log = logging.getLogger(__name__)

_FIRST_CAP, _LEAST_CAP = 150, 40
_NUDGE = 1e-5  # of a coordinate; what an adjoint gives is smooth, down to about its square


class Objective:
    """Remembers every curve, so that no point is solved twice.

    A trial point gets a basis only somewhat larger than the latest accepted point needed. So one
    at an absurd Péclet number costs little. When exploring, its rough curve still counts; when
    ``is_exact``, it is refused, and the optimiser takes a shorter step.
    """

    def __init__(
        self,
        ask: Ask,
        box: Box,
        misfit: Misfit,
        in_memory: np.ndarray,
        times: np.ndarray,
        tol: float,
        *,
        is_exact: bool,
    ) -> None:
        self.box, self.misfit, self.in_memory = box, misfit, in_memory
        self.times, self.tol, self.is_exact = times, tol, is_exact
        self.failures: list[Exception] = []
        self._ask, data = ask, misfit.data
        self.cells = np.searchsorted(times, data.times[data.rows]), data.columns
        self._observed = np.unique(data.times[data.rows])
        self._responses: dict[bytes, CurveResponse] = {}
        self._slopes: dict[bytes, np.ndarray | None] = {}
        self._cap: int | None = None if is_exact else _FIRST_CAP
        # A new basis moves the curves by about tol; these steps balance that against curvature.
        self._step = tol ** (1 / 3) if is_exact else tol**0.5 / 2

    def response(self, point: np.ndarray) -> CurveResponse:
        key = point.tobytes()
        if key not in self._responses:
            response = self._ask(request := self._request(point))
            _log.debug("%s: %d vectors, %s", request.values, response.basis_size, response.failure)
            if response.failure is not None:
                self.failures.append(response.failure)
            elif response.is_capped and self.is_exact:
                response = CurveResponse(None)
            self._check_shape(response.curves)
            self._responses[key] = response
        return self._responses[key]

    def curves(self, point: np.ndarray) -> np.ndarray:
        """The curves at a point where the model must work."""
        response = self.response(point)
        if response.curves is None:
            raise response.failure or RuntimeError("the basis is too small for the fitted values")
        return response.curves

    def accept(self, point: np.ndarray) -> None:
        """Let this point set the size of the bases to come."""
        size = self.response(point).basis_size
        if not self.in_memory.all():
            self._cap = 2 * size + _LEAST_CAP if self.is_exact else max(int(1.5 * size), _LEAST_CAP)

    def residuals(self, point: np.ndarray) -> np.ndarray:
        curves = self.response(point).curves
        if curves is None:
            return np.full(len(self.cells[0]), np.inf)
        return self._residuals_of(curves)

    def cost(self, point: np.ndarray) -> float:
        with np.errstate(over="ignore"):
            return float(np.sum(self.residuals(point) ** 2))

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        return self.derivatives(point, self._residuals_of)

    def derivatives(self, point: np.ndarray, of: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Of a function of the curves, with the parameter as the last axis."""
        centre = of(self.curves(point))
        slopes = np.zeros((*centre.shape, len(point)))
        if (found := self._by_adjoint(point)) is not None:
            for axis, change in enumerate(np.moveaxis(found, -1, 0)):
                slopes[..., axis] = (of(self.curves(point) + _NUDGE * change) - centre) / _NUDGE
            return slopes
        # The memory's parameters go first, while the basis of this point is still at hand.
        for axis in np.argsort(~self.in_memory, kind="stable"):
            changes = {
                k: of(curves) - centre for k, curves in self._neighbours(point, axis).items()
            }
            if len(changes) == 2:
                (a, first), (b, second) = changes.items()
                slopes[..., axis] = (first * b / a - second * a / b) / ((b - a) * self._step)
            elif changes:
                ((a, first),) = changes.items()
                slopes[..., axis] = first / (a * self._step)
        return slopes

    def warnings_at(self, point: np.ndarray) -> tuple[Warning, ...]:
        """Those that hold for the observed times, with no cap on the basis."""
        if not self.response(point).warnings:
            return ()
        request = CurveRequest(
            self.box.values(point), self._observed, self.tol, None, self._observed
        )
        return self._ask(request).warnings

    def _by_adjoint(self, point: np.ndarray) -> np.ndarray | None:
        """The curves' slopes, unless the model has none or differences are cheaper."""
        if (key := point.tobytes()) not in self._slopes and len(point):
            nudges = np.where(point + _NUDGE < self.box.lengths, _NUDGE, -_NUDGE)
            nearby = Nearby([*map(self.box.values, point + np.diag(nudges))], 1 + self.is_exact)
            changes = self._ask(self._request(point)._replace(nearby=nearby)).changes
            self._slopes[key] = None if changes is None else changes / nudges
        return self._slopes.get(key)

    def _request(self, point: np.ndarray) -> CurveRequest:
        after_jumps = self._observed if self.is_exact else None
        return CurveRequest(self.box.values(point), self.times, self.tol, self._cap, after_jumps)

    def _neighbours(self, point: np.ndarray, axis: int) -> dict[int, np.ndarray]:
        """Curves by their number of steps away: central if possible, else one-sided."""
        found: dict[int, np.ndarray] = {}
        for steps in (1, -1, 2, -2):
            moved = point.copy()
            moved[axis] += steps * self._step
            if 0 <= moved[axis] <= self.box.lengths[axis]:
                curves = self.response(moved).curves
                if curves is not None:
                    found[steps] = curves
            if len(found) == 1 + self.is_exact:
                break
        return found

    def _residuals_of(self, curves: np.ndarray) -> np.ndarray:
        return self.misfit.softened(self.misfit.residuals(curves[self.cells]))

    def _check_shape(self, curves: np.ndarray | None) -> None:
        wanted = len(self.times), len(self.misfit.data.names)
        if curves is not None and curves.shape != wanted:
            raise InputError(
                f"the model gives [time, probe] of shape {curves.shape}, where the values need "
                f"{wanted}: give one column of values for each probe"
            )
