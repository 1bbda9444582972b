"""``fracdolfinx inspect``: list a mesh's cells, size and groups."""

from __future__ import annotations

import argparse

import ufl

from fracdolfinx._case import load_mesh
from fracdolfinx._checks import COORDINATE
from fracdolfinx._cli.console import Console
from fracdolfinx.forms._equation.coefficients import integral
from fracdolfinx.meshes._describe import describe

_EXTENTS = {1: "length", 2: "area", 3: "volume"}
_ENTITIES = {0: "points", 1: "edges", 2: "faces"}


def main(arguments: argparse.Namespace, console: Console) -> None:
    with console.step("reading the mesh"):
        data = load_mesh(arguments.mesh, console.comm)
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
