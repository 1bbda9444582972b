"""The groups of a model's mesh: its layers, zones of its cells, and lines between them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fracdolfinx._errors import InputError
from fracdolfinx.meshes._raw.blocks import Block, RawMesh, distinct_rows
from fracdolfinx.sites._extras import shapely
from fracdolfinx.sites._gis.georeference import Georeference
from fracdolfinx.sites._gis.vectors import Shape, read_shapes
from fracdolfinx.sites._modflow.cells import Cells
from fracdolfinx.sites._modflow.grid import ModelGrid

_FACETS = {"triangle": "interval", "quadrilateral": "interval"}
_FACETS |= {"tetrahedron": "triangle", "hexahedron": "quadrilateral"}


@dataclass(frozen=True, eq=False)
class Zone:
    """A zone or a line of a :class:`Modflow` model, in some of its layers only.

    Attributes:
        shape: A polygon or a line, as for :func:`mesh`.
        layers: Their numbers, from 1 at the top.

    Example:
        >>> fd.sites.Zone([[40, 20], [50, 20], [50, 30], [40, 30]], layers=[1]).layers
        [1]
    """

    shape: Shape
    layers: Sequence[int]


class Regions:
    """On rank 0. ``flows`` are the mean ones into the first cell of each pair.

    Attributes:
        fences: As in a ``GridModel``.
    """

    def __init__(
        self,
        grid: ModelGrid,
        cells: Cells,
        zones: Mapping[str, Shape | Zone],
        lines: Mapping[str, Shape | Zone],
        flows: np.ndarray,
        place: Georeference,
    ) -> None:
        self._grid, self._cells, self._place = grid, cells, place
        self._centres = grid.plan.on_the_map(np.nan_to_num(cells.centres))
        layers = grid.layers[cells.parents]
        self._regions = {name: self._zone(name, given) for name, given in zones.items()}
        strata = {f"layer_{n + 1}": layers == n for n in np.unique(layers) if grid.layers.any()}
        for name in sorted(strata.keys() & zones.keys() | lines.keys() & {*zones, *strata}):
            raise InputError(f"two zones, lines or layers are called {name!r}; rename one")
        self._regions |= strata
        self.fences = {name: self._sides(name, given, flows) for name, given in lines.items()}

    def mesh(self) -> RawMesh:
        """The untagged block comes first, so that the mesh keeps its order of cells."""
        block = self._cells.block
        groups = {name: block._replace(nodes=block.nodes[x]) for name, x in self._regions.items()}
        groups |= {name: self._facets(name, sides) for name, sides in self.fences.items()}
        tagged = [own._replace(tags=(tag,)) for tag, own in enumerate(groups.values(), 1)]
        names = {(own.dim, own.tags[0]): name for name, own in zip(groups, tagged, strict=True)}
        return RawMesh(self._grid.plan.on_the_map(self._cells.x), [block, *tagged], names)

    def _in_layers(self, name: str, given: Shape | Zone) -> tuple[Shape, np.ndarray]:
        """Its shape, and whether each of the model's cells is in its layers."""
        layers = self._grid.layers + 1
        if not isinstance(given, Zone):
            return given, layers > 0
        if not np.isin(given.layers, layers).all() or not len(given.layers):
            raise InputError(
                f"{name!r} has the layers {list(given.layers)}, but the model's are 1 to "
                f"{layers.max()}"
            )
        return given.shape, np.isin(layers, given.layers)

    def _zone(self, name: str, given: Shape | Zone) -> np.ndarray:
        shape, is_inside = self._in_layers(name, given)
        polygon = shapely.union_all(read_shapes(shape, "polygon", name, self._place))
        members = (is_inside & shapely.intersects_xy(polygon, self._centres))[self._cells.parents]
        if not members.any():
            raise InputError(
                f"the zone {name!r} must hold the centre of an active cell; check its coordinates "
                "against the model's origin and rotation"
            )
        return np.asarray(members)

    def _sides(self, name: str, given: Shape | Zone, flows: np.ndarray) -> np.ndarray:
        """A line runs between the neighbours whose centres it parts."""
        (shape, is_inside), pairs = self._in_layers(name, given), self._grid.pairs
        parts = shapely.multilinestrings(read_shapes(shape, "line", name, self._place))
        corners = map(shapely.get_coordinates, shapely.get_parts(shapely.line_merge(parts)))
        segments = np.concatenate([np.stack([x[:-1], x[1:]], axis=1) for x in corners])
        joins = self._centres[pairs.T]
        tree = shapely.STRtree(shapely.linestrings(joins))
        crossing, crossed = tree.query(shapely.linestrings(segments), "intersects")
        along = np.diff(segments[crossing], axis=1)
        offsets = joins[crossed] - segments[crossing, :1]
        is_left = along[..., 0] * offsets[..., 1] > along[..., 1] * offsets[..., 0]
        is_parted = (is_left[:, 0] != is_left[:, 1]) & is_inside[pairs[:, crossed]].all(axis=0)
        sides = np.zeros(self._grid.size)
        sides[pairs.T[crossed[is_parted]]] = np.where(is_left[is_parted], -1, 1)
        towards_right = flows @ (sides[pairs[0]] * (sides[pairs].prod(axis=0) < 0))
        return sides if towards_right >= 0 else -sides

    def _facets(self, name: str, sides: np.ndarray) -> Block:
        block, own = self._cells.block, sides[self._cells.parents]
        facets = block._replace(nodes=block.nodes[own != 0]).facets
        firsts, numbers = distinct_rows(facets) if len(facets) else (np.zeros(0, int),) * 2
        signs = np.repeat(own[own != 0], len(block.facets) // len(own))
        is_between = np.bincount(numbers, signs, len(firsts)) == 0
        if not is_between.any():
            raise InputError(
                f"the line {name!r} must pass between the centres of two active cells; check its "
                "coordinates against the model's origin and rotation"
            )
        return Block(_FACETS[block.shape], facets[firsts[is_between]], ())
