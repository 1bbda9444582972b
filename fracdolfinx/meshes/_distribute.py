"""Build a distributed mesh and its tags from plain arrays."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
from dolfinx.graph import adjacencylist
from dolfinx.io import distribute_entity_data
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import (
    GhostMode,
    Mesh,
    MeshTags,
    create_cell_partitioner,
    create_mesh,
    meshtags,
    meshtags_from_entities,
)
from mpi4py import MPI

from fracdolfinx._checks import spelled_point
from fracdolfinx._errors import InputError
from fracdolfinx._parallel import failing_together
from fracdolfinx.meshes._groups import TAG_FIELDS, Group, PhysicalGroups
from fracdolfinx.meshes._raw.blocks import Block, RawMesh, cell_blocks, distinct_rows


class Marked(NamedTuple):
    """Distinct entities of one dimension. Entity i is in the groups ``memberships[labels[i]]``."""

    corners: np.ndarray
    labels: np.ndarray
    memberships: list[tuple[int, ...]]
    sizes: dict[int, int]


class Plan(NamedTuple):
    """All that is needed to build the mesh. Each rank has some rows, or rank 0 has all."""

    shape: str
    degree: int
    cells_per_facet: int
    x: np.ndarray
    cells: np.ndarray
    marked: dict[int, Marked]
    groups: list[Group]
    notes: tuple[str, ...]


class Remarks(NamedTuple):
    """What to tell the user, and for each group with elements off the mesh, how many are on it."""

    notes: list[str]
    incomplete: dict[Group, int]


def plan(raw: RawMesh) -> Plan:
    """Check a repaired mesh, and list each cell and each tagged entity once."""
    blocks = cell_blocks(raw)
    first, _ = distinct_rows(np.vstack([block.corners for block in blocks]))
    # Format 2 repeats a cell for each of its groups.
    cells = blocks[0]._replace(nodes=np.vstack([block.nodes for block in blocks])[np.sort(first)])
    _check_cell_sizes(raw.x, cells)
    marked, notes = {}, raw.notes
    for dim in range(cells.dim, -1, -1):
        if tagged := [block for block in raw.blocks if block.dim == dim and block.tags]:
            marked[dim] = _mark(tagged)
    groups = [
        Group(raw.names.get((dim, tag), ""), dim, tag)
        for dim in marked
        for tag in sorted(marked[dim].sizes)
    ]
    links = _cells_per_raw_facet(cells, raw.x.shape[1])
    return Plan(cells.shape, cells.degree, links, raw.x, cells.nodes, marked, groups, notes)


def distribute(
    comm: MPI.Comm, ghost_mode: GhostMode, make_plan: Callable[[], Plan]
) -> tuple[MeshData, Remarks]:
    """Run ``make_plan`` on rank 0 and build its mesh."""
    with failing_together(comm):
        whole = make_plan() if comm.rank == 0 else None
    outline = comm.bcast(_without_rows(whole) if whole else None)
    return build(comm, ghost_mode, whole or outline)


def build(comm: MPI.Comm, ghost_mode: GhostMode, mine: Plan) -> tuple[MeshData, Remarks]:
    """The same from each rank's rows. The nodes are numbered on from rank to rank."""
    mesh = _create_mesh(comm, ghost_mode, mine)
    groups, remarks = PhysicalGroups(mine.groups), Remarks(list(mine.notes), {})
    tags = dict.fromkeys(TAG_FIELDS)
    for dim, marked in mine.marked.items():
        field = TAG_FIELDS[mesh.topology.dim - dim]
        labels = distribute_labels(mesh, dim, marked)
        tags[field] = _resolve_overlaps(mesh, labels, marked, groups)
        tags[field].name = field  # type: ignore[union-attr]
        _remark_on_groups(mesh, labels, marked, mine.groups, remarks)
    return MeshData(mesh, physical_groups=groups, **tags), remarks


def partitioner(comm: MPI.Comm, ghost_mode: GhostMode, links: int) -> Callable | None:
    """DOLFINx's partitioner, unless no cell has a neighbour: ParMETIS fails on such a graph."""
    if comm.size == 1:
        return None
    if links > 1:
        return create_cell_partitioner(ghost_mode, links)

    def stay(_comm: object, _parts: int, graph: Any, _ghosting: bool) -> Any:
        return adjacencylist(np.full((graph.num_nodes, 1), comm.rank, dtype=np.int32))._cpp_object

    return create_cell_partitioner(stay, ghost_mode, 2)


def cells_per_facet(mesh: Mesh) -> int:
    """Collective. The most that any facet has; over two only where lines or surfaces branch."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    counts = np.diff(mesh.topology.connectivity(dim - 1, dim).offsets)
    is_shared = len(mesh.topology.interprocess_facets()) > 0
    return max(mesh.comm.allgather(int(counts.max(initial=1 + is_shared))))


def _check_cell_sizes(x: np.ndarray, cells: Block) -> None:
    corners = cells.corners
    broken = (np.diff(np.sort(corners, axis=1), axis=1) == 0).any(axis=1)
    if cells.degree == 1 and corners.shape[1] == cells.dim + 1:
        edges = x[corners[:, 1:]] - x[corners[:, :1]]
        square = edges if x.shape[1] == cells.dim else edges @ edges.mT
        broken |= np.linalg.slogdet(square).sign == 0
    if broken.any():
        place = spelled_point(x[corners[broken.argmax(), 0]])
        raise InputError(
            f"{broken.sum()} of its cells are collapsed, the first at {place}. Mesh it again"
        )


def _cells_per_raw_facet(cells: Block, gdim: int) -> int:
    """More than two cells meet only where lines or surfaces branch, as fractures do."""
    _, facet = distinct_rows(cells.facets)
    most = int(np.bincount(facet).max())
    if most > 2 and gdim == cells.dim:
        raise InputError(
            f"its cells overlap: {most} of them share a facet. Mesh each part once, as after "
            "gmsh's BooleanFragments"
        )
    return most


def _mark(blocks: list[Block]) -> Marked:
    # Facets of two shapes cannot both belong to one kind of cell; padding keeps the strays apart.
    width = max(block.corners.shape[1] for block in blocks)
    corners = np.vstack(
        [np.pad(b.corners, [(0, 0), (0, width - b.corners.shape[1])], "edge") for b in blocks]
    )
    first, inverse = distinct_rows(corners)
    labels = np.zeros(len(first), dtype=np.int32)
    known: dict[tuple[int, ...], int] = {(): 0}
    memberships: list[tuple[int, ...]] = [()]
    ends = np.cumsum([len(block.nodes) for block in blocks])
    for block, entities in zip(blocks, np.split(inverse, ends[:-1]), strict=True):
        before = labels[entities]
        for label in np.unique(before):
            joined = tuple(sorted({*memberships[label], *block.tags}))
            if known.setdefault(joined, len(known)) == len(memberships):
                memberships.append(joined)
            labels[entities[before == label]] = known[joined]
    sizes = _group_sizes(memberships, np.bincount(labels, minlength=len(memberships)))
    attached = (corners[first] >= 0).all(axis=1)
    return Marked(corners[first][attached], labels[attached], memberships, sizes)


def marked_from(comm: MPI.Comm, corners: np.ndarray, is_member: Mapping[int, np.ndarray]) -> Marked:
    """Collective. From each rank's own entities, and which of them each tag's group has."""
    tags, table = np.array(list(is_member)), np.column_stack(list(is_member.values()))
    corners, table = corners[table.any(axis=1)], table[table.any(axis=1)]
    kinds, inverse = np.unique(table, axis=0, return_inverse=True)
    own = [tuple(tags[kind].tolist()) for kind in kinds]
    memberships = sorted(set().union(*comm.allgather(own)))
    labels = np.array([*map(memberships.index, own)], dtype=np.int32)[inverse.ravel()]
    sizes = dict(zip(is_member, comm.allreduce(table.sum(axis=0)).tolist(), strict=True))
    return Marked(corners, labels, memberships, sizes)


def _group_sizes(memberships: list[tuple[int, ...]], counts: np.ndarray) -> dict[int, int]:
    sizes: Counter[int] = Counter()
    for tags, count in zip(memberships, counts, strict=True):
        sizes.update(dict.fromkeys(tags, int(count)))
    return sizes


def _without_rows(whole: Plan) -> Plan:
    marked = {
        dim: each._replace(corners=each.corners[:0], labels=each.labels[:0])
        for dim, each in whole.marked.items()
    }
    return whole._replace(x=whole.x[:0], cells=whole.cells[:0], marked=marked)


def _create_mesh(comm: MPI.Comm, ghost_mode: GhostMode, mine: Plan) -> Mesh:
    # Below degree 3 all variants have the same nodes. With DOLFINx's default, a form that was
    # compiled for one of its own meshes serves this one too.
    variant = basix.LagrangeVariant["equispaced" if mine.degree > 2 else "unset"]
    element = basix.ufl.element("P", mine.shape, mine.degree, variant, shape=mine.x.shape[1:])
    links = mine.cells_per_facet
    partition = partitioner(comm, ghost_mode, links)
    return create_mesh(comm, mine.cells, element, mine.x, partition, max(links, 2))


def distribute_labels(mesh: Mesh, dim: int, marked: Marked) -> MeshTags:
    layout = mesh.geometry.cmaps[0].create_dof_layout()
    # DOLFINx wants a column for every node of an entity, but looks at the corners only.
    columns = np.arange(len(layout.entity_closure_dofs(dim, 0)))
    nodes = np.ascontiguousarray(marked.corners[:, columns.clip(max=marked.corners.shape[1] - 1)])
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    vertices, labels = distribute_entity_data(mesh, dim, nodes, marked.labels)
    return meshtags_from_entities(mesh, dim, adjacencylist(vertices), labels)


def _resolve_overlaps(
    mesh: Mesh, labels: MeshTags, marked: Marked, groups: PhysicalGroups
) -> MeshTags:
    """Tag each entity with its smallest group, and record what that hides of the others."""
    shown = [
        min(tags, key=lambda tag: (marked.sizes[tag], tag), default=0)
        for tags in marked.memberships
    ]
    for label, tags in enumerate(marked.memberships):
        for tag in set(tags) - {shown[label]}:
            groups.hidden.setdefault((labels.dim, tag), []).append(labels.find(label))
    values = np.array(shown, dtype=np.int32)[labels.values]
    return meshtags(mesh, labels.dim, labels.indices, values)


def _remark_on_groups(
    mesh: Mesh, labels: MeshTags, marked: Marked, groups: list[Group], remarks: Remarks
) -> None:
    owned = labels.values[labels.indices < mesh.topology.index_map(labels.dim).size_local]
    counts = mesh.comm.allreduce(np.bincount(owned, minlength=len(marked.memberships)))
    found = _group_sizes(marked.memberships, counts)
    named = {group.tag: group for group in groups if group.dim == labels.dim}
    for tag, size in marked.sizes.items():
        if found[tag] < size:
            remarks.incomplete[named[tag]] = found[tag]
    sharing = [tags for tags, n in zip(marked.memberships, counts, strict=True) if n and tags[1:]]
    if sharing:
        listed = ", ".join(str(named[tag]) for tag in sorted(set().union(*sharing)))
        remarks.notes.append(
            f"the groups {listed} overlap. {TAG_FIELDS[mesh.topology.dim - labels.dim]} holds the "
            "smallest group of each entity; meshes.locate and case files see whole groups"
        )
