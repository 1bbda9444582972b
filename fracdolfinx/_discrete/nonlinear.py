"""A problem for time steps, as functions of vectors, with no forms left in it."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol

import numpy as np
from petsc4py import PETSc

from fracdolfinx._linear.inner_product import InnerProduct
from fracdolfinx._linear.operator import Operator


class Start(NamedTuple):
    """The state at t = 0.

    Attributes:
        field: u0, before the Dirichlet values are put in.
        stored, rates: Each term's c_j, and its derivative by t.
        onset: The power of t that the integral of the data follows at first, if that is below 1.
    """

    field: np.ndarray
    stored: Sequence[np.ndarray]
    rates: Sequence[np.ndarray]
    has_v0: bool
    onset: float


class Restarts(NamedTuple):
    """The times at which data may jump, and those at which they only bend."""

    jumps: np.ndarray
    kinks: np.ndarray


class Moment(NamedTuple):
    """A time, with each species' range of u over which steps and cusps are then rounded off."""

    time: float
    widths: np.ndarray


class Softening(NamedTuple):
    """How a solve has treated rough formulas of u, so that a reading can treat them alike.

    Attributes:
        widths: As [time, species]. They are linear between the ``times``.
        reflects: Whether concentrations could not be negative, so that formulas were reflected.
    """

    times: np.ndarray
    widths: np.ndarray
    reflects: bool = False

    def at(self, t: float) -> Moment:
        return Moment(t, np.array([np.interp(t, self.times, own) for own in self.widths.T]))


class NonlinearSystem(Protocol):
    """Σ_j D_j c_j(u, t) + F(u, t) = loads. Vectors hold this rank's own unknowns.

    All methods are collective, and need the system to be ``active``. Where a value is not finite,
    they raise an InputError.

    Attributes:
        first_operator: That of t = 0, for its constraints.
        samples: Some dozens of times, which show what the data do.
        species_count: The species take turns in a vector, and each counts against its own size.
        is_rough: Whether a slope of the forms may change by orders of magnitude within a step.
        is_singular: Whether one is infinite but for the softening, so that u has kinks in time.
        can_be_used_up: Whether F is so, as a sink of order zero is, and may end u at a finite time.
        reflects: As in a ``Softening``.
        has_plain_storage: Whether each c_j is a fixed matrix times u.
    """

    norm: InnerProduct
    first_operator: Operator
    start: Start
    restarts: Restarts
    samples: np.ndarray
    species_count: int
    is_rough: bool
    is_singular: bool
    can_be_used_up: bool
    reflects: bool
    has_plain_storage: bool

    def active(self) -> AbstractContextManager[None]:
        """Meanwhile, the forms have the values that they had when the system was made."""

    def boundary_values(self, t: float) -> np.ndarray:
        """The Dirichlet values, and 0 on the other unknowns."""

    def sources(self, t: float) -> np.ndarray:
        """The plain loads."""

    def injections(self, times: np.ndarray) -> np.ndarray | None:
        """The mass rate into each term, as [term, time, unknown]; None if the problem has none."""

    def orders(self, term: int, t: float) -> np.ndarray:
        """Of a term with a variable order: one for all entries of its c_j, or one for each."""

    def residuals(self, field: np.ndarray, moment: Moment) -> list[np.ndarray]:
        """Each c_j, and then F. Where the order varies in space, c_j is a density at points."""

    def tested(self, term: int, derivatives: np.ndarray) -> np.ndarray:
        """From rows of D_j c_j to rows over the unknowns, which they mostly are already."""

    def jacobians(self, field: np.ndarray, moment: Moment, rate: float) -> list[PETSc.Mat]:
        """Their derivatives by u, as new matrices with one pattern.

        A term of the variable order α has three, with the factor rate^α and with each of the
        quadratic Bernstein polynomials of α.
        """

    def operator(self, jacobians: Sequence[PETSc.Mat]) -> Operator:
        """It does not own them."""
