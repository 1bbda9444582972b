"""From time steps to stages: like steps are joined, and a moving water table divides them again."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fracdolfinx.sites._modflow.grid import ModelGrid
from fracdolfinx.sites._modflow.listed import Listed, Lists
from fracdolfinx.sites._modflow.simulation import STORAGE, Simulation
from fracdolfinx.sites._modflow.steps import Step

_SPECIFIED = {"wel", "rch"}  # packages whose every rate counts by itself, however small it is
_ROUNDING = 1e-6  # of the largest flow: what MODFLOW's solver may leave where no water moves
_THIN = 0.3  # of the usual saturated thickness; a thinner column's changes count against that much
_BRIEF = 0.1  # of a stage: a mixed volume that is renewed sooner has no memory of its size


class Stage(NamedTuple):
    """The means of some steps, with the same attributes."""

    start: float
    length: float
    flows: np.ndarray
    lists: Lists
    thickness: tuple[np.ndarray, np.ndarray]
    sizes: tuple[np.ndarray, np.ndarray]


class Joined(NamedTuple):
    """With the mean heads from some times on: those of each stage within each stress period."""

    stages: list[Stage]
    heads: dict[float, np.ndarray]


def joined(steps: Iterable[Step], simulation: Simulation, tol: float) -> Joined:
    """A step joins a stage if it is within twice ``tol`` of its first step and of its mean.

    Flows that drift are then within ``tol`` of the mean.
    """
    found, first, last, since = Joined([], {}), None, None, 0.0
    for step in steps:
        so_far: list[Step | Stage] = [first, found.stages[-1]] if first else []
        if (
            last
            and _goes_on(step, last, tol)
            and all(_is_alike(step, x, simulation, 2 * tol) for x in so_far)
        ):
            found.stages[-1] = _with(found.stages[-1], step)
        else:
            found.stages.append(
                Stage(step.start, step.length, step.flows, step.lists, step.thickness, step.sizes)
            )
            first = step
        if last is None or first is step or step.period != last.period:
            found.heads[since := step.start] = step.heads
        else:
            share = step.length / (step.start + step.length - since)
            found.heads[since] = _mean(found.heads[since], step.heads, share)
        last = step
    return found


def _with(stage: Stage, step: Step) -> Stage:
    length = stage.length + step.length
    share = step.length / length if length else 1.0
    return Stage(
        stage.start,
        length,
        _mean(stage.flows, step.flows, share),
        {
            k: Listed(x.keys, _mean(x.values, step.lists[k].values, share))
            for k, x in stage.lists.items()
        },
        (stage.thickness[0], step.thickness[1]),
        (stage.sizes[0], step.sizes[1]),
    )


def _mean(so_far: np.ndarray, more: np.ndarray, share: float) -> np.ndarray:
    return np.asarray(so_far + share * (more - so_far))


def _goes_on(step: Step, last: Step, tol: float) -> bool:
    """Whether it starts with the thickness with which the last one has ended."""
    left = last.thickness[1]
    return not _differs(step.thickness[0], left, _THIN * _usual(left), tol)


def _is_alike(step: Step, first: Step | Stage, simulation: Simulation, tol: float) -> bool:
    """Storage is not compared, since it follows from all other flows."""
    if step.lists.keys() != first.lists.keys():
        return False
    noise = _ROUNDING * np.abs(first.flows).max(initial=0)
    for key, (keys, values) in step.lists.items():
        (what, name), before = key, first.lists[key]
        if not np.array_equal(keys, before.keys):
            return False
        if what == "concentration":
            floor = np.abs(before.values).max(initial=0) * tol
        elif name == STORAGE:
            continue
        elif what == "water" and simulation.packages[name].kind in _SPECIFIED:
            floor = 0.0
        else:
            floor = _usual(before.values) + noise / tol
        if _differs(values, before.values, floor, tol):
            return False
    return not _differs(step.flows, first.flows, _usual(first.flows), tol)


def _usual(values: np.ndarray) -> float:
    return float(np.abs(values).sum() / max(np.count_nonzero(values), 1))


def _differs(values: np.ndarray, before: np.ndarray, floor: float, tol: float) -> bool:
    return bool((np.abs(values - before) > tol * np.maximum(np.abs(before), floor)).any())


def mean_thickness(stages: Sequence[Stage]) -> np.ndarray:
    lengths = np.array([stage.length for stage in stages])
    weights = lengths / lengths.sum() if lengths.any() else np.ones(1)
    return np.asarray(
        sum(w * np.add(*x.thickness) / 2 for w, x in zip(weights, stages, strict=True))
    )


def divided(stage: Stage, grid: ModelGrid, inflows: np.ndarray, tol: float) -> Iterator[Stage]:
    """So that no volume changes by more than √tol / 2 within a part.

    A fixed volume stands for one that changes evenly, with an error of the second order in that
    change, which is then below tol / 4. ``inflows`` are those of the mixed volumes.
    """
    first, last = (grid.by_place(thickness).sum(axis=0) for thickness in stage.thickness)
    of_columns = _relative_changes(first, last, _THIN * _usual(first + last) / 2)
    largest = np.maximum(*stage.sizes)
    of_volumes = _relative_changes(*stage.sizes, _THIN * largest + np.finfo(float).tiny)
    is_slow = largest > _BRIEF * stage.length * np.abs(inflows)
    count = int(np.append(of_columns, of_volumes[is_slow]).max() / (tol**0.5 / 2)) + 1
    if count == 1:
        yield stage
        return
    thickness, sizes = (np.linspace(*ends, count + 1) for ends in (stage.thickness, stage.sizes))
    for n in range(count):
        yield stage._replace(
            start=stage.start + n * stage.length / count,
            length=stage.length / count,
            thickness=(thickness[n], thickness[n + 1]),
            sizes=(sizes[n], sizes[n + 1]),
        )


def _relative_changes(first: np.ndarray, last: np.ndarray, floor: np.ndarray | float) -> np.ndarray:
    return np.asarray(np.abs(last - first) / np.maximum(np.minimum(first, last), floor))
