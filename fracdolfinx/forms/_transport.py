"""The transport equation, as users state it and read it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh
from mpi4py import MPI
from numpy.typing import ArrayLike

from fracdolfinx._errors import InputError
from fracdolfinx._problem import FractionalProblem, problem_of
from fracdolfinx._solution import FractionalSolution, trajectory_of
from fracdolfinx._space.arguments.clock import Clock
from fracdolfinx._space.arguments.kinds import Initial
from fracdolfinx._space.arguments.terms import Stages, Term
from fracdolfinx._space.arguments.unknown import Unknown, unknowns_in
from fracdolfinx._space.elements.extra import ExtraMean
from fracdolfinx._space.formulation import Formulation, Scheme
from fracdolfinx._space.statement import statement_for
from fracdolfinx._temporal.laws.storage import Memory, Mixed
from fracdolfinx.forms import _fields
from fracdolfinx.forms._boundary import UNLISTED
from fracdolfinx.forms._budget.accounts import budgets_of
from fracdolfinx.forms._budget.balance import Balance
from fracdolfinx.forms._equation.changes import ChangesInTime
from fracdolfinx.forms._equation.equation import Equation
from fracdolfinx.forms._equation.loads import LoadBuilder
from fracdolfinx.forms._equation.materials import Materials, across_section, completed, is_uniform
from fracdolfinx.forms._equation.regions import terms_by_region
from fracdolfinx.forms._equation.trapping import default_trapping
from fracdolfinx.forms._flow.water import SteadyFlow
from fracdolfinx.forms._terms import Boundary, Value, Well


class Transport:
    """``D^γ (capacity · u + sorbed) = ∇·(diffusion ∇u) − velocity·∇u + reaction · u + source``.

    A coefficient is a number, a Constant, a Function, a UFL expression, a callable of x, or a
    list of those for a vector or matrix. All but ``capacity`` and Dirichlet values may also be
    :class:`~fracdolfinx.Stages`. A callable is interpolated once. Every call is collective.

    Args:
        mesh: A mesh from :mod:`fracdolfinx.meshes`, or a plain DOLFINx mesh.
        degree: Of the Lagrange elements.
        capacity: Porosity times retardation, by default 1.
        sorbed: The mass on the solids in a unit of volume, at equilibrium: a function that makes
            a UFL expression from u, or an expression of an :class:`Unknown`.
        diffusion: A scalar or a matrix.
        dispersivity: Along and across the flow, and in 3D also vertical; adds the usual tensor
            to ``diffusion``. Five values are MODFLOW's ALH, ATH1, ATH2, ALV and ATV.
        velocity: The Darcy flux. Its water enters clean, through the boundary or where it diverges,
            unless a condition or a concentration says otherwise. It leaves with u.
        flow: In place of ``velocity``, a :class:`Darcy` or another :class:`SteadyFlow`. u may
            then jump between cells where they cannot resolve it, as at the border of a clay. If it
            has a transport model, that gives all the coefficients and data that are left out.
        concentrations: Those of the water that the flow's wells or packages bring, by their names.
            Each is a coefficient, or a ``(coefficient, signal)`` pair.
        recharge_concentration: The same for water that appears inside the domain. With
            ``"resident"`` such water has the concentration u, and so brings mass.
        reaction: Positive for growth.
        source: A coefficient, a ``(coefficient, signal)`` pair, or a list of those. A UFL
            expression may hold an :class:`Unknown`.
        boundaries: :class:`Value`, :class:`Flux`, :class:`Transfer` and :class:`Inflow`
            conditions. Elsewhere water enters clean, and nothing else crosses by diffusion.
        wells: Injections of mass.
        axisymmetric: Take x as the radius, and weight every integral with 2πx.
        supg: Stabilise along streamlines, in every term. Where the velocity has stages, the
            fastest one sets the streamlines, since C cannot change.
        scheme: ``"monotone"`` is never negative, at the price of numerical dispersion. It needs
            degree 1.
        quadrature_degree: By default, exact for constant coefficients, else 2 · degree + 2.
        time: The Constant that stands for t in UFL expressions.

    Attributes:
        function_space: The space of u.
        k, L, bcs: With ``c``, the arguments of :class:`~fracdolfinx.FractionalProblem`.

    Example:
        >>> line = fd.meshes.interval(1.0, 20)
        >>> inlet = fd.forms.Inflow("left", 1.0, fd.signals.Pulse(0, 2))
        >>> column = fd.forms.Transport(line, diffusion=0.1, velocity=1.0, boundaries=[inlet])
        >>> solution = column.problem(order=1).solve(t_range=(0.1, 20))
        >>> column.flux(solution, "right", [1, 2]).round(2)
        array([0.58, 0.97])
        >>> column.budget(solution, [20])["left"].round(6)
        array([2.])
    """

    def __init__(
        self,
        mesh: MeshData | Mesh,
        degree: int = 1,
        *,
        capacity: Any = None,
        sorbed: Any = None,
        diffusion: Any = None,
        dispersivity: Any = None,
        velocity: Any = None,
        flow: SteadyFlow | None = None,
        concentrations: Mapping[str, Any] | None = None,
        recharge_concentration: Any = None,
        reaction: Any = None,
        source: Any = None,
        boundaries: Sequence[Boundary] = (),
        wells: Sequence[Well] = (),
        axisymmetric: bool = False,
        supg: bool = False,
        scheme: Literal["galerkin", "monotone"] = "galerkin",
        quadrature_degree: int | None = None,
        time: fem.Constant | None = None,
    ) -> None:
        self._clock = Clock(time)
        given = Materials(capacity, sorbed, diffusion, dispersivity, reaction, source)
        materials, self._u0 = completed(given, flow)
        self._equation = Equation(
            mesh,
            degree,
            capacity=materials.capacity,
            sorbed=materials.sorbed,
            diffusion=materials.diffusion,
            dispersivity=materials.dispersivity,
            velocity=velocity,
            flow=flow,
            concentrations=concentrations or {},
            recharge_concentration=recharge_concentration,
            reaction=materials.reaction,
            boundaries=boundaries,
            axisymmetric=axisymmetric,
            supg=supg,
            scheme=scheme,
            quadrature_degree=quadrature_degree,
            across=across_section(
                flow, [given, concentrations, recharge_concentration, boundaries, wells]
            ),
        )
        self._source, self._wells = materials.source, list(wells)
        self._changes = ChangesInTime(self._equation, self._clock)
        self._write_forms()

    def _write_forms(self) -> None:
        equation = self._equation
        self._loads = loads = LoadBuilder(equation, self._clock)
        values = {n: b for n, b in equation.boundaries.items() if isinstance(b, Value)}
        fixed = {number: loads.dirichlet(value) for number, value in values.items()}
        sources, injections = loads.sources(self._source), [*map(loads.well, self._wells)]
        inside = loads.inside()
        bcs = {number: bc for number, (bc, _) in fixed.items()}
        self._balance = Balance(equation, self._clock, bcs, [*sources, *injections], inside)

        self.function_space = equation.function_space
        self.k = equation.by_stage(equation.stiffness)
        self.L = [*sources, *self._balance.boundary_loads(), *injections]
        supplied = [load for _, load in inside.supplies]
        lasting = (own for own in equation.solute.fixed.values() if own.is_lasting)
        self.bcs = [*map(loads.lasting, lasting), *fixed.values()]
        if unknowns_in([equation.capacity, self.k, self.L[len(sources) :], supplied]):
            raise InputError(
                "only sorbed and a source can hold u; for any other nonlinear term, write the "
                "forms of a NonlinearFractionalProblem"
            )
        self.L += inside.listed()
        if volumes := equation.volumes:
            self.L += [*((vector, None) for vector in volumes.production()), *volumes.sources()]

    @property
    def c(self) -> ufl.Form:
        """The form of the capacity."""
        if self._equation.is_monotone:
            raise InputError(
                "the monotone scheme changes the matrices, not the forms, so a problem of your own "
                "would not have it; use problem(), or leave the scheme out"
            )
        if self._equation.sorbed is not None:
            raise InputError("the sorbed mass is in no bilinear form; use problem()")
        if self._equation.volumes is not None:
            raise InputError("the model's mixed volumes are in no form; use problem()")
        return self._equation.storage(1)

    @c.setter
    def c(self, form: ufl.Form) -> None:
        raise InputError(
            "problem() makes c from the capacity, so it cannot be replaced; give your own form to "
            "fd.FractionalProblem(c, transport.k, transport.L, bcs=transport.bcs, ...)"
        )

    def __repr__(self) -> str:
        equation = self._equation
        dofmap, listed = self.function_space.dofmap, equation.boundaries.keys() - {UNLISTED}
        flow = "diffusion" if equation.stages[0].velocity is None else "advection and diffusion"
        return (
            f"<Transport: {flow}, degree {equation.degree}, {dofmap.index_map.size_global:,} "
            f"unknowns, {len(listed)} boundary condition(s)>"
        )

    def problem(
        self,
        *,
        u0: Initial | None = None,
        v0: Initial = 0,
        order: float | Mapping[Any, float] | None = None,
        memory: Memory | Mapping[Any, Memory] | None = None,
        decay: float | Mapping[Any, float] = 0,
        trapping: bool | None = None,
        space_power: float = 1,
    ) -> FractionalProblem:
        """The problem of these forms. Each solve also interpolates the Dirichlet values anew.

        ``order``, ``memory`` and ``decay`` may differ by region, as in ``{"clay": 0.4, None: 1}``.
        The keys are groups of cells, and ``None`` is all other cells, whose decay is 0 by default.

        Args:
            u0: The initial value, as in :class:`~fracdolfinx.FractionalProblem`. So are ``v0``,
                ``order``, ``memory``, ``decay`` and ``space_power``. By default it is 0, or that
                of the flow's transport model.
            trapping: Likewise, but it is True by default with a ``flow``. Without one it is False,
                and must be stated where that would move mass by itself or fail to keep it.
        """
        formulation = formulation_of(
            self,
            u0=u0,
            v0=v0,
            order=order,
            memory=memory,
            decay=decay,
            trapping=trapping,
            space_power=space_power,
        )
        return problem_of(statement_for(formulation))

    def mass(self, region: Any = None) -> ufl.Form | Callable[[float], ufl.Form]:
        """The form of ∫ capacity · u, over the mesh or a group of cells, for ``functional``.

        It includes any sorbed mass, and is then a scalar form. Where a flow's saturated thickness
        changes, it is a function that gives the form for a time.
        """
        equation = self._equation

        def at(t: float) -> ufl.Form:
            (dissolved, *sorbed), v = equation.masses(region, t), equation.v
            if not sorbed:
                return dissolved
            one, u = fem.Constant(equation.mesh, 1.0), Unknown(equation.mesh)
            return ufl.replace(dissolved, {v: u}) + ufl.replace(sorbed[0], {v: one})

        return at if equation.has_changing_saturation else at(0.0)

    def flux_averaged(self) -> Any:
        """The expression ``u − velocity·D∇u / |velocity|²``, for ``probe``."""
        equation = self._equation
        if equation.stages[0].velocity is None:
            raise InputError("a flux-averaged concentration needs a velocity")
        return equation.by_stage(
            lambda stage: (
                equation.u
                - ufl.dot(stage.velocity, stage.diffusion * ufl.grad(equation.u))
                / _fields.speed(stage.velocity) ** 2
            )
        )

    def flux(self, solution: FractionalSolution, on: Any, times: ArrayLike) -> np.ndarray:
        """The outward flux through a boundary, or that across a MODFLOW model's line.

        On a Dirichlet boundary it comes from the discrete balance, and needs positive times.

        Args:
            solution: That of this transport's problem.
            on: A group, a list of groups, ``"all"``, or a function of x that is true on the
                boundary.
            times: Any number of times, in any order.

        Returns:
            An array [time].
        """
        if solution.function_space != self.function_space:
            raise InputError(
                "this is not a solution of this transport; of a chain, give chain.part(solution, "
                "name) to that species' own"
            )
        if trajectory_of(solution).amount != "resident":
            raise InputError("a flux takes the solution itself, not its immobile or total amount")
        with solution.as_solved():
            return self._balance.flux(solution, on, times)

    def pumped(self, well: str) -> ufl.Form | Stages | ExtraMean:
        """The form of the concentration in a well's water, for ``functional``.

        While the well does not pump, it is the mean over its screen. Of a MODFLOW model, it also
        reads an observation, and a lake, a reach or a borehole that is a mixed volume.
        """
        equation = self._equation
        screens = equation.water.screens if equation.water else {}
        named = equation.solute.volumes.named if equation.solute.volumes else {}
        if well in named:
            return ExtraMean(named[well])
        if equation.water is None or well not in screens:
            known = [*dict.fromkeys([*screens, *named])] or "none"
            raise InputError(f"there is no well {well!r}; the flow has {known}")
        forms = [
            density * equation.v * equation.dx for density in equation.water.screen_densities(well)
        ]
        return Stages(equation.water.starts, forms) if len(forms) > 1 else forms[0]

    def budget(
        self,
        solution: FractionalSolution,
        times: ArrayLike,
        *,
        fluxes: Mapping[str, Any] | None = None,
        region: Any = None,
    ) -> dict[str, np.ndarray]:
        """Masses at each time. They are true masses under every memory, each found by itself.

        The keys are ``mobile`` and ``immobile``; the sums ``entered``, ``left`` and ``decayed``
        since t = 0; and ``discrepancy``, by which these miss the initial mass. The net mass that
        has left by each well follows.

        Args:
            solution: That of this transport's problem.
            times: In any order.
            fluxes: Names for parts of the boundary, whose net masses then follow too.
            region: A group of cells. There are then only ``mobile``, ``immobile`` and ``decayed``.

        Returns:
            An array [time] for each key.
        """
        (budget,) = budgets_of(solution, [self._balance.ledger(fluxes or {})], times, region)
        return budget


def formulation_of(
    transport: Transport,
    *,
    u0: Initial | None,
    order: float | Mapping[Any, float] | None,
    memory: Memory | Mapping[Any, Memory] | None,
    decay: float | Mapping[Any, float],
    trapping: bool | None,
    v0: Initial = 0,
    space_power: float = 1,
    chain: Sequence[tuple[Transport, Initial | None]] = (),
) -> Formulation:
    """From the arguments of :meth:`Transport.problem`.

    A ``chain`` has all species, each with its u0.
    """
    equation, loads, balance, clock = parts_of(transport)
    if equation.across is not None and not is_uniform([u0, v0]):
        raise InputError(
            "the model is a vertical section, across which its own solute is uniform; for a u0 "
            'that varies, give the flow as model.without("ic")'
        )
    u0, v0 = loads.placed(transport._u0 if u0 is None else u0), loads.placed(v0)
    terms = terms_by_region(equation.data, equation.storage, order, memory, decay)
    if trapping is None:
        species = chain or [(transport, u0)]
        equations = [parts_of(own).equation for own, _ in species]
        trapping = default_trapping(
            equations,
            terms,
            [(0 if start is None else start, own.L) for own, start in species],
            holds_time=any(own._changes.exist for own, _ in species),
        )
    computed = [] if equation.water is None else [equation.water]
    sorbing = (
        []
        if equation.sorbed is None
        else terms_by_region(equation.data, equation.sorption, order, memory, decay)
    )
    if volumes := equation.volumes:
        everywhere = decay.get(None, 0) if isinstance(decay, Mapping) else decay
        nothing = equation.storage(fem.Constant(equation.mesh, 0.0))
        terms.append(Term(nothing, Mixed(volumes.has_domains), decay=everywhere))
    checks = [*balance.checks(), transport._changes.check]
    return Formulation(
        terms=terms,
        sorbed=[term.form for term in sorbing],
        extra=volumes.equations(equation.starts) if volumes else None,
        k=transport.k,
        L=transport.L,
        u0=u0,
        v0=v0,
        bcs=transport.bcs,
        trapping=trapping,
        clock=clock,
        space_power=space_power,
        scheme=Scheme(
            is_monotone=equation.is_monotone,
            updates=loads.updates,
            inputs=loads.inputs,
            computed=computed,
            checks=checks,
            has_penalty=equation.solute.has_penalty,
        ),
    )


def share_breaks(transports: Sequence[Transport]) -> None:
    """Collective. Let each jump wherever any does, so that all have the same unknowns."""
    equations = [transport._equation for transport in transports]
    if breaks := [own.is_break for own in equations if own.is_break is not None]:
        anywhere = np.any(breaks, axis=0)
        for transport, equation in zip(transports, equations, strict=True):
            is_same = equation.is_break is not None and np.array_equal(equation.is_break, anywhere)
            if equation.across is not None or not equation.mesh.comm.allreduce(is_same, MPI.LAND):
                equation.across = None
                equation.break_at(anywhere)
                transport._write_forms()


class Parts(NamedTuple):
    """What a chain of species needs of each one's Transport."""

    equation: Equation
    loads: LoadBuilder
    balance: Balance
    clock: Clock


def parts_of(transport: Transport) -> Parts:
    return Parts(transport._equation, transport._loads, transport._balance, transport._clock)
