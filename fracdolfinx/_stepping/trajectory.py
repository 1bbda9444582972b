"""A solution by time steps, whose global error is its distance to one with steps twice as long."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from mpi4py import MPI

from fracdolfinx._discrete import records
from fracdolfinx._discrete.combination import Combination, Expansion
from fracdolfinx._discrete.nonlinear import NonlinearSystem, Softening
from fracdolfinx._discrete.trajectory import Saved, Size
from fracdolfinx._errors import InputError, SolveError
from fracdolfinx._stepping.radau import POINTS, times_of_nodes
from fracdolfinx._stepping.record import Polynomials
from fracdolfinx._stepping.sizes import scales_of
from fracdolfinx._temporal.accumulation import Kernel, initial_factor
from fracdolfinx._temporal.data.timeline import Timeline, time_since
from fracdolfinx._temporal.dense import TINY
from fracdolfinx._temporal.laws.storage import Amount, Laws, StorageLaw, is_by_term
from fracdolfinx._temporal.spans import Span

LOSS = 0.03  # of tol, in keeping the steps on a basis
# Halving the steps gains a factor of 64 where all is smooth, but 4 or less at a kink.
_OF_DISTANCE = 1 / 3
_BETWEEN = np.append((POINTS[1:] + POINTS[:-1]) / 2, 1)  # the places in a step that are checked


class Live(NamedTuple):
    """What a saved solution has not.

    Attributes:
        reactions: The residuals on the fixed unknowns, as [step, node, unknown].
        again: Solves the same problem under other laws.
    """

    system: NonlinearSystem
    reactions: np.ndarray
    again: Callable[[Laws], Steps]


@dataclass(frozen=True, eq=False)
class Steps:
    """A ``Trajectory``.

    Attributes:
        vectors: An orthonormal basis, on which both passes are kept.
        species: That of each vector.
        start: u0 with its Dirichlet values.
        initial: u0 itself; None if what is stored is no fixed multiple of u.
        floor: The part of the largest norm, against which errors count at least.
        failure: Why it ends before the time that was asked for, if it does.
    """

    timeline: Timeline
    laws: Laws
    vectors: np.ndarray
    species: np.ndarray
    start: np.ndarray
    initial: np.ndarray | None
    coarse: Polynomials
    fine: Polynomials
    floor: float
    softening: Softening
    live: Live | None = None
    failure: str | None = None
    amount: Amount = "resident"

    engine: ClassVar[str] = "steps"

    @property
    def size(self) -> Size:
        return Size(len(self.vectors), len(self.vectors))

    @cached_property
    def worst_error(self) -> float:
        """Among the samples; and between them, where u may pass closer to 0."""
        amplitudes = self.fine(self._samples)
        lines = np.diff(amplitudes, axis=0)
        nearest = -np.vecdot(amplitudes[:-1], lines) / (np.vecdot(lines, lines) + TINY)
        between = self._samples[:-1] + np.clip(nearest, 0, 1) * np.diff(self._samples)
        times = self._covered(np.append(self._samples, between))
        return float(self.relative_errors(times).max())

    @cached_property
    def peaks(self) -> np.ndarray:
        """Each species' largest norm in the span."""
        return np.asarray(self._lengths(self.fine(self._samples)).max(axis=0))

    @property
    def doubt(self) -> str | None:
        if self.worst_error <= self.timeline.tol:
            return None
        time = self._samples[self.relative_errors(self._samples).argmax()]
        return (
            f"tol = {self.timeline.tol:g} is missed: the estimated error is {self.worst_error:.1e} "
            f"near t = {time:.4g}, even with far shorter steps; raise tol, or end earlier"
        )

    def at(self, times: np.ndarray) -> Combination:
        later, doubts = np.flatnonzero(times > 0), self._doubts(times)
        coarse, fine = (np.stack([x(times[later]) for x in own], 1) for own in self._amounts)
        # An error of unknown shape counts in each species by that species' size.
        lengths = self._floors.max() / self._floors[self.species]
        steps = Expansion(self.vectors, lengths, later, fine, _OF_DISTANCE * (coarse - fine))
        losses = LOSS * self.timeline.tol * self._scales(times).max(axis=1) * (times > 0)
        return Combination([steps, *self._initial_parts(times)], losses, times < 0, doubts)

    def relative_errors(self, times: np.ndarray) -> np.ndarray:
        distances = self._lengths(self.coarse(self._checked(times)) - self.fine(times))
        of_steps = _OF_DISTANCE * (distances / self._scales(times)).max(axis=1)
        return np.asarray((of_steps + LOSS * self.timeline.tol) * (times > 0))

    def under(self, laws: Laws, amount: Amount) -> Steps:
        if amount != "resident" and self.initial is None:
            raise InputError(
                f"the stored amount is nonlinear or holds the time, so no field is its {amount} "
                "part; read the masses from a budget, or with functional"
            )
        if laws == self.laws:
            return self if amount == self.amount else replace(self, amount=amount)
        if self.live is None or any(law.has_variable_order for law in self.laws):
            raise InputError(
                "these time steps hold for one memory only; solve again with the other"
            )
        found = self.live.again(laws)
        if found.failure:
            raise SolveError(found.failure)
        return replace(found, amount=amount)

    def summed(
        self, rows_of: Callable[[int], np.ndarray], times: np.ndarray, kernel: Kernel
    ) -> np.ndarray:
        ends, values = self.fine
        comm, stages = self._live.system.norm.unknowns.comm, self.timeline.stage_of(ends[1:])
        by_stage = [
            values[stages == stage] @ comm.allreduce(self.vectors @ rows_of(stage).T)
            for stage in np.unique(stages).tolist()
        ]
        return self._under_kernel(Polynomials(ends, np.concatenate(by_stage)), times, kernel)

    def sampled(
        self, read: Callable[[np.ndarray, float], np.ndarray], times: np.ndarray, kernel: Kernel
    ) -> np.ndarray:
        ends, values = self.fine
        readings = [
            [*map(read, own[1:] @ self.vectors, nodes)]
            for own, nodes in zip(values, times_of_nodes(ends[:-1], ends[1:]).tolist(), strict=True)
        ]
        return self._under_kernel(
            Polynomials.through_nodes(ends, np.array(readings)), times, kernel
        )

    def imbalance(self, weight: np.ndarray, times: np.ndarray, kernel: Kernel | None) -> np.ndarray:
        system, reactions, _ = self._live
        unknowns = system.norm.unknowns
        fluxes = -unknowns.total(reactions @ weight[unknowns.fixed])
        course = Polynomials.through_nodes(self.fine.ends, fluxes[..., None])
        if kernel is None:
            return course(self._checked(times))[:, 0]
        return self._under_kernel(course, times, kernel)[:, 0]

    def initial_fields(self) -> np.ndarray:
        return np.tile(self._live.system.start.field, (len(self.laws), 1))

    def initial_loads(self) -> np.ndarray:
        return np.array(self._live.system.start.stored)

    def saved(self) -> Saved:
        if any(map(records.holds_functions, self.laws)):
            raise InputError("a memory that is a function cannot be saved with time steps")
        model = records.record_of(self.timeline, self.laws, self.amount)
        model |= {name: getattr(self, name)._asdict() for name in ("coarse", "fine", "softening")}
        starts = [self.start] if self.initial is None else [self.start, self.initial]
        header = {"model": model | {"species": self.species, "floor": self.floor}}
        return Saved(header, {"basis": self.vectors, "start": np.array(starts)})

    def close(self) -> None:
        """What it holds is freed with the last reference to it."""

    @property
    def _live(self) -> Live:
        if self.live is None:
            raise InputError("a loaded solution has no matrices, so no balance; solve the problem")
        return self.live

    @cached_property
    def _amounts(self) -> list[list[Polynomials]]:
        """For each pass, the amplitudes of each field of a ``Combination``."""
        if not is_by_term(self.laws, self.amount):
            return [[self.coarse], [self.fine]]
        return [[self._amount(law, own) for law in self.laws] for own in (self.coarse, self.fine)]

    def _amount(self, law: StorageLaw, own: Polynomials) -> Polynomials:
        mobile = own.values * (not law.is_ingrowth)
        total = (
            self._convolved(own, Kernel(law, "held")).values if law.has_immobile_water else mobile
        )
        return Polynomials(own.ends, total if self.amount == "total" else total - mobile)

    def _initial_parts(self, times: np.ndarray) -> list[Expansion]:
        """The share of u0, which the steps do not hold."""
        if self.initial is None or not is_by_term(self.laws, self.amount):
            return [Expansion.exact(self.start, 1.0 * (times == 0)[:, None])]
        factors = [initial_factor(law, self.amount, times, self.timeline.tol) for law in self.laws]
        return [Expansion.exact(self.initial, np.column_stack(factors))]

    def _convolved(self, course: Polynomials, kernel: Kernel) -> Polynomials:
        lags = Span(float(self.fine.ends[1]), self.timeline.span.last)
        return course.convolved(kernel.exponentials(lags))

    def _under_kernel(self, course: Polynomials, times: np.ndarray, kernel: Kernel) -> np.ndarray:
        return self._convolved(course, kernel)(self._checked(times)) * (times > 0)[:, None]

    @cached_property
    def _samples(self) -> np.ndarray:
        """The times that tol covers, as densely as the steps."""
        ends, (first, last) = self.fine.ends, self.timeline.span
        times = np.minimum(ends[:-1, None] + np.diff(ends)[:, None] * _BETWEEN, last).ravel()
        return self._covered(np.append(times, first))

    def _covered(self, times: np.ndarray) -> np.ndarray:
        """In order, with the last time, and without those that follow a jump too closely."""
        timeline, (first, last) = self.timeline, self.timeline.span
        is_covered = (time_since(timeline.starts, times) >= timeline.shortest) & (times >= first)
        return np.union1d(times[is_covered], last)

    def _checked(self, times: np.ndarray) -> np.ndarray:
        if times.max(initial=0) > (last := self.timeline.span.last) * (1 + 1e-12):
            raise InputError(
                f"the steps end at t = {last:g}, so t = {times.max():g} cannot be read; solve "
                "again, up to that time"
            )
        return times

    def _lengths(self, amplitudes: np.ndarray) -> np.ndarray:
        """As [time, species]."""
        is_of = self.species[:, None] == np.arange(self.softening.widths.shape[1])
        return np.asarray(np.sqrt(amplitudes**2 @ is_of))

    @cached_property
    def _floors(self) -> np.ndarray:
        return self.floor * scales_of(self.peaks, 0.0)

    def _scales(self, times: np.ndarray) -> np.ndarray:
        return scales_of(self._lengths(self.fine(times)), self._floors)

    def _doubts(self, times: np.ndarray) -> list[str]:
        tol, errors = self.timeline.tol, self.relative_errors(times)
        # Between the samples, the estimate may pass their largest by a little.
        if errors.max(initial=0) <= 1.5 * tol:
            return []
        return [
            f"at t = {times[errors.argmax()]:g} the estimated error is {errors.max():.1e}, above "
            f"tol = {tol:g}; solve with a t_range that starts earlier, or with a smaller tol"
        ]


def load(saved: Saved, comm: MPI.Comm) -> Steps:
    model, (start, *initial) = saved.header["model"], saved.vectors["start"]
    return Steps(
        records.timeline_in(model),
        records.laws_in(model),
        saved.vectors["basis"],
        np.asarray(model["species"], dtype=int),
        start,
        initial[0] if initial else None,
        Polynomials(**model["coarse"]),
        Polynomials(**model["fine"]),
        model["floor"],
        Softening(**model["softening"]),
        amount=model["amount"],
    )
