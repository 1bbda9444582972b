"""The kinds of data that drive a problem. Each is some vectors times scalar functions of s."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from fracdolfinx._errors import InputError
from fracdolfinx._temporal.asymptotes import Asymptote, asymptote_of
from fracdolfinx._temporal.data.drive import Course, Drive, impulse
from fracdolfinx._temporal.laws.kernels import ExponentialSum, Kernels
from fracdolfinx._temporal.laws.storage import Laws
from fracdolfinx._temporal.spans import Span


class SteadyData(NamedTuple):
    """The factors with which a constant input enters ``C D^γ u + K u = F``."""

    initial: float = 0.0  # on its load, as C u0
    rate: float = 0.0  # on its load, as C v0
    source: float = 0.0  # on its load, as F
    boundary: float = 0.0  # on its lift


@dataclass(frozen=True, eq=False)
class Input(ABC):
    """Adds Σ_l f_l(s) b_l, times the transform of ``drive``, to the right-hand side.

    The b_l are its loads. An input may also prescribe values, through a lift.
    """

    drive: Drive

    name: ClassVar[str]  # in saved files
    lifts: ClassVar[int] = 0
    has_load_for_each_term: ClassVar[bool] = False

    def load_count(self, terms: int) -> int:
        return terms if self.has_load_for_each_term else 1 - self.lifts

    @staticmethod
    @abstractmethod
    def factors(laws: Laws, s: np.ndarray) -> list[np.ndarray]:
        """The f_l(s)."""

    @abstractmethod
    def load_asymptotes(self, laws: Laws) -> list[Asymptote]:
        """Those of s f_l(s) times the drive's transform, which decide u(0+)."""

    def steady_data(self, laws: Laws, stage: Span) -> SteadyData | None:
        """The input's part in a closed form, if it has one during this stage."""
        return None

    def tails(self, kernels: Sequence[Kernels]) -> list[ExponentialSum]:
        """For each term, the f_l through which past input acts on later stages, if it does."""
        return []

    def acts(self, stage: Span) -> bool:
        return self.drive.constant_value(stage) != 0

    def course(self, stage: Span, until: float) -> Course:
        """The factor in time since the start of a stage."""
        return self.drive.course(stage, until)

    def typical_size(self, s: float, times: np.ndarray) -> float:
        """About s times the transform of its course, were the drive at its largest of ``times``."""
        return self.drive.largest(times)

    @property
    def boundary_onset(self) -> float:
        """The factor on its lift at t = 0+."""
        return 0.0


class _Initial(Input):
    """An impulse at t = 0, with a load for each term."""

    has_load_for_each_term = True

    def acts(self, stage: Span) -> bool:
        return stage.first == 0

    def course(self, stage: Span, until: float) -> Course:
        return impulse

    def typical_size(self, s: float, times: np.ndarray) -> float:
        return s


class InitialValue(_Initial):
    """Σ_j h_j(s) C_j u0."""

    name = "initial"

    @staticmethod
    def factors(laws: Laws, s: np.ndarray) -> list[np.ndarray]:
        return [law.h(s) for law in laws]

    def load_asymptotes(self, laws: Laws) -> list[Asymptote]:
        return [law.leading_term.times(Asymptote(law.initial_jump, 0)) for law in laws]

    def steady_data(self, laws: Laws, stage: Span) -> SteadyData | None:
        is_as_written = not (laws[0].starts_empty and laws[0].depends_on_trapping)
        return SteadyData(initial=1.0) if is_as_written else None

    def tails(self, kernels: Sequence[Kernels]) -> list[ExponentialSum]:
        return [kernel.initial for kernel in kernels]


class InitialRate(_Initial):
    """Σ_j s^(γ_j − 2) C_j v0, over the terms of an order above 1."""

    name = "rate"

    @staticmethod
    def factors(laws: Laws, s: np.ndarray) -> list[np.ndarray]:
        return [law.rate(s) for law in laws]

    def load_asymptotes(self, laws: Laws) -> list[Asymptote]:
        return [law.leading_term.times(Asymptote(1.0 * law.oscillates, -1.0)) for law in laws]

    def steady_data(self, laws: Laws, stage: Span) -> SteadyData:
        return SteadyData(rate=1.0)

    def tails(self, kernels: Sequence[Kernels]) -> list[ExponentialSum]:
        return [kernel.rate for kernel in kernels]


class InjectedMass(Input):
    """Mass that enters as an initial value does, with a load for each term that receives it."""

    name = "injection"
    has_load_for_each_term = True

    @staticmethod
    def factors(laws: Laws, s: np.ndarray) -> list[np.ndarray]:
        return [law.injection(s) for law in laws]

    def load_asymptotes(self, laws: Laws) -> list[Asymptote]:
        return [asymptote_of(law.injection).times(self.drive.asymptote) for law in laws]

    def tails(self, kernels: Sequence[Kernels]) -> list[ExponentialSum]:
        return [kernel.injection for kernel in kernels]


class Source(Input):
    """A plain right-hand side."""

    name = "source"

    @staticmethod
    def factors(laws: Laws, s: np.ndarray) -> list[np.ndarray]:
        return [np.ones_like(s)]

    def load_asymptotes(self, laws: Laws) -> list[Asymptote]:
        return [self.drive.asymptote]

    def steady_data(self, laws: Laws, stage: Span) -> SteadyData | None:
        value = self.drive.constant_value(stage)
        return None if value is None else SteadyData(source=value)


class BoundaryValue(Input):
    """Dirichlet values. They have no load: the drive is the amplitude of their lift."""

    name = "dirichlet"
    lifts = 1

    @staticmethod
    def factors(laws: Laws, s: np.ndarray) -> list[np.ndarray]:
        return []

    def load_asymptotes(self, laws: Laws) -> list[Asymptote]:
        return []

    def steady_data(self, laws: Laws, stage: Span) -> SteadyData | None:
        value = self.drive.constant_value(stage)
        return None if value is None else SteadyData(boundary=value)

    @property
    def boundary_onset(self) -> float:
        return self.drive.asymptote.limit


def check_initial_rate(inputs: Sequence[Input], laws: Laws) -> None:
    """A v0 that no term takes would be ignored."""
    if any(isinstance(item, InitialRate) for item in inputs) and not any(
        law.oscillates for law in laws
    ):
        raise InputError(
            "v0 is not zero, but only an order above 1 has an initial rate of its own; leave v0 "
            "out, or raise the order"
        )
