"""When things happen in a problem, and so at which times its error must be checked."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fracdolfinx._temporal.data.inputs import Input
from fracdolfinx._temporal.inversion.piecewise import Piecewise, interval_of
from fracdolfinx._temporal.laws.kernels import KERNEL_REACH
from fracdolfinx._temporal.spans import Span

FLOOR = 1e-3  # errors count against at least this fraction of the largest norm, as tol is defined

# The error's norm is smooth in the time since a jump. With these samples, no reading of the random
# benchmark between them is above tol; it reads at random times.
_PER_DECADE, _PER_DECADE_AFTER_JUMP, _EVENLY_SPACED, _TABLE_ROWS = 10, 3, 25, 48
_JUMPS_FOLLOWED = 12  # the largest so many, and as many more at even intervals
# With more jumps than this, t_range's lower end could leave no time covered between them. The
# second half of a typical interval is then covered too.
_FEW_JUMPS = 5
_FINEST_FRACTION = 1e-3  # of t_range's lower end: quicker changes are resolved as jumps are
# A kink starts a thin layer, as a jump does, but one that grows from nothing. Its error peaks at
# these fractions of the shortest lag; a kink that changes less within that lag is no matter.
_AFTER_KINK, _LEAST_KINK, _KINKS_FOLLOWED = np.geomspace(1e-4, 0.1, 7), 0.01, 4
_ROUNDED = 0.999  # a lag that is short of the lower end by rounding alone still counts


class Jumps(NamedTuple):
    """Times, and the sizes of the jumps at them over their signal's largest value."""

    times: np.ndarray
    sizes: np.ndarray


@dataclass(frozen=True, eq=False)
class Timeline:
    """The inputs, the starts of the stages, the tolerance and the times that it covers."""

    inputs: tuple[Input, ...]
    starts: np.ndarray
    span: Span
    tol: float

    def stage_of(self, times: np.ndarray) -> np.ndarray:
        """A change of stage, like a jump, belongs to the time before it."""
        return interval_of(self.starts, times)

    def bounds(self, stage: int) -> Span:
        """When a stage begins and ends. The last never ends."""
        end = self.starts[stage + 1] if stage + 1 < len(self.starts) else np.inf
        return Span(float(self.starts[stage]), float(end))

    def acting(self, stage: int) -> list[int]:
        """The inputs that are not zero all through a stage."""
        bounds = self.bounds(stage)
        return [index for index, item in enumerate(self.inputs) if item.acts(bounds)]

    def since_jump(self, times: np.ndarray) -> np.ndarray:
        """The time since the latest jump of a signal, change of stage, or t = 0."""
        return time_since(np.append(self.starts, self.jumps.times), times)

    def lags(self, stage: int, inputs: Sequence[int]) -> Span:
        """The shortest and the longest lag that the response to some inputs must resolve."""
        (start, end), horizon = self.bounds(stage), self._horizon(stage, inputs)
        shortest = min(self.shortest, horizon - start)
        if end < np.inf:  # the next stage starts from the state at the end, however fresh
            origins = np.append(start, self._jumps_of(inputs, Span(start, end)).times)
            shortest = min(shortest, end - origins.max())
        return Span(shortest, horizon - start)

    def samples_of(self, stage: int, inputs: Sequence[int]) -> np.ndarray:
        """The times at which the response to some inputs is checked, up to its stage's end."""
        horizon = self._horizon(stage, inputs)
        return np.union1d(self._covered(Span(self.bounds(stage).first, horizon), inputs), horizon)

    @cached_property
    def samples(self) -> np.ndarray:
        """The times in t_range at which the whole solution is checked."""
        stages = range(int(self.stage_of(np.array(self.span.last))) + 1)
        parts = (Span(self.starts[i], min(self.bounds(i).last, self.span.last)) for i in stages)
        times = np.concatenate([self._covered(p, self.acting(i)) for i, p in enumerate(parts)])
        times = times[times >= self.span.first]
        return times if times.size else np.array([self.span.last])

    @cached_property
    def shortest(self) -> float:
        """The shortest time to resolve: a signal may be quicker than t_range's lower end."""
        first, last = self.span
        scales = [first, *(p.quickest_change(first / 2, last) for p in self._pieces.values())]
        if self._has_many_jumps:
            scales.append(float(np.median(np.diff(np.unique(self.jumps.times)))) / 2)
        return max(min(scales), _FINEST_FRACTION * first)

    @cached_property
    def remembered(self) -> Span:
        """The lags over which a memory is carried from stage to stage."""
        shortest = min(self.shortest, np.diff(self.starts).min(initial=np.inf))
        return Span(float(shortest), KERNEL_REACH * float(max(self.span.last, self.starts[-1])))

    @cached_property
    def signal_error(self) -> float:
        """How far the pieces are from the signals that they stand for."""
        return max((pieces.error for pieces in self._pieces.values()), default=0.0)

    @cached_property
    def jumps(self) -> Jumps:
        """The changes of stage, and the jumps of all signals, before t_range ends."""
        changes = self.starts[1:][self.starts[1:] < self.span.last]
        signals = self._jumps_of(self._pieces, Span(0, self.span.last))
        return Jumps(*np.hstack([(changes, np.ones_like(changes)), signals]))

    @cached_property
    def _pieces(self) -> dict[int, Piecewise]:
        """Of each input that has no plain transform."""
        courses = (item.course(Span(0, np.inf), self.span.last) for item in self.inputs)
        return {i: course for i, course in enumerate(courses) if isinstance(course, Piecewise)}

    @cached_property
    def _all_jumps(self) -> dict[int, np.ndarray]:
        return {index: np.array(pieces.jumps()) for index, pieces in self._pieces.items()}

    @cached_property
    def _has_many_jumps(self) -> bool:
        return len(np.unique(self.jumps.times)) > _FEW_JUMPS

    def _jumps_of(self, inputs: Iterable[int], during: Span) -> Jumps:
        parts = [self._all_jumps[index] for index in inputs if index in self._all_jumps]
        events = np.hstack([np.zeros((2, 0)), *parts])
        return Jumps(*events[:, (events[0] > during.first) & (events[0] < during.last)])

    def _sharpest_kinks(self, inputs: Iterable[int], during: Span) -> np.ndarray:
        parts = [self._pieces[index].kinks() for index in inputs if index in self._pieces]
        times, sizes = np.hstack([np.zeros((2, 0)), *parts])
        is_kept = (times > max(during.first, self.span.first)) & (times < during.last)
        is_kept &= sizes * self.shortest > _LEAST_KINK
        return times[is_kept][np.argsort(-sizes[is_kept], kind="stable")[:_KINKS_FOLLOWED]]

    def _horizon(self, stage: int, inputs: Sequence[int]) -> float:
        """The end of a stage, or in the last one that of t_range.

        Inputs that begin only after t_range has ended are followed for as long as it lasts.
        """
        start, end = self.bounds(stage)
        if end < np.inf:
            return end
        begins = max(start, min((self._beginning(index) for index in inputs), default=0.0))
        return self.span.last if begins < self.span.last else begins + self.span.last

    def _beginning(self, index: int) -> float:
        """When an input first differs from zero."""
        if (pieces := self._pieces.get(index)) is None:
            return 0.0
        return float(pieces.starts[np.argmax(pieces.coefficients.any(axis=1))])

    def _covered(self, part: Span, inputs: Sequence[int]) -> np.ndarray:
        """Times in a part of a stage, denser after its start and after the inputs' jumps.

        They also hold some of a table's rows, and the moments after its sharpest kinks. Those that
        follow a start or a jump more closely than t_range's lower end are left out.
        """
        (start, end), jumps = part, self._jumps_of(inputs, part)
        gap = self.shortest if self._has_many_jumps else self.span.first
        largest = jumps.times[np.argsort(-jumps.sizes, kind="stable")[:_JUMPS_FOLLOWED]]
        origins = np.union1d(largest, _spread(np.sort(jumps.times), _JUMPS_FOLLOWED))
        times = [np.linspace(start, end, _EVENLY_SPACED), origins]
        times.append(start + _logarithmic(gap if start else self.span.first, end - start))
        times += [at + _logarithmic(gap, end - at, _PER_DECADE_AFTER_JUMP) for at in origins]
        rows = [self._pieces[index].starts for index in inputs if index in self._pieces]
        kinks = np.unique(np.concatenate([np.zeros(0), *rows]))
        times.append(_spread(kinks[(kinks >= self.span.first) & (kinks > start)], _TABLE_ROWS))
        times.append(
            (self._sharpest_kinks(inputs, part)[:, None] + self.shortest * _AFTER_KINK).ravel()
        )
        candidates = np.unique(np.minimum(np.concatenate(times), end))
        lags = time_since(np.append(start, jumps.times), candidates)
        return candidates[(lags >= _ROUNDED * gap) & (candidates >= self.span.first)]


def time_since(origins: np.ndarray, times: np.ndarray) -> np.ndarray:
    """From the latest origin before each time. A jump itself belongs to the time before it."""
    origins = np.sort(origins)
    return times - origins[interval_of(origins, times)]


def _logarithmic(first: float, last: float, per_decade: int = _PER_DECADE) -> np.ndarray:
    last = max(first, last)
    return np.geomspace(first, last, 2 + int(per_decade * np.log10(last / first)))


def _spread(values: np.ndarray, count: int) -> np.ndarray:
    """At most ``count`` of the values, at even intervals."""
    return values[np.linspace(0, len(values) - 1, min(count, len(values))).astype(int)]
