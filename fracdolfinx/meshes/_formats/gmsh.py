"""Get a raw mesh from gmsh: a ``.msh`` file or a ``.geo`` script."""

import json
import mmap
import re
import subprocess
import sys
import tempfile
from codecs import BOM_UTF8
from pathlib import Path

import basix
import numpy as np
from scipy.spatial import KDTree

from fracdolfinx._errors import InputError
from fracdolfinx._stack import require_gmsh
from fracdolfinx.meshes._raw.blocks import (
    Block,
    RawMesh,
    cell_blocks,
    degree_of,
    distinct_rows,
    lagrange,
)

_SHAPES = {"line": "interval"}
_HEADER = re.compile(rb"(?:\$Comments.*?\$EndComments\s+)?\$MeshFormat\s+(\d)", re.DOTALL)


def from_msh(path: Path) -> RawMesh:
    """Read a mesh file, and never run it or anything beside it as a script."""
    with tempfile.TemporaryDirectory() as folder:
        # gmsh would run a script NAME.msh.opt that lies beside the file.
        alone = Path(folder, "mesh.msh")
        with path.open("rb") as file:
            if file.read(len(BOM_UTF8)) == BOM_UTF8:  # which gmsh does not take
                alone.write_bytes(file.read())
            else:
                alone.symlink_to(path.absolute())
        kind = _msh_kind(alone)
        try:
            return _run_gmsh(alone, kind, {})[0]
        except InputError as error:
            raise InputError(str(error).replace(str(alone), path.name)) from None


def from_geo(path: Path, **parameters: float) -> RawMesh:
    """Run a script, with values for its ``DefineConstant`` names, and mesh all its geometry."""
    return _run_script(path, parameters)[0]


def from_users_geo(path: Path) -> RawMesh:
    """The same, unless the script's own ``.msh`` file would hold another domain."""
    raw, saves_all = _run_script(path, {})
    if raw.blocks and not saves_all and len({bool(b.tags) for b in cell_blocks(raw)}) > 1:
        raise InputError(
            "only some of its cells are in a physical group, and gmsh would leave out the rest. "
            "To keep them, put them in a group or add Mesh.SaveAll = 1; otherwise, Delete them"
        )
    return raw


def _run_script(path: Path, parameters: dict[str, float]) -> tuple[RawMesh, bool]:
    with tempfile.TemporaryDirectory() as folder:
        return _run_gmsh(_with_final_newline(path.absolute(), Path(folder)), "geo", parameters)


def _with_final_newline(path: Path, folder: Path) -> Path:
    """gmsh can skip a last statement that no newline follows, unless the script is included."""
    if path.read_bytes().endswith(b"\n"):
        return path
    if '"' in str(path):
        raise InputError("gmsh could skip its last line. End the file with a newline")
    including = folder / "including.geo"
    including.write_bytes(b'Include "%b";\n' % bytes(path))
    return including


def _msh_kind(path: Path) -> str:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        # gmsh takes whatever it does not recognise for a script.
        header = _HEADER.match(content[:65536])
        if header is None:
            raise InputError(
                "it does not start with $MeshFormat. Save it from gmsh in format 2.2 or 4.1; "
                "if it is a gmsh script that you trust, name it .geo"
            )
        if content.rfind(b"$EndElements") < 0:
            raise InputError("it is truncated: $EndElements is missing. Save or copy it again")
    return "msh2" if header[1] == b"2" else "msh"


def _run_gmsh(path: Path, kind: str, parameters: dict[str, float]) -> tuple[RawMesh, bool]:
    """With the mesh comes whether ``Mesh.SaveAll`` is set."""
    require_gmsh()
    script = Path(__file__).with_name("gmsh_process.py")
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder, "mesh.npz")
        run = subprocess.run(
            [sys.executable, "-P", script, path, result, kind, json.dumps(parameters)],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            check=False,
        )
        if run.returncode != 0 or not result.exists():
            raise InputError(_complaint(run, kind))
        with np.load(result) as arrays:
            _check_filled(raw := _unpack(arrays), int(arrays["dimension"]), kind)
            return raw, bool(arrays["saves_all"])


def _complaint(run: subprocess.CompletedProcess[bytes], kind: str) -> str:
    lines = run.stderr.decode(errors="replace").strip().splitlines()
    if run.returncode > 0 and lines:
        return f"gmsh says: {lines[-1]}"
    if run.returncode < 0:
        return f"gmsh was ended by signal {-run.returncode}: the mesh is damaged or too large"
    return "gmsh stopped without a mesh" + ("; remove any Exit command" if kind == "geo" else "")


def _unpack(arrays: np.lib.npyio.NpzFile) -> RawMesh:
    blocks: list[Block] = []
    names = {}
    for index, header in enumerate(json.loads(str(arrays["headers"]))):
        shape, nodes = _SHAPES.get(header["shape"], header["shape"]), arrays[f"arr_{index}"]
        order = _node_order(shape, np.reshape(header["places"], (nodes.shape[1], -1)))
        blocks.append(
            block := Block(shape, nodes[:, order].astype(np.int64), tuple(header["tags"]))
        )
        for tag, name in zip(header["tags"], header["names"], strict=True):
            names[block.dim, tag] = name
    return RawMesh(arrays["x"], blocks, names)


def _node_order(shape: str, places: np.ndarray) -> np.ndarray:
    """For each of DOLFINx's nodes, gmsh's node in the same place of the reference cell."""
    degree = degree_of(shape, len(places))
    if shape == "point":
        return np.zeros(1, dtype=int)
    # Some of gmsh's axes run from −1 to 1, and its pyramid has the apex over the base's middle.
    if shape == "pyramid":
        places = places - places[:, 2:] * [1, 1, 0]
    places = np.where(places.min(axis=0) < -0.5, (places + 1) / 2, places)
    return KDTree(places).query(lagrange(shape, degree).points[: len(places)])[1]


def _is_mere_boundary(raw: RawMesh, geometry_dim: int, kind: str) -> bool:
    """Format 2 holds no geometry, but then closed cells that are all in groups are the sign."""
    cells = cell_blocks(raw)
    if kind != "msh2" or cells[0].dim == 3:
        return cells[0].dim < geometry_dim
    sides = [
        block.corners[:, side]
        for block in cells
        for side in basix.topology(basix.CellType[block.shape])[block.dim - 1]
    ]
    is_closed = np.bincount(distinct_rows(np.vstack(sides))[1]).min() > 1
    return bool(is_closed) and all(block.tags for block in cells)


def _check_filled(raw: RawMesh, geometry_dim: int, kind: str) -> None:
    dim = max((block.dim for block in raw.blocks), default=0)
    if dim > 0 and _is_mere_boundary(raw, geometry_dim, kind):
        held, whole = ("edges", "Surface") if dim == 1 else ("faces", "Volume")
        raise InputError(
            f"it holds only the {held} of a {whole.lower()}. To solve inside them, add a Physical "
            f"{whole} and mesh it in {dim + 1}D: gmsh saves only what is in a group. To solve on "
            f"the {held} themselves, Delete the {whole.lower()}, and save in format 4.1"
        )
