"""Where u may jump in a flow, and the terms that join its two sides there.

Cells that share nodes share their solute at once. That is wrong at a clay's border or a wall, where
the real layer is far thinner than a cell, and it oscillates where a cell is much longer than the
dispersivity. There the flux is taken upwind, and diffusion by the weighted interior penalty of Ern,
Stephansen and Zunino (2009), so that the less diffusive side sets the rate. Its nonsymmetric form
is stable on cells of any shape.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from mpi4py import MPI

from fracdolfinx._errors import InputError
from fracdolfinx._space.elements.cells import owned_cells, sum_at
from fracdolfinx._space.elements.evaluation import values_at
from fracdolfinx.forms._equation.coefficients import CELLS_AT_ONCE, Coefficients
from fracdolfinx.forms._fields import speed
from fracdolfinx.forms._flow.faces import (
    both_sides,
    face_centres,
    face_vectors,
    facets_of,
    is_inner,
)
from fracdolfinx.forms._flow.grid_model import GridModel

_CONTRAST = 3  # between the two sides, in diffusion across the facet, or in the flow along it
_PECLET = 2  # of the spacing of nodes; up to this, continuous elements hardly oscillate
_STAGES_SEEN = 6  # breaks make any stage no less right, so a few stages may choose them
# Times the degree squared. Less holds solute back at a wall, and more lets too much into a clay:
# tests/forms/test_coarse_cells.py has both.
_PENALTY = 15
_TINY = 1e-150


def breaks_of(
    mesh: Mesh, degree: int, weight: Any, stages: Sequence[Coefficients], *, upwinds: bool
) -> np.ndarray:
    """Collective. Whether u may jump across each local facet.

    Unless it ``upwinds``, only contrasts count.
    """
    index_map, facets = mesh.topology.index_map(mesh.topology.dim - 1), facets_of(mesh)

    def sum_over_sides(values: np.ndarray | int) -> np.ndarray:
        return sum_at(index_map, facets, values)

    is_break = np.zeros(facets.shape, dtype=bool)
    for stage in _some(stages):
        diffusion, discharge, gradient = _on_faces(mesh, weight, stage)
        here, there = diffusion, sum_over_sides(diffusion)[facets] - diffusion
        has_contrast = here > _CONTRAST * there + _TINY
        beyond = np.stack(
            [sum_over_sides(x)[facets] - x for x in np.moveaxis(discharge, -1, 0)], -1
        )
        slip, size = (np.linalg.norm(x, axis=-1) for x in (discharge - beyond, discharge))
        slips = slip > (1 - 1 / _CONTRAST) * size + _TINY
        carried = np.abs(np.vecdot(discharge, gradient)) / np.vecdot(gradient, gradient)
        is_advective = carried / (2 * degree) > _PECLET * diffusion + _TINY
        is_break |= has_contrast | slips | (is_advective & upwinds)
    found = (sum_over_sides(is_break) > 0) & (sum_over_sides(1) == 2)
    _check_ghosts(mesh, found)
    return found


def breaks_around(mesh: Mesh, model: GridModel) -> np.ndarray:
    """Collective. Whether each local facet is an inner face of a model's cell that is apart."""
    index_map, facets = mesh.topology.index_map(mesh.topology.dim - 1), facets_of(mesh)
    own = np.broadcast_to(model.parents.numbers[:, None], facets.shape)
    is_border = (both_sides(mesh, own) != 2 * own) & is_inner(mesh)
    return sum_at(index_map, facets, is_border & model.is_apart[own]) > 0


def turnover(mesh: Mesh, weight: Any, stages: Sequence[Coefficients]) -> np.ndarray:
    """About the most water per time that flow and diffusion renew in a unit of each owned cell."""
    each = []
    for stage in _some(stages):
        diffusion, discharge, gradient = _on_faces(mesh, weight, stage)
        by_face = diffusion * np.vecdot(gradient, gradient) + np.abs(np.vecdot(discharge, gradient))
        each.append(by_face.sum(axis=1))
    return np.max(each, axis=0)


def joining(u: Any, v: Any, weight: Any, stage: Coefficients, degree: int) -> Any:
    """The integrand on the breaks. With v = 1 it is what the cells' advection has left out."""
    facet, v = _Facet(weight, stage, degree), v / stage.saturation
    downstream = facet.backward * v("+") - facet.forward * v("-")
    consistency = facet.mean_flux(v) * ufl.jump(u) - facet.mean_flux(u) * ufl.jump(v)
    return consistency + (facet.penalty * ufl.jump(v) + downstream) * ufl.jump(u)


def crossing(u: Any, weight: Any, stage: Coefficients, degree: int) -> Any:
    """The mass that passes an inner facet from its "+" side, as that integrand has it."""
    facet = _Facet(weight, stage, degree)
    carried = facet.forward * u("+") - facet.backward * u("-")
    return carried - facet.mean_flux(u) + facet.penalty * ufl.jump(u)


class _Facet:
    """``forward`` is the water that leaves its "+" side, and ``backward`` that which enters it."""

    def __init__(self, weight: Any, stage: Coefficients, degree: int) -> None:
        mesh, weight = ufl.domain.extract_unique_domain(stage.velocity), weight * stage.saturation
        self._normal = n = ufl.FacetNormal(mesh)
        self._diffusion = weight * stage.diffusion
        per_height = speed(ufl.JacobianInverse(mesh).T * ufl.classes.ReferenceNormal(mesh))
        conductance = ufl.dot(n, self._diffusion * n) * per_height + _TINY
        self._conductances = one, other = conductance("+"), conductance("-")
        self.penalty = _PENALTY * degree**2 * one * other / (one + other)
        discharge = ufl.dot(weight * stage.velocity, n)("+")
        self.forward, self.backward = ufl.max_value(discharge, 0), ufl.max_value(-discharge, 0)

    def mean_flux(self, w: Any) -> Any:
        (one, other), flux = (
            self._conductances,
            ufl.dot(self._diffusion * ufl.grad(w), self._normal),
        )
        return (other * flux("+") - one * flux("-")) / (one + other)


def _some(stages: Sequence[Coefficients]) -> Sequence[Coefficients]:
    return stages[:: -(-len(stages) // _STAGES_SEEN)]


def _on_faces(
    mesh: Mesh, weight: Any, stage: Coefficients
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Amid each [owned cell, face]: the diffusion across it, the discharge, and n / height."""
    dim, normals = mesh.geometry.dim, face_vectors(mesh)
    normals /= np.abs(normals).max(axis=1, keepdims=True)
    tensor = weight * stage.diffusion * ufl.Identity(dim)
    rows = [
        weight * stage.velocity,
        *(m[i, :] for m in (tensor, ufl.JacobianInverse(mesh)) for i in range(dim)),
    ]
    cells, centres = owned_cells(mesh)[:, None], face_centres(mesh)
    batches = np.array_split(cells, len(cells) // CELLS_AT_ONCE + 1)
    values = np.concatenate([values_at(ufl.as_tensor(rows), mesh, x, centres) for x in batches])
    discharge, tensors, inverses = np.split(np.nan_to_num(values), [1, 1 + dim], axis=2)
    gradient = np.vecmat(normals, inverses)
    diffusion = np.vecdot(gradient, np.matvec(tensors, gradient)) / np.vecdot(gradient, gradient)
    return diffusion, discharge[:, :, 0], gradient


def _check_ghosts(mesh: Mesh, is_break: np.ndarray) -> None:
    topology = mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    sides = np.diff(topology.connectivity(topology.dim - 1, topology.dim).offsets)
    shared = topology.interprocess_facets()
    lacks_ghosts = mesh.comm.allreduce(bool((sides[shared] < 2).any()), MPI.LOR)
    if lacks_ghosts and mesh.comm.allreduce(bool(is_break.any()), MPI.LOR):
        raise InputError(
            "in this flow u may jump between cells, so each rank needs its neighbours' cells; make "
            "the mesh with ghost_mode=GhostMode.shared_facet"
        )
