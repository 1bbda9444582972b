"""The reduced model: the sum of all responses at any time, with its estimated error."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fracdolfinx._reduction.small import readings
from fracdolfinx._reduction.small.handover import Handover, StageEnd
from fracdolfinx._reduction.small.history import History
from fracdolfinx._reduction.small.projection import Projection
from fracdolfinx._reduction.small.response import SAFETY, Response, Setting, Values
from fracdolfinx._reduction.small.thinning import Thinning
from fracdolfinx._temporal.data.timeline import FLOOR, Timeline
from fracdolfinx._temporal.dense import TINY, quadratic_norms
from fracdolfinx._temporal.laws.kernels import fit_sizes, fitted_functions, kernels_of
from fracdolfinx._temporal.laws.storage import Amount, Laws, is_by_term, lineages_of


class Part(NamedTuple):
    """One basis in one stage, and what it responds to there."""

    basis: int  # its place in the solution's list of bases
    inputs: tuple[int, ...]
    has_history: bool
    projection: Projection
    thinning: Thinning | None = None  # if fewer vectors are kept than the basis has columns

    @property
    def vector_count(self) -> int:
        return self.projection.size if self.thinning is None else len(self.thinning.mixtures) + 1

    def by_column(self, of_kept: np.ndarray) -> np.ndarray:
        """Linear readings [column, reading] of the basis, from those of the kept vectors."""
        return of_kept if self.thinning is None else self.thinning.coordinates @ of_kept[:-1]


class Inheritance(NamedTuple):
    """What a stage receives: a history, its norm, and the norm of its error."""

    history: History | None = None
    size: float = 0.0
    error: float = 0.0


class Stage(NamedTuple):
    """The parts of one stage, and their responses.

    Without a ``handover``, the next stage has the same basis and takes the history as it is.
    """

    parts: list[Part]
    responses: list[Response]
    inherited: Inheritance
    handover: Handover | None

    def handed_on(self) -> Inheritance:
        """What the next stage inherits. The errors of different stages add as independent ones."""
        if not self.responses:
            return Inheritance()
        first = self.responses[0]
        if self.handover is None:  # the check is handed on too, and shows all but the noise
            history, size, error = first.final_history, first.final_size, first.final_noise
        else:
            end = StageEnd(self.responses)
            (history, error), size = end.handed_over(self.handover), end.size
        start, finish = first.setting.bounds
        duration = np.array([finish - start])
        sizes = self.history_norms(duration) if first.setting.inputs else first.final_size
        (earlier,) = self.inherited_error(duration, sizes)
        return Inheritance(history, size, float(np.hypot(earlier, error)))

    def history_norms(self, lags: np.ndarray) -> np.ndarray:
        """Of the history's own part in u. The first response holds it."""
        if self.inherited.history is None:
            return np.zeros_like(lags)
        return self.responses[0].history_norms(lags)

    def inherited_error(self, lags: np.ndarray, sizes: np.ndarray | float) -> np.ndarray:
        """It is taken never to fade, but to grow with any mode, or with the history's ``sizes``."""
        if not self.inherited.error:
            return np.zeros_like(lags)
        abscissa = max(response.abscissa for response in self.responses)
        with np.errstate(over="ignore", invalid="ignore"):
            growth = np.maximum(np.exp(abscissa * lags), sizes / (self.inherited.size + TINY))
            return self.inherited.error * growth


class StageBases(NamedTuple):
    """A stage apart from any memory, as it is saved."""

    parts: list[Part]
    handover: Handover | None


class Summand(NamedTuple):
    """One basis's amplitudes at some of the times that were asked for."""

    part: Part
    rows: np.ndarray
    amplitudes: Values


class Amplitudes(NamedTuple):
    """The summands, and for each time the norms of the solution and of its errors."""

    summands: list[Summand]
    sizes: np.ndarray
    own: np.ndarray  # from the bases of the time's own stage
    inherited: np.ndarray  # from the bases of earlier stages; infinite after an overflow
    shared: np.ndarray  # from rules and fits, which no basis can lower


@dataclass(frozen=True, eq=False)
class ReducedModel:
    """All stages under one set of laws.

    ``stages`` ends early if the solution overflows.
    """

    timeline: Timeline
    laws: Laws
    stages: list[Stage]
    amount: Amount

    @classmethod
    def on(
        cls, stage_bases: Sequence[StageBases], timeline: Timeline, laws: Laws, amount: Amount
    ) -> ReducedModel:
        """Solve on given bases, stage by stage."""
        stages: list[Stage] = []
        for index, (parts, handover) in enumerate(stage_bases):
            inherited = stages[-1].handed_on() if stages else Inheritance()
            responses = []
            for _, inputs, has_history, projection, _ in parts:
                history = inherited.history if has_history else None
                # With no handover, it is in the coordinates of this stage's basis already.
                if history is None or stages[-1].handover is None:
                    setting = Setting(timeline, laws, index, inputs, history)
                else:
                    setting = Setting.with_carried(timeline, laws, index, inputs, history)
                responses.append(Response(setting, projection))
            stages.append(Stage(parts, responses, inherited, handover))
        return cls(timeline, laws, stages, amount)

    @property
    def stage_bases(self) -> list[StageBases]:
        return [StageBases(stage.parts, stage.handover) for stage in self.stages]

    @property
    def has_constraints(self) -> bool:
        return any(part.projection.has_constraints for stage in self.stages for part in stage.parts)

    def under(self, laws: Laws, amount: Amount) -> ReducedModel:
        """The model on the same bases. For other laws, each basis has its stricter check."""
        if laws == self.laws:
            return self if amount == self.amount else replace(self, amount=amount)
        stage_bases = [
            StageBases(
                [p._replace(projection=p.projection.for_another_memory) for p in parts], handover
            )
            for parts, handover in self.stage_bases
        ]
        return ReducedModel.on(stage_bases, self.timeline, laws, amount)

    def amplitudes(self, times: np.ndarray) -> Amplitudes:
        """At positive times; no summand holds t = 0, since no basis holds u(0+)."""
        found = Amplitudes([], *np.zeros((4, len(times))))
        found.inherited[self.unreached(times)] = np.inf
        with np.errstate(all="ignore"):
            for index, rows, lags in self._by_stage(times):
                self._add_stage(found, index, rows, lags)
            misfit = sum(law.misfit(self.timeline.since_jump(times), times) for law in self.laws)
            # Reading past t_range has just extended the signals' pieces, perhaps less well.
            extended = max((item.drive.error for item in self.timeline.inputs), default=0.0)
            misfit += extended * (times > self.timeline.span.last)
            found.shared[:] = (found.shared + misfit) * found.sizes
        return found

    def unreached(self, times: np.ndarray) -> np.ndarray:
        """Whether each time lies in a stage after an overflow."""
        return self.timeline.stage_of(times) >= len(self.stages)

    def relative(self, errors: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Errors as ``tol`` limits them; infinite where values overflow."""
        with np.errstate(all="ignore"):
            ratios = errors / np.maximum(sizes, max(FLOOR * self._largest, TINY))
        return np.where(np.isnan(ratios), np.inf, ratios)

    def relative_error(self, amplitudes: Amplitudes) -> np.ndarray:
        """The estimate of what the tolerance limits."""
        errors = amplitudes.own + amplitudes.inherited + amplitudes.shared + self._signal_error
        return self.relative(errors, amplitudes.sizes)

    @cached_property
    def worst_error(self) -> float:
        """The largest estimate in t_range."""
        return float(self.relative_error(self._at_samples).max())

    @cached_property
    def worst_errors(self) -> tuple[float, float, float]:
        """The same for the own, the inherited and the shared error, each by itself."""
        _, sizes, own, inherited, shared = self._at_samples
        errors = own, inherited, shared + self._signal_error
        own, inherited, shared = (self.relative(error, sizes).max() for error in errors)
        return float(own), float(inherited), float(shared)

    @cached_property
    def overflow_time(self) -> float | None:
        """The first sample in t_range at which the solution is too large for a number."""
        times = self.timeline.samples
        overflows = ~np.isfinite(self._at_samples.sizes) | self.unreached(times)
        return float(times[overflows][0]) if overflows.any() else None

    @cached_property
    def _at_samples(self) -> Amplitudes:
        return self.amplitudes(self.timeline.samples)._replace(summands=[])

    @cached_property
    def _largest(self) -> float:
        sizes = self._at_samples.sizes
        return float(sizes[np.isfinite(sizes)].max(initial=0.0))

    @property
    def _signal_error(self) -> float:
        return self.timeline.signal_error * self._largest

    def _by_stage(self, times: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each stage that holds positive times, their places, and their lags in it."""
        owner = np.where((times > 0) & ~self.unreached(times), self.timeline.stage_of(times), -1)
        for index in np.unique(owner[owner >= 0]).tolist():
            rows = np.flatnonzero(owner == index)
            if self.stages[index].responses:
                yield index, rows, times[rows] - self.timeline.starts[index]

    def _add_stage(self, found: Amplitudes, index: int, rows: np.ndarray, lags: np.ndarray) -> None:
        """Fill in some rows. ``shared`` is left relative to the sizes."""
        stage, times = self.stages[index], self.timeline.starts[index] + lags
        projections = [part.projection for part in stage.parts]
        read = [response.state(lags) for response in stage.responses]
        norms = [self._norms(p, a.values) for p, a in zip(projections, read, strict=True)]
        sizes = _norm_of_sum(projections, read, norms)
        of_history = stage.history_norms(lags) if stage.parts[0].inputs else norms[0]
        inherited = stage.inherited_error(lags, of_history)
        if is_by_term(self.laws, self.amount):
            reading = readings.total if self.amount == "total" else readings.immobile
            shapes = ((len(self.laws), projection.size) for projection in projections)
            pairs = zip(stage.responses, shapes, strict=True)
            read = [response.read(lags, reading, shape) for response, shape in pairs]
            norms = [self._norms(p, a.values) for p, a in zip(projections, read, strict=True)]
            own_sizes = _norm_of_sum(projections, read, norms)
            # The immobile amount is a difference, which may be far below both of its parts.
            sizes = own_sizes if self.amount == "total" else np.maximum(sizes, own_sizes)
            wet = (law for law in self.laws if law.has_immobile_water)
            inherited = inherited * np.max([law.total_over_mobile(times) for law in wet], axis=0)
        for part, amplitudes, norm in zip(stage.parts, read, norms, strict=True):
            found.summands.append(Summand(part, rows, amplitudes))
            found.own[rows] += (
                self._norms(part.projection, amplitudes.difference) + amplitudes.noise
            )
            found.own[rows] += part.projection.inexactness * norm
            if part.thinning is not None:
                lost = part.thinning.lost(amplitudes.values)
                found.own[rows] += self._norms(part.projection, lost)
        found.sizes[rows], found.inherited[rows] = sizes, inherited
        inversion = max(response.inversion_error for response in stage.responses)
        found.shared[rows] = (index + 1) * inversion + self._fit_error(index, times, lags)

    def _fit_error(self, stage: int, times: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """The relative error of the carried memory: in each handover, and at these times."""
        errors, s = np.zeros(len(times)), (1 + 1j) / np.array([times, lags])
        for law in self.laws if stage else ():
            kernels = kernels_of(law, self.timeline.remembered)
            sizes = fit_sizes(law, self.timeline.remembered)
            for fit, function, size in zip(kernels, fitted_functions(law), sizes, strict=True):
                misfit = (np.abs(fit(s) - function(s)) / (np.abs(size(s)) + TINY)).max(axis=0)
                errors = np.maximum(errors, stage * fit.error + SAFETY * misfit)
        return errors

    def _norms(self, projection: Projection, amplitudes: np.ndarray) -> np.ndarray:
        """Of amplitudes [time, field, column]. A field for each term counts where that term is."""
        if amplitudes.shape[1] == 1:
            return projection.norms(amplitudes[:, 0])
        lineages, scales = lineages_of(self.laws), projection.species_scales
        own_term = {(x.species, x.region): t for t, x in enumerate(lineages) if not x.births}
        norms = [
            quadratic_norms(field, projection.capacities[own_term[x.origin, x.region]])
            * (1.0 if scales is None else scales[x.species])
            for field, x in zip(amplitudes.transpose(1, 0, 2), lineages, strict=True)
        ]
        return np.hypot.reduce(norms)


def _norm_of_sum(
    projections: list[Projection], read: list[Values], norms: list[np.ndarray]
) -> np.ndarray:
    """‖Σ u_p‖ ≈ √(Σ ‖u_p‖²) · |Σ S u_p| / √(Σ |S u_p|²), with the sketches S u_p.

    The norms are exact, and the sketches only tell how far the parts add up or cancel. Inner
    products between all bases would cost the square of their number.
    """
    if len(read) == 1:
        return norms[0]
    total, lengths = 0.0, np.zeros(len(norms[0]))
    for projection, amplitudes in zip(projections, read, strict=True):
        sketch = (amplitudes.values @ projection.sketches).reshape(len(lengths), -1)
        total, lengths = total + sketch, np.hypot(lengths, quadratic_norms(sketch))
    return np.hypot.reduce(norms) * (quadratic_norms(np.asarray(total)) / (lengths + TINY))
