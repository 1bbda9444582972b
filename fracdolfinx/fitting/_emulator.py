"""A cheap stand-in for a model, among the parameters that its data allow."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist

from fracdolfinx._errors import InputError

_log = logging.getLogger(__name__)

_MOST_FURTHER_TRIES = 120  # a choice: about as many solves as a whole fit takes
_NARROWEST = 1e-12  # spread of a coordinate, which is about its rounding


class Emulator:
    """A quadratic through some solves, plus cubic splines that make it exact at each.

    Distances count in units of the spread of ``typical`` points. ``model`` gives a flat array, or
    None where it fails.

    Attributes:
        points, values: Where it has solved, and what it found.
        failures: Where the model failed.
    """

    def __init__(
        self, model: Callable[[np.ndarray], np.ndarray | None], typical: np.ndarray
    ) -> None:
        self._model, self._centre = model, typical.mean(axis=0)
        covariance = np.atleast_2d(np.cov(typical.T)) + _NARROWEST**2 * np.eye(len(self._centre))
        self._whitening = np.linalg.inv(np.linalg.cholesky(covariance)).T
        self.points, self.values, self.failures = (list[np.ndarray]() for _ in range(3))
        self._spline: RBFInterpolator | None = None
        self._tries = 0

    @property
    def fewest(self) -> int:
        """Solves: those for a quadratic, and as many more as there are parameters."""
        count = len(self._centre)
        return (count + 1) * (count + 2) // 2 + count

    @property
    def is_spent(self) -> bool:
        return self._tries >= self.fewest + _MOST_FURTHER_TRIES

    def farthest(self, candidates: np.ndarray, count: int) -> np.ndarray:
        """Those that leave the smallest gaps, beside the points that it has tried."""
        places, chosen = self._places(candidates), []
        gaps = cdist(places, self._places(np.array([*self.points, *self.failures]))).min(axis=1)
        for _ in range(count):
            chosen.append(int(gaps.argmax()))
            gaps = np.minimum(gaps, np.linalg.norm(places - places[chosen[-1]], axis=1))
        return candidates[list(dict.fromkeys(chosen))]

    def start(self, best: np.ndarray, values: np.ndarray, candidates: np.ndarray) -> None:
        """Make the fewest solves, beside that at the best point, whose values are known."""
        self.points.append(best)
        self.values.append(values)
        while len(self.points) < self.fewest:
            if self.is_spent:
                raise InputError("the model fails close to its fitted values; narrow the bounds")
            self.add(self.farthest(candidates, self.fewest - len(self.points)))

    def add(self, points: Iterable[np.ndarray]) -> None:
        for point in points:
            self._tries += 1
            if any(np.array_equal(point, known) for known in self.points):
                continue
            if (found := self._model(point)) is None:
                self.failures.append(point)
            else:
                self.points.append(point)
                self.values.append(found)
        _log.debug("the emulator has %d solves", len(self.points))
        self._spline = None

    def weights(self, points: np.ndarray) -> np.ndarray:
        """As [point, solve]. Their product with the values is its guess."""
        if self._spline is None:
            known = self._places(np.array(self.points))
            self._spline = RBFInterpolator(known, np.eye(len(known)), kernel="cubic", degree=2)
        return np.asarray(self._spline(self._places(points)))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(self.weights(points) @ np.array(self.values))

    def works_at(self, points: np.ndarray) -> np.ndarray:
        """Whether the nearest point that it has tried was no failure."""
        if not self.failures:
            return np.ones(len(points), dtype=bool)
        tried = self._places(np.array([*self.points, *self.failures]))
        return np.asarray(cdist(self._places(points), tried).argmin(axis=1) < len(self.points))

    def tested(self, candidates: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Solve where it knows least. Return those solves, and what it had guessed for them."""
        points, known = self.farthest(candidates, count), len(self.points)
        guesses = dict(zip(map(np.ndarray.tobytes, points), self(points), strict=True))
        self.add(points)
        guessed = [guesses[point.tobytes()] for point in self.points[known:]]
        return np.array(self.values[known:]), np.array(guessed)

    def _places(self, points: np.ndarray) -> np.ndarray:
        return np.asarray((points - self._centre) @ self._whitening)
