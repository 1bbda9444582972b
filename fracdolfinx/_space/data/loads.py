"""Check a problem's sources and injections, and read their vectors."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fracdolfinx._checks import spelled_point
from fracdolfinx._discrete.problem import InputVectors
from fracdolfinx._errors import InputError
from fracdolfinx._linear.unknowns import Unknowns
from fracdolfinx._space.arguments.clock import Clock
from fracdolfinx._space.arguments.kinds import as_signal, is_pair
from fracdolfinx._space.arguments.terms import Injection, PointMass, Stages, as_spread, staged
from fracdolfinx._space.data.merging import Datum
from fracdolfinx._space.data.varying import Varying
from fracdolfinx._space.elements.assembly import linear_reader
from fracdolfinx._space.elements.blocks import Blocks
from fracdolfinx._space.reading.shares import Shares, Splitter
from fracdolfinx._temporal.data.drive import Signal
from fracdolfinx._temporal.data.inputs import InjectedMass, Input, Source
from fracdolfinx._temporal.spans import Span

# From each block's shares, if there are several terms, to [load, unknown].
LoadReader = Callable[[Any], np.ndarray]

_ARRIVED = 1e-6  # of a point mass; a point this near to a boundary is on it


class StagedLoad(NamedTuple):
    """A linear form or a point mass, with its signal and the times between which it acts."""

    kind: type[Input]
    signal: Signal
    window: Span
    form: Any


class _Load(NamedTuple):
    kind: type[Input]
    signal: Signal
    window: Span
    form: Any
    read: LoadReader


class Loads:
    """Checked and compiled once; read, with the current coefficients, at each solve.

    With several terms, ``splitter`` divides among them the mass that is put in a place.
    """

    def __init__(
        self, blocks: Blocks, items: Sequence[Any], splitter: Splitter | None, clock: Clock
    ) -> None:
        self._clock = clock
        loads = [
            _Load(
                *load,
                load_reader(
                    load.form, blocks, splitter if load.kind is InjectedMass else None, "L"
                ),
            )
            for load in staged_loads(items)
        ]
        self.has_injections = any(load.kind is InjectedMass for load in loads)
        self._fixed = [load for load in loads if not clock.is_in(load.form)]
        self._varying = [load for load in loads if clock.is_in(load.form)]

    @property
    def holds_time(self) -> bool:
        return bool(self._varying)

    def data(self, unknowns: Unknowns, shares: list[Shares] | None) -> list[Datum]:
        """Those that are fixed vectors times signals."""
        nothing = np.zeros((0, unknowns.local_size))
        found = []
        for kind, signal, window, form, read in self._fixed:
            loads = unknowns.gathered(read(shares))
            if kind is InjectedMass:
                check_arrival(form, loads, unknowns, "an injection")
            found.append(Datum(kind, signal, window, InputVectors(loads, nothing, nothing)))
        return found

    def varying(self, unknowns: Unknowns, shares: list[Shares] | None, end: float) -> list[Varying]:
        """The sum of the other sources, and that of the other injections, up to a time."""
        groups = ([x for x in self._varying if x.kind is kind] for kind in (Source, InjectedMass))
        return [self._sum(loads, unknowns, shares, end) for loads in groups if loads]

    def _sum(
        self, loads: list[_Load], unknowns: Unknowns, shares: list[Shares] | None, end: float
    ) -> Varying:
        kind = loads[0].kind
        count = len(shares[0].cells) if shares and kind.has_load_for_each_term else 1

        def read(t: float) -> np.ndarray:
            total = np.zeros((count, unknowns.local_size))
            with self._clock.at(t):
                for _, signal, (first, last), form, read_one in loads:
                    if first < t <= last and (factor := signal(t)):
                        total += factor * (own := read_one(shares))
                        if kind is InjectedMass:
                            check_arrival(form, unknowns.gathered(own), unknowns, "an injection")
            return unknowns.gathered(total)

        switches = [self._clock.switches([load.form for load in loads], end)]
        switches += [np.append(load.window, load.signal.jumps()) for load in loads]
        return Varying(kind, "L", count, read, np.concatenate(switches))


def staged_loads(items: Iterable[Any]) -> Iterator[StagedLoad]:
    """One for each stage of each load."""
    for item in items:
        kind = InjectedMass if isinstance(item, Injection) else Source
        pair = (item.form, item.signal) if isinstance(item, Injection) else item
        form, signal = pair if is_pair(pair) else (pair, None)
        stages = staged(form)
        for window, value in zip(windows_of(stages), stages.values, strict=True):
            yield StagedLoad(kind, as_signal(signal), window, value)


def windows_of(stages: Stages) -> list[Span]:
    return [*map(Span, stages.starts, (*stages.starts[1:], np.inf))]


def check_arrival(mass: Any, loads: np.ndarray, unknowns: Unknowns, name: str) -> None:
    """Refuse a point mass that fixed values would swallow whole. Collective."""
    if not isinstance(mass, PointMass):
        return
    given, arrived = unknowns.total([np.abs(x).sum() for x in (loads, unknowns.restrict(+loads))])
    if arrived < _ARRIVED * given:
        point = np.asarray(as_spread(mass).point)[0]
        raise InputError(
            f"{name} at {spelled_point(point)} lies where u has a fixed value, "
            "so its mass would vanish; move it inside, or give that boundary an inflow or a flux"
        )


def load_reader(form: Any, blocks: Blocks, splitter: Splitter | None, name: str) -> LoadReader:
    """For one load; or with a splitter, for each term's share of it."""
    if splitter is not None:
        return splitter.reader(form, name)
    read = linear_reader(form, blocks, name)
    return lambda _: read()[None]
