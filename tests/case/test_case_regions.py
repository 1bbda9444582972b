"""A memory and a decay for each region, in case files."""

import json

import numpy as np
import pytest

import fracdolfinx as fd
from fracdolfinx._cli import main
from fracdolfinx.forms import Inflow, Transport

CASE = """
[mesh]
shape = "interval"
size = 1
cells = 10
degree = 1
zones = { sand = [0, 0.6], clay = [0.6, 1] }
[parameters]
beta = 2
[equation]
diffusion = 0.2
velocity = 0.5
STORAGE
[[boundary]]
on = "left"
inflow = 1
signal = { pulse = [0, 0.5] }
[output]
times = [0.25, 1, 2, 4]
probes = { outlet = 0.9 }
fields = false
plots = false
"""
EXCHANGE = """
decay = { regions = { clay = 0.1 } }
[equation.memory]
regions = { clay = { kind = "first_order_exchange", ratios = "beta", rates = 0.5 } }
default = { kind = "caputo", order = 1 }
"""
TIMES = [0.25, 1, 2, 4]


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda storage, more="": (tmp_path / "case.toml").write_text(
        CASE.replace("STORAGE", storage) + more
    )


def in_python(**storage):
    inlet = [Inflow("left", 1, fd.signals.Pulse(0, 0.5))]
    line = fd.meshes.interval(1, 10, zones={"sand": [0, 0.6], "clay": [0.6, 1]})
    column = Transport(line, diffusion=0.2, velocity=0.5, boundaries=inlet)
    return column.problem(**storage).solve((0.25, 4))


def exchange(ratio):
    by_region = {"clay": fd.memory.FirstOrderExchange([ratio], [0.5]), None: fd.memory.Caputo(1)}
    return in_python(memory=by_region, decay={"clay": 0.1})


def table(folder):
    return np.genfromtxt(f"{folder}/probes.csv", delimiter=",", names=True)


def test_orders_by_region(write):
    write('order = { regions = { clay = "beta / 5", sand = 0.9 } }\ntrapping = false')
    assert main(["run", "case.toml", "--out", "out"]) == 0
    solution = in_python(order={"clay": 0.4, "sand": 0.9}, trapping=False)
    expected = solution.probe([0.9], TIMES)[:, 0]
    assert table("out")["outlet"] == pytest.approx(expected, abs=1e-8)


def test_exchange_in_a_lens_and_its_saved_run(write, tmp_path):
    write(EXCHANGE)
    text = (tmp_path / "case.toml").read_text()
    held = 'held = { at = 0.9, quantity = "immobile" }, sand = { at = 0.5, quantity = "immobile" }'
    (tmp_path / "case.toml").write_text(text.replace("outlet = 0.9", held))
    assert main(["run", "case.toml", "--out", "out"]) == 0
    assert main(["probe", "out/solution.h5", "--out", "again"]) == 0
    expected = exchange(2).immobile().probe([0.9], TIMES)[:, 0]
    for found in (table("out"), table("again")):
        assert found["held"] == pytest.approx(expected, abs=1e-8)
        assert not found["sand"].any()


def test_a_regions_memory_can_be_fitted(write, tmp_path):
    write(
        EXCHANGE,
        '[fit]\ndata = "data.csv"\nobserve = { outlet = 2 }\nvary = { beta = [1, 5] }\nstarts = 1',
    )
    synthetic = np.column_stack([TIMES, exchange(3).probe([0.9], TIMES)])
    np.savetxt("data.csv", synthetic, delimiter=",", header="t,c", comments="")
    assert main(["fit", "case.toml", "--out", "out"]) == 0
    found = json.loads((tmp_path / "out/fit.json").read_text())
    assert found["parameters"]["beta"]["value"] == pytest.approx(3, rel=1e-4)


@pytest.mark.parametrize(
    ("storage", "message"),
    [
        ("order = { regions = { clay = 0.5 } }", "equation.order.regions: 6 cells are in none"),
        ("order = { regions = { cley = 0.5 }, default = 1 }", "Did you mean 'clay'"),
        ("order = { regions = { clay = 2.5 }, default = 1 }", "order.regions.clay: order must lie"),
        ("order = 1\ndecay = { regions = { clay = -1 } }", "decay.regions.clay: it is -1"),
        ("memory = { regions = { clay = { order = 1 } } }", "the key kind is needed"),
        (
            'memory = { region = { clay = { kind = "caputo", order = 1 } } }',
            "did you mean 'regions'",
        ),
        ("order = { stages = { starts = [0], values = [1] } }", "cannot change in stages"),
    ],
)
def test_mistakes_name_their_key(write, capsys, storage, message):
    write(storage)
    assert main(["run", "case.toml"]) == 2
    assert message in " ".join(capsys.readouterr().err.split())


@pytest.mark.parametrize(
    ("storage", "message"),
    [
        ("order = 1.5", "above order 1 mass is no conserved quantity"),
        ("order = { regions = { clay = 0.5 }, default = 1 }\ntrapping = false", "the regions' mem"),
        ("order = 0.5\ndecay = { regions = { clay = 1 } }\ntrapping = false", "the regions' mem"),
    ],
)
def test_a_budget_that_cannot_exist_is_refused_before_the_solve(
    write, monkeypatch, capsys, storage, message
):
    monkeypatch.delattr(fd.FractionalProblem, "solve")
    write(storage, "budget = true")
    assert main(["run", "case.toml"]) == 2
    assert f"output.budget: {message}" in capsys.readouterr().err
