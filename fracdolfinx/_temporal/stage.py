"""The reduced solution between two changes of coefficients, by Laplace inversion."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from fracdolfinx._temporal import rules
from fracdolfinx._temporal.convolution import Share, shares
from fracdolfinx._temporal.history import History, Kernels, fit_kernels
from fracdolfinx._temporal.modes import modes_of
from fracdolfinx._temporal.projection import Balance, Forcing, Projection
from fracdolfinx._temporal.symbols import Symbols
from fracdolfinx._temporal.timeline import Timeline

HISTORY = -1  # stands beside the inputs' indices for the drive of all earlier stages
_EPS = np.finfo(float).eps

# (balance at the nodes, nodes, what was held at the stage's start) -> [node, component]
View = Callable[[Balance, np.ndarray, np.ndarray], np.ndarray]


class Sources:
    """What drives one stage: its inputs and the history, each as a forcing."""

    def __init__(
        self, timeline: Timeline, symbols: Symbols, index: int, history: History | None = None
    ) -> None:
        self.timeline, self.symbols, self.index, self.history = timeline, symbols, index, history
        self.active = [j for j in range(len(timeline.inputs)) if timeline.acts(j, index)]
        if history is not None:
            self.active.append(HISTORY)

    @cached_property
    def kernels(self) -> Kernels:
        starts, (first, last) = self.timeline.starts, self.timeline.span
        shortest = min(first, self.timeline.shortest, np.diff(starts).min())
        return fit_kernels(self.symbols, shortest, 100 * max(last, starts[-1]))

    def misfit(self, times: np.ndarray) -> np.ndarray:
        """The relative error of the carried memory, at the scales of t and of the stage's age."""
        start = self.timeline.starts[self.index]
        s = (1 + 1j) / np.array([times, times - start])
        exact = self.symbols.g(s) / s, self.symbols.h(s), self.symbols.injection(s)
        pairs = zip(self.kernels, exact, strict=True)
        return np.max([np.abs(fit(s) - f) / (np.abs(f) + 1e-300) for fit, f in pairs], axis=(0, 1))

    def forcing(self, source: int, s: np.ndarray, columns: int, *, check: bool = False) -> Forcing:
        """The forcing per unit of the source's signal."""
        inputs = self.timeline.inputs
        loads = np.zeros((len(s), len(inputs)), dtype=complex)
        prescribed, past = np.zeros((2, len(s), columns), dtype=complex)
        if source == HISTORY:
            assert self.history is not None
            state, changes = self.history.state[int(check)], self.history.changes[int(check)]
            past[:, : len(state)] = np.outer(self.symbols.g(s) / s, state)
            past[:, : len(state)] -= self.kernels.storage.fractions(s) @ changes
            for j, item in enumerate(inputs):
                if item.kind in ("initial", "injection"):
                    loads[:, j] = (
                        getattr(self.kernels, item.kind).fractions(s) @ self.history.entered[j]
                    )
        elif (kind := inputs[source].kind) == "dirichlet":
            prescribed[:, self.timeline.lift_of(source)] = 1
        elif kind == "source":
            loads[:, source] = 1
        else:
            loads[:, source] = self.symbols.h(s) if kind == "initial" else self.symbols.injection(s)
        return Forcing(loads, prescribed, past)

    def is_impulse(self, source: int) -> bool:
        return source == HISTORY or self.timeline.inputs[source].kind == "initial"


class Stage:
    """The solution and its check, side by side, as functions of the time since the start."""

    def __init__(self, projection: Projection, sources: Sources) -> None:
        self.projection, self.sources = projection, sources
        self.start = float(sources.timeline.starts[sources.index])
        self.modes = modes_of(projection, sources.index)
        # Whether every singularity is real, so that a contour may bend around them.
        self.may_bend = projection.symmetric and sources.symbols.memory._singular_on_axis
        self._rules: dict[int, rules.Rule] = {}
        self._balances: dict[int, dict[int, list[Balance]]] = {}

    def evaluate(
        self, lags: np.ndarray, view: View, sources: list[int], width: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Values [lag, (solution, check), component], and the inversion's error in their norm."""
        values, error = np.zeros((len(lags), 2 * width)), np.zeros(len(lags))
        for source in sources:
            viewed: dict[int, tuple[np.ndarray, np.ndarray]] = {}
            for level, rows, weights in self._shares(source, lags):
                if level not in viewed:
                    viewed = {level: self._view(source, level, view)}
                transfer, noise = viewed[level]
                values[rows] += weights.view(float) @ transfer
                error[rows] = np.hypot(error[rows], _row_norms(np.abs(weights) * noise))
        return values.reshape(len(lags), 2, width), error

    def history_after(self, duration: float) -> History:
        """Advance the history over the whole stage."""
        sources, size = self.sources, self.projection.size
        rates, before = sources.kernels.storage.rates, sources.history
        fading = np.exp(-rates * duration)
        state, held = np.zeros((2, 2, size))
        changes = np.zeros((2, len(rates), size))
        entered = np.zeros((len(sources.timeline.inputs), len(rates)))
        if before is not None:
            known = before.state.shape[1]  # the basis may have grown since
            changes[..., :known] = (before.changes - before.state[:, None]) * fading[:, None]
            entered += before.entered * fading
        for source in sources.active:
            for level, _, weights in self._shares(source, np.array([duration])):
                nodes = self._rule(level).nodes
                faded = weights / (nodes + rates[:, None])
                if source != HISTORY:
                    entered[source] += faded.sum(axis=1).real
                for side, balance in enumerate(self._balances[level][source]):
                    amount = held_view(sources.symbols)(balance, nodes, self._held(source)[side])
                    state[side] += (weights[0] @ balance.state).real
                    held[side] += (weights[0] @ amount).real
                    changes[side] += (faded * nodes @ balance.state).real
        return History(state, held, changes, entered)

    def _shares(self, source: int, lags: np.ndarray) -> Iterator[Share]:
        if self.sources.is_impulse(source):
            return shares(np.ones_like, lags, self._rule)
        drive = self.sources.timeline.inputs[source].drive
        return shares(drive.since(self.start, self.start + lags.max()), lags, self._rule)

    def _view(self, source: int, level: int, view: View) -> tuple[np.ndarray, np.ndarray]:
        """The transfer function, laid out for a real product, and its error at each node."""
        nodes, _, error = self._rule(level)
        sides = zip(self._balances[level][source], self._held(source), strict=True)
        transfers = [view(balance, nodes, held) for balance, held in sides]
        # The phase of exp(node · t) carries the rounding of t.
        noise = _EPS * (2 + np.abs(nodes) * rules.BASE**level)
        noise[0] += error
        sizes = np.abs(transfers[0][:, : self.projection.size]) * self.projection.scales
        stacked = np.empty((len(nodes), 2, len(transfers), transfers[0].shape[1]))
        for side, transfer in enumerate(transfers):
            stacked[:, 0, side], stacked[:, 1, side] = transfer.real, -transfer.imag
        return stacked.reshape(2 * len(nodes), -1), noise * _row_norms(sizes)

    def _held(self, source: int) -> np.ndarray:
        history = self.sources.history
        if source == HISTORY and history is not None:
            return np.pad(history.held, ((0, 0), (0, self.projection.size - history.held.shape[1])))
        return np.zeros((2, self.projection.size))

    def _solve(self, source: int, s: np.ndarray) -> list[Balance]:
        sources, size = self.sources, self.projection.size
        g = sources.symbols.g(s)
        return [
            self.projection.balance(
                sources.index, g, sources.forcing(source, s, size, check=bool(side)), modes.solve
            )
            for side, modes in enumerate(self.modes)
        ]

    @cached_property
    def poles(self) -> np.ndarray:
        return self.sources.symbols.poles(np.concatenate([modes.values for modes in self.modes]))

    def _rule(self, level: int) -> rules.Rule:
        if level not in self._rules:
            self._rules[level] = self._make_rule(level)
        return self._rules[level]

    def _make_rule(self, level: int) -> rules.Rule:
        """Choose the contour from the reduced matrices, and solve on its nodes."""
        batches: list[dict[int, list[Balance]]] = []

        def transform(s: np.ndarray) -> np.ndarray:
            batches.append({source: self._solve(source, s) for source in self.sources.active})
            scales = self.projection.scales
            states = [sides[0].state * scales for sides in batches[-1].values()]
            firsts = (sides[0].state * scales for sides in batches[0].values())
            sizes = [np.abs(state).max(initial=1e-300) for state in firsts]
            return np.hstack([state / size for state, size in zip(states, sizes, strict=True)])

        abscissa = self.poles.real.max(initial=0.0)
        if self.may_bend:
            rule = rules.hyperbola(level, abscissa)
            transform(rule.nodes)
        else:
            ringing = self.poles[(abscissa - self.poles.real) * rules.BASE**level < 25]
            frequency = 0.8 * ringing.imag.max(initial=0.0)
            rule = rules.line(level, abscissa, frequency, transform, self.sources.timeline.tol)
        self._balances[level] = {
            source: [_joined([batch[source][side] for batch in batches]) for side in (0, 1)]
            for source in self.sources.active
        }
        return rule


def state_view(balance: Balance, s: np.ndarray, held: np.ndarray) -> np.ndarray:
    return balance.state


def balance_view(balance: Balance, s: np.ndarray, held: np.ndarray) -> np.ndarray:
    return np.hstack(balance)


def held_view(symbols: Symbols) -> View:
    """The mobile and immobile amount, whose rate of change is the storage term less decay."""
    return lambda balance, s, held: (held + balance.storage) / (s[:, None] + symbols.decay)


def _joined(parts: list[Balance]) -> Balance:
    return Balance(*(np.concatenate(terms) for terms in zip(*parts, strict=True)))


def _row_norms(magnitudes: np.ndarray) -> np.ndarray:
    peak = magnitudes.max(axis=1, keepdims=True, initial=1e-300)
    return peak[:, 0] * np.linalg.norm(magnitudes / peak, axis=1)
