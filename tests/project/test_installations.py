"""Other builds of PETSc, stopped compilations, and files that others have open."""

import h5py
import numpy as np
import pytest
from dolfinx import fem, jit
from petsc4py import PETSc
from support import references as ref
from support.cases import LINE, write
from support.stokes import Stokes

import fracdolfinx as fd
from fracdolfinx._cli import main
from fracdolfinx._linear import settings
from fracdolfinx._parallel import on_root


@pytest.fixture
def solvers(monkeypatch):
    """The PETSc options that are set, as one text for each linear solver."""
    seen, set_option = [], PETSc.Options.__setitem__

    class Options(PETSc.Options):
        def __setitem__(self, key, value):
            seen.append(f"{key}={value}")
            set_option(self, key, value)

    monkeypatch.setattr(PETSc, "Options", Options)
    return seen


@pytest.mark.parallel
@pytest.mark.parametrize("absent", [["hypre"], ["mumps"], ["hypre", "mumps"]], ids="+".join)
@pytest.mark.parametrize(
    "options", [{}, {"petsc_options": {"pc_type": "mg"}}, {"modes": 3}], ids=["auto", "mg", "modes"]
)
def test_a_petsc_without_a_package_uses_what_it_has(monkeypatch, solvers, absent, options):
    V = ref.square(16)
    (c, k), bcs = ref.forms(V), [ref.fixed_boundary(V)]
    monkeypatch.setattr(settings, "has", lambda package: package not in absent)
    monkeypatch.setattr(settings, "_SMALL", 0)
    problem = fd.FractionalProblem(c, k, u0=ref.disc, bcs=bcs, order=0.6)
    found = problem.solve((0.01, 1), **options)(0.1)
    assert solvers
    assert not [option for option in solvers if any(package in option for package in absent)]
    monkeypatch.undo()
    exact = problem.solve((0.01, 1), method="eigen")(0.1)
    assert ref.gather(found) == pytest.approx(ref.gather(exact), abs=1e-8)


def test_constraints_name_the_package_that_they_need(monkeypatch):
    flow = Stokes(cells=2)
    monkeypatch.setattr(settings, "has", lambda package: False)
    with pytest.raises(ImportError, match="no MUMPS; install"):
        fd.FractionalProblem(flow.c, flow.k, u0=0, bcs=[flow.lid], order=0.5).solve((0.1, 1))


@pytest.mark.parametrize(("limit", "factorisations"), [(10**6, 1), (10, 0)])
def test_the_check_of_c_factorises_once_or_not_at_all(monkeypatch, solvers, limit, factorisations):
    V = fem.functionspace(fd.meshes.interval(1, 3000).mesh, ("P", 1))
    c, k = ref.forms(V)
    monkeypatch.setitem(settings._RESCUE_UP_TO, 1, limit)
    fd.FractionalProblem(c + k, k, u0=1, order=0.5)._statement.matrices().destroy()
    assert solvers.count("pc_type=cholesky") == factorisations


@pytest.mark.parallel
def test_a_stopped_compilation_does_not_block_the_next(comm, folder, monkeypatch):
    V = fem.functionspace(fd.meshes.interval(1, 4).mesh, ("P", 1))
    c, _ = ref.forms(V)
    options = jit.get_options
    monkeypatch.setattr(jit, "get_options", lambda x=None: options(x) | {"cache_dir": folder})
    fem.form(c)

    def abandon():
        for path in folder.glob("libffcx*"):
            path.write_text("") if path.suffix == ".c" else path.unlink()

    on_root(comm, abandon)
    solution = fd.FractionalProblem(c, c, u0=1, order=1).solve((1, 1))
    assert solution.probe([0.5], [1]) == pytest.approx(np.exp(-1))


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_saved_file_that_h5py_has_open(folder, mode):
    V = fem.functionspace(fd.meshes.interval(1, 4).mesh, ("P", 1))
    fd.FractionalProblem(*ref.forms(V), u0=1, order=1).solve((1, 1)).save(folder / "u.h5")
    with h5py.File(folder / "u.h5", mode):
        assert fd.load(folder / "u.h5").probe([0.5], [1]) == pytest.approx(1)


def test_a_fault_of_ours_exits_with_1(comm, folder, monkeypatch, capsys):
    case = write(comm, folder / "case.toml", f"{LINE}[equation]\norder = 1\n[output]\ntimes = [1]")
    monkeypatch.setattr(fd.FractionalProblem, "solve", lambda *_, **__: np.ones(2) + np.ones(3))
    assert main(["run", str(case), "--out", str(folder / "out")]) == 1
    assert "--traceback" in capsys.readouterr().err
