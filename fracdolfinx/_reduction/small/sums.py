"""Sums over time of a reduced model's readings, under a kernel.

Within a stage, the kernel is one more factor on the transform. Earlier stages count through a sum
of exponentials for it, each of which needs only its own faded sum at the stage's end.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from fracdolfinx._errors import InputError
from fracdolfinx._reduction.small.model import Part, ReducedModel
from fracdolfinx._reduction.small.readings import Transformed
from fracdolfinx._temporal.accumulation import Kernel
from fracdolfinx._temporal.spans import Transform

Numbers = Callable[[Transformed], np.ndarray]  # gives [node, number]


def accumulated(
    model: ReducedModel,
    times: np.ndarray,
    numbers_of: Callable[[int, Part], Numbers],
    count: int,
    kernel: Kernel | None,
) -> np.ndarray:
    """Some numbers, which are read from each part of each stage, as [time, number].

    They are summed up under the kernel, if there is one.
    """
    timeline, total = model.timeline, np.zeros((len(times), count))
    owners = np.where(times > 0, timeline.stage_of(times), -1)
    fit = kernel.exponentials(timeline.remembered) if kernel and owners.max() > 0 else None
    if fit is not None:  # at order 1, what is held has no past
        fit = replace(fit, weights=fit.weights[fit.weights != 0], rates=fit.rates[fit.weights != 0])
    for index, stage in enumerate(model.stages[: owners.max() + 1]):
        (start, end), during, later = timeline.bounds(index), owners == index, owners > index
        if not (during.any() or kernel):
            continue
        for part, response in zip(stage.parts, stage.responses, strict=True):
            numbers = numbers_of(index, part)
            if during.any():
                lags = times[during] - start
                reading = partial(
                    _weighted, numbers, lambda s: (kernel or np.ones_like)(s)[:, None]
                )
                total[during] += response.read(lags, reading, (1, count)).values[:, 0]
                if kernel is None and response.has_lost_waves(lags.max()):
                    raise InputError(
                        "undamped modes oscillate too fast for a Dirichlet flux to follow; read "
                        "the gradient with probe or functional instead"
                    )
            if fit is not None and fit.rates.size and later.any():
                reading, shape = partial(_weighted, numbers, fit.fractions), (len(fit.rates), count)
                (faded,) = response.read(np.array([end - start]), reading, shape).values
                total[later] += np.exp(-np.outer(times[later] - end, fit.rates)) @ faded
    total[model.unreached(times)] = np.nan
    return total


def _weighted(numbers: Numbers, factors: Transform, response: Transformed) -> np.ndarray:
    """As [node, factor, number]."""
    return factors(response.s)[:, :, None] * numbers(response)[:, None]
