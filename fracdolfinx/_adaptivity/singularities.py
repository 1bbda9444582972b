"""The cells that are halved between a check and its trial, since no degree would show their error.

At a point source, or at a corner of a clay, each degree gains so little that two of them agree
while both are wrong. A well's water is spread over its cell at any degree, and data that are finer
than a cell may be missed at every degree.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh
from mpi4py import MPI

from fracdolfinx._adaptivity.estimate import spread
from fracdolfinx._adaptivity.marking import by_edge
from fracdolfinx._adaptivity.samples import corners_of
from fracdolfinx._adaptivity.survey import Survey
from fracdolfinx._adaptivity.trial import FOR_DATA, Request, Trial
from fracdolfinx._space.elements.bernstein import is_simplex
from fracdolfinx._space.elements.cells import box_of
from fracdolfinx.meshes._children import edge_ends
from fracdolfinx.meshes._descent import Descent
from fracdolfinx.meshes._refine import split

_DOMINANT = 0.1  # of an error; a smooth one is spread over many more than ten cells
_COLUMNS = 16  # that are looked at, so that hundreds of probes do not halve every cell
_WELL_HALVINGS = {1: 2, 2: 2, 3: 1}  # by dimension
# The limits of a well's cells, over the site's width.
_LARGEST_AT_WELLS = 1e-2
_SMALLEST_SIMPLEX, _SMALLEST_BOX = 1e-6, 1e-4  # rows of boxes become needles sooner
_DATA_HALVINGS = 12
_CELLS_FOR_DATA = {1: 10_000, 2: 8_000, 3: 3_000}  # past these, only a failed round halves more
_ROUGHEST = 0.1  # of the largest part that any cell has
_SLACK = 1e-4  # of a cell; a well on a node must not lose its cells to rounding


def finer_at_singularities(
    request: Request, trial: Trial, *, only_wells: bool = False
) -> tuple[MeshData, Descent | None]:
    """Collective. The trial's mesh with those cells halved, and its descent if it is another."""
    data, comm, found = trial.data, trial.data.mesh.comm, None
    wells = trial.water.wells if trial.water else ()
    for done in itertools.count():
        is_wanted = _too_long_at_wells(data.mesh, wells, done)
        if done == 0 and not only_wells:
            is_wanted |= by_edge(data.mesh, _dominant(request, trial))
        if done < _DATA_HALVINGS and not only_wells:
            is_wanted |= _too_long_for_data(request, data)
        if not comm.allreduce(bool(is_wanted.any()), MPI.LOR):
            break
        data, descent = split(data, is_wanted)
        found = descent if found is None else descent.after(comm, found)
    return data, found


def _dominant(request: Request, trial: Trial) -> np.ndarray:
    """Whether each [owned cell, direction] has a large share in the error of a field or column."""
    survey, columns = Survey(request, trial), list(trial.columns.values())
    weights = np.append(0, np.ones(len(survey.times) - 1))
    shares = [
        survey.of_column(columns[n], np.abs(columns[n].values).max(), weights)
        for n in spread(np.arange(len(columns)), _COLUMNS)
    ]
    if request.field_times.size:
        components = range(trial.solution.function_space.value_size)
        shares += [survey.of_field(component, weights) for component in components]
    return np.max(shares, axis=0) > _DOMINANT


def _too_long_for_data(request: Request, data: MeshData) -> np.ndarray | bool:
    """For each [owned cell, edge]. They are halved until little of any datum is lost."""
    mesh, is_wanted = data.mesh, list[np.ndarray]()
    if mesh.topology.index_map(mesh.topology.dim).size_global < _CELLS_FOR_DATA[mesh.topology.dim]:
        for lost in request.roughness(data):
            if mesh.comm.allreduce(lost.sum()) > FOR_DATA * request.mesh_tol:
                is_wanted.append(
                    lost > _ROUGHEST * mesh.comm.allreduce(lost.max(initial=0), MPI.MAX)
                )
    return by_edge(mesh, np.any(is_wanted, axis=0)) if is_wanted else False


def _too_long_at_wells(mesh: Mesh, wells: Sequence[np.ndarray], halvings: int) -> np.ndarray:
    """For each [owned cell, edge], after so many halvings. All is seen from above."""
    corners, cell = corners_of(mesh)[..., :2], mesh.basix_cell()
    slack = _SLACK * np.ptp(corners, axis=1)
    lowest, highest = corners.min(axis=1) - slack, corners.max(axis=1) + slack
    is_at_well = np.zeros(len(corners), dtype=bool)
    for well in wells:
        place = np.append(well, 0)[:2]
        is_at_well |= ((lowest <= place) & (place <= highest)).all(axis=1)
    longest = _LARGEST_AT_WELLS
    if halvings < _WELL_HALVINGS[mesh.topology.dim]:
        longest = _SMALLEST_SIMPLEX if is_simplex(cell) else _SMALLEST_BOX
    width = np.ptp(box_of(mesh), axis=0)[:2].max()
    lengths = np.linalg.norm(np.ptp(corners[:, edge_ends(cell)], axis=2), axis=2)
    return np.asarray(is_at_well[:, None] & (lengths > longest * width))
