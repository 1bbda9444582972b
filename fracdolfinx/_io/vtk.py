"""VTK's XML files: a piece for each rank and time, and the indexes that join them.

DOLFINx's `io.VTKFile` does not serve: on a full disk it leaves a file cut short with no error,
which would then replace the earlier series. Its text also takes five times as long to write.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np
from mpi4py import MPI

from fracdolfinx._io.drafts import drafting_together, publish
from fracdolfinx._parallel import failing_together, on_root

Fields = Mapping[str, np.ndarray]  # each as [point, component]

_TYPES = {"<f8": "Float64", "<i8": "Int64", "|u1": "UInt8"}


class VtkGrid(NamedTuple):
    """One rank's cells, all of one VTK type."""

    points: np.ndarray
    cells: np.ndarray
    cell_type: int


def write_series(
    comm: MPI.Comm, path: Path, grid: VtkGrid, steps: Iterable[tuple[float, Fields]]
) -> None:
    """Collective. Write the index ``path``, and its pieces into the folder ``STEM_vtu``."""
    home, index = path.with_name(f"{path.stem}_vtu"), Element("Collection")
    holders = np.flatnonzero(comm.allgather(len(grid.cells))).tolist()
    with drafting_together(comm, path) as drafts:
        for number, (time, fields) in enumerate(steps):
            stem = f"{number:04d}"
            pieces = {r: f"{stem}_{r}.vtu" if comm.size > 1 else f"{stem}.vtu" for r in holders}
            whole = f"{stem}.pvtu" if comm.size > 1 else pieces[0]
            with failing_together(comm):
                if comm.rank in pieces:
                    _write_piece(drafts / pieces[comm.rank], grid, fields)
                if comm.rank == 0 and comm.size > 1:
                    _write_index(drafts / whole, _joined(fields, pieces.values()))
            SubElement(index, "DataSet", timestep=repr(time), file=f"{home.name}/{whole}")

        def finish() -> None:
            written = sorted(drafts.iterdir())
            _write_index(drafts / "index", index)
            home.mkdir(exist_ok=True)
            for draft in written:
                draft.replace(home / draft.name)
            publish(drafts / "index", path)

        on_root(comm, finish)


def _write_piece(path: Path, grid: VtkGrid, fields: Fields) -> None:
    count, width = grid.cells.shape
    sections = {
        "Points": {"Points": np.asarray(grid.points, "<f8")},
        "Cells": {
            "connectivity": np.asarray(grid.cells, "<i8").ravel(),
            "offsets": width * np.arange(1, count + 1, dtype="<i8"),
            "types": np.full(count, grid.cell_type, "u1"),
        },
        "PointData": {name: np.asarray(values, "<f8") for name, values in fields.items()},
    }
    content, offset = Element("UnstructuredGrid"), 0
    piece = SubElement(
        content, "Piece", NumberOfPoints=str(len(grid.points)), NumberOfCells=str(count)
    )
    for tag, arrays in sections.items():
        section = SubElement(piece, tag, _shown_first(fields) if tag == "PointData" else {})
        for name, array in arrays.items():
            description = _described(name, array)
            SubElement(section, "DataArray", description, format="appended", offset=str(offset))
            offset += 8 + array.nbytes
    with path.open("wb") as file:
        file.write(_document(content).removesuffix(b"</VTKFile>"))
        file.write(b'<AppendedData encoding="raw">_')
        for array in (array for arrays in sections.values() for array in arrays.values()):
            file.write(array.nbytes.to_bytes(8, "little"))
            file.write(np.ascontiguousarray(array).data)
        file.write(b"\n</AppendedData></VTKFile>\n")


def _joined(fields: Fields, pieces: Iterable[str]) -> Element:
    content = Element("PUnstructuredGrid", GhostLevel="0")
    SubElement(SubElement(content, "PPoints"), "PDataArray", _described("Points", np.zeros((0, 3))))
    data = SubElement(content, "PPointData", _shown_first(fields))
    for name, values in fields.items():
        SubElement(data, "PDataArray", _described(name, values))
    for piece in pieces:
        SubElement(content, "Piece", Source=piece)
    return content


def _described(name: str, array: np.ndarray) -> dict[str, str]:
    width = array.shape[1] if array.ndim > 1 else 1
    return {"type": _TYPES[array.dtype.str], "Name": name, "NumberOfComponents": str(width)}


def _shown_first(fields: Fields) -> dict[str, str]:
    name, values = next(iter(fields.items()))
    role = {1: "Scalars", 3: "Vectors"}.get(values.shape[1])
    return {role: name} if role else {}


def _write_index(path: Path, content: Element) -> None:
    path.write_bytes(_document(content))


def _document(content: Element) -> bytes:
    # Readers take the node order of Lagrange hexahedra from this version.
    root = Element(
        "VTKFile", type=content.tag, version="2.2", byte_order="LittleEndian", header_type="UInt64"
    )
    root.append(content)
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, encoding="utf-8", xml_declaration=True))
