"""A saved flow on a DISV grid with thinner layers. Its polygons stay as they are."""

import itertools

import flopy
import numpy as np
from shapely import Polygon

from benchmarks.whole_models.finer_flow import FinerFlow, Step


class FinerLayers(FinerFlow):
    """The flow through a side is shared equally, and the vertical flow is linear in each cell."""

    def add_grid(self, model: flopy.mf6.ModflowGwt) -> None:
        given, (layers, _, polygons) = self._flow.disv, self.shape
        flopy.mf6.ModflowGwtdisv(
            model,
            nlay=layers,
            ncpl=polygons,
            vertices=given.vertices.get_data(),
            cell2d=given.cell2d.get_data(),
            top=self.top[0],
            botm=self.botm[:, 0],
            idomain=self.idomain[:, 0],
        )

    def _links(self, step: Step) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each connection's cell, its other cell, and the inflow."""
        flowja = self._budget.get_data(text="FLOW-JA-FACE", kstpkper=step.kstpkper)[0].ravel()
        grid = flopy.mf6.utils.MfGrdFile(self._grid_file)
        return np.repeat(np.arange(len(grid.ia) - 1), np.diff(grid.ia)), grid.ja, flowja

    def _face_flows(self, step: Step) -> list[np.ndarray]:
        """Downwards, through the top and through the bottom of each finer cell."""
        (cells, others, inflows), count = self._links(step), self._parts[0]
        layers, _, polygons = self.coarse
        downwards = np.sign(others // polygons - cells // polygons)
        top, bottom = (
            self.by_cell(np.bincount(cells, -way * inflows * (downwards == way), layers * polygons))
            for way in (-1, 1)
        )
        depths = np.tile(np.arange(count), layers)[:, None, None]
        return [top + (bottom - top) * (depths + face) / count for face in (0, 1)]

    def _connections(self, step: Step, flows: list[np.ndarray]) -> np.ndarray:
        (cells, others, inflows), count = self._links(step), self._parts[0]
        polygons, links = self.coarse[2], []
        is_lateral = (cells != others) & (cells // polygons == others // polygons)
        for cell, other, inflow in zip(
            *(x[is_lateral] for x in (cells, others, inflows)), strict=True
        ):
            pairs = zip(self.children(cell), self.children(other), strict=True)
            links += [(*pair, inflow / count) for pair in pairs]
        for polygon in range(polygons):
            column = polygon + polygons * np.flatnonzero(self.idomain[:, 0, polygon] > 0)
            links += [(cell, -1, 0) for cell in column]  # a cell's own entry comes first
            for upper, lower in itertools.pairwise(column):
                links += [
                    (lower, upper, flows[1].flat[upper]),
                    (upper, lower, -flows[1].flat[upper]),
                ]
        return np.array([inflow for *_, inflow in sorted(links)], dtype=float)

    def _discharge(self, step: Step, flows: list[np.ndarray], wet: np.ndarray) -> list[np.ndarray]:
        grid = self._flow.modelgrid
        saved = self._budget.get_data(text="DATA-SPDIS", kstpkper=step.kstpkper)[0]
        east, north = (np.bincount(saved.node - 1, saved[x], grid.nnodes) for x in ("qx", "qy"))
        areas = np.array([Polygon(grid.get_cell_vertices(n)).area for n in range(grid.ncpl)])
        return [self.by_cell(east), self.by_cell(north), -(flows[0] + flows[1]) / 2 / areas]
