"""Darcy's law by mixed elements, solved for the heads on the ports of the facets.

A cell's outflows F, its mean head h and the heads λ on its ports obey M F = h 1 − λ, where M is
the cell's resistance, and 1ᵀF = f, its source. With a = M⁻¹1 and α = 1ᵀa,

    h = (f + aᵀλ) / α,    F = a f / α − S λ,    S = M⁻¹ − a aᵀ / α.

On a port, the outflows of its cells add up to what a river takes, less a given inflow. That is a
symmetric, positive definite system for λ (Chavent and Roberts, 1991).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh
from mpi4py import MPI
from petsc4py import PETSc

from fracdolfinx._errors import InputError, SolveError
from fracdolfinx._linear import settings
from fracdolfinx._linear.solvers import LinearSolver
from fracdolfinx._linear.unknowns import Unknowns
from fracdolfinx._space.elements.cells import sum_at
from fracdolfinx.forms._flow.ports import Ports

_DIRECT_UP_TO = {1: np.inf, 2: 1_000_000, 3: 50_000}  # ports; one factorisation serves all stages
_TOLERANCE = 1e-12  # the residual is water that no cell accounts for, and enters the budget
_UNBALANCED = 1e-6  # of the water that flows; a part with no level would leave all of its own
_NO_LEVEL = (
    "has no fixed level, so its heads are not determined; give a boundary a head, or a stage and "
    "a conductance"
)
_UNSOLVED = (
    f"a part of the mesh {_NO_LEVEL}. If each part has one, the contrast in conductivity is too "
    "large to solve; raise the least values"
)


class Conditions(NamedTuple):
    """Each as [owned cell, port]. The two sides of an inner facet each have half of an amount."""

    is_fixed: np.ndarray
    level: np.ndarray  # the fixed head, or a river's stage
    conductance: np.ndarray  # of the port
    inflow: np.ndarray


class HybridSolution(NamedTuple):
    """A solution, on the owned cells."""

    outflows: np.ndarray  # [cell, port]
    in_cells: np.ndarray
    on_ports: np.ndarray  # [cell, port]


class HybridSolver:
    """Solves for one resistance [owned cell, port, port]. Stages that can share their matrix do."""

    def __init__(self, mesh: Mesh, ports: Ports, resistance: np.ndarray) -> None:
        self._mesh, self._ports, self._index_map = mesh, ports.numbers, ports.index_map
        inverse = np.linalg.inv(resistance)
        inverse = (inverse + inverse.mT) / 2  # on flat cells, rounding leaves it far from that
        self._a = inverse.sum(axis=2)
        self._alpha = self._a.sum(axis=1, keepdims=True)
        self._schur = inverse - self._a[:, :, None] * (self._a / self._alpha)[:, None]
        self._built: tuple[np.ndarray, Unknowns, LinearSolver] | None = None

    def solve(self, sources: np.ndarray, conditions: Conditions) -> HybridSolution:
        """Collective."""
        is_fixed, level, conductance, inflow = conditions
        comm, has_level = self._mesh.comm, is_fixed | (conductance > 0)
        if not (count := comm.allreduce(has_level.sum())):
            raise InputError(f"the flow {_NO_LEVEL}")
        # Heads count from a datum, or an altitude of 1000 would cost the fluxes three digits.
        datum = comm.allreduce(level[has_level].sum()) / count
        known, driven = is_fixed * (level - datum), self._a * sources[:, None] / self._alpha
        loads = driven - np.matvec(self._schur, known) + conductance * (level - datum) + inflow
        unknowns, solver = self._solver(conditions)
        heads = la.vector(self._index_map)
        try:
            right = unknowns.restrict(self._summed(loads))
            heads.array[: len(right)] = solver.solve(right, _TOLERANCE)
        except SolveError as error:
            raise InputError(_UNSOLVED) from error
        heads.scatter_forward()
        on_ports = heads.array[self._ports] + known
        outflows = driven - np.matvec(self._schur, on_ports)
        excess = self._summed(
            ~is_fixed * (outflows + inflow - conductance * (on_ports + datum - level))
        )
        gross, lost = unknowns.total([np.abs(outflows).sum(), np.abs(excess).sum()])
        if not lost <= _UNBALANCED * gross and unknowns.peak(right) > 0:
            raise InputError(_UNSOLVED)
        in_cells = (sources + np.vecdot(self._a, on_ports)) / self._alpha[:, 0]
        return HybridSolution(outflows, in_cells + datum, on_ports + datum)

    def destroy(self) -> None:
        if self._built is not None:
            self._built[1].destroy()
            self._built[2].destroy()
        self._built = None

    def _summed(self, by_port: np.ndarray) -> np.ndarray:
        """On the owned ports."""
        return sum_at(self._index_map, self._ports, by_port)[: self._index_map.size_local]

    def _solver(self, conditions: Conditions) -> tuple[Unknowns, LinearSolver]:
        comm, dimension = self._mesh.comm, self._mesh.topology.dim
        if self._built and comm.allreduce(
            np.array_equal(self._built[0], conditions.conductance), MPI.LAND
        ):
            return self._built[1:]
        self.destroy()
        width, size = self._ports.shape[1], self._index_map.size_local
        numbers = self._index_map.local_to_global(self._ports.ravel()).astype(PETSc.IntType)
        numbers = numbers.reshape(-1, width)
        matrix = PETSc.Mat().createAIJ(((size, None), (size, None)), comm=comm)
        matrix.setPreallocationCOO(np.repeat(numbers, width), np.tile(numbers, width).ravel())
        matrix.setValuesCOO((self._schur + conditions.conductance[:, None] * np.eye(width)).ravel())
        fixed = np.flatnonzero(self._summed(conditions.is_fixed)).astype(PETSc.IntType)
        unknowns = Unknowns(comm, matrix, fixed, dimension)
        largest = unknowns.peak(unknowns.diagonal(matrix))
        matrix.zeroRowsColumns(fixed + matrix.getOwnershipRange()[0], largest)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        candidates = [settings.factorisation(dimension, symmetric=True)]
        if unknowns.size > _DIRECT_UP_TO[dimension]:
            cycles = settings.multigrid(dimension, symmetric=True, ranks=comm.size)
            rescue = candidates * settings.may_factorise(unknowns.size, dimension)
            candidates = [{**cycles, "ksp_max_it": 1000}, *rescue]
        self._built = conditions.conductance, unknowns, LinearSolver(unknowns, matrix, candidates)
        return self._built[1:]
