"""The cells of a simulation's flow models, as layers over one plan."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Plan(NamedTuple):
    """Polygons in a model's own coordinates.

    Attributes:
        vertices: As [vertex, axis].
        polygons: The vertices around each.
        is_dis: Whether these are the rectangles of DIS.
        origin, angle: Where the model lies on the map, in radians anticlockwise.
    """

    vertices: np.ndarray
    polygons: list[np.ndarray]
    is_dis: bool
    origin: tuple[float, float]
    angle: float

    def on_the_map(self, x: np.ndarray) -> np.ndarray:
        return np.column_stack([x[:, :2] @ self._rotation + self.origin, x[:, 2:]])

    def from_the_map(self, x: np.ndarray) -> np.ndarray:
        return np.asarray((x - self.origin) @ self._rotation.T)

    @property
    def _rotation(self) -> np.ndarray:
        cos, sin = np.cos(self.angle), np.sin(self.angle)
        return np.array([[cos, sin], [-sin, cos]])


class Heights(NamedTuple):
    """Those of each cell.

    Attributes:
        is_convertible: Where the head decides the saturated thickness.
        confined_top: How far any other cell is saturated.
    """

    top: np.ndarray
    bottom: np.ndarray
    is_active: np.ndarray
    is_convertible: np.ndarray
    confined_top: np.ndarray

    def saturated(self, heads: np.ndarray) -> np.ndarray:
        """The thickness of each cell's water. A dry cell may have the head NaN."""
        level = np.where(self.is_convertible, np.minimum(heads, self.top), self.confined_top)
        return np.where(self.is_active, np.fmax(level - self.bottom, 0), 0)


class ModelGrid(NamedTuple):
    """A column is a polygon of the plan with all the cells under it, and not a column of DIS.

    Cells have MODFLOW's numbers, from 0. Those of a further model follow.

    Attributes:
        owners: The cell at each [layer, column], or −1. A cell may have several such places.
        areas: Of each cell, or NaN if it is that of its columns.
        layers: The one that each cell has in its own model, from 0.
        pairs: As [end, pair], the cells between which water flows. The lower number is first.
        hosts: For each cell, the one whose part of the mesh it is. That is the cell itself, unless
            it is only passed through (IDOMAIN = −1) and so a sheet under the cell above.
    """

    plan: Plan
    owners: np.ndarray
    heights: Heights
    areas: np.ndarray
    layers: np.ndarray
    pairs: np.ndarray
    hosts: np.ndarray

    @property
    def size(self) -> int:
        """The number of cells."""
        return len(self.areas)

    def by_place(self, thickness: np.ndarray) -> np.ndarray:
        """As [layer, column]. A cell that has several places in a column shares them evenly."""
        above, below = self.places_beside()
        return np.where(self.owners >= 0, thickness[self.owners], 0) / (1 + above + below)

    def places_beside(self) -> tuple[np.ndarray, np.ndarray]:
        """For each [layer, column], the further places that its cell has above it, and below it."""
        above, below = np.zeros((2, *self.owners.shape), dtype=int)
        continues = self.owners[1:] == self.owners[:-1]
        for layer in range(len(continues)):
            above[layer + 1] = continues[layer] * (above[layer] + 1)
            below[-layer - 2] = continues[-layer - 1] * (below[-layer - 1] + 1)
        return above, below


def layered(plan: Plan, heights: Heights, pairs: np.ndarray) -> ModelGrid:
    """Of DIS or DISV."""
    count, cells = len(plan.polygons), np.arange(len(heights.top))
    hosts, (upper, lower) = cells.copy(), pairs
    for skipped in range(count, (lower - upper).max(initial=0), count):
        is_passed = upper // count + skipped // count < lower // count
        hosts[upper[is_passed] + skipped] = upper[is_passed]
    areas = np.full(len(cells), np.nan)
    return ModelGrid(plan, cells.reshape(-1, count), heights, areas, cells // count, pairs, hosts)
