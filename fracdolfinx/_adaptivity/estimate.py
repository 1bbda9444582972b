"""The error of a trial, from its distance to another whose degree differs by one."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import basix
import numpy as np

from fracdolfinx._adaptivity.samples import CellSamples
from fracdolfinx._adaptivity.trial import Column, Pair, Request, Trial
from fracdolfinx._solution import trajectory_of
from fracdolfinx._space.elements.points import locate
from fracdolfinx._space.elements.sampling import position_sampler
from fracdolfinx._space.reading.bounds import UNBOUNDED
from fracdolfinx._temporal.data.timeline import time_since

FIELDS = "fields"  # their name among the columns
FLOOR = 1e-3  # of what is usual: the least size that an error counts against
_OF_STEPS = 0.1  # of tol; the error of time steps lies at the fronts, and not where u is faint
_OF_COARSE = 1.25  # the coarser trial's error over that distance, as the finer one has some too
_IN_A_POINT = 1.6  # times that of a field: beside a clay's corner, a degree gains only 1.5
_AROUND = 0.25  # of the way from a probe to the corners of its cell, where trials are compared too
_SPREAD_TIMES, _EARLIEST_TIMES = 12, 4  # at which fields are compared; the latter follow jumps
_SCALE_TIMES = 4  # at which the usual concentration is read, if no field is compared


class MeshError(NamedTuple):
    """Relative errors.

    Attributes:
        columns: Each one's at the request's times, over its scale.
        scales: Each one's peak, or its floor.
        fields: In the L1 norm, as [time, component], at the ``field_times``.
        bias: That of the request, which is within bounds up to 1.
    """

    columns: Mapping[str, np.ndarray]
    scales: Mapping[str, float]
    field_times: np.ndarray
    fields: np.ndarray
    bias: float = 0.0

    def by_name(self) -> dict[str, float | None]:
        """The largest of each column, and of the fields."""
        found: dict[str, float | None] = {
            n: float(x.max(initial=0)) for n, x in self.columns.items()
        }
        if self.fields.size:
            return found | {FIELDS: max(float(self.fields.max()), found.get(FIELDS) or 0.0)}
        return {FIELDS: None} | found

    @property
    def worst(self) -> tuple[str, float]:
        errors = ((name, error or 0.0) for name, error in self.by_name().items())
        return max(errors, key=lambda item: item[1])

    def excess(self, mesh_tol: float) -> float:
        """How many times too large the worst is."""
        return max(self.worst[1] / mesh_tol, self.bias)


def error_per_distance(degree: int) -> float:
    """The error at this degree, over the distance to the degree below.

    Where a degree gains a factor q, that is 1 / (q − 1). On benchmarks/random_sites, three in
    four errors are below these values.
    """
    return 0.5 if degree <= 3 else 0.75


def estimate(request: Request, pair: Pair, *, of_fine: bool) -> MeshError:
    """Collective. That of the finer trial, or else of the coarser one."""
    coarse, fine, _ = pair
    kept, factor = (fine, error_per_distance(fine.degree)) if of_fine else (coarse, _OF_COARSE)
    # The error in time is noise here, and must not pass for that of the mesh.
    trajectory = trajectory_of(kept.solution)
    noise = trajectory.timeline.tol * (_OF_STEPS if trajectory.engine == "steps" else 1)
    floor = max(FLOOR, noise / request.mesh_tol)
    times = _compared_times(request.field_times, kept)
    usual, fields = _of_fields(pair, kept, times, request.times, factor, floor)
    scales = {
        name: max(_peak(column), _floor(column, fine, usual, floor, request.limit))
        for name, column in fine.columns.items()
    }
    errors = _of_columns(pair, kept, request.times, factor * (_IN_A_POINT if of_fine else 1))
    columns = {name: _ratio(errors[name], scales[name]) for name in errors}
    bias = factor * request.bias(coarse, fine) if request.bias else 0.0
    found = MeshError(columns, scales, times, fields, bias)
    return MeshError(*fine.data.mesh.comm.bcast(found))  # so that all ranks decide alike


def _of_fields(
    pair: Pair, kept: Trial, times: np.ndarray, others: np.ndarray, factor: float, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each component's usual concentration, and the relative errors as [time, component].

    Without times, that concentration is read at some of the ``others``.
    """
    coarse, fine, descent = pair
    scale_times = times if times.size else spread(others, _SCALE_TIMES)
    samples = CellSamples(fine.data.mesh, fine.degree)
    count = fine.solution.function_space.value_size
    low, high = np.transpose(kept.bounds or [UNBOUNDED] * count)
    norms, squares, errors = np.zeros((3, len(scale_times), count))
    for row, t in enumerate(scale_times.tolist()):
        of_fine = samples.of(fine.solution(t))
        norms[row], squares[row] = samples.integral(np.abs(of_fine)), samples.integral(of_fine**2)
        if times.size:
            of_coarse = samples.of(coarse.solution(t), descent)
            values = of_fine if kept is fine else of_coarse
            distances = _distances(values, of_fine - of_coarse, factor, low, high)
            errors[row] = samples.integral(distances)
    sizes = np.maximum(norms, floor * norms.max(axis=0, initial=0))
    # The concentration that the usual gram of solute finds itself in.
    usual = _ratio(squares, sizes).max(axis=0, initial=0)
    return usual, _ratio(errors, sizes)[: len(times)]


def _of_columns(pair: Pair, kept: Trial, times: np.ndarray, factor: float) -> dict[str, np.ndarray]:
    """Their absolute errors."""
    errors, around = {}, _changes_around(pair, times)
    for name, column in kept.columns.items():
        change = pair.fine.columns[name].values - pair.coarse.columns[name].values
        change = np.maximum(np.abs(change), around.get(name, 0))
        errors[name] = _distances(column.values, change, factor, *column.bounds)
    return errors


def spread(values: np.ndarray, count: int) -> np.ndarray:
    """At most so many, evenly chosen, with the first and the last."""
    places = np.linspace(0, len(values) - 1, min(count, len(values)))
    return values[np.rint(places).astype(int)]


def _compared_times(times: np.ndarray, trial: Trial) -> np.ndarray:
    """A field is steepest just after a jump, and its error changes slowly between them."""
    jumps = np.append(0.0, np.sort(trajectory_of(trial.solution).timeline.jumps.times))
    earliest = times[np.argsort(time_since(jumps, times))[:_EARLIEST_TIMES]]
    return np.union1d(earliest, spread(times, _SPREAD_TIMES))


def _changes_around(pair: Pair, times: np.ndarray) -> dict[str, np.ndarray]:
    """Two trials may agree in a point by chance, but hardly all around it."""
    probes = {name: column for name, column in pair.fine.columns.items() if column.is_value}
    if not probes:
        return {}
    mesh, points = pair.fine.data.mesh, np.vstack([column.places for column in probes.values()])
    located, corners = locate(mesh, points), basix.geometry(mesh.basix_cell())
    near = located.reference[:, None] + _AROUND * (corners - located.reference[:, None])
    around = np.zeros((len(points), len(corners), 3))
    if len(near):
        around[located.indices] = position_sampler(mesh, near)(located.cells)
    around = mesh.comm.allreduce(around).reshape(-1, 3)
    one, other = (trial.solution.probe(around, times) for trial in (pair.coarse, pair.fine))
    changes = np.abs(one - other).reshape(len(times), len(points), len(corners), -1).mean(axis=2)
    return {name: changes[:, n, c.component] for n, (name, c) in enumerate(probes.items())}


def _distances(
    values: np.ndarray,
    changes: np.ndarray,
    factor: float,
    low: np.ndarray | float,
    high: np.ndarray | float,
) -> np.ndarray:
    """A value outside its bounds is at least that far off."""
    return np.maximum(factor * np.abs(changes), np.abs(values - np.clip(values, low, high)))


def _floor(column: Column, trial: Trial, usual: np.ndarray, floor: float, limit: float) -> float:
    if column.size is not None:
        return floor * column.size
    alike = (
        c for c in trial.columns.values() if c.size is None and c.component == column.component
    )
    return min(floor * max([usual[column.component], *map(_peak, alike)]), limit)


def _peak(column: Column) -> float:
    return float(np.abs(column.values).max(initial=0))


def _ratio(errors: np.ndarray, sizes: np.ndarray | float) -> np.ndarray:
    """Nothing is no error of nothing, and a value that is not finite has any error."""
    with np.errstate(all="ignore"):
        return np.where(
            errors == 0, 0, np.nan_to_num(errors / sizes, nan=math.inf, posinf=math.inf)
        )
