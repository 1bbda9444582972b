"""List a mesh's cells, size and groups."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dolfinx.io.gmsh import MeshData

    from fracdolfinx._cli.console import Console

_EXTENTS = {1: "length", 2: "area", 3: "volume"}
_ENTITIES = {0: "points", 1: "edges", 2: "faces"}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "mesh", type=Path, metavar="MESH", help="a mesh file, or a case file (.toml)"
    )


def main(arguments: argparse.Namespace, console: Console) -> None:
    with console.step("reading the mesh"):
        import ufl

        from fracdolfinx._checks import COORDINATE
        from fracdolfinx.forms._equation.coefficients import integral
        from fracdolfinx.meshes._describe import describe

        data = read_mesh(arguments.mesh, console)
        mesh = describe(data)
        dx = ufl.dx(data.mesh, degree=2 * mesh.degree * mesh.dim)
        extent = integral(data.mesh, 1 * dx)
    console.say(str(arguments.mesh))
    ranges = zip("xyz", mesh.bounds, strict=False)
    console.table(
        [
            ("cells", f"{mesh.cells:,} of type {mesh.cell_type}, of geometric order {mesh.degree}"),
            ("vertices", f"{mesh.vertices:,}"),
            (_EXTENTS[mesh.dim], f"{extent:.10g}"),
            *((axis, f"{low:{COORDINATE}} to {high:{COORDINATE}}") for axis, (low, high) in ranges),
        ]
    )
    if not mesh.groups:
        console.say('No groups. Choose boundaries with on = "all", or where = "x < 1e-9".')
        return
    kinds = _ENTITIES | {mesh.dim: "cells"}
    uses = {mesh.dim: "region", mesh.dim - 1: "boundary"}
    rows = [
        (
            g.tag,
            ", ".join(g.names),
            f"{g.size:,} {kinds[g.dim]}",
            uses.get(g.dim, "fixed value, injection"),
        )
        for g in mesh.groups
    ]
    console.say("Groups")
    console.table([("number", "names", "size", "use"), *rows])


def read_mesh(path: Path, console: Console) -> MeshData:
    from fracdolfinx import meshes
    from fracdolfinx._case.entry import parse_document, read_text
    from fracdolfinx._case.meshed.geometry import Geometry
    from fracdolfinx._case.schema import validated
    from fracdolfinx._case.schema.mesh import MeshTable
    from fracdolfinx._case.stated.calendar import read_time_axis
    from fracdolfinx._case.stated.parameters import Parameters
    from fracdolfinx._parallel import on_root

    if path.suffix.lower() != ".toml":
        return meshes.read(path, comm=console.comm)
    # Only the mesh is checked: a wrong name of a group is a reason to be here.
    document = parse_document(on_root(console.comm, lambda: read_text(path)), path)
    parameters = Parameters(
        document.child("parameters", {}), read_time_axis(document, console.comm)
    )
    table = validated(MeshTable, document.child("mesh", {}))
    modflow = document.child("flow").child("modflow")
    table.check_source(has_modflow=modflow.value is not None)
    sources = (
        item for name in ("well", "injection", "initial") for item in document.child(name).items()
    )
    points = [at for source in sources if (at := source.child("at")).value is not None]
    return Geometry(table, parameters, console.comm, modflow.value and modflow, points).build()
