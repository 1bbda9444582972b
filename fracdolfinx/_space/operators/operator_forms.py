"""The bilinear forms of a problem, from which each solve assembles its operators."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import ufl
from mpi4py import MPI
from petsc4py import PETSc

from fracdolfinx._discrete.problem import Matrices, StageOperators
from fracdolfinx._errors import InputError
from fracdolfinx._linear.capacity import has_inverse, has_inverse_where_seen
from fracdolfinx._linear.constraints import Constraints, Field
from fracdolfinx._linear.inner_product import InnerProduct, weights_of
from fracdolfinx._linear.operator import ROW_ROUNDING, Matrix, Operator
from fracdolfinx._linear.unknowns import Unknowns
from fracdolfinx._space.arguments.snapshot import Snapshot, variables_of
from fracdolfinx._space.arguments.terms import Stages
from fracdolfinx._space.elements.blocks import Blocks, Compiled
from fracdolfinx._space.elements.extra import NO_ENTRIES, Entries
from fracdolfinx._space.operators import monotone, properties, singular
from fracdolfinx._space.operators.matrices import AddedEntries, Assembler
from fracdolfinx._space.operators.ties import ties_of

if TYPE_CHECKING:
    from dolfinx_mpc import MultiPointConstraint


class Assembly(NamedTuple):
    """The matrices of some forms, and the means to make others in their pattern.

    Attributes:
        assemble: A new matrix, of a form and entries that couple no other unknowns.
        operator_of: From some capacities and a stiffness, which it does not own.
    """

    matrices: Matrices
    assemble: Callable[[Compiled, Entries], PETSc.Mat]
    operator_of: Callable[[Sequence[PETSc.Mat]], Operator]


class OperatorForms:
    """Each term's c, and the k of each stage, checked and compiled once."""

    def __init__(
        self,
        blocks: Blocks,
        cs: Sequence[ufl.Form],
        k: Stages,
        power: float,
        mpc: MultiPointConstraint | None,
        *,
        is_monotone: bool,
        name: str = "k",
        added: AddedEntries | None = None,
    ) -> None:
        self.starts, self.power = np.array(k.starts), power
        self._blocks, self._mpc, self._added = blocks, mpc, added
        self._cs, self._ks = cs, k.values
        self._is_monotone, self._name = is_monotone, name
        self._compiled_cs = [blocks.compile(blocks.split(form, 2, "c"), "c") for form in cs]
        self._compiled_ks = [blocks.compile(blocks.split(form, 2, "k"), "k") for form in k.values]

    def assemble(self, dirichlet: np.ndarray) -> Matrices:
        """With the current coefficients. The norm is C's, or that of L² if C is singular."""
        return self.assembly(dirichlet).matrices

    def assembly(self, dirichlet: np.ndarray) -> Assembly:
        blocks = self._blocks
        ties = None if self._mpc is None else ties_of(self._mpc, blocks, dirichlet)
        assembler = Assembler(blocks, self._compiled_cs, self._compiled_ks, ties, self._added)
        for matrix in assembler.capacities if self._is_monotone else ():
            monotone.lump(matrix)
        unknowns = Unknowns(
            blocks.comm,
            assembler.capacities[0],
            dirichlet,
            blocks.dimension,
            ties=ties,
            suits_multigrid=all(properties.suits_multigrid(blocks, k) for k in self._ks),
        )
        capacities = [Matrix.checked(unknowns, matrix, "c") for matrix in assembler.capacities]
        norm, constrain = self._norm_and_constraints(unknowns, capacities)
        values = Snapshot(variables_of(self._ks[1:]))

        def operator(stage: int) -> Operator:
            entries = self._added.stiffness[stage] if self._added else NO_ENTRIES
            with values.of(variables_of(self._ks[stage])).restored():
                stiffness = assembler.stiffness(self._compiled_ks[stage], entries)
            if self._is_monotone:
                monotone.upwind(stiffness)
            matrices = [*capacities, Matrix.checked(unknowns, stiffness, self._name)]
            found = Operator(unknowns, matrices, constraints=constrain(matrices), power=self.power)
            if self.power != 1 and not found.symmetric:
                raise InputError(
                    "space_power needs symmetric forms c and k, so it cannot have advection; "
                    "leave one of the two out"
                )
            found.conserved = self._conserved(found, self._ks[stage])
            return found

        def operator_of(given: Sequence[PETSc.Mat]) -> Operator:
            checked = [Matrix.checked(unknowns, matrix, "of a Jacobian") for matrix in given]
            return Operator(unknowns, checked, constraints=constrain(checked))

        matrices = Matrices(StageOperators(operator(0), len(self._ks), operator), norm)
        return Assembly(matrices, assembler.stiffness, operator_of)

    def capacity_loads(self, operator: Operator, field: np.ndarray) -> np.ndarray:
        """C_j times a field, for each term. A field that breaks a tie keeps its mass."""
        unknowns = operator.unknowns
        if unknowns.ties is None:
            return np.array([unknowns.apply(C.petsc, field) for C in operator.capacities])
        untied = Assembler(self._blocks, self._compiled_cs, [], None).capacities
        loads = np.array([unknowns.gathered(unknowns.apply(C, field)) for C in untied])
        for matrix in untied:
            matrix.destroy()
        return loads

    def _norm_and_constraints(
        self, unknowns: Unknowns, capacities: list[Matrix]
    ) -> tuple[InnerProduct, Callable[[list[Matrix]], Constraints | None]]:
        """The norm, and what finds the constraints of a stage from its matrices."""
        weights, blocks = weights_of(capacities), self._blocks
        _check_signs(unknowns, capacities, weights)
        is_unseen = unknowns.restrict(weights <= 0)
        is_stored = np.any([matrix.diagonal != 0 for matrix in capacities], axis=0)
        # C is blind if it misses a function of the unknowns that it sees, as shear does a dilation.
        if unknowns.everywhere(~(is_unseen | unknowns.restrict(~is_stored))):
            norm = InnerProduct(unknowns, capacities)
            is_plain = not blocks.is_mixed and all(map(properties.is_plain_mass, self._cs))
            terms = Operator(unknowns, [*capacities, capacities[0]])  # K has the weight 0
            if blocks.comm.allreduce(is_plain, MPI.LAND) or has_inverse(terms, norm):
                return norm, lambda _: None
            is_blind = True
        else:
            is_blind = not has_inverse_where_seen(unknowns, capacities, is_unseen)
        if self.power != 1:
            raise InputError("space_power needs C⁻¹, so c must be positive on all free unknowns")
        if is_blind and any(map(properties.is_underintegrated, self._cs)):
            raise InputError(
                "C is singular, and the quadrature degree of c is too low to be exact; raise it, "
                "or leave it out"
            )
        (assembled,) = Assembler(blocks, [self._mass], [], unknowns.ties).capacities
        mass = Matrix.checked(unknowns, assembled, "of the norm")
        fields = singular.fields_of(blocks, unknowns, capacities)
        constrain = partial(_constraints, unknowns, fields, mass, is_unseen, is_blind=is_blind)
        return InnerProduct(unknowns, [mass]), constrain

    @cached_property
    def _mass(self) -> Compiled:
        return self._blocks.compile(singular.mass_form(self._blocks), "the norm")

    def _conserved(self, operator: Operator, k: ufl.Form) -> int:
        """Matrices cannot tell a closed box from one that leaks below rounding; the forms can."""
        for as_test in (False, True):
            if operator.leaves_constants(transposed=as_test) and (
                count := properties.constants_annihilated(k, self._blocks, as_test=as_test)
            ):
                return count
        return 0


def _constraints(
    unknowns: Unknowns,
    fields: Sequence[Field],
    mass: Matrix,
    is_unseen: np.ndarray,
    matrices: list[Matrix],
    *,
    is_blind: bool,
) -> Constraints:
    for field in fields:
        # Without storage, as in Biot's incompressible case, K tells an equation's sign.
        signed = matrices[:-1] if field.has_capacity else matrices[-1:]
        in_c = unknowns.restrict(field.mask & ~is_unseen)
        if any(unknowns.total(matrix.diagonal @ in_c) < 0 for matrix in signed):
            raise InputError(
                f"C is negative for {field.name}; change the sign of that whole equation"
            )
    constraints = singular.constraints_of(unknowns, fields, matrices, mass)
    if is_blind and any(free.field.has_capacity for free in constraints.free_constants):
        raise InputError(
            "C is singular, and neither c nor k sees a constant; add a mass term to one of them, "
            "or give a Dirichlet value"
        )
    return constraints


def _check_signs(unknowns: Unknowns, capacities: Sequence[Matrix], weights: np.ndarray) -> None:
    for number, (_, diagonal, symmetric) in enumerate(capacities, start=1):
        # SUPG can make an entry of a nonsymmetric diagonal negative, though not its whole row.
        is_sound = (diagonal >= -ROW_ROUNDING * np.abs(weights)) | ((weights > 0) & (not symmetric))
        if not unknowns.everywhere(is_sound):
            what = "C" if len(capacities) == 1 else f"term {number} of c"
            raise InputError(
                f"{what} is negative somewhere, and would create mass: its coefficient must be "
                "positive or zero, so check it, or change the sign of that whole equation"
            )
