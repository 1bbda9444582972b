"""Rational Krylov steps: each adds (K + pole · C)⁻¹ applied to one vector.

Under a direct solver, that vector is C times the one before. Under multigrid it is the true
residual of the reduced solution, which spans the same space but lets the solves be loose: what
one gets wrong, a later one sees and mends.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fracdolfinx._reduction.basis import Basis
from fracdolfinx._reduction.poles import Poles
from fracdolfinx._reduction.shifted import ShiftedSolvers
from fracdolfinx._temporal.projection import Projection, Resolvent
from fracdolfinx._temporal.stage import Sources
from fracdolfinx._temporal.symbols import Symbols
from fracdolfinx._temporal.timeline import Timeline

NEGLIGIBLE = 1e-15
_LANES_PER_ROUND = 6
_INNER_SHARE = 0.06  # of the tolerance, left to each inexact solve


class Lane(NamedTuple):
    """One source in one stage: each needs vectors of its own."""

    sources: Sources
    source: int

    @property
    def key(self) -> tuple[int, int]:
        return self.sources.index, self.source


@dataclass
class _Progress:
    """A lane's corrections so far, relative to its solution, and its latest column and pole."""

    changes: list[float] = field(default_factory=list)
    column: int | None = None
    pole: float = 0.0


class Krylov:
    """Grows a basis for one memory. ``growth`` bounds the rate of growing modes, if any matter."""

    def __init__(
        self,
        basis: Basis,
        solvers: ShiftedSolvers,
        timeline: Timeline,
        symbols: Symbols,
        growth: float,
    ) -> None:
        self.basis, self._solvers, self._tol = basis, solvers, timeline.tol
        self.timeline, self._symbols, self._target = timeline, symbols, timeline.tol
        self._poles = Poles(basis, timeline, symbols)
        self._poles.start_above(growth)
        self._random = np.random.default_rng(basis.size)
        self._progress: dict[tuple[int, int], _Progress] = defaultdict(_Progress)
        self._is_started = False
        # The nearer to classical, and the more advective, the higher the frequencies that matter.
        phase = np.angle(symbols.g(1j / timeline.samples)).max() / (np.pi / 2)
        self._frequency = (8 + 16 * phase**8) * (1 if basis.pencil.symmetric else 2)
        self._boost = 1.0

    def lift(self, boundary: np.ndarray) -> np.ndarray:
        """Extend Dirichlet values inward, so that their load needs one vector a step, not two."""
        pencil, pole = self.basis.pencil, max(self._poles.high, self._poles.values[0])
        load = pencil.apply(pencil.stiffness[0], boundary)
        load += pole * pencil.apply(pencil.capacity, boundary)
        return boundary - self._solve(0, pole, pencil.restrict(load), 1e-3 * self._tol)

    def start(self) -> None:
        """Call once the lifts and any seeds are in the basis."""
        sources, self._first_size = Sources(self.timeline, self._symbols, 0), self.basis.size
        self._lanes = [Lane(sources, source) for source in sources.active]

    def round(self, limit: int) -> float:
        """Grow the basis a little. Return the largest relative correction, where that is known."""
        return self._round_of(self._lanes)

    def is_exhausted(self) -> bool:
        """Whether the basis holds the exact solution."""
        return self.basis.is_complete or self.basis.size == self.basis.rounds[-1]

    def is_ready(self) -> bool:
        """Whether there are enough vectors for a first estimate to stand a chance."""
        steps = min(len(self._lanes), 3) * (3 - round(math.log10(self._tol)))
        steps += 20 * self.basis.pencil.has_cheap_steps
        return self.basis.size >= max(self.basis.rounds[0] + steps, self._first_size + 6)

    def check_size(self) -> int:
        """Go back two full rounds, six vectors and a share of the basis, whichever is most."""
        wanted = min(self.basis.size - 6, int(0.87 * self.basis.size))
        return max((size for size in self.basis.rounds[:-1] if size <= wanted), default=0)

    def look_higher(self) -> None:
        """Also take residuals at higher frequencies, where the error that is left may lie."""
        self._boost = min(2 * self._boost, 1e4 / self._frequency)

    def _round_of(self, lanes: list[Lane]) -> float:
        """A step with each pole, in the lanes with the largest residuals."""
        pencil, poles = self.basis.pencil, self._poles
        if not self._is_started:
            self._step(lanes[0], poles.values[0])
            self._is_started = True
        if poles.update(lanes[0].sources.index):
            self._solvers.release()
        if len(lanes) > _LANES_PER_ROUND:
            residuals = (self._residual(lane, poles.values[-1]) for lane in lanes)
            sizes = [pencil.norm(residual / pencil.masses) for residual in residuals]
            lanes = [lanes[index] for index in sorted(np.argsort(sizes)[-_LANES_PER_ROUND:])]
        return max(self._step(lane, pole) for lane in lanes for pole in poles.values[::-1])

    def _step(self, lane: Lane, pole: float) -> float:
        basis, pencil, progress = self.basis, self.basis.pencil, self._progress[lane.key]
        if basis.is_complete:
            return 0.0
        if lane.key in basis.latest:
            load = pencil.apply(pencil.capacity, basis.columns[basis.latest[lane.key]])
            if basis.add(self._solve(0, pole, pencil.restrict(load), 0)):
                basis.latest[lane.key] = basis.size - 1
            return 0.0
        residual = self._residual(lane, pole)
        correction = self._solve(0, pole, residual, self._inner_tolerance(lane))
        # With no basis yet, there is no solution for the correction to be small against.
        is_first = basis.size == basis.lifts
        change = min(basis.add(correction, 0.0 if is_first else NEGLIGIBLE), 1.0)
        progress.changes.append(1.0 if is_first else change)
        if change:
            progress.column, progress.pole = basis.size - 1, pole
            if self._solvers.were_exact:
                basis.latest[lane.key] = basis.size - 1
        return progress.changes[-1]

    def _solve(self, stage: int, pole: float, right: np.ndarray, tolerance: float) -> np.ndarray:
        return self._solvers.solve(stage, pole, right, tolerance, lowest=self._poles.values[0])

    def _inner_tolerance(self, lane: Lane) -> float:
        recent = [1.0, *self._progress[lane.key].changes][-max(2, len(self._poles.values)) :]
        return min(_INNER_SHARE * self._target / max(*recent, NEGLIGIBLE), 0.1)

    def _residual(self, lane: Lane, pole: float) -> np.ndarray:
        """A sum of residuals across the span, each relative to its solution."""
        basis, pencil, stage = self.basis, self.basis.pencil, lane.sources.index
        s, projection, poles = self._sample_points(stage), basis.projection(), self._poles
        g = self._symbols.g(s) + poles.offset
        forcing = lane.sources.forcing(lane.source, s, basis.size)
        balance = projection.balance(stage, g, forcing, self._resolvent(projection, stage))
        if (latest := self._latest_amplitude(lane, balance.state)) is None:
            phases = 2 * np.pi * self._random.random(len(s))
        else:
            # But for the solves' errors, all residuals are one vector times this factor. With its
            # phase undone they add up, and the errors do not.
            phases = -np.angle(latest * (g - self._progress[lane.key].pole))
        # This pole would magnify what belongs to a higher one.
        reach = np.minimum(1, (pole + poles.slowest) / (np.abs(g) + poles.slowest))
        sizes = np.hypot(projection.norms(balance.state.real), projection.norms(balance.state.imag))
        weights = reach * np.exp(1j * phases) / np.where(sizes > 1e-150, sizes, 1)
        state, storage, loads = ((weights @ terms).real.copy() for terms in balance)
        residual = pencil.apply(pencil.capacity, -storage @ basis.columns)
        residual -= pencil.apply(pencil.stiffness[stage], state @ basis.columns)
        for factor, load in zip(loads, basis.loads, strict=True):
            if factor and load is not None:
                residual += factor * load
        return pencil.restrict(residual)

    def _latest_amplitude(self, lane: Lane, state: np.ndarray) -> np.ndarray | None:
        column = self._progress[lane.key].column
        return None if column is None else state[:, column]

    def _resolvent(self, projection: Projection, stage: int) -> Resolvent:
        return projection.factorised(stage)

    def _sample_points(self, stage: int) -> np.ndarray:
        last = np.append(np.diff(self.timeline.starts), self.timeline.span.last)[stage]
        shortest = min(self.timeline.shortest, last)
        count = 12 if self.basis.pencil.size > 4000 else 4
        spread = (np.arange(count) + self._random.random(count)) / count
        times = shortest * (last / shortest) ** spread
        frequencies = self._frequency * self._random.uniform(0.3, 1, count)
        # High frequencies alone would be blind to an error at late times.
        return np.concatenate(
            [(1 + 1j * b * frequencies) / times for b in sorted({1, self._boost})]
        )
