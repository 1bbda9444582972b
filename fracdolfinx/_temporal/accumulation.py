"""Sums over time of readings and of data, under a kernel.

Under a memory, a flux F(t) has moved the mass ∫ κ(t − τ) F(τ) dτ, where κ has the transform
1 / (s j), and j is the memory's factor on injected mass. Within a stage that is one more factor on
the transform. Earlier stages count through a sum of exponentials for κ, each of which needs only
its own faded sum at the stage's end.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fracdolfinx._temporal.convolution import Transform
from fracdolfinx._temporal.drive import Drive, Span
from fracdolfinx._temporal.kernels import ExponentialSum, fit_exponentials, size_in_chain
from fracdolfinx._temporal.model import Model, Part
from fracdolfinx._temporal.readings import Transformed, inverted
from fracdolfinx._temporal.storage import StorageLaw

Numbers = Callable[[Transformed], np.ndarray]  # gives [node, number]


@dataclass(frozen=True)
class Kernel:
    """1 / s, divided by a law's factor on injected mass if there is a ``law``.

    If it ``fades``, what was summed decays as that law's mass does.
    """

    law: StorageLaw | None = None
    fades: bool = False

    def __call__(self, s: np.ndarray) -> np.ndarray:
        if self.law is None:
            return 1 / s
        injection = replace(self.law.alone, decay=0.0).injection
        if self.fades:
            return self.law.of(lambda z: 1 / (z * injection(z)), s)
        return self.law.of(lambda z: 1 / injection(z), s) / s

    @property
    def is_zero(self) -> bool:
        """Whether it leads from an ancestor, of which a plain sum knows nothing."""
        return self.law is not None and self.law.is_ingrowth and self.law.traps and not self.fades

    def exponentials(self, lags: Span) -> ExponentialSum:
        law = self.law
        if law is None or (law.traps and not law.is_ingrowth):
            rate = law.decay if law and self.fades else 0.0
            return ExponentialSum(0.0, np.ones(1), np.array([rate]), 0.0)
        return fit_exponentials(self, lags, size_in_chain(law, replace(self, law=law.alone), lags))


def accumulated(
    model: Model,
    times: np.ndarray,
    numbers_of: Callable[[int, Part], Numbers],
    count: int,
    kernel: Kernel,
) -> np.ndarray:
    """Some numbers, which are read from each part of each stage, summed up as [time, number]."""
    timeline, total = model.timeline, np.zeros((len(times), count))
    owners = np.where(times > 0, timeline.stage_of(times), -1)
    fit = kernel.exponentials(timeline.remembered) if owners.max() > 0 else None
    for index, stage in enumerate(model.stages[: owners.max() + 1]):
        (start, end), during, later = timeline.bounds(index), owners == index, owners > index
        for part, response in zip(stage.parts, stage.responses, strict=True):
            numbers = numbers_of(index, part)
            if during.any():
                reading = partial(_weighted, numbers, lambda s: kernel(s)[:, None])
                total[during] += response.read(times[during] - start, reading, (1, count)).values[
                    :, 0
                ]
            if fit is not None and later.any():
                reading = partial(_weighted, numbers, fit.fractions)
                (faded,) = response.read(
                    np.array([end - start]), reading, (len(fit.rates), count)
                ).values
                total[later] += np.exp(-np.outer(times[later] - end, fit.rates)) @ faded
    total[model.unreached(times)] = np.nan
    return total


def accumulated_data(drive: Drive, times: np.ndarray, kernel: Kernel, tol: float) -> np.ndarray:
    """The same for a function of time."""
    return inverted(drive.course(Span(0.0, np.inf), times.max()), kernel, times, kernel.law, tol)


def _weighted(numbers: Numbers, factors: Transform, response: Transformed) -> np.ndarray:
    """As [node, factor, number]."""
    return factors(response.s)[:, :, None] * numbers(response)[:, None]
