"""XDMF files of which each rank reads only its share: ours, and large ones that need no repair."""

from __future__ import annotations

import json
import shutil
import tempfile
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from dolfinx.io import XDMFFile
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import GhostMode, meshtags
from mpi4py import MPI

from fracdolfinx._errors import InputError
from fracdolfinx._parallel import failing_together, on_root, share_of
from fracdolfinx.meshes._distribute import (
    Plan,
    Remarks,
    build,
    cells_per_facet,
    distribute_labels,
    marked_from,
)
from fracdolfinx.meshes._formats.tags import MOST_TAGS
from fracdolfinx.meshes._formats.xdmf import TOPOLOGIES, dataset, kind_of
from fracdolfinx.meshes._groups import TAG_FIELDS, Group, list_groups, members
from fracdolfinx.meshes._raw.blocks import (
    COMPLETE_WIDTH,
    SHAPES,
    Block,
    degree_of,
    distinct_rows,
    tagged_blocks,
)
from fracdolfinx.meshes._raw.node_order import misplaced_node, tangled

_VERSION = 1  # of the record of groups
LARGE = 200_000  # cells; rank 0 reads and repairs a smaller file in about a second
_FEW = 100  # cells for each rank; so few may all be cut off by seams
_GROUPS = "fracdolfinx groups"  # the name of the Information that holds what XDMF has no place for


class _Data(NamedTuple):
    """An array in an HDF5 file."""

    item: Element
    folder: Path
    rows: int


class _Grid(NamedTuple):
    name: str
    shape: str
    nodes: _Data
    tags: _Data | None


class XdmfContents(NamedTuple):
    """The first grid holds the cells. ``record`` is empty unless the file is ours.

    ``copies`` are the coordinates in a file of facets, which must be the same as ``x``.
    """

    x: _Data
    copies: list[_Data]
    grids: list[_Grid]
    record: dict[str, Any]


def write(data: MeshData, path: Path) -> None:
    """Collective. DOLFINx and ParaView read it too. A group that overlaps has a grid of its own."""
    mesh, comm, groups = data.mesh, data.mesh.comm, list_groups(data)
    if mesh.geometry.cmaps[0].degree > 2:
        raise InputError("XDMF holds cells of order 1 or 2, but these are of order 3")
    dim, hidden = mesh.topology.dim, getattr(data.physical_groups, "hidden", {})
    tags = [item for item in (getattr(data, field) for field in TAG_FIELDS) if item is not None]
    names = [TAG_FIELDS[dim - item.dim] for item in tags]
    for own_dim, tag in sorted(set().union(*comm.allgather(set(hidden)))):
        tags.append(meshtags(mesh, own_dim, members(data, own_dim, tag).astype(np.int32), tag))
        names.append(f"group_{own_dim}_{tag}")
    links = cells_per_facet(mesh)
    record = {"version": _VERSION, "dimension": mesh.geometry.dim, "links": links, "groups": groups}
    folder = Path(on_root(comm, lambda: tempfile.mkdtemp(prefix=".convert", dir=path.parent)))
    try:
        with XDMFFile(comm, folder / path.name, "w") as file:
            file.write_mesh(mesh)
            for name, item in zip(names, tags, strict=True):
                mesh.topology.create_connectivity(item.dim, dim)
                item.name = name
                file.write_meshtags(
                    item, mesh.geometry, f"/Xdmf/Domain/Grid[@Name='{mesh.name}']/Geometry"
                )
            file.write_information(_GROUPS, json.dumps(record))
        on_root(comm, lambda: [f.replace(path.parent / f.name) for f in sorted(folder.iterdir())])
    finally:
        if comm.rank == 0:
            shutil.rmtree(folder)


def contents_of(path: Path, facet_file: Path | None, has_choice: bool) -> XdmfContents | None:
    """None if rank 0 should read the file, and say what is wrong with it."""
    try:
        root = ElementTree.parse(path).getroot()
        (geometry,) = root.iterfind(".//Grid/Geometry[DataItem]")
        x, grids = _data(geometry, path), [_grid(g, path) for g in root.iterfind("Domain/Grid")]
        copies = []
        if facet_file is not None:
            other = ElementTree.parse(facet_file).getroot()
            copies = [_data(g, facet_file) for g in other.iterfind(".//Geometry[DataItem]")]
            more = [_grid(grid, facet_file) for grid in other.iterfind("Domain/Grid")]
            grids += [grid for grid in more if SHAPES[grid.shape].dim < SHAPES[grids[0].shape].dim]
        information = root.find(f".//Information[@Name='{_GROUPS}']")
        record = {} if information is None else json.loads(information.get("Value", ""))
    except (ElementTree.ParseError, OSError, ValueError, LookupError):
        return None
    if record.get("version", _VERSION) > _VERSION:
        raise InputError(
            f"{path} was converted by a newer fracdolfinx; upgrade, or convert it again"
        )
    if record and (facet_file is not None or has_choice):
        raise InputError(
            f"{path} was converted, and so holds all its groups; leave out facet_file and tags"
        )
    if has_choice or not grids or any(copy.rows != x.rows for copy in copies):
        return None
    dims = [SHAPES[grid.shape].dim for grid in grids if grid.tags]
    is_plain = len(set(dims)) == len(dims) and grids[0].shape not in ("prism", "pyramid")
    return (
        XdmfContents(x, copies, grids, record)
        if record or (is_plain and grids[0].nodes.rows > LARGE)
        else None
    )


def read_shares(
    contents: XdmfContents, comm: MPI.Comm, ghost_mode: GhostMode
) -> tuple[MeshData, Remarks] | None:
    """Collective. None if the mesh needs a repair that only rank 0 can make."""
    with failing_together(comm):
        x = _share(contents.x, comm).astype(float)
        is_numbered_alike = all(np.array_equal(_share(c, comm), x) for c in contents.copies)
        blocks = [tagged_blocks(g.shape, _share(g.nodes, comm), None)[0] for g in contents.grids]
        tags = [grid.tags and _share(grid.tags, comm).ravel() for grid in contents.grids]
    cells, record = blocks[0], contents.record
    dimension = record.get("dimension", cells.dim)
    is_sound = (
        is_numbered_alike
        and np.isfinite(x).all()
        and not x[:, dimension:].any()
        and (cells.shape, cells.nodes.shape[1]) not in COMPLETE_WIDTH
        and all(((b.nodes >= 0) & (b.nodes < contents.x.rows)).all() for b in blocks)
        and all(values is None or (values == np.rint(values)).all() for values in tags)
        and np.diff(np.sort(cells.corners, axis=1), axis=1).all()
        and misplaced_node(cells) is None
    )
    if not comm.allreduce(bool(is_sound), MPI.LAND):
        return None
    if (links := record.get("links") or _links_if_plain(blocks, contents.x.rows, comm)) is None:
        return None
    marked, overlapping = {}, {}
    for grid, block, values in zip(contents.grids, blocks, tags, strict=True):
        if values is not None:
            known = sorted(set().union(*comm.allgather(np.unique(values).astype(int).tolist())))
            if len(known) > MOST_TAGS and not record:
                return None
            found = marked_from(comm, block.corners, {tag: values == tag for tag in known})
            if block.dim in marked:
                overlapping[grid.name] = block.dim, found
            else:
                marked[block.dim] = found
    groups = [Group(*group) for group in record.get("groups", [])] or [
        Group("", dim, tag) for dim, found in marked.items() for tag in found.sizes
    ]
    if record and contents.grids[0].nodes.rows < _FEW * comm.size:
        # ParMETIS fails if no cell of a rank's share has a neighbour, so rank 0 takes them all.
        cells = cells._replace(nodes=np.vstack(comm.gather(cells.nodes) or [cells.nodes[:0]]))
    degree = degree_of(cells.shape, cells.nodes.shape[1])
    plan = Plan(cells.shape, degree, links, x[:, :dimension], cells.nodes, marked, groups, ())
    data, remarks = build(comm, ghost_mode, plan)
    geometry = data.mesh.geometry
    own = cells._replace(nodes=geometry.dofmaps[0])
    if not record and comm.allreduce(tangled(geometry.x, own).any(), MPI.LOR):
        return None
    for dim, found in overlapping.values():
        (tag,) = found.sizes
        data.physical_groups.hidden[dim, tag] = [distribute_labels(data.mesh, dim, found).indices]
    return data, remarks


def _links_if_plain(blocks: list[Block], nodes: int, comm: MPI.Comm) -> int | None:
    """Collective. The most cells at a facet; None for spare nodes, or for repeated elements.

    DOLFINx aborts on those, or leaves some ranks waiting.
    """
    used, _ = _census(np.unique(blocks[0].nodes)[:, None], comm)
    repeats = max(_census(block.corners, comm)[1] for block in blocks)
    _, links = _census(blocks[0].facets, comm)
    return links if used == nodes and repeats == 1 and links <= 2 else None


def _census(rows: np.ndarray, comm: MPI.Comm) -> tuple[int, int]:
    """Collective. How many sets of nodes all ranks' rows hold, and how often one at most."""
    homes = rows.min(axis=1) % comm.size
    rows = np.vstack(comm.alltoall([rows[homes == rank] for rank in range(comm.size)]))
    counts = np.bincount(distinct_rows(rows)[1])
    return comm.allreduce(len(counts)), comm.allreduce(int(counts.max(initial=0)), MPI.MAX)


def _grid(grid: Element, path: Path) -> _Grid:
    (topology,) = grid.iterfind("Topology")
    shape, *_ = TOPOLOGIES[kind_of(topology)]
    attributes = list(grid.iterfind("Attribute[@Center='Cell']"))
    if len(attributes) > 1:
        (chosen,) = (item for item in attributes if item.get("Name") == "gmsh:physical")
        attributes = [chosen]
    if int(topology.get("BaseOffset", 0)):
        raise ValueError
    tags = _data(attributes[0], path) if attributes else None
    return _Grid(grid.get("Name", ""), shape, _data(topology, path), tags)


def _data(parent: Element, path: Path) -> _Data:
    (item,) = parent.iterfind("DataItem[@Format='HDF']")
    return _Data(item, path.parent, int(item.attrib["Dimensions"].split()[0]))


def _share(data: _Data, comm: MPI.Comm) -> np.ndarray:
    with dataset(data.item, data.folder) as stored:
        if len(stored) != data.rows:
            raise KeyError(f"it declares {data.rows} rows")
        return np.asarray(stored[share_of(data.rows, comm)])
