"""A term whose order is an expression of x and t."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from fracdolfinx import _checks
from fracdolfinx._errors import InputError
from fracdolfinx._space.elements.assembly import finite_everywhere, linear_reader
from fracdolfinx._space.elements.cells import fill_cells, owned_cells
from fracdolfinx._space.elements.compiling import compile_expression
from fracdolfinx._space.formulas.softening import degree_of
from fracdolfinx._space.formulas.state import State
from fracdolfinx._space.stepped.parts import Part

_FOR_THE_ORDER = 2  # more degrees of quadrature, as UFL gives any function that is no polynomial
_ABOVE_ONE = 1 + 1e-12  # by more than the rounding of a formula


class ChangingOrder:
    """``parts`` add up to the term's stored amount.

    Attributes:
        rate: The Constant in the factor rate^α of its Jacobians.
        weighted: For each of those three Jacobians, the parts that give it.
        densities: None, if the order is the same everywhere.
    """

    def __init__(self, order: Any, parts: Sequence[Part], state: State) -> None:
        self._order, self._state = order, state
        self.rate = fem.Constant(state.blocks.spaces[0].mesh, 1.0)
        self.densities = Densities(parts, order, state) if _checks.is_field(order) else None
        bernstein = (1 - order) ** 2, 2 * order * (1 - order), order**2
        self.weighted = [
            [
                replace(part, given=self._times(self.rate**order * share, part), follows_step=True)
                for part in parts
            ]
            for share in bernstein
        ]

    def at(self, t: float) -> np.ndarray:
        """Collective. One order for all entries of the stored amount, or one for each."""
        self._state.clock.set(t)
        orders = self.densities.orders() if self.densities else np.array([float(self._order)])
        wrong = orders[~((orders > 0) & (orders <= _ABOVE_ONE))][:1]
        if (wrong := np.concatenate(self._state.blocks.comm.allgather(wrong))).size:
            raise InputError(
                f"an order that changes must stay in (0, 1], but is {wrong[0]:g} at t = {t:g}"
            )
        return np.minimum(orders, 1)

    def _times(self, factor: Any, part: Part) -> ufl.Form:
        def scaled(integral: ufl.Integral) -> ufl.Integral:
            usual = {"quadrature_degree": degree_of(integral) + _FOR_THE_ORDER}
            integrand = factor * integral.integrand()
            return integral.reconstruct(integrand=integrand, metadata=usual | integral.metadata())

        return ufl.Form([*map(scaled, part.jacobian.integrals())])


class Densities:
    """The stored amount at the points of quadrature, as [cell, point, component] in one row.

    Each point needs a past of its own, since its own order weighs it.
    """

    def __init__(self, parts: Sequence[Part], order: Any, state: State) -> None:
        form, self._mesh = (
            sum((part.form for part in parts), ufl.Form([])),
            state.blocks.spaces[0].mesh,
        )
        integral, self._cells = _as_one_integral(form), owned_cells(self._mesh)
        tests = [(v, index) for v in form.arguments() for index in np.ndindex(v.ufl_shape)]
        points, weights = _rule_of(integral, self._mesh.basix_cell())
        densities = ufl.as_vector([_factor_of(integral.integrand(), *test) for test in tests])
        self._density, self._orders = (
            compile_expression(expression, points, self._mesh.comm)
            for expression in (densities, ufl.as_vector([order] * len(tests)))
        )
        element = basix.ufl.quadrature_element(
            self._mesh.basix_cell(), (len(tests),), "custom", points=points, weights=weights
        )
        self._values = fem.Function(fem.functionspace(self._mesh, element))
        tested = sum(self._values[n] * (v[i] if i else v) for n, (v, i) in enumerate(tests))
        tested = ufl.Form([integral.reconstruct(integrand=tested, metadata={})])
        self._read = linear_reader(tested, state.blocks, "c")

    def __call__(self) -> np.ndarray:
        """Collective. With the present u and t."""
        return finite_everywhere(self._evaluated(self._density), self._mesh.comm, "c")

    def orders(self) -> np.ndarray:
        return self._evaluated(self._orders)

    def tested(self, values: np.ndarray) -> np.ndarray:
        """Collective. ∫ values · v, for each test function."""
        dofmap = self._values.function_space.dofmap
        fill_cells(self._values, values.reshape(-1, dofmap.list.shape[1], dofmap.bs))
        return self._read()

    def _evaluated(self, expression: fem.Expression) -> np.ndarray:
        return np.ravel(expression.eval(self._mesh, self._cells))


def _as_one_integral(form: ufl.Form) -> ufl.Integral:
    first, *others = integrals = ufl.algorithms.expand_derivatives(form).integrals()
    gradients = (x for i in integrals for x in ufl.algorithms.extract_type(i, ufl.classes.Grad))
    if (
        first.integral_type() != "cell"
        or any(
            (i.integral_type(), i.subdomain_id()) != ("cell", first.subdomain_id()) for i in others
        )
        or any(map(ufl.algorithms.extract_arguments, gradients))
    ):
        raise InputError(
            "under an order that depends on x, c must be one integral over cells with no "
            "derivative of the test function, so with no supg; give other parts a Term of their own"
        )
    metadata = {key: value for i in integrals for key, value in i.metadata().items()}
    return first.reconstruct(integrand=sum(i.integrand() for i in integrals), metadata=metadata)


def _rule_of(integral: ufl.Integral, cell: basix.CellType) -> tuple[np.ndarray, np.ndarray]:
    metadata = integral.metadata()
    if (rule := metadata.get("quadrature_rule", "default")) == "vertex":
        corners = basix.geometry(cell)
        return corners, np.full(len(corners), basix.cell.volume(cell) / len(corners))
    degree = metadata.get("quadrature_degree", degree_of(integral) + _FOR_THE_ORDER)
    points, weights = basix.make_quadrature(cell, degree, basix.quadrature.string_to_type(rule))
    return points, weights


def _factor_of(integrand: Any, test: ufl.Argument, component: tuple[int, ...]) -> Any:
    """What multiplies one component of one test function."""
    unit = np.zeros(test.ufl_shape)
    unit[component] = 1
    nothing = {v: ufl.zero(*v.ufl_shape) for v in ufl.algorithms.extract_arguments(integrand)}
    return ufl.replace(
        integrand, nothing | {test: ufl.as_tensor(unit.tolist()) if component else 1.0}
    )
