"""The designs of a case: the case itself, and one for each of its scenarios."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fracdolfinx._case import variants
from fracdolfinx._case.case import Case
from fracdolfinx._case.entry import CaseError
from fracdolfinx._solution import FractionalSolution
from fracdolfinx.forms._flow.water import water_of

BASE = "base"  # the name of the case itself
PUMPED, REMOVED = "pumped water", "mass removed"
_LONGEST_NAME = 60


@dataclass(frozen=True, eq=False)
class Scenario:
    """``settings`` are the parameters that differ, and ``text`` is its own case."""

    name: str
    folder: str
    text: str
    settings: Mapping[str, float | str]

    def case(self, base: Case, parameters: Mapping[str, float | str]) -> Case:
        """Collective. Its settings come before these parameters."""
        try:
            return Case(self.text, base.path, base.comm, {**parameters, **self.settings})
        except CaseError as error:
            raise CaseError(
                error.file, error.key, f"in the scenario {self.name}, {error.fix}"
            ) from error


def scenarios_of(case: Case) -> list[Scenario]:
    found, folders = [], {BASE}
    for table in case.file.scenario:
        # Any file system takes these signs. Other results have a dot in their name, or end in _vtu.
        folder = re.sub(r"[^\w +-]|_(?=vtu$)", "-", table.name.strip())[:_LONGEST_NAME].strip()
        if not folder or folder.casefold() in folders:
            raise table.error(
                "name",
                f"each scenario needs a name of its own, which is not {BASE!r} and differs from "
                "the others in more than case and punctuation",
            )
        folders.add(folder.casefold())
        for name, entry in table.set.items():
            case.check_parameter(name, entry)
            if name in case.unused:
                raise entry.error("nothing in the case depends on it; use it, or do not set it")
        if table.modflow and not case.geometry.model:
            raise table.error("modflow", "it replaces the model of [flow], but the case has none")
        if table.modflow and not table.modflow.path().exists():
            raise table.modflow.error(f"there is no file {table.modflow.path()}")
        text = variants.for_scenario(case.text, table.modflow.value if table.modflow else None)
        settings = {name: entry.value for name, entry in table.set.items()}
        found.append(Scenario(table.name, folder, text, settings))
    return found


def well_totals(case: Case, solution: FractionalSolution, end: float) -> dict[str, float]:
    """Collective. What all wells have taken until a time; nothing without a flow."""
    if (flow := case.discrete.flow) is None:
        return {}
    starts, wells = np.array(flow.starts), water_of(flow).pumps
    balances = [flow.balance(t) for t in np.nextafter(starts, np.inf)]
    lengths = np.diff(np.append(starts, np.inf).clip(max=end))
    pumped = {name: lengths @ [own[name][1] for own in balances] for name in wells}
    pumping, suffixes = [name for name in wells if pumped[name] > 0], case.output.suffixes(":")
    budgets = case.budgets(solution, [end]) if pumping else [{}] * len(suffixes)
    return {PUMPED: float(sum(pumped.values()))} | {
        REMOVED + suffix: float(sum(own.get(f"well:{n}", own[n])[0] for n in pumping))
        for suffix, own in zip(suffixes, budgets, strict=True)
    }
