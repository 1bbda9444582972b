"""The values of a UFL expression at points in cells, by NumPy.

A compiled kernel is tied to its reference points, and rounds basis values near 0 and 1, which map
coordinates magnify. So UFL lowers the expression to the reference cell, as it does for FFCx, and
the result is evaluated here one component at a time.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy import special
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from fracdolfinx._errors import InputError
from fracdolfinx._space.elements.points import Located
from fracdolfinx._space.elements.reference import tabulate

Component = tuple[int, ...]
Indices = Mapping[int, int]  # the value of each free index, by its count

# These act on the same component of each operand, or else on scalars.
_FUNCTIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.float_power,
    classes.Abs: np.abs,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Cos: np.cos,
    classes.Sin: np.sin,
    classes.Tan: np.tan,
    classes.Cosh: np.cosh,
    classes.Sinh: np.sinh,
    classes.Tanh: np.tanh,
    classes.Acos: np.arccos,
    classes.Asin: np.arcsin,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: special.erf,
    classes.BesselJ: special.jv,
    classes.BesselY: special.yv,
    classes.BesselI: special.iv,
    classes.BesselK: special.kv,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conditional: np.where,
    classes.EQ: operator.eq,
    classes.NE: operator.ne,
    classes.LT: operator.lt,
    classes.LE: operator.le,
    classes.GT: operator.gt,
    classes.GE: operator.ge,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
}


def evaluate(expression: ufl.core.expr.Expr, V: fem.FunctionSpace, located: Located) -> np.ndarray:
    """Collective. An expression that is linear in an argument of V, as [point, component, unknown].

    The unknowns are those of the point's cell.
    """
    evaluator = _Evaluator(V.mesh, located.cells, located.reference)
    return evaluator.table(_lowered(expression), V.element.space_dimension)


def values_at(expression: Any, mesh: Mesh, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """An expression with no argument, as [*place, *shape].

    The places are those of ``cells`` and ``reference`` [..., axis], broadcast together. So each
    point may have a cell of its own, or a column of cells may share some points.
    """
    expression = ufl.as_ufl(expression)
    table = _Evaluator(mesh, cells, reference).table(_lowered(expression), 1)
    return table.reshape(table.shape[:-2] + expression.ufl_shape)


def _lowered(expression: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """With index notation for all algebra, and derivatives only of terminals on the reference."""
    expression = apply_function_pullbacks(apply_derivatives(apply_algebra_lowering(expression)))
    for _ in range(2):  # derivatives bring the Jacobian's inverse, which is lowered in turn
        kept = (classes.Jacobian, classes.CellCoordinate)
        expression = apply_derivatives(apply_geometry_lowering(expression, kept))
    return remove_complex_nodes(expression)


class _Evaluator:
    """Values are numbers, columns [*place, 1], or [*place, unknown] if they hold the argument."""

    def __init__(self, mesh: Mesh, cells: np.ndarray, reference: np.ndarray) -> None:
        self._mesh, self._cells, self._reference = mesh, cells, reference
        self._nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
        self._known: dict[tuple[int, Component, Component], Any] = {}

    def table(self, expr: ufl.core.expr.Expr, unknowns: int) -> np.ndarray:
        """As [*place, component, unknown]."""
        components = list(np.ndindex(expr.ufl_shape))
        places = np.broadcast_shapes(self._cells.shape, self._reference.shape[:-1])
        table = np.zeros((*places, len(components), unknowns))
        with np.errstate(all="ignore"):
            for number, component in enumerate(components):
                table[..., number, :] = self.value(expr, component, {})
        return table

    def value(self, expr: ufl.core.expr.Expr, component: Component, indices: Indices) -> Any:
        is_condition = isinstance(expr, classes.Condition)
        free = () if is_condition else tuple(indices[count] for count in expr.ufl_free_indices)
        key = id(expr), component, free
        if key not in self._known:
            self._known[key] = self._compute(expr, component, indices)
        return self._known[key]

    def _compute(self, expr: Any, component: Component, indices: Indices) -> Any:
        if (function := _FUNCTIONS.get(type(expr))) is not None:
            parts = ((x, () if _is_scalar(x) else component) for x in expr.ufl_operands)
            return function(*(self.value(x, own, indices) for x, own in parts))
        match expr, expr.ufl_operands:
            case classes.Indexed(), (tensor, chosen):
                fixed = (
                    i if isinstance(i, classes.FixedIndex) else indices[i.count()] for i in chosen
                )
                return self.value(tensor, tuple(map(int, fixed)), indices)
            case classes.IndexSum(), (summand, summed):
                each = ({**indices, summed[0].count(): n} for n in range(expr.dimension()))
                return sum(self.value(summand, component, bound) for bound in each)
            case classes.ComponentTensor(), (scalar, free):
                bound = {index.count(): n for index, n in zip(free, component, strict=True)}
                return self.value(scalar, (), {**indices, **bound})
            case classes.ListTensor(), rows:
                return self.value(rows[component[0]], component[1:], indices)
            case classes.Variable(), (inner, _):
                return self.value(inner, component, indices)
        return self._terminal(expr, component)

    def _terminal(self, expr: Any, component: Component) -> Any:
        """A terminal, or a derivative of one, whose axes are the last of the component."""
        axes: Component = ()
        while isinstance(expr, classes.ReferenceGrad):
            expr, component, axes = expr.ufl_operands[0], component[:-1], (*axes, component[-1])
        match expr:
            case classes.ReferenceValue():
                return self._function(expr, component, axes)
            case classes.SpatialCoordinate() | classes.Jacobian():
                return self._position(component[0], component[1:] + axes)
            case fem.Constant():
                return float(expr.value[component])
            case classes.ConstantValue():
                return float(expr.evaluate(None, {}, component, {}))
            case classes.CellCoordinate() if not axes:
                return self._reference[..., component[0], None]
            case classes.CellVertices():
                return self._nodes[..., component[0], component[1], None]
            case classes.CellEdgeVectors():
                first, last = basix.topology(self._mesh.basix_cell())[1][component[0]]
                return np.diff(self._nodes[..., [first, last], component[1]])
            case classes.ReferenceCellVolume():
                return basix.cell.volume(self._mesh.basix_cell())
            case classes.CellOrientation():
                return 1.0
        raise InputError(f"the expression holds {type(expr).__name__}, which a point has not")

    def _position(self, coordinate: int, axes: Component) -> np.ndarray:
        """Relative to the cell's first node, so that map coordinates cost no digits."""
        element = self._mesh.ufl_domain().ufl_coordinate_element().sub_elements[0]
        nodes, basis = self._nodes[..., coordinate], self._basis(element, axes)[..., 0, :]
        return np.vecdot(basis, nodes - nodes[..., :1])[..., None] + (0 if axes else nodes[..., :1])

    def _basis(
        self, element: Any, axes: Component, orientations: np.ndarray | None = None
    ) -> np.ndarray:
        """As [*place, component, unknown]. Cells share it, unless their orientations count."""
        points = self._reference
        if element.is_quadrature:
            return np.eye(element.dim).reshape(len(points), element.block_size, -1)
        if orientations is not None:
            points, orientations = np.broadcast_arrays(points, orientations[..., None])
            orientations = orientations[..., 0].ravel()
        table = tabulate(element, points.reshape(-1, points.shape[-1]), axes, orientations)
        return table.reshape(points.shape[:-1] + table.shape[1:])

    def _can_tabulate(self, element: Any) -> bool:
        """A quadrature element has values only at its own points."""
        return not element.is_quadrature or np.array_equal(
            element.custom_quadrature()[0], self._reference
        )

    def _function(self, expr: Any, component: Component, axes: Component) -> np.ndarray:
        (function,), topology = expr.ufl_operands, self._mesh.topology
        V = function.ufl_function_space()
        if V.ufl_domain() != self._mesh.ufl_domain() or not self._can_tabulate(V.ufl_element()):
            raise InputError(
                "the expression holds a Function of another mesh, or of quadrature points; "
                "interpolate it into a space on the solution's mesh"
            )
        orientations = None
        if V.element.needs_dof_transformations:
            topology.create_entity_permutations()
            orientations = topology.get_cell_permutation_info()[self._cells]
        row = np.ravel_multi_index(component, expr.ufl_shape) if component else 0
        basis = self._basis(V.ufl_element(), axes, orientations)[..., row, :]
        if isinstance(function, ufl.Argument):
            return basis
        weights = function.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list[self._cells]]
        return np.vecdot(basis, weights.reshape(*self._cells.shape, basis.shape[-1]))[..., None]


def _is_scalar(expr: ufl.core.expr.Expr) -> bool:
    return isinstance(expr, classes.Condition) or not expr.ufl_shape
