"""Labels that keep clear of each other, of the points and of the frame."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

# All in points. A letter is about so wide, over the size of its font.
_LETTER, _MARKER, _GAP, _ROOMY = 0.62, 4.0, 5.0, 30.0
_SIDES = [(1, 1), (1, -1), (-1, 1), (-1, -1), (0, 1), (0, -1), (1, 0), (-1, 0)]
_TRIED = 24  # places along a contour


class Labels:
    """For axes that will be ``width`` inches wide, and ``aspect`` times as high."""

    def __init__(self, ax: Axes, width: float, aspect: float) -> None:
        self._ax, self._size = ax, 72 * width * np.array([1, aspect])
        self._low, self._high = np.transpose([ax.get_xlim(), ax.get_ylim()])
        self._taken: list[Bbox] = []

    def avoid(self, x: float, y: float) -> None:
        """A marker."""
        centre = self._on_page(x, y)
        self._taken.append(Bbox([centre - _MARKER, centre + _MARKER]))

    def add(self, text: str, x: float, y: float, look: dict[str, Any]) -> None:
        """Beside a point; or further off, with a line to it, if there is no room."""
        half = _half_size(text, look)
        offsets = [(half + reach * _GAP) * side for reach in (1, 4) for side in np.array(_SIDES)]
        clashes = [self._clashes(self._on_page(x, y) + offset, half) for offset in offsets]
        # Of the near places that are free, that which is least like another point's.
        rooms = [self._room(self._on_page(x, y), offset) for offset in offsets]
        best = min(range(len(offsets)), key=lambda n: (clashes[n], n // len(_SIDES), -rooms[n]))
        line = {"arrowstyle": "-", "linewidth": 0.5, "shrinkA": 0} if best >= len(_SIDES) else None
        self._put(text, (x, y), offsets[best], look | {"arrowprops": line})

    def along(self, text: str, vertices: np.ndarray, look: dict[str, Any]) -> None:
        """On a contour, near the top or the bottom, where plumes are rare; if there is room."""
        places = vertices[:: len(vertices) // _TRIED + 1]
        heights = np.abs(places[:, 1] - (self._low[1] + self._high[1]) / 2)
        for x, y in places[np.argsort(-heights)].tolist():
            if not self._clashes(self._on_page(x, y), _half_size(text, look) + _GAP):
                self._put(text, (x, y), np.zeros(2), look)
                return

    def _put(
        self, text: str, at: tuple[float, float], offset: np.ndarray, look: dict[str, Any]
    ) -> None:
        centre, half = self._on_page(*at) + offset, _half_size(text, look)
        self._taken.append(Bbox([centre - half, centre + half]))
        middle: dict[str, Any] = {"ha": "center", "va": "center", "in_layout": False}
        self._ax.annotate(text, at, tuple(offset), textcoords="offset points", **middle, **look)

    def _room(self, point: np.ndarray, offset: np.ndarray) -> float:
        """The distance to the nearest other marker or label, as far as that matters."""
        others = (box for box in self._taken if not box.contains(*point))
        distances = [
            np.linalg.norm(box.get_points().mean(axis=0) - point - offset) for box in others
        ]
        return float(min([_ROOMY, *distances]))

    def _clashes(self, centre: np.ndarray, half: np.ndarray) -> int:
        is_outside = ((centre - half < 0) | (centre + half > self._size)).any()
        return int(Bbox([centre - half, centre + half]).count_overlaps(self._taken) + is_outside)

    def _on_page(self, x: float, y: float) -> np.ndarray:
        return np.asarray(((x, y) - self._low) / (self._high - self._low) * self._size)


def _half_size(text: str, look: dict[str, Any]) -> np.ndarray:
    return np.asarray(look["fontsize"] / 2 * np.array([_LETTER * len(text), 1]))
