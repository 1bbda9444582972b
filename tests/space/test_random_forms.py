"""Seeded combinations of constraints, waves, terms, data of x and t, powers, stages and saving."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import linalg
from support import references as ref
from support.spaces import parallel
from support.stokes import fixed, mixed

import fracdolfinx as fd

TIMES, TOL = [0.1, 0.45, 0.9, 2.0], 1e-6


class Combination:
    """One problem on a line. Its data are waves sin(x − ω t), whose transforms are known."""

    def __init__(self, comm, seed):
        self.random = random = np.random.default_rng(seed)
        self.kind = ("plain", "constraint", "power")[seed % 3]
        unknowns, fields = int(random.integers(12, 36)), 2 if self.kind == "constraint" else 1
        self.line = mesh.create_unit_interval(comm, unknowns // fields)
        self.t, self.frequency = fem.Constant(self.line, 0.0), random.uniform(0.5, 6)
        self.orders = random.uniform(0.2, 1.8, 1 if self.kind == "power" else random.integers(1, 3))
        self.decay = random.choice([0, 0.7])
        self.power = random.uniform(0.2, 0.9) if self.kind == "power" else 1
        self.state_forms()
        self.u0, self.v0 = fem.Function(self.V), fem.Function(self.V)
        self.part(self.u0).interpolate(lambda x: 1.0 * (x[0] < 0.37))
        self.part(self.v0).interpolate(lambda x: 3 * x[0] * (self.orders.max() > 1))

    def constant(self, low, high):
        return fem.Constant(self.line, self.random.uniform(low, high))

    def part(self, function):
        return function.sub(0) if self.kind == "constraint" else function

    def state_forms(self):
        (x,), dx, diffusion = (
            ufl.SpatialCoordinate(self.line),
            ufl.dx(degree=4),
            self.constant(0.01, 1),
        )
        if self.kind == "constraint":
            self.V = mixed(self.line, ("DG", 0, None), ("P", 1, None))
            (u, flux), (v, w) = ufl.TrialFunctions(self.V), ufl.TestFunctions(self.V)
            sign = fem.Constant(self.line, self.random.choice([-1.0, 1.0]))
            self.k = (sign * (flux * w / diffusion - u * w.dx(0)) + flux.dx(0) * v) * dx
            self.bc = fixed(self.V, 1, lambda x: x[0] < 1e-9, lambda x: 1 + x[0])
        else:
            self.V = fem.functionspace(self.line, ("P", 1))
            u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
            # Advection makes waves grow, which the reference cannot follow.
            flows = self.kind == "plain" and self.orders.max() < 1
            self.k = (diffusion * u.dx(0) * v.dx(0) + self.constant(0, flows) * u.dx(0) * v) * dx
            self.bc = ref.fixed_boundary(self.V, float(self.kind == "plain"))
        self.cs = [share * u * v * dx for share in (1 + x, x * x)[: len(self.orders)]]
        self.load = ufl.sin(x - fem.Constant(self.line, self.frequency) * self.t) * v * dx
        self.shapes = ufl.sin(x) * v * dx, ufl.cos(x) * v * dx

    def problem(self):
        """Stages of equal forms hand a history on, and must change nothing."""
        starts = [0, 0.3, 0.8][: self.random.integers(1, 4)]
        signal = ufl.cos(fem.Constant(self.line, self.frequency) * self.t)
        return fd.FractionalProblem(
            [fd.Term(c, order) for c, order in zip(self.cs, self.orders, strict=True)],
            fd.Stages(starts, [self.k] * len(starts)),
            self.load,
            u0=self.u0,
            v0=self.v0,
            bcs=[self.bc if self.kind == "power" else (self.bc, signal)],
            decay=self.decay,
            time=self.t,
            space_power=self.power,
        )

    def exact(self):
        full = ref.Full(sum(self.cs), self.k, bcs=[self.bc])
        free, block = full.free, np.ix_(full.free, full.free)
        Cs, K = [ref.matrix(c).toarray() for c in self.cs], full.K.toarray()
        if self.power != 1:
            rates, modes = linalg.eigh(K[block], Cs[0][block])
            K[block] = Cs[0][block] @ modes * rates**self.power @ modes.T @ Cs[0][block]
        u0, v0, (sine, cosine) = (
            ref.gather(self.u0),
            ref.gather(self.v0),
            map(ref.vector, self.shapes),
        )

        def transform(s):
            wave, z = 1 / (s**2 + self.frequency**2), s + self.decay
            T, right = K + 0j, wave * (s * sine - self.frequency * cosine)
            for C, order in zip(Cs, self.orders, strict=True):
                T += z**order * C
                right += C @ (z ** (order - 1) * u0 + (order > 1) * z ** (order - 2) * v0)
            u = s * wave * full.boundary
            u[free] = np.linalg.solve(T[block], (right - T @ u)[free])
            return u

        return [ref.euler(transform, t, terms=100) for t in TIMES]


@pytest.mark.parametrize("seed", [*map(parallel, range(3)), *range(3, 9)])
def test_a_combination_meets_tol(comm, seed, folder):
    case = Combination(comm, seed)
    solution = case.problem().solve((0.1, 2), tol=TOL)
    found, norm = [ref.gather(solution(t)) for t in TIMES], ref.matrix(sum(case.cs))
    assert ref.relative_errors(found, case.exact(), norm).max() < TOL
    solution.save(folder / "u.h5")
    loaded = fd.load(folder / "u.h5").probe([0.13, 0.61], TIMES)
    assert loaded == pytest.approx(solution.probe([0.13, 0.61], TIMES), abs=1e-10)
