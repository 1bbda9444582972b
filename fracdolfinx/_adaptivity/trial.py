"""What is asked of a mesh, and one solve that tries to give it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from dolfinx.io.gmsh import MeshData

from fracdolfinx._solution import FractionalSolution
from fracdolfinx._space.reading.bounds import UNBOUNDED, Bounds
from fracdolfinx.forms._flow.water import Water
from fracdolfinx.meshes._descent import Descent

MESH_TOL = 0.02
FOR_DATA = 0.5  # the part of it that the data and the shape of a site may lose to its cells


def tol_beside(mesh_tol: float, usual: float = 0.0, *, has_limit: bool) -> float:
    """The default error in time. With 1e-6 for 2%, a tail is readable far below the peak.

    A limit, as for drinking water, may be lower still. A problem whose ``usual`` tol is larger than
    that has jumps or cusps in u, and gets only what is negligible beside the mesh's error.
    """
    tol = mesh_tol / (20 if usual > 1e-6 else 20_000) / (10 if has_limit else 1)
    return max(float(f"{tol:.3g}"), 1e-8)


class Column(NamedTuple):
    """A reading at each of the request's times.

    Attributes:
        places: Points [place, 3] at which it is read, or which outline where it is.
        component: That of the solution which it reads.
        size: What is usual for its kind, such as the whole mass. None is for a concentration.
        is_value: Whether it is read from the solution itself, at its one place.
    """

    values: np.ndarray
    places: np.ndarray
    component: int = 0
    size: float | None = None
    bounds: Bounds = UNBOUNDED
    is_value: bool = False


@dataclass(frozen=True, eq=False)
class Trial:
    """A solution on one mesh and degree, not yet moved into its bounds.

    Attributes:
        bounds: Those of each component, if the data set any.
        water: The flow, if there is one.
        averages_data: Whether some data are means over cells, which a higher degree keeps.
        doubts: The warnings on its accuracy that have been held back.
    """

    data: MeshData
    degree: int
    solution: FractionalSolution
    columns: Mapping[str, Column]
    bounds: Sequence[Bounds] = ()
    water: Water | None = None
    averages_data: bool = False
    doubts: list[Warning] = field(default_factory=list)

    @property
    def unknowns(self) -> int:
        dofmap = self.solution.function_space.dofmap
        return int(dofmap.index_map.size_global * dofmap.index_map_bs)


class Pair(NamedTuple):
    """Two trials whose degrees differ by one. With a descent, the finer has some smaller cells."""

    coarse: Trial
    fine: Trial
    descent: Descent | None


# From a mesh and a degree. The flag asks for a check, which only serves to estimate a trial's
# error. So it may have a looser tol, and should differ from that trial in all that the mesh
# decides: the degree of a flow, and the values that cells take from files.
Solver = Callable[[MeshData, int, bool], Trial]


@dataclass(frozen=True, eq=False)
class Request:
    """The accuracy that is wanted. All times are positive.

    Attributes:
        times, field_times: Those of the columns, and of the fields.
        limit: A concentration that matters, however small it is.
        max_unknowns: In place of the limit that follows the memory.
        bias: A further measure of the columns' change between two trials, of which 1 is allowed.
        roughness: For each field of the data, the part of it that the cells of a mesh cannot hold,
            as [owned cell, direction].
    """

    mesh_tol: float
    times: np.ndarray
    field_times: np.ndarray
    limit: float = math.inf
    max_unknowns: int | None = None
    bias: Callable[[Trial, Trial], float] | None = None
    roughness: Callable[[MeshData], list[np.ndarray]] = lambda data: []
