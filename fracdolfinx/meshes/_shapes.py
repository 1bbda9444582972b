"""Built-in shapes with named boundaries."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Literal

import basix.ufl
import numpy as np
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx.mesh import (
    CellType,
    GhostMode,
    Mesh,
    MeshTags,
    compute_midpoints,
    create_box,
    create_mesh,
    meshtags,
)
from mpi4py import MPI

from fracdolfinx._errors import InputError
from fracdolfinx._parallel import share_of
from fracdolfinx.meshes import _arguments
from fracdolfinx.meshes._distribute import Plan, distribute, partitioner, plan
from fracdolfinx.meshes._formats.gmsh import from_geo
from fracdolfinx.meshes._groups import exterior_facets
from fracdolfinx.meshes._raw.repair import repair
from fracdolfinx.meshes._reaches import Reaches

_CELLS_PER_BOX = {"triangle": 2, "tetrahedron": 6}


def interval(
    size: float | Sequence[float],
    cells: int | Sequence[int],
    *,
    zones: Mapping[str, Sequence[float]] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
    ghost_mode: GhostMode = GhostMode.shared_facet,
) -> MeshData:
    """Mesh [0, size]. Its ends are ``xmin``, ``left``, ``bottom`` and ``xmax``, ``right``, ``top``.

    Args:
        size: The length.
        cells: The number of cells, which are equal unless the ends of zones must be nodes.
        zones: For each name a stretch [from, to], which becomes a region. They may overlap.
        comm: The ranks that share the mesh.
        ghost_mode: Which of their neighbours' cells the ranks also hold.

    Example:
        >>> data = fd.meshes.interval(2.0, 10)
        >>> print(data.mesh.geometry.x[:, 0].max())
        2.0
    """
    return _line(0.0, _arguments.lengths(size, 1)[0], cells, zones or {}, comm, ghost_mode)


def radial_line(
    size: Sequence[float],
    cells: int | Sequence[int],
    *,
    zones: Mapping[str, Sequence[float]] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
    ghost_mode: GhostMode = GhostMode.shared_facet,
) -> MeshData:
    """Mesh a range of radii. Its ends are ``inner`` and ``outer``, and named as an interval's.

    The mesh is a plain line: the weight 2πx belongs in the forms.

    Args:
        size: The inner and the outer radius.
        cells: The number of cells, which are equal unless the ends of zones must be nodes.
        zones: For each name a stretch [from, to], which becomes a region. They may overlap.
        comm: The ranks that share the mesh.
        ghost_mode: Which of their neighbours' cells the ranks also hold.

    Example:
        >>> data = fd.meshes.radial_line((0.1, 50), 10)
        >>> print(data.mesh.geometry.x[:, 0].min())
        0.1
    """
    inner, outer = map(float, _arguments.numbers("size", size, 2))
    if not 0 <= inner < outer:
        raise InputError(f"size must be [inner, outer] with 0 <= inner < outer, not {size!r}")
    data = _line(inner, outer, cells, zones or {}, comm, ghost_mode)
    groups = data.physical_groups
    groups.update(inner=groups["xmin"], outer=groups["xmax"])
    return data


def rectangle(
    size: Sequence[float],
    cells: Sequence[int],
    cell_type: str | CellType = "triangle",
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
    ghost_mode: GhostMode = GhostMode.shared_facet,
) -> MeshData:
    """Mesh a rectangle with a corner at the origin.

    Its sides are ``xmin`` (``left``), ``xmax`` (``right``), ``ymin`` (``bottom``) and ``ymax``
    (``top``).

    Args:
        size: The lengths in x and y.
        cells: The number of divisions in x and y.
        cell_type: ``"triangle"`` or ``"quadrilateral"``.
        comm: The ranks that share the mesh.
        ghost_mode: Which of their neighbours' cells the ranks also hold.

    Example:
        >>> data = fd.meshes.rectangle((2, 1), (8, 4), "quadrilateral")
        >>> data.mesh.topology.index_map(2).size_global
        32
    """
    kind = _arguments.cell_kind(cell_type, "triangle", "quadrilateral")
    return _grid([0.0] * 2, _arguments.lengths(size, 2), cells, kind, comm, ghost_mode)


def box(
    size: Sequence[float],
    cells: Sequence[int],
    cell_type: str | CellType = "tetrahedron",
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
    ghost_mode: GhostMode = GhostMode.shared_facet,
) -> MeshData:
    """Mesh a box with a corner at the origin.

    Its faces are ``xmin`` (``left``), ``xmax`` (``right``), ``ymin``, ``ymax``, ``zmin``
    (``bottom``) and ``zmax`` (``top``).

    Args:
        size: The lengths in x, y and z.
        cells: The number of divisions in x, y and z.
        cell_type: ``"tetrahedron"`` or ``"hexahedron"``.
        comm: The ranks that share the mesh.
        ghost_mode: Which of their neighbours' cells the ranks also hold.

    Example:
        >>> data = fd.meshes.box((2, 1, 1), (4, 2, 2), "hexahedron")
        >>> data.mesh.topology.index_map(3).size_global
        16
    """
    kind = _arguments.cell_kind(cell_type, "tetrahedron", "hexahedron")
    return _grid([0.0] * 3, _arguments.lengths(size, 3), cells, kind, comm, ghost_mode)


def quarter_disk(
    size: float,
    cells: int,
    cell_type: str | CellType = "quadrilateral",
    *,
    geometry_degree: int | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
    ghost_mode: GhostMode = GhostMode.shared_facet,
) -> MeshData:
    """Mesh the part x, y ≥ 0 of a disk around the origin, with gmsh.

    Its sides are ``arc``, ``xmin`` (``left``) and ``ymin`` (``bottom``), and its cells are the
    group ``domain``. One rank builds it, so it may have 50 million cells in all.

    Args:
        size: The radius.
        cells: The number of cells along a block's edge. A straight side has twice as many.
        cell_type: ``"quadrilateral"`` for the paper's three structured blocks, or ``"triangle"``.
        geometry_degree: 1 for straight edges, 2 or 3 to follow the arc. The default is 1 for
            quadrilaterals, as in the paper, and 2 for triangles.
        comm: The ranks that share the mesh.
        ghost_mode: Which of their neighbours' cells the ranks also hold.

    Example:
        >>> data = fd.meshes.quarter_disk(1.0, 2)
        >>> data.mesh.topology.index_map(2).size_global
        12
    """
    (radius,), (n,) = _arguments.lengths(size, 1), _arguments.counts(cells, 1)
    blocks = _arguments.cell_kind(cell_type, "quadrilateral", "triangle") == CellType.quadrilateral
    default = 1 if blocks else 2
    degree = _arguments.geometry_degree(default if geometry_degree is None else geometry_degree)
    _arguments.check_total((3 if blocks else 8) * n * n, ranks=1)
    _arguments.check_ghost_mode(ghost_mode)
    script = Path(__file__).with_name(f"quarter_disk_{'blocks' if blocks else 'triangles'}.geo")

    def make_plan() -> Plan:
        unit = repair(from_geo(script, n=n, degree=degree))
        return plan(unit._replace(x=radius * unit.x))

    data, _ = distribute(comm, ghost_mode, make_plan)
    groups = data.physical_groups
    groups.update(xmin=groups["left"], ymin=groups["bottom"])
    return data


def _line(
    start: float,
    end: float,
    cells: int | Sequence[int],
    zones: Mapping[str, Sequence[float]],
    comm: MPI.Comm,
    ghost_mode: GhostMode,
) -> MeshData:
    if not zones:
        return _grid([start], [end], cells, CellType.interval, comm, ghost_mode)
    reaches = Reaches(zones, start, end, *_arguments.counts(cells, 1))
    return reaches.on(
        _grid([0.0], [reaches.cells], reaches.cells, CellType.interval, comm, ghost_mode)
    )


def _grid(
    lower: list[float],
    upper: list[float],
    cells: int | Sequence[int],
    kind: CellType,
    comm: MPI.Comm,
    ghost_mode: GhostMode,
) -> MeshData:
    dim = len(lower)
    n = _arguments.counts(cells, dim)
    total = math.prod(n) * _CELLS_PER_BOX.get(kind.name, 1)
    _arguments.check_total(total, comm.size)
    _arguments.check_ghost_mode(ghost_mode)
    partition = partitioner(comm, ghost_mode, links=min(total, 2))
    # On whole-number coordinates tagging needs no tolerance, and the far sides land exactly.
    if dim == 3:
        mesh = create_box(comm, [[0] * 3, n], n, kind, ghost_mode=ghost_mode, partitioner=partition)
    else:
        mesh = _flat_grid(n, kind, comm, partition)
    tags = _tag_sides(mesh, n)
    fraction = mesh.geometry.x[:, :dim] / n
    mesh.geometry.x[:, :dim] = (1 - fraction) * lower + fraction * upper
    return MeshData(mesh, None, tags, None, None, _side_names(dim))


def _flat_grid(n: list[int], kind: CellType, comm: MPI.Comm, partition: Callable | None) -> Mesh:
    """DOLFINx's own interval or rectangle, but each rank makes only its share of it."""
    # DOLFINx numbers the nodes of triangles along x first, and those of quadrilaterals along y.
    order: Literal["C", "F"] = "F" if kind == CellType.triangle else "C"
    counts, per_box = np.add(n, 1), _CELLS_PER_BOX.get(kind.name, 1)
    nodes, cells = (
        np.arange(*share_of(total, comm).indices(total))
        for total in (int(counts.prod()), per_box * math.prod(n))
    )
    x = np.column_stack(np.unravel_index(nodes, counts, order)).astype(float)
    firsts = np.ravel_multi_index(np.unravel_index(cells // per_box, n, order), counts, order=order)
    row = counts[0] if kind == CellType.triangle else counts[-1]
    corners = {
        "interval": [[0, 1]],
        "triangle": [[0, 1, row + 1], [0, row, row + 1]],
        "quadrilateral": [[0, 1, row, row + 1]],
    }[kind.name]
    element = basix.ufl.element("Lagrange", kind.name, 1, shape=(len(n),))
    return create_mesh(
        comm, firsts[:, None] + np.array(corners)[cells % per_box], element, x, partition
    )


def _tag_sides(mesh: Mesh, n: list[int]) -> MeshTags:
    """Number the sides from 1, in the order xmin, xmax, ymin, and so on."""
    dim = len(n)
    facets = exterior_facets(mesh)
    midpoints = compute_midpoints(mesh, dim - 1, facets)[:, :dim]
    distances = np.stack([midpoints, n - midpoints], axis=-1).reshape(len(facets), 2 * dim)
    tags = meshtags(mesh, dim - 1, facets, 1 + distances.argmin(axis=1).astype(np.int32))
    tags.name = "facet_tags"
    return tags


def _side_names(dim: int) -> dict[str, PhysicalGroup]:
    sides = [axis + end for axis in "xyz"[:dim] for end in ("min", "max")]
    tags = {side: tag for tag, side in enumerate(sides, start=1)}
    tags |= {"left": 1, "right": 2, "bottom": 2 * dim - 1, "top": 2 * dim}
    return {name: PhysicalGroup(dim - 1, tag) for name, tag in tags.items()}
