"""What is differentiated: values at points, or linear forms."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl

from fracdolfinx._errors import InputError
from fracdolfinx._space.arguments.terms import Stages, staged
from fracdolfinx._space.reading.readers import Readers
from fracdolfinx._temporal.inversion.piecewise import interval_of


def forms_in(points: Any) -> list[ufl.Form | Stages]:
    """Those that stand for points; none if they are points."""
    items = points if isinstance(points, list | tuple) else [points]
    return list(items) if all(isinstance(item, ufl.Form | Stages) for item in items) else []


class Readings:
    """Rows over the unknowns. Each value that users see is one of them, at one time.

    Attributes:
        forms: That of each row, unless they are points.
        shape: That of the values.
        places: The row of each [time, value].
    """

    def __init__(self, readers: Readers, points: Any, times: np.ndarray) -> None:
        self._readers, self._points, given = readers, points, forms_in(points)
        self.forms = [form for item in given for form in staged(item).values]
        for form in self.forms:
            if readers.clock.is_in(form) or not (isinstance(form, ufl.Form) and form.arguments()):
                raise InputError(
                    "a form that stands for points must be linear in the test function, as v * dx "
                    "is, and must not hold the time"
                )
        self.shape: tuple[int, ...]
        if given:
            firsts = np.cumsum([0, *(len(staged(item).starts) for item in given[:-1])])
            stages = [interval_of(staged(item).starts, times) for item in given]
            self.places, self.shape = firsts + np.transpose(stages), (len(times), len(given))
        else:
            self.shape = len(times), *readers.probe(points, None, None).shape
            self.places = np.tile(np.arange(np.prod(self.shape[1:])), (len(times), 1))

    def rows(self) -> np.ndarray:
        """Collective. With the present values of any Constants and Functions."""
        if not self.forms:
            return np.asarray(self._readers.probe(self._points, None, None).matrix.toarray())
        return np.vstack([self._readers.functional(x, None).matrix.toarray() for x in self.forms])

    def of_values(self, by_row: np.ndarray) -> np.ndarray:
        """From [time, row, ...] to [time, value, ...]."""
        return np.asarray(by_row[np.arange(len(self.places))[:, None], self.places])

    def on_rows(self, weights: np.ndarray) -> np.ndarray:
        """From weights [sum, time, value] to [sum, time, row]."""
        found = np.zeros((*weights.shape[:2], len(self.forms) or self.places.shape[1]))
        found[:, np.arange(len(self.places))[:, None], self.places] = weights
        return found
