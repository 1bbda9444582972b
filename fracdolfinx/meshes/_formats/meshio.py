"""Get a raw mesh from any other format, through meshio."""

from __future__ import annotations

import io
import re
from collections import Counter
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fracdolfinx._errors import InputError
from fracdolfinx._stack import require_extra
from fracdolfinx.meshes._formats.tags import TagChoice
from fracdolfinx.meshes._raw.blocks import RawMesh, Sets, with_sets

if TYPE_CHECKING:
    import meshio

# By meshio's names, less the number of nodes that ends some of them.
_SHAPES = {"vertex": "point", "line": "interval", "quad": "quadrilateral"}
_SHAPES |= {"tetra": "tetrahedron", "wedge": "prism"}
# The readers that wait for ever for a line that a truncated file lacks, and whether they take text.
_WAITING = {"off": True, "tecplot": True, "mdpa": False, "ply": False}
_READS_AT_END = 100  # a reader that has met the end of its file so often will never stop
_TRUNCATED = "it is truncated. Save or copy it again"


class _EndingFile(io.FileIO):
    _ends = 0

    def readinto(self, buffer: Any) -> int | None:
        count = super().readinto(buffer)
        self._ends = 0 if count else self._ends + 1
        if self._ends > _READS_AT_END:
            raise EOFError("it ends too early")
        return count


def from_meshio(path: Path, choice: TagChoice) -> RawMesh:
    """Groups come from named sets of cells, or else from whole numbers on the cells."""
    mesh = _read(path)
    if mesh.points.ndim != 2 or not mesh.cells:
        raise InputError("it holds no cells. Mesh the geometry, and save or copy it again")
    x = np.pad(mesh.points.astype(np.float64), [(0, 0), (0, 3)])[:, :3]  # colours may follow
    shapes = [cells.type.removeprefix("VTK_LAGRANGE_").rstrip("0123456789") for cells in mesh.cells]
    shapes = [_SHAPES.get(shape, shape.lower().replace("curve", "interval")) for shape in shapes]
    pieces = [
        (shape, cells.data) for shape, cells in zip(shapes, mesh.cells, strict=True) if len(cells)
    ]
    if path.suffix.lower() == ".ply" and sum(map(len, mesh.cells)) < _declared_faces(path):
        raise InputError(_TRUNCATED)
    # meshio gives this name to the number of a node's coordinate system, and does not apply it.
    if np.any(mesh.point_data.get("nastran:ref", 0)) and b"\nCORD" in path.read_bytes():
        raise InputError(
            "some of its nodes are in a local coordinate system. Save all in the basic one"
        )
    if mesh.cell_sets:  # only from FLAC3D, whose reader counts on from block to block
        named = enumerate(mesh.cell_sets.items(), 1)
        return with_sets(x, pieces, {n: (name, np.concatenate(rows)) for n, (name, rows) in named})
    data = {name: np.concatenate(parts) for name, parts in mesh.cell_data.items()}
    values = choice.among(data, sum(map(len, mesh.cells)))
    if values is None:
        return with_sets(x, pieces, {})
    raw = with_sets(x, pieces, _sets(values, getattr(mesh, "cell_tags", {})))
    for name, entry in mesh.field_data.items():
        # A tag and a dimension, as from gmsh.
        if np.shape(entry) == (2,) and np.asarray(entry).dtype.kind in "iu":
            raw.names[int(entry[1]), int(entry[0])] = name
    return raw


def _sets(values: np.ndarray, families: dict[int, list[str]]) -> Sets:
    """The cells of each value. In a MED file that is a family, which may be in several groups."""
    uses = Counter(name for names in families.values() for name in names)
    sets, shared = {}, set()
    for value in np.unique(values).astype(int).tolist():
        names = families.get(value) or [""]
        if len(names) == 1 and uses[names[0]] <= 1:
            sets[value] = names[0], np.flatnonzero(values == value)
        else:
            shared.update(names)
    for tag, name in enumerate(sorted(shared), max(int(values.max()), 0) + 1):
        own = [family for family, names in families.items() if name in names]
        sets[tag] = name, np.flatnonzero(np.isin(values, own))
    return sets


def _read(path: Path) -> meshio.Mesh:
    require_extra("meshio", "meshes other than .msh, .geo, .inp and .xdmf")
    import meshio

    formats = meshio.extension_to_filetypes
    kind = next((formats[end][0] for end in formats if path.name.lower().endswith(end)), None)
    if kind is None:
        raise InputError(f"its name must end in one of {', '.join(sorted(['.geo', *formats]))}")
    _check_whole(path, kind)
    # On a damaged file, meshio prints the cause and exits, or fails in any way at all.
    with (
        redirect_stdout(printed := io.StringIO()),
        redirect_stderr(io.StringIO()),
        np.errstate(all="ignore"),
    ):
        try:
            if kind == "nastran":
                return meshio.read(_bulk_data(path), kind)
            if kind not in _WAITING:
                return meshio.read(path)
            with io.BufferedReader(_EndingFile(path)) as file:
                is_text = _WAITING[kind]
                return meshio.read(
                    io.TextIOWrapper(file, "utf-8-sig", "replace") if is_text else file, kind
                )
        except (Exception, SystemExit) as error:
            cause = printed.getvalue().strip() if isinstance(error, SystemExit) else error
            raise InputError(
                f"it is damaged, or is no unstructured grid; save it again ({cause or 'unread'})"
            ) from None


def _bulk_data(path: Path) -> io.StringIO:
    """A Nastran file's mesh, after the heading that meshio needs and gmsh does not write."""
    text = path.read_text(encoding="utf-8-sig", errors="replace")
    if not re.search(
        "(?m)^ENDDATA", bulk := re.split(r"(?m)^ *BEGIN BULK.*\n", text, maxsplit=1)[-1]
    ):
        raise EOFError("ENDDATA is missing")
    return io.StringIO(f"BEGIN BULK\n{bulk}")


def _check_whole(path: Path, kind: str) -> None:
    """Refuse the files of which meshio would read only a part, or on which it would hang."""
    if kind not in ("stl", "wkt", "tetgen", "tecplot"):
        return
    content, is_cut = path.read_bytes(), False
    if kind == "stl":
        is_cut = bool(re.match(rb"\s*solid.*\s+facet", content)) and b"endsolid" not in content
    elif kind == "wkt":
        is_cut = content.count(b"(") != content.count(b")")
    elif kind == "tetgen":
        pair = [path.with_suffix(suffix).read_bytes() for suffix in (".node", ".ele")]
        if re.match(rb"(\s*#.*\n)*\s*\d+[ \t]+2\s", pair[0]):
            raise InputError(
                "it is a 2D mesh of Triangle, but only TetGen's are read. Save it as .vtu"
            )
        is_cut = not all(re.search(rb"(?m)^[ \t]*[^#\s]", each) for each in pair)
    elif len(re.findall(rb"(?im)^[ \t]*ZONE\b", content)) > 1:
        raise InputError("it has several zones. Save the mesh as one zone")
    if is_cut:
        raise InputError(_TRUNCATED)


def _declared_faces(path: Path) -> int:
    """meshio stops without a word at the end of a binary PLY file."""
    found = re.search(rb"element face (\d+)", path.read_bytes())
    return int(found[1]) if found else 0
