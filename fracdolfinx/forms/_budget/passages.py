"""The ways by which mass enters and leaves a transport problem."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import MeshData

from fracdolfinx._errors import InputError
from fracdolfinx._space.arguments.terms import Stages
from fracdolfinx.forms import _boundary
from fracdolfinx.forms._budget.accounts import REACTION, Passage
from fracdolfinx.forms._equation.coefficients import Coefficients
from fracdolfinx.forms._equation.supplies import Concentration, Supply
from fracdolfinx.forms._flow.water import Kind, Water
from fracdolfinx.forms._terms import Boundary, Inflow

Keyed = Iterator[tuple[Hashable, Passage]]


@dataclass(frozen=True)
class Passages:
    """Made from the parts of a Transport.

    Attributes:
        stages: The coefficients of each stage.
        owners: The number of each facet's condition.
        boundaries, bcs: The conditions, and those of the values, by their numbers.
        dx, metadata: The equation's own quadrature, without which no budget would close.
    """

    data: MeshData
    space: fem.FunctionSpace
    weight: Any
    stages: Stages
    owners: np.ndarray
    boundaries: Mapping[int, Boundary]
    bcs: Mapping[int, fem.DirichletBC]
    dx: ufl.Measure
    metadata: dict[str, int]

    def through(self, on: Any, column: str | None = None) -> Passage:
        """Through any part of the boundary, by advection and diffusion."""
        _, facets = _boundary.select(self.data, on)
        chosen, count = (
            np.isin(np.arange(len(self.owners)), facets),
            max(self.boundaries, default=0) + 1,
        )
        if self.data.mesh.comm.allreduce(
            np.count_nonzero(self.owners[chosen] == _boundary.INTERIOR)
        ):
            raise InputError(f"{on!r} lies inside the mesh; a flux needs a part of the boundary")
        # Tags below count are conditions off the chosen facets; from count on, on them.
        ds, share = self._measure(self.owners + count * chosen), self._share_of_fixed(chosen)

        def outflow(start: float) -> ufl.Form:
            stage = self.stages.after(start)
            terms = [a * self._v * ds(count + number) for number, (a, _) in stage.robin.items()]
            terms.append(self._advected(stage) * ds(tuple(range(count, 2 * count))))
            if share is not None:
                # Where two Dirichlet boundaries meet, the gradient splits the corner's balance.
                diffusive = stage.diffusion * ufl.grad(ufl.TestFunction(self.space))
                gradient = -ufl.dot(diffusive, ufl.FacetNormal(self.data.mesh)) * self.weight
                terms += [gradient * (1 - share) * ds(count + number) for number in self.bcs]
                terms += [-gradient * share * ds(number) for number in self.bcs]
            return sum(terms, ufl.Form([]))

        inflows = [
            self.supply(number, ds(count + number)) for number in self.stages.values[0].robin
        ]
        return Passage(outflow, inflows, share, column, counts=False)

    def supply(self, number: int, ds: ufl.Measure) -> tuple[Stages, Any]:
        """The load of a condition that is no value, on some of its facets."""
        forms = [stage.robin[number][1] * self._v * ds for stage in self.stages.values]
        return Stages(self.stages.starts, forms), self.boundaries[number].signal

    def at_boundaries(self) -> Keyed:
        """An inflow counts both ways. Diffusion counts by its net, which may change its sign."""
        for number in sorted({_boundary.UNLISTED, *self.boundaries}):
            ds = self._measure(np.where(self.owners == number, 1, _boundary.INTERIOR))(1)
            outflow = partial(self._outflow, number, ds)
            inflows = [self.supply(number, ds)] if number in self.stages.values[0].robin else []
            if isinstance(self.boundaries.get(number), Inflow):
                yield ("inflow", number), Passage(inflows=inflows)
                inflows = []
            yield ("boundary", number), Passage(outflow, inflows, self._fixed_by(number))

    def inside(
        self,
        water: Water | None,
        supplies: Sequence[Supply],
        concentrations: Sequence[Concentration],
    ) -> Keyed:
        """``supplies`` are the loads of the water's exchanges."""
        first = self.stages.values[0]
        if first.reaction is not None:
            yield REACTION, Passage(lambda t: -self.stages.after(t).reaction * self._v * self.dx)
        if any(stage.divergence for stage in self.stages.values):
            yield "divergence", Passage(self._vanishing)
        named = water.named if water else ()
        if water is not None:
            yield from self._exchanged(water, concentrations)
        for name in dict.fromkeys(supply.exchange for supply in supplies):
            loads = [load for exchange, load in supplies if exchange == name]
            yield ("brought", name), Passage(inflows=loads, column=name if name in named else None)

    def _exchanged(self, water: Water, concentrations: Sequence[Concentration]) -> Keyed:
        """What a flow's exchanges take, or bring, at the concentration u."""
        outflows = {("drawn", name): partial(self._drawn, water, name) for name in water.kinds}
        for item in (item for item in concentrations if item.is_resident):
            outflows["resident", item.exchange] = partial(self._resident, water, item)
        for (way, name), outflow in outflows.items():
            yield (way, name), Passage(outflow, column=name if name in water.named else None)

    @property
    def _v(self) -> ufl.core.expr.Expr:
        return ufl.TestFunction(self.space) * self.weight

    def _advected(self, stage: Coefficients) -> ufl.core.expr.Expr:
        return stage.crossing * self._v

    def _outflow(self, number: int, ds: ufl.Measure, start: float) -> ufl.Form:
        stage = self.stages.after(start)
        return (self._advected(stage) + stage.robin.get(number, (0,))[0] * self._v) * ds

    def _vanishing(self, start: float) -> ufl.Form | None:
        divergence = self.stages.after(start).divergence
        return divergence.drawn(ufl.TestFunction(self.space)) if divergence else None

    def _resident(self, water: Water, item: Concentration, start: float) -> ufl.Form:
        """Water that enters at the concentration u is a negative outflow."""
        density = item.share * water.entering(water.stage_after(start), item.exchange)
        return -density * ufl.TestFunction(self.space) * self.dx

    def _drawn(self, water: Water, name: str, start: float) -> ufl.Form | None:
        """What an exchange takes at the resident concentration; storage also gives at that."""
        rates = water.states[water.stage_after(start)].exchanges[name]
        rates = (
            rates._replace(values=-rates.values)
            if water.kinds[name] is Kind.STORAGE
            else rates.part(-1)
        )
        if not self.data.mesh.comm.allreduce(len(rates.cells)):
            return None
        return water.density(rates) * ufl.TestFunction(self.space) * self.dx

    def _fixed_by(self, number: int) -> fem.Function | None:
        """1 on the unknowns that a value fixes, unless a later one does."""
        if number not in self.bcs:
            return None
        weight = fem.Function(self.space)
        for other, bc in self.bcs.items():
            weight.x.array[bc.dof_indices()[0]] = other == number
        return weight

    def _share_of_fixed(self, chosen: np.ndarray) -> fem.Function | None:
        """The share of each unknown's Dirichlet facets that are chosen; None if there are none."""
        V, is_fixed = self.space, np.isin(self.owners, list(self.bcs))
        if not V.mesh.comm.allreduce(np.count_nonzero(chosen & is_fixed)):
            return None
        share = fem.Function(V)
        share.x.array[:] = _boundary.facets_per_unknown(V, chosen & is_fixed)
        share.x.array[:] /= np.maximum(_boundary.facets_per_unknown(V, is_fixed), 1)
        return share

    def _measure(self, values: np.ndarray) -> ufl.Measure:
        tags = _boundary.facet_tags(self.data, values)
        return ufl.Measure("ds", self.data.mesh, subdomain_data=tags, metadata=self.metadata)
