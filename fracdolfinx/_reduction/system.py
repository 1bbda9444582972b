"""An assembled problem, and the basis that its solutions share."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from mpi4py import MPI

from fracdolfinx._reduction import eigen, growth, settings
from fracdolfinx._reduction.basis import Basis
from fracdolfinx._reduction.capacity import solve_capacity
from fracdolfinx._reduction.definiteness import pole_below
from fracdolfinx._reduction.krylov import Krylov
from fracdolfinx._reduction.options import Options
from fracdolfinx._reduction.pencil import Pencil
from fracdolfinx._reduction.separate import SeparateKrylov
from fracdolfinx._reduction.shifted import ShiftedSolvers
from fracdolfinx._reduction.stages import StagedKrylov
from fracdolfinx._temporal.model import Model
from fracdolfinx._temporal.projection import Balance, Projection
from fracdolfinx._temporal.symbols import Symbols
from fracdolfinx._temporal.timeline import Timeline
from fracdolfinx.memory import Caputo

_ALL_MODES_FASTER_UP_TO = 60
_DEFAULT_MODES = 20


class System:
    """The pencil, one vector for each input of the timeline, and the basis.

    A Dirichlet input's vector holds its values; any other's is a load. ``initial`` is u0 itself,
    where it was given as a field.
    """

    def __init__(
        self,
        pencil: Pencil,
        timeline: Timeline,
        vectors: list[np.ndarray],
        initial: np.ndarray | None,
        options: Options,
    ) -> None:
        self.pencil, self.timeline, self._vectors, self._initial = (
            pencil,
            timeline,
            vectors,
            initial,
        )
        kinds = [item.kind for item in timeline.inputs]
        loads = [None if k == "dirichlet" else v for k, v in zip(kinds, vectors, strict=True)]
        self.basis = Basis(pencil, loads)
        self._solvers = ShiftedSolvers(pencil, options)
        self._onsets: dict[int, np.ndarray] = {}
        self._limit = self._users = 0
        self._projection = self.basis.projection()  # the best so far

    @property
    def columns(self) -> np.ndarray:
        return self.basis.columns

    def reduce(self, symbols: Symbols, method: str, modes: int | None) -> Model:
        """Build the first basis, by either route."""
        basis, size = self.basis, self.pencil.size
        if method == "auto":
            method = "eigen" if modes or size <= _ALL_MODES_FASTER_UP_TO else "krylov"
        takes_all = size == 0 or (method == "eigen" and modes is None and size <= eigen.DENSE_LIMIT)
        krylov = self._krylov(symbols)
        try:
            for vector, load in zip(self._vectors, basis.loads, strict=True):
                if load is None:
                    basis.add_lift(vector if takes_all else krylov.lift(vector))
            if takes_all:
                basis.add_all_unknowns()
            elif method == "eigen":
                eigen.add_slowest(basis, self._solvers, min(modes or _DEFAULT_MODES, size))
            else:
                self._seed(symbols)
            self._limit = basis.size + (modes if method == "krylov" and modes else self._room())
            return self._grow(krylov, partial(Model, timeline=self.timeline, symbols=symbols))
        finally:
            self._solvers.release()

    def model(self, symbols: Symbols, *, immobile: bool) -> Model:
        """The model for another memory, on a basis that is extended only if it must be."""
        model_of = partial(Model, timeline=self.timeline, symbols=symbols, immobile=immobile)
        # Under multigrid an extension costs as much as a solve, so make room for higher orders.
        is_costly, order = not self._solvers.were_exact, symbols.memory._caputo_order()
        ahead = (
            [replace(symbols, memory=Caputo(min(order + 0.2, 1)))] if is_costly and order else []
        )
        model = model_of(self._projection)
        for target in (*ahead, symbols):
            is_enough = self.pencil.comm.bcast(
                model.worst_error <= growth.MARGIN * self.timeline.tol
            )
            if is_enough or self.basis.size >= self._limit:
                break
            try:
                krylov = self._krylov(target, SeparateKrylov if is_costly else Krylov)
                self._grow(krylov, partial(model_of, symbols=target))
            finally:
                self._solvers.release()
            model = model_of(self._projection)
        return model

    def onset(self, index: int) -> np.ndarray:
        """What a unit of one input adds to u(0+): its projection in C onto the free unknowns."""
        if index not in self._onsets:
            pencil, vector, kind = (
                self.pencil,
                self._vectors[index],
                self.timeline.inputs[index].kind,
            )
            if kind == "dirichlet":
                known, load = vector, -pencil.apply(pencil.capacity, vector)
            elif kind == "initial" and self._initial is not None:
                known = pencil.restrict(self._initial.copy())
                load = pencil.apply(pencil.capacity, self._initial - known)
            else:
                known, load = np.zeros_like(vector), vector.copy()
            self._onsets[index] = known + solve_capacity(pencil, pencil.restrict(load))
        return self._onsets[index]

    def initial(self) -> np.ndarray:
        """u0 as a field."""
        if self._initial is not None:
            return self._initial
        kinds = [item.kind for item in self.timeline.inputs]
        return self.onset(kinds.index("initial")) if "initial" in kinds else 0 * self.pencil.masses

    def imbalance(self, weight: np.ndarray, balance: Balance, stages: np.ndarray) -> np.ndarray:
        """The residual of the equation, tested with ``weight``, at each time of ``balance``."""
        pencil, columns = self.pencil, self.columns[: balance.state.shape[1]]
        capacity, *stiffness = (
            pencil.total(columns @ pencil.apply(matrix, weight, transposed=True))
            for matrix in (pencil.capacity, *pencil.stiffness)
        )
        loads = pencil.total(np.array([0 if v is None else v @ weight for v in self.basis.loads]))
        transport = np.vecdot(balance.state, np.array(stiffness)[stages])
        return balance.loads @ loads - balance.storage @ capacity - transport

    def acquire(self) -> None:
        self._users += 1

    def release(self) -> None:
        """Free the PETSc objects once the last solution that shares them is closed."""
        self._users -= 1
        if self._users == 0:
            self.pencil.destroy()

    def _krylov(self, symbols: Symbols, kind: type[Krylov] = Krylov) -> Krylov:
        kind = StagedKrylov if len(self.timeline.starts) > 1 else kind
        # Multigrid, unlike a factorisation, needs a definite matrix from its first solve.
        is_needed = not settings.prefers_direct(self.pencil) and self._may_grow(symbols)
        bound = pole_below(self.pencil) if is_needed else 0.0
        return kind(self.basis, self._solvers, self.timeline, symbols, bound)

    def _grow(self, krylov: Krylov, model_of: Callable[[Projection], Model]) -> Model:
        if self.basis.is_complete or not self.timeline.inputs:
            model = model_of(self.basis.projection())
        else:
            model = growth.grow(krylov, model_of, self._limit)
        self._projection = model.projection
        return model

    def _seed(self, symbols: Symbols) -> None:
        """Add what the data may excite too weakly for Krylov steps to find in time."""
        if self.pencil.leaves_constants():
            # With them in the basis, mass is conserved to rounding.
            self.basis.add(np.ones(self.pencil.local_size))
        elif self._may_grow(symbols):
            eigen.add_slowest(self.basis, self._solvers, 1)  # growth can magnify a trace

    def _may_grow(self, symbols: Symbols) -> bool:
        """Whether a symmetric K has gains that show within the span, or reach the lowest pole."""
        pencil, last = self.pencil, self.timeline.span.last
        if not pencil.symmetric:
            return False
        rates = pencil.apply(pencil.stiffness[0], np.ones(pencil.local_size)) / pencil.masses
        noticeable = min(5 * symbols.rate(last), symbols.rate(last / 8)) + 1e-13 * pencil.fastest
        return pencil.peak(pencil.restrict(np.minimum(rates, 0))) > noticeable

    def _room(self) -> int:
        """The most vectors to add: a small dense model, in half of the machine's memory."""
        comm = self.pencil.comm
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        unknowns = node.allreduce(self.pencil.local_size)
        node.Free()
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        fitting = comm.allreduce(memory // (16 * max(unknowns, 1)), MPI.MIN)
        return min(fitting, 600 + 100 * len(self._vectors), eigen.DENSE_LIMIT)
