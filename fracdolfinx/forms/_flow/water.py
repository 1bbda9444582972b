"""The flow as transport sees it: a field for each stage, and the water that enters or leaves it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from enum import Enum
from typing import Any, NamedTuple

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from fracdolfinx import _checks
from fracdolfinx._errors import InputError, InputTypeError
from fracdolfinx._space.arguments.snapshot import Variable
from fracdolfinx._space.elements.cells import fill_cells, owned_cells
from fracdolfinx._space.elements.interpolation import interpolator
from fracdolfinx._temporal.inversion.piecewise import interval_of
from fracdolfinx.forms._flow.faces import FaceFlux, is_inner
from fracdolfinx.forms._flow.grid_model import GridModel
from fracdolfinx.forms._flow.hybrid import HybridSolution
from fracdolfinx.forms._flow.rates import Rates, joined

# The exchanges that have no name of a user's.
RECHARGE, INNER_BOUNDARIES = "recharge", "inner boundaries"
_OFF_THE_AXIS = 1e-100  # keeps a quotient by the radius finite


class Kind(Enum):
    """What decides the concentration of water that enters."""

    NAMED = 0  # a well or a package: one of its own, or else it is clean
    RECHARGE = 1  # one of its own, or else that of the recharge
    STORAGE = 2  # it was there before, and has the resident one
    EVAPORATION = 3  # none enters, and its concentration is the most that leaves with it


Screens = dict[str, list[Rates]]


class State(NamedTuple):
    """The flow of one stage. In each cell, the outflows add up to the sum of the exchanges."""

    outflows: np.ndarray  # [owned cell, face]
    exchanges: dict[str, Rates]
    field: np.ndarray | None = None  # above the lowest order, as [owned cell, node, reference axis]
    heads: HybridSolution | None = None  # if they were solved for


class Water:
    """UFL for the states that ``compute`` gives. It returns None if they have not changed.

    Attributes:
        weight: On every integral: the thickness, times 2πx around an axis.
        kinds: Of each exchange.
        named: The exchanges that have a column of their own in a budget.
        screens: For each well, each cell's part of its water: once, or in each stage.
        end: The time after which the last stage is no longer a sound flow.
        is_transient: Whether it could not even go on as it is then.
        field_degree: That of the polynomials which hold the states' fields.
        wells: The points of those wells whose water is spread over whatever cells hold them.
        model: What a model on a grid says beside the flow, if it comes from one.
        inputs: The Constants and Functions that ``compute`` reads.
        pumps: The exchanges that are wells.

    Where the model's saturation changes, each cell's equation is divided by it, so that the
    capacity stays as it is. The velocity and the densities of a stage are those of that equation.
    """

    def __init__(
        self,
        mesh: Mesh,
        starts: Sequence[float],
        weight: Any,
        kinds: Mapping[str, Kind],
        compute: Callable[[], tuple[list[State], Screens] | None],
        *,
        named: Sequence[str] = (),
        axisymmetric: bool = False,
        end: float = math.inf,
        field_degree: int = 1,
        wells: Sequence[np.ndarray] = (),
        is_transient: bool = False,
        model: GridModel | None = None,
        inputs: Sequence[Variable] = (),
        pumps: Sequence[str] = (),
    ) -> None:
        self.inputs, self.pumps = inputs, pumps
        self.mesh, self.starts, self.weight, self.kinds = mesh, tuple(starts), weight, dict(kinds)
        self.field_degree, self._space = field_degree, FaceFlux.space(mesh, field_degree)
        self._cellwise = fem.functionspace(mesh, ("DG", 0))
        self._fields, self._compute = dict[int, FaceFlux](), compute
        self._entering: dict[tuple[int, str | None], fem.Function] = {}
        self._sampled: dict[str, list[fem.Function]] = {}
        self.named, self.is_axisymmetric, self.end = named, axisymmetric, end
        self.wells, self.is_transient, self.model = wells, is_transient, model
        self.states: list[State] = []
        self.screens: Screens = {}
        self.update()

    def update(self) -> None:
        """Follow the current values of Constants and Functions. Collective."""
        if (found := self._compute()) is not None:
            self.result = found

    @property
    def result(self) -> tuple[list[State], Screens]:
        """What ``compute`` gave. A solution keeps its own, and sets it back while it is read."""
        return self._result

    @result.setter
    def result(self, found: tuple[list[State], Screens]) -> None:
        self._result = self.states, self.screens = found
        for stage in self._fields:
            self._fill_field(stage)
        for (stage, name), function in self._entering.items():
            self._fill(function, self._inflows(stage, name), stage)
        for well in self._sampled:
            self.screen_densities(well)

    def stage_after(self, start: float) -> int:
        return int(np.searchsorted(self.starts, start, side="right")) - 1

    @property
    def has_changing_saturation(self) -> bool:
        return self.model is not None and self.model.saturation is not None

    def saturation(self, stage: int) -> np.ndarray:
        """The saturated volume of each owned cell, over that in the mesh."""
        if self.model is None or self.model.saturation is None:
            return np.ones(len(owned_cells(self.mesh)))
        return np.asarray(self.model.saturation.during(stage)[self.model.parents.numbers])

    def rates(self, stage: int, name: str) -> Rates:
        """Those of an exchange, or of a model's named well."""
        if self.model is not None and name in self.model.wells:
            return self.model.parents.spread(self.model.wells[name].rates[stage])
        return self.states[stage].exchanges[name]

    def velocity(self, stage: int) -> ufl.core.expr.Expr:
        """The Darcy flux. Collective."""
        if stage not in self._fields:
            self._fields[stage] = FaceFlux(self._space)
            self._fill_field(stage)
        return self._fields[stage].discharge / (self.weight + _OFF_THE_AXIS)

    def flux(self, stage: int) -> fem.Function:
        """The same, as a Function that is linear in each cell. Collective."""
        mesh = self.mesh
        # Inner points, since a flux per thickness is not defined on an axis.
        variant = basix.LagrangeVariant.gl_centroid
        element = basix.ufl.element("DG", mesh.basix_cell(), 1, variant, shape=(mesh.geometry.dim,))
        function = interpolator(
            self.velocity(stage), fem.functionspace(mesh, element), "the flux"
        )()
        function.name = "flux"
        return function

    def entering(self, stage: int, name: str | None = None) -> ufl.core.expr.Expr:
        """The density of one exchange's inflow, or of all that is new. It follows an update."""
        if (stage, name) not in self._entering:
            self._entering[stage, name] = fem.Function(self._cellwise)
            self._fill(self._entering[stage, name], self._inflows(stage, name), stage)
        return self._per_volume(self._entering[stage, name])

    def screen_densities(self, well: str) -> list[ufl.core.expr.Expr]:
        """Each has the integral 1. They follow an update."""
        if well not in self._sampled:
            self._sampled[well] = [fem.Function(self._cellwise) for _ in self.screens[well]]
        for function, shares in zip(self._sampled[well], self.screens[well], strict=True):
            self._fill(function, [shares])
        return [*map(self._per_volume, self._sampled[well])]

    def density(self, rates: Rates, stage: int) -> ufl.core.expr.Expr:
        """Its integral over each cell, with no weight, is that cell's rate. Collective."""
        function = fem.Function(self._cellwise)
        self._fill(function, [rates], stage)
        return self._per_volume(function)

    def _inflows(self, stage: int, name: str | None) -> list[Rates]:
        new = [key for key, kind in self.kinds.items() if kind is not Kind.STORAGE]
        return [self.rates(stage, key).part(1) for key in (new if name is None else [name])]

    def _fill(self, function: fem.Function, parts: list[Rates], stage: int | None = None) -> None:
        rates = joined(*parts).by_cell(len(owned_cells(self.mesh)))
        fill_cells(function, rates if stage is None else rates / self.saturation(stage))

    def _fill_field(self, stage: int) -> None:
        outflows, _, values, _ = self.states[stage]
        self._fields[stage].fill(outflows / self.saturation(stage)[:, None], values)

    def _per_volume(self, rates: fem.Function) -> ufl.core.expr.Expr:
        """In proportion to 1 / |det J|, as the divergence of the field is."""
        reference_volume = basix.cell.volume(self.mesh.basix_cell())
        return rates / (reference_volume * abs(ufl.JacobianDeterminant(self.mesh)))


class SteadyFlow:
    """Groundwater flow that is steady, or steady in stages, for :class:`Transport`.

    Every method is collective. At a change of stage, a time belongs to the stage that ends.

    Example:
        >>> line = fd.meshes.interval(100.0, 20)
        >>> pump = fd.forms.WaterWell("P1", at=[52.0], rate=fd.Stages([0, 30], [-0.5, -2]))
        >>> flow = fd.forms.Darcy(line, 10, boundaries=[fd.forms.Head("all", 20)], wells=[pump])
        >>> isinstance(flow, fd.forms.SteadyFlow), flow.starts
        (True, (0.0, 30.0))
    """

    _water: Water

    @property
    def starts(self) -> tuple[float, ...]:
        """When each stage starts."""
        return self._water.starts

    def head(self, t: float = 0) -> fem.Function:
        """The head."""
        raise InputError("this flow holds no heads")

    def flux(self, t: float = 0) -> fem.Function:
        """The Darcy flux, as a vector that is linear in each cell."""
        return self._water.flux(self._stage(t))

    def balance(self, t: float = 0) -> dict[str, tuple[float, float]]:
        """The water per time that enters and that leaves: by the boundary, and by each source."""
        mesh, (outflows, exchanges, *_) = self._water.mesh, self._water.states[self._stage(t)]
        rates = {"boundary": -outflows[~is_inner(mesh)]} | {
            n: r.values for n, r in exchanges.items()
        }
        sums = mesh.comm.allreduce(
            np.array([[x[x > 0].sum(), -x[x < 0].sum()] for x in rates.values()])
        )
        return {
            name: (inflow, outflow + 0.0)
            for name, (inflow, outflow) in zip(rates, sums.tolist(), strict=True)
        }

    def _stage(self, t: float) -> int:
        return int(interval_of(self.starts, _checks.times(t))[0])


def water_of(flow: SteadyFlow) -> Water:
    if not isinstance(flow, SteadyFlow):
        raise InputTypeError(f"flow must be a forms.Darcy or a sites.Modflow, not {flow!r}")
    return flow._water


def radial_weight(mesh: Mesh) -> ufl.core.expr.Expr:
    radii = mesh.geometry.x[:, 0]
    is_negative = radii.min(initial=0) < -1e-12 * radii.max(initial=0)
    if mesh.geometry.dim > 2 or mesh.comm.allreduce(int(is_negative)):
        raise InputError("an axisymmetric problem needs a 1D or 2D mesh with x ≥ 0, the radius")
    return 2 * np.pi * ufl.SpatialCoordinate(mesh)[0]
