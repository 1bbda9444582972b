"""The transport equation's coefficients, stage by stage, and its bilinear forms."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh, meshtags

from fracdolfinx import _checks, meshes
from fracdolfinx._errors import InputError
from fracdolfinx._space.terms import (
    Stages,
    staged,
)
from fracdolfinx.forms import _boundary, _coefficients, _fields
from fracdolfinx.forms._coefficients import Coefficients, integral
from fracdolfinx.forms._terms import Boundary, Inflow, Transfer, Value, robin
from fracdolfinx.forms._water import (
    SteadyFlow,
    Water,
    radial_weight,
    water_of,
)


class Equation:
    """Takes the arguments of a Transport.

    ``conserves_mass`` says that a recharge concentration was given. Water that appears in a
    prescribed velocity then dilutes u, instead of arriving at the resident concentration.

    Attributes:
        weight: The factor in every integral: a thickness, or 2πx around an axis.
        test: The test function, with its streamline part.
        water: The flow's fluxes and exchanges, if there is a flow or ``conserves_mass``.
        boundaries, owners: The conditions by number, and the number of each facet's condition.
        starts, stages: When each stage starts, and its coefficients.
        fine: The quadrature for what is no polynomial.
    """

    def __init__(
        self,
        mesh: MeshData | Mesh,
        degree: int,
        *,
        capacity: Any,
        diffusion: Any,
        dispersivity: Any,
        velocity: Any,
        flow: SteadyFlow | None,
        conserves_mass: bool,
        reaction: Any,
        boundaries: Sequence[Boundary],
        axisymmetric: bool,
        supg: bool,
        scheme: str,
        quadrature_degree: int | None,
    ) -> None:
        if quadrature_degree:
            _checks.count(quadrature_degree, "quadrature_degree")
        self.is_axisymmetric, boundaries = axisymmetric, list(boundaries)
        self.data = mesh if isinstance(mesh, MeshData) else MeshData(mesh, *[None] * 4, {})
        self.mesh, self.degree = self.data.mesh, _checks.count(degree, "degree")
        self.function_space = fem.functionspace(self.mesh, ("Lagrange", degree))
        self.u, self.v = (
            ufl.TrialFunction(self.function_space),
            ufl.TestFunction(self.function_space),
        )
        self.is_monotone = _is_monotone(scheme, degree, supg=supg)
        self.weight = radial_weight(self.mesh) if axisymmetric else 1
        self.water = self._water_of(flow, velocity, conserves_mass=conserves_mass)
        self.has_flow = flow is not None
        self.boundaries = dict(enumerate(boundaries, start=1))
        if self.water is not None:
            self.weight, stages = self.water.weight, range(len(self.water.starts))
            velocity = Stages(self.water.starts, [*map(self.water.velocity, stages)])
        if flow is not None:
            self.boundaries[_boundary.UNLISTED] = Inflow(None)
        self.owners = _boundary.facet_owners(self.data, boundaries, has_flow=self.has_flow)
        self.capacity = self.field(capacity, "capacity", shape=())
        given = {"diffusion": diffusion, "dispersivity": dispersivity}
        given |= {"velocity": velocity, "reaction": reaction}
        changing = [*given.values(), *(part for b in boundaries for part in vars(b).values())]
        self.starts = tuple(sorted({start for part in changing for start in staged(part).starts}))
        coefficients = [
            *given.values(),
            *(b.coefficient for b in boundaries if isinstance(b, Transfer)),
        ]
        self.has_staged_coefficients = any(len(staged(part).starts) > 1 for part in coefficients)
        self.stages = [self._stage_from(given, start) for start in self.starts]

        self.fine = {"quadrature_degree": quadrature_degree or 2 * degree + 2}
        fields = [part for s in self.stages for part in (s.diffusion, s.velocity, s.reaction)]
        is_plain = not (supg or dispersivity is not None or quadrature_degree)
        is_plain = is_plain and all(map(_is_constant, [self.capacity, *fields]))
        self.dx = ufl.Measure("dx", self.mesh, metadata={} if is_plain else self.fine)
        self.ds = self._facet_measure(self.owners)
        self.is_streamlined = supg and velocity is not None
        self._streamline = self._streamline_test() if self.is_streamlined else 0
        self.test = self.v + self._streamline
        self._check(is_stable=supg or self.is_monotone)

    @property
    def may_create_mass(self) -> bool:
        """Whether a prescribed velocity may diverge, and so bring water of the resident value."""
        velocities = [stage.velocity for stage in self.stages]
        if self.water is not None or velocities[0] is None:
            return False
        return self.is_axisymmetric or not all(map(_is_constant, velocities))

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
        walls = (a * u * v * weight * self.ds(number) for number, (a, _) in stage.robin.items())
        return sum(walls, integrand * self.dx)

    def mass(self, region: Any = None) -> ufl.Form:
        dx = self.dx if region is None else self.region(region)
        return self.capacity * self.v * self.weight * dx

    def by_stage(self, build: Callable[[Coefficients], Any]) -> Any:
        values = [build(stage) for stage in self.stages]
        return Stages(self.starts, values) if len(values) > 1 else values[0]

    def region(self, region: Any) -> ufl.Measure:
        dim, cells = meshes.locate(self.data, region, dim=self.mesh.topology.dim)
        return self.dx(1, subdomain_data=meshtags(self.mesh, dim, cells, 1))

    def _water_of(
        self, flow: SteadyFlow | None, velocity: Any, *, conserves_mass: bool
    ) -> Water | None:
        """With ``conserves_mass``, a velocity is replaced by its fluxes through the faces."""
        if flow is not None:
            if velocity is not None or water_of(flow).mesh is not self.mesh:
                raise InputError("a flow gives the velocity, and must be on this very mesh")
            if self.is_axisymmetric and not water_of(flow).is_axisymmetric:
                raise InputError("the flow is not axisymmetric; give Darcy axisymmetric=True too")
            self.is_axisymmetric = water_of(flow).is_axisymmetric
            return water_of(flow)
        if not conserves_mass:
            return None
        if velocity is None:
            raise InputError("recharge_concentration needs a velocity or a flow")
        starts, shape = staged(velocity).starts, (self.mesh.geometry.dim,)
        velocities = [self.field(velocity, "velocity", start, shape) for start in starts]
        return Water.of_velocities(self.mesh, starts, self.weight, velocities)

    def _stage_from(self, given: dict[str, Any], start: float) -> Coefficients:
        dimension = self.mesh.geometry.dim
        shapes = {"velocity": (dimension,), "reaction": ()}
        diffusion, dispersivity, velocity, reaction = (
            self.field(value, name, start, shapes.get(name)) for name, value in given.items()
        )
        entering = ufl.zero()
        if velocity is not None:
            entering = ufl.max_value(-ufl.dot(velocity, ufl.FacetNormal(self.mesh)), 0)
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
        dilution = self.water.entering(self.water.stage_after(start)) if self.water else None
        return Coefficients(diffusion, velocity, reaction, walls, dilution)

    def _check(self, *, is_stable: bool) -> None:
        peclet = max(
            _coefficients.check_coefficients(self.mesh, self.degree, self.capacity, stage)
            for stage in self.stages
        )
        if not is_stable:
            _coefficients.warn_of_oscillation(peclet)
        for stage in self.stages:
            if stage.velocity is not None and _boundary.UNLISTED not in stage.robin:
                _coefficients.warn_of_unlisted_inflow(
                    self.mesh, stage.velocity, self.ds, _boundary.UNLISTED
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

    def _facet_measure(self, values: np.ndarray) -> ufl.Measure:
        tags = _boundary.facet_tags(self.data, values)
        return ufl.Measure("ds", self.mesh, subdomain_data=tags, metadata=self.fine)


def _is_monotone(scheme: str, degree: int, *, supg: bool) -> bool:
    if scheme not in ("galerkin", "monotone"):
        raise InputError(f'scheme must be "galerkin" or "monotone", not {scheme!r}')
    if scheme == "monotone" and (degree > 1 or supg):
        raise InputError("the monotone scheme needs degree 1, and no supg; change one of them")
    return scheme == "monotone"


def _is_constant(field: Any) -> bool:
    nodes = [] if field is None else ufl.corealg.traversal.traverse_unique_terminals(field)
    return not any(isinstance(node, ufl.Coefficient | ufl.SpatialCoordinate) for node in nodes)
