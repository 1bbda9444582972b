"""The ways by which mass enters and leaves a transport problem."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags

from fracdolfinx._errors import InputError
from fracdolfinx._space.arguments.terms import Stages
from fracdolfinx._space.elements.cells import by_cell, owned_cells
from fracdolfinx.forms import _boundary
from fracdolfinx.forms._budget.accounts import Passage
from fracdolfinx.forms._budget.sums import Linear
from fracdolfinx.forms._equation.equation import Equation
from fracdolfinx.forms._equation.jumps import crossing
from fracdolfinx.forms._equation.loads import LoadsInside
from fracdolfinx.forms._equation.supplies import Concentration
from fracdolfinx.forms._equation.volumes import MixedVolumes
from fracdolfinx.forms._flow.grid_model import GridModel
from fracdolfinx.forms._flow.water import Kind, Water
from fracdolfinx.forms._terms import Inflow

Keyed = Iterator[tuple[Hashable, Passage]]

# By dimension: the degree of quadrature for data that jump, over the elements' degree plus 3. In
# 2D it places the edge of a strip to within about 0.5% of a facet.
_RULE_AT_JUMPS = {1: 1, 2: 60, 3: 4}


class Passages:
    """``bcs`` are the conditions of the equation's values, by their numbers.

    All forms have the equation's own quadrature, without which no budget would close.
    """

    def __init__(self, equation: Equation, bcs: Mapping[int, fem.DirichletBC]) -> None:
        self._equation, self._bcs, self._comm = equation, bcs, equation.mesh.comm
        self._stages, self._v = (
            Stages(equation.starts, equation.stages),
            equation.v * equation.weight,
        )

    def through(self, on: Any, column: str | None = None) -> Passage:
        """Through any part of the boundary, or across a fence, by advection and diffusion."""
        equation, owners = self._equation, self._equation.owners
        if isinstance(on, str) and equation.model and on in equation.model.fences:
            return self._across(on, equation.model, column)
        chosen = np.isin(np.arange(len(owners)), _boundary.select(equation.data, on)[1])
        if self._comm.allreduce(np.count_nonzero(owners[chosen] == _boundary.INTERIOR)):
            raise InputError(f"{on!r} lies inside the mesh; a flux needs a part of the boundary")
        # Tags below count are conditions off the chosen facets; from count on, on them.
        count = max(equation.boundaries, default=0) + 1
        ds, share = (
            self._equation.facet_measure(owners + count * chosen),
            self._share_of_fixed(chosen),
        )

        def outflow(start: float) -> ufl.Form:
            stage = self._stages.after(start)
            terms = [a * self._v * ds(count + number) for number, (a, _) in stage.robin.items()]
            terms.append(stage.crossing * self._v * ds(tuple(range(count, 2 * count))))
            if share is not None:
                # Where two Dirichlet boundaries meet, the gradient splits the corner's balance.
                diffusive = stage.diffusion * ufl.grad(equation.v)
                gradient = -ufl.dot(diffusive, ufl.FacetNormal(equation.mesh)) * equation.weight
                terms += [gradient * (1 - share) * ds(count + number) for number in self._bcs]
                terms += [-gradient * share * ds(number) for number in self._bcs]
            return sum(terms, ufl.Form([]))

        inflows = [
            self.supply(number, ds(count + number)) for number in self._stages.values[0].robin
        ]
        return Passage(outflow, inflows, share, column, "part")

    def _across(self, fence: str, model: GridModel, column: str | None) -> Passage:
        equation = self._equation
        side = by_cell(equation.mesh, model.fences[fence][model.parents.numbers])
        dim, facets = _boundary.select(equation.data, fence)
        tags = meshtags(equation.mesh, dim, facets, 1)
        dS = ufl.Measure("dS", equation.mesh, 1, equation.fine, tags)
        return Passage(
            lambda t: side("-") * self._crossing(t) * dS, column=column, counts_as="part"
        )

    def supply(self, number: int, ds: ufl.Measure) -> tuple[Stages, Any]:
        """The load of a condition that is no value, on some of its facets."""
        terms, equation = [stage.robin[number] for stage in self._stages.values], self._equation
        # A velocity that jumps keeps the rule of the matrix, or a uniform u would not stay so.
        if any(_jumps_in(load) - _jumps_in(coefficient) for coefficient, load in terms):
            factor = _RULE_AT_JUMPS[equation.mesh.topology.dim]
            ds = ds(ds.subdomain_id(), {"quadrature_degree": factor * (equation.degree + 3)})
        forms = [load * self._v * ds for _, load in terms]
        return Stages(self._stages.starts, forms), self._equation.boundaries[number].signal

    def at_boundaries(self) -> Keyed:
        """An inflow counts both ways. Diffusion counts by its net, which may change its sign."""
        for number in sorted({_boundary.UNLISTED, *self._equation.boundaries}):
            ds = self._equation.facet_measure(
                np.where(self._equation.owners == number, 1, _boundary.INTERIOR)
            )(1)
            outflow = partial(self._outflow, number, ds)
            inflows = [self.supply(number, ds)] if number in self._stages.values[0].robin else []
            if isinstance(self._equation.boundaries.get(number), Inflow):
                yield ("inflow", number), Passage(inflows=inflows)
                inflows = []
            yield ("boundary", number), Passage(outflow, inflows, self._fixed_by(number))

    def inside(self, loads: LoadsInside) -> Keyed:
        first, water = self._stages.values[0], self._equation.water
        if first.reaction is not None:
            yield "reaction", self._reaction()
        if any(stage.divergence for stage in self._stages.values):
            yield "divergence", Passage(self._vanishing)
        named = water.named if water else ()
        if water is not None:
            yield from self._exchanged(water, loads)
        for name in dict.fromkeys(supply.exchange for supply in loads.supplies):
            own = [load for exchange, load in loads.supplies if exchange == name]
            yield ("brought", name), Passage(inflows=own, column=name if name in named else None)
        if water is not None and water.model is not None:
            yield from self._of_model(water, water.model, loads)

    def _exchanged(self, water: Water, loads: LoadsInside) -> Keyed:
        """What a flow's exchanges take, or bring, at the concentration u."""
        outflows = {("drawn", name): partial(self._drawn, water, name) for name in water.kinds}
        for item in (item for item in self._equation.concentrations if item.is_resident):
            outflows["resident", item.exchange] = partial(
                self._resident, water, item, item.exchange
            )
        for (way, name), outflow in outflows.items():
            passage = Passage(outflow, column=name if name in water.named else None)
            if way == "drawn" and name in self._equation.caps:
                passage = Passage(kinetics=loads.evaporating.get(name), column=passage.column)
            yield (way, name), passage

    def _of_model(self, water: Water, model: GridModel, loads: LoadsInside) -> Keyed:
        equation, volumes = self._equation, self._equation.volumes
        for name, injections in loads.model_sources.items():
            yield ("source", name), Passage(inflows=injections, column=name)
        for name, fixed in model.solute.fixed.items():
            into = partial(self._into_held, model, fixed.members)
            yield ("fixed", name), Passage(into, column=name, holds=fixed.members)
            if volumes is not None and volumes.mixing:
                yield (
                    ("fixed", name, "mixed"),
                    Passage(partial(volumes.given, fixed.members), column=name),
                )
        if volumes is not None:
            yield "immobile decay", _immobile_decay(volumes)
            yield "immobile production", Passage(inflows=volumes.production())
            for name, members in volumes.mixing.items():
                yield ("mixed", name), Passage(partial(volumes.taken, members), column=name)
        for name, (package, _) in model.wells.items():
            outflows: list[Callable[[float], Linear]] = []
            if package in equation.caps:
                capped = loads.capped(package, name)
                yield (
                    ("well", name, "capped"),
                    Passage(kinetics=capped, column=name, counts_as="part"),
                )
            else:
                outflows.append(partial(self._drawn, water, name))
            for item in (x for x in equation.concentrations if x.exchange == package):
                outflows += [partial(self._resident, water, item, name)] * item.is_resident
            if volumes is not None and package in volumes.mixing:
                members = volumes.named[f"{package}/{name.removeprefix(f'{package}/')}"]
                outflows.append(partial(volumes.taken, members))
            inflows = [load for _, load in loads.of_well(package, name)]
            yield ("well", name), Passage(inflows=inflows, column=name, counts_as="part")
            for number, way in enumerate(outflows):
                yield ("well", name, number), Passage(way, column=name, counts_as="part")

    def kinetics(self, load: tuple[Stages, Any], cells: np.ndarray | None = None) -> Passage:
        """A source that holds u, in some cells or in all."""
        forms, signal = load
        own = Stages(forms.starts, [*map(self._restriction(cells), forms.values)]), signal
        return Passage(kinetics=own, counts_as="reaction", within=partial(self.kinetics, load))

    def _reaction(self, cells: np.ndarray | None = None) -> Passage:
        restricted, dx = self._restriction(cells), self._equation.dx
        return Passage(
            lambda start: restricted(-self._stages.after(start).reaction * self._v * dx),
            counts_as="decay",
            within=self._reaction,
        )

    def _restriction(self, cells: np.ndarray | None) -> Callable[[ufl.Form], ufl.Form]:
        """From a linear form to its part in some cells."""
        if cells is None:
            return lambda form: form
        mesh, v = self._equation.mesh, self._equation.v
        is_inside = by_cell(mesh, np.isin(owned_cells(mesh), cells))
        return lambda form: ufl.replace(form, {v: is_inside * v})

    def _into_held(self, model: GridModel, cells: Stages, start: float) -> ufl.Form | None:
        """What passes into some of the model's cells, around which u may jump."""
        equation = self._equation
        is_held = by_cell(equation.mesh, np.isin(model.parents.numbers, cells.after(start)))
        if equation.is_break is None:
            return None
        return -ufl.jump(is_held) * self._crossing(start) * equation.on_breaks

    def _crossing(self, start: float) -> ufl.core.expr.Expr:
        equation, stage = self._equation, self._stages.after(start)
        return crossing(equation.v / stage.saturation, equation.weight, stage, equation.degree)

    def _outflow(self, number: int, ds: ufl.Measure, start: float) -> ufl.Form:
        stage = self._stages.after(start)
        return (stage.crossing * self._v + stage.robin.get(number, (0,))[0] * self._v) * ds

    def _vanishing(self, start: float) -> ufl.Form | None:
        divergence = self._stages.after(start).divergence
        return divergence.drawn(self._equation.v) if divergence else None

    def _resident(self, water: Water, item: Concentration, name: str, start: float) -> ufl.Form:
        """Water that enters at the concentration u is a negative outflow."""
        density = item.share * water.entering(water.stage_after(start), name)
        return -density * self._equation.v * self._equation.dx

    def _drawn(self, water: Water, name: str, start: float) -> ufl.Form | None:
        """What an exchange takes at the resident concentration; storage also gives at that."""
        rates = water.rates(stage := water.stage_after(start), name)
        rates = (
            rates._replace(values=-rates.values)
            if water.kinds.get(name) is Kind.STORAGE
            else rates.part(-1)
        )
        if not self._comm.allreduce(len(rates.cells)):
            return None
        return water.density(rates, stage) * self._equation.v * self._equation.dx

    def _fixed_by(self, number: int) -> fem.Function | None:
        """1 on the unknowns that a value fixes, unless a later one does."""
        if number not in self._bcs:
            return None
        weight = fem.Function(self._equation.function_space)
        for other, bc in self._bcs.items():
            weight.x.array[bc.dof_indices()[0]] = other == number
        return weight

    def _share_of_fixed(self, chosen: np.ndarray) -> fem.Function | None:
        """The share of each unknown's Dirichlet facets that are chosen; None if there are none."""
        V, is_fixed = self._equation.function_space, np.isin(self._equation.owners, list(self._bcs))
        if not self._comm.allreduce(np.count_nonzero(chosen & is_fixed)):
            return None
        share = fem.Function(V)
        share.x.array[:] = _boundary.facets_per_unknown(V, chosen & is_fixed)
        share.x.array[:] /= np.maximum(_boundary.facets_per_unknown(V, is_fixed), 1)
        return share


def _immobile_decay(volumes: MixedVolumes, cells: np.ndarray | None = None) -> Passage:
    within = partial(_immobile_decay, volumes)
    return Passage(lambda _: volumes.immobile_decay(cells), counts_as="decay", within=within)


def _jumps_in(value: Any) -> set[Any]:
    """Its conditions on the position, which may change inside a facet."""
    conditions = ufl.algorithms.extract_type(ufl.as_ufl(value), ufl.classes.Condition)
    return {
        condition
        for condition in conditions
        if ufl.algorithms.extract_type(condition, ufl.SpatialCoordinate)
    }
