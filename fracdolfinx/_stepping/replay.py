"""The same steps again, for a problem that differs a little.

The difference of two such solutions has no error from the choice of steps in it, and so gives a
derivative: Bock's internal numerical differentiation (1981).
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fracdolfinx._discrete.nonlinear import Moment, NonlinearSystem
from fracdolfinx._errors import InputError
from fracdolfinx._linear.options import UserOptions
from fracdolfinx._stepping import radau
from fracdolfinx._stepping.collocation import Collocation, NoConvergence
from fracdolfinx._stepping.newton import Newton
from fracdolfinx._stepping.record import Polynomials
from fracdolfinx._stepping.sizes import Allowed, Gauge
from fracdolfinx._stepping.terms import histories_of, terms_during
from fracdolfinx._stepping.trajectory import Steps
from fracdolfinx._temporal.laws.storage import Laws
from fracdolfinx._temporal.spans import Span

_OF_KERNELS = 0.01  # of tol; their error changes smoothly with the problem, unlike Newton's
# Newton's error adds up over the steps, and a difference magnifies it ten thousand times. It may
# stall at its rounding: at the second number, or on rough forms at that part of tol.
_NEWTON, _STALLED, _STALLED_IF_ROUGH = 1e-13, 1e-11, 1e-4
_SHORTER = 10  # than the solution's shortest step, which leaves room for three more halvings


class Step(NamedTuple):
    """Its length, the moments of its nodes, and the known solution there."""

    length: float
    moments: list[Moment]
    fields: np.ndarray

    @property
    def times(self) -> np.ndarray:
        return np.array([moment.time for moment in self.moments])


class Grid:
    """The steps of a solution's coarse pass, up to a time, each halved so many times."""

    def __init__(self, known: Steps, until: float, halvings: int) -> None:
        ends = known.coarse.ends[: np.searchsorted(known.coarse.ends, until) + 1]
        places = np.arange((len(ends) - 1) * 2**halvings + 1) / 2**halvings
        self.known, self.ends = known, np.interp(places, np.arange(len(ends)), ends)
        self.span = Span(np.diff(known.fine.ends).min() / _SHORTER, known.timeline.span.last)
        self.kernel_error = _OF_KERNELS * known.timeline.tol

    def steps(self, *, backwards: bool = False) -> Iterator[Step]:
        known, pairs = self.known, [*itertools.pairwise(self.ends.tolist())]
        for start, end in reversed(pairs) if backwards else pairs:
            times = radau.times_of_nodes(start, end)
            moments = [*map(known.softening.at, times.tolist())]
            yield Step(end - start, moments, known.fine(times) @ known.vectors)


def replayed(
    system: NonlinearSystem,
    laws: Laws,
    grid: Grid,
    rows: np.ndarray,
    user: UserOptions,
) -> Polynomials:
    """Collective. The readings by ``rows``."""
    unknowns, known = system.norm.unknowns, grid.known
    noise = max(_STALLED, system.is_rough * _STALLED_IF_ROUGH * known.timeline.tol)
    allowed = Allowed(_NEWTON, known.floor * known.peaks, noise)
    newton = Newton(system, Gauge(system.norm, system.species_count), user)
    readings = [system.start.field[None] @ rows.T]
    with system.active():
        histories = histories_of(system, laws, grid.span, grid.kernel_error)
        try:
            for step in grid.steps():
                terms = terms_during(system, histories, step.length, step.times)
                equations = Collocation(system, terms, step.moments)
                found = newton.solve(equations, step.fields, allowed, is_persistent=True)
                for history, term, changes in zip(histories, terms, found.changes, strict=True):
                    history.advance(term, changes)
                readings.append(found.fields @ rows.T)
        except NoConvergence as failure:
            # As for any value outside the domain, the differences then take a shorter step.
            raise InputError(f"the steps cannot be repeated for a derivative: {failure}") from None
        finally:
            newton.release()
    return Polynomials.continuous(grid.ends, unknowns.total(np.vstack(readings)))
