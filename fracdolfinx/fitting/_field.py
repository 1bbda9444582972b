"""A Function to be fitted, and its prior.

The prior is Gaussian, with Matérn's covariance of smoothness 3/2. It is white noise on a regular
grid, filtered by FFT and interpolated to the Function's nodes, so it suits any mesh and degree.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import KW_ONLY, dataclass

import numpy as np
from dolfinx import fem
from scipy import fft, sparse

from fracdolfinx import _checks
from fracdolfinx._errors import InputError, InputTypeError

_SMOOTHNESS = 1.5
_MARGIN = 3  # lengths; the grid is periodic, and at this distance the correlation is 0.03
_FINE, _COARSEST = 16, 2  # points of the grid in one length: as a rule, and at least
_MOST_POINTS = 2**18  # a Jacobian then takes 2 MB for each measured value


@dataclass(frozen=True, eq=False)
class Field:
    """In ``vary``, it fits every unknown of a Function, about the values that it has now.

    For a coefficient that must stay positive, write ``ufl.exp(q)`` in the forms.

    Attributes:
        function: A scalar Function in a Lagrange space, continuous or not.
        length: The distance over which its deviations are alike: their correlation is 0.48 there.
        deviation: The standard deviation that it has before the data are seen.

    Example:
        >>> q = fem.Function(fem.functionspace(fd.meshes.interval(1.0, 20).mesh, ("DG", 0)))
        >>> fd.fitting.Field(q, length=0.2, deviation=1).length
        0.2
    """

    function: fem.Function
    _: KW_ONLY
    length: float
    deviation: float

    def __post_init__(self) -> None:
        V = getattr(self.function, "function_space", None)
        if V is None or V.value_shape or not V.element.interpolation_ident:
            raise InputTypeError(
                "a Field takes a scalar fem.Function in a Lagrange or DG space; for a vector, "
                "join one for each component with ufl.as_vector"
            )
        for name in ("length", "deviation"):
            _checks.positive(getattr(self, name), name)


class Prior:
    """The deviations at some nodes, as a linear map of independent numbers of unit variance.

    Attributes:
        size: How many of those numbers there are.
    """

    def __init__(self, nodes: np.ndarray, length: float, deviation: float) -> None:
        extents = np.ptp(nodes, axis=0)
        is_used = (extents > 0) | (np.arange(3) == extents.argmax())
        nodes, extents = (nodes - nodes.min(axis=0))[:, is_used], extents[is_used]
        dim, periods = len(extents), extents + _MARGIN * length
        of_nodes = (extents.prod() / len(nodes)) ** (1 / dim) or length
        spacing = max(min(length / _FINE, of_nodes), (periods.prod() / _MOST_POINTS) ** (1 / dim))
        if spacing > length / _COARSEST:
            raise InputError(
                f"a Field's length of {length:g} is too short for a mesh that is {extents.max():g} "
                f"across; take {_COARSEST * spacing:.2g} or more"
            )
        self._shape = tuple(fft.next_fast_len(math.ceil(x / spacing) + 1) for x in periods)
        self.size, self._axes = math.prod(self._shape), tuple(range(-dim, 0))
        waves = [fft.fftfreq(n, spacing) for n in self._shape[:-1]]
        waves.append(fft.rfftfreq(self._shape[-1], spacing))
        squares = sum((2 * np.pi * k * length) ** 2 for k in np.ix_(*waves))
        self._filter = (1 + squares / (2 * _SMOOTHNESS)) ** (-(_SMOOTHNESS + dim / 2) / 2)
        corners = np.array([*itertools.product((0, 1), repeat=dim)])
        cells, parts = np.divmod(nodes[:, None] / spacing, 1)
        weights = np.where(corners, parts, 1 - parts).prod(axis=2)
        covariance = fft.irfftn(self._filter**2, self._shape)[*np.abs(corners[:, None] - corners).T]
        weights *= deviation / np.sqrt(np.vecdot(weights @ covariance, weights))[:, None]
        columns = np.ravel_multi_index((*(cells + corners).astype(int).T,), self._shape).T
        starts = len(corners) * np.arange(len(nodes) + 1)
        self._to_nodes = sparse.csr_array(
            (weights.ravel(), columns.ravel(), starts), (len(nodes), self.size)
        )

    def at_nodes(self, numbers: np.ndarray) -> np.ndarray:
        """From [row, number] to [row, node]."""
        return np.asarray(self._filtered(numbers) @ self._to_nodes.T)

    def by_numbers(self, slopes: np.ndarray) -> np.ndarray:
        """From derivatives [row, node] to derivatives [row, number]."""
        return self._filtered(slopes @ self._to_nodes)

    def _filtered(self, rows: np.ndarray) -> np.ndarray:
        waves = self._filter * fft.rfftn(rows.reshape(-1, *self._shape), axes=self._axes)
        return np.asarray(fft.irfftn(waves, self._shape, self._axes).reshape(len(rows), -1))
