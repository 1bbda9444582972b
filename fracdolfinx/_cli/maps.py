"""A run's maps, and its files for a GIS. All is collective."""

from __future__ import annotations

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from fracdolfinx import sites
from fracdolfinx._case import Case
from fracdolfinx._cli.results import PANELS, shown_times, spread, units_of
from fracdolfinx._parallel import failing_together
from fracdolfinx._solution import FractionalSolution
from fracdolfinx._stack import require_extra

_FRAMES, _BANDS = 60, 100


class MapWriter:
    """Making one checks the options and the libraries, so that no solve is lost to them."""

    def __init__(self, case: Case) -> None:
        self._case, output = case, case.output
        for module in [
            "rasterio",
            *["shapely", "pyogrio"] * (output.limit is not None),
        ] * output.gis:
            require_extra(module, "the GIS files, which gis = false in [output] turns off")
        if output.pixel is not None and not output.pixel > 0:
            raise output.entry.child("pixel").error("it must be positive")
        aquifer, units = case.statement.aquifer, units_of(case)
        with output.entry.child("maps").blame():
            self._style = sites.MapStyle(
                **output.map_style,
                limit=output.limit,
                wells={n: [*at, 0.0][:2] for n, at in aquifer.wells().items()} if aquifer else {},
                probes={name: point() for name, point in output.points().items()},
                zones=case.mesh,
                length_unit=units.length,
                time_unit=units.time,
                calendar=case.calendar,
                concentration_unit=units.concentration,
            )
        if model := case.geometry.model:
            self._style = replace(self._style, wells=model.wells)

    def draw(
        self, stem: Path, solution: FractionalSolution, times: np.ndarray, species: str
    ) -> None:
        case, output = self._case, self._case.output
        style = replace(self._style, flow=case.discrete.flow, name=species or self._style.name)
        shown = shown_times(times, PANELS[case.mesh.mesh.topology.dim])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure = sites.draw_maps(solution, shown, style)
            with failing_together(case.comm):
                if figure:
                    figure.savefig(f"{stem}.png")
            if output.has_animation and output.times is not None:
                frames = shown_times(output.times, _FRAMES)
                sites.animate(f"{stem}.gif", solution, frames, style)

    def export(
        self, folder: Path, suffix: str, solution: FractionalSolution, times: np.ndarray
    ) -> None:
        output, times = self._case.output, spread(np.unique(times), _BANDS)
        calendar = self._case.calendar
        with output.entry.child("pixel").blame():
            sites.write_geotiff(
                folder / f"u{suffix}.tif", solution, times, pixel=output.pixel, calendar=calendar
            )
        if output.limit is not None:
            sites.write_contours(
                folder / f"limit{suffix}.geojson", solution, times, output.limit, calendar=calendar
            )
