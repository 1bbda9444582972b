"""Get a raw mesh from an XDMF file, as DOLFINx and meshio write them.

DOLFINx's reader needs the names of the grids, takes neither mixed cells nor unused nodes, and
leaves the other ranks waiting if one of them fails.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from fracdolfinx._errors import InputError
from fracdolfinx.meshes._formats.tags import TagChoice, joined, undecided
from fracdolfinx.meshes._raw.blocks import Block, RawMesh, tagged_blocks

# Each topology's shape, number of nodes, and code in a mixed topology.
TOPOLOGIES = {
    "polyvertex": ("point", 1, 1),
    "polyline": ("interval", 2, 2),
    "triangle": ("triangle", 3, 4),
    "quadrilateral": ("quadrilateral", 4, 5),
    "tetrahedron": ("tetrahedron", 4, 6),
    "pyramid": ("pyramid", 5, 7),
    "wedge": ("prism", 6, 8),
    "hexahedron": ("hexahedron", 8, 9),
    "edge_3": ("interval", 3, 34),
    "quadrilateral_9": ("quadrilateral", 9, 35),
    "triangle_6": ("triangle", 6, 36),
    "quadrilateral_8": ("quadrilateral", 8, 37),
    "tetrahedron_10": ("tetrahedron", 10, 38),
    "hexahedron_20": ("hexahedron", 20, 48),
    "hexahedron_27": ("hexahedron", 27, 50),
}
_BY_CODE = {code: (shape, width) for shape, width, code in TOPOLOGIES.values()}


def from_xdmf(path: Path, choice: TagChoice, x: np.ndarray | None = None) -> RawMesh:
    """Read the first grid with coordinates, and the tags of the grids on those coordinates.

    A file of tags alone has no coordinates, and takes ``x``.
    """
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise InputError(f"it is truncated or not XML ({error})") from None
    meshes = [grid for grid in root.iter("Grid") if grid.find("Geometry/DataItem") is not None]
    if meshes:
        x = _coordinates(meshes[0], path.parent)
    elif x is None:
        raise InputError("it has no Grid with a Geometry; if it holds tags, give it as facet_file")
    grids = dict.fromkeys([*meshes[:1], *_at_first_time(_child(root, "Domain"))])
    blocks: list[Block] = []
    arrays: dict[int, str] = {}  # for each dimension, the name of the first tags
    for grid in grids:
        if grid in meshes[1:] and not np.array_equal(_coordinates(grid, path.parent), x):
            names = " and ".join(repr(each.get("Name")) for each in (meshes[0], grid))
            raise InputError(
                f"its grids {names} have different nodes. Save the mesh as one grid, in a file "
                "with no other; tags of facets may be in a facet_file"
            )
        found = list(_blocks(grid, path.parent, choice))
        for dim in {block.dim for block in found if block.tags}:
            name = _child(grid, "Attribute[@Center='Cell']").get("Name", "")
            if dim in arrays and choice.names is None:
                raise undecided([arrays[dim], name])
            arrays[dim] = name
        blocks = joined(blocks, found)
    return RawMesh(x, blocks, {})


def _at_first_time(parent: Element) -> Iterator[Element]:
    """The grids that have elements, also in collections. One over time repeats its mesh."""
    for grid in parent.iterfind("Grid"):
        if grid.find("Topology") is not None:
            yield grid
        elif grid.get("CollectionType", "").lower() != "temporal":
            yield from _at_first_time(grid)
        elif (first := grid.find("Grid")) is not None:
            yield from _at_first_time(first)


def _coordinates(grid: Element, folder: Path) -> np.ndarray:
    geometry = _child(grid, "Geometry")
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if kind not in ("X", "XY", "XYZ"):
        raise InputError(f"its geometry type is {kind}, but only XY and XYZ are supported")
    x = _array(geometry, folder).astype(np.float64).reshape(-1, len(kind))
    return np.pad(x, [(0, 0), (0, 3 - len(kind))])


def _blocks(grid: Element, folder: Path, choice: TagChoice) -> Iterator[Block]:
    pieces = _elements(_child(grid, "Topology"), folder)
    attributes = grid.iterfind("Attribute[@Center='Cell']")
    data = {attribute.get("Name", ""): _array(attribute, folder) for attribute in attributes}
    values = choice.among(data, sum(len(nodes) for _, nodes, _ in pieces))
    for shape, nodes, positions in pieces:
        yield from tagged_blocks(shape, nodes, None if values is None else values[positions])


def kind_of(topology: Element) -> str:
    return topology.get("TopologyType", topology.get("Type", "")).lower()


def _elements(topology: Element, folder: Path) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """For each kind of element: its shape, its nodes, and its positions in the topology."""
    kind, numbers = kind_of(topology), _array(topology, folder).astype(np.int64)
    if kind == "mixed":
        return _mixed_elements(numbers)
    if kind not in TOPOLOGIES:
        raise InputError(f"its topology type {kind!r} is not supported")
    shape, width, _ = TOPOLOGIES[kind]
    nodes = numbers.reshape(-1, int(topology.get("NodesPerElement", width)))
    return [(shape, nodes - int(topology.get("BaseOffset", 0)), np.arange(len(nodes)))]


def _mixed_elements(numbers: np.ndarray) -> list[tuple[str, np.ndarray, np.ndarray]]:
    starts: dict[tuple[str, int], list[tuple[int, int]]] = {}
    stream, cursor, position = numbers.tolist(), 0, 0
    while cursor < len(stream):
        code = stream[cursor]
        if code not in _BY_CODE:
            raise InputError(f"its mixed topology has the unsupported cell code {code}")
        # Vertices and lines also state their number of nodes.
        cursor += 2 if code <= 2 else 1
        shape, width = _BY_CODE[code]
        if cursor + width > len(stream) or (code <= 2 and stream[cursor - 1] != width):
            raise InputError("its mixed topology is truncated, or has lines of several segments")
        starts.setdefault((shape, width), []).append((cursor, position))
        cursor, position = cursor + width, position + 1
    return [
        (shape, numbers[np.array(found)[:, :1] + np.arange(width)], np.array(found)[:, 1])
        for (shape, width), found in starts.items()
    ]


def _child(parent: Element, name: str) -> Element:
    child = parent.find(name)
    if child is None:
        raise InputError(f"a {parent.tag} in it has no {name}")
    return child


def _array(parent: Element, folder: Path) -> np.ndarray:
    item = _child(parent, "DataItem")
    storage = item.get("Format", "XML").upper()
    if storage == "XML":
        values = np.array((item.text or "").split(), dtype=np.float64)
    elif storage == "HDF":
        with dataset(item, folder) as stored:
            values = np.ravel(stored[()])
    else:
        raise InputError(f"its data is stored as {storage}. Save it as HDF or XML")
    expected = math.prod(map(int, item.get("Dimensions", str(values.size)).split()))
    if values.size != expected:
        raise InputError(f"its {parent.tag} has {values.size} values, but declares {expected}")
    return values


@contextmanager
def dataset(item: Element, folder: Path) -> Iterator[Any]:
    """The open array that a DataItem names in an HDF5 file."""
    import h5py  # slow to import, and only these files need it

    file_name, _, name = (item.text or "").strip().partition(":")
    if not (path := folder / file_name).is_file():
        raise FileNotFoundError(f"The XDMF mesh keeps its data in {path}, which does not exist")
    try:
        with h5py.File(path, "r") as file:
            yield file[name]
    except (OSError, KeyError, TypeError) as error:
        raise InputError(f"{path.name} is damaged or lacks {name} ({error})") from None
