"""The basis of a chain, whose free columns each lie in one species.

The small problem is then triangular, like the large one, and has no singularities but those of the
single species.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fracdolfinx._discrete.chain import DiscreteChain, stacked
from fracdolfinx._reduction.bases.basis import Basis
from fracdolfinx._reduction.small.projection import Projection
from fracdolfinx._temporal.laws.lineage import Lineage, own_matrices


class ChainBasis:
    """Joins a :class:`Basis` for each species, and has the methods of one.

    The prescribed columns span all species. The free ones follow in the order of their arrival.

    Attributes:
        reached: The species that the loads and the prescribed columns act on.
    """

    def __init__(
        self,
        problem: DiscreteChain,
        stage: int,
        parts: Sequence[Basis],
        loads: np.ndarray,
        reached: Sequence[int],
        *,
        sketched: bool,
    ) -> None:
        self.parts, self.loads, self.reached = list(parts), loads, list(reached)
        self.unknowns = problem.unknowns
        self.size = self.prescribed = parts[0].prescribed
        self.is_symmetric = all(part.is_symmetric for part in parts)
        self._problem, self._stage, self._own_loads = problem, stage, problem.split(loads)
        self._places = [list(range(self.prescribed)) for _ in parts]  # of each part's columns
        self._couplings = {
            term: np.zeros((0, 0)) for term, x in enumerate(problem.lineages) if x.births
        }
        self._projection: Projection | None = None
        first = stacked([part.columns[: self.prescribed] for part in parts])
        self._load_products = self.unknowns.total(loads @ first.T)
        self._sketches = problem.norm.sketches(first) if sketched else None
        fields = loads / problem.norm.load_weights
        self._load_sketches = problem.norm.sketches(fields) if sketched else None
        self.catch_up()

    @property
    def columns(self) -> np.ndarray:
        """A new array [column, this rank's unknown]."""
        whole = np.zeros((self.size, self.unknowns.local_size))
        for species, (part, places) in enumerate(zip(self.parts, self._places, strict=True)):
            whole[places, species :: len(self.parts)] = part.columns
        return whole

    @property
    def is_complete(self) -> bool:
        return all(self.parts[species].is_complete for species in self.reached)

    def catch_up(self) -> None:
        """Give a place to each column that a part has gained."""
        for species, (part, places) in enumerate(zip(self.parts, self._places, strict=True)):
            if not len(gained := part.columns[len(places) :]):
                continue
            places += range(self.size, self.size + len(gained))
            self.size += len(gained)
            products = self.unknowns.total(self._own_loads[species] @ gained.T)
            self._load_products = np.hstack([self._load_products, products])
            if self._sketches is not None:
                sketches = self._problem.norm.sketches(self._problem.placed(species, gained))
                self._sketches = np.vstack([self._sketches, sketches])

    def add(self, vector: np.ndarray, negligible: float = 0.0) -> np.ndarray:
        problem = self._problem
        pieces = zip(self.parts, problem.split(vector), problem.norm.scales, strict=True)
        own = [part.add(piece, negligible / scale) for part, piece, scale in pieces]
        self.catch_up()
        coordinates = np.zeros(self.size)
        for places, values in zip(self._places, own, strict=True):
            coordinates[places[self.prescribed :]] = values
        return coordinates[self.prescribed :]

    def projection(self) -> Projection:
        if self._projection is None or self._projection.size < self.size:
            self._projection = self._joined_projection()
        return self._projection

    def residual(self, factors: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """Σ f_l b_l − Σ A_k W y_k on the free unknowns, for y [matrix, column]."""
        fields = self._combined(amplitudes.real) + 1j * self._combined(amplitudes.imag)
        residual = factors @ self.loads - self._problem.images(self._stage, list(fields))
        return self.unknowns.restrict(residual)

    def any_load(self, random: np.random.Generator) -> np.ndarray:
        """As :meth:`Basis.any_load`, with each species' part of one size."""
        problem, pieces = self._problem, []
        for species, part in enumerate(self.parts):
            loads = [*self._own_loads[species].copy()]
            for lineage in (x for x in problem.lineages if x.species == species):
                origin = self.parts[lineage.origin]
                field = random.normal(size=origin.size) @ origin.columns
                loads.append(part.unknowns.apply(problem.capacity(lineage).petsc, field))
            sizes = [part.unknowns.peak(part.unknowns.restrict(load)) or 1.0 for load in loads]
            pieces.append(random.normal(size=len(loads)) / sizes @ np.array(loads))
        return stacked(pieces) / np.tile(problem.norm.scales, len(pieces[0]))

    def _joined_projection(self) -> Projection:
        problem, size, terms = self._problem, self.size, len(self._problem.lineages)
        matrices, gram = np.zeros((terms + 1, size, size)), np.zeros((size, size))
        rounding, species = np.zeros((terms + 1, 2, size)), np.zeros(size, dtype=int)
        for i, (part, places) in enumerate(zip(self.parts, self._places, strict=True)):
            own, its = part.projection(), own_matrices(problem.lineages, i)
            matrices[np.ix_(its, places, places)] += own.matrices
            gram[np.ix_(places, places)] += problem.norm.scales[i] ** 2 * own.gram
            rounding[np.ix_(its, [0, 1], places)] += own.rounding
            species[places] = i
        for term, known in self._couplings.items():
            lineage = problem.lineages[term]
            self._couplings[term] = block = self._extended(known, lineage)
            rows, columns = self._places[lineage.species], self._places[lineage.origin]
            matrices[term][np.ix_(rows, columns)] = block
        return Projection(
            matrices=matrices,
            gram=gram,
            loads=self._load_products,
            rounding=rounding,
            prescribed=self.prescribed,
            symmetric=self.is_symmetric,
            checked=size,
            checked_otherwise=size,
            sketches=self._sketches,
            load_sketches=self._load_sketches,
            species=species[self.prescribed :],
            species_scales=problem.norm.scales,
        )

    def _combined(self, amplitudes: np.ndarray) -> np.ndarray:
        pairs = zip(self.parts, self._places, strict=True)
        return stacked([amplitudes[:, places] @ part.columns for part, places in pairs])

    def _extended(self, known: np.ndarray, lineage: Lineage) -> np.ndarray:
        """Wᵀ C V for a species' columns W and an ancestor's V, of which a corner is known."""
        own, ancestor = self.parts[lineage.species], self.parts[lineage.origin]
        matrix, unknowns = self._problem.capacity(lineage).petsc, own.unknowns
        (rows, columns), block = known.shape, np.zeros((own.size, ancestor.size))
        block[:rows, :columns] = known
        if images := [unknowns.apply(matrix, v) for v in ancestor.columns[columns:]]:
            block[:, columns:] = unknowns.total(own.columns @ np.transpose(images))
        if images := [unknowns.apply(matrix, w, transposed=True) for w in own.columns[rows:]]:
            block[rows:, :columns] = unknowns.total(np.array(images) @ ancestor.columns[:columns].T)
        return block
