"""The small types with which users describe data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx import _checks


@dataclass(frozen=True, eq=False)
class PointMass:
    """The linear form ``v ↦ mass · v(point)``: an initial value, or a point load.

    Attributes:
        point: Its coordinates.
        mass: A number or a Constant, with one value for each component of the space.
    """

    point: ArrayLike
    mass: Any = 1.0


@dataclass(frozen=True, eq=False)
class TestedPointMass(PointMass):
    """A point mass on another test function than v, as SUPG needs."""

    test: Any = None


@dataclass(frozen=True, eq=False)
class Injection:
    """Mass that enters as an initial value does, so that it stays under any memory.

    Attributes:
        form: The mass per time: a linear form, a :class:`PointMass`, or :class:`Stages` of those.
        signal: Its factor in time. By default it is constant.
    """

    form: Any
    signal: Any = None


@dataclass(frozen=True, eq=False)
class Stages:
    """Something that changes at given times and is constant between them.

    ``values[i]`` holds after ``starts[i]``, up to and including the next start. The first start
    is 0. Use it for the form k, for a load, or for a form or expression to read a solution with.
    """

    starts: Sequence[float]
    values: Sequence[Any]

    def __post_init__(self) -> None:
        starts, values = _checks.times(self.starts), tuple(self.values)
        if len(starts) != len(values) or not values:
            raise ValueError(f"stages need one value a start, not {len(values)} for {len(starts)}")
        if starts[0] != 0 or (np.diff(starts) <= 0).any():
            raise ValueError(f"the starts of stages must rise from 0, but are {starts.tolist()}")
        vars(self).update(starts=tuple(starts.tolist()), values=values)


def staged(value: Any) -> Stages:
    return value if isinstance(value, Stages) else Stages([0.0], [value])
