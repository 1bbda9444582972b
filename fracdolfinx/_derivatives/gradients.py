"""Derivatives of linear forms by the unknowns of one Function, summed up."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.compute_form_data import preprocess_form

from fracdolfinx._space.arguments.snapshot import variables_of
from fracdolfinx._space.elements.assembly import Weighting
from fracdolfinx._space.elements.blocks import Blocks, is_zero
from fracdolfinx._space.elements.rows import owned_size

_VECTORS_PER_MATRIX = 3  # that can be assembled in the time of one matrix


class TestFunctions(NamedTuple):
    """A test function for each sum: ``factors`` [sum, vector] times ``vectors``; or those alone."""

    vectors: np.ndarray
    factors: np.ndarray | None = None

    def times(self, factor: float) -> TestFunctions:
        return self if factor == 1 else self._replace(vectors=factor * self.vectors)

    def merged(self) -> np.ndarray:
        return self.vectors if self.factors is None else self.factors @ self.vectors


class Gradients:
    """The gradient by one Function, of each of some sums of readings. All calls are collective.

    Attributes:
        local: As [sum, unknown of this rank or ghost]. The ranks' parts add up.
    """

    def __init__(self, function: fem.Function, sums: int) -> None:
        self.function, self.local = function, np.zeros((sums, len(function.x.array)))
        self._adders: dict[tuple[int, Any], list[Callable[[TestFunctions], None]]] = {}

    def is_in(self, item: Any) -> bool:
        return any(variable is self.function for variable in variables_of(item))

    def add(
        self,
        form: ufl.Form,
        blocks: Blocks,
        tests: TestFunctions,
        weigh: Weighting | None = None,
        key: Any = None,
    ) -> None:
        """Add the derivatives of a form under each test function.

        A weighting needs a ``key`` of its own.

        The form is compiled once, and must outlive this object.
        """
        if (id(form), key) not in self._adders:
            parts = blocks.split(form, 1, "a form") if self.is_in(form) else {}
            weighted = {i: weigh(i, part) if weigh else part for (i,), part in parts.items()}
            self._adders[id(form), key] = [self._adder(blocks, *item) for item in weighted.items()]
        for add in self._adders[id(form), key]:
            add(tests)

    def owned(self) -> np.ndarray:
        """As [sum, this rank's own unknown]."""
        work, found = fem.Function(self.function.function_space), []
        for row in self.local:
            work.x.array[:] = row
            work.x.scatter_reverse(la.InsertMode.add)
            found.append(work.x.array[: owned_size(work.function_space)].copy())
        return np.array(found)

    def _adder(self, blocks: Blocks, block: int, form: ufl.Form) -> Callable[[TestFunctions], None]:
        function, test = self.function, fem.Function(V := blocks.spaces[block])
        form, Q = with_own_rules(form), function.function_space
        is_few = len(self.local) <= _VECTORS_PER_MATRIX
        stand_in = test if is_few else ufl.TestFunction(V)
        direction = ufl.TestFunction(Q) if is_few else ufl.TrialFunction(Q)
        form = ufl.replace(form, {form.arguments()[0]: stand_in})
        slope = ufl.algorithms.expand_derivatives(ufl.derivative(form, function, direction))
        compiled = [] if is_zero(slope) else blocks.compile({(): slope}, "a derivative")

        def with_ghosts(vector: np.ndarray) -> np.ndarray:
            test.x.array[: owned_size(V)] = vector[blocks.slices[block]]
            test.x.scatter_forward()
            return test.x.array

        def by_vectors(tests: TestFunctions) -> None:
            for total, vector in zip(self.local, tests.merged(), strict=True):
                with_ghosts(vector)
                for _, part in compiled:
                    fem.assemble_vector(total, part)

        def by_matrix(tests: TestFunctions) -> None:
            vectors = np.array([with_ghosts(vector).copy() for vector in tests.vectors])
            for _, part in compiled:
                matrix = fem.assemble_matrix(part).to_scipy(ghosted=True).tocsr()
                products = vectors @ matrix[: vectors.shape[1], : self.local.shape[1]]
                self.local += TestFunctions(products, tests.factors).merged()

        return by_vectors if is_few else by_matrix


def with_own_rules(form: ufl.Form) -> ufl.Form:
    """Each integral states the degree of quadrature that FFCx would estimate for it.

    A derivative would otherwise get a rule of its own, and be that of another discrete problem.
    """
    if is_zero(form):
        return form

    def group(integral: ufl.Integral) -> tuple[Any, ...]:
        kind, metadata = integral.integral_type(), repr(integral.metadata())
        return kind, integral.ufl_domain(), integral.subdomain_id(), metadata

    degrees: dict[tuple[Any, ...], int] = {}
    for integral in form.integrals():
        plain = preprocess_form(ufl.Form([integral]), False)
        own = 0 if is_zero(plain) else ufl.algorithms.estimate_total_polynomial_degree(plain)
        degree = int(np.max(np.add(own, compute_integrand_scaling_factor(integral)[1])))
        degrees[group(integral)] = max(degree, degrees.get(group(integral), 0))
    return ufl.Form(
        [
            x.reconstruct(metadata={"quadrature_degree": degrees[group(x)]} | x.metadata())
            for x in form.integrals()
        ]
    )
