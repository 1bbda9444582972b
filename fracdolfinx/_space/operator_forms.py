"""The bilinear forms of a problem, from which each solve assembles its operators."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import ufl
from mpi4py import MPI
from petsc4py import PETSc

from fracdolfinx._errors import InputError
from fracdolfinx._linear.capacity import has_inverse, has_inverse_where_seen
from fracdolfinx._linear.inner_product import InnerProduct, weights_of
from fracdolfinx._linear.operator import ROW_ROUNDING, Matrix, Operator
from fracdolfinx._linear.unknowns import Ties, Unknowns
from fracdolfinx._reduction.assembled import Matrices
from fracdolfinx._space import properties, singular
from fracdolfinx._space.blocks import Blocks, Compiled
from fracdolfinx._space.matrices import assemble_matrices, in_one_pattern
from fracdolfinx._space.monotone import make_monotone
from fracdolfinx._space.terms import Stages
from fracdolfinx._space.ties import ties_of

if TYPE_CHECKING:
    from dolfinx_mpc import MultiPointConstraint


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
    ) -> None:
        self.starts, self.power = np.array(k.starts), power
        self._blocks, self._mpc = blocks, mpc
        self._cs, self._ks = cs, k.values
        self._is_monotone = is_monotone
        self._compiled_cs = [blocks.compile(blocks.split(form, 2, "c"), "c") for form in cs]
        self._compiled_ks = [blocks.compile(blocks.split(form, 2, "k"), "k") for form in k.values]

    def assemble(self, dirichlet: np.ndarray, stages: int) -> Matrices:
        """The operators of the first stages, with the current coefficients.

        The norm is C's, or that of L² if C is singular.
        """
        blocks, terms = self._blocks, len(self._cs)
        ties = None if self._mpc is None else ties_of(self._mpc, blocks, dirichlet)
        assembled = self._assembled(self._compiled_cs, self._compiled_ks[:stages], ties)
        if self._is_monotone:
            make_monotone(assembled[:terms], assembled[terms:])
        unknowns = Unknowns(
            blocks.comm,
            assembled[0],
            dirichlet,
            blocks.dimension,
            ties=ties,
            suits_multigrid=all(properties.suits_multigrid(blocks, k) for k in self._ks),
        )
        capacities = [Matrix.checked(unknowns, matrix, "c") for matrix in assembled[:terms]]
        stiffnesses = [Matrix.checked(unknowns, matrix, "k") for matrix in assembled[terms:]]
        weights = weights_of(capacities)
        _check_signs(unknowns, capacities, weights)
        is_unseen = unknowns.restrict(weights <= 0)
        is_stored = np.any([matrix.diagonal != 0 for matrix in capacities], axis=0)
        if not unknowns.everywhere(~(is_unseen | unknowns.restrict(~is_stored))):
            is_blind = not has_inverse_where_seen(unknowns, capacities, is_unseen)
            return self._with_constraints(
                unknowns, capacities, stiffnesses, is_unseen, is_blind=is_blind
            )
        operators = [Operator(unknowns, [*capacities, K], power=self.power) for K in stiffnesses]
        if self.power != 1 and not all(operator.symmetric for operator in operators):
            raise InputError(
                "space_power needs symmetric forms c and k, so it cannot have advection; leave "
                "one of the two out"
            )
        norm = InnerProduct(unknowns, capacities)
        is_plain = not blocks.is_mixed and all(map(properties.is_plain_mass, self._cs))
        if blocks.comm.allreduce(is_plain, MPI.LAND) or has_inverse(operators[0], norm):
            return Matrices(operators, norm)
        return self._with_constraints(unknowns, capacities, stiffnesses, is_unseen, is_blind=True)

    def capacity_loads(self, operator: Operator, field: np.ndarray) -> np.ndarray:
        """C_j times a field, for each term. A field that breaks a tie keeps its mass."""
        unknowns = operator.unknowns
        if unknowns.ties is None:
            return np.array([unknowns.apply(C.petsc, field) for C in operator.capacities])
        untied = self._assembled(self._compiled_cs, [], None)
        loads = np.array([unknowns.gathered(unknowns.apply(C, field)) for C in untied])
        for matrix in untied:
            matrix.destroy()
        return loads

    def conserved(self, operators: Sequence[Operator]) -> list[int]:
        """For each stage, how many eigenvalues are exactly zero.

        Matrices cannot tell a closed box from one that leaks below rounding; the forms can.
        """
        return [self._conserved(*pair) for pair in zip(operators, self._ks, strict=True)]

    def _assembled(
        self, cs: Sequence[Compiled], ks: Sequence[Compiled], ties: Ties | None
    ) -> list[PETSc.Mat]:
        matrices = assemble_matrices(self._blocks, cs, ks)
        if ties is None:
            return matrices
        products = [matrix.ptap(ties.prolongation) for matrix in matrices]
        for matrix in matrices:
            matrix.destroy()
        return in_one_pattern(products)

    def _with_constraints(
        self,
        unknowns: Unknowns,
        capacities: list[Matrix],
        stiffnesses: list[Matrix],
        is_unseen: np.ndarray,
        *,
        is_blind: bool,
    ) -> Matrices:
        """``is_blind`` if C misses a function of the unknowns that it sees, as shear a dilation."""
        if self.power != 1:
            raise InputError("space_power needs C⁻¹, so c must be positive on all free unknowns")
        if is_blind and any(map(properties.is_underintegrated, self._cs)):
            raise InputError(
                "C is singular, and the quadrature degree of c is too low to be exact; raise it, "
                "or leave it out"
            )
        (assembled,) = self._assembled([self._mass], [], unknowns.ties)
        mass = Matrix.checked(unknowns, assembled, "of the norm")
        fields, operators = singular.fields_of(self._blocks, unknowns, capacities), []
        for field in fields:
            # Without storage, as in Biot's incompressible case, K tells an equation's sign.
            signed = capacities if field.has_capacity else stiffnesses
            in_c = unknowns.restrict(field.mask & ~is_unseen)
            if any(unknowns.total(matrix.diagonal @ in_c) < 0 for matrix in signed):
                raise InputError(
                    f"C is negative for {field.name}; change the sign of that whole equation"
                )
        for matrices in ([*capacities, K] for K in stiffnesses):
            constraints = singular.constraints_of(unknowns, fields, matrices, mass)
            if is_blind and any(free.field.has_capacity for free in constraints.free_constants):
                raise InputError(
                    "C is singular, and neither c nor k sees a constant; add a mass term to one "
                    "of them, or give a Dirichlet value"
                )
            operators.append(Operator(unknowns, matrices, constraints=constraints))
        return Matrices(operators, InnerProduct(unknowns, [mass]))

    @cached_property
    def _mass(self) -> Compiled:
        return self._blocks.compile(singular.mass_form(self._blocks), "the norm")

    def _conserved(self, operator: Operator, k: ufl.Form) -> int:
        for as_test in (False, True):
            if operator.leaves_constants(transposed=as_test) and (
                count := properties.constants_annihilated(k, self._blocks, as_test=as_test)
            ):
                return count
        return 0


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
