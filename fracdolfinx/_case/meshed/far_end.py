"""How far a semi-infinite interval must reach for its end not to matter.

In the Laplace domain a disturbance fades along the line as exp(−∫ κ dx), where κ solves
D κ² ± v κ = capacity · g(s) − reaction. Until time t it is then below exp(s t − ∫ κ dx), for
every real s > 0. That exponent, at the best s, is called the damping here.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import Mesh
from mpi4py import MPI

from fracdolfinx._case.entry import Entry
from fracdolfinx._case.meshed.geometry import Geometry
from fracdolfinx._case.stated.equation import StatedCoefficients
from fracdolfinx._case.stated.fields import StatedPiece
from fracdolfinx._errors import AccuracyWarning
from fracdolfinx._solution import FractionalSolution, trajectory_of
from fracdolfinx._temporal.laws.storage import Memory, StorageLaw

# The end matters by exp(−damping): 1e-10 at the least. Building for more leaves a fit some room.
NEEDED, BUILT = 23.0, 46.0
_FARTHEST = 1e12  # in lengths of the interval
_STEPS_PER_DOUBLING = 16


@dataclass(frozen=True)
class FarEnd:
    """``holds_mass`` asks that no mass reach the end, and not only that no echo return."""

    geometry: Geometry
    equation: StatedCoefficients
    holds_mass: bool

    def distance(self, start: float, time: float, memory: Memory, damping: float) -> float:
        """The x at which the end is damped so much as seen from ``start``, until ``time``."""
        length, cells = self.geometry.size[0], self.geometry.cells[0]
        s = np.geomspace(1e-2, 1e4, 49)[:, None] / time
        g = StorageLaw(memory).g(s.astype(complex)).real
        exponents, reach = -s[:, 0] * time, 0.0
        while reach < _FARTHEST * length:
            steps = np.linspace(reach, 2 * reach or length / cells, _STEPS_PER_DOUBLING + 1)
            x = start + (steps[1:] + steps[:-1]) / 2
            rates = np.min([self._rates(x, g, t) for t in self.equation.starts()], axis=0)
            partial = exponents[:, None] + np.cumsum(rates * np.diff(steps), axis=1)
            if (enough := np.flatnonzero(partial.max(axis=0) >= damping)).size:
                return start + steps[enough[0] + 1]
            exponents, reach = partial[:, -1], steps[-1]
        raise self.geometry.entry.child("semi_infinite").error(
            f"by t = {time:g} the solution spreads past {_FARTHEST:g} times size; shorten the "
            "times, or set a finite size"
        )

    def suffices(self, mesh: Mesh, start: float, time: float, memory: Memory) -> bool:
        start = max(start, self.geometry.size[0])
        return self.distance(start, time, memory, NEEDED) <= _end_of(mesh)

    def verify(self, solution: FractionalSolution, start: float, times: np.ndarray) -> None:
        """Warn if a solution is read for later times or another memory than its mesh can serve."""
        mesh, memory = solution.function_space.mesh, trajectory_of(solution).laws[0].memory
        if times.any() and not self.suffices(mesh, start, times.max(), memory):
            warnings.warn(
                f"the end of the semi-infinite mesh may matter by t = {times.max():g}; solve again "
                "for these times, points and memory",
                AccuracyWarning,
                stacklevel=3,
            )

    def verify_integral(
        self, solution: FractionalSolution, region: Entry, times: np.ndarray
    ) -> None:
        """Refuse one whose u does not fade, as under a uniform initial value or source."""
        end = _end_of(solution.function_space.mesh)
        x = np.append(np.linspace(0, self.geometry.size[0], 9), np.linspace(0, end, 33))
        heights = np.abs(solution.probe(x, times[:: len(times) // 1000 + 1]))
        if heights[:, -1].max() > 1e-3 * heights.max():
            raise region.error(
                f"u has not faded where the semi-infinite mesh ends (x = {end:.3g}), so this "
                "integral is unknown, and may be infinite; remove it, or use a finite interval"
            )

    def nodes(self, end: float) -> np.ndarray:
        """Equal cells up to ``size``, then growing ones, which also shrink as ``cells`` rises."""
        length, cells = self.geometry.size[0], self.geometry.cells[0]
        growth, step = min(2 / cells, 0.1), length / cells
        count = int(np.log1p(growth * (end - length) / step) / np.log1p(growth)) + 1
        self.geometry.check_size(cells + count, 1, self.geometry.degree)
        beyond = length + step * np.cumsum((1 + growth) ** np.arange(count))
        return np.append(np.linspace(0, length, cells + 1), beyond)

    def _rates(self, x: np.ndarray, g: np.ndarray, start: float) -> np.ndarray:
        diffusion, velocity = self._flow(x, start)
        loss = self._values("capacity", x, start) * g - self._values("reaction", x, start)
        is_stable, loss = loss > 0, np.maximum(loss, 1e-300)
        both = np.sqrt(velocity**2 + 4 * diffusion * loss) + np.abs(velocity) + 1e-300
        with_flow, against_flow = 2 * loss / both, both / (2 * diffusion)
        rates = np.where((velocity > 0) & (not self.holds_mass), against_flow, with_flow)
        return np.where(is_stable, rates, 0)

    def _flow(self, x: np.ndarray, start: float) -> tuple[np.ndarray, np.ndarray]:
        velocity = self._values("velocity", x, start)
        spreading = self._values("dispersivity", x, start) * np.abs(velocity)
        return np.maximum(self._values("diffusion", x, start) + spreading, 1e-150), velocity

    def _values(self, name: str, x: np.ndarray, start: float) -> np.ndarray:
        if name not in self.equation.fields:
            return np.zeros_like(x)
        piece = self.equation.fields[name].after(start)
        if not isinstance(piece, StatedPiece):
            raise piece.entry.error("an interval has no regions; use where(x < 1, a, b)")
        return piece.at(x[None]).reshape(len(x), -1)[:, 0]


def _end_of(mesh: Mesh) -> float:
    return mesh.comm.allreduce(float(mesh.geometry.x[:, 0].max(initial=0)), MPI.MAX)
