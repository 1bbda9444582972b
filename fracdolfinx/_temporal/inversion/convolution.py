"""Factors that turn a transfer function, sampled on the rules' nodes, into a response in time.

The response to a signal at ``times[rows]`` is the sum, over all contributions, of
``Re(factors @ (rule.weights * transfer(rule.nodes)))``, with the rule of each one's level.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from fracdolfinx._temporal.inversion.kept_factors import Factors, Task, of_this_fit
from fracdolfinx._temporal.inversion.piecewise import Piecewise, exponential_moments
from fracdolfinx._temporal.inversion.rules import BASE, Rule, level_of
from fracdolfinx._temporal.spans import Transform

RuleAt = Callable[[int], Rule]

_CHUNK = 200_000  # complex numbers in one work array, which then stays in the cache
_BLOCKS = 6  # the most that one level hands to one time: its lags run from 1 to 8 units
# The rules invert 1/s^p less well as p rises, so high degrees get a shorter last stretch. These are
# the time since a piece began over that stretch: for steps and ramps, and for degree 9.
_STRETCH_OF_LINES, _STRETCH_OF_CURVES = 2, 32
_FINEST_BLOCK = 16  # in roundings of t


class Contribution(NamedTuple):
    """Factors [row, node] on one level's nodes, for some of the times."""

    level: int
    rows: np.ndarray
    factors: np.ndarray


def contributions(
    signal: Transform | Piecewise, times: np.ndarray, rule_at: RuleAt
) -> Iterator[Contribution]:
    """Those of a signal, given by its transform or its pieces, at positive ``times``."""
    if isinstance(signal, Piecewise):
        yield from _of_pieces(signal, times, rule_at)
        return
    levels = level_of(times / 2)  # from 2 to 8 units, where the rules are best
    for level in np.unique(levels).tolist():
        rule = rule_at(level)
        transform = signal(rule.nodes)
        for rows in _chunks(np.flatnonzero(levels == level), len(rule.nodes)):
            yield Contribution(level, rows, rule.waves(times[rows]) * transform)


def _of_pieces(signal: Piecewise, times: np.ndarray, rule_at: RuleAt) -> Iterator[Contribution]:
    kept, arrays = of_this_fit.get(), (signal.starts, signal.widths, signal.coefficients, times)
    data = kept and tuple(array.tobytes() for array in arrays)
    for number, (level, task) in enumerate(_tasks(signal, times)):
        rule = rule_at(level)
        found = kept.factors((data, number), task, rule, len(times)) if kept else task(rule)
        yield from (Contribution(level, rows, factors) for rows, factors in found)


def _tasks(signal: Piecewise, times: np.ndarray) -> Iterator[tuple[int, Task]]:
    """Cut the past into blocks that grow with their age, and invert each block's own transform.

    Nothing cancels, however short a pulse or long ago, and the work is linear in pieces plus
    times. The blocks are those of Schädle, López-Fernández and Lubich (2006).

    A level with the unit 4^l ends its blocks on multiples of that unit, at least one unit before t.
    For t = 37.5 and a finest unit of 1, the *last stretch* is [36, 37.5]. It lies within one piece,
    which counts as a polynomial that is switched on at 36. The unit 1 then takes [32, 36], the unit
    4 takes [16, 32], and the unit 16 takes [0, 16].
    """
    pieces = signal.index(times)
    divisor = _STRETCH_OF_LINES if signal.degree < 2 else _STRETCH_OF_CURVES
    stretch = (times - signal.starts[pieces]) / divisor
    finest = level_of(np.maximum(stretch, _FINEST_BLOCK * np.spacing(times)))
    is_live = signal.coefficients.any(axis=1)
    # Blocks cannot be finer than the rounding of t. Where a piece began within that, the last
    # stretch keeps the piece before it, and the difference of the two is added from its own start.
    fresh = np.flatnonzero(stretch < _FINEST_BLOCK * np.spacing(times))
    origins = (np.floor(times[fresh] / BASE ** finest[fresh]) - 1) * BASE ** finest[fresh]
    fresh = fresh[signal.starts[pieces[fresh]] > origins]
    yield from _fresh_pieces(signal, times, fresh)
    pieces[fresh] -= 1
    live_before = np.concatenate([[0], np.cumsum(is_live)])
    for level in range(finest.min(), int(level_of(times.max())) + 1):
        unit = BASE**level
        rows = np.flatnonzero((finest <= level) & (times >= 2 * unit))
        ends = np.floor(times[rows] / unit) - 1
        if (last := (finest[rows] == level) & is_live[pieces[rows]]).any():
            starts = ends[last] * unit
            local = signal.around(pieces[rows[last]], starts, np.full_like(starts, unit))
            lags = times[rows[last]] - starts
            yield level, partial(_polynomials, local, lags, rows[last], unit)
        earliest = signal.index(_first_block(ends) * unit)
        matters = live_before[signal.index(ends * unit) + 1] > live_before[earliest]
        if matters.any():
            yield level, partial(_old_blocks, signal, times, rows[matters], unit)


def _fresh_pieces(
    signal: Piecewise, times: np.ndarray, rows: np.ndarray
) -> Iterator[tuple[int, Task]]:
    """The response to each time's piece less the piece before it, since they met."""
    pieces = signal.index(times[rows])
    starts = signal.starts[pieces]
    levels = level_of(times[rows] - starts)
    new, old = (signal.around(index, starts, BASE**levels) for index in (pieces, pieces - 1))
    for level in np.unique(levels).tolist():
        here = levels == level
        lags = times[rows[here]] - starts[here]
        yield level, partial(_polynomials, (new - old)[here], lags, rows[here], BASE**level)


def _polynomials(
    coefficients: np.ndarray, lags: np.ndarray, rows: np.ndarray, unit: float, rule: Rule
) -> Iterator[Factors]:
    """The response to polynomials in t / unit, each ``lags`` after it was switched on."""
    nodes, powers = rule.nodes, np.arange(coefficients.shape[1])[:, None]
    transforms = special.gamma(powers + 1) / (nodes * unit) ** powers / nodes
    for part in _chunks(np.arange(len(rows)), len(nodes)):
        yield rows[part], rule.waves(lags[part]) * (coefficients[part] @ transforms)


def _old_blocks(
    signal: Piecewise, times: np.ndarray, rows: np.ndarray, unit: float, rule: Rule
) -> Iterator[Factors]:
    """The blocks between this level's last stretch and that of the next coarser level."""
    nodes = rule.nodes
    all_ends, owner = np.unique(np.floor(times[rows] / unit) - 1, return_inverse=True)
    ages = np.arange(_BLOCKS)
    ageing = rule.waves(ages * unit)
    for group in _chunks(np.arange(len(all_ends)), _BLOCKS * len(nodes)):
        ends = all_ends[group]
        blocks = ends[:, None] - 1 - ages
        blocks[blocks < _first_block(ends)[:, None]] = -1  # before t = 0, so worth nothing
        distinct, place = np.unique(blocks, return_inverse=True)
        moments = _block_moments(signal, distinct, unit, rule)
        place = place.reshape(blocks.shape)
        totals = sum(moments[place[:, age]] * ageing[age] for age in ages)
        for chunk in _chunks(
            np.flatnonzero((owner >= group[0]) & (owner <= group[-1])), len(nodes)
        ):
            lags = times[rows[chunk]] - all_ends[owner[chunk]] * unit
            yield rows[chunk], rule.waves(lags) * totals[owner[chunk] - group[0]]


def _first_block(ends: np.ndarray) -> np.ndarray:
    """Where the next coarser level's last stretch begins, in this level's units."""
    return np.maximum(BASE * np.floor((ends + 1) / BASE) - BASE, 0)


def _block_moments(signal: Piecewise, blocks: np.ndarray, unit: float, rule: Rule) -> np.ndarray:
    """∫ exp(node · (end − t)) · signal(t) dt over each block, as [block, node]."""
    nodes, lows, highs = rule.nodes, blocks * unit, (blocks + 1) * unit
    first = np.searchsorted(signal.starts, lows, side="right") - 1
    counts = np.where(blocks < 0, 0, signal.index(highs) - first + 1)
    block = np.repeat(np.arange(len(blocks)), counts)
    piece = first[block] + np.arange(len(block)) - (np.cumsum(counts) - counts)[block]
    starts = np.maximum(signal.starts[piece], lows[block])
    ends = np.minimum(np.append(signal.starts[1:], np.inf)[piece], highs[block])
    moments = np.zeros((len(blocks), len(nodes)), dtype=complex)
    live = np.flatnonzero(signal.coefficients[piece].any(axis=1) & (ends > starts))
    for part in _chunks(live, len(nodes)):
        lengths = ends[part] - starts[part]
        local = signal.around(piece[part], starts[part], lengths)
        terms = exponential_moments(local, lengths, rule)
        terms *= rule.waves(highs[block[part]] - ends[part])
        owners, offsets = np.unique(block[part], return_index=True)
        moments[owners] += np.add.reduceat(terms, offsets)
    return moments


def _chunks(rows: np.ndarray, width: int) -> Iterator[np.ndarray]:
    step = max(1, _CHUNK // width)
    return (rows[start : start + step] for start in range(0, len(rows), step))
