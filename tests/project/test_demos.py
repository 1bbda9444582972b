"""Run every demo, and check what it prints and draws."""

import runpy
import sys

import numpy as np
import pytest
from matplotlib.image import imread
from support import launch

import fracdolfinx as fd

DEMOS = launch.ROOT / "demos"
ARGUMENTS = {"large_cube": ["16"], "allen_cahn": ["12"], "hidden_lens": ["16"]}

# These print their result beside a reference, in the last two columns: rows, and tolerances.
COMPARED = {
    "example_1_line": (45, {"rel": 1e-4, "abs": 2e-11}),
    "example_2_advection": (12, {"rel": 0, "abs": 0}),
    "example_3_square": (12, {"rel": 0, "abs": 0}),
    "example_4_quarter_disk": (12, {"abs": 1.01e-5}),
    "radial_tracer": (15, {"rel": 1e-4, "abs": 0}),
    "custom_form": (12, {"abs": 1.01e-6}),
    "terzaghi": (12, {"abs": 1.01e-6}),
    "zener_beam": (10, {"abs": 1e-4}),
    "manufactured": (3, {"abs": 0.1}),
    "levy_flight": (10, {"rel": 1e-3, "abs": 0}),
    "fracture": (6, {"abs": 1e-4}),
    "sorbing_front": (4, {"rel": 1e-4}),
    "large_cube": (5, {"rel": 0.01}),
}
CHECKED_ALONE = {"quarter_disk_plume", "aquifer", "fit_tracer", "allen_cahn", "variable_order"}
CHECKED_ALONE |= {"hidden_lens"}


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    """Run a demo in this process and in an empty folder, and return what it prints."""

    def run_demo(name):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [f"{name}.py", *ARGUMENTS.get(name, [])])
        runpy.run_path(str(DEMOS / f"{name}.py"), run_name="__main__")
        return capfd.readouterr().out

    return run_demo


def last_two_columns(text):
    rows = [line.split() for line in text.splitlines()]
    is_number = [len(row) > 2 and all(w[-1].isdigit() for w in (row[0], *row[-2:])) for row in rows]
    return np.array([row[-2:] for row, kept in zip(rows, is_number, strict=True) if kept], float).T


def assert_drawn(path):
    colours = imread(path)[..., :3]
    assert (np.ptp(colours, axis=2) > 0.2).mean() > 0.002


def assert_agrees(name, text):
    (here, reference), (rows, tolerances) = last_two_columns(text), COMPARED[name]
    assert len(here) == rows
    assert here == pytest.approx(reference, **tolerances)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", COMPARED)
def test_a_demo_matches_its_reference(name, run, tmp_path):
    assert_agrees(name, run(name))
    assert_drawn(tmp_path / "results" / f"{name}.png")


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_plume_is_flushed_or_leaves_a_power_law_tail(run, tmp_path):
    classical, fractional = last_two_columns(run("quarter_disk_plume"))
    assert classical[1] == pytest.approx(1, abs=1e-3)  # nothing has reached the outlet
    assert not classical[-3:].any()
    assert np.log10(fractional[-2] / fractional[-1]) == pytest.approx(0.7, abs=0.02)
    assert_drawn(tmp_path / "results" / "plume.png")
    assert (tmp_path / "results" / "plume.pvd").read_text().count("<DataSet") == 21


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_aquifer_keeps_its_kilogram_and_has_the_tails_of_theory(run, tmp_path):
    lines = run("aquifer").splitlines()
    mobile, immobile, _, left, entered = np.array([row.split()[-5:] for row in lines[1:4]], float).T
    assert [*(mobile + immobile + left), *entered] == pytest.approx([1] * 6, abs=2e-4)
    slopes = [float(row.split(",")[0].split()[-1]) for row in lines if "in theory" in row]
    assert slopes == pytest.approx([-1.5, -1.95], abs=0.005)
    assert_drawn(tmp_path / "results" / "aquifer.png")


def test_the_fit_recovers_its_truth(run, tmp_path):
    rows = {row.split()[0]: row.split()[1:] for row in run("fit_tracer").splitlines() if row}
    for name, truth in {"order": 0.92, "dispersivity": 6.8}.items():
        value, error = map(float, rows[name][:2])
        assert abs(value - truth) < 3 * error < 0.1 * truth
    assert_drawn(tmp_path / "results" / "fit_tracer" / "fit_tracer.png")


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_phases_separate_and_lose_energy(run, tmp_path):
    energy, separation = last_two_columns(run("allen_cahn"))
    assert (np.diff(energy) < 0).all() and separation[0] < 0.1 and separation[-1] > 0.6
    assert_drawn(tmp_path / "results" / "allen_cahn.png")


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_slab_is_classical_until_it_clogs_and_then_lags(run, tmp_path):
    clogged, classical = last_two_columns(run("variable_order"))
    assert clogged[:2] == pytest.approx(classical[:2], abs=2e-5)
    assert (clogged[2:] < classical[2:] - 0.01).all()
    assert_drawn(tmp_path / "results" / "variable_order.png")


def test_every_demo_is_checked():
    assert {path.stem for path in DEMOS.glob("*.py")} == {*COMPARED, *CHECKED_ALONE}


def test_the_large_run_under_mpiexec(tmp_path):
    result = launch.python(DEMOS / "large_cube.py", 16, ranks=2, cwd=tmp_path, timeout=120)
    assert result.returncode == 0, result.stderr
    assert_agrees("large_cube", result.stdout)
    assert_drawn(tmp_path / "results" / "large_cube.png")
    saved = fd.load(tmp_path / "results" / "large_cube.h5").probe([[0.5] * 3], [10])
    assert saved == pytest.approx(last_two_columns(result.stdout)[0, -1], abs=1e-6)


@pytest.mark.slow
def test_the_hidden_lens_is_found(run, tmp_path):
    in_lens, covered = (float(line.split()[-1]) for line in run("hidden_lens").splitlines()[-2:])
    assert in_lens < -1.2 and covered > 0.85
    assert_drawn(tmp_path / "results" / "hidden_lens.png")
