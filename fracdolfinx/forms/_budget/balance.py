"""What a solution of the transport equation says of mass: fluxes, ledgers and warnings."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from fracdolfinx import _checks
from fracdolfinx._errors import InputWarning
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
from fracdolfinx.forms._equation.equation import Equation
from fracdolfinx.forms._equation.supplies import Supply


class Balance:
    """``loads`` are the sources and injections, and ``supplies`` what the water brings."""

    def __init__(
        self,
        equation: Equation,
        clock: Clock,
        bcs: Mapping[int, fem.DirichletBC],
        loads: Sequence[Any],
        supplies: Sequence[Supply],
    ) -> None:
        self._equation, self._clock, self._loads, self._supplies = equation, clock, loads, supplies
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
        return [self._warn_of_ended_flow] if self._equation.has_flow else []

    def flux(self, solution: FractionalSolution, on: Any, times: ArrayLike) -> np.ndarray:
        equation = self._equation
        times, passage = _checks.times(times), self._passages.through(on)
        outflows = Stages(equation.starts, [passage.outflow(start) for start in equation.starts])
        total = solution.functional(outflows, times)
        if passage.fixed is not None:
            total += solution.dirichlet_flux(passage.fixed, times)
        for supplies, signal in passage.inflows:
            total -= self._totals(supplies, times) * as_signal(signal)(times)
        return total

    def ledger(self, fluxes: Mapping[str, Any]) -> Ledger:
        equation = self._equation
        passages = dict(self._passages.at_boundaries())
        passages |= self._passages.inside(self._supplies)
        for number, load in enumerate(self._loads):
            if unknowns_in(load):
                passages["kinetics", number] = Passage(kinetics=load, counts=False)
            else:
                passages["load", number] = Passage(inflows=[load])
        passages |= {("flux", n): self._passages.through(on, n) for n, on in fluxes.items()}
        wells = equation.water.named if equation.water else ()
        columns = distinct_columns(TOTALS, well=wells, flux=fluxes)
        for key, passage in passages.items():
            if passage.column is not None:
                kind = "flux" if key == ("flux", passage.column) else "well"
                passages[key] = replace(passage, column=columns[kind, passage.column])
        return Ledger(equation.function_space, self._clock, passages, equation.masses)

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

    def _warn_of_ended_flow(self, span: Span) -> None:
        equation, last = self._equation, span.last
        if (
            equation.water
            and last > equation.water.end
            and not np.isclose(last, equation.water.end)
        ):
            warnings.warn(
                f"the flow model ends at t = {equation.water.end:g}, so its last stress period is "
                f"held until t = {last:g}; lengthen the model, or check the unit of time",
                InputWarning,
                stacklevel=5,
            )
