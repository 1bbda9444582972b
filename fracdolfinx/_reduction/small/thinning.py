"""The few vectors that are enough to read a stage that has ended.

A basis must hold the solution at all frequencies, to the accuracy that later stages need, and six
more columns for its check. The solution's own path through the stage needs far fewer. So the
small model keeps all of its columns, but large vectors are kept for the path alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from fracdolfinx._reduction.small import readings
from fracdolfinx._reduction.small.projection import Projection
from fracdolfinx._reduction.small.response import Response, Setting
from fracdolfinx._temporal.data.timeline import FLOOR
from fracdolfinx._temporal.dense import TINY, losses_by_rank

# Once evenly in the lag, and once in its logarithm. A path in m columns has under m features.
_SAMPLES_PER_COLUMN = 3
_EARLIEST = 1e-2  # of the shortest lag; a tenth of it costs two more rules, and adds few vectors


class Thinning(NamedTuple):
    """The mixtures Z = ``mixtures`` W of a basis W, for which W ≈ ``coordinates`` Z."""

    mixtures: np.ndarray
    coordinates: np.ndarray

    def kept(self, basis: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Z, and then an envelope: the most that a unit of norm in the basis is at each unknown.

        Without that, a probe's error would seem to vanish wherever all of Z does.
        """
        envelope = np.sqrt(np.einsum("ji,ji,j->i", basis, basis, 1 / (scales**2 + TINY)))
        return np.vstack([self.mixtures @ basis, envelope])

    def lost(self, amplitudes: np.ndarray) -> np.ndarray:
        """The part of amplitudes [..., column] that the kept vectors do not hold."""
        return np.asarray(amplitudes - amplitudes @ self.coordinates @ self.mixtures)


def thinning_of(response: Response, allowed: float) -> Thinning | None:
    """One that holds all readings to a relative error of ``allowed``, if that drops any vector.

    Lifts, carrying vectors and free columns never mix, so that Dirichlet values stay exact.
    """
    setting, projection = response.setting, response.projection
    if not _may_thin(setting, projection):
        return None
    with np.errstate(all="ignore"):
        samples = np.vstack([_path(setting, projection), _past(setting, projection)])
    if not np.isfinite(samples).all():
        return None
    lifts = Thinning(np.eye(setting.lifts), np.eye(setting.lifts))
    carried, free = (
        _among(columns, samples, response, allowed)
        for columns in (slice(setting.lifts, projection.prescribed), projection.free())
    )
    thinning = Thinning(*(linalg.block_diag(*x) for x in zip(lifts, carried, free, strict=True)))
    return thinning if len(thinning.mixtures) + 1 < projection.size else None


def _may_thin(setting: Setting, projection: Projection) -> bool:
    """Samples could miss part of a signal or of a wave, and no one norm fits several fields."""
    is_smooth = setting.has_constant_inputs and not any(law.oscillates for law in setting.laws)
    is_one_field = not projection.has_constraints and projection.species is None
    return is_smooth and is_one_field and projection.size > projection.prescribed


def _among(columns: slice, samples: np.ndarray, response: Response, allowed: float) -> Thinning:
    """The fewest mixtures of some columns that hold their part of each sample.

    A flux applies K to what is lost, and sums that over the stage. So a mode with the eigenvalue λ
    counts with its energy 1 + λ / g, times that of the slowest mode, by which a boundary feels it.
    """
    if columns.start == columns.stop:
        return Thinning(np.zeros((0, 0)), np.zeros((0, 0)))
    setting, projection = response.setting, response.projection
    own = (matrix[columns, columns] for matrix in (projection.gram, projection.stiffness))
    gram, stiffness = ((matrix + matrix.T) / 2 for matrix in own)
    eigenvalues, modes = linalg.eigh(stiffness, gram)
    slowest_storage = min(law.eigenvalue_at(setting.lags.last) for law in setting.laws)
    energies = 1 + np.abs(eigenvalues) / slowest_storage
    weights = np.sqrt(energies * energies.min())
    to_weighted, from_weighted = gram @ modes * weights, (modes / weights).T
    left, singular, right = linalg.svd(
        samples[:, columns] @ to_weighted, full_matrices=False, lapack_driver="gesvd"
    )
    directions = right[losses_by_rank(left, singular) > allowed]
    return Thinning(directions @ from_weighted, to_weighted @ directions.T)


def _path(setting: Setting, projection: Projection) -> np.ndarray:
    """Amplitudes [sample, column] of u, its integral and each term's amount, over their norms."""
    count = _SAMPLES_PER_COLUMN * projection.size
    lags = np.append(_geometric_lags(setting, count), np.linspace(0, setting.lags.last, count)[1:])
    # A response of its own, since the rules for early lags would else be kept for ever.
    sampler = Response(setting, projection)
    fields = sampler.read(lags, _sampled, (2 + len(setting.laws), projection.size)).values
    norms = projection.norms(fields)
    sizes = np.maximum(norms, FLOOR * norms.max(axis=0) + TINY)
    # Before the shortest lag, a sample counts only for the short time that it lasts.
    sizes /= np.sqrt(np.minimum(lags / setting.lags.first, 1))[:, None]
    return np.concatenate(fields / sizes[..., None])


def _sampled(response: readings.Transformed) -> np.ndarray:
    """The integral holds what passes before the first sample, which a budget must count."""
    state = readings.state(response)
    return np.hstack([state, state / response.s[:, None, None], readings.held(response)])


def _past(setting: Setting, projection: Projection) -> np.ndarray:
    """Amplitudes of what a history holds and releases, over their norms. A flux reads these too."""
    if (history := setting.history) is None:
        return np.zeros((0, projection.size))
    s = (1 + 1j) / _geometric_lags(setting, _SAMPLES_PER_COLUMN * projection.prescribed)
    past = np.concatenate(history.past(setting.laws, setting.kernels, s, side=0))
    rows = np.vstack([history.held[0], past.real, past.imag])
    rows = np.pad(rows, ((0, 0), (0, projection.size - rows.shape[1])))
    return np.asarray(rows / (projection.norms(rows)[:, None] + TINY))


def _geometric_lags(setting: Setting, count: int) -> np.ndarray:
    return np.geomspace(_EARLIEST * setting.lags.first, setting.lags.last, count)
