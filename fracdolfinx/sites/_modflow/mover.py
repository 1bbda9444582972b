"""The rules by which MODFLOW's mover hands water from one package to another."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fracdolfinx.sites._modflow import inputs
from fracdolfinx.sites._modflow.simulation import Simulation


class Rule(NamedTuple):
    """``kind`` is factor, excess, threshold or upto."""

    provider: str
    source: int
    receiver: str
    entry: int
    kind: str
    value: float


class Mover:
    """Those of all models and exchanges."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        owners = [(model.given.get_package("mvr"), model.name) for model in simulation.models]
        for exchange in simulation.exchanges:
            owners += [(given, "") for given in vars(exchange.given.mvr)["_packages"]]
        self._blocks = [
            {
                n: [*self._read(rows, model)]
                for n, rows in inputs.by_period(given, "perioddata").items()
            }
            for given, model in owners
            if given is not None
        ]

    @property
    def routes(self) -> set[tuple[str, str]]:
        """Each provider and receiver, of any period."""
        rules = (rule for blocks in self._blocks for own in blocks.values() for rule in own)
        return {(rule.provider, rule.receiver) for rule in rules}

    def rules(self, period: int) -> dict[tuple[str, int], list[Rule]]:
        """By the providing package and its entry, in the order in which they are applied."""
        found = defaultdict(list)
        for blocks in self._blocks:
            for rule in inputs.in_force(blocks, period) or ():
                found[rule.provider, rule.source].append(rule)
        return found

    def _read(self, rows: Any, model: str) -> Iterator[Rule]:
        for row in () if rows is None else rows:
            has_models = "mname1" in rows.dtype.names
            provider, receiver = (
                self._simulation.name_of(
                    row[f"mname{n}"] if has_models else model, row[f"pname{n}"]
                )
                for n in (1, 2)
            )
            kind, value = str(row["mvrtype"]).lower(), float(row["value"])
            yield Rule(str(provider), int(row["id1"]), str(receiver), int(row["id2"]), kind, value)


def moved_by(rules: Sequence[Rule], offered: float, moved: float | None) -> np.ndarray:
    """The water of each rule. If it is known what was ``moved`` in all, they only share that."""
    left, rates = offered, np.zeros(len(rules))
    for place, (*_, kind, value) in enumerate(rules):
        wanted = {
            "factor": value * offered,
            "excess": max(left - value, 0),
            "threshold": value * (left >= value * (1 - 1e-9)),
            "upto": value,
        }[kind]
        rates[place] = min(wanted, left)
        left -= rates[place]
    if moved is None:
        return rates
    shares = rates / rates.sum() if rates.any() else np.full(len(rules), 1 / len(rules))
    return np.asarray(max(moved, 0) * shares)
