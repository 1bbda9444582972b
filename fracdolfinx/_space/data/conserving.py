"""An initial field with the mass that its formula has, and within the formula's range."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from mpi4py import MPI

from fracdolfinx._errors import InputError
from fracdolfinx._space.elements import bernstein
from fracdolfinx._space.elements.assembly import Reader, linear_reader
from fracdolfinx._space.elements.blocks import Blocks, as_function
from fracdolfinx._space.elements.cells import owned_cells, sum_by_unknown
from fracdolfinx._space.elements.projection import Projector, can_project, check_seen

# The first two are set by the paper's tables, whose values are those of interpolated fields.
_SMOOTH = 0.2  # of the range: the interpolant's error. Table 5 reaches 0.1, and a step 0.25 or more
_AT_THE_BOUNDARY = 0.02  # of that error; a sine has more in its last cell, until its mass is right
_RIGHT_PLUME = 1e-3  # of the mass above the background, for a smooth field
# Of all the mass, if it bends up to the boundary, so that the errors of the cells do not cancel.
_RIGHT_PROFILE = 0.006  # the released case of a box, in tests/data, has 0.005
_NEEDLE = 1e-3  # of the interpolant's mass: with less, the field is a spike that hit a node
_UNIFORM = 1e-9  # of the value: a tenth of the default tol, and far above its rounding


def can_conserve(value: Any, V: fem.FunctionSpace) -> bool:
    """Whether it is a field that may differ from its interpolant, in a scalar Lagrange space."""
    element = V.ufl_element()
    if V.value_shape or element.is_mixed or element.is_quadrature:
        return False
    is_nodal = element.element_family == basix.ElementFamily.P and V.element.interpolation_ident
    is_own = isinstance(value, fem.Function) and value.function_space == V
    return is_nodal and not is_own and can_project(value, V.mesh)


class ConservedField:
    """``cs`` are the forms that say what mass is. Each call is collective."""

    def __init__(
        self, value: Any, V: fem.FunctionSpace, cs: Sequence[ufl.Form], blocks: Blocks, name: str
    ) -> None:
        self._value, self._space, self._cs, self._blocks, self._name = value, V, cs, blocks, name
        self._degree, self._comm = V.ufl_element().degree, V.mesh.comm
        self._project = Projector(value, V.mesh, self._degree, name)
        self._unknowns = V.dofmap.list[owned_cells(V.mesh)]

    def __call__(self, interpolant: fem.Function, is_fixed: np.ndarray) -> fem.Function:
        """The interpolant itself, if it is good. ``is_fixed`` marks owned Dirichlet unknowns."""
        comm, to_nodes = self._comm, self._to_nodes(self._space)
        nearest, low, high = self._project()
        nodal = interpolant.x.array[self._unknowns]
        least = comm.allreduce(nodal.min(initial=low), MPI.MIN)
        most = comm.allreduce(nodal.max(initial=high), MPI.MAX)
        if most - least <= _UNIFORM * abs(most):
            if not most:
                check_seen(self._value, self._name)
            return interpolant
        errors = np.abs(nearest @ to_nodes.T - nodal).max(axis=1)
        error = comm.allreduce(errors.max(initial=0), MPI.MAX)
        is_smooth = error < _SMOOTH * (most - least)
        curved = self._unknowns[errors > _AT_THE_BOUNDARY * error]
        if is_smooth and self._has_any(curved, as_function(self._space, 1.0 * is_fixed).x.array):
            return interpolant  # it must meet the fixed values, which keep no mass anyway
        capacities, held = self._capacities(), np.linalg.solve(to_nodes, nodal.T).T
        sums = [np.sum(capacities * part) for part in (1, nearest, held)]
        capacity, mass, held_mass = comm.allreduce(np.array(sums))
        plume, held_plume = (
            min(total - least * capacity, most * capacity - total) for total in (mass, held_mass)
        )
        allowed = _RIGHT_PLUME * plume
        if self._has_any(curved, self._is_outer):
            allowed = max(allowed, _RIGHT_PROFILE * abs(mass))
        if capacity == 0 or (is_smooth and abs(held_mass - mass) <= allowed):
            return interpolant
        if plume < _NEEDLE * held_plume:
            raise InputError(
                f"{self._name} stands out at some nodes, but hardly anywhere between them, so it "
                "has next to no mass; give a point mass, or a Function for values at the nodes"
            )
        return self._averaged(_limited(nearest, capacities, least, most), capacities, held)

    def _has_any(self, unknowns: np.ndarray, is_marked: np.ndarray) -> bool:
        return bool(self._comm.allreduce(bool(is_marked[unknowns].any()), MPI.LOR))

    @cached_property
    def _is_outer(self) -> np.ndarray:
        """Whether each local unknown is on the boundary."""
        V, topology = self._space, self._space.mesh.topology
        topology.create_connectivity(topology.dim - 1, topology.dim)
        outer = fem.locate_dofs_topological(V, topology.dim - 1, exterior_facet_indices(topology))
        return np.isin(np.arange(V.dofmap.list.max(initial=0) + 1), outer)

    def _averaged(self, own: np.ndarray, capacities: np.ndarray, held: np.ndarray) -> fem.Function:
        """The cells that share a coefficient mix theirs, which keeps the mass and the range."""
        V, unknowns = self._space, self._unknowns
        masses, totals = (sum_by_unknown(V, x)[unknowns] for x in (capacities * own, capacities))
        mixed = np.divide(masses, totals, out=held, where=totals > 0)
        field = fem.Function(V)
        counts = np.maximum(sum_by_unknown(V, 1), 1)  # an extra unknown is in no cell
        field.x.array[:] = sum_by_unknown(V, mixed @ self._to_nodes(V).T) / counts
        return field

    def _capacities(self) -> np.ndarray:
        """c(1, B) for each Bernstein function B of each owned cell."""
        W, readers = self._capacity_readers
        nodal = sum((read() for read in readers), np.zeros(W.dofmap.index_map.size_local))
        return np.maximum(nodal[W.dofmap.list[owned_cells(W.mesh)]] @ self._to_nodes(W), 0)

    @cached_property
    def _capacity_readers(self) -> tuple[fem.FunctionSpace, list[Reader]]:
        mesh = self._space.mesh
        W, one, readers = fem.functionspace(mesh, ("DG", self._degree)), fem.Constant(mesh, 1.0), []
        for c in self._cs:
            own = [i for i in c.integrals_by_type("cell") if i.ufl_domain() == mesh.ufl_domain()]
            arguments = zip(c.arguments(), (one, ufl.TestFunction(W)), strict=False)
            form = ufl.algorithms.expand_derivatives(ufl.replace(ufl.Form(own), dict(arguments)))
            readers.append(linear_reader(form, Blocks([W], False, self._blocks.entity_maps), "c"))
        return W, readers

    def _to_nodes(self, V: fem.FunctionSpace) -> np.ndarray:
        return bernstein.tabulate(V.mesh.basix_cell(), self._degree, V.element.interpolation_points)


def _limited(own: np.ndarray, capacities: np.ndarray, low: float, high: float) -> np.ndarray:
    """Each cell's coefficients, drawn towards their mean until they are in the range."""
    totals = capacities.sum(axis=1, keepdims=True)
    means = np.vecdot(capacities, own)[:, None] / np.where(totals > 0, totals, 1)
    means = np.clip(means, low, high)
    room, swings = np.where(own > means, high - means, means - low), np.abs(own - means)
    parts = np.divide(room, swings, out=np.ones_like(own), where=swings > room)
    return np.clip(means + parts.min(axis=1, keepdims=True) * (own - means), low, high)
