"""Saved solutions: every space, memory and signal, on any number of ranks, and bad files."""

import json
import runpy
import shutil
from pathlib import Path

import basix.ufl
import h5py
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from support import launch
from support.spaces import (
    full_disk,
    function,
    inner_points,
    one_cell,
    parallel,
    polynomial,
    relaxing,
    unit_mesh,
)

import fracdolfinx as fd
from fracdolfinx._io import archive
from fracdolfinx._parallel import on_root
from fracdolfinx._space.files import layout

DATA = Path(__file__).parents[1] / "data"
POINTS, TIMES = [0.0, 0.13, 0.5, 0.92], [0, 0.01, 0.3, 1.0, 1.7, 5.0]
memory, signals = fd.memory, fd.signals


def column(comm, signal=None, *, cells=40, staged=False, tol=1e-8, **options):
    """Diffusion on a line with a signal at one end, a source, an injection and an initial value."""
    V = fem.functionspace(mesh.create_unit_interval(comm, cells), ("P", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    slow, fast = (fem.Constant(V.mesh, d) * u.dx(0) * v.dx(0) * ufl.dx for d in (0.1, 0.4))
    bc = fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    loads = [(v * ufl.dx, signals.Pulse(1, np.inf)), fd.Injection(fd.PointMass([0.7], 0.1))]
    problem = fd.FractionalProblem(
        u * v * ufl.dx,
        fd.Stages([0, 0.8], [slow, fast]) if staged else slow,
        loads,
        u0=lambda x: 1.0 * (x[0] > 0.4),
        bcs=[(bc, signal) if signal else bc],
        **(options or {"order": 0.7}),
    )
    return problem.solve((0.01, 5), tol=tol)


def reloaded(solution, folder):
    solution.save(folder / "u.h5")
    return fd.load(folder / "u.h5")


def assert_same(first, second, atol=1e-11):
    assert np.allclose(first.probe(POINTS, TIMES), second.probe(POINTS, TIMES), rtol=0, atol=atol)


def round_trip(u, folder):
    """One function through the file's layout, which needs no form to be compiled."""
    V, path = u.function_space, folder / "space.h5"
    comm, (record, rows) = V.mesh.comm, layout.describe(V)
    owned = u.x.array[: V.dofmap.index_map.size_local * V.dofmap.index_map_bs]
    archive.write(comm, path, record, rows, {"basis": owned[None]})
    with archive.reading(comm, path) as file:
        record = file.header()
    W, places, _ = layout.rebuild(comm, path, record, "basis")
    w = fem.Function(W)
    with archive.reading(comm, path) as file:
        w.x.array[: len(places)] = file.take("basis", places, axis=1)[0]
    w.x.scatter_forward()
    return w


def assert_interpolates(u, formula):
    expected = fem.Function(u.function_space)
    expected.interpolate(formula)
    assert np.allclose(u.x.array, expected.x.array, rtol=0, atol=1e-12)


@pytest.mark.parametrize("family", [parallel("P"), "DG"])
@pytest.mark.parametrize(
    ("cell", "degree"),
    [
        ("interval", 4),
        ("triangle", 4),
        ("quadrilateral", 3),
        ("tetrahedron", 4),
        ("hexahedron", 3),
        ("prism", 1),
    ],
)
def test_unknowns_find_their_places(comm, folder, cell, degree, family):
    u = function(unit_mesh(comm, cell), (family, degree), polynomial(5))
    w = round_trip(u, folder)
    assert w.function_space.ufl_element() == u.function_space.ufl_element()
    assert_interpolates(w, polynomial(5))


@pytest.mark.parametrize("cell", [parallel("triangle"), "hexahedron", "pyramid"])
def test_one_curved_cell_leaves_ranks_empty(comm, folder, cell):
    domain = one_cell(comm, cell, 2, lambda x: x + 0.1 * x[:, ::-1] ** 2)
    w = round_trip(function(domain, ("P", 2), polynomial(3)), folder)
    assert_interpolates(w, polynomial(3))
    assert comm.allreduce(w.function_space.mesh.geometry.x.max(initial=0), MPI.MAX) >= 1


@pytest.mark.parallel
def test_a_branching_network(comm, folder):
    angles = np.arange(5.0)
    x = np.vstack([[0, 0], np.column_stack([np.cos(angles), np.sin(angles)])])
    cells, kept = np.array([[0, k] for k in range(1, 6)]), slice(None if comm.rank == 0 else 0)
    element = basix.ufl.element("P", "interval", 1, shape=(2,))
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.none, 5)
    domain = mesh.create_mesh(comm, cells[kept], element, x[kept], partitioner, 5)
    assert_interpolates(
        round_trip(function(domain, ("P", 3), polynomial(4)), folder), polynomial(4)
    )


@pytest.mark.parallel
def test_mixed_blocked_and_discontinuous_parts(comm, folder):
    domain = unit_mesh(comm, "triangle")
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("DG", "triangle", 0),
    ]
    u0 = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element(parts)))
    u0.sub(0).interpolate(lambda x: [x[0] ** 2, x[0] * x[1]])
    u0.sub(1).interpolate(polynomial(1))
    solution = relaxing(u0)
    loaded = reloaded(solution, folder)
    # On a facet the discontinuous part has two values, and the same one must be chosen.
    points = np.vstack([inner_points(domain), [[1 / 3, 0.5, 0], [2 / 3, 0.2, 0], [0.1, 0.5, 0]]])
    values = loaded.probe(points, [0, 1])
    assert np.allclose(values, solution.probe(points, [0, 1]), atol=1e-13)
    assert np.allclose(values[1, :, 0], fd.mittag_leffler(-1, 0.7) * points[:, 0] ** 2, atol=1e-10)


def test_a_blocked_space_on_curved_triangles(comm, folder):
    domain = fd.meshes.quarter_disk(1.0, 2, cell_type="triangle", comm=comm).mesh
    formula = lambda x: [np.sin(x[0]), x[0] * x[1]]  # noqa: E731
    w = round_trip(function(domain, ("P", 3, (2,)), formula), folder)
    assert w.function_space.mesh.geometry.cmaps[0].degree == 2
    assert_interpolates(w, formula)


def test_other_elements_are_refused(comm):
    with pytest.raises(ValueError, match="cannot be saved"):
        layout.describe(fem.functionspace(unit_mesh(comm, "triangle"), ("RT", 2)))


@pytest.mark.parallel
def test_a_loaded_solution_does_what_a_live_one_does(comm, folder):
    solution = column(comm, signals.Pulse(0, 2), staged=True)
    solution.save(folder / "u.h5", note='{"site": "Ærø"}')
    loaded = fd.load(folder / "u.h5", comm=comm)
    assert_same(loaded, solution)
    assert np.allclose(loaded.error_estimate(TIMES), solution.error_estimate(TIMES), atol=1e-12)
    masses = [
        s.functional(ufl.TestFunction(s.function_space) * ufl.dx, TIMES) for s in (solution, loaded)
    ]
    assert np.allclose(*masses, atol=1e-12)
    for t in (0, 1.7):
        peaks = [comm.allreduce(s(t).x.array.max(), MPI.MAX) for s in (solution, loaded)]
        assert peaks[0] == pytest.approx(peaks[1], abs=1e-12)
    with pytest.raises(ValueError, match="needs the problem's matrices"):
        loaded.dirichlet_flux(loaded(1.0), [1.0])
    again = reloaded(loaded, folder)
    assert_same(again, solution)
    assert json.loads(again.note) == {"site": "Ærø"}


@pytest.mark.parallel
def test_the_mesh_has_ghosts_for_interior_facets(comm):
    domain = fd.load(DATA / "version_1.h5").function_space.mesh
    assert comm.allreduce(fem.assemble_scalar(fem.form(1 * ufl.dS(domain)))) == pytest.approx(4)


@pytest.mark.parametrize(
    "options",
    [
        {"memory": memory.MultiTerm([0.4, 1], [1, 0.5]), "decay": 0.3},
        {"memory": memory.Distributed(lambda order: 2 * order, 0.2, 0.9)},
        {"memory": memory.Tempered(0.6, 2)},
        {"memory": memory.FractionalMobileImmobile(0.6, 2, "empty")},
    ],
)
def test_memories(comm, folder, options):
    solution = column(comm, cells=8, **options)
    assert_same(reloaded(solution, folder), solution)


@pytest.mark.parametrize(
    "signal",
    [
        signals.Relaxation(2, 0.6),
        signals.Exponential(-0.2),
        signals.Power(1.5),
        signals.Table([0.2, 0.6, 2], [1, 3, 0.5]),
        signals.Table([0.2, 0.6, 2], [1, 3, 0.5], "step"),
    ],
)
def test_signals(comm, folder, signal):
    solution = column(comm, signal, cells=8)
    assert_same(reloaded(solution, folder), solution)


def test_a_python_signal_is_kept_as_far_as_it_was_read(comm, folder):
    solution = column(comm, lambda t: 1 + np.sin(2 * t), cells=8)
    later = solution.probe(POINTS, [9.0])
    loaded = reloaded(reloaded(solution, folder), folder)
    assert_same(loaded, solution)
    assert np.allclose(loaded.probe(POINTS, [9.0]), later, atol=1e-11)
    assert loaded.probe([0.0], [3.0]) == pytest.approx(1 + np.sin(6), abs=1e-9)
    with pytest.raises(ValueError, match=r"known only up to t = 9\.7"):
        loaded(11.0)


def test_the_immobile_amount(comm, folder):
    solution = column(comm, cells=8, memory=memory.FirstOrderExchange([2], [0.5], "equilibrium"))
    assert_same(reloaded(solution, folder).immobile(), solution.immobile())
    assert_same(reloaded(solution.immobile(), folder), solution.immobile())


def test_another_order_is_right_or_refused(comm, folder):
    loaded = reloaded(column(comm, cells=200, order=0.8), folder)
    assert_same(loaded.with_order(0.75), column(comm, cells=200, order=0.75), atol=1e-7)
    with pytest.warns(fd.AccuracyWarning, match="at t = 1e-09"):
        loaded(1e-9)
    with pytest.raises(ValueError, match="solve the problem with this memory"):
        reloaded(column(comm, cells=200, order=0.1), folder).with_order(1)


def test_a_symbol_becomes_a_fit_that_knows_its_range(comm, folder):
    symbol = memory.Symbol(lambda s: s**0.7)
    loaded = reloaded(reloaded(column(comm, cells=8, memory=symbol), folder), folder)
    assert_same(loaded, column(comm, cells=8, order=0.7), atol=1e-8)
    for t in (1e-12, 1 + 1e-13, 1e9):
        with pytest.warns(fd.AccuracyWarning, match="at t = "):
            loaded(t)


def test_a_symbol_with_its_own_h_and_decay(comm, folder):
    symbol = memory.Symbol(lambda s: s + 2 * s**0.6, initial=lambda s: 1 + 0 * s)
    solution = column(comm, cells=8, memory=symbol, decay=0.4)
    assert_same(reloaded(solution, folder), solution, atol=1e-8)


def test_a_symbol_with_complex_poles_is_refused(comm, folder):
    symbol = memory.Symbol(lambda s: s + 9 * s / (s * s + 2.2 * s + 9))
    with pytest.raises(ValueError, match="sum of fading exponentials"):
        column(comm, cells=4, tol=1e-6, memory=symbol).save(folder / "u.h5")
    assert not list(folder.iterdir())


def test_zero_data(comm, folder):
    loaded = reloaded(
        relaxing(function(unit_mesh(comm, "interval"), ("P", 2), lambda x: 0 * x[0])), folder
    )
    assert not loaded.probe(POINTS, TIMES).any()


@pytest.mark.parallel
def test_version_1_still_loads(comm):
    """The file was written on 2 ranks, by tests/data/write_version_1.py."""
    loaded = fd.load(DATA / "version_1.h5", comm=comm)
    points, times = inner_points(loaded.function_space.mesh), np.array([0, 0.5, 1, 4])
    x, y, _ = points.T
    after = np.maximum(times - 1, 0)
    expected = np.outer(fd.mittag_leffler(-(times**0.7), 0.7), x**2 * y + 1)
    expected += (1 - fd.mittag_leffler(-(after**0.7), 0.7))[:, None]
    assert np.allclose(loaded.probe(points, times), expected, rtol=0, atol=1e-10)
    assert loaded.note == "synthetic"


@pytest.mark.parallel
def test_version_2_still_loads(comm):
    """The file was written on 2 ranks, by tests/data/write_version_2.py."""
    loaded = fd.load(DATA / "version_2.h5", comm=comm)
    fresh = runpy.run_path(str(DATA / "write_version_2.py"))["solution"]()
    points, times = [0.1, 0.45, 0.8], [0, 0.5, 1.5, 2.5, 10]
    for old, new in ((loaded, fresh), (loaded.immobile(), fresh.immobile())):
        assert old.probe(points, times) == pytest.approx(new.probe(points, times), abs=1e-4)


@pytest.mark.parametrize("version", [2, parallel(3)])
def test_saved_chains_still_load(comm, folder, version):
    """The files were written on 2 ranks, by tests/data/write_chains.py."""
    fd.load(DATA / f"chain_version_{version}.h5", comm=comm).save(folder / "again.h5")
    loaded = fd.load(folder / "again.h5", comm=comm)
    fresh = runpy.run_path(str(DATA / "write_chains.py"))["solution"](trapping=version > 2)
    points, times = [0.1, 0.8], [0, 0.5, 10]
    assert loaded.probe(points, times) == pytest.approx(fresh.probe(points, times), abs=1e-4)
    if version == 2:
        with pytest.raises(ValueError, match="solve it again"):
            loaded.with_order(0.5)
    else:
        totals = [solution.total().probe(points, times) for solution in (loaded, fresh)]
        assert totals[0] == pytest.approx(totals[1], abs=1e-4)


@pytest.mark.parallel
def test_saved_on_some_ranks_and_loaded_on_others(comm, folder):
    """From all ranks to one, and from one to all."""
    alone = fd.load(DATA / "version_1.h5", comm=MPI.COMM_SELF)
    on_root(comm, lambda: alone.save(folder / "one.h5"))
    shared = fd.load(folder / "one.h5", comm=comm)
    shared.save(folder / "all.h5")
    exact = (0.81 * 0.4 + 1) * fd.mittag_leffler(-1, 0.7)
    for solution in shared, fd.load(folder / "all.h5", comm=MPI.COMM_SELF):
        assert solution.probe([[0.9, 0.4]], [1.0]) == pytest.approx(exact, rel=0, abs=1e-10)


@pytest.mark.parallel
def test_a_failure_on_one_rank_leaves_the_earlier_file(comm, folder):
    loaded, path = fd.load(DATA / "version_1.h5"), folder / "u.h5"
    loaded.save(path, note="earlier")
    with full_disk(comm), pytest.raises(OSError, match="cannot save the solution"):
        loaded.save(path, note="later")
    assert fd.load(path).note == "earlier"
    assert list(folder.iterdir()) == [path]


def test_a_disk_that_fills_up(folder):
    path = shutil.copy(DATA / "version_1.h5", folder / "u.h5")
    script = f"""
import resource, fracdolfinx as fd
solution = fd.load({str(path)!r})
for limit in (100, 3000, {path.stat().st_size - 200}):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    try:
        solution.save({str(path)!r})
    except OSError as error:
        print("refused")
"""
    result = launch.python("-c", script, timeout=60)
    assert (result.returncode, result.stdout.split(), result.stderr) == (0, ["refused"] * 3, "")
    assert path.read_bytes() == (DATA / "version_1.h5").read_bytes()
    assert list(folder.iterdir()) == [path]


def edited(change):
    def edit(path):
        with h5py.File(path, "r+") as file:
            change(file)

    return edit


def link_elsewhere(file):
    del file["basis"]
    file["basis"] = h5py.ExternalLink(str(DATA / "version_1.h5"), "basis")


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("spoil", "error", "message"),
    [
        (Path.unlink, FileNotFoundError, "no such file"),
        (lambda path: path.write_bytes(b""), ValueError, "it is empty"),
        (lambda path: path.write_text("t,u\n0,1\n"), ValueError, "not an HDF5 file"),
        (lambda path: path.write_bytes(path.read_bytes()[:-9]), ValueError, "truncated"),
        (edited(lambda file: file.attrs.pop("format")), ValueError, "not one from solution.save"),
        (edited(lambda file: file.attrs.update(version=99)), ValueError, "version 99.*upgrade"),
        (edited(lambda file: file.pop("cell_unknowns")), ValueError, "damaged"),
        (edited(link_elsewhere), ValueError, "damaged"),
    ],
)
def test_bad_files(comm, folder, spoil, error, message):
    path = folder / "u.h5"
    on_root(comm, lambda: spoil(shutil.copy(DATA / "version_1.h5", path)))
    with pytest.raises(error, match=message):
        fd.load(path)


def test_a_flipped_bit_never_changes_a_value(folder):
    whole, path, refused = (DATA / "version_1.h5").read_bytes(), folder / "u.h5", 0
    expected = fd.load(DATA / "version_1.h5").probe([[0.3, 0.8]], [0, 2])
    for place in np.random.default_rng(0).integers(len(whole), size=40):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :])
        try:
            assert np.array_equal(fd.load(path).probe([[0.3, 0.8]], [0, 2]), expected)
        except ValueError:
            refused += 1
    assert refused > 10


def test_arrays_longer_than_what_is_read_at_once(comm, folder):
    vectors = np.arange(100 * 100_000.0).reshape(100, -1)  # 80 MB
    archive.write(comm, folder / "long.h5", {}, {}, {"basis": vectors})
    places = np.random.default_rng(0).permutation(100_000)[:5000]
    with archive.reading(comm, folder / "long.h5") as file:
        assert np.array_equal(file.take("basis", places, axis=1), vectors[:, places])


def test_a_fit_that_misses_tol_says_so_on_saving_and_on_loading(comm, folder):
    """Poles off the real axis are what fading exponentials cannot quite follow."""
    symbol = memory.Symbol(lambda s: s**0.7 + 1e-3 * s / (s * s + 1.2 * s + 1))
    solution = column(comm, cells=4, tol=1e-9, memory=symbol)
    with pytest.warns(fd.AccuracyWarning, match="holds the Symbol as a fit"):
        solution.save(folder / "u.h5")
    with pytest.warns(fd.AccuracyWarning, match="is missed"):
        fd.load(folder / "u.h5")
