"""From the bases of one stage to the few vectors that carry its history into the next."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fracdolfinx._reduction.small.history import History
from fracdolfinx._reduction.small.response import Response
from fracdolfinx._temporal.dense import quadratic_norms


class Carriers(NamedTuple):
    """A few vectors, as the reduced model knows them.

    Attributes:
        maps: For each basis of the stage, the coordinates of its vectors in these: [old, new].
        sketches: Those of the few vectors.
    """

    maps: list[np.ndarray]
    sketches: np.ndarray


class Handover(NamedTuple):
    """The carriers of the past fields, and of the past loads."""

    fields: Carriers
    loads: Carriers


class EffectRows(NamedTuple):
    """The effects of one kind that a stage hands on: rows of amplitudes for each of its bases."""

    rows: list[np.ndarray]
    sketched: np.ndarray  # their sum over the bases, as [row, place in the sketch]

    def lost_by(self, carriers: Carriers) -> float:
        """The largest length of a row's part that the carriers do not hold.

        A length is in the norm's diagonal, which is at least half of the norm, and far more for
        a smooth vector under a viscous term.
        """
        kept = sum(rows @ matrix for rows, matrix in zip(self.rows, carriers.maps, strict=True))
        return float(quadratic_norms(self.sketched - kept @ carriers.sketches).max())


class StageEnd:
    """The sum of a stage's responses at its end.

    Attributes:
        size: The norm of the largest effect, summed over the responses.
        state_size: The same for u alone.
    """

    def __init__(self, responses: Sequence[Response]) -> None:
        self._responses = responses
        fields = [response.final_effects.fields[0] for response in responses]
        loads = [response.final_effects.loads for response in responses]
        projections = [response.projection for response in responses]
        with np.errstate(over="ignore", invalid="ignore"):
            parts = [rows @ p.sketches for rows, p in zip(fields, projections, strict=True)]
            tails = [rows @ p.load_sketches for rows, p in zip(loads, projections, strict=True)]
            self.fields = EffectRows(fields, np.sum(parts, axis=0))
            self.loads = EffectRows(loads, np.sum(tails, axis=0))
            self.size = sum(response.final_size for response in responses)
            states = zip(fields, projections, strict=True)
            self.state_size = sum(float(p.norms(rows[:1])[0]) for rows, p in states)

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(effects.sketched).all() for effects in (self.fields, self.loads))

    def handed_over(self, handover: Handover) -> tuple[History, float]:
        """The history in the carriers' coordinates, and its error: the stage's, and the loss."""
        with np.errstate(over="ignore", invalid="ignore"):
            maps = zip(self._responses, handover.fields.maps, handover.loads.maps, strict=True)
            parts = [response.final_history.mapped(*pair) for response, *pair in maps]
            history = History(*(np.sum(arrays, axis=0) for arrays in zip(*parts, strict=True)))
            lost = self.fields.lost_by(handover.fields) + self.loads.lost_by(handover.loads)
        own = sum(response.final_error for response in self._responses)
        return history, own + lost
