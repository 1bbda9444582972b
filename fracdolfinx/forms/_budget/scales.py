"""From the equation as it is solved to true masses, where the saturation changes.

Each cell's equation was divided by its saturation in that stage, so the saturation is the weight
with which a budget tests it. A weight is a vector over the owned unknowns of one species.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from fracdolfinx._space.arguments.terms import Stages
from fracdolfinx._space.elements.rows import owned_size
from fracdolfinx._temporal.inversion.piecewise import interval_of
from fracdolfinx.forms._equation.equation import Equation
from fracdolfinx.forms._equation.volumes import by_unknown
from fracdolfinx.forms._flow.grid_model import Saturation


class Scales:
    """Weights that change in stages. ``after`` gives them from a stage's start.

    Masses are given as [..., time, weight]: at some times and then at the ``starts``, and with each
    weight of the ``table``.
    """

    def __init__(self, starts: np.ndarray, after: Callable[[float], np.ndarray]) -> None:
        self.starts, self.after = starts, after

    @cached_property
    def table(self) -> np.ndarray:
        """As [weight, unknown]."""
        return np.array([*map(self.after, self.starts)])

    def at(self, masses: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The true ones, at the times."""
        return masses[..., np.arange(len(times)), interval_of(self.starts, times)]

    def changes(self, masses: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The sum of their changes until each time, each with the weight of its own stage.

        Weight k is that of stage k, so a stage's change is its end less its start in that column.
        """
        stages, each = interval_of(self.starts, times), np.arange(len(self.starts))
        at_starts = masses[..., len(times) + each, each]
        in_each = masses[..., len(times) + each[1:], each[:-1]] - at_starts[..., :-1]
        before = np.cumulative_sum(in_each, axis=-1, include_initial=True)
        at_times = masses[..., np.arange(len(times)), stages]
        return np.asarray(at_times + (before - at_starts)[..., stages])


class _Saturated(Scales):
    """The table has each stage's weight, and then the true ones at its start and at its end."""

    def __init__(self, equation: Equation, saturation: Saturation, last: float) -> None:
        self._equation, self._saturation = equation, saturation
        super().__init__(_until(saturation.times[:-1], last), self._during)

    @cached_property
    def table(self) -> np.ndarray:
        count, (_, firsts, lasts) = len(self.starts), self._saturation
        at_the_ends = (_by_unknown(self._equation, x) for x in (*firsts[:count], *lasts[:count]))
        return np.array([*map(self.after, self.starts), *at_the_ends])

    def at(self, masses: np.ndarray, times: np.ndarray) -> np.ndarray:
        (stages, parts), rows = self._saturation.places(times), np.arange(len(times))
        first, last = (masses[..., rows, n * len(self.starts) + stages] for n in (1, 2))
        return np.asarray((1 - parts) * first + parts * last)

    def _during(self, start: float) -> np.ndarray:
        water = self._equation.water
        assert water is not None
        return by_unknown(self._equation.function_space, water.saturation(water.stage_after(start)))


def scales_of(equation: Equation, last: float) -> Scales:
    """Until a time."""
    if equation.model is not None and equation.model.saturation is not None:
        return _Saturated(equation, equation.model.saturation, last)
    return Scales(np.zeros(1), lambda start: np.ones(owned_size(equation.function_space)))


def scales_within(equation: Equation, cells: Stages, last: float) -> Scales:
    """The same in some of the model's cells, which share no unknown with others; elsewhere 0."""
    assert equation.model is not None
    whole, parents = scales_of(equation, last), equation.model.parents

    def after(start: float) -> np.ndarray:
        is_held = np.isin(parents.numbers, cells.after(start))
        if (volumes := equation.volumes) is None:
            is_inside = by_unknown(equation.function_space, is_held)
        else:
            is_inside = volumes.by_unknown(is_held)
            is_inside[volumes.outside] = 0
        return np.asarray(is_inside * whole.after(start))

    return Scales(_until(np.union1d(whole.starts, cells.starts), last), after)


def _until(starts: np.ndarray, last: float) -> np.ndarray:
    return starts[(starts < last) | (starts == 0)]


def _by_unknown(equation: Equation, values: np.ndarray) -> np.ndarray:
    """From the model's cells. A mixed volume or an immobile domain has 1."""
    assert equation.model is not None
    return by_unknown(equation.function_space, values[equation.model.parents.numbers])
