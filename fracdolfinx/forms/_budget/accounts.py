"""The budget of mass: what is held, and what has entered, left and decayed, each by itself.

Let j(s) be the memory's factor on injected mass, g and h its other two, and λ the decay. Tested
with 1, the equation of one species says (s + λ) m̂ − m(0) = injections − (outflows − sources) / j,
where m is the total mass. So all are sums over time under a kernel. In a chain, λ and the factors
are triangular matrices, whose entries are the laws of its terms.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from fracdolfinx import _checks
from fracdolfinx._errors import InputError
from fracdolfinx._solution import FractionalSolution, readers_of, scalars_of, trajectory_of
from fracdolfinx._space.arguments.clock import Clock
from fracdolfinx._space.arguments.kinds import as_signal, is_pair
from fracdolfinx._space.arguments.terms import Injection, Stages, staged
from fracdolfinx._space.elements.assembly import linear_reader
from fracdolfinx._space.elements.blocks import Blocks
from fracdolfinx._space.elements.cells import by_cell
from fracdolfinx._space.elements.rows import owned_size
from fracdolfinx._temporal.accumulation import Kernel, accumulated_data
from fracdolfinx._temporal.data.drive import Drive
from fracdolfinx._temporal.data.separation import separate
from fracdolfinx._temporal.inversion.piecewise import Piecewise, interval_of
from fracdolfinx._temporal.laws.storage import (
    Laws,
    StorageLaw,
    lineages_of,
    own_laws,
    weigh_fluxes_alike,
)
from fracdolfinx._temporal.spans import Span
from fracdolfinx.forms._budget.sums import Sums

TOTALS = ("mobile", "immobile", "entered", "left", "decayed", "discrepancy")
REACTION = "reaction"  # the key of the passage that counts as decay


@dataclass(frozen=True)
class Passage:
    """One way in or out. Its net sum so far counts as entered or as left, by its sign.

    Attributes:
        outflow: From a stage's start to a linear form for what leaves, or to None.
        inflows: Loads, as a problem takes them.
        kinetics: A source that holds u. What it takes has decayed, and what it gives has entered.
        fixed: The weight of a Dirichlet flux that belongs to it.
        column: The name under which it is also shown by itself.
        counts: False for a named flux, which is a part of other passages.
    """

    outflow: Callable[[float], ufl.Form | None] = lambda start: None
    inflows: Sequence[Any] = ()
    fixed: fem.Function | None = None
    column: str | None = None
    counts: bool = True
    kinetics: tuple[Stages, Any] | None = None


class Ledger(NamedTuple):
    """One species: its space, its passages, and the forms of its mobile mass in a region."""

    space: fem.FunctionSpace
    clock: Clock
    passages: dict[Hashable, Passage]
    masses: Callable[[Any], list[ufl.Form]]


class Held(NamedTuple):
    """Masses, each as [species, time]. ``made`` is what a species has gained from its parent."""

    mobile: np.ndarray
    total: np.ndarray
    decayed: np.ndarray
    made: np.ndarray


def budgets_of(
    solution: FractionalSolution, ledgers: Sequence[Ledger], times: ArrayLike, region: Any
) -> list[dict[str, np.ndarray]]:
    """The columns for each species, in the whole mesh or in a region."""
    accounts = _Accounts(solution, ledgers, _checks.times(times))
    with solution.as_solved():
        if region is None:
            return accounts.budgets()
        return [
            {"mobile": mobile, "immobile": total - mobile, "decayed": decayed}
            for mobile, total, decayed, _ in zip(*accounts.held(region), strict=True)
        ]


def check_mass_is_kept(laws: Laws) -> None:
    """Refuse laws under which there is no budget. This needs no solve."""
    if any(law.oscillates for law in laws):
        raise InputError("above order 1 mass is no conserved quantity, so there is no budget")
    if any(law.has_variable_order for law in laws):
        raise InputError("under an order that changes, mass is not kept, so there is no budget")
    species = {lineage.species for lineage in lineages_of(laws)}
    if not all(weigh_fluxes_alike(own_laws(laws, index)) for index in species):
        raise InputError(
            "the regions' memories or decays weigh a flux differently, so mass is not kept and "
            "has no budget; set trapping to true to keep it"
        )


class _Accounts:
    """Reads the budgets of a solution whose components are the species of some ledgers."""

    def __init__(
        self, solution: FractionalSolution, ledgers: Sequence[Ledger], times: np.ndarray
    ) -> None:
        self._solution, self._ledgers, self._times = solution, ledgers, times
        self._trajectory, self._count = trajectory_of(solution), len(ledgers)
        self._timeline, self._comm = self._trajectory.timeline, ledgers[0].space.mesh.comm
        self._laws, self._lineages = self._trajectory.laws, lineages_of(self._trajectory.laws)
        if readers_of(solution).species is not None:
            raise InputError(
                "a species gains mass from its parent, so ask the chain for its budget"
            )
        if self._trajectory.amount != "resident":
            raise InputError("a budget takes the solution itself, not its immobile or total amount")
        check_mass_is_kept(self._laws)
        self._initial_loads = self._trajectory.initial_loads()
        for law, load in zip(self._laws, self._initial_loads, strict=True):
            if law.decay and law.starts_without_bound and self._comm.allreduce(int(load.any())):
                raise InputError(
                    f"under {law.memory}, immobile water in equilibrium with u0 holds mass without "
                    'bound, so what decays of it has no value; start it "empty", or take a memory '
                    "with a cut-off, such as Tempered or an exchange at a bounded ratio"
                )
        shares = readers_of(solution).shares
        self._shares = shares[0].cells if shares else None
        self._sums = [Sums(solution, x.space, j, self._count) for j, x in enumerate(ledgers)]

    def budgets(self) -> list[dict[str, np.ndarray]]:
        """For each species, the totals and then the named columns."""
        mobile, total, decayed, made = self.held(None)
        initial, outflows = self._initial_masses(), self._outflows()
        passages = {key: p for ledger in self._ledgers for key, p in ledger.passages.items()}
        found = []
        for j in range(self._count):
            counted = [outflows[k][j] for k, p in passages.items() if p.counts and k != REACTION]
            reacted = [outflows[key][j] for key, passage in passages.items() if passage.kinetics]
            entered = made[j] - np.minimum(counted + reacted, 0).sum(axis=0)
            left = np.maximum(counted, 0).sum(axis=0)
            lost = decayed[j] + (outflows[REACTION][j] if REACTION in outflows else 0)
            lost = lost + np.maximum(reacted, 0).sum(axis=0)
            discrepancy = total[j] + left + lost - entered - initial[j]
            totals = mobile[j], total[j] - mobile[j], entered, left, lost, discrepancy
            columns = dict(zip(TOTALS, totals, strict=True))
            for key, passage in passages.items():
                if passage.column is not None:
                    columns[passage.column] = columns.get(passage.column, 0) + outflows[key][j]
            found.append(columns)
        return found

    def held(self, region: Any) -> Held:
        mobile = np.array([self._mobile(j, region) for j in range(self._count)])
        total, decayed, made = np.zeros((3, *mobile.shape))
        for part in sorted({lineage.region for lineage in self._lineages}):
            terms = [t for t, lineage in enumerate(self._lineages) if lineage.region == part]
            forms = {
                self._lineages[t].species: self._mass_forms(t, region)
                for t in terms
                if not self._laws[t].is_ingrowth
            }
            left_over = stored = self._masses(terms, forms, "held")
            if any(self._laws[t].decay for t in terms):
                stored = self._masses(terms, forms, "stored")
            lost, gained = self._decayed_and_made(terms, stored - left_over)
            total, decayed, made = total + left_over, decayed + lost, made + gained
        if region is None:
            total[:, self._times == 0] = self._initial_masses()[:, None]
        return Held(mobile, total if any(map(_has_store, self._laws)) else mobile, decayed, made)

    def _mobile(self, species: int, region: Any) -> np.ndarray:
        V, times = self._solution.function_space, self._times
        test = ufl.TestFunction(V)[species] if V.value_shape else ufl.TestFunction(V)
        dissolved, *sorbed = self._ledgers[species].masses(region)
        found = self._solution.functional(
            ufl.replace(dissolved, {dissolved.arguments()[0]: test}), times
        )
        return sum(
            (scalars_of(self._solution, form, times, species, "sorbed") for form in sorbed), found
        )

    def _masses(
        self, terms: list[int], forms: dict[int, list[ufl.Form]], gives: Literal["held", "stored"]
    ) -> np.ndarray:
        """For the terms of one memory, as [species, time]. ``forms`` read the mobile masses."""
        found, initial = (
            np.zeros((self._count, len(self._times))),
            self._trajectory.initial_fields(),
        )
        for term in terms:
            kernel, (species, origin, *_) = Kernel(self._laws[term], gives), self._lineages[term]
            sums, own = self._sums[origin], forms[origin]
            found[species] += sums.summed(staged(own).after, self._times, kernel).sum(axis=1)
            if start := sum(sums.at_start(form, initial[term]) for form in own):
                found[species] += start * kernel.of_initial_value(self._times, self._timeline.tol)
        return found

    def _decayed_and_made(
        self, terms: list[int], missing: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each species is ``missing`` what has decayed of it, less what its parent has made."""
        decayed, made = np.zeros((2, *missing.shape))
        for species in range(self._count):
            own = [t for t in terms if self._lineages[t].species == species]
            for from_parent in (x for t in own if len((x := self._lineages[t]).births) == 1):
                (birth,), (decay,) = from_parent.births, from_parent.decays
                made[species] = birth / decay * decayed[from_parent.origin]
            if self._laws[own[0]].decay:
                decayed[species] = missing[species] + made[species]
        return decayed, made

    def _initial_masses(self) -> np.ndarray:
        loads, masses = self._initial_loads, np.zeros(self._count)
        for law, lineage, load in zip(self._laws, self._lineages, loads, strict=True):
            if not law.is_ingrowth:
                masses[lineage.species] += (1 + law.initial_store) * load.sum()
        return np.asarray(self._comm.allreduce(masses))

    def _outflows(self) -> dict[Hashable, np.ndarray]:
        """For each passage, the net mass that has left, as [species, time]."""
        shape = self._count, len(self._times)
        found = {key: np.zeros(shape) for ledger in self._ledgers for key in ledger.passages}
        for law, (species, origin, region, *_) in zip(self._laws, self._lineages, strict=True):
            # All regions weigh a flux alike, so the first serves.
            if region == 0 and not (kernel := Kernel(law)).is_zero:
                for key, net in self._carried(origin, kernel).items():
                    found[key][species] += net
        return found

    def _carried(self, species: int, kernel: Kernel) -> dict[Hashable, np.ndarray]:
        """The net flux of one species through each of its passages, summed under a kernel."""
        ledger, of_species, times = self._ledgers[species], self._sums[species], self._times
        passages = ledger.passages.values()
        sums = of_species.summed(lambda t: [p.outflow(t) for p in passages], times, kernel).T
        for passage, net in zip(passages, sums, strict=True):
            net -= sum(self._supplied(ledger, load, kernel) for load in passage.inflows)
            if passage.kinetics is not None:
                stages, signal = passage.kinetics
                each = Stages(stages.starts, [[form] for form in stages.values])
                net -= of_species.summed(each.after, times, kernel, as_signal(signal))[:, 0]
            if passage.fixed is not None:
                weight = of_species.spread(passage.fixed.x.array[: owned_size(ledger.space)])
                net += self._trajectory.imbalance(weight, times, kernel)
        return dict(zip(ledger.passages, sums, strict=True))

    def _supplied(self, ledger: Ledger, load: Any, kernel: Kernel) -> np.ndarray:
        """The mass that a load has brought."""
        if isinstance(load, Injection):
            if kernel.law and kernel.law.is_ingrowth:
                return np.zeros(len(self._times))
            load, kernel = (load.form, load.signal), Kernel()
        form, signal = load if is_pair(load) else (load, None)
        stages, signal, timeline = staged(form), as_signal(signal), self._timeline
        readers = [linear_reader(value, Blocks([ledger.space]), "L") for value in stages.values]
        span = Span(timeline.span.first, max(timeline.span.last, self._times.max()))

        def rate(t: float) -> np.ndarray:
            with ledger.clock.at(t):
                total = readers[interval_of(stages.starts, np.array(t))]().sum()
            return np.array([self._comm.allreduce(total) * signal(t)])

        if any(map(ledger.clock.is_in, stages.values)):
            switches = [
                *stages.starts,
                *signal.jumps(),
                *ledger.clock.switches(stages.values, span.last),
            ]
            parts = separate(rate, np.asarray, np.array(switches), span, timeline.tol, "L")
            drives = [(Drive(part, span, timeline.tol), size[0]) for part, size in parts]
        else:
            rates = self._comm.allreduce(np.array([read().sum() for read in readers]))
            steps = Piecewise.steps(np.array(stages.starts), rates)
            drives = [(Drive(signal, span, timeline.tol, steps), 1.0)] * bool(rates.any())
        sums = (
            size * accumulated_data(drive, self._times, kernel, timeline.tol)
            for drive, size in drives
        )
        return sum(sums, np.zeros(len(self._times)))

    def _mass_forms(self, term: int, region: Any) -> list[ufl.Form]:
        """Those of a species' mobile mass, on the cells of one of its own terms."""
        species = self._lineages[term].species
        forms = self._ledgers[species].masses(region)
        if self._shares is None:
            return forms
        (v,) = forms[0].arguments()
        share = by_cell(v.ufl_function_space().mesh, self._shares[term, :, species])
        return [ufl.replace(form, {v: share * v}) for form in forms]


def _has_store(law: StorageLaw) -> bool:
    """Whether it holds more than the mobile mass, as a Symbol with an h of its own does too."""
    return law.has_immobile_water or law.states_h
