"""The few vectors that are enough to read a stage that has ended.

A basis must hold the solution at all frequencies, to the accuracy that later stages need, and six
more columns for its check. The solution's own path through the stage fills only half of that
space. So the small model keeps all of its columns, but large vectors are kept for the path alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from fracdolfinx._reduction.small import readings
from fracdolfinx._reduction.small.response import Response
from fracdolfinx._temporal.data.timeline import FLOOR
from fracdolfinx._temporal.dense import TINY, losses_by_rank

_SAMPLES_PER_COLUMN = 3  # evenly spaced; a front that needs m columns crosses under m of its widths
_EARLIEST, _EARLY_SAMPLES = 1e-2, 20  # a fraction of the shortest lag; spaced geometrically


class Thinning(NamedTuple):
    """The kept vectors Z = ``mixtures`` W of a basis W, for which W ≈ ``coordinates`` Z."""

    mixtures: np.ndarray
    coordinates: np.ndarray

    def lost(self, amplitudes: np.ndarray) -> np.ndarray:
        """The part of amplitudes [..., column] that the kept vectors do not hold."""
        return np.asarray(amplitudes - amplitudes @ self.coordinates @ self.mixtures)


def thinning_of(response: Response, allowed: float) -> Thinning | None:
    """One that holds u and the stored amounts to a relative error of ``allowed``, if any may.

    Lifts, carrying vectors and free columns never mix, so that Dirichlet values stay exact.
    """
    setting, projection = response.setting, response.projection
    # Samples could miss part of a signal or of a wave, and the norm does not see a constraint.
    is_smooth = setting.has_constant_inputs and not any(law.oscillates for law in setting.laws)
    if not is_smooth or projection.has_constraints or projection.size == 0:
        return None
    lifts = sum(setting.timeline.inputs[index].lifts for index in setting.inputs)
    scales = np.where(projection.scales > 0, projection.scales, 1.0)
    with np.errstate(all="ignore"):
        path = np.vstack([_path(response), _past(response)]) * scales
    if not np.isfinite(path).all():
        return None
    directions = linalg.block_diag(
        np.eye(lifts),
        _leading_directions(path[:, lifts : projection.prescribed], allowed),
        _leading_directions(path[:, projection.prescribed :], allowed),
    )
    return Thinning(directions / scales, (directions * scales).T)


def _leading_directions(rows: np.ndarray, allowed: float) -> np.ndarray:
    """The fewest orthonormal ones that hold each row to a length of ``allowed``."""
    left, singular, right = linalg.svd(rows, full_matrices=False, lapack_driver="gesvd")
    return np.asarray(right[losses_by_rank(left, singular) > allowed])


def _path(response: Response) -> np.ndarray:
    """Amplitudes [sample, column] of u, its integral and each term's amount, over their norms."""
    setting, projection = response.setting, response.projection
    evenly = np.linspace(0, setting.lags.last, _SAMPLES_PER_COLUMN * projection.size)[1:]
    lags = np.append(_early_lags(response), evenly)
    # A copy, since the rules for early lags would else be kept for as long as the solution.
    sampler = Response(setting, projection)
    fields = sampler.read(lags, _sampled, (2 + len(setting.laws), projection.size)).values
    norms = projection.norms(fields)
    sizes = np.maximum(norms, FLOOR * norms.max(axis=0) + TINY)
    return np.concatenate(fields / sizes[..., None])


def _sampled(response: readings.Transformed) -> np.ndarray:
    """The integral holds what passes before the first sample, which a budget must count."""
    state = readings.state(response)
    return np.hstack([state, state / response.s[:, None, None], readings.held(response)])


def _past(response: Response) -> np.ndarray:
    """The same of what the history holds and releases, which a flux or a budget reads too."""
    setting, projection = response.setting, response.projection
    if (history := setting.history) is None:
        return np.zeros((0, projection.size))
    s = (1 + 1j) / _early_lags(response)
    past = np.concatenate(history.past(setting.laws, setting.kernels, s, side=0))
    rows = np.vstack([history.held[0], past.real, past.imag])
    rows = np.pad(rows, ((0, 0), (0, projection.size - rows.shape[1])))
    return np.asarray(rows / (projection.norms(rows)[:, None] + TINY))


def _early_lags(response: Response) -> np.ndarray:
    shortest, longest = response.setting.lags
    return np.geomspace(_EARLIEST * shortest, longest, _EARLY_SAMPLES)
