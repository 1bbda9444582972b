"""A reduction as a header and some vectors, and what stands behind one that was loaded."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from fracdolfinx._discrete.initial import InitialState
from fracdolfinx._discrete.onset import Limit, from_plain_onsets, has_plain_onsets
from fracdolfinx._discrete.trajectory import Saved
from fracdolfinx._errors import InputError
from fracdolfinx._parallel import failing_together
from fracdolfinx._reduction.result import Backing, Obstacle, Reduction
from fracdolfinx._reduction.saved import version_1, version_2
from fracdolfinx._reduction.saved.models import model_of, model_record
from fracdolfinx._reduction.small.model import ReducedModel
from fracdolfinx._reduction.small.readings import Tested
from fracdolfinx._temporal.data.timeline import Timeline
from fracdolfinx._temporal.laws.storage import Amount, Laws


def saved(backing: Backing, reduction: Reduction) -> Saved:
    comm, model, timeline = backing.comm, reduction.model, reduction.model.timeline
    with failing_together(comm):
        record = model_record(model) if comm.rank == 0 else {"terms": []}
    doubt, misfit = None, comm.bcast(sum(x["memory"].get("error", 0) for x in record["terms"]))
    if misfit > timeline.tol:
        doubt = (
            f"the file holds the Symbol as a fit, which changes the solution by up to "
            f"{misfit:.1e}, more than tol = {timeline.tol:g}"
        )
    # Another memory may weigh the inputs differently at t = 0, so keep all that act then.
    acting = timeline.acting(0) if len(model.laws) == 1 and not model.has_constraints else []
    acting = [index for index in acting if timeline.inputs[index].drive.asymptote.factor]
    (start, is_infinite), initial = backing.initial.limit(model.laws), backing.initial.fields()
    header = {
        "model": record,
        "is_chain": backing.mixes_species,
        "onset_inputs": acting,
        "start": "known" if start is not None else "infinite" if is_infinite else "unknown",
    }
    nothing, bases = initial[:0], reduction.bases
    vectors = {
        "basis": bases[0] if len(bases) == 1 else np.vstack([nothing, *bases]),
        "onsets": np.vstack([nothing, *map(backing.initial.onset, acting)]),
        "initial": initial,
        "start": np.zeros_like(initial[:1]) if start is None else start[None],
    }
    return Saved(header, vectors, doubt)


def backing_of(saved: Saved, comm: MPI.Comm) -> SavedBacking:
    header, vectors, _ = saved
    record, basis = header["model"], vectors["basis"]
    onsets = dict(zip(header["onset_inputs"], vectors["onsets"], strict=True))
    if header["version"] == 1:
        touched = comm.allreduce(version_1.unknowns_touched(record, basis))
        model = version_1.migrated_model(record, touched)
        limit = version_1.limit_at_zero(record, model, onsets, basis.shape[1])
    else:
        model = model_of(version_2.migrated_record(record) if header["version"] == 2 else record)
        (start,), state = vectors["start"], header["start"]
        limit = Limit(start if state == "known" else None, state == "infinite")
    reduction = Reduction(model, _split(basis, model), [], Obstacle.SAVED)
    initial = _SavedState(comm, model, onsets, vectors["initial"], limit)
    return SavedBacking(comm, model.timeline, initial, reduction, bool(header.get("is_chain")))


def _split(vectors: np.ndarray, model: ReducedModel) -> list[np.ndarray]:
    by_basis = {part.basis: part.vector_count for stage in model.stages for part in stage.parts}
    sizes = [by_basis[index] for index in range(len(by_basis))]
    if sum(sizes) != len(vectors):
        raise InputError("the basis does not fit the model")
    return np.split(vectors, np.cumsum(sizes))[:-1]


@dataclass(eq=False)
class _SavedState:
    """An :class:`InitialState` with no matrices behind it."""

    _comm: MPI.Comm
    _model: ReducedModel
    _onsets: dict[int, np.ndarray]
    _fields: np.ndarray
    _limit: Limit

    def onset(self, index: int) -> np.ndarray:
        return self._onsets[index]

    def limit(self, laws: Laws) -> Limit:
        if laws == self._model.laws:
            return self._limit
        if self._model.has_constraints or not has_plain_onsets(laws):
            return Limit(None)
        return from_plain_onsets(self._model.timeline, laws, self.onset, self._fields.shape[1])

    def fields(self) -> np.ndarray:
        return self._fields

    def loads(self) -> np.ndarray:
        raise InputError("a saved solution has no budget; read that before saving")

    def terms_with_mass(self) -> list[bool]:
        return [self._comm.allreduce(bool(field.any()), MPI.LOR) for field in self._fields]


@dataclass(eq=False)
class SavedBacking:
    """What stands behind a loaded solution. It goes with the last solution that uses it."""

    comm: MPI.Comm
    timeline: Timeline
    initial: InitialState
    saved: Reduction
    mixes_species: bool

    def reduction(self, laws: Laws, amount: Amount) -> Reduction:
        if self.mixes_species:
            raise InputError(
                "this chain was saved in format version 2, which holds its concentrations under "
                "its own memory and nothing else; solve it again"
            )
        model = self.saved.model.under(laws, amount)
        if laws != self.saved.model.laws:
            error, tol = self.comm.bcast(model.worst_error), model.timeline.tol
            if not error <= tol:
                raise InputError(
                    f"under this memory the estimated error is {error:.1e}, above tol = {tol:g}, "
                    "and a saved basis cannot grow; solve the problem with this memory, or call "
                    "with_memory or with_order before saving"
                )
        return replace(self.saved, model=model)

    def tested(self, weight: np.ndarray, reduction: Reduction, stage: int) -> dict[int, Tested]:
        raise InputError(
            "a Dirichlet flux needs the problem's matrices, which a saved solution does not hold; "
            "read it before saving, or integrate the gradient with functional"
        )

    def acquire(self) -> None:
        pass

    def release(self) -> None:
        pass
