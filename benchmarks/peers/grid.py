"""Graded time grids, the search for the best one, and reading fields between their steps."""

from abc import ABC, abstractmethod
from collections import deque

import numpy as np

from benchmarks.linear import Matrices
from benchmarks.peers.trial import Settings, Trial
from benchmarks.timing import Budget
from benchmarks.work import TIMES

_BUSIEST = 0.08  # the time at which the slowest mode falls, and steps matter most


def blocks(settings: Settings) -> list[tuple[float, int]]:
    """A step size and a number of steps for each octave of time, so that set-ups are reused."""
    ends = TIMES[-1] / 2.0 ** np.arange(settings["octaves"], -1, -1)
    shares = np.minimum(
        (ends / _BUSIEST) ** settings["rise"], (_BUSIEST / ends) ** settings["fall"]
    )
    counts = np.ceil(settings["steps"] * shares / shares.sum()).astype(int)
    return list(zip((np.diff(ends, prepend=0) / counts).tolist(), counts.tolist(), strict=True))


def step_sizes(settings: Settings) -> np.ndarray:
    """The size of every step."""
    sizes, counts = zip(*blocks(settings), strict=True)
    return np.repeat(sizes, counts)


class Stepper(ABC):
    """A method on such a grid, whose error falls as the number of steps to the power `rate`."""

    rate: float
    octaves: tuple[int, ...] = (24, 21, 27, 30)  # the choices for a grid of few steps
    deepening = 0.0  # the octaves to add for each doubling of the steps

    @abstractmethod
    def run(self, matrices: Matrices, settings: Settings, budget: Budget) -> np.ndarray:
        """The fields at the benchmark's times."""

    def tune(self, trial: Trial, target: float) -> Settings:
        """Find the best grading with few steps, then the fewest steps that reach the target."""
        error, settings = self._grading(trial, target)
        enough = []
        for _ in range(7):
            factor = min((error / (0.8 * target)) ** (1 / self.rate), 30)
            octaves = settings["octaves"] + round(self.deepening * np.log2(factor))
            settings = settings | {"steps": int(settings["steps"] * factor) + 1, "octaves": octaves}
            if (error := trial.error(self.run, settings)) <= 0.9 * target:
                enough.append(settings)
                if error > 0.6 * target:
                    break
        if not enough:
            raise RuntimeError(f"{settings['steps']} steps reach only {error:.1e}, not {target:g}")
        return min(enough, key=lambda settings: settings["steps"])

    def _grading(self, trial: Trial, target: float) -> tuple[float, Settings]:
        """Improve one parameter of the grid at a time."""
        shapes: dict[str, tuple[float, ...]] = {"octaves": self.octaves}
        shapes |= {"rise": (0.2, 0.1, 0.15, 0.3), "fall": (0.3, 0.1, 0.6, 0.9)}
        settings: Settings = {key: values[0] for key, values in shapes.items()}
        settings |= {"steps": min(500, round(20 * target**-0.4)), "target": target}
        settings |= {"solver": "cholmod", "cycles": 1}
        error = trial.error(self.run, settings)
        for key, values in shapes.items():
            for value in values[1:]:
                if (other := trial.error(self.run, settings | {key: value})) < error:
                    error, settings = other, settings | {key: value}
        return error, settings


class Recorder:
    """Fields at the benchmark's times, by cubic interpolation of the latest steps."""

    def __init__(self, u0: np.ndarray) -> None:
        self.fields, self._count = np.full((len(TIMES), len(u0)), np.nan), 0
        self._latest = deque([(0.0, u0)], maxlen=4)

    def add(self, t: float, u: np.ndarray) -> None:
        """Take the next step's field, which must not change afterwards."""
        self._latest.append((t, u))
        while self._count < len(TIMES) and TIMES[self._count] <= t * (1 + 1e-9):
            wanted, nodes = TIMES[self._count], [node for node, _ in self._latest]
            self.fields[self._count] = sum(
                np.prod([(wanted - other) / (node - other) for other in nodes if other != node]) * v
                for node, v in self._latest
            )
            self._count += 1
