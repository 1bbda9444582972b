"""Several synthetic columns in one fit."""

import functools
import json

import mpmath
import numpy as np
import pytest
from dolfinx import fem
from support.cases import columns, write
from support.commands import cli

import fracdolfinx as fd

TRUTH, VELOCITIES = {"alpha": 0.08, "order": 0.8}, {"slow": 0.5, "fast": 4.0}
CASE = """
[parameters]
v = 0.5
alpha = 0.15
order = 0.9
[mesh]
shape = "interval"
size = 3
cells = 24
degree = 2
[equation]
order = "order"
velocity = "v"
dispersivity = "alpha"
[[boundary]]
on = "left"
value = 1
[output]
probes = { outlet = 1 }
[solver]
tol = 1e-5
[fit]
observe = { outlet = "c" }
vary = { alpha = [0.04, 0.5], order = [0.5, 1] }
starts = 1
[[fit.experiment]]
data = "slow.csv"
[[fit.experiment]]
data = "fast.csv"
observe = { outlet = 2 }
set = { v = 4.0 }
"""


@functools.cache
def measured(v):
    """From the transform for a half-line."""
    alpha, order = TRUTH.values()

    def transform(s):
        return mpmath.exp((1 - mpmath.sqrt(1 + 4 * alpha * s**order / v)) / (2 * alpha)) / s

    times = np.geomspace(0.2, 6, 20) / v ** (1 / order)
    exact = [float(mpmath.invertlaplace(transform, t)) for t in times]
    return times, exact + np.random.default_rng(int(10 * v)).normal(0, 0.01, len(times))


def test_two_columns_fix_shared_parameters_better_than_either():
    line = fd.meshes.interval(3.0, 24)
    alpha, inlet = fem.Constant(line.mesh, 0.15), [fd.forms.Value("left", 1)]
    experiments = {}
    for name, v in VELOCITIES.items():
        column = fd.forms.Transport(line, 2, velocity=v, dispersivity=alpha, boundaries=inlet)
        experiments[name] = fd.fitting.Experiment(column.problem(order=1), *measured(v), at=[1.0])
    options = {
        "vary": {"alpha": (alpha, 0.04, 0.5), "order": (0.9, 0.5, 1)},
        "starts": 1,
        "tol": 1e-5,
    }
    joint = fd.fitting.fit_jointly(experiments, **options)
    alone = [
        fd.fitting.fit(e.problem, e.times, e.values, at=e.at, **options)
        for e in experiments.values()
    ]
    assert joint.rows == 40 and joint.names == ("slow:probe 1", "fast:probe 1")
    for name, (value, stderr, interval, _) in joint.parameters.items():
        assert abs(value - TRUTH[name]) < 3 * stderr
        assert all(np.ptp(interval) < np.ptp(fit.parameters[name].ci95) for fit in alone)


def write_case(comm, folder, text):
    for name, v in VELOCITIES.items():
        rows = (f"{t},{c}" for t, c in zip(*measured(v), strict=True))
        write(comm, folder / f"{name}.csv", "\n".join(["t,c", *rows]))
    return write(comm, folder / "case.toml", text)


def test_experiments_in_a_case_may_have_parameters_of_their_own(comm, folder, undrawn):
    text = CASE.replace("v = 4.0", 'v = "v_fast"').replace("[mesh]", "v_fast = 3\n[mesh]")
    case = write_case(comm, folder, text.replace("vary = {", "vary = { v_fast = [1, 10],"))
    assert cli("fit", case, "--out", folder / "out") == 0
    found = json.loads((folder / "out/fit.json").read_text())["parameters"]
    for name, true in (TRUTH | {"v_fast": 4}).items():
        assert abs(found[name]["value"] - true) < 3 * found[name]["stderr"] < 0.5 * true
    curve = columns(folder / "out/curve.csv")
    assert np.array_equal(np.isnan(curve["fast:outlet"]), curve["t"] > measured(4.0)[0][-1])
    assert "v_fast" in (folder / "out/report.html").read_text()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("v = 4.0", "w = 4.0", "fit.experiment[2].set.w: [parameters] has no 'w'"),
        ("v = 4.0", "alpha = 0.1", "it is also varied"),
        ('"fast.csv"', '"fast.csv"\nweights = "log"', "for all experiments, or for none"),
    ],
)
def test_a_mistake_in_an_experiment_is_named(comm, folder, capsys, old, new, message):
    assert (
        cli("fit", write_case(comm, folder, CASE.replace(old, new)), "--out", folder / "out") == 2
    )
    assert message in capsys.readouterr().err
