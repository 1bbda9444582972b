"""Synthetic work with many stages, or many separate signals."""

import numpy as np

import fracdolfinx as fd
from fracdolfinx.forms import Inflow, Transport, Well

MEMORIES = {
    "exchange": fd.memory.FirstOrderExchange([0.5], [1e-3]),
    "order 0.8": fd.memory.Caputo(0.8),
}
_PERIOD = 30.0  # days


class Schedule:
    """A problem with its forms compiled, the settings of its solve, and what is read of it."""

    def __init__(
        self, problem: fd.FractionalProblem, times: np.ndarray, tol: float, point: list[float]
    ) -> None:
        self._problem, self._times, self._tol, self._point = problem, times, tol, point
        self.unknowns = problem.function_space.dofmap.index_map.size_global

    def run(self) -> tuple[int, float]:
        """Assemble, solve and read a curve. Return the vectors and the largest estimate."""
        with self._problem.solve(self._times[[0, -1]], tol=self._tol) as solution:
            solution.probe([self._point], self._times)
            return solution.basis_size, float(solution.error_estimate(self._times).max())


def seasons(count: int, unknowns: int, memory: str) -> Schedule:
    """A plume in 460 × 310 m, whose flow changes each month and never repeats."""
    cells = np.rint(np.sqrt(unknowns / (460 * 310)) * np.array([460, 310])).astype(int).tolist()
    phases = np.arange(count) / 2
    flows = np.column_stack([0.1 + 0.05 * np.cos(phases), 0.02 * np.sin(phases)])
    starts = _PERIOD * np.arange(count)
    equation = Transport(
        fd.meshes.rectangle((460, 310), cells, "quadrilateral"),
        capacity=0.3,
        velocity=fd.Stages(starts, flows.tolist()),
        dispersivity=[10, 3],
        boundaries=[Inflow("all")],
        wells=[Well(100, at=[105, 155])],
    )
    problem = equation.problem(memory=MEMORIES[memory], trapping=False)
    return Schedule(problem, starts + _PERIOD, 1e-4, [205, 155])


def pulses(count: int, unknowns: int) -> Schedule:
    """Spills at random places, one after another, each with a signal of its own."""
    cells = round((unknowns / 2) ** 0.5)
    places = np.random.default_rng(0).uniform(0.1, 0.9, (count, 2)) * [2, 1]
    wells = [Well(1, at=at, signal=fd.signals.Pulse(i, i + 1)) for i, at in enumerate(places)]
    equation = Transport(
        fd.meshes.rectangle((2, 1), (2 * cells, cells)), diffusion=0.02, wells=wells
    )
    return Schedule(equation.problem(order=0.8), np.geomspace(0.1, 100, 50), 1e-8, [1.5, 0.5])
