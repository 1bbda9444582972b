"""Forecasts and scenarios, against the closed form of a well-mixed volume."""

import csv
import json
import pickle

import numpy as np
import pytest
from dolfinx import fem
from numpy.testing import assert_allclose
from scipy import special
from support.commands import cli

import fracdolfinx as fd
from benchmarks.fitting import forecast_coverage
from fracdolfinx._parallel import on_root

TIMES, DETECTED, LIMIT = np.arange(1.0, 13), 3.5, 0.5
NOISY = 10 * np.exp(-0.1 * TIMES + np.random.default_rng(3).normal(0, 0.3, len(TIMES)))
CASE = """
[time]
start = 2000-01-01
unit = "year"
[mesh]
shape = "interval"
size = 1
cells = 2
degree = 1
[parameters]
start = 5  # a guess
rate = 0.2
more = 0
[equation]
order = 1
diffusion = 1
decay = "rate + more"
[initial]
value = "start"
[output]
times = [20, 400]
probes = { MW = 0.5 }
limit = 0.5
[fit]
data = "lab.csv"
observe = { MW = 2 }
weights = "log"
vary = { start = [1, 100], rate = [0.01, 1] }
[[scenario]]
name = "treated <b>"
set = { more = 0.1 }
"""


def exact_intervals(*quantities):
    """Of functions of the start and the rate, by quadrature over those and the scatter."""
    start, rate, scatter = np.ix_(
        *(np.geomspace(*x) for x in ((3, 40, 150), (0.01, 0.4, 300), (0.1, 2, 40)))
    )
    density = 0
    for t, value in zip(TIMES, NOISY, strict=True):
        score = (np.log(start / max(value, DETECTED)) - rate * t) / scatter
        density = density + (
            special.log_ndtr(-score) if value < DETECTED else -(score**2) / 2 - np.log(scatter)
        )
    weights = np.exp(density).sum(axis=2)
    each = (quantity(start[..., 0], rate[..., 0]) for quantity in quantities)
    return [np.percentile(x, [2.5, 97.5], weights=weights, method="inverted_cdf") for x in each]


def crossing(start, rate):
    return np.log(start / LIMIT) / rate


def case_in(comm, folder, text=CASE):
    def write():
        rows = (
            f"{t},{f'<{DETECTED}' if x < DETECTED else x}"
            for t, x in zip(TIMES, NOISY, strict=True)
        )
        (folder / "lab.csv").write_text("\n".join(["t,c", *rows]))
        (folder / "case.toml").write_text(text)

    on_root(comm, write)
    return folder / "case.toml"


def rows_of(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_intervals_are_those_of_the_exact_posterior():
    line = fd.meshes.interval(1.0, 2)
    start, rate = (fem.Constant(line.mesh, x) for x in (5.0, 0.2))
    problem = fd.forms.Transport(line, diffusion=1.0).problem(u0=start, order=1, decay=rate)
    data = {
        "values": np.maximum(NOISY, DETECTED),
        "below_limit": NOISY < DETECTED,
        "weights": "log",
    }
    vary = {"start": (start, 1, 100), "rate": (rate, 0.01, 1)}
    fit = fd.fitting.fit(problem, TIMES, at=[0.5], vary=vary, starts=1, **data)
    found = fd.fitting.forecast(fit, [20, 400], limit=LIMIT)
    band, times = exact_intervals(lambda a, k: a * np.exp(-20 * k), crossing)
    assert_allclose(found.band[:, 0, 0], band, rtol=0.2)
    assert_allclose(found.above["probe 1"].clean.ci95, times, rtol=0.1)
    assert found.above["probe 1"].clean.value == pytest.approx(
        crossing(*fit.values.values()), rel=1e-3
    )
    assert rate.value == fit.values["rate"] and pickle.loads(pickle.dumps(fit)).ssq == fit.ssq


@pytest.mark.parallel
def test_a_fit_forecasts_and_compares_its_scenarios(comm, folder):
    out = folder / "some" / "results"
    assert cli("fit", case_in(comm, folder), "--out", out) == 0
    fit, (base, _, gain) = (
        json.loads((out / "fit.json").read_text()),
        rows_of(out / "scenarios.csv"),
    )
    times, gains = exact_intervals(crossing, lambda a, k: crossing(a, k + 0.1) - crossing(a, k))
    assert_allclose(fit["limit"]["probes"]["MW"]["below_from"]["ci95"], times, rtol=0.1)
    assert_allclose([float(gain["low"]), float(gain["high"])], gains, rtol=0.15)
    assert (gain["minus"], base["date"][:4]) == ("base", str(2000 + int(float(base["value"]))))
    assert "treated &lt;b&gt;" in (out / "report.html").read_text("utf-8")
    assert (
        "# a guess" in (out / "fitted.toml").read_text()
        and "../../lab.csv" in (out / "fitted.toml").read_text()
    )
    assert cli("run", out / "fitted.toml", "--out", folder / "again") == 0
    for place, again in (
        (out, folder / "again"),
        (out / "treated -b-", folder / "again" / "treated -b-"),
    ):
        forecast, run = rows_of(place / "forecast.csv")[0], rows_of(again / "probes.csv")[0]
        assert float(forecast["MW:low"]) < float(run["MW"]) < float(forecast["MW:high"])
        assert float(forecast["MW"]) == pytest.approx(float(run["MW"]), rel=1e-6)


def test_compare_spans_the_memories_that_tie(comm, folder):
    text = CASE.replace("[fit]", '[fit]\nstarts = 1\nimmobile = "empty"').replace(
        "[output]", "[output]\nplots = false"
    )
    cli(
        "compare",
        case_in(comm, folder, text),
        "--memories",
        "classical",
        "caputo",
        "--out",
        folder / "out",
    )
    tied = json.loads((folder / "out/compare.json").read_text())["tied"]
    lows = [
        float(rows_of(folder / "out" / name / "forecast.csv")[0]["MW:low"]) for name in ("", *tied)
    ]
    assert len(tied) == 2 and lows[0] == min(lows[1:])


def test_a_run_has_each_design_s_water_and_mass(comm, folder):
    text = """
        mesh = { shape = "interval", size = 10, cells = 20, degree = 2 }
        parameters = { Q = 0 }
        flow = { conductivity = 1, boundary = [{ on = "left", head = 0 }] }
        equation = { order = 1, capacity = 0.25, dispersivity = 0.5 }
        initial = { value = 2 }
        output = { times = [5], probes = { MW = 6 }, plots = false }
        scenario = [{ name = "pump", set = { Q = 0.01 } }]
        [[well]]
        name = "left"
        at = 7.2
        rate = { stages = { starts = [0, 3], values = [0, "-Q"] } }
    """
    assert cli("run", case_in(comm, folder, text), "--out", folder / "out") == 0
    rows = rows_of(folder / "out/scenarios.csv")[2:4]
    assert {row["quantity"]: float(row["value"]) for row in rows} == pytest.approx(
        {"pumped water": 0.02, "mass removed": 0.04}, rel=1e-4
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"treated <b>"', '"Base"', "a name of its own"),
        ("more = 0.1", "mor = 0.1", "did you mean"),
        ("set = { more = 0.1 }", 'modflow = "a.nam"', "the case has none"),
    ],
)
def test_a_wrong_scenario_is_named(comm, folder, capsys, old, new, message):
    assert cli("fit", case_in(comm, folder, CASE.replace(old, new)), "--out", folder / "out") == 2
    assert message in capsys.readouterr().err.lower()


@pytest.mark.slow
def test_intervals_hold_a_late_tail():
    assert min(forecast_coverage(20).values()) >= 0.8


def test_a_brief_pulse_long_after_the_data_is_found():
    line = fd.meshes.interval(1.0, 2)
    rate, late = fem.Constant(line.mesh, 2.0), fd.signals.Pulse(503, 503.5)
    volume = fd.forms.Transport(line, diffusion=1.0, reaction=-rate, source=(10.0, late))
    problem, times = volume.problem(u0=1.0, order=1), np.linspace(0.1, 1, 10)
    values = np.exp(-2 * times + np.random.default_rng(0).normal(0, 1e-3, 10))
    fit = fd.fitting.fit(problem, times, values, at=[0.5], vary={"rate": (rate, 0.5, 8)})
    ((start, end),) = fd.fitting.forecast(fit, [1000], limit=2).above["probe 1"].spans
    peak = 5 * (1 - np.exp(-1))
    expected = [503 - np.log(0.6) / 2, 503.5 + np.log(peak / 2) / 2]
    assert_allclose([start.value, end.value], expected, atol=0.03)
