"""Open a saved solution."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fracdolfinx._io.saved.archive import reading
from fracdolfinx._io.saved.records import model_of
from fracdolfinx._solution import FractionalSolution
from fracdolfinx._space.layout import rebuild
from fracdolfinx._temporal.model import Model
from fracdolfinx._temporal.projection import Balance, Projection
from fracdolfinx._temporal.symbols import Symbols
from fracdolfinx._temporal.timeline import Timeline


def load(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> FractionalSolution:
    """Open a file from :meth:`FractionalSolution.save`, on any number of ranks. Collective.

    The solution has a mesh of its own, ``solution.function_space.mesh``. It holds no matrices, so
    it has no ``dirichlet_flux``, and it warns where its basis is too small instead of extending it.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the file is damaged, is of another kind, or needs a newer fracdolfinx.
    """
    path = Path(path)
    with reading(comm, path) as archive:
        header = archive.header()
        model = model_of(header["model"])
        space, note = header["space"], str(header["note"])
    V, places = rebuild(comm, path, space)
    with reading(comm, path) as archive:
        basis, onsets, (initial,) = (
            archive.take(name, places, axis=1) for name in ("basis", "onsets", "initial")
        )
        if len(basis) != model.projection.size:
            raise ValueError("the basis does not fit the model")
        by_input = dict(zip(header["onset_inputs"], onsets, strict=True))
    backing = _Arrays(basis, by_input, initial, model.projection, model.timeline)
    solution = FractionalSolution(V, backing, model)
    solution.note = note
    return solution._announced()


@dataclass(frozen=True, eq=False)
class _Arrays:
    """What stands behind a loaded solution. It goes with the last solution that uses it."""

    columns: np.ndarray
    _onsets: dict[int, np.ndarray]
    _initial: np.ndarray
    _projection: Projection
    _timeline: Timeline

    def onset(self, index: int) -> np.ndarray:
        return self._onsets[index]

    def initial(self) -> np.ndarray:
        return self._initial

    def model(self, symbols: Symbols, *, immobile: bool) -> Model:
        return Model(self._projection, self._timeline, symbols, immobile)

    def imbalance(self, weight: np.ndarray, balance: Balance, stages: np.ndarray) -> np.ndarray:
        raise ValueError(
            "a Dirichlet flux needs the problem's matrices, which a saved solution does not hold; "
            "read it before saving, or integrate the gradient with functional"
        )

    def acquire(self) -> None:
        pass

    def release(self) -> None:
        pass
