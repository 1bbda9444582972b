"""Open a saved solution."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fracdolfinx._discrete.trajectory import Saved, Trajectory
from fracdolfinx._errors import InputError
from fracdolfinx._io.archive import explained
from fracdolfinx._reduction import trajectory as reduction
from fracdolfinx._solution import FractionalSolution, announced, keep_within
from fracdolfinx._space.elements.blocks import Blocks
from fracdolfinx._space.files import saving
from fracdolfinx._space.reading.bounds import Bounds
from fracdolfinx._space.reading.readers import Readers
from fracdolfinx._stepping import trajectory as stepping

# By the names that files give them.
ENGINES: dict[str, Callable[[Saved, MPI.Comm], Trajectory]] = {
    "reduction": reduction.load,
    "steps": stepping.load,
}


def load(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> FractionalSolution:
    """Open a file from :meth:`FractionalSolution.save`, on any number of ranks. Collective.

    The solution has a mesh of its own, ``solution.function_space.mesh``. It holds no matrices, so
    it has no ``dirichlet_flux``, and it refuses another memory that its basis is too small for.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the file is damaged, is of another kind, or needs a newer fracdolfinx.

    Args:
        path: The file.
        comm: The ranks that share the solution.

    Example:
        >>> line = fd.meshes.interval(1.0, 20)
        >>> box = fd.forms.Transport(line, diffusion=1.0)
        >>> solution = box.problem(u0=fd.PointMass([0.2], 2.0), order=0.8).solve((0.1, 10))
        >>> solution.save("box.h5")
        >>> fd.load("box.h5").with_order(0.6).probe([1.0], [10]).round(3)
        array([[1.966]])
    """
    return load_with_cells(Path(path), comm)[0]


def load_with_cells(
    path: Path, comm: MPI.Comm
) -> tuple[FractionalSolution, Mapping[str, np.ndarray]]:
    """A solution, and the arrays that were saved with it, for this rank's cells and ghosts."""
    space, shares, saved, cell_data = saving.read(path, comm)
    if (engine := saved.header["engine"]) not in ENGINES:
        raise InputError(f"{path} was solved by the engine {engine!r}; upgrade fracdolfinx")
    with explained(path):
        trajectory = ENGINES[engine](saved, comm)
        bounds = [Bounds(*map(float, pair)) for pair in saved.header.get("bounds", [])]
    solution = FractionalSolution(
        Readers.of(Blocks([space]), [shares] if shares else None), trajectory
    )
    keep_within(solution, bounds)
    solution.note = str(saved.header["note"])
    return announced(solution, stacklevel=4), cell_data
