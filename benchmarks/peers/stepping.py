"""Time stepping: the L1 scheme, and a second-order one with a sum-of-exponentials history.

On step k, u′(s) = slope_k + bend_k · (2s − t_k − t_(k−1)). L1 drops the bend. Keeping it gives
the L1-2 formula of Gao, Sun and Zhang (2014), of order 3 − γ. The history of earlier batches of
steps enters each batch through one matrix product.
"""

from collections.abc import Callable
from math import gamma

import numpy as np
from scipy.special import gammainc

from benchmarks.linear import SOLVERS, Matrices, Shifted, cheapest
from benchmarks.peers.grid import Recorder, Stepper, blocks, step_sizes
from benchmarks.peers.trial import Settings, Trial
from benchmarks.timing import Budget
from benchmarks.work import ORDER, TIMES


def _slope_weights(lag: np.ndarray, size: np.ndarray | float) -> np.ndarray:
    """What a unit slope adds to the Caputo derivative, `lag` after its step began."""
    with np.errstate(divide="ignore"):
        rest = np.expm1((1 - ORDER) * np.log1p(-np.minimum(size / lag, 1)))
    return -(lag ** (1 - ORDER)) * rest / gamma(2 - ORDER)


def _bend_weights(lag: np.ndarray, size: float) -> np.ndarray:
    """The same for a unit bend. It cancels, so it serves only for recent steps."""
    moment = (lag ** (2 - ORDER) - (lag - size) ** (2 - ORDER)) / (2 - ORDER) / gamma(1 - ORDER)
    return (2 * lag - size) * _slope_weights(lag, size) - 2 * moment


class _WholeHistory:
    """Every slope so far."""

    batch, terms = 48, 1

    def __init__(self, settings: Settings, unknowns: int) -> None:
        self._sizes, self._count = step_sizes(settings), 0
        self._slopes = np.empty((len(self._sizes), unknowns))

    def ahead(self, size: float, count: int) -> np.ndarray:
        sizes = self._sizes[: self._count]
        lags = size * np.arange(1, count + 1)[:, None] + np.cumsum(sizes[::-1])[::-1]
        return _slope_weights(lags, sizes) @ self._slopes[: self._count]

    def absorb(self, size: float, steps: np.ndarray) -> None:
        self._slopes[self._count : self._count + len(steps)] = steps[:, 0]
        self._count += len(steps)


class _Exponentials:
    """The kernel as a trapezoidal sum of exponentials, with its slowest terms merged into one."""

    batch, terms = 12, 2

    def __init__(self, settings: Settings, unknowns: int) -> None:
        error = settings["target"] / 30
        self._digits = -np.log(error)
        spacing = np.pi**2 / (self._digits + 2)
        rates = np.exp(np.arange(-60, np.log(self._digits / step_sizes(settings).min()), spacing))
        weights = spacing * rates**ORDER / (gamma(ORDER) * gamma(1 - ORDER))
        slow = rates * TIMES[-1] < 3 * error ** (1 / (2 + ORDER))
        self._rates = np.append(np.average(rates[slow], weights=weights[slow]), rates[~slow])
        self._weights = np.append(weights[slow].sum(), weights[~slow])
        self._states = np.zeros((len(self._rates), unknowns))

    def ahead(self, size: float, count: int) -> np.ndarray:
        alive = self._alive(size)
        lags = size * np.arange(1, count + 1)[:, None]
        return self._weights[alive] * np.exp(-lags * self._rates[alive]) @ self._states[alive]

    def absorb(self, size: float, steps: np.ndarray) -> None:
        alive = self._alive(size)
        z = size * self._rates[alive, None]
        mean = gammainc(1, z) / z
        moments = np.hstack([size * mean, size**2 * (mean - 2 * gammainc(2, z) / z**2)])
        gains = np.exp(-z * np.arange(len(steps))[::-1])[:, :, None] * moments[:, None]
        self._states[alive] *= np.exp(-z * len(steps))
        self._states[alive] += gains.reshape(len(z), -1) @ steps.reshape(2 * len(steps), -1)
        self._states[alive.stop :] = 0

    def _alive(self, size: float) -> slice:
        """The terms that outlast one step."""
        return slice(int(np.searchsorted(self._rates, self._digits / size)))


class _March:
    """The state between steps."""

    def __init__(
        self, matrices: Matrices, settings: Settings, history: Callable, budget: Budget
    ) -> None:
        self._matrices, self._settings, self._budget = matrices, settings, budget
        self._shares = iter(np.linspace(0, 1, len(step_sizes(settings)) + 1)[1:])
        self._history = history(settings, len(matrices.u0))
        self._u, self._slope, self._bend = matrices.u0, 0 * matrices.u0, 0 * matrices.u0
        self._time = self._size = 0.0
        self.recorder = Recorder(matrices.u0)

    def block(self, size: float, count: int) -> None:
        """Take equal steps with one linear solver."""
        history, settings = self._history, self._settings
        lags = size * np.arange(history.batch, 0, -1)
        weights = np.column_stack([_slope_weights(lags, size), _bend_weights(lags, size)])
        bend_weight = weights[-1, 1] if history.terms == 2 else 0.0
        shift = (weights[-1, 0] + bend_weight / (2 * size)) / size
        with self._budget.setting_up():
            solver = Shifted(self._matrices, shift, settings["solver"], settings["cycles"])
        recent = np.empty((history.batch, history.terms, len(self._u)))
        for first in range(0, count, history.batch):
            earlier = history.ahead(size, min(history.batch, count - first))
            for i, past in enumerate(earlier):
                near = weights[-1 - i : -1, : history.terms].ravel()
                past += near @ recent[:i].reshape(len(near), len(past))
                self._step(solver, size, shift * self._u - past, bend_weight)
                recent[i] = (self._slope, self._bend)[: history.terms]
                self._budget.check(next(self._shares))
            history.absorb(size, recent[: len(earlier)])

    def _step(self, solver: Shifted, size: float, known: np.ndarray, bend_weight: float) -> None:
        # Where the size changes, part of the bend is lagged, so that a block has one matrix.
        lagged = self._slope * (-0.5 / size)
        if size != self._size:
            lagged += (size - self._size) / (2 * size) * self._bend
        if bend_weight:
            known -= bend_weight * lagged
        guess = self._u + size * (self._slope + (size + self._size) * self._bend)
        u = solver.solve(self._matrices.csr[0] @ known, guess)
        self._slope = (u - self._u) / size
        self._bend = self._slope * (0.5 / size) + lagged
        self._u, self._size, self._time = u, size, self._time + size
        self.recorder.add(self._time, u)


class L1(Stepper):
    """The L1 scheme, with its whole history."""

    rate = 2 - ORDER
    _history: Callable = _WholeHistory

    def run(self, matrices: Matrices, settings: Settings, budget: Budget) -> np.ndarray:
        """The fields at the benchmark's times."""
        march = _March(matrices, settings, self._history, budget)
        for size, count in blocks(settings):
            march.block(size, count)
        return march.recorder.fields

    def tune(self, trial: Trial, target: float) -> Settings:
        """Also find how few multigrid cycles a step needs, from an extrapolated guess."""
        settings = super().tune(trial, target)
        for cycles in (1, 2, 3, 4, 6, 10):
            iterative = settings | {"solver": "multigrid", "cycles": cycles}
            if trial.error(self.run, iterative) <= target:
                return iterative
        raise RuntimeError(f"multigrid does not reach {target:g}, though a direct solver does")

    def fastest(self, matrices: Matrices, settings: Settings) -> Settings:
        """Time each solver's set-up and step, and take the cheapest for the whole grid."""
        sizes = step_sizes(settings)
        shift, solves = np.median(sizes) ** -ORDER, len(sizes) / len(blocks(settings))
        solver = cheapest(matrices, SOLVERS, shift, solves=solves, cycles=settings["cycles"])
        return settings | {"solver": solver}


class SecondOrder(L1):
    """The L1-2 scheme, with a sum-of-exponentials history."""

    rate = 3 - ORDER
    deepening = rate - 1  # the first block is uniform, and so only of first order
    _history = _Exponentials
