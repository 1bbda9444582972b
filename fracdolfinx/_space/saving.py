"""Write a solution's space, vectors and reduced model to one file."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from dolfinx import fem

from fracdolfinx._errors import AccuracyWarning
from fracdolfinx._io.saved import archive
from fracdolfinx._io.saved.records import record_of
from fracdolfinx._parallel import failing_together
from fracdolfinx._space.layout import describe
from fracdolfinx._temporal.model import Model


def save(
    path: Path,
    V: fem.FunctionSpace,
    model: Model,
    *,
    basis: np.ndarray,
    initial: np.ndarray,
    onset: Callable[[int], np.ndarray],
    note: str,
) -> None:
    """Collective. Vectors hold this rank's unknowns, as a solution's backing gives them."""
    if not isinstance(note, str):
        raise TypeError(f"note must be a text, such as json.dumps makes, not {type(note).__name__}")
    comm, (space, rows) = V.mesh.comm, describe(V)
    with failing_together(comm):
        record = record_of(model) if comm.rank == 0 else {}
    misfit = comm.bcast(record["memory"].get("error", 0) if record else None)
    if misfit > (tol := model.timeline.tol):
        warnings.warn(
            f"the file holds the Symbol as a fit, which changes the solution by up to "
            f"{misfit:.1e}, more than tol = {tol:g}",
            AccuracyWarning,
            stacklevel=3,
        )
    # Another memory may weigh the inputs differently at t = 0, so keep all that act then.
    acting = [
        j
        for j, item in enumerate(model.timeline.inputs)
        if 0 in item.stages and item.drive.signal._onset()[0]
    ]
    onsets = np.array([onset(j) for j in acting]).reshape(len(acting), len(initial))
    header = {
        "note": note,
        "space": space,
        "model": record,
        "onset_inputs": acting,
    }
    vectors = {"basis": basis, "onsets": onsets, "initial": initial[None]}
    archive.write(comm, path, header, rows, vectors)
