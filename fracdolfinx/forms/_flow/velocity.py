"""The water that appears and vanishes in a velocity that a user has typed.

The divergence is taken weakly, so that it includes points and jumps. With the weight w, the water
that appears under a function ψ is

    Q(ψ) = ∮ w ψ velocity·n − ∫ w velocity·∇ψ.

The term velocity·∇u v gives that water the concentration u. Adding Q(χ u v) makes it clean where
χ is 1, and χ is 0 only where water vanishes. Tested with v = 1, the two integrals over the cells
then cancel point by point, so mass is kept under any quadrature.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from fracdolfinx._space.elements.cells import fill_cells, owned_cells, sum_by_unknown, summed
from fracdolfinx._space.elements.compiling import compile_form
from fracdolfinx.forms import _boundary
from fracdolfinx.forms._fields import speed
from fracdolfinx.forms._terms import Boundary, Inflow, Value

_FINER = 4  # degrees, by which a second rule is better than the equation's
_AGREED = 1e-3  # of a node's divergence; the two rules differ by less where the velocity is smooth
_ROUNDING = 1e-8  # of the water that passes a node: the residual of a solver that made the velocity
# How many times the rules' difference each wider sum around a node must be. The first sums tell
# nearby wells apart. These and the next are set by the wells and the layers of test_velocity.py.
_DISTINCT = (np.inf, 2, 2, 2, 1, 1, 1, 0.5)
_WELL = 0.06  # of the water that passes: a sink this strong is one, whatever a rule may have hit
_GRAZING = 0.3  # the sine of the steepest angle at which a velocity may count as along a wall
_MARKED = 1e-6  # a hat function exceeds this at all quadrature points of its facets
_FINITE = 1e300


class Divergence:
    """That of one stage's velocity. ``finer`` is the same velocity, or a better interpolant of it.

    ``ds`` has the numbers of ``boundaries``, and ``owners`` that of each facet. If the water
    ``is_resident``, χ is 0 everywhere.

    Attributes:
        crossing: velocity·n, but 0 on the walls of a computed velocity.
        is_inlet: 1 on the boundary, but 0 on walls that the velocity only grazes.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        velocity: Any,
        finer: Any,
        weight: Any,
        *,
        dx: ufl.Measure,
        ds: ufl.Measure,
        owners: np.ndarray,
        boundaries: Mapping[int, Boundary],
        is_resident: bool,
    ) -> None:
        self._space, self._velocity, self._weight = V, velocity, weight
        self._dx, self._ds, self._is_resident = dx, ds(tuple(boundaries)), is_resident
        nodes = fem.functionspace(V.mesh, ("Lagrange", 1))
        self._is_new, self._is_wall, self._is_shut = (fem.Function(nodes) for _ in range(3))
        inlets = [
            number
            for number, boundary in boundaries.items()
            if isinstance(boundary, Value | Inflow) and number != _boundary.UNLISTED
        ]
        self._may_be_wall = _boundary.facets_per_unknown(nodes, np.isin(owners, inlets)) == 0
        self.crossing = _unless(self._is_shut, self._normal(velocity))
        self.is_inlet = _unless(self._is_wall, 1)
        self._survey = self._surveyor(finer)
        self._singular: tuple[fem.Function, fem.Form] | None = None
        self.update()

    def update(self) -> None:
        """Follow the current values of Constants and Functions. Collective."""
        self._find_walls()
        if not self._is_resident:
            self._is_new.x.array[:] = ~self._sinks()
        if self._singular is not None:
            _fill_density(*self._singular, self._space)

    def dilution(self, u: Any, v: Any, streamline: Any) -> ufl.Form:
        """What new water adds to k. The streamline part of a test function sees only densities."""
        if self._is_resident:
            return ufl.Form([])
        form = self._appearing(self._is_new * u * v)
        return form + self._smooth * u * streamline * self._dx if streamline != 0 else form

    def supply(self, v: Any, streamline: Any) -> ufl.core.expr.Expr:
        """The integrand of a load that balances the dilution of u = 1. Collective."""
        mesh = self._space.mesh
        if self._singular is None:
            rest = self._appearing(self._is_new * v) - self._smooth * v * self._dx
            cellwise = fem.functionspace(mesh, ("DG", self._space.ufl_element().degree))
            self._singular = fem.Function(cellwise), compile_form(rest, mesh.comm)
            _fill_density(*self._singular, self._space)
        singular = self._singular[0] / abs(ufl.JacobianDeterminant(mesh))
        return self._smooth * (v + streamline) + singular * v

    def drawn(self, v: Any) -> ufl.Form:
        """What leaves at the resident concentration."""
        return -self._appearing((1 - self._is_new) * v)

    @property
    def _smooth(self) -> ufl.core.expr.Expr:
        """The density of new water, without points and jumps. The weight is in it."""
        return self._is_new * _finite(ufl.div(self._weight * self._velocity))

    def _appearing(self, psi: Any) -> ufl.Form:
        inside = ufl.dot(self._velocity, ufl.grad(psi)) * self._weight * self._dx
        return self.crossing * psi * self._weight * self._ds - inside

    def _normal(self, velocity: Any) -> ufl.core.expr.Expr:
        return _finite(ufl.dot(velocity, ufl.FacetNormal(self._space.mesh)))

    def _surveyor(self, finer: Any) -> Callable[[], np.ndarray]:
        """It gives five sums under the hat function of each node, as [sum, node].

        They are the water that appears, by the usual rule and by a better one; the water that
        passes through the cells; and the speed on the boundary, across it and in all.
        """
        mesh, velocity, w = self._space.mesh, self._velocity, self._weight
        sums = fem.functionspace(mesh, ("Lagrange", 1, (5,)))
        usual, better, passing, across, along = ufl.TestFunction(sums)
        rule = {"quadrature_degree": self._dx.metadata()["quadrature_degree"] + _FINER}
        form = self._appearing(usual)
        form += _unless(self._is_shut, self._normal(finer)) * better * w * self._ds(metadata=rule)
        form -= ufl.dot(finer, ufl.grad(better)) * w * self._dx(metadata=rule)
        form += speed(ufl.JacobianInverse(mesh) * velocity) * passing * w * self._dx
        form += abs(self._normal(velocity)) * across * w * self._ds
        form += _finite(speed(velocity)) * along * w * self._ds
        compiled = compile_form(form, mesh.comm)
        rows = np.empty(len(self._is_new.x.array), dtype=np.int32)
        rows[self._is_new.function_space.dofmap.list] = sums.dofmap.list
        return lambda: summed(fem.assemble_vector(compiled)).reshape(-1, 5)[rows].T

    def _find_walls(self) -> None:
        """A velocity crosses the chords of a curved wall in and out, and so brings no clean water.

        A computed one also crosses straight walls, but its cells balance best if those are shut.
        """
        self._is_shut.x.array[:] = 0
        if_open, _, passing, across, along = self._survey()
        self._is_shut.x.array[:] = self._may_be_wall
        if_shut = np.abs(self._survey()[0])
        is_wall = self._may_be_wall & (if_shut < across / 2) & (across < _GRAZING * along)
        self._is_wall.x.array[:] = is_wall
        self._is_shut.x.array[:] = is_wall & (if_shut + _ROUNDING * passing < np.abs(if_open) / 2)

    def _sinks(self) -> np.ndarray:
        """Whether water vanishes at each node.

        Around a well, and where a jump cuts through cells, quadrature makes sources and sinks that
        are not there. A second rule tells them, and there the sum over the neighbours decides.
        """
        usual, better, passing, _, _ = self._survey()
        difference, least = np.abs(usual - better), _ROUNDING * passing
        is_known = difference <= _AGREED * np.abs(better)
        is_sink = is_known & (better < -least)
        net, doubt = ~is_known * better, ~is_known * difference
        V = self._is_new.function_space
        nodes, counts = V.dofmap.list[owned_cells(V.mesh)], sum_by_unknown(V, 1)
        for factor in _DISTINCT:
            means = ((x / counts)[nodes].mean(axis=1) for x in (net, doubt, passing))
            net, doubt, passing = (sum_by_unknown(V, mean[:, None]) for mean in means)
            is_distinct = ~is_known & ((np.abs(net) - least) / factor > doubt)
            is_sink |= is_distinct & (net < 0)
            is_known |= is_distinct
        return is_sink | (~is_known & (net < -_WELL * passing))


def _unless(marker: fem.Function, value: Any) -> ufl.core.expr.Expr:
    """0 on each facet that has a marked node."""
    return ufl.conditional(marker > _MARKED, 0, value)


def _finite(value: Any) -> ufl.core.expr.Expr:
    """A well may lie on the very boundary, as on an axis. Its water then appears just inside."""
    return ufl.conditional(abs(value) < _FINITE, value, 0)


def _fill_density(density: fem.Function, form: fem.Form, V: fem.FunctionSpace) -> None:
    """Make ∫ density v / |det J| equal a linear form, on the cells where that is not 0."""
    element, cells = V.element.basix_element, owned_cells(V.mesh)
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
    basis = element.tabulate(0, points)[0, :, :, 0]
    shares = (summed(fem.assemble_vector(form)) / sum_by_unknown(V, 1))[V.dofmap.list[cells]]
    fill_cells(density, np.linalg.solve(basis.T * weights @ basis, shares.T).T)
