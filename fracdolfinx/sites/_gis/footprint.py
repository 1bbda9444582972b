"""The ground that some cells cover, seen from above."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from fracdolfinx.sites._extras import shapely


@dataclass(frozen=True, eq=False)
class Footprint:
    """Nodes as [node, axis], and the nodes of each cell."""

    x: np.ndarray
    cells: np.ndarray

    def covers(self, points: np.ndarray) -> np.ndarray:
        """Whether each of some points [point, axis] lies over a cell."""
        low, high = self._boxes
        near = np.flatnonzero(((low <= points.max(0)) & (high >= points.min(0))).all(axis=1))
        gaps, _ = KDTree(points).query(low[near], p=np.inf)
        near = near[gaps <= (high[near] - low[near]).max(axis=1)]
        hulls = shapely.convex_hull(shapely.linestrings(self.x[self.cells[near], :2]))
        covered, _ = shapely.STRtree(hulls).query(shapely.points(points), "intersects")
        return np.isin(np.arange(len(points)), covered)

    @cached_property
    def _boxes(self) -> tuple[np.ndarray, np.ndarray]:
        corners = self.x[self.cells, :2]
        return corners.min(axis=1), corners.max(axis=1)
