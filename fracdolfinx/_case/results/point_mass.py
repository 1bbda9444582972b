"""What probes read at t = 0, when the initial mass is a point."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from fracdolfinx._case.schema import CaseFile
from fracdolfinx._case.stated.equation import read_point
from fracdolfinx._case.stated.fields import FieldReader
from fracdolfinx._case.stated.output import StatedProbe


class PointMassStart:
    """On a mesh the mass starts as a spike with ripples around it, which no probe should show."""

    def __init__(self, file: CaseFile, read: FieldReader) -> None:
        self._point = read_point(file.initial.at, read) if file.initial.at else None
        self._wells = {well.name: read.parameters.formulas(well.at, "terms") for well in file.well}

    def correct(
        self, columns: dict[str, np.ndarray], probes: Mapping[str, StatedProbe], times: np.ndarray
    ) -> dict[str, np.ndarray]:
        """At t = 0, a probe reads 0 away from the mass, and has no value (NaN) on it."""
        if self._point is None:
            return columns
        for name, column in columns.items():
            is_on = self._is_on_the_mass(probes[name], self._point.padded())
            # A species that starts with no mass is 0 already.
            column[(times == 0) & (column != 0)] = np.nan if is_on else 0.0
        return columns

    def _is_on_the_mass(self, probe: StatedProbe, mass: list[float]) -> bool:
        if probe.point:
            return probe.point.padded() == mass
        well = [float(x) for x in self._wells.get(probe.quantity, [])][:2]
        return bool(well) and well == mass[: len(well)]
