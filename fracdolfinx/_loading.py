"""Open a saved solution."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fracdolfinx._errors import InputError
from fracdolfinx._io.saved import version_1, version_2
from fracdolfinx._io.saved.archive import reading
from fracdolfinx._io.saved.records import basis_sizes, model_of
from fracdolfinx._reduction.onset import Limit, from_plain_onsets, has_plain_onsets
from fracdolfinx._reduction.result import Obstacle, Reduction
from fracdolfinx._solution import FractionalSolution, announced
from fracdolfinx._space.blocks import Blocks
from fracdolfinx._space.layout import rebuild
from fracdolfinx._space.readers import Readers
from fracdolfinx._space.shares import Shares
from fracdolfinx._temporal.inputs import check_initial_rate
from fracdolfinx._temporal.model import Model
from fracdolfinx._temporal.readings import Amount, Tested
from fracdolfinx._temporal.storage import Laws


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


def load_with_cells(path: Path, comm: MPI.Comm) -> tuple[FractionalSolution, dict[str, np.ndarray]]:
    """A solution, and the arrays that were saved with it, for this rank's cells and ghosts."""
    # A block of reading may not communicate, so the file is opened anew after each collective step.
    with reading(comm, path) as archive:
        header, is_old = archive.header(), archive.version == 1
        if archive.version == 2:
            header["model"] = version_2.migrated_record(header["model"])
        space, note = header["space"], str(header["note"])
    V, places, cells = rebuild(comm, path, space)
    with reading(comm, path) as archive:
        vectors, initial, onsets = (
            archive.take(name, places, axis=1) for name in ("basis", "initial", "onsets")
        )
        by_input = dict(zip(header["onset_inputs"], onsets, strict=True))
        touched = version_1.unknowns_touched(header["model"], vectors) if is_old else 0
    touched = comm.allreduce(touched)
    with reading(comm, path) as archive:
        if is_old:
            model = version_1.migrated_model(header["model"], touched)
            limit = version_1.limit_at_zero(header["model"], model, by_input, len(places))
        else:
            model, (start,) = model_of(header["model"]), archive.take("start", places, axis=1)
            limit = Limit(
                start if header["start"] == "known" else None, header["start"] == "infinite"
            )
        shares = None
        if len(model.laws) > 1:
            by_cell = archive.take("cell_shares", cells, axis=0).transpose(1, 0, 2)
            origins = [law.lineage.origin for law in model.laws if law.lineage] or None
            shares = Shares(V, by_cell, archive.take("unknown_shares", places, axis=1), origins)
        names = enumerate(header.get("cell_data", []))
        cell_data = {name: archive.take(f"cell_data_{n}", cells, axis=0) for n, name in names}
        reduction = Reduction(model, _split(vectors, model), [], Obstacle.SAVED)
    backing = _Arrays(comm, reduction, by_input, initial, limit)
    readers = Readers.of(Blocks([V]), [shares] if shares else None)
    readers = replace(readers, mixes_species=bool(header.get("is_chain")))
    solution = FractionalSolution(readers, backing, reduction)
    solution.note = note
    return announced(solution, stacklevel=4), cell_data


def _split(vectors: np.ndarray, model: Model) -> list[np.ndarray]:
    sizes = basis_sizes(model)
    if sum(sizes) != len(vectors):
        raise InputError("the basis does not fit the model")
    return np.split(vectors, np.cumsum(sizes))[:-1]


@dataclass(frozen=True, eq=False)
class _Arrays:
    """What stands behind a loaded solution. It goes with the last solution that uses it."""

    _comm: MPI.Comm
    saved: Reduction
    _onsets: dict[int, np.ndarray]
    _initial: np.ndarray
    _limit: Limit

    @property
    def has_constraints(self) -> bool:
        parts = (part for stage in self.saved.model.stages for part in stage.parts)
        return any(part.projection.has_constraints for part in parts)

    def reduction(self, laws: Laws, amount: Amount) -> Reduction:
        check_initial_rate(self.saved.model.timeline.inputs, laws)
        model = self.saved.model.under(laws, amount)
        if laws != self.saved.model.laws:
            error, tol = self._comm.bcast(model.worst_error), model.timeline.tol
            if not error <= tol:
                raise InputError(
                    f"under this memory the estimated error is {error:.1e}, above tol = {tol:g}, "
                    "and a saved basis cannot grow; solve the problem with this memory, or call "
                    "with_memory or with_order before saving"
                )
        return replace(self.saved, model=model)

    def onset(self, index: int) -> np.ndarray:
        return self._onsets[index]

    def limit_at_zero(self, laws: Laws) -> Limit:
        model = self.saved.model
        if laws == model.laws:
            return self._limit
        if self.has_constraints or not has_plain_onsets(laws):
            return Limit(None)
        return from_plain_onsets(model.timeline, laws, self.onset, self._initial.shape[1])

    def initial(self) -> np.ndarray:
        return self._initial

    def terms_with_initial_mass(self) -> list[bool]:
        return [self._comm.allreduce(bool(field.any()), MPI.LOR) for field in self._initial]

    def initial_loads(self) -> np.ndarray:
        raise InputError("a saved solution has no budget; read that before saving")

    def tested(
        self, weight: np.ndarray, reduction: Reduction, stages: Iterable[int]
    ) -> dict[tuple[int, int], Tested]:
        raise InputError(
            "a Dirichlet flux needs the problem's matrices, which a saved solution does not hold; "
            "read it before saving, or integrate the gradient with functional"
        )

    def acquire(self) -> None:
        pass

    def release(self) -> None:
        pass
