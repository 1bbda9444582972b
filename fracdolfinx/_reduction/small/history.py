"""All that a stage needs to know of those before it.

Let g(s)/s ≈ c + Σ_r w_r / (s + r). Restarting at a time t₁, the past acts on each term as the load

    C_j · past_j(s),    past_j(s) = g_j(s)/s · u(t₁) − Σ_r w_jr / (s + r) · ∫ exp(−r (t₁ − t)) du(t)

Mass that entered through h(s), as u0 and injections do, also goes on acting, as Σ_r e_r / (s + r)
times its load, where e_r is what has entered, faded at the rate r and weighted by h's own w_r.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fracdolfinx._temporal.data.timeline import Timeline
from fracdolfinx._temporal.laws.kernels import Kernels, frequencies_of, kernels_of
from fracdolfinx._temporal.laws.storage import Laws

# Each point gives two rows, and a decade of s holds about five independent ones at 1e-12.
_EFFECTS_PER_DECADE = 3


class History(NamedTuple):
    """In the coordinates of some columns and loads. A side is the solution, or its check."""

    state: np.ndarray  # [side, column]: u(t₁)
    held: np.ndarray  # [side, term, column]: the mobile and immobile amount
    changes: np.ndarray  # [side, rate, column]: ∫ exp(−rate · age) du
    entered: np.ndarray  # [term, rate, load]: the e_r

    def mapped(self, columns: np.ndarray, loads: np.ndarray) -> History:
        """The solution's side, twice, in other coordinates, by the matrices [old, new]."""
        fields = (part[[0, 0]] @ columns for part in (self.state, self.held, self.changes))
        state, held, changes = fields
        return History(state, held, changes, self.entered @ loads)

    def behind(self, columns: int, loads: int) -> History:
        """On a basis that has so many other columns and loads in front."""

        def padded(array: np.ndarray, count: int) -> np.ndarray:
            return np.concatenate([np.zeros((*array.shape[:-1], count)), array], axis=-1)

        state, held, changes = (padded(x, columns) for x in (self.state, self.held, self.changes))
        return History(state, held, changes, padded(self.entered, loads))

    def past(self, laws: Laws, kernels: Sequence[Kernels], s: np.ndarray, side: int) -> np.ndarray:
        """past_j(s), as [term, node, column]."""
        weights = np.array([kernel.storage.weights for kernel in kernels])
        used = weights.any(axis=0)  # without memory, none of some hundred rates is
        poles = 1 / (s[:, None] + kernels[0].storage.rates[used])
        return np.array(
            [
                np.outer(law.g(s) / s, self.state[side])
                - poles @ (own[used, None] * self.changes[side, used])
                for law, own in zip(laws, weights, strict=True)
            ]
        )

    def tails(self, rates: np.ndarray, s: np.ndarray) -> np.ndarray:
        """Σ_r e_r / (s + r), as [term, node, load]."""
        used = self.entered.any(axis=(0, 2))
        return 1 / (s[:, None] + rates[used]) @ self.entered[:, used]


class Effects(NamedTuple):
    """What a history would make of u later, at lags of all scales, if K were zero.

    K only damps these, so they are the measure of a history and of its error. Each row is s û(s),
    in the units of u.
    """

    fields: np.ndarray  # [side, row, column]
    loads: np.ndarray  # [row, load]


def effects_of(history: History, laws: Laws, timeline: Timeline, time: float) -> Effects:
    """The effects of the history at a time. Immobile water adds a row for its amount."""
    kernels = [kernels_of(law, timeline.remembered) for law in laws]
    s = frequencies_of(timeline.remembered, _EFFECTS_PER_DECADE)
    gains = np.array([s / law.alone.g(s) for law in laws])[:, :, None]

    def rows(values: np.ndarray) -> np.ndarray:
        return np.concatenate([*(gains * values).real, *(gains * values).imag])

    def fields(side: int) -> np.ndarray:
        amounts = [
            held / law.total_over_mobile(np.array([time]))
            for law, held in zip(laws, history.held[side], strict=True)
            if law.has_immobile_water
        ]
        past = history.past(laws, kernels, s, side)
        return np.vstack([history.state[side], *amounts, rows(past)])

    tails = history.tails(kernels[0].storage.rates, s)
    return Effects(np.array([fields(0), fields(1)]), rows(tails))
