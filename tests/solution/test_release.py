"""Programs, case files and saved files of release 0.1 keep working."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from dolfinx import fem
from support import references as ref

import fracdolfinx as fd
from fracdolfinx._cli import main

RELEASE = Path(__file__).parents[1] / "data" / "release_0.1"
RECIPE = runpy.run_path(str(RELEASE / "write.py"))
POINTS, TIMES = RECIPE["POINTS"], RECIPE["TIMES"]
VALUES = json.loads((RELEASE / "values.json").read_text())


def assert_same_table(found, expected, tol):
    assert found.read_text().splitlines()[0] == expected.read_text().splitlines()[0]
    new, old = (np.loadtxt(path, delimiter=",", skiprows=1) for path in (found, expected))
    assert (np.abs(new - old) <= tol * np.abs(old).max(axis=0)).all()


def test_every_released_call_is_still_valid():
    released, today = json.loads((RELEASE / "surface.json").read_text()), RECIPE["surface"]()
    today["FractionalProblem.function_space"] = []  # it is inherited, which the list does not see
    assert isinstance(fd.FractionalProblem.function_space, property)
    for name in ("FractionalProblem.solve", "fitting.fit"):  # None stands for the same 1e-8
        today[name][today[name].index(["tol", "KEYWORD_ONLY", "None"])][2] = "1e-08"
    assert "tol=1e-08" in repr(
        fd.FractionalProblem(*ref.forms(ref.square(2)), u0=1, order=1).solve((1, 2))
    )
    # None stands for what a MODFLOW model has, or else for the same number.
    plain = fd.forms.Transport(fd.meshes.interval(1.0, 2))
    for name, form, number in (("capacity", plain.c, 1.0), ("diffusion", plain.k, 0.0)):
        keywords = today["forms.Transport"]
        keywords[keywords.index([name, "KEYWORD_ONLY", "None"])][2] = str(number)
        assert np.abs(fem.assemble_matrix(fem.form(form)).to_dense()).sum() == pytest.approx(number)
    today["forms.Transport.problem"][1][2] = "0"
    assert not plain.problem(order=1).solve((1, 2))(1).x.array.any()
    assert not released.keys() - today.keys()
    for name, parameters in released.items():
        assert all(parameter in today[name] for parameter in parameters), name
        positional = [p for p in parameters if p[1].startswith("POSITIONAL")]
        assert today[name][: len(positional)] == positional, name
        if parameters:
            assert all(p in parameters or p[2] is not None for p in today[name]), name


@pytest.mark.parametrize("case", sorted(path.stem for path in RELEASE.glob("*.toml")))
def test_released_case_files_give_the_same_table_on_the_same_elements(case, tmp_path):
    text = (RELEASE / f"{case}.toml").read_text()
    if "[solver]" not in text:
        text += "[solver]\n"
    (tmp_path / "case.toml").write_text(text.replace("[solver]", "[solver]\nmesh_tol = false"))
    assert main(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path)]) == 0
    assert_same_table(tmp_path / "probes.csv", RELEASE / f"{case}.csv", 2e-6)


@pytest.mark.parametrize("case", ["box", "cylinder", "endless_line", "ring"])
def test_released_case_files_with_no_degree_move_by_their_mesh_error(case, tmp_path):
    assert main(["run", str(RELEASE / f"{case}.toml"), "--out", str(tmp_path)]) == 0
    assert_same_table(tmp_path / "probes.csv", RELEASE / f"{case}.csv", 3e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("name", VALUES)
def test_released_solutions_load_and_can_be_saved_again(name, folder):
    loaded = fd.load(RELEASE / f"{name}.h5")
    loaded.save(folder / "again.h5")
    # The release had the value at t = 0 wrong under a bounded g.
    kept = slice(name == "bounded_symbol", None)
    for solution in (loaded, fd.load(folder / "again.h5")):
        found = solution.probe(POINTS, TIMES[kept])
        assert found == pytest.approx(np.array(VALUES[name][kept]), abs=1e-9)


def test_a_released_run_answers_its_probes(tmp_path):
    assert main(["probe", str(RELEASE / "site.h5"), "--out", str(tmp_path)]) == 0
    new, old = (
        np.genfromtxt(path, delimiter=",", names=True)
        for path in (tmp_path / "probes.csv", RELEASE / "site.csv")
    )
    for column in ("t", "well", "effluent", "held", "both", "mass"):
        assert new[column] == pytest.approx(old[column], rel=1e-9)
