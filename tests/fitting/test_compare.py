"""Memories ranked on synthetic data, in Python and by the command."""

import json

import numpy as np
import pytest
from scipy import linalg, special
from support.cases import write
from support.commands import cli
from support.fits import TIMES, half_order, noise, one_mode, slab

import fracdolfinx as fd
from benchmarks.fitting import inverted


def test_compare_finds_the_memory_that_made_the_data(tmp_path):
    def transform(s):
        root = (s * (1 + 1.5 * 0.2 / (s + 0.2)) / 0.3) ** 0.5
        return 2 / (np.e**root + np.e**-root) / s

    problem, D = slab()
    values, vary = inverted(transform, TIMES) + noise(0.002), {"D": (D, 0.01, 10)}
    fits = fd.fitting.compare(
        problem, TIMES, values, at=[1.0], vary=vary, names=[r"$\wrong$"], tol=1e-5
    )
    name, best = next(iter(fits.items()))
    assert (name, len(fits)) == ("first_order_exchange", 5)
    assert best.values == pytest.approx(
        {"D": 0.3, "memory_ratio": 1.5, "memory_rate": 0.2}, rel=0.05
    )
    assert D.value == best.values["D"]
    assert max(fit.ssq for fit in fits.values()) <= 1.001 * fits["classical"].ssq
    assert fits["tempered"].ssq <= 1.001 * fits["caputo"].ssq
    figure = fd.fitting.plot(fits, tmp_path / "all.png")
    assert [axes.get_yscale() for axes in figure.axes] == ["linear", "log", "linear", "linear"]


def test_compare_with_nothing_else_to_vary():
    problem, _ = slab()
    values = problem.solve(TIMES[[0, -1]]).probe([1.0], TIMES)[:, 0] + noise(0.002)
    fits = fd.fitting.compare(problem, TIMES, values, at=[1.0], vary={}, memories=["classical"])
    assert fits["classical"].values == {}


def exchanging(immobile):
    """The amplitude under first-order exchange with the ratio 2 and the rate 0.3."""
    matrix = np.array([[-0.05 * np.pi**2 - 0.6, 0.6], [0.3, -0.3]])
    start = [1.0, float(immobile == "equilibrium")]
    return np.array([(linalg.expm(matrix * t) @ start)[0] for t in TIMES]) + noise(0.001)


EXCHANGE = """
mesh = { shape = "interval", size = 1, cells = 12, degree = 2 }
parameters = { D = 0.05 }
initial.value = "cos(pi * x)"
output.probes.end = 0.0
[equation]
diffusion = "D"
%s
[fit]
data = "data.csv"
observe = { end = "c" }
starts = 1
tol = 1e-6
memories = ["first_order_exchange"]
%s
"""
STATED = 'memory = { kind = "matrix_diffusion", ratio = 1, rate = 1, immobile = "%s" }'
EXCHANGE_TRUTH = {"memory_ratio": 2, "memory_rate": 0.3}


def compare_case(comm, folder, values, memory, keys="", *options):
    write(comm, folder / "data.csv", "t,c\n" + "".join(map("{},{}\n".format, TIMES, values)))
    case = write(comm, folder / "case.toml", EXCHANGE % (memory, keys))
    return cli("compare", case, "--out", folder / "out", *options)


def test_compare_starts_the_immobile_water_as_the_fit_table_says(comm, folder, undrawn):
    memory, keys = STATED % "empty", 'immobile = "equilibrium"'
    assert compare_case(comm, folder, exchanging("equilibrium"), memory, keys) == 0
    best = json.loads((folder / "out/compare.json").read_text())["ranking"][0]["parameters"]
    assert {name: best[name]["value"] for name in best} == pytest.approx(EXCHANGE_TRUTH, rel=0.03)


def test_compare_stops_where_the_immobile_water_could_start_either_way(comm, folder, capsys):
    assert compare_case(comm, folder, exchanging("equilibrium"), "order = 1") == 2
    assert 'immobile = "empty" or' in capsys.readouterr().err


@pytest.mark.parametrize("immobile", ["empty", "equilibrium"])
def test_compare_starts_the_immobile_water_as_the_problem_says(immobile):
    model = fd.forms.Transport(fd.meshes.interval(1.0, 12), 2, diffusion=0.05)
    own = fd.memory.MatrixDiffusion(1, 1, immobile=immobile)
    problem = model.problem(u0=lambda x: np.cos(np.pi * x[0]), memory=own)
    options = {
        "at": [0.0],
        "vary": {},
        "memories": ["first_order_exchange"],
        "starts": 1,
        "tol": 1e-6,
    }
    (fit,) = fd.fitting.compare(problem, TIMES, exchanging(immobile), **options).values()
    assert fit.values == pytest.approx(EXCHANGE_TRUTH, rel=0.03)


def test_a_trapping_caputo_memory_keeps_its_start():
    """With h = 1, the amplitude's transform is 1 / (√s + λ)."""
    model = fd.forms.Transport(fd.meshes.interval(1.0, 12), 2, diffusion=0.05)
    own, rate = fd.memory.Caputo(0.9, immobile="empty"), 0.05 * np.pi**2
    problem = model.problem(u0=lambda x: np.cos(np.pi * x[0]), memory=own, trapping=True)
    values = (np.pi * TIMES) ** -0.5 - rate * special.erfcx(rate * TIMES**0.5)
    options = {"at": [0.0], "starts": 1, "tol": 1e-6}
    alone = fd.fitting.fit(problem, TIMES, values, vary={"order": (0.9, 0.2, 1)}, **options)
    fits = fd.fitting.compare(problem, TIMES, values, vary={}, memories=["caputo"], **options)
    orders = alone.values["order"], fits["caputo"].values["memory_order"]
    assert orders == pytest.approx((0.5, 0.5), rel=1e-3)


@pytest.fixture
def failing_tempered(monkeypatch):
    g = fd.memory.Tempered._g
    monkeypatch.setattr(fd.memory.Tempered, "_g", lambda self, s: np.nan * g(self, s))


@pytest.mark.parallel
def test_a_failing_memory_leaves_the_others_ranked(comm, folder, failing_tempered, undrawn):
    problem, _, D = one_mode()
    D.value, values = 0.05, half_order(TIMES, 0.05) + noise()
    options = {"at": [0.0], "vary": {}, "starts": 1, "tol": 1e-6}
    memories = ["classical", "tempered", "caputo"]
    with pytest.warns(fd.FitWarning, match="tempered memory could not be fitted"):
        fits = fd.fitting.compare(problem, TIMES, values, memories=memories, **options)
    assert (list(fits), list(fits.failures)) == (["caputo", "classical"], ["tempered"])
    with pytest.raises(ValueError, match="fails at its starting values"):
        fd.fitting.compare(problem, TIMES, values, memories=["tempered"], **options)
    assert compare_case(comm, folder, values, "order = 1", "", "--memories", *memories) == 3
    ranking = json.loads((folder / "out/compare.json").read_text())["ranking"]
    assert [each["memory"] for each in ranking] == ["caputo", "classical"]
    assert "tempered memory could not be fitted" in (folder / "out/report.html").read_text()


def test_compared_memories_share_the_weights_of_the_best():
    problem, _, D = one_mode()
    D.value, exact = 0.05, half_order(TIMES, 0.05)
    values = np.column_stack([exact + noise(0.01), 1e-6 * (exact + noise(0.002, 1))])
    fits = fd.fitting.compare(
        problem,
        TIMES,
        values,
        at=lambda solution, times: solution.probe([0.0, 0.0], times) * [1, 1e-6],
        vary={},
        memories=["classical", "caputo"],
        starts=1,
        tol=1e-6,
    )
    assert fits["caputo"].values["memory_order"] == pytest.approx(0.5, abs=0.003)
    assert fits["classical"].probe_weights == fits["caputo"].probe_weights is not None
