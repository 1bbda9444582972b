"""The value at t = 0, solutions that overflow, and the advice in warnings."""

import logging
import re
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import references as ref

import fracdolfinx as fd
from fracdolfinx import memory, signals
from fracdolfinx.forms import Transport, Value

parallel = pytest.mark.parallel
ZENER = memory.Symbol(lambda s: (1 + 5 * s**0.5) / (1 + s**0.5))


@parallel
@pytest.mark.parametrize("cells", [4, 100])
def test_a_bounded_g_responds_at_once(cells, folder):
    line = Transport(
        fd.meshes.interval(1, cells), diffusion=1, source=1, boundaries=[Value("left", 2)]
    )
    u0 = ref.interpolated(line.function_space, lambda x: x[0] ** 2)
    solution = line.problem(u0=u0, memory=ZENER).solve((0.01, 1))
    full = ref.Full(line.c, line.k, u0, [line.bcs[0][0]], line.L[0][0].values[0])
    assert ref.gather(solution(0)) == pytest.approx(full.transform(None, 5, 5, 1.0), abs=1e-10)
    solution.save(folder / "u.h5")
    assert fd.load(folder / "u.h5").probe([0.5], [0]) == pytest.approx(solution.probe([0.5], [0]))


def test_a_file_that_cannot_know_the_instant_response_says_so(folder):
    box = Transport(fd.meshes.interval(1, 4), diffusion=1, reaction=-1, source=1)
    solution = box.problem(order=0.5).solve((0.1, 1))
    assert solution.with_memory(ZENER).probe([0.5], [0]) == pytest.approx(1 / 6)
    solution.save(folder / "u.h5")
    old = fd.load(Path(__file__).parents[1] / "data/release_0.1/bounded_symbol.h5")
    for loaded in (old, fd.load(folder / "u.h5").with_memory(ZENER)):
        with pytest.warns(fd.AccuracyWarning, match="t = 0 is given as NaN"):
            assert np.isnan(loaded.probe([0.5], [0, 1])[:, 0]).tolist() == [True, False]


@parallel
def test_the_highest_order_decides_the_start_of_several_terms():
    V = fem.functionspace(fd.meshes.interval(1, 30).mesh, ("Lagrange", 1))
    (c, k), bcs = ref.forms(V), [ref.fixed_boundary(V, 1)]
    u0, load = ref.interpolated(V, lambda x: x[0]), ufl.TestFunction(V) * ufl.dx

    def start(orders, *loads, bcs=bcs):
        terms = [fd.Term(form, order) for form, order in zip((c, k), orders, strict=True)]
        problem = fd.FractionalProblem(terms, k, list(loads), u0=u0, bcs=bcs)
        return ref.gather(problem.solve((0.1, 1))(0))

    for orders, leading in ((0.9, 0.89), c), ((0.3, 0.5), k), ((0.5, 0.5), c + k):
        projected = ref.Full(leading, 0 * fem.Constant(V.mesh, 1.0) * k + leading, u0, bcs)
        assert start(orders) == pytest.approx(projected.transform(None, 0, 1, 1.0), abs=1e-10)
    assert start((0.3, 0.5), bcs=[]) == pytest.approx(ref.gather(u0), abs=1e-15)
    kicked = start((0.6, 0.3), (load, signals.Power(-0.6)), bcs=[])
    assert kicked == pytest.approx(ref.gather(u0) + 2.218159543757688)  # Γ(0.4)
    with pytest.raises(ValueError, match="infinite at t = 0"):
        start((0.6, 0.3), (load, signals.Power(-0.7)))


@pytest.mark.parametrize(
    ("velocity", "order", "starts"),
    [
        (None, 1, [0]),
        pytest.param(1, 1, [0], marks=parallel),
        (1, 0.8, [0, 1, 20, 30]),
        (None, {"all": 1}, [0, 1, 20, 30]),
    ],
)
def test_an_overflow_stops_the_solve_and_is_explained(velocity, order, starts, caplog):
    line = Transport(
        fd.meshes.interval(1, 3000),
        diffusion=fd.Stages(starts, [0.1] * len(starts)),
        velocity=velocity,
        reaction=100,
        boundaries=[Value("all")],
    )
    caplog.set_level(logging.INFO, "fracdolfinx")
    with pytest.warns(fd.AccuracyWarning, match=r"overflows by t = .*grows like exp") as caught:
        solution = line.problem(u0=1, order=order, trapping=False).solve((0.1, 50), tol=1e-5)
    assert solution.basis_size < 200
    rate = float(re.search(r"exp\((\S+) t", str(caught[0].message))[1])
    eigenvalue = 100 - 0.1 * np.pi**2 - 2.5 * (velocity or 0)
    assert rate == pytest.approx(eigenvalue ** (1.25 if order == 0.8 else 1), rel=0.01)
    with pytest.warns(fd.AccuracyWarning, match="overflows"):
        assert not np.isfinite(solution.probe([0.5], [50])).any()


def test_each_advice_helps():
    inlet = [Value("left", 1, signals.Pulse(0, 1))]
    problem = Transport(fd.meshes.interval(1, 400), diffusion=0.1, boundaries=inlet).problem(
        order=1
    )
    with pytest.warns(fd.AccuracyWarning, match="reached modes, so raise that"):
        problem.solve((0.1, 10), method="krylov", modes=5)
    with pytest.warns(fd.AccuracyWarning, match="rounding allows no less, so raise tol"):
        problem.solve((0.1, 10), tol=1e-16)
    solution = problem.solve((0.1, 10), method="krylov", modes=100)
    with pytest.warns(fd.AccuracyWarning, match="after a jump.*from 0.0001 in place of 0.1"):
        solution(1.0001)
    assert problem.solve((0.0001, 10)).error_estimate(1.0001) < 1e-8
