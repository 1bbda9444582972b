"""The budget of mass: what is held, and what has entered, left and decayed, each by itself.

Let j(s) be the memory's factor on injected mass, g and h its other two, and λ the decay. Tested
with 1, the equation of one species says (s + λ) m̂ − m(0) = injections − (outflows − sources) / j,
where m is the total mass. So all are sums over time under a kernel. For a chain, this holds for
each of its modes.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from fracdolfinx._errors import InputError
from fracdolfinx._solution import FractionalSolution, backing_of, readers_of, reduction_of
from fracdolfinx._space.arguments import as_signal, is_pair
from fracdolfinx._space.assembly import linear_reader
from fracdolfinx._space.blocks import Blocks
from fracdolfinx._space.clock import Clock
from fracdolfinx._space.rows import owned_size
from fracdolfinx._space.terms import Injection, staged
from fracdolfinx._temporal import readings
from fracdolfinx._temporal.accumulation import (
    Kernel,
    Numbers,
    accumulated,
    accumulated_data,
)
from fracdolfinx._temporal.drive import Drive, Span, impulse
from fracdolfinx._temporal.model import Part
from fracdolfinx._temporal.piecewise import Piecewise, interval_of
from fracdolfinx._temporal.separation import separate
from fracdolfinx._temporal.storage import StorageLaw, weigh_fluxes_alike

TOTALS = ("mobile", "immobile", "entered", "left", "decayed", "discrepancy")
REACTION = "reaction"  # the key of the passage that counts as decay


@dataclass(frozen=True)
class Passage:
    """One way in or out. Its net sum so far counts as entered or as left, by its sign.

    Attributes:
        outflow: From a stage's start to a linear form for what leaves, or to None.
        inflows: Loads, as a problem takes them.
        fixed: The weight of a Dirichlet flux that belongs to it.
        column: The name under which it is also shown by itself.
        counts: False for a named flux, which is a part of other passages.
    """

    outflow: Callable[[float], ufl.Form | None] = lambda start: None
    inflows: Sequence[Any] = ()
    fixed: fem.Function | None = None
    column: str | None = None
    counts: bool = True


class Ledger(NamedTuple):
    """One species: its space, its passages, and the form of its mobile mass in a region."""

    space: fem.FunctionSpace
    clock: Clock
    passages: dict[Hashable, Passage]
    mass: Callable[[Any], ufl.Form]


@dataclass(frozen=True)
class Modes:
    """The species' masses are ``eigenvectors`` times those of modes, which each decay alone.

    Attributes:
        parents: Each species' parent, if any, and the yield from it.
    """

    eigenvectors: np.ndarray = field(default_factory=lambda: np.eye(1))
    parents: Sequence[tuple[int, float] | None] = (None,)
    decays: Sequence[float] = (0.0,)  # those of the chain, on top of any region's


class Accounts:
    """Reads the budgets of a solution whose components are the species of some ledgers."""

    def __init__(
        self,
        solution: FractionalSolution,
        ledgers: Sequence[Ledger],
        modes: Modes,
        times: np.ndarray,
    ) -> None:
        self._solution, self._ledgers, self._modes, self._times = solution, ledgers, modes, times
        self._reduction, self._count = reduction_of(solution), len(ledgers)
        self._model, self._comm = self._reduction.model, ledgers[0].space.mesh.comm
        self._mixing = np.linalg.inv(modes.eigenvectors)
        if self._model.amount != "resident":
            raise InputError("a budget takes the solution itself, not its immobile or total amount")
        if any(law.oscillates for law in self._model.laws):
            raise InputError("above order 1 mass is no conserved quantity, so there is no budget")
        shares = readers_of(solution).shares
        self._shares = shares[0].cells if shares else None
        self._terms = [self._terms_of(mode) for mode in range(self._count)]

    def budgets(self) -> list[dict[str, np.ndarray]]:
        """For each species, the totals and then the named columns."""
        mobile, total, decayed, made = self.held(None)
        initial, outflows = self._initial_masses(), self._outflows()
        passages = {key: p for ledger in self._ledgers for key, p in ledger.passages.items()}
        found = []
        for j in range(self._count):
            counted = [outflows[k][j] for k, p in passages.items() if p.counts and k != REACTION]
            entered = made[j] - np.minimum(counted, 0).sum(axis=0)
            left = np.maximum(counted, 0).sum(axis=0)
            lost = decayed[j] + (outflows[REACTION][j] if REACTION in outflows else 0)
            discrepancy = total[j] + left + lost - entered - initial[j]
            totals = mobile[j], total[j] - mobile[j], entered, left, lost, discrepancy
            columns = dict(zip(TOTALS, totals, strict=True))
            for key, passage in passages.items():
                if passage.column is not None:
                    columns[passage.column] = columns.get(passage.column, 0) + outflows[key][j]
            found.append(columns)
        return found

    def held(self, region: Any) -> np.ndarray:
        """The mobile, the total, the decayed and the ingrown mass, each as [species, time]."""
        mobile = np.array([self._mobile(j, region) for j in range(self._count)])
        totals, time_integrals, decayed = np.zeros((3, *mobile.shape))
        for mode, terms in enumerate(self._terms):
            for term in terms:
                total, lost = self._held_by(mode, term, region)
                decay, chain_decay = self._model.laws[term].decay, self._modes.decays[mode]
                totals[mode] += total
                time_integrals[mode] += lost / decay if decay else 0
                decayed[mode] += lost * (1 - chain_decay / decay) if decay else 0
        totals, time_integrals, decayed = (
            self._modes.eigenvectors @ part for part in (totals, time_integrals, decayed)
        )
        in_chain = np.array(self._modes.decays)[:, None] * time_integrals
        made = [
            parent[1] * in_chain[parent[0]] if parent else 0 * time_integrals[0]
            for parent in self._modes.parents
        ]
        has_store = any(map(_has_store, self._model.laws))
        return np.array([mobile, totals if has_store else mobile, decayed + in_chain, made])

    def _terms_of(self, mode: int) -> list[int]:
        laws, shares = self._model.laws, self._shares
        terms = [
            j
            for j in range(len(laws))
            if shares is None or self._comm.allreduce(shares[j, :, mode].sum())
        ]
        if not weigh_fluxes_alike([laws[term] for term in terms]):
            raise InputError(
                "the regions' memories or decays weigh a flux differently, so mass is not kept and "
                "has no budget; set trapping to true to keep it"
            )
        return terms

    def _mobile(self, species: int, region: Any) -> np.ndarray:
        form, V = self._ledgers[species].mass(region), self._solution.function_space
        test = ufl.TestFunction(V)[species] if V.value_shape else ufl.TestFunction(V)
        return self._solution.functional(
            ufl.replace(form, {form.arguments()[0]: test}), self._times
        )

    def _held_by(self, mode: int, term: int, region: Any) -> tuple[np.ndarray, np.ndarray]:
        """The mass that one term holds of its mode, and the mass that has decayed there.

        m̂ = (g C û + (j (1 + store) − h) C u0) / ((s + λ) j), where ``store`` is what the immobile
        water holds at first. The decayed mass, λ ∫ m dt, is this with s for s + λ, less m.
        """
        law, times = self._model.laws[term], self._times
        row = sum(
            self._mixing[mode, k] * self._row(k, self._in_term(ledger.mass(region), mode, term))
            for k, ledger in enumerate(self._ledgers)
        )

        def stored(_: int, part: Part) -> Numbers:
            projected = self._projected(np.asarray(row)[None], part)
            return lambda response: readings.storage(response)[:, term] @ projected

        # What was in the immobile water at first is no part of g û.
        start = self._comm.allreduce(float(row @ backing_of(self._solution).initial()[term]))
        store = law.initial_store

        def amount(rate: float) -> np.ndarray:
            def at_first(s: np.ndarray) -> np.ndarray:
                return (1 + store - law.h(s) / law.injection(s)) / (s + rate)

            later = accumulated(self._model, times, stored, 1, Kernel(rate, law))[:, 0]
            return later + start * readings.inverted(
                impulse, at_first, times, law, self._model.timeline.tol
            )

        total = amount(law.decay)
        decayed = amount(0.0) - total if law.decay else np.zeros(len(times))
        if not times.all():
            is_whole = region is None
            total[times == 0] = self._initial_of(mode, term) if is_whole else (1 + store) * start
        return total, decayed

    def _initial_masses(self) -> np.ndarray:
        by_mode = [
            sum(self._initial_of(i, j) for j in terms) for i, terms in enumerate(self._terms)
        ]
        return self._modes.eigenvectors @ by_mode

    def _initial_of(self, mode: int, term: int) -> float:
        mobile = backing_of(self._solution).initial_loads()[term, mode :: self._count].sum()
        return (1 + self._model.laws[term].initial_store) * self._comm.allreduce(mobile)

    def _outflows(self) -> dict[Hashable, np.ndarray]:
        """For each passage, the net mass that has left, as [species, time]."""
        listed = [
            (k, *item) for k, ledger in enumerate(self._ledgers) for item in ledger.passages.items()
        ]
        timeline, found = (
            self._model.timeline,
            {key: np.zeros((self._count, len(self._times))) for _, key, _ in listed},
        )
        projections: dict[tuple[int, int], np.ndarray] = {}

        @lru_cache(maxsize=1)
        def rows(stage: int) -> np.ndarray:
            return np.array([self._row(k, p.outflow(timeline.starts[stage])) for k, _, p in listed])

        def carried(stage: int, part: Part) -> Numbers:
            if (stage, part.basis) not in projections:
                projections[stage, part.basis] = self._projected(rows(stage), part)
            return lambda response: response.state @ projections[stage, part.basis]

        for mode, terms in enumerate(self._terms):
            kernel = Kernel(0.0, self._model.laws[terms[0]])
            sums = accumulated(self._model, self._times, carried, len(listed), kernel).T
            for (k, key, passage), net in zip(listed, sums, strict=True):
                if not self._mixing[mode, k]:
                    continue
                net -= sum(
                    self._supplied(self._ledgers[k], load, kernel) for load in passage.inflows
                )
                net *= self._mixing[mode, k]
                if passage.fixed is not None and k == mode:
                    net += self._through_fixed(mode, passage.fixed, kernel)
                found[key] += np.outer(self._modes.eigenvectors[:, mode], net)
        return found

    def _through_fixed(self, mode: int, weight: fem.Function, kernel: Kernel) -> np.ndarray:
        owned = self._spread(mode, weight.x.array[: owned_size(weight.function_space)])
        tested = backing_of(self._solution).tested(
            owned, self._reduction, range(len(self._model.stages))
        )

        def residual(stage: int, part: Part) -> Numbers:
            reading = readings.imbalance(tested[stage, part.basis])
            return lambda response: reading(response)[:, 0]

        return accumulated(self._model, self._times, residual, 1, kernel)[:, 0]

    def _supplied(self, ledger: Ledger, load: Any, kernel: Kernel) -> np.ndarray:
        """The mass that a load has brought."""
        if isinstance(load, Injection):
            load, kernel = (load.form, load.signal), Kernel()
        form, signal = load if is_pair(load) else (load, None)
        stages, signal, timeline = staged(form), as_signal(signal), self._model.timeline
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

    def _in_term(self, form: ufl.Form, mode: int, term: int) -> ufl.Form:
        """A linear form on the cells of one term."""
        if self._shares is None:
            return form
        (v,) = form.arguments()
        share = fem.Function(W := fem.functionspace(v.ufl_function_space().mesh, ("DG", 0)))
        share.x.array[W.dofmap.list[:, 0]] = self._shares[term, :, mode]
        return ufl.replace(form, {v: share * v})

    def _row(self, species: int, form: ufl.Form | None) -> np.ndarray:
        V = self._ledgers[species].space
        own = np.zeros(owned_size(V)) if form is None else linear_reader(form, Blocks([V]), "M")()
        return self._spread(species, own)

    def _spread(self, species: int, own: np.ndarray) -> np.ndarray:
        """From one species' unknowns to those of all."""
        return np.outer(own, np.arange(self._count) == species).ravel()

    def _projected(self, rows: np.ndarray, part: Part) -> np.ndarray:
        """As [column, row]."""
        return np.asarray(self._comm.allreduce(self._reduction.bases[part.basis] @ rows.T))


def _has_store(law: StorageLaw) -> bool:
    """Whether it holds more than the mobile mass, as a Symbol with an h of its own does too."""
    return law.has_immobile_water or law.states_h


def in_region(held: np.ndarray) -> dict[str, np.ndarray]:
    """The columns for one species in one region."""
    mobile, total, decayed, _ = held
    return {"mobile": mobile, "immobile": total - mobile, "decayed": decayed}
