"""A solution's space and shares in one file, together with what its engine keeps."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from fracdolfinx._discrete.trajectory import Saved
from fracdolfinx._io import archive
from fracdolfinx._space.elements.cells import owned_cells
from fracdolfinx._space.files.layout import describe, rebuild
from fracdolfinx._space.reading.shares import Shares


class Contents(NamedTuple):
    """What a file holds. ``cell_data`` are more arrays, each with a row for each cell."""

    space: fem.FunctionSpace
    shares: Shares | None
    saved: Saved
    cell_data: Mapping[str, np.ndarray]


def write(path: Path, contents: Contents) -> None:
    """Collective. The cell data are those of the owned cells."""
    V, shares, (header, vectors, _), cell_data = contents
    space, rows = describe(V)
    header = {**header, "space": space, "vectors": list(vectors), "cell_data": list(cell_data)}
    if shares is not None:
        rows["cell_shares"] = shares.cells[:, owned_cells(V.mesh)].transpose(1, 0, 2)
        vectors = {**vectors, "unknown_shares": shares.unknowns}
    rows |= {f"cell_data_{n}": values for n, values in enumerate(cell_data.values())}
    archive.write(V.mesh.comm, path, header, rows, vectors)


def read(path: Path, comm: MPI.Comm) -> Contents:
    """Collective. The cell data are those of this rank's cells and ghosts."""
    # A block of reading may not communicate, so the file is opened anew after each collective step.
    with archive.reading(comm, path) as file:
        header = file.header()
        header["version"] = file.version
        if file.version < 3:  # there was only one engine
            names = ["basis", "initial", "onsets", *["start"] * (file.version == 2)]
            header |= {"engine": "reduction", "vectors": names}
        space, terms, first = (
            header["space"],
            header["model"].get("terms", []),
            header["vectors"][0],
        )
    V, places, cells = rebuild(comm, path, space, first)
    with archive.reading(comm, path) as file:
        vectors = {name: file.take(name, places, axis=1) for name in header["vectors"]}
        shares = None
        if len(terms) > 1:
            by_cell = file.take("cell_shares", cells, axis=0).transpose(1, 0, 2)
            origins = [term["lineage"]["origin"] for term in terms if term.get("lineage")] or None
            shares = Shares(V, by_cell, file.take("unknown_shares", places, axis=1), origins)
        numbered = enumerate(header.get("cell_data", []))
        cell_data = {name: file.take(f"cell_data_{n}", cells, axis=0) for n, name in numbered}
    return Contents(V, shares, Saved(header, vectors), cell_data)
