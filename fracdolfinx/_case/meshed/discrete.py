"""A case's equation on one mesh."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import compute_incident_entities, compute_midpoints

from fracdolfinx import forms, meshes
from fracdolfinx._any_problem import under_memories
from fracdolfinx._case.entry import Entry
from fracdolfinx._case.meshed.binding import Binding, Sign, Support, numbers_of
from fracdolfinx._case.meshed.darcy import solve_flow
from fracdolfinx._case.meshed.geometry import Geometry
from fracdolfinx._case.stated.equation import (
    StatedCondition,
    StatedEquation,
    StatedInjection,
    StatedPlace,
    StatedPoint,
    StatedSource,
)
from fracdolfinx._case.stated.fields import Regional, StatedPiece
from fracdolfinx._case.stated.parameters import Parameters
from fracdolfinx._case.stated.statement import StatedProblem
from fracdolfinx._problem import FractionalProblem
from fracdolfinx._solution import FractionalSolution
from fracdolfinx._space.arguments.terms import PointMass
from fracdolfinx._space.arguments.unknown import unknowns_in
from fracdolfinx._space.elements.cells import owned_cells
from fracdolfinx._space.elements.interpolation import interpolator
from fracdolfinx._space.elements.projection import UNSEEN, Projector
from fracdolfinx._temporal.laws.storage import Memory, each_law
from fracdolfinx.forms._boundary import INTERIOR, facet_owners, locate_any, select
from fracdolfinx.forms._equation.materials import Materials, completed
from fracdolfinx.forms._equation.supplies import RESIDENT
from fracdolfinx.forms._flow.water import radial_weight
from fracdolfinx.forms._transport import parts_of

_CONDITIONS: dict[str, Any] = {
    "value": forms.Value,
    "flux": forms.Flux,
    "transfer": forms.Transfer,
    "inflow": forms.Inflow,
}


class Elements(NamedTuple):
    """How a case is discretised on a mesh. ``is_check`` is as for a ``Binding``."""

    degree: int
    flow_degree: int
    scheme: Literal["galerkin", "monotone"] = "galerkin"
    is_check: bool = False


class MeshedCase:
    """The forms of a case. They are made once; signals and points are attached anew as needed.

    Attributes:
        transports: One for each species.
        chain, flow, model: If the case has them. The last is a MODFLOW model, on this mesh.
    """

    def __init__(
        self,
        data: MeshData,
        elements: Elements,
        geometry: Geometry,
        statement: StatedProblem,
        parameters: Parameters,
    ) -> None:
        self.data, self._geometry, self._statement = data, geometry, statement
        self._parameters, self._equation = parameters, statement.equations[0]
        self.elements, topology, degree = elements, data.mesh.topology, elements.degree
        geometry.check_size(topology.index_map(0).size_global, topology.dim, degree)
        quadrature_degree = geometry.rule_for(degree) or 2 * degree + 2
        self.bind = Binding(data, parameters, quadrature_degree, is_check=elements.is_check)
        model = geometry.model
        self.model = model.on(data) if model and data is not model.mesh else model
        self._problem: tuple[Any, FractionalProblem] | None = None
        if geometry.axisymmetric:
            with geometry.entry.child("axisymmetric").blame():
                radial_weight(data.mesh)
        self._check_regions()
        self._check_files()
        self._build()
        for equation, transport in zip(statement.equations, self.transports, strict=True):
            self._check_initial(equation, transport)

    def problem(self, memory: Any) -> FractionalProblem:
        """The problem for the current parameters, with a memory or one for each region."""
        if self._terms != self._terms_now():
            self._build()
        state = (memory, self._equation.decay())
        if self._problem is None or not _have_same_terms(self._problem[0], state):
            self._problem = state, self._new_problem(*state)
        elif self._problem[0] != state:
            self._check_reach(memory, float(self._equation.space_power))
            self._problem = state, under_memories(self._problem[1], memory)
        return self._problem[1]

    @contextmanager
    def parts(self, solution: FractionalSolution) -> Iterator[list[tuple[Any, forms.Transport]]]:
        """Each species' solution and transport. An open part would keep the whole from closing."""
        if (chain := self.chain) is None:
            yield [(solution, self.transports[0])]
            return
        with ExitStack() as stack:
            names = (member.name for member in self._statement.species)
            solutions = [stack.enter_context(chain.part(solution, name)) for name in names]
            yield list(zip(solutions, self.transports, strict=True))

    def selector(self, place: StatedPlace, *, any_dimension: bool = False) -> Any:
        """What Transport takes as ``on``, once it is known to select something."""
        on = place.entry.value
        if (where := place.where) is not None:
            on = lambda x: where.at(x[: self.data.mesh.geometry.dim]) != 0  # noqa: E731
        with place.entry.blame():
            _, facets = select(self.data, on, any_dimension=any_dimension)
        if self._geometry.semi_infinite:
            is_far = np.isin(facets, meshes.locate(self.data, "xmax")[1]).any()
            if self.data.mesh.comm.allreduce(int(is_far)):
                raise place.entry.error(
                    'a semi-infinite interval has only a "left" end; remove this or semi_infinite'
                )
        return on

    def is_fixed(self, on: Any) -> bool:
        """Whether a part of the boundary has a Dirichlet value anywhere."""
        numbers = [n for n, c in enumerate(self._equation.conditions, 1) if c.kind == "value"]
        return bool(self.data.mesh.comm.allreduce(int(np.isin(self._owners_on(on), numbers).any())))

    def check_exterior(self, place: StatedPlace) -> None:
        owners = self._owners_on(on := self.selector(place))
        if isinstance(on, str) and on in self._statement.file.mesh.lines and self.model:
            return
        if self.data.mesh.comm.allreduce(np.count_nonzero(owners == INTERIOR)):
            raise place.entry.error("it lies inside the mesh; choose a part of the boundary")

    def region(self, entry: Entry) -> Any:
        with entry.blame():
            meshes.locate(self.data, entry.value, dim=self.data.mesh.topology.dim)
        return entry.value

    def _new_problem(self, memory: Any, decay: Any) -> FractionalProblem:
        power, statement = float(self._equation.space_power), self._statement
        self._check_reach(memory, power)
        initial = [*map(self._initial, statement.equations, self.transports)]
        trapping = self._equation.trapping
        if self.chain is None:
            return self.transports[0].problem(
                u0=initial[0], memory=memory, decay=decay, trapping=trapping, space_power=power
            )
        if power != 1:
            raise self._equation.space_power.entry.error("it does not go with species; remove it")
        u0 = {member.name: value for member, value in zip(statement.species, initial, strict=True)}
        with statement.file.entry.child("species").blame():
            return self.chain.problem(u0=u0, memory=memory, decay=decay, trapping=trapping)

    def _check_reach(self, memory: Any, power: float) -> None:
        """The growing cells of a semi-infinite interval hold only what spreads by diffusion."""
        has_waves = any(law.oscillates for law in each_law(memory))
        if self._geometry.semi_infinite and (has_waves or power != 1):
            raise self._geometry.entry.child("semi_infinite").error(
                "waves of an order above 1, and the long jumps of a space_power, would feel its "
                "end; use a finite interval"
            )

    def _check_regions(self) -> None:
        for given in (self._equation.memory.given, self._equation.decay.given):
            if isinstance(given, Regional):
                if self._geometry.semi_infinite:
                    raise given.entry.error(
                        "a semi-infinite interval has no regions; give one value"
                    )
                numbers_of(self.data, given)

    def _check_files(self) -> None:
        """A plain initial value is read at the nodes, which alone would not show its gaps."""
        for equation in self._statement.equations:
            if equation.initial and isinstance(piece := equation.initial.pieces[0], StatedPiece):
                for file in filter(None, piece.files):
                    file.on(self.data.mesh, owned_cells(self.data.mesh), at_nodes=False)

    def _check_initial(self, equation: StatedEquation, transport: forms.Transport) -> None:
        """A problem takes the formula as a callable, of which it cannot tell whether 0 is meant."""
        u0, mesh = self._initial(equation, transport), self.data.mesh
        piece = equation.initial.pieces[0] if equation.initial else None
        if isinstance(piece, StatedPiece) and callable(u0):
            nodal = interpolator(u0, transport.function_space, "initial.value")().x.array
            if self._is_shaped(piece) and not mesh.comm.allreduce(np.count_nonzero(nodal)):
                _, low, high = Projector(u0, mesh, self.elements.degree, "initial.value")()
                if low == high == 0:
                    raise piece.entry.error(f"it is {UNSEEN}")

    def _is_shaped(self, field: StatedPiece) -> bool:
        """Whether it varies in space, and no parameter of 0 may have turned it off on purpose."""
        values = self._parameters.values
        if field.holds_time:
            return False
        return bool(field.names - values.keys()) and all(values.get(n, 1) for n in field.names)

    def _owners_on(self, on: Any) -> np.ndarray:
        _, facets = select(self.data, on)
        return self._owners[facets[facets < len(self._owners)]]

    def _terms_now(self) -> dict[str, float]:
        return {name: self._parameters.values[name] for name in self._parameters.feeding("terms")}

    def _build(self) -> None:
        statement = self._statement
        self.flow: forms.SteadyFlow | None = self.model
        if statement.aquifer:
            is_ring = self._geometry.axisymmetric
            self.flow = solve_flow(
                statement.aquifer,
                self.data,
                self.bind,
                self._located,
                axisymmetric=is_ring,
                degree=self.elements.flow_degree,
            )
        self.transports = [self._transport(x, n) for n, x in enumerate(statement.equations)]
        species = [
            forms.Species(
                name, transport, decay=float(decay), parent=parent, mass_yield=float(made)
            )
            for (name, decay, parent, made), transport in zip(
                statement.species, self.transports, strict=False
            )
        ]
        with statement.file.entry.child("species").blame():
            self.chain = forms.Chain(species) if species else None
        self._terms, self._problem = self._terms_now(), None

    def _located(self, place: StatedPlace) -> tuple[Any, Support]:
        on = self.selector(place)
        return on, self._on_boundary(on, at_nodes=False)

    def _transport(self, equation: StatedEquation, species: int) -> forms.Transport:
        geometry, file, flow = self._geometry, self._statement.file, self.flow
        if self.model and self._statement.of_model:
            flow = self._statement.of_model.for_species(self.model, species)
        solver, may_spread = file.solver, "dispersivity" in equation.fields or bool(self.model)
        signs: dict[str, Sign] = {
            "capacity": "positive",
            "diffusion": "non-negative" if may_spread else "positive",
            "dispersivity": "non-negative",
        }
        coefficients = {
            n: self.bind(field, signs.get(n, "any")) for n, field in equation.fields.items()
        }
        coefficients["sorbed"] = equation.sorbed and self.bind(equation.sorbed)
        if equation.retardation:
            given = Materials(coefficients.get("capacity"), coefficients["sorbed"])
            capacity = completed(given, flow)[0].capacity
            coefficients["capacity"] = capacity * self.bind(equation.retardation, "positive")
        if self.elements.scheme == "monotone" and (self.elements.degree > 1 or solver.supg):
            raise solver.error("scheme", "the monotone scheme needs degree 1, and no supg")
        boundaries = [self._boundary(condition) for condition in equation.conditions]
        wells = [self._well(injection) for injection in equation.injections]
        recharge = self._signalled(equation.recharge) if equation.recharge else None
        with Entry(None, equation.entry.file, "boundary").blame():
            self._owners = facet_owners(self.data, boundaries, has_flow=bool(self.flow))
        with equation.entry.blame():
            if geometry.semi_infinite:
                boundaries.append(forms.Flux("xmax", self._zero))  # the far end is no inlet
            return forms.Transport(
                self.data,
                self.elements.degree,
                **coefficients,
                flow=flow,
                concentrations={
                    name: self._concentration(c) for name, c in equation.concentrations.items()
                },
                recharge_concentration=RESIDENT if equation.has_resident_recharge else recharge,
                source=[*map(self._signalled, equation.sources)]
                if file.equation.has("source")
                else None,
                boundaries=boundaries,
                wells=wells,
                axisymmetric=geometry.axisymmetric,
                supg=solver.supg,
                scheme=self.elements.scheme,
                quadrature_degree=geometry.rule_for(self.elements.degree),
                time=self.bind.time if equation.formulas_of_time() else None,
            )

    def _signalled(self, source: StatedSource) -> tuple[Any, Any]:
        return self.bind(source.field), source.signal()

    def _concentration(self, source: StatedSource) -> tuple[Any, Any]:
        """A plain 0 stays a number, since evaporation that takes nothing away is linear."""
        plains = source.field.plains()
        is_zero = all(not x.names and float(x.formulas[0]) == 0 for x in plains)
        return (0, None) if is_zero else self._signalled(source)

    @cached_property
    def _zero(self) -> fem.Constant:
        return fem.Constant(self.data.mesh, 0.0)

    def _boundary(self, condition: StatedCondition) -> Any:
        is_value = condition.kind == "value"
        on = self.selector(condition.place, any_dimension=is_value)
        is_uniform = all(
            isinstance(piece, StatedPiece) and piece.names <= self._parameters.values.keys()
            for field in condition.fields
            for piece in field.pieces
        )
        sampler = None if is_uniform else self._on_boundary(on, at_nodes=is_value)
        values = [self.bind(field, points=sampler) for field in condition.fields]
        return _CONDITIONS[condition.kind](on, *values, signal=condition.signal())

    def _on_boundary(self, on: Any, *, at_nodes: bool) -> Support:
        mesh = self.data.mesh
        dim, entities = select(self.data, on, any_dimension=at_nodes)
        if at_nodes:
            V = fem.functionspace(mesh, ("Lagrange", self.elements.degree))
            x = V.tabulate_dof_coordinates()[fem.locate_dofs_topological(V, dim, entities)]
        else:
            x = compute_midpoints(mesh, dim, entities)

        cells = compute_incident_entities(mesh.topology, entities, dim, mesh.topology.dim)
        owned = cells[cells < len(owned_cells(mesh))]
        return Support(lambda: [x.T[: mesh.geometry.dim]], owned, is_on_facets=True)

    def _well(self, injection: StatedInjection) -> forms.Well:
        place, rate, signal = injection.place, self.bind(injection.rate), injection.signal()
        if isinstance(place, StatedPoint):
            return forms.Well(rate, at=place.inside(self.data.mesh), signal=signal)
        if self._geometry.semi_infinite:
            raise place.error("a semi-infinite interval has no finite region; use at, or a source")
        with place.blame():
            locate_any(self.data, place.value, self.data.mesh.topology.dim)
        return forms.Well(rate, region=place.value, signal=signal)

    def _initial(self, equation: StatedEquation, transport: forms.Transport) -> Any:
        field, point = equation.initial, equation.initial_point
        if field is None:
            return None
        if point is not None:
            return PointMass(point.inside(self.data.mesh), self.bind(field))
        if isinstance(piece := field.pieces[0], StatedPiece):
            return lambda x: piece.at(x[: self.data.mesh.geometry.dim])
        # A node between two regions has no one value; projection keeps the mass of each.
        own, value = parts_of(transport).equation, self.bind(field)
        mass = ufl.replace(own.storage(1), {own.u: value})
        if own.sorbed is None:
            return mass
        return mass + ufl.replace(own.sorption(1), dict.fromkeys(unknowns_in(own.sorbed), value))


def _have_same_terms(first: tuple[Any, Any], second: tuple[Any, Any]) -> bool:
    """Whether two pairs of memories and decays have the same terms, so that their forms serve."""
    are_single = isinstance(first[0], Memory) and isinstance(second[0], Memory)
    return bool(first == second or (are_single and first[1] == second[1]))
