"""``fracdolfinx convert``: write any mesh as XDMF."""

from __future__ import annotations

import argparse
from pathlib import Path

from fracdolfinx import meshes
from fracdolfinx._case import load_mesh
from fracdolfinx._cli.console import Console
from fracdolfinx._errors import InputError
from fracdolfinx._parallel import on_root
from fracdolfinx.meshes._formats.xdmf_shares import write


def main(arguments: argparse.Namespace, console: Console) -> None:
    if arguments.refine < 0:
        raise InputError(f"--refine counts halvings, so it cannot be {arguments.refine}")
    out = arguments.out or Path(f"{arguments.mesh.stem}.xdmf")
    on_root(console.comm, lambda: _check(out, may_replace=arguments.force))
    with console.step("reading the mesh"):
        data = meshes.refine(load_mesh(arguments.mesh, console.comm), arguments.refine)
    with console.step("writing"):
        write(data, out)
    console.say(f"Wrote {out} and {out.with_suffix('.h5')}. Keep them together.")


def _check(out: Path, *, may_replace: bool) -> None:
    if out.suffix != ".xdmf" or ":" in out.name:
        raise InputError(f"the name {out} must end in .xdmf, and hold no colon")
    if not out.parent.is_dir():
        raise InputError(f"the folder {out.parent} does not exist")
    for path in (out, out.with_suffix(".h5")):
        if path.is_dir():
            raise InputError(f"{path} is a folder; choose another name")
        if path.exists() and not may_replace:
            raise InputError(f"{path} exists; choose another name, or give --force")
