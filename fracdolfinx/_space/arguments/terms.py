"""The small types with which users describe data."""

from __future__ import annotations

import copy
import numbers
import reprlib
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from fracdolfinx import _checks
from fracdolfinx._errors import InputError, InputTypeError
from fracdolfinx._temporal.data.drive import Signal
from fracdolfinx._temporal.laws.storage import Inertia, Memory
from fracdolfinx.memory import Caputo, Symbol

SignalLike: TypeAlias = Signal | Callable[[float], float] | None
Scalar: TypeAlias = float | ufl.core.expr.Expr  # a number, or an expression of Constants


@dataclass(frozen=True, eq=False)
class Term:
    """A bilinear form with a memory. A list of them may stand for ``c``.

    The equation is then ``(Σ g_j(s) C_j + K) û = Σ h_j(s) C_j u0 + F̂(s)``. Terms may overlap, and
    need not be mass forms. None may be negative.

    Attributes:
        form: The form of C_j.
        memory: One of :mod:`fracdolfinx.memory`, or a Caputo order. Beside other terms, the order
            may be 2, for inertia.
        decay: A first-order rate at which this term's mass is lost. The problem's adds to it.
            This rate, and an order, may be Constants, which each solve reads. An order in (0, 1]
            may also be an expression of x and of the problem's ``time``.

    Example:
        >>> V = fem.functionspace(fd.meshes.interval(np.pi, 20).mesh, ("Lagrange", 2))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> c, k = u * v * ufl.dx, u.dx(0) * v.dx(0) * ufl.dx
        >>> terms = [fd.Term(c, 1), fd.Term(0.1 * k, 0.5)]  # the second is viscous
        >>> problem = fd.FractionalProblem(terms, k, u0=lambda x: np.cos(x[0]))
        >>> problem.solve((0.1, 10)).probe([0.0], [1]).round(3)
        array([[0.401]])
    """

    form: ufl.Form
    memory: Memory | Scalar
    _: KW_ONLY
    decay: Scalar = 0

    def __post_init__(self) -> None:
        memory = unless_variable(self.memory, as_memory)
        vars(self).update(memory=memory, decay=unless_changing(self.decay, as_decay))


@dataclass(frozen=True, eq=False)
class PointMass:
    """The linear form ``v ↦ mass · v(point)``: an initial value, or a point load.

    Attributes:
        point: Its coordinates.
        mass: A number or a Constant, with one value for each component of the space; or a
            scalar UFL expression of Constants, such as the time.

    Example:
        >>> line = fd.meshes.interval(1.0, 20)
        >>> box = fd.forms.Transport(line, diffusion=1.0)
        >>> solution = box.problem(u0=fd.PointMass([0.2], 2.0), order=0.8).solve((0.1, 10))
        >>> solution.functional(box.mass(), [10]).round(6)
        array([2.])
    """

    point: ArrayLike
    mass: ArrayLike | fem.Constant | ufl.core.expr.Expr = 1.0

    def __post_init__(self) -> None:
        _checks.refuse_constants(self.point, "the point of a PointMass")


@dataclass(frozen=True, eq=False)
class SpreadMass(PointMass):
    """A mass that is divided among the rows of ``point``, as along a well's screen.

    Attributes:
        fractions: Each point's.
        test: Another test function than v, as SUPG needs.
    """

    fractions: Sequence[float] | np.ndarray = (1.0,)
    test: ufl.core.expr.Expr | None = None


def as_spread(mass: PointMass) -> SpreadMass:
    if isinstance(mass, SpreadMass):
        return mass
    return SpreadMass(np.reshape(mass.point, (1, -1)), mass.mass)


@dataclass(frozen=True, eq=False)
class PlacedMass:
    """An initial mass, as a linear form, that enters through the memories of where it lies."""

    form: ufl.Form


@dataclass(frozen=True, eq=False)
class Injection:
    """Mass that enters as an initial value does, so that it stays under any memory.

    Attributes:
        form: The mass per time: a linear form, a :class:`PointMass`, or :class:`Stages` of those.
        signal: Its factor in time. By default it is constant.

    Example:
        >>> V = fem.functionspace(fd.meshes.interval(np.pi, 20).mesh, ("Lagrange", 2))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> c, k = u * v * ufl.dx, u.dx(0) * v.dx(0) * ufl.dx
        >>> spill = fd.Injection(fd.PointMass([1.0], 3.0), fd.signals.Pulse(0, 2))
        >>> solution = fd.FractionalProblem(c, k, spill, u0=0, order=0.5).solve((1, 100))
        >>> solution.functional(v * ufl.dx, [1, 100]).round(6)
        array([3., 6.])
    """

    form: ufl.Form | PointMass | Stages
    signal: SignalLike = None


@dataclass(frozen=True, eq=False)
class Stages:
    """Something that changes at given times and is constant between them.

    ``values[i]`` holds after ``starts[i]``, up to and including the next start. The first start
    is 0. Use it for the form k, for a load, or for a form or expression to read a solution with.

    Attributes:
        starts: Rising times.
        values: One for each start.

    Example:
        >>> rate = fd.Stages([0, 30, 90], [-100, -250, 0])
        >>> rate.after(30)
        -250
    """

    starts: Sequence[float]
    values: Sequence[Any]

    def __post_init__(self) -> None:
        _checks.refuse_constants(self.starts, "the start of a stage")
        starts, values = _checks.times(self.starts), tuple(self.values)
        if len(starts) != len(values) or not values:
            raise InputError(f"stages need one value a start, not {len(values)} for {len(starts)}")
        if starts[0] != 0 or (np.diff(starts) <= 0).any():
            raise InputError(f"the starts of stages must rise from 0, but are {starts.tolist()}")
        vars(self).update(starts=tuple(starts.tolist()), values=values)

    def after(self, start: float) -> Any:
        """The value that holds just after a time."""
        return self.values[int(np.searchsorted(self.starts, start, side="right")) - 1]


def unless_changing(value: Any, read: Callable[[Any], Any]) -> Any:
    """What ``read`` makes of a value. An expression of Constants is only checked, and stays."""
    found = read(value)
    return value if isinstance(value, ufl.core.expr.Expr) else found


def unless_variable(order: Any, read: Callable[[Any], Any]) -> Any:
    """The same for an order, which may be an expression of x too."""
    if _checks.is_field(order) and getattr(order, "ufl_shape", None) == ():
        return order
    return unless_changing(order, read)


def as_decay(decay: Any) -> float:
    return _checks.non_negative(_checks.finite(decay, "decay"), "decay")


def as_caputo(order: Any) -> Caputo:
    return Caputo(_checks.finite(order, "order"))


def as_memory(memory: Any) -> Memory:
    """A number is a Caputo order."""
    if isinstance(memory, numbers.Real | ufl.core.expr.Expr):
        order = _checks.finite(memory, "an order")
        return Inertia() if order == 2 else Caputo(order)
    if not isinstance(memory, Memory):
        raise InputTypeError(
            f"a term's memory must be an order, or come from fd.memory, such as Caputo(0.8), not "
            f"{reprlib.repr(memory)}; write fd.Term(form, memory)"
        )
    return as_built_in(memory)


def as_built_in(memory: Memory) -> Memory:
    """A user's subclass is a Symbol, which checks its functions and assumes nothing else."""
    has_own_g, has_own_h = type(memory).g is not Memory.g, type(memory).h is not Memory.h
    if has_own_g or has_own_h:
        memory = copy.copy(memory)  # a later change of its attributes must not reach a solution
        return Symbol(memory.g, memory.h) if has_own_h else Symbol(memory.g, None, memory.immobile)
    return memory


def staged(value: Any) -> Stages:
    return value if isinstance(value, Stages) else Stages([0.0], [value])
