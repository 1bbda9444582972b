"""The transport equation's coefficients, stage by stage, and its bilinear forms."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh, meshtags
from mpi4py import MPI

from fracdolfinx import _checks, meshes
from fracdolfinx._errors import InputError
from fracdolfinx._space.arguments.terms import Stages, staged
from fracdolfinx._space.arguments.unknown import Unknown, unknowns_in
from fracdolfinx._space.elements.breaks import broken_space
from fracdolfinx._space.elements.cells import by_cell, owned_cells
from fracdolfinx._space.elements.evaluation import values_at
from fracdolfinx.forms import _boundary, _fields
from fracdolfinx.forms._equation.coefficients import (
    Coefficients,
    check_coefficients,
    integral,
)
from fracdolfinx.forms._equation.jumps import breaks_around, breaks_of, joining, turnover
from fracdolfinx.forms._equation.supplies import caps_of, concentrations_of
from fracdolfinx.forms._equation.volumes import MixedVolumes
from fracdolfinx.forms._flow.grid_model import Solute
from fracdolfinx.forms._flow.rates import Rates
from fracdolfinx.forms._flow.velocity import Divergence
from fracdolfinx.forms._flow.water import Kind, SteadyFlow, Water, radial_weight, water_of
from fracdolfinx.forms._terms import Boundary, Inflow, Transfer, Value, robin

# A fixed concentration draws u to it so many times faster than anything else acts in its cell, and
# than a thousandth of the model's time passes.
_HOLDING, _BRIEF = 1e6, 1e-3


class Equation:
    """Takes the arguments of a Transport.

    Attributes:
        weight: The factor in every integral: a thickness, or 2πx around an axis.
        test: The test function, with its streamline part.
        water: The flow's fluxes and exchanges, if there is a flow.
        concentrations: Those of the water that enters inside the domain and is not clean.
        caps: For some exchanges, Stages of the highest concentration that their water takes away.
        solute, volumes: What the flow's model says of solute, and its mixed volumes if it has any.
        boundaries, owners: The conditions by number, and the number of each facet's condition.
        starts, stages: When each stage starts, and its coefficients.
        fine: The quadrature for what is no polynomial.
        is_break: Whether u may jump across each local facet; None if it is continuous.
        across: A direction in which u is known to be constant, or None.
    """

    def __init__(
        self,
        mesh: MeshData | Mesh,
        degree: int,
        *,
        capacity: Any,
        sorbed: Any,
        diffusion: Any,
        dispersivity: Any,
        velocity: Any,
        flow: SteadyFlow | None,
        concentrations: Mapping[str, Any],
        recharge_concentration: Any,
        reaction: Any,
        boundaries: Sequence[Boundary],
        axisymmetric: bool,
        supg: bool,
        scheme: str,
        quadrature_degree: int | None,
        across: np.ndarray | None,
    ) -> None:
        self.across = across
        if quadrature_degree:
            _checks.count(quadrature_degree, "quadrature_degree")
        self.is_axisymmetric, boundaries = axisymmetric, list(boundaries)
        self.data = mesh if isinstance(mesh, MeshData) else MeshData(mesh, *[None] * 4, {})
        self.mesh, self.degree = self.data.mesh, _checks.count(degree, "degree")
        self.function_space = fem.functionspace(self.mesh, ("Lagrange", degree))
        self.is_monotone = _is_monotone(scheme, degree, supg=supg)
        self.weight = radial_weight(self.mesh) if axisymmetric else 1
        self.water = self._water_of(flow, velocity)
        self.has_flow = flow is not None
        self.boundaries = dict(enumerate(boundaries, start=1))
        if self.water is not None:
            self.weight, stages = self.water.weight, range(len(self.water.starts))
            velocity = Stages(self.water.starts, [*map(self.water.velocity, stages)])
        if velocity is not None:
            self.boundaries[_boundary.UNLISTED] = Inflow(None)
        elif recharge_concentration is not None:
            raise InputError("recharge_concentration needs a velocity or a flow")
        self.owners = _boundary.facet_owners(self.data, boundaries, has_flow=self.has_flow)
        stated = list(
            concentrations_of(
                self.data, self.water, concentrations, recharge_concentration, boundaries
            )
        )
        self.model = self.water.model if self.water else None
        self.stated = {item.exchange for item in stated}
        self.solute = self.model.solute.beside(self.stated) if self.model else Solute()
        self.caps = caps_of(self.water, stated) if self.water else {}
        self.concentrations = [item for item in stated if not self._evaporates(item.exchange)]
        self.fine = {"quadrature_degree": quadrature_degree or self._fine_degree(velocity)}
        self.ds = self.facet_measure(self.owners)
        self.capacity = self.field(capacity, "capacity", shape=())
        self.sorbed = self._isotherm(sorbed)
        given = {"diffusion": diffusion, "dispersivity": dispersivity}
        given |= {"velocity": velocity, "reaction": reaction}
        changing = [*given.values(), *(part for b in boundaries for part in vars(b).values())]
        changing += [fixed.members for fixed in self.solute.all_fixed]
        self.starts = tuple(sorted({start for part in changing for start in staged(part).starts}))
        coefficients = [
            *given.values(),
            *(b.coefficient for b in boundaries if isinstance(b, Transfer)),
        ]
        self.has_staged_coefficients = any(len(staged(part).starts) > 1 for part in coefficients)
        self.stages = [self._stage_from(given, start) for start in self.starts]

        fields = [part for s in self.stages for part in (s.diffusion, s.velocity, s.reaction)]
        is_plain = not (supg or dispersivity is not None or quadrature_degree)
        is_plain = is_plain and all(map(_is_constant, [self.capacity, *fields]))
        is_plain = is_plain and not any(stage.divergence for stage in self.stages)
        self.dx = ufl.Measure("dx", self.mesh, metadata={} if is_plain else self.fine)
        self.is_streamlined = supg and velocity is not None
        for stage in self.stages:
            check_coefficients(self.mesh, self.capacity, stage)
        self.is_break: np.ndarray | None = None
        self.volumes: MixedVolumes | None = None
        self._set_space(self.function_space)
        if self.has_flow and self.mesh.topology.dim == self.mesh.geometry.dim:
            upwinds = not (supg or self.is_monotone)
            is_break = breaks_of(self.mesh, degree, self.weight, self.stages, upwinds=upwinds)
            self.break_at(
                is_break | breaks_around(self.mesh, self.model) if self.model else is_break
            )

    @property
    def has_changing_saturation(self) -> bool:
        return self.water is not None and self.water.has_changing_saturation

    def break_at(self, is_break: np.ndarray) -> None:
        """Let u jump across these local facets. Earlier forms are then void. Collective."""
        if self.across is not None or self.mesh.comm.allreduce(bool(is_break.any()), MPI.LOR):
            continuous = fem.functionspace(self.mesh, ("Lagrange", self.degree))
            self.is_break = is_break
            facets = np.flatnonzero(is_break).astype(np.int32)
            tags = meshtags(self.mesh, self.mesh.topology.dim - 1, facets, 1)
            self.on_breaks = ufl.Measure("dS", self.mesh, 1, self.fine, tags)
            self._set_space(broken_space(continuous, is_break, self.across))

    def update(self) -> None:
        """Let the water follow the current values of Constants and Functions. Collective."""
        if self.water is not None:
            self.water.update()
        for stage in self.stages:
            if stage.divergence is not None:
                stage.divergence.update()

    def field(self, value: Any, name: str, start: float = 0, shape: Any = None) -> Any:
        """A coefficient for UFL, as it is just after the time ``start``."""
        if value is None:
            return None
        if isinstance(value, Stages):
            if name == "capacity":
                raise InputError("capacity cannot change in stages")
            value = value.after(start)
        # A callable gets one degree more, and only a linear interpolant stays within its values.
        field = _fields.as_field(self.mesh, 0 if self.is_monotone else self.degree, value, name)
        return field if shape is None else _fields.shaped(field, shape, name)

    def storage(self, factor: Any) -> ufl.Form:
        """The form c, with a factor on the capacity."""
        return factor * self.capacity * self.u * self.test * self.weight * self.dx

    def sorption(self, factor: Any) -> ufl.Form:
        """What the sorbed mass adds to that, as a linear form."""
        return factor * self.sorbed * self.test * self.weight * self.dx(metadata=self.fine)

    def stiffness(self, stage: Coefficients) -> ufl.Form:
        """The form k of one stage."""
        u, v, weight = self.u, self.v, self.weight
        diffusive = weight * stage.diffusion * ufl.grad(u)
        integrand = ufl.dot(diffusive, ufl.grad(v)) - ufl.div(diffusive) * self._streamline
        if stage.velocity is not None:
            integrand += ufl.dot(stage.velocity, ufl.grad(u)) * self.test * weight
        if stage.reaction is not None:
            integrand -= stage.reaction * u * self.test * weight
        if stage.dilution is not None:
            integrand += stage.dilution * u * self.test
        for fixed in self.solute.passing:
            integrand += self.holding(fixed.members.after(stage.start), 1.0) * u * self.test
        walls = (a * u * v * weight * self.ds(number) for number, (a, _) in stage.robin.items())
        form = sum(walls, integrand * self.dx)
        if stage.divergence is not None:
            form += stage.divergence.dilution(u, v, self._streamline)
        if self.is_break is not None:
            form += joining(u, v, weight, stage, self.degree) * self.on_breaks
        return form

    def entering(self, start: float, exchange: str) -> Any:
        """The test function, times the density of an exchange's water just after ``start``."""
        if self.water is not None:
            return self.water.entering(self.water.stage_after(start), exchange) * self.test
        divergence = self.stage_after(start).divergence
        return divergence.supply(self.v, self._streamline) if divergence else ufl.zero()

    def holding(self, cells: np.ndarray, values: np.ndarray | float) -> fem.Function:
        """The rate at which u is drawn to a value in some of the model's cells, times these."""
        assert self.model is not None
        rates = Rates(cells, values + np.zeros(len(cells))).by_cell(self.model.parents.count)
        return by_cell(self.mesh, self._holding * rates[self.model.parents.numbers])

    def masses(self, region: Any = None, t: float | None = None) -> list[ufl.Form]:
        """The forms of capacity and, if there is any, of the sorbed mass, times v.

        With a time, they have the saturation of that time.
        """
        dx, weight = self.dx if region is None else self.region(region), self.weight
        if t is not None and self.model is not None and self.model.saturation is not None:
            saturation = self.model.saturation.at(t)[self.model.parents.numbers]
            weight = weight * by_cell(self.mesh, saturation)
        forms = [self.capacity * self.v * weight * dx]
        if self.sorbed is not None:
            forms.append(self.sorbed * self.v * weight * dx(dx.subdomain_id(), self.fine))
        return forms

    def stage_after(self, start: float) -> Coefficients:
        return self.stages[int(np.searchsorted(self.starts, start, side="right")) - 1]

    def by_stage(self, build: Callable[[Coefficients], Any]) -> Any:
        values = [build(stage) for stage in self.stages]
        return Stages(self.starts, values) if len(values) > 1 else values[0]

    def region(self, region: Any) -> ufl.Measure:
        dim, cells = meshes.locate(self.data, region, dim=self.mesh.topology.dim)
        return self.dx(1, subdomain_data=meshtags(self.mesh, dim, cells, 1))

    def facet_measure(self, values: np.ndarray) -> ufl.Measure:
        """With a tag for each owned facet whose value is not INTERIOR."""
        facets = np.flatnonzero(values != _boundary.INTERIOR).astype(np.int32)
        tags = meshtags(self.mesh, self.mesh.topology.dim - 1, facets, values[facets])
        return ufl.Measure("ds", self.mesh, subdomain_data=tags, metadata=self.fine)

    @cached_property
    def _holding(self) -> np.ndarray:
        model = self.model
        assert model is not None
        cells, corner = owned_cells(self.mesh)[:, None], np.zeros((1, self.mesh.topology.dim))
        brief = values_at(self.weight, self.mesh, cells, corner).ravel() / (_BRIEF * model.duration)
        return np.asarray(_HOLDING * (turnover(self.mesh, self.weight, self.stages) + brief))

    def _evaporates(self, exchange: str) -> bool:
        return self.water is not None and self.water.kinds[exchange] is Kind.EVAPORATION

    def _set_space(self, V: fem.FunctionSpace) -> None:
        """From one that has only the cells' unknowns."""
        if self.water is not None and self.solute.has_volumes:
            if self.is_streamlined or self.is_monotone:
                raise InputError(
                    "the model has mixed volumes or immobile domains, which go with neither supg "
                    "nor the monotone scheme; leave that out"
                )
            self.volumes = MixedVolumes(V, self.water, self.solute)
            V = self.volumes.space
        self.function_space = V
        self.u, self.v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self._streamline = self._streamline_test() if self.is_streamlined else 0
        self.test = self.v + self._streamline

    def _isotherm(self, sorbed: Any) -> Any:
        if isinstance(sorbed, Stages):
            raise InputError("sorbed cannot change in stages; let it hold the time")
        if callable(sorbed) and not isinstance(sorbed, ufl.core.expr.Expr):
            sorbed = sorbed(Unknown(self.mesh))
        symbols = unknowns_in(sorbed)
        if sorbed is not None and (not symbols or any(symbol.species for symbol in symbols)):
            raise InputError(
                "sorbed must depend on u, and on no other species, as lambda u: 0.4 * u**0.7 does; "
                "a linear isotherm can be a part of the capacity"
            )
        return self.field(sorbed, "sorbed", shape=())

    def _water_of(self, flow: SteadyFlow | None, velocity: Any) -> Water | None:
        if flow is None:
            return None
        if velocity is not None or water_of(flow).mesh is not self.mesh:
            raise InputError(
                "a flow gives the velocity, and must be on this very mesh; for a refined MODFLOW "
                "grid, give model.on(mesh)"
            )
        if self.is_axisymmetric and not water_of(flow).is_axisymmetric:
            raise InputError("the flow is not axisymmetric; give Darcy axisymmetric=True too")
        self.is_axisymmetric = water_of(flow).is_axisymmetric
        return water_of(flow)

    def _fine_degree(self, velocity: Any) -> int:
        """On tetrahedra, the rule of degree 4 has points on the edges, where a well may lie."""
        is_tetrahedral = self.mesh.basix_cell() == basix.CellType.tetrahedron
        if is_tetrahedral and self.degree == 1 and velocity is not None and not self.has_flow:
            fields = (self.field(value, "velocity") for value in staged(velocity).values)
            return 4 if all(map(_is_constant, fields)) else 6
        return 2 * self.degree + 2

    def _stage_from(self, given: dict[str, Any], start: float) -> Coefficients:
        dimension = self.mesh.geometry.dim
        shapes = {"velocity": (dimension,), "reaction": ()}
        diffusion, dispersivity, velocity, reaction = (
            self.field(value, name, start, shapes.get(name)) for name, value in given.items()
        )
        crossing, entering, divergence = ufl.zero(), ufl.zero(), None
        if velocity is not None:
            crossing, is_inlet = ufl.dot(velocity, ufl.FacetNormal(self.mesh)), 1
            if divergence := self._divergence_of(velocity, staged(given["velocity"]).after(start)):
                crossing, is_inlet = divergence.crossing, divergence.is_inlet
            entering = is_inlet * ufl.max_value(-crossing, 0)
        walls = {
            number: robin(
                b,
                lambda value: self.field(value, "a boundary value", start, ()),
                entering,
                is_clean=self.has_flow,
            )
            for number, b in self.boundaries.items()
            if not isinstance(b, Value)
        }
        if velocity is None and any(isinstance(b, Inflow) for b in self.boundaries.values()):
            raise InputError("an inflow boundary needs a velocity")
        diffusion = _fields.dispersion(diffusion, dispersivity, velocity, dimension)
        if self.model is not None and self.mesh.comm.allreduce(int(self.model.is_dry.any())):
            # Nothing spreads in the water that falls through such cells.
            diffusion *= by_cell(self.mesh, ~self.model.is_dry[self.model.parents.numbers])
        dilution, saturation = self._dilution_after(start), 1
        if self.water is not None and self.water.has_changing_saturation:
            saturation = by_cell(self.mesh, self.water.saturation(self.water.stage_after(start)))
        return Coefficients(
            start, diffusion, velocity, reaction, walls, crossing, dilution, divergence, saturation
        )

    def _divergence_of(self, velocity: Any, given: Any) -> Divergence | None:
        """A uniform velocity has none, unless it spreads from an axis or the mesh bends."""
        is_flat = self.mesh.topology.dim == self.mesh.geometry.dim and not self.is_axisymmetric
        if self.has_flow or (is_flat and _is_constant(velocity)):
            return None
        finer = _fields.as_field(self.mesh, self.degree + 1, given, "velocity")
        return Divergence(
            self.function_space,
            velocity,
            _fields.shaped(finer, velocity.ufl_shape, "velocity"),
            self.weight,
            dx=ufl.Measure("dx", self.mesh, metadata=self.fine),
            ds=self.ds,
            owners=self.owners,
            boundaries=self.boundaries,
            is_resident=any(item.is_resident for item in self.concentrations),
        )

    def _dilution_after(self, start: float) -> Any:
        if (water := self.water) is None:
            return None
        stage = water.stage_after(start)
        resident = (item for item in self.concentrations if item.is_resident)
        left_behind = (
            water.density(water.rates(stage, name).part(-1), stage) for name in self.caps
        )
        return (
            water.entering(stage)
            - sum(left_behind)
            - sum(item.share * water.entering(stage, item.exchange) for item in resident)
        )

    def _streamline_test(self) -> Any:
        stage = self.stages[0]
        if len(self.stages) > 1:
            stage = max(
                self.stages,
                key=lambda f: integral(self.mesh, _fields.speed(f.velocity) * self.dx),
            )
        peclet, half_time = _fields.cell_peclet(
            self.mesh, self.degree, stage.velocity, stage.diffusion
        )
        # Like coth(Pe) − 1/Pe, which is exact in 1D, but with no overflow.
        upwinding = peclet / ufl.sqrt(9 + peclet**2)
        return half_time * upwinding * ufl.dot(stage.velocity, ufl.grad(self.v))


def _is_monotone(scheme: str, degree: int, *, supg: bool) -> bool:
    if scheme not in ("galerkin", "monotone"):
        raise InputError(f'scheme must be "galerkin" or "monotone", not {scheme!r}')
    if scheme == "monotone" and (degree > 1 or supg):
        raise InputError("the monotone scheme needs degree 1, and no supg; change one of them")
    return scheme == "monotone"


def _is_constant(field: Any) -> bool:
    nodes = [] if field is None else ufl.corealg.traversal.traverse_unique_terminals(field)
    return not any(isinstance(node, ufl.Coefficient | ufl.SpatialCoordinate) for node in nodes)
