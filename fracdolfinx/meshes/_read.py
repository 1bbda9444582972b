"""Read a mesh file, and share the mesh or the error with all ranks."""

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import GhostMode
from mpi4py import MPI
from scipy.spatial import KDTree

from fracdolfinx._errors import InputError, InputWarning
from fracdolfinx._parallel import on_root
from fracdolfinx.meshes._arguments import check_ghost_mode
from fracdolfinx.meshes._distribute import Plan, Remarks, distribute, plan
from fracdolfinx.meshes._formats.abaqus import from_abaqus
from fracdolfinx.meshes._formats.gmsh import from_msh, from_users_geo
from fracdolfinx.meshes._formats.meshio import from_meshio
from fracdolfinx.meshes._formats.tags import TagChoice, joined
from fracdolfinx.meshes._formats.xdmf import from_xdmf
from fracdolfinx.meshes._formats.xdmf_shares import contents_of, read_shares
from fracdolfinx.meshes._junctions import check_junctions, crossing
from fracdolfinx.meshes._raw.blocks import Block, RawMesh
from fracdolfinx.meshes._raw.node_order import check_node_order
from fracdolfinx.meshes._raw.repair import repair

_SAME = 1e-6  # of the extent: nodes this close are one, even if a file has single precision
# Formats of text that may end after any element, with no count or last word that would be missed.
_OPEN_ENDED = (".inp", ".obj", ".su2", ".f3grid", ".post", ".dato")
_TYPED = 4096  # bytes; a larger file was written by a program, which ends its last line


def read(
    path: str | os.PathLike[str],
    *,
    facet_file: str | os.PathLike[str] | None = None,
    tags: str | Sequence[str] | None = None,
    keep_seams: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
    ghost_mode: GhostMode = GhostMode.shared_facet,
) -> MeshData:
    """Read a mesh with its groups. Collective.

    A mesh in a coordinate plane gets two coordinates, and one on an axis gets one. A
    ``InputWarning`` tells of any repair that was needed to load it. gmsh runs in a process of its
    own, so a gmsh session of yours is untouched.

    Args:
        path: A gmsh mesh (``.msh``), an XDMF file (``.xdmf``, ``.xmf``), an Abaqus file
            (``.inp``), any file that meshio reads, or a gmsh script (``.geo``). A script is run
            and can run any command: read only those that you trust.
        facet_file: A second file, with the tags of the facets.
        tags: The names of the arrays that hold the groups, where a file has several that could.
            ``[]`` reads none.
        keep_seams: Take parts that touch without sharing nodes as parted by a wall.
        comm: The ranks that share the mesh. Each reads its own share of a large XDMF file, or of
            one that ``fracdolfinx convert`` wrote. Rank 0 alone reads any other.
        ghost_mode: Which of their neighbours' cells the ranks also hold.

    Raises:
        FileNotFoundError: If the file is missing.
        ValueError: If it is damaged, holds no mesh that DOLFINx can solve on, or leaves its domain
            or its groups in doubt.

    Example:
        >>> script = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 5};'
        >>> _ = Path("pond.geo").write_text(script + 'Physical Curve("shore") = {1};')
        >>> fd.meshes.read("pond.geo").physical_groups["shore"].dim
        1
    """
    file, facets = Path(path), None if facet_file is None else Path(facet_file)
    choice = TagChoice(tags)
    check_ghost_mode(ghost_mode)
    contents = None
    if file.suffix.lower() in (".xdmf", ".xmf"):
        contents = on_root(comm, lambda: contents_of(file, facets, tags is not None))
    planned = cache(partial(_plan_file, file, facets, choice))  # only rank 0 calls it
    shared = contents and read_shares(contents, comm, ghost_mode)
    data, remarks = shared or distribute(comm, ghost_mode, planned)

    def find_crossing() -> str | None:
        return None if shared else on_root(comm, lambda: crossing(planned().x, planned().cells))

    with _naming(file, InputError):
        notes = [*remarks.notes, *_drop_stray_groups(data, remarks)]
        if not (shared and contents and contents.record):  # convert has checked ours
            check_junctions(data.mesh, find_crossing, keep_seams)
    for note in notes:
        warnings.warn(f"Mesh {file}: {note}.", InputWarning, stacklevel=2)
    return data


def _drop_stray_groups(data: MeshData, remarks: Remarks) -> Iterator[str]:
    """A group that is all off the mesh cannot be used by mistake, but a part of one could."""
    for group, found in remarks.incomplete.items():
        fault = f"the group {group} has elements that are no part of any cell"
        if group.tag == 0:  # which converters give to whatever is in no group
            continue
        if found:
            raise InputError(
                f"{fault}, beside {found} that are. Embed them in the mesh, as gmsh's "
                "BooleanFragments does, or take them out of the group"
            )
        if data.physical_groups.get(group.name) == (group.dim, group.tag):
            del data.physical_groups[group.name]
        yield f"{fault}, and no others, so it cannot be used"


def _plan_file(path: Path, facet_file: Path | None, choice: TagChoice) -> Plan:
    with _naming(path):
        raw = _load(path, choice)
        _check_end(path, raw)
    if facet_file is not None:
        with _naming(facet_file):
            raw = _with_facets(raw, _load(facet_file, choice, raw.x))
    with _naming(path, InputError):
        choice.check_all_found()
        whole = plan(repair(raw))
        check_node_order(whole.x, Block(whole.shape, whole.cells, ()))
        return whole


def _check_end(path: Path, raw: RawMesh) -> None:
    """A last line with no end may be cut. In a short file that uses all its nodes, it was typed."""
    if path.suffix.lower() not in _OPEN_ENDED or not raw.blocks:
        return
    content = path.read_bytes()
    last_line = content.rpartition(b"\n")[2].rpartition(b"\r")[2]
    if b"\0" in content or not re.fullmatch(rb"[^*#%$!]*\d[\s,]*", last_line):
        return
    used = np.unique(np.concatenate([block.nodes.ravel() for block in raw.blocks]))
    if len(content) > _TYPED or len(used) < len(raw.x):
        raise InputError(
            "it may be truncated, since it stops within a line of numbers. Save or copy it "
            "again; if it is whole, end it with a newline"
        )


@contextmanager
def _naming(path: Path, mistake: type[Exception] = ValueError) -> Iterator[None]:
    """While a file is parsed, NumPy's complaints about its numbers are mistakes in it too."""
    if not path.exists():
        raise FileNotFoundError(f"The mesh file {path} does not exist")
    try:
        yield
    except mistake as error:
        raise InputError(f"Cannot read the mesh {path}: {error}") from error


def _load(path: Path, choice: TagChoice, x: np.ndarray | None = None) -> RawMesh:
    if not path.is_file():
        raise InputError("it is not a file")
    if path.stat().st_size == 0:
        raise InputError("the file is empty")
    match path.suffix.lower():
        case ".msh" | ".msh2" | ".msh4":
            return from_msh(path)
        case ".geo":
            return from_users_geo(path)
        case ".inp":
            return from_abaqus(path)
        case ".xdmf" | ".xmf":
            return from_xdmf(path, choice, x)
    return from_meshio(path, choice)


def _with_facets(raw: RawMesh, other: RawMesh) -> RawMesh:
    """The other file may number its nodes in its own way, so they are matched by their places."""
    dim = max((block.dim for block in raw.blocks), default=0)
    blocks = [block for block in other.blocks if block.tags and block.dim < dim]
    if not blocks:
        raise InputError("it holds no tags of facets")
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(other.x) for block in blocks):
        raise InputError("its facets refer to nodes that the mesh has not. Save both anew")
    if not np.array_equal(other.x, raw.x):
        gaps, numbers = KDTree(raw.x).query(other.x)
        if max(gaps[block.corners].max() for block in blocks) > _SAME * np.ptp(raw.x, axis=0).max():
            raise InputError("its facets do not lie on the mesh's nodes. Save both from one mesh")
        blocks = [block._replace(nodes=numbers[block.nodes]) for block in blocks]
    return raw._replace(blocks=joined(raw.blocks, blocks), names=other.names | raw.names)
