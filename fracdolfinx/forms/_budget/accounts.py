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

from fracdolfinx import _checks, meshes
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
from fracdolfinx._temporal.data.drive import Drive, Signal
from fracdolfinx._temporal.data.separation import separate
from fracdolfinx._temporal.inversion.piecewise import Piecewise, interval_of
from fracdolfinx._temporal.laws.storage import (
    Laws,
    Mixed,
    StorageLaw,
    lineages_of,
    own_laws,
    weigh_fluxes_alike,
)
from fracdolfinx._temporal.spans import Span
from fracdolfinx.forms._budget.scales import Scales, scales_of, scales_within
from fracdolfinx.forms._budget.sums import Forms, Linear, Sums
from fracdolfinx.forms._equation.equation import Equation

TOTALS = ("mobile", "immobile", "entered", "left", "decayed", "discrepancy")
# The key of the passage that also gets what a changing saturation brings and takes.
BY_STORAGE = "drawn", "storage"


@dataclass(frozen=True)
class Passage:
    """One way in or out. Its net sum so far counts as entered or as left, by its sign.

    Attributes:
        outflow: From a stage's start to a linear form for what leaves, or to None.
        inflows: Loads, as a problem takes them.
        kinetics: A source that holds u.
        fixed: The weight of a Dirichlet flux that belongs to it.
        holds: Stages of the model's cells that it holds at a fixed value. What they gain by it is
            the difference of two huge terms, so it is found from their own balance instead.
        column: The name under which it is also shown by itself.
        counts_as: What a ``"reaction"`` takes has decayed, and what it gives has entered. All of a
            ``"decay"`` has decayed. A ``"part"`` of others, as a named flux is, is left out.
        within: For those two kinds, from some cells to the passage in them alone.
    """

    outflow: Callable[[float], Linear] = lambda start: None
    inflows: Sequence[Any] = ()
    fixed: fem.Function | None = None
    column: str | None = None
    counts_as: Literal["way", "reaction", "decay", "part"] = "way"
    kinetics: tuple[Stages, Any] | None = None
    holds: Stages | None = None
    within: Callable[[np.ndarray], Passage] | None = None


class Ledger(NamedTuple):
    """Of one species."""

    equation: Equation
    clock: Clock
    passages: dict[Hashable, Passage]

    @property
    def space(self) -> fem.FunctionSpace:
        return self.equation.function_space


class Held(NamedTuple):
    """Masses, each as [species, time].

    Attributes:
        made, wetted: What a species has gained from its parent, and by changes of the saturation.
    """

    mobile: np.ndarray
    total: np.ndarray
    decayed: np.ndarray
    made: np.ndarray
    wetted: np.ndarray


def budgets_of(
    solution: FractionalSolution, ledgers: Sequence[Ledger], times: ArrayLike, region: Any
) -> list[dict[str, np.ndarray]]:
    """The columns for each species, in the whole mesh or in a region."""
    times = _checks.times(times)
    accounts = _Accounts(solution, ledgers, times, scales_of(ledgers[0].equation, times.max()))
    with solution.as_solved():
        return accounts.budgets() if region is None else accounts.in_region(region)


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
        self,
        solution: FractionalSolution,
        ledgers: Sequence[Ledger],
        times: np.ndarray,
        scales: Scales,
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
        self._scales = scales
        if len(self._scales.starts) > 1 and not all(law.traps for law in self._laws):
            raise InputError(
                "where the saturation or the fixed cells change, this memory keeps no mass, so "
                "there is no budget; set trapping to true to keep it"
            )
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
        mobile, total, decayed, made, wetted = self._held(None)
        initial, outflows = self._true(self._initial_masses()), self._outflows()
        if BY_STORAGE in outflows:
            outflows[BY_STORAGE] -= wetted
        for species, ledger in enumerate(self._ledgers):
            for key, cells in ((key, p.holds) for key, p in ledger.passages.items() if p.holds):
                scales = scales_within(ledger.equation, cells, self._times.max())
                inner = _Accounts(self._solution, self._ledgers, self._times, scales)
                outflows[key][species] -= inner.unexplained()[species]
        passages, lost, found = self._passages, decayed + self._reacted(outflows), []
        for j in range(self._count):
            ways, reactions = (self._of_kind(x, outflows)[:, j] for x in ("way", "reaction"))
            entered = made[j] - ways.clip(max=0).sum(axis=0) - reactions.clip(max=0).sum(axis=0)
            left = ways.clip(min=0).sum(axis=0)
            discrepancy = total[j] + left + lost[j] - entered - initial[j]
            totals = mobile[j], total[j] - mobile[j], entered, left, lost[j], discrepancy
            columns = dict(zip(TOTALS, totals, strict=True))
            for key, passage in passages.items():
                if passage.column is not None:
                    columns[passage.column] = columns.get(passage.column, 0) + outflows[key][j]
            found.append(columns)
        return found

    def in_region(self, region: Any) -> list[dict[str, np.ndarray]]:
        """For each species, what some cells hold, and what has decayed in them."""
        (mobile, total, decayed, *_), cells = self._held(region), self._cells_of(region)
        assert cells is not None
        ledgers = [
            x._replace(passages={k: p.within(cells) for k, p in x.passages.items() if p.within})
            for x in self._ledgers
        ]
        inner = _Accounts(self._solution, ledgers, self._times, self._scales)
        lost = decayed + inner._reacted(inner._outflows())
        return [
            {"mobile": mobile[j], "immobile": total[j] - mobile[j], "decayed": lost[j]}
            for j in range(self._count)
        ]

    def _of_kind(self, kind: str, outflows: dict[Hashable, np.ndarray]) -> np.ndarray:
        """As [passage, species, time]."""
        own = [outflows[key] for key, p in self._passages.items() if p.counts_as == kind]
        return np.reshape(own, (-1, self._count, len(self._times)))

    def _reacted(self, outflows: dict[Hashable, np.ndarray]) -> np.ndarray:
        """What passages add to the decayed mass, as [species, time]."""
        decays, reactions = (self._of_kind(kind, outflows) for kind in ("decay", "reaction"))
        return np.asarray(decays.sum(axis=0) + reactions.clip(min=0).sum(axis=0))

    def _held(self, region: Any) -> Held:
        mobile = np.array([self._mobile(j, region) for j in range(self._count)])
        (total, *others), scales = self._amounts(region), self._scales
        true, at_first = scales.at(total, self._times), self._true(total[:, len(self._times)])
        gained, decayed, made = (scales.changes(x, self._times) for x in (total, *others))
        has_store = any(map(_has_store, self._laws))
        return Held(mobile, true if has_store else mobile, decayed, made, true - at_first - gained)

    def unexplained(self) -> np.ndarray:
        """The mass that has come by no passage but those that hold cells, as [species, time]."""
        gained, decayed, made = (self._scales.changes(x, self._times) for x in self._amounts(None))
        passages, outflows = self._passages, self._outflows()
        others = (x for x, own in passages.items() if own.counts_as != "part" and not own.holds)
        return np.asarray(gained + decayed - made + sum(outflows[key] for key in others))

    @property
    def _passages(self) -> dict[Hashable, Passage]:
        return {key: own for ledger in self._ledgers for key, own in ledger.passages.items()}

    def _amounts(self, region: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What is held, what has decayed and what was made, as masses for the ``Scales``."""
        scales, times = self._scales, np.append(self._times, self._scales.starts)
        total, decayed, made = np.zeros((3, self._count, len(times), len(scales.table)))
        cells = self._cells_of(region)
        for part in sorted({lineage.region for lineage in self._lineages}):
            terms = [t for t, lineage in enumerate(self._lineages) if lineage.region == part]
            if not self._act_in(terms, cells):
                continue
            forms = {
                self._lineages[t].species: self._mass_forms(t, region)
                for t in terms
                if not self._laws[t].is_ingrowth
            }
            left_over = stored = self._masses(terms, forms, times, "held")
            if any(self._laws[t].decay for t in terms):
                stored = self._masses(terms, forms, times, "stored")
            lost, gained = self._decayed_and_made(terms, stored - left_over)
            total, decayed, made = total + left_over, decayed + lost, made + gained
        if region is None:
            total[:, times == 0] = self._initial_masses()[:, None]
        return total, decayed, made

    def _cells_of(self, region: Any) -> np.ndarray | None:
        equation = self._ledgers[0].equation
        dim = equation.mesh.topology.dim
        return None if region is None else meshes.locate(equation.data, region, dim=dim)[1]

    def _act_in(self, terms: list[int], cells: np.ndarray | None) -> bool:
        """Whether one memory's terms hold any mass in some cells. Most regions have only one."""
        if cells is None or self._shares is None or isinstance(self._laws[terms[0]].memory, Mixed):
            return True
        return bool(self._comm.allreduce(int(self._shares[np.ix_(terms, cells)].any())))

    def _true(self, at_first: np.ndarray) -> np.ndarray:
        """From masses at t = 0 as [species, weight], to [species, 1]."""
        return self._scales.at(at_first[:, None], np.zeros(1))

    def _mobile(self, species: int, region: Any) -> np.ndarray:
        solution, equation = self._solution, self._ledgers[species].equation
        V = solution.function_space
        test = ufl.TestFunction(V)[species] if V.value_shape else ufl.TestFunction(V)

        def read(times: np.ndarray) -> np.ndarray:
            dissolved, *sorbed = equation.masses(region, float(times[0]))
            found = solution.functional(ufl.replace(dissolved, {equation.v: test}), times)
            return sum((scalars_of(solution, x, times, species, "sorbed") for x in sorbed), found)

        groups = self._times[:, None] if equation.has_changing_saturation else [self._times]
        return np.concatenate([*map(read, groups)])

    def _masses(
        self,
        terms: list[int],
        forms: dict[int, list[Linear]],
        times: np.ndarray,
        gives: Literal["held", "stored"],
    ) -> np.ndarray:
        """For the terms of one memory, as [species, time, weight]. ``forms`` read mobile masses."""
        weights, initial = self._scales.table, self._trajectory.initial_fields()
        found = np.zeros((self._count, len(times), len(weights)))
        for term in terms:
            kernel, (species, origin, *_) = Kernel(self._laws[term], gives), self._lineages[term]
            sums, own = self._sums[origin], forms[origin]
            summed = sums.summed(staged(own).after, staged(weights).after, times, kernel)
            found[species] += summed.sum(axis=1)
            if np.any(start := sum(sums.at_start(form, weights, initial[term]) for form in own)):
                found[species] += np.outer(
                    kernel.of_initial_value(times, self._timeline.tol), start
                )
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
        """In the aquifer, as [species, weight]."""
        weights, volumes = self._scales.table.copy(), self._ledgers[0].equation.volumes
        weights[:, volumes.outside if volumes else []] = 0
        loads, masses = self._initial_loads, np.zeros((self._count, len(weights)))
        for law, (species, *_), load in zip(self._laws, self._lineages, loads, strict=True):
            if not law.is_ingrowth:
                masses[species] += (1 + law.initial_store) * weights @ load[species :: self._count]
        return np.asarray(self._comm.allreduce(masses))

    def _outflows(self) -> dict[Hashable, np.ndarray]:
        """For each passage, the net mass that has left, as [species, time]."""
        shape = self._count, len(self._times)
        found = {key: np.zeros(shape) for ledger in self._ledgers for key in ledger.passages}
        for law, (species, origin, region, *_) in zip(self._laws, self._lineages, strict=True):
            # All regions weigh a flux alike, so the first serves.
            if (
                region == 0
                and self._ledgers[origin].passages
                and not (kernel := Kernel(law)).is_zero
            ):
                for key, net in self._carried(origin, kernel).items():
                    found[key][species] += net
        return found

    def _carried(self, species: int, kernel: Kernel) -> dict[Hashable, np.ndarray]:
        """The net flux of one species through each of its passages, summed under a kernel."""
        ledger, of_species, times = self._ledgers[species], self._sums[species], self._times
        passages = ledger.passages.values()

        def summed(forms_after: Forms, signal: Signal | None = None) -> np.ndarray:
            def weights(start: float) -> np.ndarray:
                return self._scales.after(start)[None]

            return of_species.summed(forms_after, weights, times, kernel, signal)[..., 0].T

        sums = summed(lambda t: [p.outflow(t) for p in passages])
        for passage, net in zip(passages, sums, strict=True):
            net -= sum(self._supplied(ledger, load, kernel) for load in passage.inflows)
            if passage.kinetics is not None:
                stages, signal = passage.kinetics
                each = Stages(stages.starts, [[form] for form in stages.values])
                net -= summed(each.after, as_signal(signal))[0]
            if passage.fixed is not None:
                weight = passage.fixed.x.array[: owned_size(ledger.space)]
                net += self._through_fixed(of_species, weight, kernel)
        return dict(zip(ledger.passages, sums, strict=True))

    def _through_fixed(self, sums: Sums, weight: np.ndarray, kernel: Kernel) -> np.ndarray:
        """Each change of the scales counts from its own time on."""
        net, before = np.zeros(len(self._times)), np.zeros(len(weight))
        for start in self._scales.starts.tolist():
            scales = self._scales.after(start)
            change, before = sums.spread(weight * (scales - before)), scales
            moved = self._trajectory.imbalance(change, np.append(self._times, start), kernel)
            net += (moved[:-1] - moved[-1]) * (self._times > start) if start else moved[:-1]
        return net

    def _supplied(self, ledger: Ledger, load: Any, kernel: Kernel) -> np.ndarray:
        """The mass that a load has brought."""
        if isinstance(load, Injection):
            if kernel.law and kernel.law.is_ingrowth:
                return np.zeros(len(self._times))
            load, kernel = (load.form, load.signal), Kernel()
        form, signal = load if is_pair(load) else (load, None)
        stages, signal, timeline = staged(form), as_signal(signal), self._timeline
        starts = np.union1d(stages.starts, self._scales.starts)
        stages = Stages(starts.tolist(), [*map(stages.after, starts)])
        readers = [linear_reader(value, Blocks([ledger.space]), "L") for value in stages.values]
        span = Span(timeline.span.first, max(timeline.span.last, self._times.max()))

        def in_stage(stage: int) -> float:
            return float(readers[stage]() @ self._scales.after(starts[stage]))

        def rate(t: float) -> np.ndarray:
            with ledger.clock.at(t):
                total = in_stage(int(interval_of(starts, np.array(t))))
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
            rates = self._comm.allreduce(np.array([*map(in_stage, range(len(starts)))]))
            steps = Piecewise.steps(starts, rates)
            drives = [(Drive(signal, span, timeline.tol, steps), 1.0)] * bool(rates.any())
        sums = (
            size * accumulated_data(drive, self._times, kernel, timeline.tol)
            for drive, size in drives
        )
        return sum(sums, np.zeros(len(self._times)))

    def _mass_forms(self, term: int, region: Any) -> list[Linear]:
        """Those of a species' mobile mass, on the cells of one of its own terms.

        The term of the mixed volumes has the mass of the immobile domains instead.
        """
        species = self._lineages[term].species
        equation = self._ledgers[species].equation
        if equation.volumes and isinstance(self._laws[term].memory, Mixed):
            return [equation.volumes.immobile_mass(self._cells_of(region))]
        forms = equation.masses(region)
        if self._shares is None:
            return forms
        (v,) = forms[0].arguments()
        share = by_cell(v.ufl_function_space().mesh, self._shares[term, :, species])
        return [ufl.replace(form, {v: share * v}) for form in forms]


def _has_store(law: StorageLaw) -> bool:
    """Whether it holds more than the mobile mass, as a Symbol with an h of its own does too."""
    return law.has_immobile_water or law.states_h or law.memory == Mixed(has_domains=True)
