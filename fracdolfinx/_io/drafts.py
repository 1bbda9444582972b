"""Write beside the target, and replace it only once everything is whole."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from fracdolfinx._parallel import on_root


@contextmanager
def drafting(comm: MPI.Comm, target: Path) -> Iterator[Path]:
    """Collective. A new hidden folder beside ``target``, which is removed afterwards."""

    def create() -> Path:
        if target.is_dir():
            raise IsADirectoryError(f"{target} is a folder; give the name of a file")
        target.parent.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(".part", ".", target.parent))

    folder = on_root(comm, create)
    try:
        yield folder
    finally:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)


def publish(draft: Path, target: Path) -> None:
    """Move a file into place once it is on the disk, so that a crash cannot leave it hollow."""
    with draft.open("rb") as file:
        os.fsync(file.fileno())
    draft.replace(target)
