"""The distributed basis, and the pencil's projection on it, grown a column at a time."""

from __future__ import annotations

import numpy as np

from fracdolfinx._reduction.pencil import Pencil
from fracdolfinx._temporal.projection import Projection

_EPS = np.finfo(float).eps


class Basis:
    """Dirichlet lifts, then free columns. Columns are only ever appended."""

    def __init__(self, pencil: Pencil, loads: list[np.ndarray | None]) -> None:
        self.pencil, self.loads = pencil, loads
        self.size = self.lifts = 0
        self.inexactness = 0.0
        self.rounds: list[int] = []  # the size before each round, for every memory so far
        self.latest: dict[tuple[int, int], int] = {}  # the column that each sequence goes on from
        self._skew = 4 * float(_EPS)  # about the largest inner product of two free columns
        stages = len(pencil.stiffness)
        self._store = np.empty((0, pencil.local_size))
        self._matrices = np.zeros((1 + stages, 0, 0))
        self._loads = np.zeros((len(loads), 0))
        self._rounding = np.zeros((stages, 2, 0))

    @property
    def columns(self) -> np.ndarray:
        """As [column, this rank's unknown]."""
        return self._store[: self.size]

    @property
    def is_complete(self) -> bool:
        return self.size - self.lifts >= self.pencil.size

    def projection(self, checked: int | None = None) -> Projection:
        """A view, which stays true since entries never change."""
        size = self.size
        return Projection(
            capacity=self._matrices[0, :size, :size],
            stiffness=self._matrices[1:, :size, :size],
            loads=self._loads[:, :size],
            rounding=self._rounding[..., :size],
            lifts=self.lifts,
            symmetric=self.pencil.symmetric,
            checked=size if checked is None else max(checked, self.lifts),
            inexactness=self.inexactness,
            conserved=self.pencil.conserved,
        )

    def add_lift(self, lift: np.ndarray) -> None:
        self.append(lift[None])
        self.lifts += 1

    def add(self, vector: np.ndarray, negligible: float = 0.0) -> float:
        """Like ``absorb``, but return the norm of what was new, or 0 if nothing was."""
        size, coordinates = self.size, self.absorb(vector, negligible)
        return float(coordinates[-1]) if self.size > size else 0.0

    def absorb(self, vector: np.ndarray, negligible: float) -> np.ndarray:
        """Orthogonalise, in place, and append what is left. Return the vector's coordinates."""
        pencil, free = self.pencil, self.columns[self.lifts :]
        coordinates = np.zeros(len(free))
        if not 0 < (peak := pencil.peak(vector)) < np.inf:
            return coordinates
        vector *= 1 / peak
        first = size = pencil.norm(vector)
        skew = 1.0
        # The projection keeps the true Gram matrix, so rough orthogonality will do: a second
        # pass is needed only when cancellation has compounded too far.
        for _ in range(3):
            shares = pencil.total(free @ (pencil.masses * vector))
            vector -= shares @ free
            coordinates += peak * shares
            before, size = size, pencil.norm(vector)
            if self.is_complete or size <= 1e-13 * first:
                return coordinates
            skew *= self._skew * before / size
            if skew < 1e-5:
                break
        if size * peak <= negligible:
            return coordinates
        self._skew = max(self._skew, skew)
        vector *= 1 / size
        self.append(vector[None])
        return np.append(coordinates, size * peak)

    def add_all_unknowns(self) -> None:
        """Span the whole space, so that the reduced model has every mode."""
        pencil = self.pencil
        local = np.setdiff1d(np.arange(pencil.local_size), pencil.fixed)
        offset = sum(pencil.comm.allgather(len(local))[: pencil.comm.rank])
        block = np.zeros((pencil.size, pencil.local_size))
        block[offset + np.arange(len(local)), local] = pencil.masses[local] ** -0.5
        self.append(block)

    def append(self, block: np.ndarray) -> None:
        """Append independent columns as they are."""
        if not len(block):
            return
        pencil, old, new = self.pencil, slice(self.size), slice(self.size, self.size + len(block))
        self._reserve(new.stop)
        self._store[new], self.size = block, new.stop
        for index, matrix in enumerate((pencil.capacity, *pencil.stiffness)):
            products = self._project([pencil.apply(matrix, column) for column in block])
            self._matrices[index, : self.size, new] = products.T
            if not (pencil.symmetric_capacity if index == 0 else pencil.symmetric):
                images = [pencil.apply(matrix, column, transposed=True) for column in block]
                products = self._project(images)
            self._matrices[index, new, old] = products[:, old]
        self._loads[:, new] = pencil.total(
            [np.zeros(len(block)) if load is None else block @ load for load in self.loads]
        ).reshape(-1, len(block))
        stride = pencil.local_size // 50_000 | 1  # a sample tells the size of rounding well enough
        for stage, diagonal in enumerate(pencil.diagonals):
            terms = np.abs(block[:, ::stride] ** 2 * diagonal[::stride])
            sums = stride * terms.sum(axis=1), stride * np.vecdot(terms, terms)
            worst, squares = pencil.total(sums)
            self._rounding[stage, :, new] = _EPS * worst, _EPS * np.sqrt(squares)

    def _project(self, images: list[np.ndarray]) -> np.ndarray:
        # For one vector BLAS has a routine that streams the basis once, without packing it.
        local = (
            [self.columns @ images[0]] if len(images) == 1 else np.array(images) @ self.columns.T
        )
        return self.pencil.total(np.asarray(local))

    def _reserve(self, size: int) -> None:
        room = len(self._store)
        if size <= room:
            return
        more = max(size, 2 * room, 64) - room
        # Pages that are never written take no memory.
        store = np.empty((room + more, self.pencil.local_size))
        store[: self.size] = self.columns
        self._store = store
        self._matrices = np.pad(self._matrices, ((0, 0), (0, more), (0, more)))
        self._loads = np.pad(self._loads, ((0, 0), (0, more)))
        self._rounding = np.pad(self._rounding, ((0, 0), (0, 0), (0, more)))
