"""The transport equation's data: sources, wells, what water brings, and fixed values."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Division, Expr, Product, Sum

from fracdolfinx._errors import InputError
from fracdolfinx._space.arguments.clock import Clock
from fracdolfinx._space.arguments.kinds import Initial
from fracdolfinx._space.arguments.terms import (
    Injection,
    PlacedMass,
    PointMass,
    SpreadMass,
    Stages,
    staged,
)
from fracdolfinx._space.arguments.unknown import unknowns_in
from fracdolfinx._space.elements.breaks import unknowns_on
from fracdolfinx._space.elements.interpolation import interpolator
from fracdolfinx._space.elements.projection import can_project
from fracdolfinx._space.elements.quadrature import batches
from fracdolfinx.forms import _boundary
from fracdolfinx.forms._equation.coefficients import integral
from fracdolfinx.forms._equation.equation import Equation
from fracdolfinx.forms._equation.sources import ResolvedSource
from fracdolfinx.forms._equation.supplies import Supply
from fracdolfinx.forms._terms import Value, Well


class LoadBuilder:
    """Turns data into the loads and conditions of a problem.

    Attributes:
        updates: What must be done before each solve, to follow Constants and Functions.
    """

    def __init__(self, equation: Equation, clock: Clock) -> None:
        self._equation, self._clock = equation, clock
        self.updates: list[Callable[[], object]] = [equation.update]

    def sources(self, source: Any) -> list[tuple[Any, Any]]:
        equation = self._equation
        items = source if isinstance(source, list) else [] if source is None else [source]
        dx = equation.dx(metadata=equation.fine)

        def form(value: Any) -> ufl.Form:
            return self._density(value) * equation.test * equation.weight * dx

        pairs = (item if isinstance(item, tuple) else (item, None) for item in items)
        return [(_each_stage(form, value), signal) for value, signal in pairs]

    def well(self, well: Well) -> Injection:
        equation = self._equation
        if well.at is not None:
            loads = _each_stage(lambda rate: self._point_load(well.at, rate), well.rate)
            return Injection(loads, well.signal)
        dim, entities = _boundary.locate_any(equation.data, well.region, equation.mesh.topology.dim)
        if dim < equation.mesh.topology.dim:
            points, fractions = self._spread_over(dim, entities)
            test = equation.test if equation.is_streamlined else None
            loads = _each_stage(lambda rate: SpreadMass(points, rate, fractions, test), well.rate)
            return Injection(loads, well.signal)
        dx = equation.region(well.region)
        density = fem.Constant(equation.mesh, 0.0)

        def follow_the_thickness() -> None:
            density.value = 1 / integral(equation.mesh, equation.weight * dx)

        follow_the_thickness()
        if equation.has_flow:
            self.updates.append(follow_the_thickness)

        def form(rate: Any) -> ufl.Form:
            return (
                equation.field(rate, "rate", shape=())
                * density
                * equation.test
                * equation.weight
                * dx
            )

        return Injection(_each_stage(form, well.rate), well.signal)

    def supplies(self) -> list[Supply]:
        """The mass that water brings, where it enters inside the domain and is not clean."""
        equation, loads = self._equation, []
        changes = equation.water.starts if equation.water else equation.starts
        for name, share, value, signal in (c for c in equation.concentrations if not c.is_resident):
            starts = sorted({*changes, *staged(value).starts})
            rates = (
                equation.entering(start, name) * equation.field(value, "a concentration", start, ())
                for start in starts
            )
            forms = [share * rate * equation.dx for rate in rates]
            loads.append(Supply(name, (Stages(starts, forms), signal)))
        return loads

    def dirichlet(self, boundary: Value) -> tuple[fem.DirichletBC, Any]:
        equation = self._equation
        if isinstance(boundary.value, Stages):
            raise InputError('a Dirichlet value changes by a signal, such as Table(kind="step")')
        if unknowns_in(boundary.value):
            raise InputError("a Dirichlet value cannot hold u; only sorbed and a source can")
        V = equation.function_space
        dim, entities = _boundary.select(equation.data, boundary.on, any_dimension=True)
        dofs = unknowns_on(V, dim, entities)
        if self._clock.is_in(boundary.value):
            if boundary.signal is not None:
                raise InputError("a Dirichlet value that holds t takes no signal; multiply it in")
            return fem.dirichletbc(0.0, dofs, V), boundary.value
        if isinstance(boundary.value, fem.Constant | int | float):
            return fem.dirichletbc(
                equation.field(boundary.value, "value", shape=()), dofs, V
            ), boundary.signal
        update = interpolator(boundary.value, V, "a Dirichlet value")
        self.updates.append(update)
        return fem.dirichletbc(update(), dofs), boundary.signal

    def placed(self, value: Initial) -> Initial:
        """Mass enters through the memory, and the test function, of where it is put."""
        if isinstance(value, PointMass):
            return self._point_load(value.point, value.mass)
        return PlacedMass(value) if isinstance(value, ufl.Form) else value

    def _density(self, value: Any) -> Any:
        """A source. Its factors of x alone are integrated well even where they jump in cells."""
        equation = self._equation
        field, is_ufl = equation.field(value, "source", shape=()), isinstance(value, Expr)
        if unknowns_in(value):
            return field
        if self._clock.is_in(value):
            if isinstance(value, Sum | Product):
                combine = operator.add if isinstance(value, Sum) else operator.mul
                return combine(*map(self._density, value.ufl_operands))
            if isinstance(value, Division):
                return self._density(value.ufl_operands[0]) / value.ufl_operands[1]
            return field
        is_shaped = not is_ufl or ufl.algorithms.extract_type(value, ufl.SpatialCoordinate)
        if not is_shaped or not can_project(value, equation.mesh):
            return field
        source = ResolvedSource(value, field, equation.function_space, equation.fine)
        self.updates.append(source.update)
        return source.density

    def _point_load(self, point: Any, mass: Any) -> PointMass:
        equation = self._equation
        if not equation.is_streamlined:
            return PointMass(point, mass)
        return SpreadMass(np.reshape(point, (1, -1)), mass, test=equation.test)

    def _spread_over(self, dim: int, entities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All ranks' quadrature points on some points, edges or facets, and their fractions."""
        equation = self._equation
        owned = entities[entities < equation.mesh.topology.index_map(dim).size_local]
        own = [(b.x.T, b.measures) for b in batches(equation.mesh, 2 * equation.degree, owned, dim)]
        everyone = itertools.chain.from_iterable(equation.mesh.comm.allgather(own))
        points, measures = map(np.concatenate, zip(*everyone, strict=True))
        if dim and equation.is_axisymmetric and points[:, 0].any():
            measures *= points[:, 0]
        return points, measures / measures.sum()


def _each_stage(build: Callable[[Any], Any], value: Any) -> Any:
    stages = staged(value)
    return Stages(stages.starts, [build(part) for part in stages.values])
