"""What users of PETSc, DOLFINx and mypy expect."""

import os

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from support import launch
from support import references as ref
from support.spaces import relaxing

import fracdolfinx as fd

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def disc_problem(cells=12, **more):
    V = ref.square(cells)
    return fd.FractionalProblem(*ref.forms(V), u0=ref.disc, **({"order": 0.5} | more))


@pytest.mark.parallel
def test_options_under_a_prefix_reach_the_solvers():
    seen = []
    PETSc.Options()["heat_pc_type"], PETSc.Options()["heat_ksp_type"] = "jacobi", "gmres"
    try:
        disc_problem().solve(
            (0.1, 1),
            petsc_options_prefix="heat_",
            petsc_options={"ksp_type": "bcgs"},
            setup_ksp=lambda ksp: seen.append((ksp.getType(), ksp.getPC().getType())),
        )
    finally:
        del PETSc.Options()["heat_pc_type"], PETSc.Options()["heat_ksp_type"]
    assert set(seen) == {("bcgs", "jacobi")}


def test_the_command_line_and_log_stages(monkeypatch):
    script = """
import sys
sys.path[:0] = "tests", "tests/space"
from test_habits import disc_problem
disc_problem().solve((0.1, 1), petsc_options_prefix="heat_")
"""
    monkeypatch.setenv("PETSC_OPTIONS", "-log_view")
    run = launch.python("-c", script, "-heat_ksp_converged_reason", "-heat_pc_type", "sor")
    assert run.returncode == 0, run.stderr
    for text in ("CONVERGED_RTOL", "MatSOR", "fracdolfinx assembly", "fracdolfinx reduction"):
        assert text in run.stdout


@pytest.mark.parallel
def test_an_option_that_nothing_used_is_named():
    with pytest.warns(fd.InputWarning, match=r"option\(s\) pc_typ;"):
        disc_problem().solve((0.1, 1), petsc_options={"pc_typ": "lu", "ksp_type": "preonly"})
    mumps = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 50}
    disc_problem().solve((0.1, 1), petsc_options=mumps)
    c, k = ref.forms(ref.square(12))
    problem = fd.FractionalProblem([fd.Term(c, 1), fd.Term(k, 0.5)], k, u0=ref.disc)
    problem.solve((0.1, 1), petsc_options=mumps)


@pytest.mark.parallel
def test_hypres_discrete_gradient(comm, cycles):
    domain = mesh.create_unit_cube(comm, 4, 4, 4)
    V, nodal = (fem.functionspace(domain, (name, 1)) for name in ("N1curl", "P"))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    c, k = ufl.inner(u, v) * ufl.dx, ufl.inner(ufl.curl(u), ufl.curl(v)) * ufl.dx
    gradient = petsc.discrete_gradient(nodal, V)
    gradient.assemble()
    edges = [ref.interpolated(V, lambda x, e=e: np.outer(e, 1 + 0 * x[0])) for e in np.eye(3)]

    def setup(ksp):
        ksp.getPC().setHYPREDiscreteGradient(gradient)
        ksp.getPC().setHYPRESetEdgeConstantVectors(*(edge.x.petsc_vec for edge in edges))

    u0 = ref.interpolated(V, lambda x: np.array([x[1] ** 2, x[2], 0 * x[0]]))
    problem, options = (
        fd.FractionalProblem(c, k, u0=u0, order=0.5),
        {"pc_type": "hypre", "pc_hypre_type": "ams"},
    )
    solution, times = (
        problem.solve((0.1, 1), petsc_options=options, setup_ksp=setup),
        np.array([0.1, 1]),
    )
    exact = ref.Modal(c, k, u0)
    assert exact.errors(solution, times, exact.at(times, 0.5)).max() < 1e-8
    assert 1 < max(cycles()) < 30


def test_a_system_is_factorised_where_a_scalar_would_take_multigrid(cycles):
    V = fem.functionspace(ref.square(105).mesh, ("P", 1, (2,)))
    fd.FractionalProblem(*ref.forms(V), u0=lambda x: x[:2] ** 2, order=0.5).solve(
        (0.1, 1), tol=1e-3
    )
    assert max(cycles()) == 1


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "stated"),
    [({"ksp_rtol": 1e-13}, {}), ({"-ksp_rtol": 1e-3, "-ksp_atol": 1e-9}, {}), ({}, {"rtol": 1e-5})],
)
def test_a_users_tolerances_hold_and_so_does_tol(options, stated):
    V, seen, times = ref.square(12), set(), np.array([0.1, 1])
    (c, _), u0 = ref.forms(V), ref.interpolated(V, ref.disc)
    contrast = ref.interpolated(V, lambda x: 10 ** (4 * np.sin(9 * x[0] * x[1]) ** 2 - 2))
    k = contrast * ufl.dot(*map(ufl.grad, c.arguments())) * ufl.dx

    def setup(ksp):
        ksp.setTolerances(**stated)
        ksp.setMonitor(lambda ksp, *_: seen.add(ksp.getTolerances()[:2]))

    solution = fd.FractionalProblem(c, k, u0=u0, order=0.5).solve(
        (0.1, 1), petsc_options={"pc_type": "jacobi", **options}, setup_ksp=setup
    )
    rtol, atol = [*options.values(), *stated.values(), np.finfo(float).tiny][:2]
    assert seen == {(rtol, atol)}
    exact = ref.Modal(c, k, u0)
    assert exact.errors(solution, times, exact.at(times, 0.5)).max() < 1e-8


def test_a_failed_solve_is_a_solve_error():
    with pytest.raises(fd.SolveError, match="DIVERGED"):
        disc_problem().solve((0.1, 1), petsc_options={"pc_type": "none", "ksp_max_it": 1})


@pytest.mark.parallel
def test_out_is_filled_and_returned():
    solution = disc_problem().solve((0.1, 1))
    out = ref.interpolated(solution.function_space, lambda x: x[0])
    assert solution(0.5, out=out) is out
    assert np.array_equal(out.x.array, solution(0.5).x.array)
    with pytest.raises(ValueError, match="solution's space"):
        solution(0.5, out=fem.Function(ref.square(3)))


def test_reprs():
    problem = disc_problem(decay=2)
    assert repr(problem) == "<FractionalProblem: 169 unknowns, Caputo(order=0.5) with decay 2>"
    with problem.solve((0.1, 1)) as solution:
        assert f"t_range=(0.1, 1), tol=1e-08, {solution.basis_size} vectors" in repr(solution)
    assert "closed" in repr(solution)


def test_mypy_rejects_nonsense(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "user.py").write_text("""\
import ufl
import fracdolfinx as fd
def solve(c: ufl.Form, k: ufl.Form, f: ufl.Form) -> None:
    loads = [(f, fd.signals.Pulse(0, 1))]
    fd.FractionalProblem(c, k, loads, u0=lambda x: x[0], order=0.5).solve((0, 1))(1.0).x
    fd.FractionalProblem(c, k, L="nonsense", u0=0, order=0.5)
    fd.FractionalProblem(c, k, u0="nonsense", order=0.5)
    fd.FractionalProblem(c, k, u0=0, bcs=[1.0], order=0.5)
    fd.FractionalProblme
""")
    # Only what these signatures name is read. Anything else is Any, which would hide an error.
    own = ("_problem", "_solution", "signals", "_space.arguments.*", "_temporal.data.drive")
    (tmp_path / "mypy.ini").write_text(f"""\
[mypy]
cache_dir = {os.devnull}
ignore_missing_imports = True
follow_imports = skip
[mypy-fracdolfinx,{",".join(f"fracdolfinx.{name}" for name in own)},dolfinx,dolfinx.fem.*,ufl.*]
follow_imports = silent
ignore_errors = True
""")
    run = launch.python("-m", "mypy", f"--config-file={tmp_path}/mypy.ini", tmp_path / "user.py")
    errors = [line.split(":")[1] for line in run.stdout.splitlines() if ": error:" in line]
    assert errors == ["6", "7", "8", "9"], run.stdout


def test_subclasses_of_memory_and_signal(folder):
    class Halved(fd.memory.Memory):
        def g(self, s):
            return s**0.5

        def h(self, s):
            return 0.5 * s**-0.5

    class Blip(fd.signals.Signal):
        def at(self, times):
            return 1e4 * ((times > 3) & (times <= 3.0001))

        def jumps(self):
            return [3, 3.0001]

    mode, times = ref.OneMode(), [0.5, 4]
    own = mode.problem(2, (mode.load, Blip()), start=1, memory=Halved()).solve((0.1, 5))
    built_in = mode.problem(2, (1e4 * mode.load, fd.signals.Pulse(3, 3.0001)), start=0.5, order=0.5)
    own.save(folder / "u.h5")
    for solution in (own, fd.load(folder / "u.h5")):
        assert mode.amplitude(solution, times) == pytest.approx(
            mode.amplitude(built_in.solve((0.1, 5)), times), rel=1e-8
        )
    assert fd.memory.Caputo(0.5).g(np.array([4.0])) == 2
    with pytest.raises(TypeError, match="must override g"):
        mode.problem(2, start=1, memory=type("Empty", (fd.memory.Memory,), {})()).solve((1, 2))


@pytest.mark.parallel
def test_points_of_a_curved_surface_snap_and_others_do_not(comm):
    box = mesh.create_box(comm, [[-1] * 3, [1] * 3], [8] * 3)
    box.topology.create_connectivity(2, 3)
    sphere = mesh.create_submesh(box, 2, mesh.exterior_facet_indices(box.topology))[0]
    sphere.geometry.x[:] /= np.linalg.norm(sphere.geometry.x, axis=1, keepdims=True)
    points = np.random.default_rng(0).normal(size=(40, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    solution = relaxing(ref.interpolated(fem.functionspace(sphere, ("P", 1)), lambda x: x[0]))
    assert solution.probe(points, [0])[0] == pytest.approx(points[:, 0], abs=0.02)
    flat = relaxing(ref.interpolated(ref.square(8), lambda x: x[0]))
    for either, point in ((solution, 1.3 * points[0]), (flat, [1.001, 0.99, 0])):
        with pytest.raises(ValueError, match="outside the mesh"):
            either.probe([point], [1])


@pytest.mark.parallel
def test_a_form_that_is_not_linear_is_named_on_every_rank():
    c, _ = ref.forms(ref.square(2))
    v, u = c.arguments()
    with pytest.raises(ValueError, match="k must be linear in each"):
        fd.FractionalProblem(c, ufl.sin(u) * v * ufl.dx, u0=0, order=1)


def test_bad_input_points_to_the_remedy():
    V = ref.square(2)
    c, k = ref.forms(V)
    for field in (
        fem.Function(V),
        0.5 + 0.1 * ufl.SpatialCoordinate(V.mesh)[0],
        0.5 * fem.Function(V),
    ):
        with pytest.raises(TypeError, match=r"fd\.Term"):
            fd.FractionalProblem(c, k, u0=0, order=0.5, decay=field)
    fd.FractionalProblem(c, k, u0=0, order=fem.Constant(V.mesh, 0.5))
    load = fem.form(ufl.TestFunction(V) * ufl.dx)
    for forms in ((fem.form(c), k), (c, fem.form(k)), (c, k, load), (c, k, [load, load])):
        with pytest.raises(TypeError, match=r"compiled already.*without fem\.form"):
            fd.FractionalProblem(*forms, u0=0, order=1)
