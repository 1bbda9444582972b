"""The mean flow of each stress period, from the budget file and the head file."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from fracdolfinx._errors import InputError
from fracdolfinx.forms._flow.water import Rates
from fracdolfinx.sites._modflow.simulation import (
    RERUN,
    STORAGE,
    WELLS,
    ModelGrid,
    Simulation,
    reading,
)

# Those of a time step: between cells, and for each package what all cells gain and then lose.
Flows = dict[str, np.ndarray]

_FACES = "FLOW-JA-FACE"
_NO_HEAD = 1e29  # MODFLOW marks dry and inactive cells with ∓1e30
_TOLERATED = 0.01  # of the water that enters and leaves: the usual bound on a model's discrepancy
_TRANSIENT = 0.01  # of that water: with less from storage, a period counts as steady
_SAME = 1e-6  # of the largest flow: periods that differ by less are one stage
_NEW_FLOW = 0.1  # a time step that is further from its period's mean so far starts a new stage
_STEADY_THICKNESS = 0.1  # by which a column's saturated thickness may differ from its mean
_FEW_COLUMNS = 0.02  # of all; so many may differ by more, as in a well's cone


class Period(NamedTuple):
    """Means over a stress period, or over a part in which its flow is nearly steady.

    Cells are MODFLOW's.

    Attributes:
        inflows: Through each of the grid's connections, into its cell.
        exchanges: By package. A cell that gains and loses water is listed for each.
        has_unsaved_steps: Whether any time step of it was not saved.
    """

    start: float
    inflows: np.ndarray
    exchanges: dict[str, Rates]
    heads: np.ndarray
    thickness: np.ndarray
    has_unsaved_steps: bool

    @property
    def turnover(self) -> float:
        """Total inflow plus total outflow."""
        return sum(np.abs(rates.values).sum() for rates in self.exchanges.values())

    @property
    def is_transient(self) -> bool:
        stored = self.exchanges.get(STORAGE)
        return stored is not None and np.abs(stored.values).sum() > _TRANSIENT * self.turnover


def read_periods(simulation: Simulation) -> list[Period]:
    """Those that last any time, or else the last one."""
    from flopy.utils import CellBudgetFile, HeadFile

    lengths = simulation.period_lengths
    starts, numbers = np.cumsum(lengths) - lengths, np.flatnonzero(lengths).tolist()
    with reading(simulation.head_file):
        heads = HeadFile(simulation.head_file, precision="double")
    with (
        closing(heads),
        reading(simulation.budget_file),
        closing(CellBudgetFile(simulation.budget_file, precision="double")) as budget,
    ):
        _check_saved(simulation, budget.headers)
        return [
            part
            for number in numbers or [len(lengths) - 1]
            for part in _parts(simulation, budget, heads, number + 1, float(starts[number]))
        ]


def mean_thickness(periods: list[Period], end: float) -> np.ndarray:
    lengths = np.diff([*(period.start for period in periods), end]) if end else None
    return np.average([period.thickness for period in periods], axis=0, weights=lengths)


def distinct(periods: list[Period]) -> list[Period]:
    """Without those that repeat the flow before them."""
    kept = periods[:1]
    for period in periods[1:]:
        size, count = np.abs(period.inflows).max(), period.heads.size
        changes = [period.inflows - kept[-1].inflows]
        for name, rates in period.exchanges.items():
            pairs = ((rates.part(sign), kept[-1].exchanges[name].part(sign)) for sign in (1, -1))
            changes += [np.bincount(*now, count) - np.bincount(*then, count) for now, then in pairs]
        if max(np.abs(change).max() for change in changes) > _SAME * size:
            kept.append(period)
    return kept


def doubts(simulation: Simulation, periods: list[Period], thickness: np.ndarray) -> Iterator[str]:
    """What makes these periods a poor account of the flow."""
    stores = [p for p in periods if STORAGE in p.exchanges and len(p.exchanges[STORAGE].cells)]
    if sampled := [period.start for period in stores if period.has_unsaved_steps]:
        yield (
            f"the transient period from t = {sampled[0]:g} has time steps that were not saved, so "
            f"its mean flow is a guess; use SAVE BUDGET ALL, {RERUN}"
        )
    grid = simulation.grid
    cells, neighbours = grid.connections
    for period in periods:
        net = np.bincount(cells, period.inflows * (cells != neighbours), period.heads.size)
        net += sum(np.bincount(*rates, len(net)) for rates in period.exchanges.values())
        if period.turnover and (share := np.abs(net).sum() / period.turnover) > _TOLERATED:
            yield (
                f"cell by cell, its own water budget misses by {share:.1%} from t = "
                f"{period.start:g}, and so may that of mass; tighten its solver, {RERUN}"
            )
            break
    yield from _on_thickness(periods, thickness)
    for name in (name for name, kind in simulation.packages.items() if kind == "maw"):
        if any(_flows_both_ways(period.exchanges[name], grid) for period in periods):
            yield (
                f"water flows through a well of {name!r} from one layer to another, but it comes "
                "out with the package's own concentration, and not with that which went in"
            )


def _on_thickness(periods: list[Period], thickness: np.ndarray) -> Iterator[str]:
    is_wet = (mean := thickness.sum(axis=0)) > 0
    by_period = [period.thickness.sum(axis=0)[is_wet] / mean[is_wet] for period in periods]
    changes = np.abs(np.subtract(by_period, 1)).max(axis=0)
    if (share := np.mean(changes > _STEADY_THICKNESS)) > _FEW_COLUMNS:
        yield (
            f"in {share:.0%} of its area the saturated thickness differs from its mean by over "
            f"{_STEADY_THICKNESS:.0%}, and up to {changes.max():.0%}. Transport holds it at that "
            "mean, so travel times there are off by about as much"
        )


def _flows_both_ways(rates: Rates, grid: ModelGrid) -> bool:
    count = grid.idomain.shape[1]
    parts = (rates.part(sign) for sign in (1, -1))
    passing = np.minimum(*(np.bincount(cells % count, values, count) for cells, values in parts))
    return bool(passing.sum() > _TOLERATED * np.abs(rates.values).sum())


def _check_saved(simulation: Simulation, headers: Any) -> None:
    texts, names = set(headers.text), set(headers.paknam2.str.lower())
    missing = ["npf"] * (_FACES not in texts)
    missing += ["sto"] * (simulation.has_storage and not texts & {"STO-SS", "STO-SY"})
    for name, kind in simulation.packages.items():
        is_saved = (
            any(text.startswith("CSUB") for text in texts) if kind == "csub" else name in names
        )
        missing += [name] * (not is_saved)
    if missing:
        raise InputError(
            f"{simulation.budget_file} lacks the flows of {', '.join(missing)}; add SAVE_FLOWS to "
            f"the options of the model's name file, {RERUN}"
        )


def _parts(
    simulation: Simulation, budget: Any, heads: Any, number: int, start: float
) -> Iterator[Period]:
    grid, length = simulation.grid, simulation.period_lengths[number - 1]
    records, saved = (
        file.headers.reset_index().query(f"kper == {number}") for file in (budget, heads)
    )
    for keyword, rows in (("BUDGET", records), ("HEAD", saved)):
        if rows.empty or (keyword == "BUDGET" and not np.isclose(rows.pertim.max(), length)):
            raise InputError(
                f"the {keyword.lower()} of stress period {number} is not saved to its end; use "
                f"SAVE {keyword} ALL in every period, and run MODFLOW until it ends normally"
            )
    level, thickness = np.zeros((2, *grid.idomain.shape))
    for step, weight in _weights(saved).items():
        values = heads.get_data(kstpkper=(step - 1, number - 1)).reshape(level.shape)
        has_head = np.abs(values) < _NO_HEAD
        level += weight * np.where(has_head, values, np.nan)
        thickness += weight * grid.saturated(np.where(has_head, values, grid.bottom))
    weights = _weights(records)
    steps = (_flows(budget, rows, grid) for _, rows in records.groupby("kstp"))
    watched = [_FACES, *(name for name, kind in simulation.packages.items() if kind in WELLS)]
    for first, means in _steady_means(steps, list(weights.values()), watched):
        inflows, cells = means.pop(_FACES), np.tile(np.arange(level.size), 2)
        exchanges = {name: Rates(cells[q != 0], q[q != 0]) for name, q in means.items()}
        is_short = len(weights) < records.kstp.max()
        yield Period(start + first * length, inflows, exchanges, level, thickness, is_short)


def _flows(budget: Any, records: Any, grid: ModelGrid) -> Flows:
    found: Flows = defaultdict(lambda: np.zeros(2 * grid.idomain.size))
    for index, text, package in records[["text", "paknam2"]].itertuples():
        if text == _FACES:
            found[_FACES] = budget.get_record(index).ravel()
        elif not text.startswith("DATA-"):
            name = STORAGE if text.startswith(("STO-", "CSUB-")) else package.lower()
            rates = _rates(budget.get_record(index))
            gained, lost = (np.bincount(*rates.part(sign), grid.idomain.size) for sign in (1, -1))
            found[name] += np.append(gained, -lost)
    return found


def _steady_means(
    steps: Iterable[Flows], weights: list[float], watched: list[str]
) -> Iterator[tuple[float, Flows]]:
    """For each run of like steps: the part of the period before it, and its mean."""
    means: Flows = {}
    first = passed = 0.0
    for step, weight in zip(steps, weights, strict=True):
        if means and any(_distance(step[name], means[name]) > _NEW_FLOW for name in watched):
            yield first, means
            means, first = {}, passed
        passed += weight
        share = weight / (passed - first)
        means = {name: share * q + (1 - share) * means.get(name, 0) for name, q in step.items()}
    yield first, means


def _distance(first: np.ndarray, second: np.ndarray) -> float:
    return float(
        np.abs(first - second).sum() / (max(np.abs(first).sum(), np.abs(second).sum()) or 1)
    )


def _weights(records: Any) -> dict[int, float]:
    """A saved step stands for the time since the last one that was saved."""
    ends = records.groupby("kstp").pertim.first()
    spans = np.diff(ends, prepend=0) if ends.max() else np.ones(len(ends))
    return dict(zip(ends.index, spans / spans.sum(), strict=True))


def _rates(record: np.ndarray) -> Rates:
    """A record is a list of cells, counted from 1, or an array over all of them."""
    if record.dtype.names:
        return Rates(record["node"] - 1, record["q"])
    return Rates(np.arange(record.size), record.ravel())
