"""Rational Krylov steps: each adds (K + pole · C)⁻¹ applied to one vector.

Under a direct solver, that vector is C times the one before. Under multigrid it is the true
residual of the reduced solution, which spans the same space but lets the solves be loose: what
one gets wrong, a later one sees and mends. Stages need the residual too, since their history is
no single vector.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fracdolfinx._reduction.basis import Basis
from fracdolfinx._reduction.poles import Poles
from fracdolfinx._reduction.solvers import ShiftedSolvers
from fracdolfinx._temporal.stage import Sources
from fracdolfinx._temporal.symbols import Symbols
from fracdolfinx._temporal.timeline import Timeline

_NEGLIGIBLE = 1e-15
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
    """Grows a basis for one memory."""

    def __init__(
        self,
        basis: Basis,
        solvers: ShiftedSolvers,
        timeline: Timeline,
        symbols: Symbols,
        tol: float,
    ) -> None:
        self.basis, self._solvers, self._tol = basis, solvers, tol
        self.timeline, self._symbols = timeline, symbols
        self.is_staged = len(timeline.starts) > 1
        self._poles = Poles(basis, timeline, symbols)
        self._random = np.random.default_rng(basis.size)
        self._progress: dict[tuple[int, int], _Progress] = {}
        # The nearer to classical, and the more advective, the higher the frequencies that matter.
        phase = np.angle(symbols.g(1j / timeline.samples)).max() / (np.pi / 2)
        self._frequency = (8 + 16 * phase**8) * (1 if basis.pencil.symmetric else 2)

    def lift(self, boundary: np.ndarray) -> np.ndarray:
        """Extend Dirichlet values inward, so that their load needs one vector a step, not two."""
        pencil, pole = self.basis.pencil, self._poles.high
        load = pencil.apply(pencil.stiffness[0], boundary)
        load += pole * pencil.apply(pencil.capacity, boundary)
        return boundary - self._solvers.solve(0, pole, pencil.restrict(load), 1e-3 * self._tol)

    def round(self, lanes: list[Lane]) -> float:
        """Take a step with each pole in each lane. Return the largest change, where it is known."""
        if not self._progress:
            self._step(lanes[0], self._poles.values[0])
        if self._poles.update():
            self._solvers.release()
        return max(self._step(lane, pole) for lane in lanes for pole in self._poles.values[::-1])

    def look_higher(self) -> None:
        """Take residuals at higher frequencies, since the error that is left lies there."""
        self._frequency = min(2 * self._frequency, 1e4)

    def neediest(self, lanes: list[Lane], count: int) -> list[Lane]:
        """The lanes with the largest residuals, in their order."""
        if len(lanes) <= count:
            return lanes
        pencil, pole = self.basis.pencil, self._poles.values[-1]
        sizes = [pencil.norm(self._residual(lane, pole) / pencil.masses) for lane in lanes]
        return [lanes[index] for index in sorted(np.argsort(sizes)[-count:])]

    def _step(self, lane: Lane, pole: float) -> float:
        basis, pencil = self.basis, self.basis.pencil
        progress = self._progress.setdefault(lane.key, _Progress())
        if basis.is_complete:
            return 0.0
        if lane.key in basis.latest:
            load = pencil.apply(pencil.capacity, basis.columns[basis.latest[lane.key]])
            if basis.add(self._solvers.solve(0, pole, pencil.restrict(load), 0)):
                basis.latest[lane.key] = basis.size - 1
            return 0.0
        expected = max([1.0, *progress.changes][-max(2, len(self._poles.values)) :])
        tolerance = min(_INNER_SHARE * self._tol / max(expected, _NEGLIGIBLE), 0.1)
        residual = self._residual(lane, pole)
        if self.is_staged and pencil.peak(residual) == np.inf:
            return 1.0  # a history has overflowed, which a better basis may yet mend
        correction = self._solvers.solve(lane.sources.index, pole, residual, tolerance)
        # With no basis yet, there is no solution for the correction to be small against.
        is_first = basis.size == basis.lifts
        change = min(basis.add(correction, 0.0 if is_first else _NEGLIGIBLE), 1.0)
        progress.changes.append(1.0 if is_first else change)
        if change:
            progress.column, progress.pole = basis.size - 1, pole
            if self._solvers.were_exact and not self.is_staged:
                basis.latest[lane.key] = basis.size - 1
        return progress.changes[-1]

    def _residual(self, lane: Lane, pole: float) -> np.ndarray:
        """A sum of residuals across the span, each relative to its solution."""
        basis, pencil, stage = self.basis, self.basis.pencil, lane.sources.index
        s, projection, poles = self._sample_points(), basis.projection(), self._poles
        g = self._symbols.g(s) + poles.offset
        forcing = lane.sources.forcing(lane.source, s, basis.size)
        balance = projection.balance(stage, g, forcing, projection.factorised(stage))
        progress = self._progress.get(lane.key, _Progress())
        if progress.column is None or self.is_staged:
            phases = 2 * np.pi * self._random.random(len(s))
        else:
            # But for the solves' errors, all residuals are one vector times this factor. With its
            # phase undone they add up, and the errors do not.
            phases = -np.angle(balance.state[:, progress.column] * (g - progress.pole))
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

    def _sample_points(self) -> np.ndarray:
        shortest, last = self.timeline.shortest, self.timeline.span.last
        count = 12 if self.basis.pencil.size > 10_000 else 4
        spread = (np.arange(count) + self._random.random(count)) / count
        times = shortest * (last / shortest) ** spread
        return (1 + 1j * self._frequency * self._random.uniform(0.3, 1, count)) / times
