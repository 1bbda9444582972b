"""The commands, as users call them."""

import json
import os
import pty
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import launch
from support.cases import LAYERS, LINE, columns, write
from support.commands import BARE, cli, run
from support.references import talbot

import fracdolfinx as fd

SINE = f"""{LINE}
[parameters]
k = 1
[equation]
order = 1
diffusion = "k / pi^2"
[initial]
value = "sin(pi * x)"
[[boundary]]
on = "all"
value = 0
[output]
times = [2, 0, 0.5]
probes = {{ middle = 0.5 }}
"""


def example(comm, folder, name, *options):
    assert cli("new", folder / name) == 0
    text = (folder / f"{name}.toml").read_text().replace("[output]", "[output]\nplots = false")
    return columns(run(comm, folder, text, *options) / "probes.csv")


def relaxed(rate, times):
    return np.array([talbot(lambda s: s**-0.2 / (s**0.8 + rate), t) for t in times])


def test_probe_does_not_replace_a_run(comm, folder):
    out = run(comm, folder, SINE + BARE + "save = true")
    before = (out / "probes.csv").read_bytes()
    assert cli("probe", out, "--times", 1, "--out", out) == 2
    assert cli("probe", out, "--times", 1, "--out", out / "more") == 0
    assert (out / "probes.csv").read_bytes() == before


@pytest.mark.parametrize(("place", "at_first"), [(0.47, 0), (0.5, np.nan)])
def test_a_point_mass_has_no_ripples_at_the_start(comm, folder, capsys, place, at_first):
    text = SINE.replace('value = "sin(pi * x)"', f"at = {place}")
    out = run(comm, folder, text + BARE + "save = true")
    assert cli("probe", out, "--out", out / "again") == 0
    late = 2 * np.sin(np.pi * place) * np.exp(-2)  # the first mode; the third is 1e-7 of it
    for results in (out, out / "again"):
        assert_allclose(columns(results / "probes.csv")["middle"][:2], [late, at_first], rtol=1e-5)
    assert not capsys.readouterr().err


def test_help_imports_nothing_heavy():
    done = launch.python("-X", "importtime", "-m", "fracdolfinx", "--help")
    assert done.returncode == 0 and "inspect" in done.stdout
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "argparse" in imported
    assert imported.isdisjoint({"numpy", "mpi4py", "dolfinx", "matplotlib", "rich"})


def test_a_first_plot_in_two_commands(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    assert (cli("new"), cli("run", "case.toml")) == (0, 0)
    printed, problems = capfd.readouterr()
    assert not problems
    for name in ("probes", "probes_log", "field"):
        assert (tmp_path / "case-results" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    summary = json.loads((tmp_path / "case-results/summary.json").read_text())
    assert 0 < summary["estimated_error"] <= 1e-6 and 0 < summary["mesh_error"]["fields"] <= 0.02
    assert summary["versions"]["fracdolfinx"] == fd.__version__
    assert f"{summary['basis_size']} vectors" in printed and "\x1b" not in printed


def test_new_keeps_an_existing_file(tmp_path, capsys):
    (tmp_path / "mine.toml").write_text("mine")
    assert cli("new", tmp_path / "mine.toml") == 2
    assert (tmp_path / "mine.toml").read_text() == "mine"
    assert cli("new", "--list") == 0 and "tracer" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "height", "rate", "errors"),
    [
        ("line", 1, 1, [1.3517e-3, 2.2855e-3, 3.0766e-3, 3.7734e-3]),
        ("advection", np.exp(0.5), 1, [0.9860e-4, 0.9790e-4, 0.9724e-4, 0.9677e-4]),
        ("square", 1, 2, [4.2664e-3, 3.9778e-3, 3.7602e-3, 3.6368e-3]),
    ],
)
def test_examples_give_the_papers_tables(comm, folder, name, height, rate, errors):
    t, u = (column[:4] for column in example(comm, folder, name).values())
    assert_allclose(abs(u / (height * relaxed(rate, t)) - 1), errors, rtol=2e-4)


def test_the_quarter_disk_example(comm, folder):
    row = [column[4] for column in example(comm, folder, "quarter_disk").values()]
    assert_allclose(row, [1, 0.38681, 0.36292, 0.37804, 0.36644, 0.33687, 0.33432], atol=1.5e-5)


def test_the_tracer_example(comm, folder):
    """The values come from the closed form in Airy functions."""
    found = example(comm, folder, "tracer", "--set", "gamma=0.8")
    assert_allclose(found["well"][[3, 5]], [5.46469624e-05, 1.96128980e-04], rtol=1e-4)


def test_the_column_example_recovers_its_pulse(comm, folder):
    found = example(comm, folder, "column")
    assert np.trapezoid(found["effluent"], found["t"]) == pytest.approx(1, abs=2e-3)


@pytest.mark.parallel
def test_results(comm, folder):
    vtk = pytest.importorskip("vtkmodules.vtkIOXML")
    out = run(comm, folder, SINE + 'fluxes = { q = "left" }', "--set", "k=2")
    found = columns(out / "probes.csv")
    assert list(found) == ["t", "middle", "q"] and found["t"].tolist() == [2, 0, 0.5]
    assert_allclose(found["middle"], np.exp(-2 * found["t"]), rtol=1e-6)
    assert_allclose(found["q"], 2 / np.pi * np.exp([-4, np.nan, -1]), rtol=1e-6)
    assert (out / "probes.csv").read_text().splitlines()[2].endswith(",")

    steps = ElementTree.parse(out / "u.pvd").findall(".//DataSet")
    assert sorted({float(step.get("timestep")) for step in steps}) == [0, 0.5, 2]
    for step in steps:
        is_split = step.get("file").endswith(".pvtu")
        reader = (
            vtk.vtkXMLPUnstructuredGridReader if is_split else vtk.vtkXMLUnstructuredGridReader
        )()
        reader.SetFileName(str(out / step.get("file")))
        reader.Update()
        grid = reader.GetOutput()
        x = np.array([grid.GetPoint(i)[0] for i in range(grid.GetNumberOfPoints())])
        u = [grid.GetPointData().GetArray("u").GetValue(i) for i in range(len(x))]
        assert len(x) >= 81
        assert_allclose(u, np.sin(np.pi * x) * np.exp(-2 * float(step.get("timestep"))), atol=1e-6)


def test_names_stay_text(comm, folder):
    names = ["=1+1", "../up", r"$\frac{$", "[red]é井", 'a,"b"']
    probes = ", ".join(f"{json.dumps(name)} = 0.5" for name in names)
    out = run(comm, folder, SINE.replace("middle = 0.5", probes))
    assert list(columns(out / "probes.csv")) == ["t", "'=1+1", *names[1:]]
    assert sorted(path.name for path in folder.iterdir()) == ["case.toml", "out"]


@pytest.mark.parallel
def test_a_missed_tolerance_is_written_and_said_once(comm, folder, capsys):
    text = SINE.replace("sin(pi * x)", "x < 0.3") + BARE + '[solver]\nmethod = "krylov"\nmodes = 3'
    out = run(comm, folder, text, status=3)
    assert capsys.readouterr().err.count("warning: tol = 1e-08 is missed") == (comm.rank == 0)
    assert "is missed" in json.loads((out / "summary.json").read_text())["warnings"][0]
    assert len(columns(out / "probes.csv")["middle"]) == 3


@pytest.mark.parallel
def test_bad_input_is_one_line_from_one_rank(comm, folder, monkeypatch, capfd):
    write(comm, folder / "a.toml", 'mesh.file = "none.msh"\nequation.order = 1\n[output]')
    monkeypatch.chdir(folder)
    assert cli("run", "a.toml") == 2
    line = "error: a.toml: mesh.file: The mesh file none.msh does not exist\n"
    assert capfd.readouterr().err == line * (comm.rank == 0)
    assert os.listdir(folder) == ["a.toml"]


def test_progress_shows_on_a_terminal_and_a_reader_may_stop_early(tmp_path):
    (tmp_path / "a.toml").write_text(SINE + BARE)
    (screen, terminal), (reader, writer) = pty.openpty(), os.pipe()
    os.close(reader)
    environment = os.environ | {"PYTHONPATH": str(launch.ROOT), "TERM": "xterm"}
    command = [sys.executable, "-m", "fracdolfinx", "run", "a.toml"]
    with subprocess.Popen(
        command, cwd=tmp_path, env=environment, stdout=writer, stderr=terminal
    ) as process:
        os.close(writer)
        os.close(terminal)
        shown = b""
        with pytest.raises(OSError), open(screen, "rb", buffering=0) as lines:
            while True:
                shown += lines.read(4096)
    assert process.returncode == 0 and b"solving" in shown
    assert b"error:" not in shown.lower()  # of our own, or a BrokenPipeError


STORED = """
[mesh]
file = "layers.geo"
degree = 1
[parameters]
D = 1
[equation]
memory = { kind = "first_order_exchange", ratios = [1], rates = [2] }
capacity = { regions = { clay = 2 }, default = "1 + y" }
diffusion = { regions = { clay = "D", sand = 1 } }
velocity = { stages = { starts = [0, 1], values = [[1, 0], [2, 0]] } }
[[boundary]]
on = "west"
inflow = 1
[output]
plots = false
fields = false
integrals = { clay = 1 }
"""
POINTS = {"flux_averaged": [0.2, 0.3], "immobile": [0.7, 0.1], "total": [1, 1], "resident": [0, 0]}


@pytest.mark.parallel
def test_a_saved_run_answers_as_a_new_run_does(comm, folder, capsys):
    write(comm, folder / "layers.geo", LAYERS)
    probes = ", ".join(f'{q} = {{ at = {at}, quantity = "{q}" }}' for q, at in POINTS.items())
    text = f"{STORED}times = [0.7, 1.6]\nprobes = {{ {probes} }}"
    expected = columns(run(comm, folder, text, "--set", "D=0.5") / "probes.csv")
    out = run(comm, folder, STORED + "times = [0.5, 2]", "--set", "D=0.5")
    write(comm, folder / "layers.geo", "")
    write(comm, folder / "case.toml", "")

    asked = [f"--at={q}={x},{y}:{q}" for q, (x, y) in POINTS.items()]
    assert cli("probe", out, "--times", 0.7, 1.6, *asked, "--out", folder / "new", "--fields") == 0
    for name, values in columns(folder / "new/probes.csv").items():
        assert_allclose(values, expected[name], rtol=1e-6)
    assert (folder / "new/u.pvd").exists()
    capsys.readouterr()
    assert cli("probe", out / "solution.h5", "--linear", 0.7, 1.6, 2) == 0
    if comm.rank == 0:
        header, *rows = capsys.readouterr().out.splitlines()
        assert header == "t,clay"
        assert_allclose(np.loadtxt(rows, delimiter=",")[:, 1], expected["clay"], rtol=1e-6)
    assert cli("probe", out, "--at", "far=5,5") == 2


def test_a_saved_run_warns_past_its_far_end(comm, folder, capsys):
    text = SINE.replace("degree = 2", "degree = 2\nsemi_infinite = true").replace('"all"', '"left"')
    out = run(comm, folder, text.replace("sin(pi * x)", "exp(-x^2)") + BARE)
    assert cli("probe", out, "--times", 1) == 0
    assert cli("probe", out, "--times", 1000) == 3
    assert "end of the semi-infinite mesh" in capsys.readouterr().err


def test_a_large_solution_is_saved_only_on_request(comm, folder, monkeypatch, capsys):
    monkeypatch.setattr("fracdolfinx._cli.run.SAVED_UP_TO", 100)
    assert cli("probe", run(comm, folder, SINE + BARE + "save = true")) == 0
    assert cli("probe", run(comm, folder, SINE + BARE)) == 2
    assert all("save = true" in text for text in capsys.readouterr())


def test_inspect(comm, folder, capsys):
    assert cli("inspect", write(comm, folder / "layers.geo", LAYERS)) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["area", "1"] in rows and ["3", "west", "4", "edges", "boundary"] in rows
    assert cli("inspect", write(comm, folder / "case.toml", SINE.replace("all", "typo"))) == 0
    assert "xmin, left" in capsys.readouterr().out
    assert cli("inspect", folder / "none.msh") == 2


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("annulus", 0.7352671039),
        ("beams", 0.12),
        ("square", 1),
        ("oriented_squares", 1),
        ("cylinder_stokes", 48.45047094),
        ("quadratic_tri", 0.7853890707),
        ("mixedtriquad", 0.3864440765),
    ],
)
def test_public_meshes(comm, folder, shared, name, size):
    """A closed domain with a uniform reaction keeps the share E(−t^0.8) of its mass."""
    text = f"""
    mesh.file = "{shared}/data/meshes/{name}.msh"
    equation = {{ order = 0.8, diffusion = 1, reaction = -1 }}
    initial.value = 1
    output = {{ times = [1], integrals = {{ mass = "all" }}, plots = false }}
    """
    found = columns(run(comm, folder, text) / "probes.csv")
    assert_allclose(found["mass"], size * relaxed(1, [1]), rtol=1e-7)
