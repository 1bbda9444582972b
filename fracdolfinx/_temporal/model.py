"""The reduced model: amplitudes of the basis at any time, with their estimated error."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fracdolfinx._temporal import rules
from fracdolfinx._temporal.convolution import shares
from fracdolfinx._temporal.drive import Constant
from fracdolfinx._temporal.mittag_leffler import mittag_leffler
from fracdolfinx._temporal.projection import Balance, Projection
from fracdolfinx._temporal.stage import Sources, Stage, View, balance_view, held_view, state_view
from fracdolfinx._temporal.symbols import Symbols, limit_at_zero
from fracdolfinx._temporal.timeline import Timeline

SAFETY = 2.0  # on the difference between the solution and its check
_FLOOR = 1e-3  # errors count against at least this share of the largest norm
_KERNEL_ERROR = 2e-14


class Amplitudes(NamedTuple):
    values: np.ndarray  # [time, column]
    difference: np.ndarray  # from the check, times the safety factor
    noise: np.ndarray  # [time]: norm of the errors that the check shares
    sizes: np.ndarray  # [time]: the norm that errors are relative to


@dataclass(frozen=True, eq=False)
class Model:
    """A projection under one memory. With ``immobile``, it gives the immobile amount."""

    projection: Projection
    timeline: Timeline
    symbols: Symbols
    immobile: bool = False

    def amplitudes(self, times: np.ndarray) -> Amplitudes:
        """At positive times; rows for t = 0 are zero, since the basis does not hold u(0+)."""
        values, noise = self._evaluate(times, state_view, self.projection.size)
        with np.errstate(all="ignore"):
            sizes = self.projection.norms(values[:, 0])
            if self.immobile:
                held, more = self._evaluate(times, held_view(self.symbols), self.projection.size)
                values, noise = held - values, noise + more
                sizes = np.maximum(sizes, self.projection.norms(values[:, 0]))
            difference = SAFETY * (values[:, 0] - values[:, 1])
            noise = noise + self._shared_error(times) * sizes
            return Amplitudes(values[:, 0], difference, noise, sizes)

    def balance(self, times: np.ndarray) -> Balance:
        size = self.projection.size
        values, _ = self._evaluate(times, balance_view, 2 * size + len(self.timeline.inputs))
        return Balance(*np.split(values[:, 0], [size, 2 * size], axis=1))

    def relative_error(self, amplitudes: Amplitudes) -> np.ndarray:
        """The estimate of what the tolerance limits; infinite where values overflow."""
        with np.errstate(all="ignore"):
            error = self.projection.norms(amplitudes.difference) + amplitudes.noise
            error += self.timeline.signal_error * self._largest
            error /= np.maximum(amplitudes.sizes, max(_FLOOR * self._largest, 1e-300))
        return np.where(np.isnan(error), np.inf, error)

    def reading_error(
        self, amplitudes: Amplitudes, rows: np.ndarray, readings: np.ndarray
    ) -> np.ndarray:
        """The absolute error of linear readings [column, reading] of the basis.

        Each column counts by magnitude, or the estimate would vanish where signs happen to cancel.
        """
        reach = np.linalg.norm(readings / self.projection.scales[:, None], axis=0)
        truncation = np.abs(amplitudes.difference[rows]) @ np.abs(readings)
        return truncation + np.outer(amplitudes.noise[rows], reach)

    @cached_property
    def worst_error(self) -> float:
        return float(self.relative_error(self._at_samples).max())

    @cached_property
    def overflows(self) -> bool:
        return not np.isfinite(self._at_samples.values).all()

    def initial_share(self, times: np.ndarray) -> np.ndarray:
        """The factor on u0 in the immobile amount, which the amplitudes leave out."""
        store, later = self.symbols.memory._initial_store() or 0.0, np.flatnonzero(times > 0)
        share = np.where(times == 0, store, 0.0)
        for level, rows, weights in shares(np.ones_like, times[later], _plain_rule):
            s = _plain_rule(level).nodes
            transform = (1 + store - self.symbols.h(s)) / (s + self.symbols.decay)
            share[later[rows]] += (weights @ transform).real
        return share

    def onset(self) -> np.ndarray:
        """Each input's factor in u(0+): on its lift, or on C⁻¹ times its vector."""
        memory, factors = self.symbols.memory, np.zeros(len(self.timeline.inputs))
        for j in Sources(self.timeline, self.symbols, 0).active:
            kind, drive, _ = self.timeline.inputs[j]
            if kind == "initial":
                factors[j] = memory._initial_jump()
            elif kind == "dirichlet":
                factors[j] = limit_at_zero(*drive.signal._onset())
            elif kind == "source" and drive.signal._onset()[1] < 0:
                (size, exponent), (weight, order) = drive.signal._onset(), memory._leading_term()
                size *= math.gamma(exponent + 1) / weight
                factors[j] = limit_at_zero(size, exponent + order)
        if not np.isfinite(factors).all():
            raise ValueError("the solution is infinite at t = 0; ask for a later time")
        return factors

    @cached_property
    def stages(self) -> list[Stage]:
        stages = [Stage(self.projection, Sources(self.timeline, self.symbols, 0))]
        for index, duration in enumerate(np.diff(self.timeline.starts), start=1):
            with np.errstate(over="ignore", invalid="ignore"):
                history = stages[-1].history_after(duration)
            sources = Sources(self.timeline, self.symbols, index, history)
            stages.append(Stage(self.projection, sources))
        return stages

    @cached_property
    def _at_samples(self) -> Amplitudes:
        return self.amplitudes(self.timeline.samples)

    @cached_property
    def _largest(self) -> float:
        sizes = self._at_samples.sizes
        return float(sizes[np.isfinite(sizes)].max(initial=0.0))

    def _shared_error(self, times: np.ndarray) -> np.ndarray:
        """Relative errors that the check cannot see, since it has them too."""
        first, owner = self.stages[0], self.timeline.stage_of(times)
        each = _KERNEL_ERROR if first.may_bend else 10 * rules.aliasing(self.timeline.tol)
        errors = (owner + 1) * each + self.projection.inexactness
        for index in np.unique(owner[owner > 0]):
            sources, rows = self.stages[index].sources, owner == index
            errors[rows] += index * max(kernel.error for kernel in sources.kernels)
            errors[rows] += SAFETY * sources.misfit(times[rows])
        return errors

    def _evaluate(self, times: np.ndarray, view: View, width: int) -> tuple[np.ndarray, np.ndarray]:
        values, noise = np.zeros((len(times), 2, width)), np.zeros(len(times))
        owner = np.where(times > 0, self.timeline.stage_of(times), -1)
        for index in np.unique(owner[owner >= 0]):
            stage, rows = self.stages[index], np.flatnonzero(owner == index)
            closed = self._closed_form_sources if view is state_view and index == 0 else []
            inverted = [source for source in stage.sources.active if source not in closed]
            with np.errstate(over="ignore", invalid="ignore"):
                if inverted:
                    lags = times[rows] - stage.start
                    values[rows], noise[rows] = stage.evaluate(lags, view, inverted, width)
                if closed:
                    values[rows] += self._closed_form(times[rows])
        return values, noise

    @cached_property
    def _closed_form_sources(self) -> list[int]:
        if not self.projection.symmetric or self.symbols.caputo_order() is None:
            return []
        active, inputs = self.stages[0].sources.active, self.timeline.inputs
        return [
            j
            for j in active
            if inputs[j].kind != "injection" and inputs[j].drive.signal == Constant()
        ]

    def _closed_form(self, times: np.ndarray) -> np.ndarray:
        """Under constant data, mode λ is E_γ(−λ t^γ) · start + t^γ E_{γ,γ+1}(−λ t^γ) · load."""
        projection, order = self.projection, self.symbols.caputo_order()
        assert order is not None
        lifts, start, load = np.zeros((3, projection.size))
        for j in self._closed_form_sources:
            kind = self.timeline.inputs[j].kind
            if kind == "dirichlet":
                lifts[self.timeline.lift_of(j)] = 1
            else:
                (start if kind == "initial" else load)[:] += projection.loads[j]
        start -= projection.capacity @ lifts
        load -= projection.stiffness[0] @ lifts
        clock, sides = times[:, None] ** order, []
        for modes in self.stages[0].modes:
            arguments = -modes.values * clock
            modal = np.zeros_like(arguments)
            if start.any():
                modal += mittag_leffler(arguments, order) * (modes.analysis @ start)
            if load.any():
                modal += (
                    clock * mittag_leffler(arguments, order, order + 1) * (modes.analysis @ load)
                )
            sides.append(lifts + modal @ modes.shapes.T)
        return np.stack(sides, axis=1)


def _plain_rule(level: int) -> rules.Rule:
    return rules.hyperbola(level, 0.0)
