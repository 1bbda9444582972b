"""Steady groundwater flow: ∇·(thickness · q) = recharge + wells, with q = −conductivity ∇head."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh
from mpi4py import MPI

from fracdolfinx import _checks
from fracdolfinx._errors import InputError, InputTypeError
from fracdolfinx._parallel import failing_together
from fracdolfinx._space.arguments.snapshot import Snapshot, Variable, variables_of
from fracdolfinx._space.arguments.terms import Stages, staged
from fracdolfinx._space.elements.assembly import finite_everywhere
from fracdolfinx._space.elements.cells import fill_cells, owned_cells
from fracdolfinx._space.elements.evaluation import values_at
from fracdolfinx.forms import _boundary, _fields
from fracdolfinx.forms._flow import faces as _faces
from fracdolfinx.forms._flow.hybrid import Conditions, HybridSolver
from fracdolfinx.forms._flow.ports import Ports
from fracdolfinx.forms._flow.rates import Rates
from fracdolfinx.forms._flow.screens import screen_of
from fracdolfinx.forms._flow.water import (
    INNER_BOUNDARIES,
    RECHARGE,
    Kind,
    Screens,
    State,
    SteadyFlow,
    Water,
    radial_weight,
)
from fracdolfinx.forms._terms import Head, River, WaterBoundary, WaterFlux, WaterWell

_LEAST_TOP_COSINE = 0.1  # of its area, a face must cover this much of the map to take recharge
# By dimension. On tetrahedra, the next Gauss rule of a face has more points than it can have ports.
HIGHEST_DEGREE = {1: 9, 2: 9, 3: 3}


class Darcy(SteadyFlow):
    """Groundwater flow from heads, fluxes, rivers, recharge and wells. It is solved at once.

    A coefficient is of any kind that :class:`Transport` takes. The recharge, the boundaries' values
    and the wells' rates may be :class:`~fracdolfinx.Stages`; the flow then settles at once after
    each change. Each cell conserves water exactly. After a change of a Constant or a Function, the
    next solve of a transport problem solves the flow again.

    Args:
        mesh: A mesh from :mod:`fracdolfinx.meshes`, or a plain DOLFINx mesh.
        conductivity: A scalar, one for each axis, or a matrix. In 3D also [horizontal, vertical].
        thickness: In 1D and in plan view. It weights every integral, in the transport too.
        recharge: A length per time. In 3D, and in a section around an axis, it enters at the top.
        boundaries: :class:`Head`, :class:`WaterFlux` and :class:`River` conditions, which may also
            lie inside the mesh. Elsewhere no water crosses the boundary.
        wells: Those that pump or inject water.
        axisymmetric: Take x as the radius.
        degree: Of the mixed elements, at most 3 in 3D. At 1, no water moves in a triangle that
            has two closed edges.

    Raises:
        ValueError: If no level is fixed, or a well is outside the mesh.

    Example:
        >>> line = fd.meshes.interval(100.0, 20)
        >>> rivers = [fd.forms.Head("all", 20)]
        >>> flow = fd.forms.Darcy(line, 10, thickness=5, recharge=1e-3, boundaries=rivers)
        >>> np.round(flow.balance()["recharge"], 6)
        array([0.1, 0. ])
    """

    def __init__(
        self,
        mesh: MeshData | Mesh,
        conductivity: Any,
        *,
        thickness: Any = None,
        recharge: Any = None,
        boundaries: Sequence[WaterBoundary] = (),
        wells: Sequence[WaterWell] = (),
        axisymmetric: bool = False,
        degree: int = 2,
    ) -> None:
        data = mesh if isinstance(mesh, MeshData) else MeshData(mesh, *[None] * 4, {})
        self._mesh, self._wells, self._is_axisymmetric = data.mesh, list(wells), axisymmetric
        if _checks.count(degree, "degree") > (most := HIGHEST_DEGREE[self._mesh.topology.dim]):
            raise InputError(f"the degree of this flow may be {most} at most, but is {degree}")
        self._ports = Ports(self._mesh, degree)
        self._rule = basix.make_quadrature(self._mesh.basix_cell(), 2 * degree)
        self._inputs: list[Variable] = []
        self._has_top = self._mesh.topology.dim == 3 or (
            axisymmetric and self._mesh.topology.dim == 2
        )
        if self._has_top and thickness is not None:
            raise InputError(
                "thickness is for 1D and plan views; this mesh has its own, so remove it"
            )
        self._radial_weight = radial_weight(self._mesh) if axisymmetric else ufl.as_ufl(1.0)
        self._thickness = self._field(1.0 if thickness is None else thickness, "thickness")
        self._conductivity = _as_tensor(self._field(conductivity, "conductivity", None), self._mesh)
        self._recharge = self._staged(0.0 if recharge is None else recharge, "recharge")
        self._rates = [self._staged(well.rate, f"the rate of {well.name!r}") for well in wells]
        self._is_inner = _faces.is_inner(self._mesh)
        self._boundaries = [
            (
                boundary,
                faces,
                [self._staged(value, "a flow boundary") for value in _values(boundary)],
            )
            for boundary, faces in zip(boundaries, _faces_of(data, boundaries), strict=True)
        ]
        changing = [
            self._recharge,
            *self._rates,
            *(v for *_, values in self._boundaries for v in values),
        ]
        self._starts = sorted({start for stages in changing for start in stages.starts})
        kinds = _kinds(wells) | {RECHARGE: Kind.RECHARGE, INNER_BOUNDARIES: Kind.RECHARGE}
        self._states: list[State] = []
        self._solved_for: Snapshot | None = None
        self._water = Water(
            self._mesh,
            self._starts,
            self._radial_weight * self._thickness,
            kinds,
            self._solve,
            named=[well.name for well in wells],
            axisymmetric=axisymmetric,
            field_degree=self._ports.field_degree,
            wells=[np.ravel(well.at).astype(float)[: self._mesh.geometry.dim] for well in wells],
            inputs=self._inputs,
            pumps=[well.name for well in wells],
        )

    def __repr__(self) -> str:
        return f"<Darcy: {len(self._wells)} well(s), {len(self._starts)} stage(s)>"

    def head(self, t: float = 0) -> fem.Function:
        """The head, which is linear in each cell."""
        mesh, heads = self._mesh, self._water.states[self._stage(t)].heads
        assert heads is not None
        _, in_cells, on_ports = heads
        on_faces = self._ports.by_face(on_ports * self._ports.parts)
        function = fem.Function(V := fem.functionspace(mesh, ("DG", 1)), name="head")
        slopes = on_faces @ _faces.face_vectors(mesh) / basix.cell.volume(mesh.basix_cell())
        offsets = V.element.interpolation_points - basix.geometry(mesh.basix_cell()).mean(axis=0)
        fill_cells(function, in_cells[:, None] + slopes @ offsets.T)
        return function

    def _field(self, value: Any, name: str, shape: tuple[int, ...] | None = ()) -> Any:
        if isinstance(value, Stages):
            raise InputError(f"{name} cannot change in stages")
        field = _fields.as_field(self._mesh, 0, value, name)
        self._inputs += variables_of(field)
        return field if shape is None else _fields.shaped(field, shape, name)

    def _staged(self, value: Any, name: str) -> Stages:
        stages = staged(value)
        return Stages(stages.starts, [self._field(part, name) for part in stages.values])

    def _solve(self) -> tuple[list[State], Screens] | None:
        # A solution may have set back the states of an earlier solve since.
        known = self._solved_for
        if known and self._water.states is self._states and known.is_present(self._mesh.comm):
            return None
        resistance, eddies = _without_eddies(self._resistance(), len(self._ports.points))
        solver = HybridSolver(self._mesh, self._ports, resistance)
        screens = {
            w.name: screen_of(
                self._mesh, w, self._horizontal_conductivity, axisymmetric=self._is_axisymmetric
            )
            for w in self._wells
        }
        try:
            states = [self._solve_stage(solver, eddies, screens, start) for start in self._starts]
        finally:
            solver.destroy()
        self._states, self._solved_for = states, Snapshot(self._inputs)
        return states, {name: [own] for name, own in screens.items()}

    def _solve_stage(
        self, solver: HybridSolver, eddies: np.ndarray, screens: dict[str, Rates], start: float
    ) -> State:
        cells, ports, exchanges = owned_cells(self._mesh), self._ports, {}
        for (name, screen), rate in zip(screens.items(), self._rates, strict=True):
            total = _checks.finite(rate.after(start), f"the rate of {name!r}")
            exchanges[name] = Rates(screen.cells, total * screen.values)
        exchanges[RECHARGE] = Rates(cells, self._recharged(self._recharge.after(start)))
        sources = sum(np.bincount(*rates, len(cells)) for rates in exchanges.values())
        conditions = self._conditions(start)
        heads = solver.solve(np.asarray(sources), conditions)
        is_open = conditions.is_fixed | (conditions.conductance > 0) | (conditions.inflow != 0)
        outflows = ports.agreed(heads.outflows * (is_open | self._is_inner[:, ports.faces]))
        # What an inner facet gives or takes is put into the cells beside it.
        is_listed = sum((faces for _, faces, _ in self._boundaries), np.zeros_like(self._is_inner))
        beside = np.nonzero(is_listed & self._is_inner)
        gained = ports.by_face(outflows - heads.outflows)[beside]
        exchanges[INNER_BOUNDARIES] = Rates(beside[0], gained)
        nodes = _faces.FaceFlux.space(self._mesh, ports.field_degree).element.interpolation_points
        amounts = np.hstack([outflows, np.matvec(eddies, outflows)])
        field = np.tensordot(amounts, ports.fields(nodes), 1)
        return State(ports.by_face(outflows), exchanges, field, heads)

    def _resistance(self) -> np.ndarray:
        """∫ φ_f · K⁻¹ φ_g / weight, as [cell, field, field]."""
        mesh, (points, weights) = self._mesh, self._rule
        K, J = (self._in_cells(item, points) for item in (self._conductivity, ufl.Jacobian(mesh)))
        thickness, ring = (
            self._in_cells(item, points) for item in (self._thickness, self._radial_weight)
        )
        with failing_together(mesh.comm):
            _check_positive("thickness", thickness)
            _check_positive("conductivity", np.linalg.eigvalsh(np.nan_to_num(K + K.mT) / 2))
            if not np.allclose(K, K.mT, rtol=1e-12, atol=0):
                raise InputError("conductivity must be a symmetric matrix")
        volumes = np.sqrt(np.linalg.det(J.mT @ J))
        metric = (
            J.mT @ np.linalg.solve(K, J) * (weights / (thickness * ring * volumes))[..., None, None]
        )
        fields = self._ports.fields(points)
        return np.tensordot(metric, np.einsum("fpa,gpb->pabfg", fields, fields), 3)

    def _horizontal_conductivity(self, cells: np.ndarray) -> np.ndarray:
        middle = basix.geometry(self._mesh.basix_cell()).mean(axis=0)
        K = values_at(self._conductivity, self._mesh, cells, middle)
        flat = self._mesh.geometry.dim - self._has_top
        return np.trace(K[:, :flat, :flat], axis1=1, axis2=2)

    def _recharged(self, recharge: Any) -> np.ndarray:
        """The water per time in each cell."""
        mesh = self._mesh
        if not self._has_top:
            points, weights = basix.make_quadrature(mesh.basix_cell(), 2)
            density = recharge * self._radial_weight * abs(ufl.JacobianDeterminant(mesh))
            return self._finite(self._in_cells(density, points) @ weights, "recharge")
        is_outer = ~self._is_inner[:, self._ports.faces]
        areas, is_top = self._areas(is_outer), np.zeros_like(is_outer)
        is_top[is_outer] = chosen = areas[:, -1] > _LEAST_TOP_COSINE * np.linalg.norm(areas, axis=1)
        rates = self._on_ports(recharge * self._radial_weight, is_top) * areas[chosen, -1]
        return self._finite(np.bincount(np.nonzero(is_top)[0], rates, len(is_top)), "recharge")

    def _conditions(self, start: float) -> Conditions:
        is_inner = self._is_inner[:, self._ports.faces]
        shape = is_inner.shape
        found = Conditions(np.zeros(shape, dtype=bool), *np.zeros((3, *shape)))
        for boundary, faces, stages in self._boundaries:
            ports = faces[:, self._ports.faces]
            first, *rest = (
                self._finite(self._on_ports(s.after(start), ports), "a flow boundary")
                for s in stages
            )
            areas = np.linalg.norm(self._areas(ports), axis=1) / (1 + is_inner[ports])
            areas *= self._on_ports(self._radial_weight * self._thickness, ports)
            if isinstance(boundary, WaterFlux):
                found.inflow[ports] = first * areas
            else:
                found.level[ports], found.is_fixed[ports] = first, isinstance(boundary, Head)
                found.conductance[ports] = rest[0] * areas if rest else 0
        if self._mesh.comm.allreduce(bool((found.conductance < 0).any()), MPI.LOR):
            raise InputError("a river's conductance must not be negative")
        return found

    def _in_cells(self, expression: Any, points: np.ndarray) -> np.ndarray:
        """As [owned cell, point, *shape]."""
        return values_at(expression, self._mesh, owned_cells(self._mesh)[:, None], points)

    def _on_ports(self, expression: Any, chosen: np.ndarray) -> np.ndarray:
        """At the chosen [cell, port]."""
        cells, ports = np.nonzero(chosen)
        return values_at(expression, self._mesh, cells, self._ports.points[ports])

    def _areas(self, chosen: np.ndarray) -> np.ndarray:
        """Outward normals times areas, by Nanson's formula."""
        cofactors = abs(ufl.JacobianDeterminant(self._mesh)) * ufl.JacobianInverse(self._mesh).T
        reference = _faces.face_vectors(self._mesh)[self._ports.faces] * self._ports.parts[:, None]
        return np.matvec(self._on_ports(cofactors, chosen), reference[np.nonzero(chosen)[1]])

    def _finite(self, values: np.ndarray, name: str) -> np.ndarray:
        return finite_everywhere(values, self._mesh.comm, name)


def _without_eddies(resistance: np.ndarray, ports: int) -> tuple[np.ndarray, np.ndarray]:
    """The ports' resistance, and the eddies that a unit outflow through each port drives."""
    eddies = -np.linalg.solve(resistance[:, ports:, ports:], resistance[:, ports:, :ports])
    return resistance[:, :ports, :ports] + resistance[:, :ports, ports:] @ eddies, eddies


def _as_tensor(conductivity: Any, mesh: Mesh) -> Any:
    dim, shape = mesh.geometry.dim, conductivity.ufl_shape
    if shape == (2,) and dim == 3:
        return ufl.diag(ufl.as_vector([conductivity[0], conductivity[0], conductivity[1]]))
    if shape == (dim,):
        return ufl.diag(conductivity)
    return (
        _fields.shaped(conductivity, (dim, dim), "conductivity")
        if shape
        else conductivity * ufl.Identity(dim)
    )


def _check_positive(name: str, values: np.ndarray) -> None:
    if not (least := values.min(initial=np.inf)) > 0:
        raise InputError(f"{name} must be positive, but falls to {least:g}")


def _values(boundary: WaterBoundary) -> list[Any]:
    if not isinstance(boundary, WaterBoundary):
        raise InputTypeError(f"a flow's boundaries hold Head, WaterFlux or River, not {boundary!r}")
    return (
        [boundary.stage, boundary.conductance] if isinstance(boundary, River) else [boundary.value]
    )


def _faces_of(data: MeshData, boundaries: Sequence[WaterBoundary]) -> list[np.ndarray]:
    """For each boundary, which [owned cell, face] it has."""
    facets = _faces.facets_of(data.mesh)
    found: list[np.ndarray] = []
    for number, boundary in enumerate(boundaries, 1):
        _values(boundary)
        faces = (
            _faces.both_sides(data.mesh, np.isin(facets, _boundary.select(data, boundary.on)[1]))
            > 0
        )
        for earlier, other in enumerate(found, 1):
            if data.mesh.comm.allreduce(bool((faces & other).any()), MPI.LOR):
                raise InputError(
                    f"flow boundary {number} conflicts with {earlier}: they share a facet"
                )
        found.append(faces)
    return found


def _kinds(wells: Sequence[WaterWell]) -> dict[str, Kind]:
    names = [well.name for well in wells]
    for name in names:
        if [*names, RECHARGE, INNER_BOUNDARIES, "boundary"].count(name) > 1:
            raise InputError(f"another source of water is called {name!r}; rename this well")
    return dict.fromkeys(names, Kind.NAMED)
