"""What drives a basis during a stage: an input, or the history of earlier stages."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from fracdolfinx._reduction.small.history import History
from fracdolfinx._reduction.small.projection import Forcing
from fracdolfinx._temporal.data.drive import Course, impulse
from fracdolfinx._temporal.data.inputs import Input, SteadyData
from fracdolfinx._temporal.laws.kernels import Kernels
from fracdolfinx._temporal.laws.storage import Laws
from fracdolfinx._temporal.spans import Span


class Cause(Protocol):
    """A forcing in the Laplace domain, times a course in time. Responses to causes add up."""

    def forcing(self, s: np.ndarray, side: int = 0) -> Forcing:
        """Per unit of the course's transform; for the solution (side 0) or its check."""

    def course(self, longest: float) -> Course:
        """As a function of the time since the stage began, up to a lag."""

    def held(self, side: int) -> np.ndarray:
        """The mobile and immobile amount that it starts with, as [term, leading column]."""

    def steady_data(self) -> SteadyData | None:
        """Its part in a closed form, if it has one."""

    def carry(self, into: History, kernels: list[Kernels], faded: np.ndarray) -> None:
        """Add what it hands on, given ∫ exp(−rate · age) · course dt at the stage's end."""


class InputCause:
    """An input, whose loads and lift have the given places among those of a basis."""

    def __init__(
        self, item: Input, laws: Laws, stage: Span, loads: range, lifts: range, load_count: int
    ) -> None:
        self.loads, self.lifts = loads, lifts
        self._item, self._laws, self._stage, self._load_count = item, laws, stage, load_count

    def forcing(self, s: np.ndarray, side: int = 0) -> Forcing:
        loads = np.zeros((len(s), self._load_count), dtype=complex)
        for load, factor in zip(self.loads, self._item.factors(self._laws, s), strict=True):
            loads[:, load] = factor
        lifted = np.zeros((len(s), self.lifts.stop))
        lifted[:, self.lifts] = 1
        return Forcing(loads, lifted, np.zeros((len(self._laws), len(s), 0)))

    def course(self, longest: float) -> Course:
        return self._item.course(self._stage, self._stage.first + longest)

    def held(self, side: int) -> np.ndarray:
        return np.zeros((len(self._laws), 0))

    def steady_data(self) -> SteadyData | None:
        return self._item.steady_data(self._laws, self._stage)

    def carry(self, into: History, kernels: list[Kernels], faded: np.ndarray) -> None:
        for term, tail in enumerate(self._item.tails(kernels)):
            into.entered[term, :, self.loads[term]] += tail.weights * faded


class HistoryCause:
    """The earlier stages, in the coordinates of a basis's first columns and of all its loads."""

    def __init__(self, history: History, laws: Laws, kernels: list[Kernels]) -> None:
        self._history, self._laws, self._kernels = history, laws, kernels

    def forcing(self, s: np.ndarray, side: int = 0) -> Forcing:
        loads = self._history.tails(self._kernels[0].storage.rates, s).sum(axis=0)
        past = self._history.past(self._laws, self._kernels, s, side)
        return Forcing(loads, np.zeros((len(s), 0)), past)

    def course(self, longest: float) -> Course:
        return impulse

    def held(self, side: int) -> np.ndarray:
        return self._history.held[side]

    def steady_data(self) -> None:
        return None

    def carry(self, into: History, kernels: list[Kernels], faded: np.ndarray) -> None:
        """The response starts from 0 and rises to the old state at once, which is no change."""
        state, _, changes, entered = self._history
        into.changes[..., : state.shape[1]] += (changes - state[:, None]) * faded[:, None]
        into.entered[:] += entered * faded[:, None]
