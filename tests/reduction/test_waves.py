"""Orders between 1 and 2, and inertia beside a viscoelastic memory."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import linalg
from support import references as ref
from support.spaces import parallel

import fracdolfinx as fd

SPAN, TOL = (0.01, 10), 1e-8
TIMES = np.geomspace(*SPAN, 23)


class Membrane(ref.Full):
    """A rough start and a rough push on the square, by all its modes."""

    def __init__(self, cells=20):
        self.V = V = ref.square(cells)
        self.forms, self.bcs = ref.forms(V), [ref.fixed_boundary(V)]
        self.u0, self.v0 = (
            ref.interpolated(V, f) for f in (ref.disc, lambda x: 5.0 * (x[0] > 0.7))
        )
        super().__init__(*self.forms, self.u0, self.bcs)
        self.rates, self.shapes = linalg.eigh(
            self.block(self.K).toarray(), self.block(self.C).toarray()
        )
        self.push = self.C @ ref.gather(self.v0)

    def problem(self, k=None, **options):
        c, own = self.forms
        return fd.FractionalProblem(c, k or own, u0=self.u0, v0=self.v0, bcs=self.bcs, **options)

    def exact(self, order, times=TIMES):
        z, fields = (
            -np.outer(np.power(times, order), self.rates),
            np.zeros((len(times), len(self.free))),
        )
        modal = fd.mittag_leffler(z, order) * (self.start[self.free] @ self.shapes)
        modal += (
            np.c_[times] * fd.mittag_leffler(z, order, 2) * (self.push[self.free] @ self.shapes)
        )
        fields[:, self.free] = modal @ self.shapes.T
        return fields


@pytest.mark.parametrize(
    ("order", "options"),
    [(1.2, None), parallel(1.5, None), (1.9, None), (1.5, {"pc_type": "mg"})],
)
def test_a_rough_start_with_a_rate(order, options):
    membrane = Membrane()
    solution = membrane.problem(order=order).solve(SPAN, petsc_options=options)
    assert membrane.errors(solution, TIMES, membrane.exact(order)).max() < TOL
    assert solution.probe([[0.4, 0.55]], [0]) == pytest.approx(1, abs=1e-6)


def test_another_order_and_a_saved_file(folder):
    membrane = Membrane(12)
    solution = membrane.problem(order=1.6).solve(SPAN)
    assert membrane.errors(solution.with_order(1.3), TIMES, membrane.exact(1.3)).max() < TOL
    solution.save(folder / "u.h5")
    loaded = fd.load(folder / "u.h5")
    assert loaded.probe([[0.3, 0.3]], TIMES) == pytest.approx(solution.probe([[0.3, 0.3]], TIMES))
    for either in (solution, loaded):
        with pytest.raises(ValueError, match="only an order above 1"):
            either.with_order(0.9)


@pytest.mark.parametrize("order", [1.3, 1.8])
def test_a_pulse_decay_and_advection(order):
    V = fem.functionspace(fd.meshes.interval(1, 80).mesh, ("P", 1))
    u, v, (c, k) = ufl.TrialFunction(V), ufl.TestFunction(V), ref.forms(V)
    k, bc, times = (
        0.1 * k + 0.05 * u.dx(0) * v * ufl.dx,
        ref.fixed_boundary(V, 1.0),
        [0.2, 0.9, 3.0],
    )
    problem = fd.FractionalProblem(
        c, k, u0=0, v0=1, bcs=[(bc, fd.signals.Pulse(0, 1))], order=order, decay=0.2
    )
    full = ref.Full(c, k, ref.interpolated(V, lambda x: 1 + 0 * x[0]), [bc])

    def response(t, rate):
        def transform(s):
            return full.transform(s, (s + 0.2) ** order, rate * (s + 0.2) ** (order - 2), 1 / s)

        return ref.euler(transform, t, terms=120) if t > 0 else 0

    exact = [response(t, 1) - response(t - 1, 0) for t in times]
    assert full.errors(problem.solve((0.1, 3)), times, exact).max() < TOL


@pytest.mark.parametrize("order", [1.3, 1.8])
def test_a_change_of_stage_keeps_the_rate(order):
    mode, times = ref.OneMode(), [0.5, 1.1, 2.0, 6.0]
    k = fd.Stages([0, 1], [mode.k(4.0), mode.k(9.0)])
    solution = mode.problem(k, start=1, v0=3 * mode.shape, order=order).solve((0.1, 6))

    def earlier(t):
        z = -4 * t**order
        return fd.mittag_leffler(z, order) + 3 * t * fd.mittag_leffler(z, order, 2)

    exact = [ref.after_a_change(order, 4, 9, 1, t, earlier) for t in times]
    assert mode.amplitude(solution, times) == pytest.approx(exact, abs=1e-9)


def test_like_stages_change_nothing():
    membrane = Membrane(12)
    k = fd.Stages([0, 0.3, 1], [membrane.forms[1]] * 3)
    solution, times = membrane.problem(k, order=1.5).solve((0.05, 2), tol=1e-6), [0.1, 0.4, 1.1, 2]
    assert membrane.errors(solution, times, membrane.exact(1.5, times)).max() < 1e-6


def test_a_telegraph_equation_as_one_memory_or_as_terms():
    mode, times = ref.OneMode(), [0.1, 1, 5]
    exact = [
        ref.talbot(lambda s: (s**0.5 + 2 * s**-0.3 + 3 * s**-0.5) / (s**1.5 + 2 * s**0.7 + 4), t)
        for t in times
    ]
    one = mode.problem(
        4, start=1, v0=3 * mode.shape, memory=fd.memory.MultiTerm([1.5, 0.7], [1, 2])
    )
    terms = [fd.Term(mode.c, 1.5), fd.Term(2 * mode.c, 0.7)]
    two = fd.FractionalProblem(
        terms, mode.k(4), u0=mode.shape, v0=3 * mode.shape, bcs=[ref.fixed_boundary(mode.V)]
    )
    for problem in (one, two):
        assert mode.amplitude(problem.solve((0.1, 5)), times) == pytest.approx(exact, abs=1e-9)


def test_a_zener_beam(folder):
    """Simply supported, by the interior penalty method, under a sudden point load."""
    V = fem.functionspace(fd.meshes.interval(1, 16).mesh, ("P", 3))
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(V.mesh)
    kinks, bends = [ufl.jump(ufl.grad(x), n) for x in (u, v)], [x.dx(0).dx(0) for x in (u, v)]
    joints = 200 * kinks[0] * kinks[1] - ufl.avg(bends[0]) * kinks[1] - kinks[0] * ufl.avg(bends[1])
    c, k = u * v * ufl.dx, 0.01 * (bends[0] * bends[1] * ufl.dx + joints * ufl.dS)
    relaxing = fd.memory.Symbol(lambda s: 3 * (0.1 * s) ** 0.5 / (1 + (0.1 * s) ** 0.5))
    bcs, times = [ref.fixed_boundary(V)], [0.1, 0.7, 3, 20]
    L = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] < 0.25, 1, 0) * v * ufl.dx
    problem = fd.FractionalProblem([fd.Term(c, 2), fd.Term(k, relaxing)], k, L, u0=0, bcs=bcs)
    solution, full = problem.solve((0.1, 20)), ref.Full(c, k, None, bcs, L)
    rates, shapes = linalg.eigh(full.block(full.K).toarray(), full.block(full.C).toarray())

    def transform(s):
        field = np.zeros(len(full.free), complex)
        field[full.free] = (
            shapes @ (full.load[full.free] @ shapes / (s**2 + (1 + relaxing.g(s)) * rates)) / s
        )
        return field

    exact = [ref.euler(transform, t, terms=1500) for t in times]
    assert full.errors(solution, times, exact).max() < TOL


def test_what_is_refused():
    mode = ref.OneMode(4)
    with pytest.raises(ValueError, match=r"\(0, 2\)"):
        mode.problem(1, order=2)
    with pytest.raises(ValueError, match="wave equation"):
        fd.FractionalProblem([fd.Term(mode.c, 2)], mode.k(1), u0=0)
    with pytest.raises(ValueError, match="only an order above 1"):
        mode.problem(1, v0=1, order=1).solve(SPAN)
