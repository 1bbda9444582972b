"""A source whose mass is right in each cell, even if it is smaller than the cell."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

from fracdolfinx._space.arguments.snapshot import Snapshot, variables_of
from fracdolfinx._space.elements import bernstein
from fracdolfinx._space.elements.cells import fill_cells, owned_cells
from fracdolfinx._space.elements.projection import Projector, check_seen, sampled

_MISSED = 1e-4  # of the largest mean in a cell: the error that the equation's own rule may have


class ResolvedSource:
    """``value`` is the source as it was given, and ``field`` the same as UFL.

    Attributes:
        density: The field; but in the cells where the rule ``metadata`` misses some of its mass,
            the nearest polynomial.
    """

    def __init__(
        self, value: Any, field: Any, V: fem.FunctionSpace, metadata: Mapping[str, int]
    ) -> None:
        # One degree more than the test functions, which a radius or a thickness multiplies.
        self._field, self._mesh, self._degree = field, V.mesh, V.ufl_element().degree + 1
        self._rule = basix.make_quadrature(V.mesh.basix_cell(), metadata["quadrature_degree"])
        self._project = Projector(value, V.mesh, self._degree, "source")
        self._nearest = fem.Function(fem.functionspace(V.mesh, ("DG", self._degree)))
        self._is_missed = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
        self.density = ufl.conditional(self._is_missed > 0, self._nearest, field)
        if not self._resolve():
            check_seen(value, "source")

    def update(self) -> None:
        """Follow the Constants and Functions. Collective."""
        if not self._resolved_for.is_present(self._mesh.comm):
            self._resolve()

    def _resolve(self) -> bool:
        """It says whether the source is anywhere not 0."""
        mesh, cells, (points, weights) = self._mesh, owned_cells(self._mesh), self._rule
        nearest, low, high = self._project()
        means = nearest.mean(axis=1)  # all Bernstein functions have the same integral
        by_rule = sampled(self._field, mesh, cells, points[None]) @ weights / weights.sum()
        largest = mesh.comm.allreduce(np.abs(means).max(initial=0), MPI.MAX)
        nodes = self._nearest.function_space.element.interpolation_points
        fill_cells(
            self._nearest, nearest @ bernstein.tabulate(mesh.basix_cell(), self._degree, nodes).T
        )
        fill_cells(self._is_missed, np.abs(by_rule - means) > _MISSED * largest)
        # With its results, since a solution may set back those of an earlier solve.
        self._resolved_for = Snapshot(variables_of(self.density))
        return bool(low or high)
