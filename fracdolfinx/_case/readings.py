"""Probes and integrals of a solution, whether it was just solved or saved."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl

from fracdolfinx._case.output import Probe
from fracdolfinx._solution import FractionalSolution
from fracdolfinx._space.terms import Stages, staged
from fracdolfinx.forms import Transport


def probe_values(
    solution: FractionalSolution, transport: Transport | None, probe: Probe, times: np.ndarray
) -> np.ndarray:
    """Only a flux-averaged probe needs ``transport``."""
    values, expression = np.zeros(len(times)), None
    with probe.point.entry.blame():
        if probe.quantity == "flux_averaged":
            assert transport is not None
            stages = staged(transport.flux_averaged())
            expression = Stages(stages.starts, [_on_space_of(solution, e) for e in stages.values])
        if probe.quantity != "immobile":
            values += solution.probe([probe.point()], times, expression)[:, 0]
        if probe.quantity in ("immobile", "total"):
            with solution.immobile() as immobile:
                values += immobile.probe([probe.point()], times)[:, 0]
    return values


def integral_values(
    solution: FractionalSolution, transport: Transport, region: Any, times: np.ndarray
) -> np.ndarray:
    return solution.functional(_on_space_of(solution, transport.mass(region)), times)


def _on_space_of(solution: FractionalSolution, linear: Any) -> Any:
    """Each Transport has its own copy of the space."""
    (old,) = ufl.algorithms.extract_arguments(linear)
    return ufl.replace(linear, {old: ufl.Argument(solution.function_space, old.number())})
