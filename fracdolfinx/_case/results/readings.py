"""Probes and integrals of a solution, whether it was just solved or saved."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl

from fracdolfinx._case.stated.output import StatedProbe
from fracdolfinx._solution import FractionalSolution, bounds_of
from fracdolfinx._space.arguments.terms import Stages, staged
from fracdolfinx._space.elements.extra import ExtraMean
from fracdolfinx._space.reading.bounds import within
from fracdolfinx.forms import Transport


def probe_values(
    solution: FractionalSolution,
    transport: Transport | None,
    probes: Mapping[str, StatedProbe],
    times: np.ndarray,
) -> dict[str, np.ndarray]:
    """Each probe's values, read together by quantity. Some quantities need ``transport``."""
    columns = {name: np.zeros(len(times)) for name in probes}

    points = {name: probe.point.padded() for name, probe in probes.items() if probe.point}

    def having(*quantities: str) -> list[str]:
        return [name for name in points if probes[name].quantity in quantities]

    def add(source: FractionalSolution, names: list[str], expression: Any = None) -> None:
        values = source.probe([points[name] for name in names], times, expression)
        for name, column in zip(names, values.T, strict=True):
            columns[name] += column

    if names := having("resident"):
        add(solution, names)
    if names := having("flux_averaged"):
        assert transport is not None
        add(solution, names, _on_space_of(solution, transport.flux_averaged()))
    if names := having("immobile"):
        add(solution.immobile(), names)
    if names := having("total"):
        add(solution.total(), names)
    for name in (name for name in probes if name not in points):
        assert transport is not None
        pumped = transport.pumped(probes[name].quantity)
        mixed = solution.functional(_on_space_of(solution, pumped), times)
        columns[name] += within(mixed, bounds_of(solution))
    return columns


def linear_reading(
    solution: FractionalSolution, transport: Transport, probe: StatedProbe
) -> tuple[Any, Any] | None:
    """A probe's points, or None for a well, and its expression or form; unless it is not of u."""
    if probe.point is None:
        return None, _on_space_of(solution, transport.pumped(probe.quantity))
    if probe.quantity == "flux_averaged":
        return [probe.point.padded()], _on_space_of(solution, transport.flux_averaged())
    return ([probe.point.padded()], None) if probe.quantity == "resident" else None


def integral_values(
    solution: FractionalSolution, transport: Transport, region: Any, times: np.ndarray
) -> np.ndarray:
    def on_its_space(form: ufl.Form) -> Any:
        return _on_space_of(solution, form) if form.arguments() else form

    if isinstance(mass := transport.mass(region), ufl.Form):
        masses = solution.functional(on_its_space(mass), times)
    else:
        masses = solution.functional(lambda t: on_its_space(mass(t)), times)
    return within(masses, [bounds.signs for bounds in bounds_of(solution)])


def _on_space_of(solution: FractionalSolution, linear: Any) -> Stages:
    """Each Transport has its own copy of the space."""

    def moved(item: Any) -> Any:
        if isinstance(item, ExtraMean):
            return item
        (old,) = ufl.algorithms.extract_arguments(item)
        return ufl.replace(item, {old: ufl.Argument(solution.function_space, old.number())})

    return Stages(staged(linear).starts, [*map(moved, staged(linear).values)])
