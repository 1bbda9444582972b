"""Rational Krylov steps: each adds (K + pole · C)⁻¹ applied to one vector.

Under a direct solver, that vector is C times the one before. Under multigrid it is the true
residual of the reduced solution, which spans the same space but lets the solves be loose: what
one gets wrong, a later one sees and mends. Stages need the residual too, since their history is
no single vector.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from fracdolfinx._reduction.basis import Basis
from fracdolfinx._reduction.solvers import ShiftedSolvers
from fracdolfinx._temporal.stage import Sources
from fracdolfinx._temporal.symbols import Symbols
from fracdolfinx._temporal.timeline import Timeline

_DECADES_PER_POLE = 2.7
_NEGLIGIBLE = 1e-15
_INNER_SHARE = 0.03  # of the tolerance, left to each inexact solve


class Lane(NamedTuple):
    """One source in one stage: each needs vectors of its own."""

    sources: Sources
    source: int

    @property
    def key(self) -> tuple[int, int]:
        return self.sources.index, self.source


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
        self.timeline, self.symbols = timeline, symbols
        self._random = np.random.default_rng(basis.size)
        fastest = basis.pencil.fastest or symbols.rate(timeline.span.last)
        # Below 1e-11 of the largest eigenvalue a shift would drown in K's rounding.
        self._low, self._high = np.clip(
            [symbols.rate(timeline.span.last / 8), symbols.rate(timeline.shortest / 3)],
            1e-11 * fastest,
            fastest,
        ).tolist()
        self._slowest = self._offset = 0.0
        self.poles: list[float] = []
        self._changes: dict[tuple[int, int], list[float]] = {}
        # The nearer to classical, and the more advective, the higher the frequencies that matter.
        phase = np.angle(symbols.g(1j / timeline.samples)).max() / (np.pi / 2)
        self._frequency = (8 + 16 * phase**8) * (1 if basis.pencil.symmetric else 2)

    def lift(self, boundary: np.ndarray) -> np.ndarray:
        """Extend Dirichlet values inward, so that their load needs one vector a step, not two."""
        pencil, pole = self.basis.pencil, self._high
        load = pencil.apply(pencil.stiffness[0], boundary)
        load += pole * pencil.apply(pencil.capacity, boundary)
        return boundary - self._solvers.solve(0, pole, pencil.restrict(load), 1e-3 * self._tol)

    def round(self, lanes: list[Lane]) -> float:
        """Take a step with each pole in each lane. Return the largest change, where it is known."""
        if not self.poles and self.basis.size == self.basis.lifts:
            self._step(lanes[0], self._low)
        self._place_poles()
        change = max(self._step(lane, pole) for lane in lanes for pole in reversed(self.poles))
        if change < max(0.03 * self._tol, 1e-12):
            self._frequency = min(2 * self._frequency, 1e4)  # what is left lies higher
        return change

    def neediest(self, lanes: list[Lane], count: int) -> list[Lane]:
        """The lanes with the largest residuals, in their order."""
        if len(lanes) <= count:
            return lanes
        pencil = self.basis.pencil
        sizes = [pencil.norm(self._residual(lane, self._low) / pencil.masses) for lane in lanes]
        return [lanes[index] for index in sorted(np.argsort(sizes)[-count:])]

    def _place_poles(self) -> None:
        """Spread them from the slowest mode up, and keep them clear of growing modes."""
        basis = self.basis
        if (self.poles and not basis.pencil.symmetric) or basis.size == basis.lifts:
            self.poles = self.poles or [self._low]
            return
        projection, free = basis.projection(), slice(basis.lifts, None)
        pair = projection.stiffness[:, free, free], projection.capacity[free, free]
        if basis.pencil.symmetric:
            lowest = min(linalg.eigvalsh(stiffness, pair[1])[0] for stiffness in pair[0])
        else:
            lowest = np.abs(linalg.eigvals(pair[0][0], pair[1])).min()
        if self.poles and lowest + self.poles[0] > 0:
            return
        if lowest + self._low + self._offset <= 0:
            self._offset = -1.2 * lowest
            self._solvers.release()
        self._slowest = max(lowest, 0.0)
        bottom = max(self._low, self._slowest)
        decades = math.log10(self._high / bottom)
        count = max(2, 1 + round(decades / _DECADES_PER_POLE)) if decades > 0.4 else 1
        inner = np.geomspace(bottom, self._high, count)[1:].tolist()
        self.poles = [pole + self._offset for pole in (self._low, *inner)]

    def _step(self, lane: Lane, pole: float) -> float:
        basis = self.basis
        if basis.is_complete:
            return 0.0
        if lane.key in basis.latest:
            load = basis.pencil.apply(basis.pencil.capacity, basis.columns[basis.latest[lane.key]])
            if basis.add(self._solvers.solve(0, pole, basis.pencil.restrict(load), 0)):
                basis.latest[lane.key] = basis.size - 1
            return 0.0
        changes = self._changes.setdefault(lane.key, [1.0])
        expected = max(*changes[-max(2, len(self.poles)) :], 1e-300)
        tolerance = min(_INNER_SHARE * self._tol / expected, 0.1)
        residual = self._residual(lane, pole)
        correction = self._solvers.solve(lane.sources.index, pole, residual, tolerance)
        change = min(basis.pencil.norm(correction), 1.0) if len(changes) > 1 else 1.0
        is_new = change > _NEGLIGIBLE and basis.add(correction)
        if is_new and self._solvers.are_exact and len(self.timeline.starts) == 1:
            basis.latest[lane.key] = basis.size - 1
        changes.append(change if is_new else 0.0)
        return changes[-1]

    def _residual(self, lane: Lane, pole: float) -> np.ndarray:
        """A random sum of residuals across the span, each relative to its solution."""
        basis, pencil, stage = self.basis, self.basis.pencil, lane.sources.index
        s, projection = self._sample_points(), basis.projection()
        g = self.symbols.g(s) + self._offset
        forcing = lane.sources.forcing(lane.source, s, basis.size)
        balance = projection.balance(stage, g, forcing, projection.factorised(stage))
        sizes = np.hypot(projection.norms(balance.state.real), projection.norms(balance.state.imag))
        # This pole would magnify what belongs to a higher one.
        reach = np.minimum(1, (pole + self._slowest) / (np.abs(g) + self._slowest))
        weights = reach * np.exp(2j * np.pi * self._random.random(len(s)))
        weights /= np.where(sizes > 1e-150, sizes, 1)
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
