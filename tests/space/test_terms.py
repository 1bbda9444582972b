"""Several memories in one problem, against inversion of the whole system."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import references as ref

import fracdolfinx as fd
from benchmarks.exact import FullInversion
from benchmarks.work import SPAN, TERMS, TIMES, Work
from fracdolfinx import memory
from fracdolfinx.forms import Inflow, Transport, Value, Well

parallel = pytest.mark.parallel
MULTIGRID = {"petsc_options": {"pc_type": "mg"}}


def halves(cells=80, border=0.6):
    """A line with "sand" before the border and "clay" after it."""
    data = fd.meshes.interval(1, cells)
    local = np.arange(len(data.mesh.geometry.dofmaps[0]), dtype=np.int32)
    is_clay = mesh.compute_midpoints(data.mesh, 1, local)[:, 0] > border
    groups = {**data.physical_groups}
    for name, tag in ("sand", 11), ("clay", 12):
        groups[name] = fd.meshes.interval(1, 2).physical_groups["left"]._replace(dim=1, tag=tag)
    tags = mesh.meshtags(data.mesh, 1, local, (11 + is_clay).astype(np.int32))
    return data._replace(cell_tags=tags, physical_groups=groups)


def inside(domain, where):
    indicator = fem.Function(fem.functionspace(domain, ("DG", 0)))
    indicator.interpolate(lambda x: 1.0 * where(x))
    return indicator


class FullTerms(ref.Full):
    """``terms`` are triples of a form, g and h."""

    def __init__(self, terms, k, u0, bcs=()):
        super().__init__(sum(form for form, *_ in terms), k, u0, bcs)
        self.terms, self.u0 = [(ref.matrix(form), g, h) for form, g, h in terms], ref.gather(u0)

    def transform(self, s):
        A = self.K + sum(g(s) * C for C, g, _ in self.terms)
        u = self.boundary / s
        right = sum(h(s) * (C @ self.u0) for C, _, h in self.terms) - A @ u
        u[self.free] = ref.sparse.linalg.spsolve(self.block(A).tocsc(), right[self.free])
        return u

    def worst(self, solution, times, terms=20, growth=0):
        exact = [
            np.exp(growth * t) * ref.euler(lambda s: self.transform(s + growth), t, terms)
            for t in times
        ]
        return self.errors(solution, times, exact).max()


def caputo(form, order, decay=0):
    return form, lambda s: (s + decay) ** order, lambda s: (s + decay) ** (order - 1)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in TERMS),
        pytest.param("two orders, viscous", {}, marks=parallel, id="parallel"),
        pytest.param("exchange in a lens", MULTIGRID, marks=parallel),
        ("two orders", {"petsc_options": {"pc_type": "hypre"}}),
        ("two orders", {"method": "eigen", "modes": 5}),
    ],
)
def test_the_benchmarks_square_in_at_most_70_vectors(name, options):
    work = Work("square", 33**2, name)
    solution, times = work.problem().solve(SPAN, **options), TIMES[::7]
    assert FullInversion(work).error([solution(t) for t in times], times) < 1e-8
    assert solution.basis_size <= 70


def test_one_term_is_the_plain_call():
    V = ref.square(12)
    (c, k), kind = ref.forms(V), memory.Tempered(0.6, 2)
    plain = fd.FractionalProblem(c, k, u0=ref.disc, memory=kind, decay=0.5)
    termed = fd.FractionalProblem([fd.Term(c, kind, decay=0.2)], k, u0=ref.disc, decay=0.3)
    found, expected = (ref.gather(p.solve((0.01, 1))(0.1)) for p in (termed, plain))
    assert np.array_equal(found, expected)


@pytest.mark.parametrize("method", [pytest.param("krylov", marks=parallel), "eigen"])
def test_advection_decays_and_boundary_values(method):
    V = fem.functionspace(fd.meshes.interval(1, 100).mesh, ("Lagrange", 1))
    (c, k), u, v = ref.forms(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    k, lens = (
        0.005 * k + u.dx(0) * v * ufl.dx,
        inside(V.mesh, lambda x: x[0] > 0.5) * u * v * ufl.dx,
    )
    u0, bcs = (
        ref.interpolated(V, lambda x: 1.0 * (abs(x[0] - 0.3) < 0.1)),
        [ref.fixed_boundary(V, 1)],
    )
    terms = [fd.Term(c, 1), fd.Term(lens, 0.5, decay=0.7)]
    solution = fd.FractionalProblem(terms, k, u0=u0, bcs=bcs, decay=0.1).solve(
        (0.02, 3), method=method
    )
    full = FullTerms([caputo(c, 1, 0.1), caputo(lens, 0.5, 0.8)], k, u0, bcs)
    assert full.worst(solution, [0.02, 0.6, 3], 60) < 1e-8


@pytest.mark.parametrize("speed", [0, pytest.param(4, marks=parallel)])
def test_growth(speed):
    V = fem.functionspace(fd.meshes.interval(1, 150).mesh, ("Lagrange", 1))
    (c, k), u, v = ref.forms(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    k += fem.Constant(V.mesh, float(speed)) * u.dx(0) * v * ufl.dx - 30 * c
    lens = inside(V.mesh, lambda x: x[0] > 0.5) * u * v * ufl.dx
    u0, bcs = ref.interpolated(V, lambda x: 1.0 * (x[0] < 0.2)), [ref.fixed_boundary(V)]
    terms = [fd.Term(c, 1), fd.Term(lens, 0.5)]
    solution = fd.FractionalProblem(terms, k, u0=u0, bcs=bcs).solve((0.01, 1.2), tol=1e-7)
    full = FullTerms([caputo(c, 1), caputo(lens, 0.5)], k, u0, bcs)
    assert full.worst(solution, [0.01, 0.3, 1.2], growth=18.5 if speed == 0 else 14.5) < 1e-7


@parallel
def test_each_component_with_an_order_of_its_own():
    domain = fd.meshes.interval(1, 40).mesh
    parts = [basix.ufl.element("P", "interval", degree) for degree in (1, 2)]
    V = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    (a, b), (v, w) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    terms = [fd.Term(a * v * ufl.dx, 0.4), fd.Term(b * w * ufl.dx, 0.9)]
    spill = fd.Injection(fd.PointMass([0.3], [2, 3]), fd.signals.Pulse(0, 1))
    solution = fd.FractionalProblem(terms, ref.forms(V)[1], spill, u0=0).solve((0.1, 50))
    masses = [solution.functional(test * ufl.dx, [0.5, 50]) for test in (v, w)]
    assert np.array(masses) == pytest.approx(np.array([[1, 2], [1.5, 3]]), rel=1e-8)


@pytest.mark.parametrize(
    ("start", "filled"), [("empty", 0), pytest.param("equilibrium", 1, marks=parallel)]
)
def test_exchange_in_one_region_is_two_coupled_fields(start, filled, folder):
    ratio, rate, data = 1.5, 4.0, halves(40)
    velocity, ends = fd.Stages([0, 0.7], [1.0, 0.4]), [Inflow("left", 1, fd.signals.Pulse(0, 0.3))]
    column = Transport(data, capacity=0.3, diffusion=0.05, velocity=velocity, boundaries=ends)
    exchange = memory.FirstOrderExchange([ratio], [rate], start)
    by_region = {"clay": exchange, None: memory.Caputo(1)}
    solution = column.problem(u0=lambda x: x[0], memory=by_region, decay={"clay": 0.3}).solve(
        (0.01, 3)
    )

    W = fem.functionspace(data.mesh, ("Lagrange", 1, (2,)))
    (u, w), (v, z) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    clay, x = inside(data.mesh, lambda x: x[0] > 0.6), ufl.SpatialCoordinate(data.mesh)[0]
    inlet = ufl.conditional(x < 0.5, 1, 0)
    storage = 0.3 * clay * (ratio * rate * (u - w) * (v - z) + 0.3 * (u * v + ratio * w * z))
    speeds = [fem.Constant(data.mesh, speed) for speed in velocity.values]
    ks = [
        (0.05 * u.dx(0) * v.dx(0) + q * u.dx(0) * v + storage) * ufl.dx + inlet * q * u * v * ufl.ds
        for q in speeds
    ]
    # In the sand the second field means nothing, and a trace of capacity keeps it defined.
    c = 0.3 * (u * v + ratio * (clay + 1e-13) * w * z) * ufl.dx
    load = (inlet * speeds[0] * v * ufl.ds, fd.signals.Pulse(0, 0.3))
    pair = fd.FractionalProblem(
        c, fd.Stages([0, 0.7], ks), load, u0=lambda x: [x[0], filled * x[0]], order=1
    ).solve((0.01, 3), method="eigen")

    points, times = np.array([0.3, 0.595, 0.605, 0.9]), [0, 0.01, 0.5, 0.71, 3]
    both = pair.probe(points, times)
    solution.save(folder / "u.h5")
    for found in (solution, fd.load(folder / "u.h5")):
        assert found.probe(points, times) == pytest.approx(both[..., 0], abs=1e-8)
        held = found.immobile().probe(points, times)
        assert held == pytest.approx(ratio * both[..., 1] * (points > 0.6), abs=1e-8)
    slopes = solution.immobile().probe(points, [3], lambda u: u.dx(0))
    expected = ratio * pair.probe(points, [3], lambda u: u[1].dx(0)) * (points > 0.6)
    assert slopes == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("at", [0.3, 0.595, pytest.param(0.6, marks=parallel), 0.605])
def test_injected_mass_is_kept_on_either_side_of_the_border(at):
    column = Transport(
        halves(),
        capacity=0.3,
        diffusion=0.01,
        wells=[Well(2, at=[at], signal=fd.signals.Pulse(0, 1))],
    )
    exchange = memory.FractionalMobileImmobile(0.5, 2, "empty")
    problem = column.problem(
        u0=fd.PointMass([at], 1), memory={"clay": exchange, "sand": memory.Caputo(1)}
    )
    solution, times = problem.solve((0.1, 1e4)), [0, 0.5, 2, 1e4]
    mobile, held = (s.functional(column.mass(), times) for s in (solution, solution.immobile()))
    assert mobile + held == pytest.approx([1, 2, 3, 3], rel=1e-8)
    assert held[-1] > 2
    assert solution.immobile().functional(column.mass("sand"), times) == pytest.approx(0, abs=1e-14)
    field = fem.assemble_scalar(fem.form(0.3 * solution.immobile()(2) * ufl.dx))
    assert column.function_space.mesh.comm.allreduce(field) == pytest.approx(held[2], rel=1e-10)


@parallel
@pytest.mark.parametrize(("at", "order"), [(0.595, 0.9), (0.605, 0.4)])
def test_a_point_mass_enters_through_the_memory_of_its_own_cell(at, order):
    column = Transport(halves(), diffusion=0.01)
    problem = column.problem(
        u0=fd.PointMass([at], 1), order={"clay": 0.4, None: 0.9}, trapping=False
    )
    V, clay = column.function_space, inside(column.function_space.mesh, lambda x: x[0] > 0.6)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    matrices = [ref.matrix(share * u * v * ufl.dx).toarray() for share in (clay, 1 - clay)]
    nodes = ref.gather(ref.interpolated(V, lambda x: x[0]))
    load, K = np.maximum(1 - 80 * abs(nodes - at), 0), ref.matrix(column.k).toarray()

    def transform(s):
        return np.linalg.solve(
            s**0.4 * matrices[0] + s**0.9 * matrices[1] + K, s ** (order - 1) * load
        )

    expected = ref.euler(transform, 0.5, 20)
    assert ref.gather(problem.solve((0.1, 1))(0.5)) == pytest.approx(expected, abs=1e-7)


@parallel
def test_a_linear_form_as_u0_is_projected_in_the_sum_of_the_terms():
    V = fem.functionspace(fd.meshes.interval(1, 70).mesh, ("Lagrange", 1))
    (c, k), shape = ref.forms(V), ref.interpolated(V, lambda x: np.cos(3 * x[0]))
    terms, bcs = [fd.Term(c, 1), fd.Term(0.1 * k, 0.5)], [ref.fixed_boundary(V)]
    field, form = (
        fd.FractionalProblem(terms, k, u0=u0, bcs=bcs).solve((0.1, 1)).probe([0.2], [0, 0.1, 1])
        for u0 in (shape, ufl.action(c + 0.1 * k, shape))
    )
    assert form == pytest.approx(field, abs=1e-9)


@parallel
def test_a_term_on_a_wall_takes_no_mass_from_the_cell_beside_it():
    V = fem.functionspace(fd.meshes.interval(1, 20).mesh, ("Lagrange", 1))
    (c, k), wall = ref.forms(V), 0.5 * ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.ds
    problem = fd.FractionalProblem([fd.Term(c, 1), fd.Term(wall, 0.5)], k, u0=fd.PointMass([0.025]))
    C, W, K = (ref.matrix(form).toarray() for form in (c, wall, k))
    load = 0.5 * (ref.gather(ref.interpolated(V, lambda x: x[0])) < 0.06)
    expected = ref.euler(lambda s: np.linalg.solve(s * C + s**0.5 * W + K, load), 10, 20)
    solution = problem.solve((1, 10))
    assert ref.gather(solution(10)) == pytest.approx(expected, abs=1e-9)
    with pytest.raises(ValueError, match="term 2 has immobile water but no capacity"):
        solution.with_memory([1, memory.FirstOrderExchange([1], [1])]).immobile()


def test_a_lens_that_starts_clean_needs_no_word_on_its_start(folder):
    by_region = {"clay": memory.FirstOrderExchange([2], [1]), None: memory.Caputo(1)}
    problem = Transport(halves(), diffusion=0.1).problem(
        u0=lambda x: 1.0 * (x[0] < 0.3), memory=by_region
    )
    (solution := problem.solve((0.1, 1))).save(folder / "u.h5")
    live, loaded = (s.immobile().probe([0.7], [1]) for s in (solution, fd.load(folder / "u.h5")))
    assert loaded == pytest.approx(live, rel=1e-12)


@parallel
def test_the_dirichlet_flux_closes_the_balance_across_stages():
    column = Transport(
        halves(), diffusion=fd.Stages([0, 1], [0.1, 0.3]), boundaries=[Value("right", 1)]
    )
    by_region = {"clay": memory.FirstOrderExchange([2], [1]), None: memory.Caputo(1)}
    solution = column.problem(memory=by_region).solve((0.1, 3), tol=1e-10)
    times = [2 - 1e-3, 2 + 1e-3]
    before, after = sum(s.functional(column.mass(), times) for s in (solution, solution.immobile()))
    assert column.flux(solution, "right", [2]) == pytest.approx((before - after) / 2e-3, rel=1e-6)


def test_other_memories_for_each_term():
    def solve(orders):
        column = Transport(halves(), diffusion=0.1, boundaries=[Value("left", 1)])
        by_region = dict(zip(("clay", None), orders, strict=True))
        return column.problem(order=by_region, trapping=False).solve((0.01, 5))

    first, points, times = solve((0.4, 0.9)), [0.2, 0.8], [0.01, 5]
    expected = solve((0.7, 1)).probe(points, times)
    assert first.with_order([0.7, 1]).probe(points, times) == pytest.approx(expected, abs=1e-9)
    with pytest.raises(ValueError, match="one order or memory for each"):
        first.with_order(0.5)


def test_equal_regions_are_one_term_and_share_a_basis_between_orders():
    column = Transport(halves(), diffusion=0.1, boundaries=[Value("left", 1)])
    equal, plain = (
        column.problem(order=x).solve((0.01, 5)) for x in ({"clay": 0.8, None: 0.8}, 0.8)
    )
    assert equal.with_order(0.7).basis_size == equal.basis_size == plain.basis_size


@parallel
def test_mistakes():
    V = ref.square(6)
    (c, k), column = ref.forms(V), Transport(halves(10), diffusion=1)
    negative = fem.Constant(V.mesh, -0.5) * c

    def solve(terms, **options):
        return fd.FractionalProblem(terms, k, u0=1, **options).solve((0.1, 1))

    mistakes = [
        ("leave out order", lambda: solve([fd.Term(c, 0.5)], order=0.5)),
        ("empty list", lambda: solve([])),
        ("must hold fd.Term", lambda: solve([c, c])),
        ("must be an order, or come from", lambda: fd.Term(c, "caputo")),
        ("order must lie", lambda: fd.Term(c, 2.5)),
        ("decay must not be negative", lambda: fd.Term(c, 1, decay=-1)),
        ("term 2 of c is negative", lambda: solve([fd.Term(c, 1), fd.Term(negative, 0.5)])),
        ("C is singular", lambda: solve([fd.Term(k, 1), fd.Term(k, 0.5)])),
        ("different function space", lambda: solve([fd.Term(c, 1), fd.Term(column.c, 1)])),
        (
            'immobile="empty"',
            lambda: solve([fd.Term(c, 1), fd.Term(c, memory.FirstOrderExchange(1, 1))]),
        ),
        ("6 cells are in none of the regions", lambda: column.problem(order={"clay": 0.5})),
        ("which overlap", lambda: column.problem(order={"clay": 0.5, "all": 1})),
        ("cley", lambda: column.problem(order=1, decay={"cley": 1})),
    ]
    for message, mistake in mistakes:
        with pytest.raises((ValueError, TypeError), match=message):
            mistake()
