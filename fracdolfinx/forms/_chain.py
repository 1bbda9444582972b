"""Species that decay into one another, as one problem.

Their masses m obey dm/dt = −Λ m, wherever they are held, so s becomes s I + Λ in the memory. At
order 1 that puts Λ's other entries into K. Otherwise Λ = S D S⁻¹, and the equations are multiplied
by S⁻¹: each row then has one decay, as a term does, while the unknowns stay the concentrations.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from fracdolfinx import _checks
from fracdolfinx._errors import InputError
from fracdolfinx._problem import (
    FractionalProblem,
    after_each_solve,
    before_each_solve,
    forms_of,
    keep_with_each_solution,
)
from fracdolfinx._solution import FractionalSolution, reduction_of
from fracdolfinx._space.arguments import Initial, Quantity
from fracdolfinx._space.interpolation import interpolator
from fracdolfinx._space.rows import in_trial_function
from fracdolfinx._space.terms import (
    Injection,
    PlacedMass,
    PointMass,
    SpreadMass,
    Stages,
    Term,
    as_memory,
    as_spread,
    staged,
)
from fracdolfinx._temporal.storage import Memory, StorageLaw
from fracdolfinx.forms._boundary import SharedFacets
from fracdolfinx.forms._budget import Accounts, Modes, in_region
from fracdolfinx.forms._regions import terms_by_region
from fracdolfinx.forms._transport import Transport, parts_of

_DISTINCT = 1e-3  # of the larger decay; S⁻¹ magnifies errors by the inverse of this


@dataclass(frozen=True, eq=False)
class Species:
    """One member of a :class:`Chain`.

    Attributes:
        name: What its results are called.
        transport: Its equation, whose capacity includes its retardation, with its own data.
        decay: The rate at which it decays, dissolved and sorbed alike.
        parent: The name of an earlier species from which it is made.
        mass_yield: The mass that is made for each mass of the parent that decays.

    Example:
        >>> line = fd.meshes.interval(1.0, 20)
        >>> box = fd.forms.Transport(line, diffusion=1.0)
        >>> parent = fd.forms.Species("PCE", box, decay=1.0)
        >>> daughter = fd.forms.Species("TCE", box, parent="PCE", mass_yield=0.79)
        >>> daughter.parent, daughter.decay
        ('PCE', 0.0)
    """

    name: str
    transport: Transport
    _: KW_ONLY
    decay: float = 0.0
    parent: str | None = None
    mass_yield: float = 1.0


class Chain:
    """Species in chains and branches, on one mesh and under one memory. Every call is collective.

    Attributes:
        function_space: It has a component for each species.

    Args:
        species: Each parent comes before its daughters.

    Example:
        >>> line = fd.meshes.interval(1.0, 20)
        >>> box = fd.forms.Transport(line, diffusion=1.0)
        >>> parent = fd.forms.Species("PCE", box, decay=1.0)
        >>> daughter = fd.forms.Species("TCE", box, parent="PCE", mass_yield=0.79)
        >>> chain = fd.forms.Chain([parent, daughter])
        >>> solution = chain.problem(u0={"PCE": 1.0}, order=1).solve((1, 50))
        >>> solution.probe([0.5], [50]).round(6).clip(0)  # [time, point, species]
        array([[[0.  , 0.79]]])
    """

    def __init__(self, species: Sequence[Species]) -> None:
        self._species, self._names = list(species), [item.name for item in species]
        if not species or len(set(self._names)) < len(species):
            raise InputError("a chain needs one species or more, each with a name of its own")
        self._spaces = [item.transport.function_space for item in species]
        self._parts = [parts_of(item.transport) for item in species]
        kinds = {
            (V.ufl_domain(), V.ufl_element(), p.equation.is_monotone)
            for V, p in zip(self._spaces, self._parts, strict=True)
        }
        times = {
            id(part.clock.time): part.clock.time
            for part in self._parts
            if part.clock.time is not None
        }
        if len(kinds) > 1 or len(times) > 1:
            raise InputError("all species need the same mesh, degree, scheme and Constant for time")
        self._time, V = next(iter(times.values()), None), self._spaces[0]
        element = "Lagrange", V.ufl_element().degree, (len(species),)
        self.function_space = fem.functionspace(V.mesh, element)
        self._decays = [
            _checks.non_negative(item.decay, f"the decay of {item.name}") for item in species
        ]
        self._parents = [self._parent(number) for number in range(len(species))]

    def __repr__(self) -> str:
        return f"<Chain: {', '.join(self._names)}>"

    def problem(
        self,
        *,
        u0: Mapping[str, Initial] | None = None,
        order: float | Mapping[Any, float] | None = None,
        memory: Memory | Mapping[Any, Memory] | None = None,
        decay: float | Mapping[Any, float] = 0,
    ) -> FractionalProblem:
        """As :meth:`Transport.problem`, with an initial value for some species by name.

        ``decay`` removes all species alike, and makes none. ``tol`` holds for each species against
        its own size. For another memory, make a new problem.
        """
        by_species = [
            terms_by_region(part.equation.data, part.equation.storage, order, memory, decay)
            for part in self._parts
        ]
        is_classical = _is_classical([StorageLaw(as_memory(term.memory)) for term in by_species[0]])
        if not all(isinstance(term.memory, Memory) for term in by_species[0]):
            raise InputError("a chain's equations depend on its order, so give a plain number")
        mixing = np.linalg.inv(self._modes(is_classical=is_classical).eigenvectors)  # S⁻¹
        terms = [
            Term(
                sum(
                    self._mixed(own[region].form, j, mixing[:, j] * (np.arange(len(mixing)) == i))
                    for j, own in enumerate(by_species)
                    if mixing[i, j]
                ),
                term.memory,
                decay=term.decay + self._decays[i],
            )
            for i in range(len(mixing))
            for region, term in enumerate(by_species[0])
        ]
        updates = [update for part in self._parts for update in part.loads.updates]
        problem = FractionalProblem(
            terms,
            self._stiffness(mixing, is_classical=is_classical),
            [
                self._load(load, j, mixing[:, j])
                for j, s in enumerate(self._species)
                for load in s.transport.L
            ],
            u0=self._initial(u0 or {}, mixing, updates),
            bcs=self._conditions(updates, is_classical=is_classical),
            time=self._time,
        )
        before_each_solve(problem, updates)
        for number, part in enumerate(self._parts):
            if part.equation.water is not None:
                keep_with_each_solution(problem, part.equation.water)
            for review in part.balance.checks():
                after_each_solve(problem, partial(review, species=number))
        forms = forms_of(problem)
        forms.is_chain = True
        forms.monotone = mixing if self._parts[0].equation.is_monotone else None
        return problem

    def part(self, solution: FractionalSolution, name: str) -> SpeciesSolution:
        """One species, to be read with its own Transport's ``mass``, ``flux`` and the like."""
        index = self._index(name)
        return SpeciesSolution(
            solution, self._spaces[index], index, self._modes_of(solution).eigenvectors[index]
        )

    def budget(
        self,
        solution: FractionalSolution,
        times: ArrayLike,
        *,
        fluxes: Mapping[str, Any] | None = None,
        region: Any = None,
    ) -> dict[str, dict[str, np.ndarray]]:
        """For each species, :meth:`Transport.budget`. What its parent makes counts as entered."""
        ledgers = [part.balance.ledger(fluxes or {}) for part in self._parts]
        accounts = Accounts(solution, ledgers, self._modes_of(solution), _checks.times(times))
        with solution.as_solved():
            if region is None:
                return dict(zip(self._names, accounts.budgets(), strict=True))
            held = accounts.held(region).swapaxes(0, 1)
        return dict(zip(self._names, map(in_region, held), strict=True))

    def _index(self, name: str) -> int:
        if name not in self._names:
            raise InputError(f"there is no species {name!r}; the chain has {self._names}")
        return self._names.index(name)

    def _parent(self, number: int) -> tuple[int, float] | None:
        item = self._species[number]
        if item.parent is None:
            return None
        if item.parent not in self._names[:number]:
            raise InputError(
                f"the parent {item.parent!r} of {item.name!r} must be listed before it"
            )
        return self._index(item.parent), _checks.non_negative(item.mass_yield, "a yield")

    def _modes_of(self, solution: FractionalSolution) -> Modes:
        laws = reduction_of(solution).model.laws
        return self._modes(is_classical=_is_classical([StorageLaw(law.memory) for law in laws]))

    def _modes(self, *, is_classical: bool) -> Modes:
        """Column i of S is the eigenvector of Λ for the decay λ_i (Bateman).

        S_ji = y_j λ_p S_pi / (λ_j − λ_i), where p is the parent of j and y_j the yield from it.
        """
        eigenvectors, decays = np.eye(len(self._names)), self._decays
        for j, parent in enumerate([] if is_classical else self._parents):
            made = (
                parent[1] * decays[parent[0]] * eigenvectors[parent[0]]
                if parent
                else 0 * eigenvectors[0]
            )
            for i in np.flatnonzero(made).tolist():
                if abs(decays[j] - decays[i]) < _DISTINCT * max(decays[i], decays[j]):
                    raise InputError(
                        f"under a memory, {self._names[j]} and its ancestor {self._names[i]} need "
                        f"decays that differ by {_DISTINCT:.1%} or more; change one slightly"
                    )
                eigenvectors[j, i] = made[i] / (decays[j] - decays[i])
        return Modes(eigenvectors, self._parents, decays)

    def _mixed(self, item: Any, species: int, factors: np.ndarray) -> Any:
        """A species' form, as a part of each equation times its factor."""
        trial, tests = (
            ufl.TrialFunction(self.function_space)[species],
            ufl.TestFunction(self.function_space),
        )
        mesh, V = self.function_space.mesh, self._spaces[species]
        test = sum(
            fem.Constant(mesh, factor) * tests[i] for i, factor in enumerate(factors) if factor
        )
        return ufl.replace(item, {ufl.TestFunction(V): test, ufl.TrialFunction(V): trial})

    def _stiffness(self, mixing: np.ndarray, *, is_classical: bool) -> Stages:
        ks = [staged(item.transport.k) for item in self._species]
        shared = SharedFacets(
            self.function_space.mesh, [part.equation.owners for part in self._parts]
        )
        made = []
        for j, parent in enumerate(self._parents if is_classical else []):
            if parent and (rate := parent[1] * self._decays[parent[0]]):
                made.append(
                    self._mixed(
                        self._parts[parent[0]].equation.storage(1), parent[0], -rate * mixing[j]
                    )
                )
        starts = sorted({start for k in ks for start in k.starts})
        forms = [
            [self._mixed(shared.form(k.after(t), j), j, mixing[:, j]) for j, k in enumerate(ks)]
            for t in starts
        ]
        return Stages(starts, [sum([*own, *made]) for own in forms])

    def _load(self, load: Any, species: int, factors: np.ndarray) -> Any:
        def mixed(value: Any) -> Any:
            if isinstance(value, PointMass):
                return self._point_mass([(value, factors)], species)
            return self._mixed(value, species, factors)

        form, signal = (load.form, load.signal) if isinstance(load, Injection) else load
        stages = Stages(staged(form).starts, [*map(mixed, staged(form).values)])
        return Injection(stages, signal) if isinstance(load, Injection) else (stages, signal)

    def _point_mass(self, masses: list[tuple[PointMass, np.ndarray]], species: int) -> SpreadMass:
        first, tests = as_spread(masses[0][0]), ufl.TestFunction(self.function_space)
        vector = sum(item.mass * ufl.as_vector(factors.tolist()) for item, factors in masses)
        own = ufl.TestFunction(self._spaces[species])
        test = first.test and ufl.as_vector([ufl.replace(first.test, {own: v}) for v in tests])
        return SpreadMass(first.point, vector, first.fractions, test)

    def _initial(
        self, given: Mapping[str, Initial], mixing: np.ndarray, updates: list[Callable[[], object]]
    ) -> Initial:
        values = {self._index(name): value for name, value in given.items()}
        values = {
            j: self._parts[j].loads.placed(v)
            for j, v in values.items()
            if not (np.isscalar(v) and v == 0)
        }
        if points := [(v, mixing[:, j]) for j, v in values.items() if isinstance(v, PointMass)]:
            if (
                len(points) < len(values)
                or np.ptp([np.ravel(v.point) for v, _ in points], axis=0).any()
            ):
                raise InputError(
                    "initial point masses must all be in one place, with no field beside"
                )
            return self._point_mass(points, min(values))
        forms, field = [], fem.Function(self.function_space)
        for j, value in values.items():
            if isinstance(value, PlacedMass):
                forms.append(self._mixed(value.form, j, mixing[:, j]))
                continue
            update, c = (
                interpolator(value, self._spaces[j], "u0"),
                self._parts[j].equation.storage(1),
            )
            forms.append(self._mixed(ufl.replace(c, {c.arguments()[1]: update()}), j, mixing[:, j]))
            updates.append(partial(_copy, update, field.x.array[j :: len(mixing)]))
        return (
            PlacedMass(sum(forms))
            if any(isinstance(v, PlacedMass) for v in values.values())
            else field
        )

    def _conditions(self, updates: list[Callable[[], object]], *, is_classical: bool) -> list[Any]:
        conditions, fixed, count = [], [], len(self._names)
        for j, (item, V) in enumerate(zip(self._species, self._spaces, strict=True)):
            fixed.append(
                {dof for bc, _ in item.transport.bcs for dof in bc.dof_indices()[0].tolist()}
            )
            for bc, signal in item.transport.bcs:
                values, dofs = fem.Function(V), np.array(bc.dof_indices()[0])
                updates.append(partial(bc.set, values.x.array))
                pairs = [count * dofs + j, dofs]
                conditions.append(
                    (fem.dirichletbc(values, pairs, self.function_space.sub(j)), signal)
                )
        differ = any(own != fixed[0] for own in fixed)
        if self.function_space.mesh.comm.allreduce(int(differ)) and not is_classical:
            raise InputError("under a memory, all species need their values on the same boundaries")
        return conditions


@dataclass(frozen=True, eq=False)
class SpeciesSolution:
    """One species of a chain's solution. Its methods are those of a ``FractionalSolution``.

    Example:
        >>> line = fd.meshes.interval(1.0, 20)
        >>> box = fd.forms.Transport(line, diffusion=1.0)
        >>> parent = fd.forms.Species("PCE", box, decay=1.0)
        >>> daughter = fd.forms.Species("TCE", box, parent="PCE", mass_yield=0.79)
        >>> chain = fd.forms.Chain([parent, daughter])
        >>> solution = chain.problem(u0={"PCE": 1.0}, order=1).solve((1, 50))
        >>> chain.part(solution, "TCE").functional(box.mass(), [1, 50]).round(4)
        array([0.4994, 0.79  ])
    """

    _whole: FractionalSolution
    function_space: fem.FunctionSpace
    _index: int
    _shape: np.ndarray  # the species' equation, from those of the modes

    def __call__(self, t: float) -> fem.Function:
        function = fem.Function(self.function_space, name="u")
        function.x.array[:] = self._whole(t).x.array[self._index :: len(self._shape)]
        return function

    def probe(self, points: ArrayLike, times: ArrayLike, expression: Quantity = None) -> np.ndarray:
        """Values as [time, point]."""
        return self._whole.probe(points, times, self._expressions(expression))

    def probe_error(
        self, points: ArrayLike, times: ArrayLike, expression: Quantity = None
    ) -> np.ndarray:
        """An estimate of their errors."""
        return self._whole.probe_error(points, times, self._expressions(expression))

    def functional(self, M: ufl.Form | Stages, times: ArrayLike) -> np.ndarray:
        """A linear form of this species at each time."""
        stages = staged(M)
        return self._whole.functional(
            Stages(stages.starts, [*map(self._lifted, stages.values)]), times
        )

    def dirichlet_flux(self, weight: fem.Function, times: ArrayLike) -> np.ndarray:
        """The outward flux that holds the Dirichlet values, where ``weight`` is 1."""
        whole = fem.Function(self._whole.function_space)
        whole.x.array[:] = np.outer(weight.x.array, self._shape).ravel()
        return self._whole.dirichlet_flux(whole, times)

    def as_solved(self) -> AbstractContextManager[None]:
        """In a ``with`` block, the chain's Constants and Functions are as at the solve."""
        return self._whole.as_solved()

    def _expressions(self, expression: Quantity) -> Stages:
        stages = staged(expression)
        own = (in_trial_function(self.function_space, item) for item in stages.values)
        return Stages(stages.starts, [*map(self._lifted, own)])

    def _lifted(self, linear: Any) -> Any:
        component = ufl.TestFunction(self._whole.function_space)[self._index]
        return ufl.replace(
            linear, dict.fromkeys(ufl.algorithms.extract_arguments(linear), component)
        )


def _is_classical(laws: Sequence[StorageLaw]) -> bool:
    return all(law.caputo_order == 1 for law in laws)


def _copy(update: Callable[[], fem.Function], target: np.ndarray) -> None:
    target[:] = update().x.array
