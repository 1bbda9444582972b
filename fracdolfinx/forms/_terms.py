"""Boundary conditions and wells. In each condition, n is the outward normal.

``on`` is a group's name or number, a list of them, ``"all"``, or a function of x that is true
on the boundary's facets. ``signal`` multiplies the condition's value.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import ufl
from numpy.typing import ArrayLike

from fracdolfinx._errors import InputError


@dataclass(frozen=True, eq=False)
class Value:
    """u = value. Where two of these meet, the later holds at the shared points.

    Attributes:
        on: A group, a list of groups, ``"all"``, or a function of x that is true on the
            boundary.
        value: A coefficient, of any kind that :class:`Transport` takes.
        signal: A factor in time. By default it is constant.

    Example:
        >>> line = fd.meshes.interval(1.0, 20)
        >>> ends = [fd.forms.Value("left", 1.0), fd.forms.Value("right", 3.0)]
        >>> column = fd.forms.Transport(line, diffusion=1.0, boundaries=ends)
        >>> solution = column.problem(order=1).solve((1, 100))
        >>> solution.probe([0.5], [100]).round(6)
        array([[2.]])
    """

    on: Any
    value: Any = 0.0
    signal: Any = None


@dataclass(frozen=True, eq=False)
class Flux:
    """n·D∇u = value: the diffusive part alone. A positive value adds mass.

    Attributes:
        on: A group, a list of groups, ``"all"``, or a function of x that is true on the
            boundary.
        value: A coefficient, of any kind that :class:`Transport` takes.
        signal: A factor in time. By default it is constant.

    Example:
        >>> line = fd.meshes.interval(1.0, 20)
        >>> ends = [fd.forms.Flux("left", 0.5)]
        >>> column = fd.forms.Transport(line, diffusion=1.0, boundaries=ends)
        >>> solution = column.problem(order=1).solve((1, 100))
        >>> solution.functional(column.mass(), [10]).round(6)
        array([5.])
    """

    on: Any
    value: Any = 0.0
    signal: Any = None


@dataclass(frozen=True, eq=False)
class Transfer:
    """n·D∇u = −coefficient · (u − ambient).

    Attributes:
        on: A group, a list of groups, ``"all"``, or a function of x that is true on the
            boundary.
        coefficient: A length per time. The paper's h_c is its negative.
        ambient: The value outside.
        signal: A factor in time on ``ambient``.

    Example:
        >>> line = fd.meshes.interval(1.0, 20)
        >>> ends = [fd.forms.Transfer("right", 1.0, ambient=20.0)]
        >>> column = fd.forms.Transport(line, diffusion=1.0, boundaries=ends)
        >>> solution = column.problem(order=1).solve((1, 100))
        >>> solution.probe([0.0], [100]).round(4)
        array([[20.]])
    """

    on: Any
    coefficient: Any
    ambient: Any = 0.0
    signal: Any = None


@dataclass(frozen=True, eq=False)
class Inflow:
    """n·D∇u = min(n·velocity, 0) · (u − value): water enters at this concentration.

    Attributes:
        on: A group, a list of groups, ``"all"``, or a function of x that is true on the
            boundary.
        value: A coefficient, of any kind that :class:`Transport` takes.
        signal: A factor in time. By default it is constant.

    Example:
        >>> line = fd.meshes.interval(1.0, 20)
        >>> ends = [fd.forms.Inflow("left", 5.0)]
        >>> column = fd.forms.Transport(line, diffusion=1.0, velocity=1.0, boundaries=ends)
        >>> solution = column.problem(order=1).solve((1, 100))
        >>> solution.probe([1.0], [100]).round(4)
        array([[5.]])
    """

    on: Any
    value: Any = 0.0
    signal: Any = None


@dataclass(frozen=True, eq=False)
class Well:
    """An injection of ``rate`` mass per time in all, ``at`` a point or evenly over a ``region``.

    The region is a group of cells, or of points, edges or facets, such as a well's screen.

    Attributes:
        rate: A number, a Constant, or :class:`~fracdolfinx.Stages` of those.
        at: The coordinates of a point.
        region: In its place, the name or number of a group.
        signal: A factor in time. By default it is constant.

    Example:
        >>> line = fd.meshes.interval(1.0, 20)
        >>> spill = fd.forms.Well(2.0, at=[0.3], signal=fd.signals.Pulse(0, 3))
        >>> box = fd.forms.Transport(line, diffusion=1.0, wells=[spill])
        >>> box.problem(order=0.7).solve((1, 100)).functional(box.mass(), [100]).round(6)
        array([6.])
    """

    rate: Any
    _: KW_ONLY
    at: ArrayLike | None = None
    region: Any = None
    signal: Any = None

    def __post_init__(self) -> None:
        if (self.at is None) == (self.region is None):
            raise InputError("a well needs exactly one of at (a point) and region (a group)")


@dataclass(frozen=True, eq=False)
class Head:
    """For :class:`Darcy`: the head is ``value``.

    Attributes:
        on: A group, a list of groups, ``"all"``, or a function of x that is true on the
            boundary.
        value: A coefficient, of any kind that :class:`Transport` takes.

    Example:
        >>> line = fd.meshes.interval(100.0, 20)
        >>> ends = [fd.forms.Head("left", 21), fd.forms.Head("right", 20)]
        >>> flow = fd.forms.Darcy(line, conductivity=10, boundaries=ends)
        >>> print(flow.flux().x.array.mean().round(4))
        0.1
    """

    on: Any
    value: Any


@dataclass(frozen=True, eq=False)
class WaterFlux:
    """For :class:`Darcy`: the Darcy flux into the domain is ``value``.

    Attributes:
        on: A group, a list of groups, ``"all"``, or a function of x that is true on the
            boundary.
        value: A coefficient, of any kind that :class:`Transport` takes.

    Example:
        >>> line = fd.meshes.interval(100.0, 20)
        >>> ends = [fd.forms.WaterFlux("left", 0.2), fd.forms.Head("right", 20)]
        >>> flow = fd.forms.Darcy(line, conductivity=10, boundaries=ends)
        >>> print(flow.head().x.array.max().round(4))
        22.0
    """

    on: Any
    value: Any


@dataclass(frozen=True, eq=False)
class River:
    """For :class:`Darcy`: the Darcy flux into the domain is conductance · (stage − head).

    Attributes:
        on: A group, a list of groups, ``"all"``, or a function of x that is true on the
            boundary.
        stage: The river's level.
        conductance: Of its bed, per unit of time.

    Example:
        >>> line = fd.meshes.interval(100.0, 20)
        >>> ends = [fd.forms.Head("left", 21), fd.forms.River("right", 20, conductance=0.1)]
        >>> flow = fd.forms.Darcy(line, conductivity=10, boundaries=ends)
        >>> print(flow.flux().x.array.mean().round(4))
        0.05
    """

    on: Any
    stage: Any
    conductance: Any


@dataclass(frozen=True, eq=False)
class WaterWell:
    """For :class:`Darcy`: a well that injects ``rate`` water per time. A negative one pumps.

    In 3D it is ``at`` (x, y), with a ``screen`` (bottom, top) that is by default the whole depth;
    or it is at one point (x, y, z). In a section around an axis, it is at (r,) with a screen, or
    at (r, z).

    Attributes:
        name: For ``pumped``, ``concentrations`` and the budget.
        at: Its coordinates.
        rate: A number, a Constant, or :class:`~fracdolfinx.Stages` of those.
        screen: The heights between which it is open.

    Example:
        >>> line = fd.meshes.interval(100.0, 20)
        >>> pump = fd.forms.WaterWell("P1", at=[52.0], rate=fd.Stages([0, 30], [-0.5, -2]))
        >>> flow = fd.forms.Darcy(line, 10, boundaries=[fd.forms.Head("all", 20)], wells=[pump])
        >>> np.round(flow.balance(t=60)["P1"], 6)  # what enters, and what leaves
        array([0., 2.])
    """

    name: str
    at: ArrayLike
    rate: Any
    _: KW_ONLY
    screen: Sequence[float] | None = None


Boundary = Value | Flux | Transfer | Inflow
WaterBoundary = Head | WaterFlux | River


def robin(
    boundary: Flux | Transfer | Inflow, field: Any, entering: Any, *, is_clean: bool
) -> tuple[Any, Any]:
    """a and f in n·D∇u = f · signal − a u. ``field`` makes UFL of a value.

    Beside a flux or a transfer, the water that enters ``is_clean``, or has the resident u.
    """
    dilution = entering if is_clean else ufl.zero()
    if isinstance(boundary, Flux):
        return dilution, field(boundary.value)
    if isinstance(boundary, Transfer):
        coefficient = field(boundary.coefficient)
        return coefficient + dilution, coefficient * field(boundary.ambient)
    return entering, entering * field(boundary.value)
