"""Probes and functionals of a solution, as rows over the unknowns of all its blocks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import sparse

from fracdolfinx._discrete.nonlinear import Softening
from fracdolfinx._errors import InputError
from fracdolfinx._space.arguments.clock import Clock
from fracdolfinx._space.arguments.snapshot import Snapshot
from fracdolfinx._space.arguments.unknown import unknowns_in
from fracdolfinx._space.elements.assembly import linear_reader
from fracdolfinx._space.elements.blocks import Blocks
from fracdolfinx._space.elements.rows import Probes, Rows, applied, in_trial_function
from fracdolfinx._space.formulas.state import Role, State
from fracdolfinx._space.reading.bounds import Bounds
from fracdolfinx._space.reading.shares import Shares


class OneSpecies(NamedTuple):
    """A species' place ``among`` so many, and the species that each term of the chain reads."""

    number: int
    among: int
    origins: Sequence[int]

    def source(self, term: int | None) -> int:
        return self.number if term is None else self.origins[term]


@dataclass(frozen=True, eq=False)
class Readers:
    """Each method takes the term whose share of the immobile amount it is to read, or None.

    Attributes:
        shares: Each block's, if there are several terms.
        block: The one block that users see, if they have chosen one or there is no other.
        species: If users see only one species of a chain. The blocks are then its own.
        coefficients, loads: The values at the solve: of c and k, and of L.
        bounds: Those of each component that users see, if it is reported within any.
        state: What stands for u in the forms, if time steps have solved them.
    """

    blocks: Blocks
    shares: Sequence[Shares] | None
    block: int | None
    probes: Sequence[Probes]
    clock: Clock
    species: OneSpecies | None = None
    coefficients: Snapshot = field(default_factory=Snapshot)
    loads: Snapshot = field(default_factory=Snapshot)
    bounds: Sequence[Bounds] = ()
    state: State | None = None

    @classmethod
    def of(
        cls, blocks: Blocks, shares: Sequence[Shares] | None, clock: Clock | None = None
    ) -> Readers:
        block, probes = None if blocks.is_mixed else 0, list(map(Probes, blocks.spaces))
        return cls(blocks, shares, block, probes, clock or Clock(None))

    def of_species(self, number: int, V: fem.FunctionSpace) -> Readers:
        """Those of one species of a chain, on its own space."""
        count, shares = self.blocks.spaces[0].value_size, None
        origins: Sequence[int] = ()
        if self.shares is not None:
            (whole,) = self.shares
            shares = [Shares(V, whole.cells[..., [number]], whole.unknowns[:, number::count])]
            origins = whole.origins or ()
        species = OneSpecies(number, count, origins)
        return replace(
            self,
            blocks=Blocks([V]),
            shares=shares,
            probes=[Probes(V)],
            species=species,
            bounds=self.bounds[number : number + 1],
            state=None,
        )

    def field(self, owned: np.ndarray, term: int, *, by_term: bool) -> np.ndarray:
        """What users see of a solution's vector: all of it, or one term's share."""
        is_whole = self.shares is None or not by_term
        if self.species is not None:
            owned = owned[self.species.source(None if is_whole else term) :: self.species.among]
        if self.shares is None or is_whole:
            return owned
        pairs = zip(self.shares, self.blocks.slices, strict=True)
        return np.concatenate([shares.weighted_field(owned[rows], term) for shares, rows in pairs])

    def vector(self, function: fem.Function, block: int) -> np.ndarray:
        """A vector of the solution's unknowns, with a Function's values in one block."""
        rows = self.blocks.slices[block]
        own = sparse.csr_array(function.x.array[None, : rows.stop - rows.start])
        return self._placed(own, rows.start, None).toarray()[0]

    def functional(self, form: ufl.Form, term: int | None) -> Rows:
        self._check_linear(form)

        def weigh(index: int, part: ufl.Form) -> ufl.Form:
            if self.shares is None or term is None:
                return part
            return self.shares[index].weighted(part, term)

        row = sparse.csr_array(linear_reader(form, self.blocks, "M", weigh)()[None])
        return Rows(self._placed(row, 0, term), ())

    def scalars(
        self,
        form: ufl.Form,
        times: np.ndarray,
        field_at: Callable[[float], np.ndarray],
        softening: Softening | None,
        species: int,
        role: Role,
    ) -> np.ndarray:
        """A form with no arguments at each time, with the solution in the place of the unknown."""
        state = self.state or State(self.blocks, self.clock)
        if softening and self.species:
            softening = softening._replace(widths=softening.widths[:, [self.species.number]])
        read = state.scalar(form, softening, species, role)
        with self.coefficients.restored(), state.borrowed(softening):
            found = [read(field_at(t), t) for t in times.tolist()]
        return np.asarray(self.blocks.comm.allreduce(np.array(found, dtype=float)))

    def probe(self, points: ArrayLike, expression: Any, term: int | None) -> Rows:
        if not self.blocks.is_mixed:
            return self._in_block(0, points, expression, term)
        if expression is None and self.block is None:
            return self._in_all_blocks(points, term)
        return self._in_block(*self._for_one_block(points, expression), term)

    def _check_linear(self, reading: Any) -> None:
        if unknowns_in(reading) or (self.state and self.state.is_in(reading)):
            raise InputError(
                "what is read holds u beside a test or trial function, which stands for u too; "
                "give functional a scalar form of u alone, or apply your formula to solution(t)"
            )

    def _check_steady(self, reading: ufl.Form | ufl.core.expr.Expr) -> None:
        if self.clock.is_in(reading):
            raise InputError(
                "a function that makes an expression must not bring in the time Constant; give "
                "the expression itself, in a TrialFunction"
            )

    def _for_one_block(self, points: ArrayLike, expression: Any) -> tuple[int, ArrayLike, Any]:
        """The block that an expression reads, and the expression in that space's own argument."""
        if self.block is not None and not isinstance(expression, ufl.core.expr.Expr):
            return self.block, points, expression
        expression = applied(expression, ufl.TrialFunctions(self.blocks.function_space))
        arguments = ufl.algorithms.extract_arguments(expression)
        if len(arguments) != 1:
            raise InputError("expression must be linear in one block; probe each, and add them")
        index = self.blocks.index_of(arguments[0], "expression")
        own = ufl.TrialFunction(self.blocks.spaces[index])
        return index, points, ufl.replace(expression, {arguments[0]: own})

    def _in_all_blocks(self, points: ArrayLike, term: int | None) -> Rows:
        """The components of all blocks side by side, as those of a mixed element are."""
        try:
            parts = [self._in_block(i, points, None, term) for i in range(len(self.probes))]
        except InputError as error:
            raise InputError(f"{error}; to read one block alone, use solution.sub(i)") from None
        count = parts[0].shape[0]
        point_of_row = [np.repeat(np.arange(count), np.prod(p.shape[1:], dtype=int)) for p in parts]
        order = np.argsort(np.concatenate(point_of_row), kind="stable")
        matrix = sparse.vstack([part.matrix for part in parts], format="csr")[order]
        return Rows(matrix, (count, sum(V.value_size for V in self.blocks.spaces)))

    def _in_block(self, index: int, points: ArrayLike, expression: Any, term: int | None) -> Rows:
        probes = self.probes[index]
        if expression is not None:
            expression = in_trial_function(self.blocks.spaces[index], expression)
            self._check_steady(expression)
            self._check_linear(expression)
        if self.shares is None or term is None:
            matrix, shape = probes.rows(points, expression)
        elif expression is None:
            matrix, shape = self.shares[index].weighted_rows(
                probes.rows(points, None), points, term
            )
        else:
            matrix, shape = probes.rows(points, self.shares[index].weighted(expression, term))
        return Rows(self._placed(matrix, self.blocks.slices[index].start, term), shape)

    def _placed(self, matrix: sparse.csr_array, first: int, term: int | None) -> sparse.csr_array:
        """Rows over the blocks' unknowns from the ``first`` on, as rows over the solution's."""
        columns, width = matrix.indices + first, self.blocks.local_size
        if (species := self.species) is not None:
            columns, width = species.among * columns + species.source(term), species.among * width
        return sparse.csr_array((matrix.data, columns, matrix.indptr), (matrix.shape[0], width))
