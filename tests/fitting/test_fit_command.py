"""The fit and compare commands, on synthetic tables and on two measured columns."""

import csv
import json
import re

import numpy as np
import pytest
from scipy import special
from support.cases import write
from support.commands import cli

from benchmarks.fitting import slab_curve
from fracdolfinx._cli import main

TIMES = np.geomspace(0.3, 30, 20)
SLAB = """
mesh = { shape = "interval", size = "length", cells = 16, degree = 2 }
parameters = { D = 0.3, gamma = 0.9, length = 1, idle = 1 }
equation = { order = "gamma", diffusion = "D" }
boundary = [{ on = "left", value = 1 }]
output = { probes = { end = 1.0, middle = 0.5 } }
[fit]
"""
FIT = {"data": '"data.csv"', "observe": '{ end = "c" }', "vary": "{ gamma = [0.2, 1] }"}
COLUMN = """
mesh = {{ shape = "interval", size = {size}, cells = {cells}, degree = 2, semi_infinite = true }}
parameters = {{ {starts} }}
equation = {{ {equation} }}
boundary = [{{ on = "left", inflow = 1 {signal} }}]
output.probes.end = {{ at = {size}, quantity = "{quantity}" }}
fit = {{ time = "t", observe = {{ end = "conc" }}, tol = 1e-5, vary = {{ {vary} }} }}
"""


@pytest.fixture(scope="module")
def values():
    return slab_curve(TIMES, 0.3, 0.7) + np.random.default_rng(0).normal(0, 0.003, len(TIMES))


@pytest.fixture
def run(folder, values, comm):
    """Run a command on the slab with these keys in [fit]; give its status."""

    def run(command="fit", *arguments, table=None, case=SLAB, **keys):
        if comm.rank == 0:
            rows = "".join(f"{t},{c}\n" for t, c in zip(TIMES, values, strict=True))
            (folder / "data.csv").write_text(table or "t,c\n" + rows)
            lines = (f"{key} = {value}\n" for key, value in (FIT | keys).items() if value)
            (folder / "case.toml").write_text(case + "".join(lines))
        comm.barrier()
        return main([command, str(folder / "case.toml"), "--out", str(folder / "out"), *arguments])

    return run


def written(folder, name="fit.json"):
    return json.loads((folder / "out" / name).read_text())


def rows_of(folder, name):
    with (folder / "out" / name).open() as file:
        return list(csv.DictReader(file))


@pytest.mark.parallel
def test_files_agree_with_each_other_and_with_the_closed_form(run, folder, values):
    assert run() == 0
    fit, rows = written(folder), rows_of(folder, "residuals.csv")
    gamma = fit["parameters"]["gamma"]
    fitted = np.array([float(row["fitted"]) for row in rows])
    exact = slab_curve(TIMES, 0.3, gamma["value"])
    slope = (slab_curve(TIMES, 0.3, gamma["value"] + 1e-6) - exact) / 1e-6
    assert abs(slope @ (values - exact) / (slope @ slope)) < 0.02 * gamma["stderr"]
    assert gamma["stderr"] == pytest.approx(np.sqrt(fit["ssq"] / 19 / (slope @ slope)), rel=1e-3)
    assert fitted == pytest.approx(exact, abs=1e-5)
    ssq = np.sum((fitted - values) ** 2)
    expected = [ssq, np.sqrt(ssq / 20), 20 * np.log(ssq / 20) + 2, 20, True]
    assert [fit[k] for k in ("ssq", "rmse", "aic", "rows", "converged")] == pytest.approx(expected)
    for row in rows_of(folder, "curve.csv"):
        parts = "_prediction_low", "_confidence_low", "", "_confidence_high", "_prediction_high"
        assert np.all(np.diff([float(row["end" + part]) for part in parts]) >= 0)
    assert (folder / "out" / "fit.png").stat().st_size > 10_000


def test_a_laboratory_table_gives_the_clean_result(run, folder, values, capsys, undrawn):
    limited = ["<0.1" if c < 0.1 else c for c in values]
    rows = [f"A;{t + 5};{c};4".replace(".", ",") for t, c in zip(TIMES, limited, strict=True)]
    messy = "\n".join(["Run 4", "well;Time;c;w", "B;6;9;4", "pump restarted", *rows[::-1]])
    assert run(detection_limit="0.1") == 0
    clean = written(folder)
    keys = {"time": '"time"', "where": '{ well = "A" }', "start": "5", "weights": '{ end = "w" }'}
    assert run(table=messy, **keys) == 0
    fit = written(folder)
    assert fit["ssq"] == pytest.approx(4 * clean["ssq"], rel=1e-6)
    assert [row["line"] for row in fit["left_out"]] == [1, 3, 4]
    assert "20 rows read, 3 left out" in capsys.readouterr().out
    assert sum(int(row["below_limit"]) for row in rows_of(folder, "residuals.csv")) == sum(
        values < 0.1
    )


def test_no_convergence_writes_results_and_exits_with_3(run, folder, capsys, undrawn):
    case = SLAB.replace("gamma = 0.9", "gamma = 0.01")
    assert run(case=case, vary="{ gamma = [0.01, 1] }", starts="1", max_steps="1") == 3
    assert written(folder)["converged"] is False
    assert capsys.readouterr().err.count("has not converged") == 1


@pytest.mark.parametrize("command", [["fit"], ["compare", "-q", "--memories", "caputo"]])
def test_a_coarse_mesh_is_pointed_out(run, capsys, command, undrawn):
    assert run(*command, case=SLAB.replace("cells = 16, degree = 2", "cells = 2, degree = 1")) == 0
    assert "mesh is too coarse" in capsys.readouterr().err


def test_too_few_rows_give_no_scatter_to_judge_the_mesh_by(run, folder, undrawn):
    case = SLAB.replace("cells = 16, degree = 2", "cells = 4, degree = 1")
    assert run(case=case, table="t,c\n10,0.75\n", starts="1") == 0
    (note,) = written(folder)["notes"]
    assert "too few rows" in note


def test_many_rows_need_a_finer_mesh(run, folder, capsys, undrawn):
    """The mesh's error is far below the scatter here, and yet it biases the value."""
    exact = slab_curve(TIMES, 0.3, 0.7)
    pairs = zip(TIMES, exact, strict=True)
    table = "t,c\n" + 200 * "".join(f"{t},{c - 0.03}\n{t},{c + 0.03}\n" for t, c in pairs)
    case = SLAB.replace("cells = 16, degree = 2", "cells = 3, degree = 1")
    case = case.replace("gamma = 0.9", "gamma = 0.7")
    assert run(case=case, table=table, vary="{ D = [0.1, 1] }", starts="1") == 0
    found = written(folder)["parameters"]["D"]
    assert abs(found["value"] - 0.3) > 2 * found["stderr"]
    assert "mesh is too coarse" in capsys.readouterr().err


@pytest.mark.parametrize("command", [["fit"], ["compare", "--memories", "caputo"]])
def test_a_fit_settles_a_mesh_that_would_bias_it(run, folder, capsys, undrawn, command):
    early = np.geomspace(1e-3, 0.1, 20)
    exact = special.erfc(0.1 / np.sqrt(4 * 0.3 * early))
    table = "t,c\n" + "".join(f"{t},{c}\n" for t, c in zip(early, exact, strict=True))
    case = SLAB.replace("cells = 16, degree = 2", "cells = 1").replace("end = 1.0", "end = 0.1")
    case = case.replace("gamma = 0.9", "gamma = 1").replace("D = 0.3", "D = 0.6")
    assert run(*command, case=case, table=table, vary="{ D = [0.1, 1] }", starts="1") == 0
    fit = written(folder) if command == ["fit"] else written(folder, "compare.json")["ranking"][0]
    assert fit["parameters"]["D"]["value"] == pytest.approx(0.3, rel=2e-3)
    assert 0 < fit["mesh_error"]["end"] < 1e-3


def test_a_fit_beside_a_well_settles_too(run, folder, undrawn):
    """Each check halves the cells at a well, which must not count as a need for more."""
    case = """
    mesh = { shape = "interval", size = 1, cells = 4 }
    parameters = { c = 1 }
    flow = { conductivity = 1, boundary = [{ on = "left", head = 1 }, { on = "right", head = 0 }] }
    well = [{ name = "I", at = 0.5, rate = 2, concentration = "c" }]
    equation = { order = 1, diffusion = 0.1 }
    output = { probes = { end = 1.0 } }
    [fit]
    """
    table = "t,c\n30,2.9\n40,3.1\n50,3\n"
    assert run(case=case, table=table, vary="{ c = [0.1, 10] }", starts="1") == 0
    assert written(folder)["parameters"]["c"]["value"] == pytest.approx(3, rel=0.01)


def test_compare_ranks(run, folder):
    assert run("compare", "--memories", "classical", "caputo", loss='"huber"') == 0
    first, second = written(folder, "compare.json")["ranking"]
    assert (first["memory"], second["memory"]) == ("caputo", "classical")
    assert first["parameters"]["memory_order"]["value"] == pytest.approx(0.7, abs=0.01)
    assert not any("mesh" in note for fit in (first, second) for note in fit["notes"])
    assert second["delta_aic"] == pytest.approx(second["aic"] - first["aic"])
    assert written(folder, "caputo/fit.json")["ssq"] == first["ssq"]
    assert (folder / "out" / "compare.png").exists()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"data": None}, "fit.data: .*--data"),
        ({"data": '"other.csv"'}, "other.csv"),
        ({"observe": '{ ende = "c" }'}, "fit.observe.ende: .*'end'"),
        ({"observe": '{ end = "Br" }'}, "Br"),
        ({"observe": "{ end = [2] }"}, "column's name"),
        ({"vary": None}, "fit.vary: name a parameter"),
        ({"vary": "{ gama = [0, 1] }"}, "fit.vary.gama: .*gamma"),
        ({"vary": "{ D = 1 }"}, "list of two numbers"),
        ({"vary": "{ D = [1, 2] }"}, "outside its bounds"),
        ({"vary": '{ D = ["a", 2] }'}, "fit.vary.D: .*two numbers"),
        ({"vary": "{ length = [1, 2] }"}, "shapes the mesh"),
        ({"vary": "{ idle = [0, 2] }"}, "nothing in the case depends on it"),
        ({"wieghts": '"log"'}, "weights"),
        ({"weights": "{ middle = 2 }"}, "fit.weights.middle"),
        ({"scale": '"yes"'}, "fit.scale: expected true"),
        ({"starts": "0"}, "starts must be"),
        ({"detection_limit": '"low"'}, "finite number"),
    ],
)
def test_mistakes_exit_with_2(run, folder, capsys, keys, message):
    assert run(**keys) == 2
    assert re.search(message, capsys.readouterr().err)
    assert not (folder / "out").exists()


def test_the_shipped_example_recovers_its_truth(tmp_path, monkeypatch, undrawn):
    monkeypatch.chdir(tmp_path)
    assert main(["new", "case.toml", "--example", "fit"]) == 0
    assert main(["fit", "case.toml", "--out", "out"]) == 0
    fit = written(tmp_path)
    for name, true in {"v": 1.0, "D": 0.04, "gamma": 0.85}.items():
        found = fit["parameters"][name]
        assert abs(found["value"] - true) < 3 * found["stderr"] < 0.3 * true
    assert not fit["notes"]


SAND = COLUMN.format(
    size=11,
    cells=50,
    starts="v = 0.4903, D = 0.77",
    equation='order = 1, velocity = "v", diffusion = "D"',
    signal="",
    quantity="resident",
    vary="v = [0.1, 100], D = [1e-3, 10]",
)
TRITIUM = COLUMN.format(
    size=1,
    cells=20,
    starts="D = 77.8, beta = 0.1645, omega = 4.36",
    equation='capacity = "beta", velocity = 1, diffusion = "D / (30 * 37.5)", memory = { kind = '
    '"first_order_exchange", ratios = ["(1 - beta) / beta"], rates = ["omega / (1 - beta)"] }',
    signal=", signal = { pulse = [0, 3.102] }",
    quantity="flux_averaged",
    vary="D = [0.5, 500], beta = [0.05, 0.99], omega = [0.01, 100]",
)
TRITIUM += 'solver.method = "eigen"'  # the sand takes the default; this is twice as fast here


@pytest.mark.parametrize(
    ("name", "case", "ssq", "optimum"),
    [
        ("sand", SAND, 1.70158e-3, {"v": (2.45148, 0.0015), "D": (0.154003, 0.0025)}),
        (
            "tritium",
            TRITIUM,
            7.36442e-3,
            {"D": (15.551, 3.8), "beta": (0.82244, 0.029), "omega": (0.87194, 0.25)},
        ),
    ],
    ids=["sand", "tritium"],
)
def test_measured_columns_match_cxtfit_from_starts_5_times_off(
    shared, tmp_path, name, case, ssq, optimum, undrawn
):
    path, data = tmp_path / "case.toml", shared / "data" / f"{name}_column.csv"
    path.write_text(case)
    assert main(["fit", str(path), "--data", str(data), "--out", str(tmp_path / "out")]) == 0
    fit = written(tmp_path)
    assert fit["ssq"] == pytest.approx(ssq, rel=0.01)
    for parameter, (value, error) in optimum.items():
        assert fit["parameters"][parameter]["value"] == pytest.approx(value, rel=0.01)
        assert fit["parameters"][parameter]["stderr"] == pytest.approx(error, rel=0.04)


def test_a_date_is_fitted_between_dates(comm, folder, undrawn):
    """A step at the inlet of a half-line gives erfc(x / √(4 D t))."""
    days = np.arange(40, 200, 20)
    rows = (
        f"{np.datetime64('2020-01-01') + t},{special.erfc((4e-2 * (t - 31)) ** -0.5)}" for t in days
    )
    write(comm, folder / "data.csv", "\n".join(["date,c", *rows]))
    case = """
    time = { start = 2020-01-01, unit = "d" }
    parameters = { spill = 2020-01-20 }
    mesh = { shape = "interval", size = 1, cells = 8, degree = 2, semi_infinite = true }
    equation = { order = 1, diffusion = 0.01 }
    boundary = [{ on = "left", value = 1, signal = { pulse = ["spill", 2030-01-01] } }]
    output = { probes.well = 1.0, report = false }
    [fit]
    data = "data.csv"
    observe = { well = "c" }
    vary = { spill = [2020-01-10, 2020-02-08] }
    starts = 1
    tol = 1e-5
    """
    assert cli("fit", write(comm, folder / "case.toml", case), "--out", folder / "out") == 0
    found = json.loads((folder / "out/fit.json").read_text())["parameters"]["spill"]
    assert found["value"] == pytest.approx(31, abs=0.01)
