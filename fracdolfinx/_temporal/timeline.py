"""When things happen in a problem, and so at which times its error must be checked."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fracdolfinx._temporal.drive import Input, Span
from fracdolfinx._temporal.piecewise import Piecewise, interval_of

_JUMPS_FOLLOWED = 12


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

    def acts(self, index: int, stage: int) -> bool:
        """Whether an input drives a stage. After the first, a pulse that is over does not."""
        item = self.inputs[index]
        pieces = item.drive.signal._pieces() if stage else None
        if pieces is None or stage not in item.stages:
            return stage in item.stages
        start, end = np.append(self.starts, np.inf)[stage : stage + 2]
        rest = pieces.after(start)
        return bool(rest.coefficients[rest.starts < end - start].any())

    def lift_of(self, index: int) -> int:
        """The column that lifts a Dirichlet input."""
        return sum(item.kind == "dirichlet" for item in self.inputs[:index])

    @cached_property
    def shortest(self) -> float:
        """The shortest time that the basis must resolve: a signal may be quicker than the span."""
        first, last = self.span
        scales = [first, *(pieces.quickest_change(first / 2, last) for pieces in self._pieces)]
        gaps = np.diff(np.unique(self.jumps[0]))
        if len(gaps) > 4:
            scales.append(float(np.median(gaps)) / 2)
        return max(min(scales), 1e-3 * first)

    @cached_property
    def signal_error(self) -> float:
        return max((pieces.error for pieces in self._pieces), default=0.0)

    @cached_property
    def samples(self) -> np.ndarray:
        """Times in the span, denser after t = 0 and after the largest jumps."""
        first, last = self.span
        jumps, sizes = self.jumps
        strongest = jumps[np.argsort(-sizes, kind="stable")[:_JUMPS_FOLLOWED]]
        origins = np.union1d(strongest, _spread(np.sort(jumps), _JUMPS_FOLLOWED))
        gap = max(self.shortest, 1e-3 * first) if len(np.unique(jumps)) > 5 else first
        times = [_logarithmic(first, last, 10), np.linspace(first, last, 25), origins]
        times += [origin + _logarithmic(gap, max(last - origin, gap), 3) for origin in origins]
        times += [_spread(pieces.starts[pieces.starts >= first], 48) for pieces in self._pieces]
        candidates = np.unique(np.concatenate(times))
        earlier = np.append(0.0, np.sort(jumps))
        since = candidates - earlier[interval_of(earlier, candidates)]
        covered = (since >= 0.999 * gap) & (candidates >= first) & (candidates <= last)
        return candidates[covered] if covered.any() else np.array([last])

    @cached_property
    def _pieces(self) -> list[Piecewise]:
        courses = (item.drive.since(0, self.span.last) for item in self.inputs)
        return [course for course in courses if isinstance(course, Piecewise)]

    @cached_property
    def jumps(self) -> tuple[np.ndarray, np.ndarray]:
        """Times and relative sizes of the jumps and changes of stage before the span ends."""
        changes = self.starts[1:]
        events = np.hstack([(changes, np.ones_like(changes)), *(p.jumps() for p in self._pieces)])
        times, sizes = events[:, events[0] < self.span.last]
        return times, sizes


def _logarithmic(first: float, last: float, per_decade: int) -> np.ndarray:
    return np.geomspace(first, last, 2 + int(per_decade * np.log10(last / first)))


def _spread(values: np.ndarray, count: int) -> np.ndarray:
    return values[np.linspace(0, len(values) - 1, min(count, len(values))).astype(int)]
