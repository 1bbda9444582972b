"""A case's flow on one mesh."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx.io.gmsh import MeshData

from fracdolfinx import forms
from fracdolfinx._case.meshed.binding import Binding, Support
from fracdolfinx._case.stated.equation import StatedPlace
from fracdolfinx._case.stated.flow import StatedFlow
from fracdolfinx.forms._flow.screens import screen_of


def solve_flow(
    aquifer: StatedFlow,
    data: MeshData,
    bind: Binding,
    locate: Callable[[StatedPlace], tuple[Any, Support]],
    *,
    axisymmetric: bool,
    degree: int,
) -> forms.SteadyFlow:
    """``locate`` gives a boundary as ``on``, and the points at which to check its values."""
    boundaries, wells = [], []
    for place, kind, fields in aquifer.conditions:
        on, points = locate(place)
        boundaries.append(kind(on, *(bind(field, points=points) for field in fields)))
    for name, at, screen, rate in aquifer.stated_wells:
        ends = [*map(float, screen)] if screen else None
        wells.append(forms.WaterWell(name, at(), bind(rate), screen=ends))
        # Only so that a well outside the mesh is blamed on its own key.
        with at.entry.blame():
            screen_of(data.mesh, wells[-1], np.ones_like, axisymmetric=axisymmetric)
    with aquifer.entry.blame():
        return forms.Darcy(
            data,
            bind(aquifer.conductivity, "positive"),
            thickness=bind(aquifer.thickness, "positive") if aquifer.thickness else None,
            recharge=bind(aquifer.recharge) if aquifer.recharge else None,
            boundaries=boundaries,
            wells=wells,
            axisymmetric=axisymmetric,
            degree=degree,
        )
