"""Zones on a line. A reach runs from one zone's end to the next, and has equal cells."""

from collections.abc import Mapping, Sequence

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import compute_midpoints, meshtags

from fracdolfinx._errors import InputError
from fracdolfinx.meshes import _arguments
from fracdolfinx.meshes._groups import Group, PhysicalGroups, list_groups

_ROUNDING = 1e-12  # of the line's length: ends that are nearer, as 0.1 + 0.2 and 0.3, are one


class Reaches:
    """Each has its share of the cells, and at least one.

    Attributes:
        cells: Their number in all.
    """

    def __init__(
        self, zones: Mapping[str, Sequence[float]], start: float, end: float, cells: int
    ) -> None:
        slack, self._zones = _ROUNDING * (end - start), {}
        for name, given in zones.items():
            low, high = self._zones[name] = _arguments.numbers(f"the zone {name!r}", given, 2)
            if not start - slack <= low < high - 2 * slack < end - slack:
                raise InputError(
                    f"the zone {name!r} must be [from, to] with {start:g} <= from < to <= {end:g}, "
                    f"not {given!r}"
                )
        ends = np.unique([start, *np.clip([*self._zones.values()], start, end).ravel()])
        ends = ends[(np.diff(ends, prepend=-np.inf) > slack) & (ends < end - slack)]
        self._ends = np.append(ends, end)
        nearest = np.rint(cells * (self._ends - start) / (end - start))
        self._nodes = np.append(0, np.maximum(np.diff(nearest), 1).cumsum())  # those at the ends
        self.cells = int(self._nodes[-1])

    def on(self, data: MeshData) -> MeshData:
        """Move the nodes of a line that has them at 0, 1, 2 and so on, and name its zones."""
        mesh, sides = data.mesh, list_groups(data)
        if taken := [side.name for side in sides if side.name in self._zones]:
            raise InputError(f"an end of the line is called {taken[0]!r}; rename that zone")
        mesh.geometry.x[:, 0] = np.interp(np.rint(mesh.geometry.x[:, 0]), self._nodes, self._ends)
        index_map = mesh.topology.index_map(1)
        cells = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        middles, tags = compute_midpoints(mesh, 1, cells)[:, 0], np.zeros_like(cells)
        # Their numbers follow those of the line's two ends, so that a number names one group.
        zones = [Group(name, 1, tag) for tag, name in enumerate(self._zones, 3)]
        groups = PhysicalGroups([*sides, *zones])
        for zone, (low, high) in zip(zones, self._zones.values(), strict=True):
            is_inside = (low < middles) & (middles < high)
            groups.hidden[1, zone.tag] = [cells[is_inside & (tags > 0)]]
            tags[is_inside & (tags == 0)] = zone.tag
        cell_tags = meshtags(mesh, 1, cells[tags > 0], tags[tags > 0])
        cell_tags.name = "cell_tags"
        return data._replace(cell_tags=cell_tags, physical_groups=groups)
