"""A distributed basis and the operator's projection on it, grown a column at a time."""

from __future__ import annotations

import numpy as np

from fracdolfinx._linear.constraints import Constraints, Field
from fracdolfinx._linear.inner_product import SKETCH_LENGTH, InnerProduct
from fracdolfinx._linear.operator import Operator
from fracdolfinx._reduction.small.projection import Projection
from fracdolfinx._temporal.dense import EPS

_DEPENDENT = 1e-13  # what is left of a vector in the span, after rounding in some hundred products
# The projection keeps the true Gram matrix, so columns need only be roughly orthogonal: enough
# that a length tells what is new in a vector.
_TOLERATED_SKEW = 1e-5
_MOST_PASSES = 3  # two are enough for Gram-Schmidt, after one against rough columns
_FIRST_ROOM = 64  # columns; most bases need no more


class Basis:
    """Prescribed columns, then free ones that are orthonormal in the norm's diagonal D.

    Columns are only ever appended. ``loads`` and ``prescribed`` are [vector, this rank's unknown].
    With ``sketched``, the projection has what a sum over several bases needs.

    Under constraints, each free column lies in one field. The small problem then has the large
    one's blocks, whatever their signs, and so its stability.
    """

    def __init__(
        self,
        operator: Operator,
        norm: InnerProduct,
        loads: np.ndarray,
        prescribed: np.ndarray,
        *,
        sketched: bool = False,
    ) -> None:
        self.operator, self.norm, self.loads = operator, norm, loads
        self.size, self.prescribed = 0, len(prescribed)
        self.unknowns, self.is_symmetric = operator.unknowns, operator.symmetric
        own = {id(matrix) for matrix in operator.matrices}
        self._matrices = [*operator.matrices, *(m for m in norm.matrices if id(m) not in own)]
        self._in_norm = [any(m is other for other in norm.matrices) for m in self._matrices]
        self._skew = 4 * EPS  # about the largest inner product of two free columns
        self._store = np.empty((0, self.unknowns.local_size))
        self._products = np.zeros((len(self._matrices), 0, 0))
        self._load_products = np.zeros((len(loads), 0))
        self._rounding = np.zeros((len(operator.matrices), 2, 0))
        self._sketches = np.zeros((0, SKETCH_LENGTH)) if sketched else None
        self._load_sketches = norm.sketches(loads / norm.weights) if sketched else None
        self._append(prescribed)

    @property
    def columns(self) -> np.ndarray:
        """As [column, this rank's unknown]."""
        return self._store[: self.size]

    @property
    def is_complete(self) -> bool:
        """Whether the free columns span all free unknowns."""
        return self.size - self.prescribed >= self.unknowns.size

    def projection(self) -> Projection:
        """The small arrays, with the whole basis as its own check."""
        size = self.size
        products = self._products[:, :size, :size]
        return Projection(
            matrices=products[: len(self.operator.matrices)].copy(),
            gram=products[self._in_norm].sum(axis=0),
            loads=self._load_products[:, :size],
            rounding=self._rounding[..., :size],
            prescribed=self.prescribed,
            symmetric=self.operator.symmetric,
            checked=size,
            checked_otherwise=size,
            sketches=self._sketches,
            load_sketches=self._load_sketches,
            has_constraints=self.operator.constraints is not None,
            power=self.operator.power,
        )

    def add(self, vector: np.ndarray, negligible: float = 0.0) -> np.ndarray:
        """Orthogonalise a vector, in place, and append what is left unless it is negligible.

        Return the vector's coordinates in the free columns, with the new one if there is one.
        """
        if (constraints := self.operator.constraints) is not None:
            return self._add_by_field(constraints, vector, negligible)
        coordinates, length = self._orthonormalise(vector, negligible)
        if not length:
            return coordinates
        self._append(vector[None])
        return np.append(coordinates, length)

    def add_all_unknowns(self) -> None:
        """Span the whole space by unit vectors, so that the reduced model has every mode."""
        unknowns = self.unknowns
        local = np.setdiff1d(np.arange(unknowns.local_size), unknowns.fixed)
        offset = sum(unknowns.comm.allgather(len(local))[: unknowns.comm.rank])
        block = np.zeros((unknowns.size, unknowns.local_size))
        block[offset + np.arange(len(local)), local] = self.norm.weights[local] ** -0.5
        self._append(block)

    def residual(self, factors: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """Σ f_l b_l − Σ A_k W y_k on the free unknowns, for y [matrix, column], real or complex."""
        if not np.iscomplexobj(amplitudes):
            return self.operator.residual(
                factors @ self.loads, [y @ self.columns for y in amplitudes]
            )
        real, imaginary = np.split(np.vstack([amplitudes.real, amplitudes.imag]) @ self.columns, 2)
        residual = np.empty(self.unknowns.local_size, dtype=complex)
        residual.real = self.operator.residual(factors.real.copy() @ self.loads, real)
        residual.imag = self.operator.residual(factors.imag.copy() @ self.loads, imaginary)
        return residual

    def any_load(self, random: np.random.Generator) -> np.ndarray:
        """A random sum of the loads and of each C_j W, all of one size.

        If T⁻¹ of it lies in the span, the span is invariant and holds the exact solution under
        every memory.
        """
        unknowns = self.unknowns
        images = [
            unknowns.apply(capacity.petsc, random.normal(size=self.size) @ self.columns)
            for capacity in self.operator.capacities
        ]
        total = np.zeros(unknowns.local_size)
        for load in (*images, *self.loads.copy()):
            total += random.normal() * load / (unknowns.peak(unknowns.restrict(load)) or 1.0)
        return total

    def _add_by_field(
        self, constraints: Constraints, vector: np.ndarray, negligible: float
    ) -> np.ndarray:
        vector = constraints.centred(vector)
        negligible = max(negligible, _DEPENDENT * self.norm.length(vector))
        for field in constraints.fields:
            self._add_to_field(constraints, field, vector, negligible)
        return self.norm.products(self.columns[self.prescribed :], vector)

    def _add_to_field(
        self, constraints: Constraints, field: Field, vector: np.ndarray, negligible: float
    ) -> None:
        """Append a vector's part in one field, after the supremisers that it needs.

        A pressure p does no work on the solutions' velocities, which are free of divergence. Its
        amplitude is determined only if a test function feels it, and D⁻¹ K p feels it most (Rozza
        and Veroy, 2007).
        """
        part = vector * field.mask
        if not self._orthonormalise(part, negligible)[1]:
            return
        for other in constraints.constrained_by(field):
            force = self.unknowns.apply(self.operator.stiffness.petsc, part)
            supremiser = self.unknowns.restrict(force) / self.norm.weights
            self._add_to_field(constraints, other, supremiser, 0.0)
        self._append(part[None])

    def _orthonormalise(self, vector: np.ndarray, negligible: float) -> tuple[np.ndarray, float]:
        """In place. Return the coordinates, and the length of what is new, or 0 if negligible."""
        norm, free = self.norm, self.columns[self.prescribed :]
        coordinates = np.zeros(len(free))
        if not 0 < (peak := self.unknowns.peak(vector)) < np.inf:
            return coordinates, 0.0
        vector *= 1 / peak
        first = length = norm.length(vector)
        skew = 1.0
        for _ in range(_MOST_PASSES):
            components = norm.products(free, vector)
            vector -= components @ free
            coordinates += peak * components
            before, length = length, norm.length(vector)
            if self.is_complete or length <= _DEPENDENT * first:
                return coordinates, 0.0
            # A pass leaves the columns' own skew in the vector, magnified by the cancellation.
            skew *= self._skew * before / length
            if skew < _TOLERATED_SKEW:
                break
        if length * peak <= negligible:
            return coordinates, 0.0
        self._skew = max(self._skew, skew)
        vector *= 1 / length
        return coordinates, length * peak

    def _append(self, block: np.ndarray) -> None:
        """Append columns as they are, and extend each Wᵀ A W by their rows and columns."""
        if not len(block):
            return
        unknowns, old, new = (
            self.unknowns,
            slice(self.size),
            slice(self.size, self.size + len(block)),
        )
        self._reserve(new.stop)
        self._store[new], self.size = block, new.stop
        for products, (matrix, _, symmetric) in zip(self._products, self._matrices, strict=True):
            found = self._project([unknowns.apply(matrix, column) for column in block])
            products[: self.size, new] = found.T
            if not symmetric:
                found = self._project([unknowns.apply(matrix, w, transposed=True) for w in block])
            products[new, old] = found[:, old]
        self._load_products[:, new] = unknowns.total(self.loads @ block.T)
        squares = block**2
        for rounding, matrix in zip(self._rounding, self.operator.matrices, strict=True):
            # Each A_ii w_i² is off by ε: all in one direction at worst, and typically at random.
            terms = squares * np.abs(matrix.diagonal)
            worst, variance = unknowns.total([terms.sum(axis=1), np.vecdot(terms, terms)])
            rounding[:, new] = EPS * worst, EPS * np.sqrt(variance)
        if self._sketches is not None:
            self._sketches = np.vstack([self._sketches, self.norm.sketches(block)])

    def _project(self, images: list[np.ndarray]) -> np.ndarray:
        # For one vector BLAS has a routine that streams the basis once, without packing it.
        if len(images) == 1:
            return self.unknowns.total([self.columns @ images[0]])
        return self.unknowns.total(np.array(images) @ self.columns.T)

    def _reserve(self, size: int) -> None:
        room = len(self._store)
        if size <= room:
            return
        more = max(size, 2 * room, _FIRST_ROOM) - room
        # Pages that are never written take no memory.
        store = np.empty((room + more, self.unknowns.local_size))
        store[: self.size] = self.columns
        self._store = store
        self._products = np.pad(self._products, ((0, 0), (0, more), (0, more)))
        self._load_products = np.pad(self._load_products, ((0, 0), (0, more)))
        self._rounding = np.pad(self._rounding, ((0, 0), (0, 0), (0, more)))
