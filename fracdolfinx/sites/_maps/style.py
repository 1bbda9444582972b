"""How a site's maps look."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from dolfinx.io.gmsh import MeshData

from fracdolfinx import _checks
from fracdolfinx._errors import InputError
from fracdolfinx._io.calendar import Calendar
from fracdolfinx.forms import SteadyFlow


@dataclass(frozen=True, kw_only=True)
class MapStyle:
    """What a map shows, and how. All texts stay plain text.

    Attributes:
        log: Use a logarithmic scale of colours. By default it is taken, unless ``range`` is given,
            if the limit or the peak of some time is under a twentieth of the largest value.
        range: The ends of the scale. By default it reaches the largest value of all times, from 0,
            or with ``log`` from four decades below that, or a decade below the limit.
        limit: A concentration to draw as a contour.
        wells, probes: Points by name.
        zones: A mesh whose regions are outlined.
        flow: One whose heads are drawn as contours.
        extent: The part to show, as [west, east, south, north].
        exaggeration: That of the vertical in sections. By default they fill their panels.
        length_unit, time_unit, concentration_unit: For the axes, the titles and the scale.
        calendar: It puts dates into the titles, and its unit stands for ``time_unit``.
        name: What the scale is called.

    Example:
        >>> style = fd.sites.MapStyle(log=True, limit=0.01, wells={"P1": (150, 50)})
        >>> list(style.wells)
        ['P1']
    """

    log: bool | None = None
    range: Sequence[float] | None = None
    limit: float | None = None
    wells: Mapping[str, Sequence[float]] = field(default_factory=dict)
    probes: Mapping[str, Sequence[float]] = field(default_factory=dict)
    zones: MeshData | None = None
    flow: SteadyFlow | None = None
    extent: Sequence[float] | None = None
    exaggeration: float | None = None
    length_unit: str = ""
    time_unit: str = ""
    concentration_unit: str = ""
    calendar: Calendar | None = None
    name: str = "concentration"

    def __post_init__(self) -> None:
        if (ends := self.range) is not None:
            least = 0 if self.log else -math.inf
            if len(ends) != 2 or not least < ends[0] < ends[1] < math.inf:
                raise InputError("range must be two rising numbers, which with log are positive")
        if (box := self.extent) is not None and not (
            len(box) == 4 and box[0] < box[1] and box[2] < box[3]
        ):
            raise InputError("extent must be [west, east, south, north], and each pair must rise")
        for name, point in {**self.wells, **self.probes}.items():
            if np.shape(point) not in ((2,), (3,)):
                raise InputError(f"the place of {name!r} must be [x, y], not {point!r}")
        if self.exaggeration is not None:
            _checks.positive(self.exaggeration, "exaggeration")
