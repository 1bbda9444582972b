"""What a solution of the transport equation says of mass: fluxes, ledgers and warnings."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from fracdolfinx import _checks
from fracdolfinx._errors import InputError, InputWarning
from fracdolfinx._io.tables.writer import distinct_columns
from fracdolfinx._solution import FractionalSolution
from fracdolfinx._space.arguments.clock import Clock
from fracdolfinx._space.arguments.kinds import as_signal
from fracdolfinx._space.arguments.terms import Stages
from fracdolfinx._space.arguments.unknown import unknowns_in
from fracdolfinx._space.elements.assembly import linear_reader
from fracdolfinx._space.elements.blocks import Blocks
from fracdolfinx._temporal.inversion.piecewise import interval_of
from fracdolfinx._temporal.spans import Span
from fracdolfinx.forms import _boundary
from fracdolfinx.forms._budget.accounts import TOTALS, Ledger, Passage
from fracdolfinx.forms._budget.passages import Passages
from fracdolfinx.forms._budget.scales import scales_of
from fracdolfinx.forms._equation.coefficients import Coefficients
from fracdolfinx.forms._equation.equation import Equation
from fracdolfinx.forms._equation.loads import LoadsInside


class Balance:
    """``loads`` are the sources and injections, and ``inside`` those of the water."""

    def __init__(
        self,
        equation: Equation,
        clock: Clock,
        bcs: Mapping[int, fem.DirichletBC],
        loads: Sequence[Any],
        inside: LoadsInside,
    ) -> None:
        self._equation, self._clock, self._loads, self._inside = equation, clock, loads, inside
        self._passages = Passages(equation, bcs)

    def boundary_loads(self) -> list[tuple[Any, Any]]:
        """Those of the conditions that are no values, each with its signal."""
        equation = self._equation
        listed = (number for number in equation.stages[0].robin if number != _boundary.UNLISTED)
        loads = (self._passages.supply(number, equation.ds(number)) for number in listed)
        is_staged = len(equation.starts) > 1
        return [(load if is_staged else load.values[0], signal) for load, signal in loads]

    def checks(self) -> list[Callable[[Span], object]]:
        """Those of a t_range."""
        return [self._check_end_of_flow] if self._equation.has_flow else []

    def flux(self, solution: FractionalSolution, on: Any, times: ArrayLike) -> np.ndarray:
        equation = self._equation
        times, passage = _checks.times(times), self._passages.through(on)
        outflows = [self._true(passage.outflow(stage.start), stage) for stage in equation.stages]
        total = solution.functional(Stages(equation.starts, outflows), times)
        if passage.fixed is not None:
            total += self._through_fixed(solution, passage.fixed, times)
        for supplies, signal in passage.inflows:
            true = [self._true(supplies.after(stage.start), stage) for stage in equation.stages]
            total -= self._totals(Stages(equation.starts, true), times) * as_signal(signal)(times)
        return total

    def ledger(self, fluxes: Mapping[str, Any]) -> Ledger:
        equation = self._equation
        passages = dict(self._passages.at_boundaries())
        passages |= self._passages.inside(self._inside)
        for number, load in enumerate(self._loads):
            if unknowns_in(load):
                passages["kinetics", number] = self._passages.kinetics(load)
            else:
                passages["load", number] = Passage(inflows=[load])
        wells = dict.fromkeys(passage.column for passage in passages.values() if passage.column)
        passages |= {("flux", n): self._passages.through(on, n) for n, on in fluxes.items()}
        columns = distinct_columns(TOTALS, well=wells, flux=fluxes)
        for key, passage in passages.items():
            if passage.column is not None:
                kind = "flux" if key == ("flux", passage.column) else "well"
                passages[key] = replace(passage, column=columns[kind, passage.column])
        return Ledger(equation, self._clock, passages)

    def _true(self, form: ufl.Form, stage: Coefficients) -> ufl.Form:
        """From a form of the equation, which is divided by the saturation."""
        v = self._equation.v
        return ufl.replace(form, {v: stage.saturation * v})

    def _through_fixed(
        self, solution: FractionalSolution, weight: fem.Function, times: np.ndarray
    ) -> np.ndarray:
        scales, found = scales_of(self._equation, times.max(initial=0)), np.zeros(len(times))
        stages = interval_of(scales.starts, times)
        for stage in np.unique(stages):
            scaled, factors = weight.copy(), scales.after(scales.starts[stage])
            scaled.x.array[: len(factors)] *= factors
            found[stages == stage] = solution.dirichlet_flux(scaled, times[stages == stage])
        return found

    def _totals(self, loads: Stages, times: np.ndarray) -> np.ndarray:
        """Of the load of each time's stage, at that time."""
        equation = self._equation
        readers = [
            linear_reader(form, Blocks([equation.function_space]), "L") for form in loads.values
        ]
        stage = interval_of(loads.starts, times)
        if not any(map(self._clock.is_in, loads.values)):
            return equation.mesh.comm.allreduce(np.array([read().sum() for read in readers]))[stage]
        values = np.zeros(len(times))
        for row, t in enumerate(np.nextafter(times, 0).tolist()):  # a jump belongs to its past
            with self._clock.at(t):
                values[row] = readers[stage[row]]().sum()
        return np.asarray(equation.mesh.comm.allreduce(values))

    def _check_end_of_flow(self, span: Span) -> None:
        water, last = self._equation.water, span.last
        if water is None or last <= water.end or np.isclose(last, water.end):
            return
        if water.is_transient:
            raise InputError(
                f"the flow model ends at t = {water.end:g} while its heads still change, so there "
                f"is no flow until t = {last:g}; add a stress period to the model, or end earlier"
            )
        warnings.warn(
            f"the flow model ends at t = {water.end:g}, so its last stress period is held until "
            f"t = {last:g}; lengthen the model, or check the unit of time",
            InputWarning,
            stacklevel=5,
        )
