"""The transport equation's data: sources, wells, what water brings, and fixed values."""

from __future__ import annotations

import itertools
import numbers
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Division, Expr, Product, Sum

from fracdolfinx._errors import InputError
from fracdolfinx._space.arguments.clock import Clock
from fracdolfinx._space.arguments.kinds import Initial, Summands
from fracdolfinx._space.arguments.snapshot import variables_of
from fracdolfinx._space.arguments.terms import (
    Injection,
    PlacedMass,
    PointMass,
    SpreadMass,
    Stages,
    staged,
)
from fracdolfinx._space.arguments.unknown import Unknown, unknowns_in
from fracdolfinx._space.elements.breaks import unknowns_on
from fracdolfinx._space.elements.cells import owned_cells, sum_by_unknown
from fracdolfinx._space.elements.interpolation import interpolator
from fracdolfinx._space.elements.projection import can_project
from fracdolfinx._space.elements.quadrature import batches
from fracdolfinx.forms import _boundary
from fracdolfinx.forms._equation.coefficients import integral
from fracdolfinx.forms._equation.equation import Equation
from fracdolfinx.forms._equation.separation import separated
from fracdolfinx.forms._equation.sources import ResolvedSource
from fracdolfinx.forms._equation.supplies import Supply
from fracdolfinx.forms._flow.grid_model import Fixed, Scheduled
from fracdolfinx.forms._flow.rates import Rates
from fracdolfinx.forms._terms import Value, Well


class LoadsInside(NamedTuple):
    """Those of the water inside the domain, and of its model. Most are by their packages' names.

    Attributes:
        evaporating: Sinks that hold u.
        holding: What draws u to fixed concentrations.
        of_well: From a package and a named well, that well's part of the supplies.
        capped: Likewise, its part of those sinks.
    """

    supplies: list[Supply]
    evaporating: dict[str, tuple[Stages, None]]
    model_sources: dict[str, list[Injection]]
    holding: list[tuple[Stages, Any]]
    of_well: Callable[[str, str], list[Supply]]
    capped: Callable[[str, str], tuple[Stages, None] | None]

    def listed(self) -> list[Any]:
        """As a problem takes them."""
        injections = itertools.chain.from_iterable(self.model_sources.values())
        supplied = [load for _, load in self.supplies]
        return [*supplied, *self.evaporating.values(), *injections, *self.holding]


class LoadBuilder:
    """Turns data into the loads and conditions of a problem.

    Attributes:
        updates: What must be done before each solve, to follow Constants and Functions.
        inputs: Those that they follow, and that may be in no form.
    """

    def __init__(self, equation: Equation, clock: Clock) -> None:
        self._equation, self._clock = equation, clock
        self.updates: list[Callable[[], object]] = [equation.update]
        self.inputs = [*equation.water.inputs] if equation.water else []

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
            return self._injection(well, lambda rate, t: self._point_load(well.at, rate, t))
        dim, entities = _boundary.locate_any(equation.data, well.region, equation.mesh.topology.dim)
        if dim < equation.mesh.topology.dim:
            points, fractions = self._spread_over(dim, entities)
            return self._injection(
                well, lambda rate, t: SpreadMass(points, rate, fractions, self._test_after(t))
            )
        dx = equation.region(well.region)

        def form(rate: Any, start: float) -> ufl.Form:
            density = fem.Constant(equation.mesh, 0.0)
            volume = equation.weight * equation.stage_after(start).saturation * dx

            def follow_the_thickness() -> None:
                density.value = 1 / integral(equation.mesh, volume)

            follow_the_thickness()
            if equation.has_flow:
                self.updates.append(follow_the_thickness)
            field = equation.field(rate, "rate", shape=())
            return field * density * equation.test * equation.weight * dx

        return self._injection(well, form)

    def inside(self) -> LoadsInside:
        equation, solute = self._equation, self._equation.solute
        exchanges = equation.water.kinds if equation.water else sorted(equation.stated)
        return LoadsInside(
            [supply for name in exchanges for supply in self._supplies(name)],
            {x: sink for x in self._equation.caps if (sink := self._capped(x, x))},
            {n: [Injection(*self._of_model(x)) for x in own] for n, own in solute.sources.items()},
            [load for fixed in solute.passing for load in self._holding(fixed)],
            self._supplies,
            self._capped,
        )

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
        self.inputs += variables_of(boundary.value)
        return fem.dirichletbc(update(), dofs), boundary.signal

    def lasting(self, fixed: Fixed) -> Summands:
        """The condition for some of the model's cells that are always held."""
        V, model = self._equation.function_space, self._equation.model
        assert model is not None
        cells, (members,) = owned_cells(V.mesh), fixed.members.values
        is_held = sum_by_unknown(V, np.isin(model.parents.numbers, members)[:, None]) > 0
        pairs = []
        for values, signal in separated(fixed.values, model.parents.count):
            function = fem.Function(V)
            function.x.array[V.dofmap.list[cells]] = values[model.parents.numbers, None]
            function.x.scatter_forward()
            pairs.append(
                (fem.dirichletbc(function, np.flatnonzero(is_held).astype(np.int32)), signal)
            )
        return Summands(pairs)

    def placed(self, value: Initial) -> Initial:
        """Mass enters through the memory, and the test function, of where it is put."""
        if isinstance(value, PointMass):
            return self._point_load(value.point, value.mass, 0.0)
        return PlacedMass(value) if isinstance(value, ufl.Form) else value

    def _supplies(self, exchange: str, well: str | None = None) -> list[Supply]:
        """The mass that an exchange's water brings, or that of a named well among it."""
        equation, name = self._equation, well or exchange
        if exchange not in equation.stated:
            return [Supply(name, self._of_model(x)) for x in equation.solute.brought.get(name, ())]
        changes, loads = equation.water.starts if equation.water else equation.starts, []
        own = (x for x in equation.concentrations if x.exchange == exchange and not x.is_resident)
        for _, share, value, signal in own:
            starts = sorted({*changes, *staged(value).starts})
            rates = (
                equation.entering(start, name) * equation.field(value, "a concentration", start, ())
                for start in starts
            )
            forms = [share * rate * equation.dx for rate in rates]
            loads.append(Supply(name, (Stages(starts, forms), signal)))
        return loads

    def _holding(self, fixed: Fixed) -> list[tuple[Stages, Any]]:
        """What draws u to the concentrations of some cells that are held."""
        equation = self._equation

        def form(values: Rates) -> ufl.Form:
            return equation.holding(*values) * equation.test * equation.dx

        return [(_each_stage(form, stages), signal) for stages, signal in fixed.values]

    def _capped(self, exchange: str, part: str) -> tuple[Stages, None] | None:
        """Where an exchange leaves solute behind, the sink of what it does take, if anything.

        ``part`` is the exchange itself, or one of its named wells.
        """
        equation, caps = self._equation, self._equation.caps[exchange]
        if (water := equation.water) is None or all(map(_is_nothing, caps.values)):
            return None
        starts, forms = sorted({*water.starts, *caps.starts}), []
        for start, stage in zip(starts, map(water.stage_after, starts), strict=True):
            cap = equation.field(caps, "a concentration", start, ())
            taken = ufl.min_value(Unknown(equation.mesh), cap)
            density = water.density(water.rates(stage, part).part(-1), stage)
            forms.append(-density * taken * equation.test * equation.dx)
        return Stages(starts, forms), None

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

    def _injection(self, well: Well, build: Callable[[Any, float], Any]) -> Injection:
        """``build`` takes the rate and the start of a stage."""
        rates = staged(well.rate)
        starts = self._with_saturation(rates.starts)
        return Injection(Stages(starts, [build(rates.after(t), t) for t in starts]), well.signal)

    def _of_model(self, item: Scheduled) -> tuple[Stages, Any]:
        """From mass rates in the model's cells."""
        equation, starts = self._equation, self._with_saturation(item.stages.starts)
        water, model = equation.water, equation.model
        assert water is not None and model is not None
        each = ((model.parents.spread(item.stages.after(t)), water.stage_after(t)) for t in starts)
        forms = [water.density(rates, stage) * equation.test * equation.dx for rates, stage in each]
        return Stages(starts, forms), item.signal

    def _with_saturation(self, starts: Sequence[float]) -> list[float]:
        """These, and the times at which the saturation changes."""
        water = self._equation.water
        return sorted({*starts, *(water.starts if water and water.has_changing_saturation else ())})

    def _test_after(self, start: float) -> Any:
        """For a mass at points; None for the plain test function."""
        test = self._equation.test / self._equation.stage_after(start).saturation
        return None if test is self._equation.v else test

    def _point_load(self, point: Any, mass: Any, start: float) -> PointMass:
        if (test := self._test_after(start)) is None:
            return PointMass(point, mass)
        return SpreadMass(np.reshape(point, (1, -1)), mass, test=test)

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


def _is_nothing(value: Any) -> bool:
    return isinstance(value, numbers.Real) and value == 0


def _each_stage(build: Callable[[Any], Any], value: Any) -> Any:
    stages = staged(value)
    return Stages(stages.starts, [build(part) for part in stages.values])
