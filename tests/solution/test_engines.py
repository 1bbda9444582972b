"""A solution, its budget and its file need nothing of an engine but its trajectory."""

from dataclasses import dataclass

import numpy as np
import pytest
from dolfinx import fem
from petsc4py import PETSc
from scipy import linalg

import fracdolfinx as fd
from fracdolfinx import _loading
from fracdolfinx._discrete import records
from fracdolfinx._discrete.combination import Combination, Expansion
from fracdolfinx._discrete.trajectory import Saved, Size
from fracdolfinx._reduction import trajectory
from fracdolfinx.forms import Inflow, Transport, Well

TIMES = np.array([0.0, 0.3, 2.0])


@dataclass
class Exponentials:
    """The classical equation with steady data, by all of its eigenvectors, in serial.

    The first vector is the steady solution, and the others fade at their rates.
    """

    timeline: object
    laws: tuple
    vectors: np.ndarray
    rates: np.ndarray
    start: np.ndarray = None
    engine, amount, doubt, has_too_small_basis = "exponentials", "resident", None, False

    @classmethod
    def solve(cls, problem, laws, route):
        C, K = (
            matrix.petsc.convert("dense", PETSc.Mat()).getDenseArray().copy()
            for matrix in problem.operators[0].matrices
        )
        loads = {"initial": 0, "steady": 0}
        for item, vectors in zip(problem.timeline.inputs, problem.vectors, strict=True):
            loads["initial" if item.name == "initial" else "steady"] += vectors.loads
        steady, (rates, shapes) = np.linalg.solve(K, *loads["steady"]), linalg.eig(K, C)
        amplitudes = np.linalg.solve(shapes, np.linalg.solve(C, *loads["initial"]) - steady)
        problem.destroy()
        vectors = np.vstack([steady, (shapes * amplitudes).T.real])
        return cls(problem.timeline, laws, vectors, np.append(0, rates.real), loads["initial"])

    @classmethod
    def load(cls, saved, comm):
        record = saved.header["model"]
        timeline, laws = records.timeline_in(record), records.laws_in(record)
        return cls(timeline, laws, saved.vectors["modes"], record["rates"])

    def saved(self):
        record = records.record_of(self.timeline, self.laws, self.amount) | {"rates": self.rates}
        return Saved({"model": record}, {"modes": self.vectors})

    @property
    def size(self):
        return Size(len(self.rates), len(self.rates))

    def at(self, times):
        amplitudes, rows = np.exp(-np.outer(times, self.rates))[:, None], np.arange(len(times))
        modes = Expansion(self.vectors, np.ones_like(self.rates), rows, amplitudes, 0 * amplitudes)
        return Combination([modes], 0 * times, times < 0)

    def summed(self, rows_of, times, kernel):
        """At order 1 and with no decay, a kernel is 1 for what is held, and else 1 / s."""
        amplitudes = np.exp(-np.outer(times, self.rates))
        if kernel.gives == "carried":
            amplitudes = np.column_stack([times, (1 - amplitudes[:, 1:]) / self.rates[1:]])
        return amplitudes @ self.vectors @ rows_of(0).T

    def initial_fields(self):
        return self.vectors.sum(axis=0)[None]

    def initial_loads(self):
        return self.start

    def close(self):
        pass


def test_a_second_engine_is_probed_budgeted_saved_and_loaded(monkeypatch, tmp_path):
    column = Transport(
        fd.meshes.interval(1.0, 12),
        capacity=0.5,
        diffusion=0.2,
        velocity=0.3,
        boundaries=[Inflow("left", 1.0)],
        wells=[Well(0.4, at=[0.6])],
    )
    problem, points = column.problem(u0=lambda x: x[0], order=1), [0.1, 0.75]
    expected = problem.solve((0.1, 2))
    monkeypatch.setattr(trajectory, "solve", Exponentials.solve)
    solution = problem.solve((0.1, 2))
    assert solution.basis_size == 14
    assert solution.probe(points, TIMES) == pytest.approx(expected.probe(points, TIMES), abs=1e-8)
    assert solution(2.0).x.array == pytest.approx(expected(2.0).x.array, abs=1e-8)
    budgets = [column.budget(each, TIMES, fluxes={"out": "right"}) for each in (solution, expected)]
    for name, masses in budgets[1].items():
        assert budgets[0][name] == pytest.approx(masses, abs=1e-8), name

    solution.save(tmp_path / "u.h5")
    with pytest.raises(ValueError, match="engine 'exponentials'; upgrade"):
        fd.load(tmp_path / "u.h5")
    monkeypatch.setitem(_loading.ENGINES, "exponentials", Exponentials.load)
    loaded = fd.load(tmp_path / "u.h5")
    assert loaded.probe(points, TIMES) == pytest.approx(solution.probe(points, TIMES), abs=1e-14)


@pytest.mark.parallel
def test_later_stages_keep_the_values_of_the_solve():
    """They are assembled only when they are needed, which for another memory is long after it."""
    line = fd.meshes.interval(1.0, 70)
    constants = [fem.Constant(line.mesh, value) for value in (0.1, 0.02, 0.3)]
    box = Transport(line, diffusion=fd.Stages([0, 0.5, 1], constants))
    problem = box.problem(u0=fd.PointMass([0.2]), order=0.9, trapping=True)
    solution = problem.solve((0.1, 2), tol=1e-5)
    expected = solution.with_order(0.6).probe([0.7], TIMES[1:])
    for constant in constants:
        constant.value = 5.0
    assert solution.with_order(0.5).with_order(0.61).with_order(0.6).probe(
        [0.7], TIMES[1:]
    ) == pytest.approx(expected, rel=1e-4)
