"""A singular c: mixed Poisson, Stokes, Biot and eddy currents, against full inversion."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, geometry, mesh
from support import references as ref
from support.spaces import parallel
from support.stokes import SPAN, TIMES, TOL, Stokes, everywhere, fixed, inverted, mixed, start
from ufl import div, dx, grad, inner

import fracdolfinx as fd

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def field_errors(solution, exact, times=TIMES):
    """The worst error of each field by itself, in L²."""
    W = solution.function_space
    found = [ref.gather(solution(t)) for t in times]
    pairs = zip(ufl.TrialFunctions(W), ufl.TestFunctions(W), strict=True)
    return [ref.relative_errors(found, exact, ref.matrix(inner(*x) * dx)).max() for x in pairs]


@pytest.mark.parametrize(("sign", "order"), [parallel(1, 0.6), (-1, 0.6), (1, 1.0)])
def test_mixed_poisson(comm, sign, order):
    W = mixed(mesh.create_unit_square(comm, 10, 10), ("RT", 1, None), ("DG", 0, None))
    (sigma, u), (tau, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    c, k = u * v * dx, (sign * (inner(sigma, tau) - u * div(tau)) + div(sigma) * v) * dx
    u0, L = start(W, 1, ref.disc), ufl.SpatialCoordinate(W.mesh)[0] * v * dx
    solution = fd.FractionalProblem(c, k, L, u0=u0, order=order).solve(SPAN)
    assert max(field_errors(solution, inverted(ref.Full(c, k, u0, L=L), order))) < TOL
    # The flux at 0+ is the one that u0 implies.
    full, first = ref.Full(c, k, u0), ref.gather(solution(0))
    assert full.C @ first == pytest.approx(full.start, abs=1e-12)
    assert np.abs((full.K @ first)[full.C.diagonal() == 0]).max() < 1e-10


@pytest.mark.parametrize("sign", [-1, parallel(1)])
def test_an_enclosed_stokes_flow_has_a_pressure_of_mean_zero(sign):
    flow = Stokes(sign)
    problem = fd.FractionalProblem(flow.c, flow.k, u0=flow.u0, bcs=[flow.lid], order=0.7)
    solution = problem.solve(SPAN)
    C, K, u0 = ref.matrix(flow.c), ref.matrix(flow.k), ref.gather(flow.u0)
    exact = flow.enclosed(lambda s: (s**0.7 * C + K, s**-0.3 * (C @ u0), 1 / s))
    assert max(field_errors(solution, exact)) < TOL
    assert solution.functional(flow.q * dx, TIMES) == pytest.approx(0, abs=1e-10)


def test_stokes_with_an_outlet_and_the_pressure_in_u0_ignored():
    flow = Stokes()
    walls = fixed(
        flow.W, 0, lambda x: x[0] < 0.99, lambda x: np.array([x[1] * (1 - x[1]), 0 * x[0]])
    )
    exact = inverted(ref.Full(flow.c, flow.k, flow.u0, [walls]), 0.5)
    flow.u0.sub(1).interpolate(lambda x: 1e3 * x[0])
    solution = fd.FractionalProblem(flow.c, flow.k, u0=flow.u0, bcs=[walls], order=0.5).solve(SPAN)
    assert max(field_errors(solution, exact)) < TOL


def test_a_viscoelastic_fluid_with_a_signal_and_two_like_stages(folder):
    flow, times = Stokes(cells=4), [0.05, 0.9, 1.1, 3]
    terms = [fd.Term(flow.c, 1), fd.Term(0.1 * flow.viscous, 0.4)]
    bcs = [(flow.lid, fd.signals.Exponential(0.5))]
    k = fd.Stages([0, 1], [flow.k, flow.k])
    solution = fd.FractionalProblem(terms, k, u0=0, bcs=bcs).solve((0.05, 3))
    C, A, K = map(ref.matrix, (flow.c, flow.viscous, flow.k))
    exact = flow.enclosed(lambda s: (s * C + 0.1 * s**0.4 * A + K, 0, 1 / (s + 0.5)), times)
    assert max(field_errors(solution, exact, times)) < TOL
    solution.save(folder / "flow.h5")
    loaded = fd.load(folder / "flow.h5").probe([[0.3, 0.6]], times)
    assert loaded == pytest.approx(solution.probe([[0.3, 0.6]], times), abs=1e-12)


def test_a_pressure_that_is_infinite_at_the_start_leaves_the_velocity_known():
    flow = Stokes(cells=4)
    solution = fd.FractionalProblem(flow.c, flow.k, u0=flow.u0, bcs=[flow.lid], order=0.7).solve(
        SPAN
    )
    with pytest.warns(fd.AccuracyWarning, match="constrained field is given as NaN"):
        first, later = solution.probe([[0.4, 0.55]], [0, 1])[:, 0]
    assert np.isnan(first[2])
    assert np.isfinite(later).all()
    C, B, u0 = ref.matrix(flow.c), ref.matrix(flow.coupling), ref.gather(flow.u0)
    (projected,) = flow.enclosed(lambda s: (C + B, C @ u0 / s, 1 / s), [1])
    exact = fem.Function(flow.W)
    exact.x.array[:] = projected
    point, tree = np.array([[0.4, 0.55, 0]]), geometry.bb_tree(flow.W.mesh, 2)
    cells = geometry.compute_colliding_cells(
        flow.W.mesh, geometry.compute_collisions_points(tree, point), point
    )
    assert first[:2] == pytest.approx(exact.sub(0).eval(point, cells.array[:1]), abs=1e-10)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_pressure_that_stays_zero_gives_no_warning(sign):
    flow = Stokes(sign, cells=4)
    u0 = start(flow.W, 0, lambda x: np.array([1 + 0 * x[0], 0 * x[0]]))
    k = flow.k + flow.c
    solution = fd.FractionalProblem(flow.c, k, u0=u0, order=0.5).solve(SPAN)
    found = solution.probe([[0.3, 0.6]], TIMES)[:, 0]
    assert found[:, 0] == pytest.approx(fd.mittag_leffler(-np.sqrt(TIMES), 0.5), abs=1e-10)
    assert found[:, 1:] == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize(
    ("storage", "stiffness", "order"), [parallel(0, 1, 0.7), (1e-10, 1e9, 1.0)]
)
def test_terzaghis_column(comm, storage, stiffness, order):
    """In plain and in SI units, against the series too."""
    W = mixed(mesh.create_unit_interval(comm, 100), ("P", 3, None), ("P", 2, None))
    (w, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    modulus, S, load = (
        fem.Constant(W.mesh, float(x)) for x in (stiffness, storage, stiffness / 1e3)
    )
    total = storage + 1 / stiffness
    c = (w.dx(0) + S * p) * q * dx
    k = (modulus * w.dx(0) * v.dx(0) - p * v.dx(0) + (S + 1 / modulus) * p.dx(0) * q.dx(0)) * dx
    bcs = [fixed(W, i, lambda x, i=i: np.isclose(x[0], i), lambda x: 0 * x[0]) for i in (0, 1)]
    L = -load * v * ufl.ds
    solution = fd.FractionalProblem(c, k, L, u0=0, bcs=bcs, order=order).solve(SPAN)
    n = np.arange(20_000) + 0.5
    factors = fd.mittag_leffler(-np.outer(np.power(TIMES, order), (np.pi * n) ** 2), order)
    undrained = stiffness / 1e3 / stiffness / total
    series = factors @ (2 * (-1) ** np.floor(n) / (np.pi * n) * np.cos(np.pi * n * 0.3))
    assert solution.probe([0.3], TIMES)[:, 0, 1] / undrained == pytest.approx(series, abs=1e-7)
    assert solution.probe([0.3], [0])[0, 0, 1] / undrained == pytest.approx(1, abs=1e-8)
    if storage == 0:
        assert max(field_errors(solution, inverted(ref.Full(c, k, bcs=bcs, L=L), order))) < TOL


def test_biot_without_storage_takes_a_second_term_and_refuses_the_other_sign(comm):
    W = mixed(mesh.create_unit_interval(comm, 12), ("P", 2, None), ("P", 1, None))
    (w, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    c, viscous, L = w.dx(0) * q * dx, 0.1 * w.dx(0) * v.dx(0) * dx, -v * ufl.ds
    solid, flow = (w.dx(0) - p) * v.dx(0) * dx, p.dx(0) * q.dx(0) * dx
    bcs = [fixed(W, i, lambda x, i=i: np.isclose(x[0], i), lambda x: 0 * x[0]) for i in (0, 1)]
    terms = [fd.Term(c, 1), fd.Term(viscous, 0.5)]
    solution = fd.FractionalProblem(terms, solid + flow, L, u0=0, bcs=bcs).solve((0.1, 1))
    free = ref.Full(c, solid + flow, bcs=bcs).free
    C, A, K = (ref.matrix(a).toarray()[np.ix_(free, free)] for a in (c, viscous, solid + flow))
    load = ref.vector(L)[free]
    exact = ref.euler(lambda s: np.linalg.solve(s * C + s**0.5 * A + K, load / s), 1)
    assert ref.gather(solution(1))[free] == pytest.approx(exact, abs=1e-8)
    with pytest.raises(ValueError, match="change the sign"):
        fd.FractionalProblem(-c, solid - flow, L, u0=0, bcs=bcs, order=1).solve((0.1, 1))


def eddy_forms(V, gauge):
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    cells = mesh.locate_entities(V.mesh, 2, lambda x: x[0] < 0.5 + 1e-9)
    metal = ufl.Measure("dx", V.mesh, subdomain_data=mesh.meshtags(V.mesh, 2, cells, 1))(1)
    k = inner(ufl.curl(u), ufl.curl(v)) * dx + fem.Constant(V.mesh, gauge) * inner(u, v) * dx
    return inner(u, v) * metal, k, x[0] * x[1] * ufl.curl(v) * dx


@pytest.mark.parallel
def test_eddy_currents_with_air(comm):
    V = fem.functionspace(mesh.create_unit_square(comm, 8, 8), ("N1curl", 1))
    (c, k, L), bcs = eddy_forms(V, 0.01), [ref.fixed_boundary(V)]
    solution = fd.FractionalProblem(c, k, L, u0=0, bcs=bcs, order=0.8).solve(SPAN)
    found, exact = (
        [ref.gather(solution(t)) for t in TIMES],
        inverted(ref.Full(c, k, None, bcs, L), 0.8),
    )
    assert ref.relative_errors(found, exact, ref.matrix(ref.forms(V)[0])).max() < TOL
    with pytest.raises(ValueError, match=r"null space.*gauge"):
        fd.FractionalProblem(*eddy_forms(V, 0.0), u0=0, bcs=bcs, order=0.8).solve(SPAN)


def test_spurious_pressures_are_named(comm):
    W = mixed(mesh.create_unit_square(comm, 4, 4), ("P", 1, (2,)), ("P", 1, None))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    k = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    problem = fd.FractionalProblem(
        inner(u, v) * dx, k, u0=1, bcs=[fixed(W, 0, everywhere)], order=1
    )
    with pytest.raises(ValueError, match=r"do not determine.*sub\(1\)"):
        problem.solve(SPAN)


@pytest.mark.parallel
def test_an_inflow_must_be_balanced_by_all_the_data_together():
    flow = Stokes(cells=4)

    def through(side):
        return fixed(
            flow.W,
            0,
            everywhere,
            lambda x: np.array([np.isclose(x[0], side) * x[1] * (1 - x[1]), 0 * x[0]]),
        )

    def solve(*bcs):
        return fd.FractionalProblem(flow.c, flow.k, u0=0, bcs=bcs, order=1).solve((1, 4), tol=1e-6)

    inlet, outlet, pulse = through(0), through(1), fd.signals.Pulse
    for bcs in [inlet], [inlet, (outlet, pulse(0, 2))]:
        with pytest.raises(ValueError, match="data must balance"):
            solve(*bcs)
    balanced = solve(inlet, (outlet, pulse(0, 2)), (outlet, pulse(2, np.inf)))
    assert balanced.probe([(0.5, 0.5)], [4])[0, 0, :2] == pytest.approx([0.25, 0], abs=1e-5)


def test_a_users_field_split(cycles):
    flow = Stokes(cells=4)
    walls = fixed(flow.W, 0, lambda x: x[0] < 0.99)
    options = {
        "ksp_type": "fgmres",
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_detect_saddle_point": True,
        "pc_fieldsplit_schur_precondition": "full",
        "fieldsplit_0_pc_type": "lu",
        "fieldsplit_1_pc_type": "lu",
    }
    problem = fd.FractionalProblem(flow.c, flow.k, u0=flow.u0, bcs=[walls], order=0.5)
    solution = problem.solve(SPAN, tol=1e-6, petsc_options=options)
    assert (
        max(field_errors(solution, inverted(ref.Full(flow.c, flow.k, flow.u0, [walls]), 0.5)))
        < 1e-6
    )


def test_what_needs_modes_is_refused():
    flow = Stokes(cells=2)
    problem = fd.FractionalProblem(flow.c, flow.k, u0=flow.u0, bcs=[flow.lid], order=1)
    with pytest.raises(ValueError, match="no basis of modes"):
        problem.solve(SPAN, method="eigen")
    with pytest.raises(ValueError, match="no basis of modes"):
        problem.eigenpairs(1)
