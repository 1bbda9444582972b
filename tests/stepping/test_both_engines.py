"""On a linear problem, time steps and the reduction share nothing but the matrices."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import references as ref

import fracdolfinx as fd
from fracdolfinx import forms, memory, signals

parallel = pytest.mark.parallel
MEMORIES = [
    memory.Caputo(0.3, "empty"),
    memory.Caputo(0.85, "equilibrium"),
    memory.Caputo(1.5),
    memory.Tempered(0.6, 0.5, "empty"),
    memory.FirstOrderExchange([2, 1], [0.3, 20], "empty"),
    memory.MatrixDiffusion(2, 0.1, immobile="equilibrium"),
]
SIGNALS = [None, signals.Pulse(0.5, 1.5), signals.Table([0, 1, 3], [0, 2, 1]), signals.Power(0.5)]


@pytest.mark.parametrize("seed", [*range(6), *(pytest.param(n, marks=parallel) for n in (14, 16))])
def test_a_random_combination_gives_the_same(seed):
    random = np.random.default_rng(seed)
    V = fem.functionspace(fd.meshes.interval(1.0, 12).mesh, ("Lagrange", 2))
    u, trial, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    kind, is_wave = MEMORIES[seed % len(MEMORIES)], seed % len(MEMORIES) == 2
    D, speed, reaction = (fem.Constant(V.mesh, x) for x in 10 ** random.uniform(-1.5, 0, 3))
    options = {
        "u0": ref.interpolated(V, lambda x: 1 + np.cos(3 * x[0])),
        "bcs": [(ref.fixed_boundary(V, 1.0), SIGNALS[random.integers(len(SIGNALS))])],
        "trapping": not is_wave and random.random() < 0.5,
        "decay": 0 if is_wave else random.choice([0, 0.2]),
        "v0": 0.5 * is_wave,
    }
    is_viscous = not options["trapping"] and random.random() < 0.5

    def forms(w):
        viscous = [fd.Term(0.1 * D * w.dx(0) * v.dx(0) * ufl.dx, 0.5)] * is_viscous
        spread = D * w.dx(0) * v.dx(0) * ufl.dx
        later = spread + (0.1 * speed * w.dx(0) + reaction * w) * v * ufl.dx
        return [fd.Term(w * v * ufl.dx, kind), *viscous], fd.Stages([0, 2], [spread, later])

    tol, x, times = 10 ** random.uniform(-7, -3), np.linspace(0, 1, 25), [0.1, 0.4, 1.3, 2, 2.2, 5]
    stepped = fd.NonlinearFractionalProblem(*forms(u), u, **options).solve((0.1, 5), tol=tol)
    exact = (
        fd.FractionalProblem(*forms(trial), **options).solve((0.1, 5), tol=tol / 10).probe(x, times)
    )
    errors = np.linalg.norm(stepped.probe(x, times) - exact, axis=1)
    assert np.all(errors < tol * np.linalg.norm(exact, axis=1))


def assert_alike(found, exact, tol):
    assert np.abs(found - exact).max() <= tol * np.abs(exact).max()


@pytest.mark.parametrize("seed", [0, 1, pytest.param(3, marks=parallel)])
@pytest.mark.slow
def test_a_random_chain_has_the_same_masses(seed):
    """With injections, a point mass, regions, and a daughter far fainter than its parent."""
    random, line = np.random.default_rng(seed), fd.meshes.interval(1.0, 12)
    kind, trapping = MEMORIES[[0, 3, 4, 5][seed % 4]], seed != 1
    inlet = forms.Value("left", 1.0, SIGNALS[random.integers(3)])
    spill = forms.Well(random.uniform(0.5, 2), at=[0.6], signal=signals.Pulse(1, 2))
    flow = {"diffusion": 0.1, "velocity": fd.Stages([0, 2], random.uniform(0.1, 0.5, 2))}
    parent = forms.Transport(line, 2, boundaries=[inlet], wells=[spill], **flow)
    daughter = forms.Transport(line, 2, capacity=2.0, **flow)
    chain = forms.Chain(
        [
            forms.Species("A", parent, decay=random.uniform(0.1, 1)),
            forms.Species("B", daughter, decay=0.2, parent="A", mass_yield=1e-4),
        ]
    )
    u0 = {"A": fd.PointMass([0.9], 0.5) if seed % 2 else 0.3}
    problem, times = chain.problem(u0=u0, memory=kind, trapping=trapping), [0.3, 1.5, 2.5, 5]
    exact, stepped = problem.solve((0.3, 5)), problem.solve((0.3, 5), tol=1e-5, method="step")
    for name in "AB":
        parts = [chain.part(each, name) for each in (stepped, exact)]
        assert_alike(*(part.probe([0.2, 0.7], times) for part in parts), 1e-5)
        assert_alike(*(part.total().probe([0.2, 0.7], [0, *times]) for part in parts), 1e-5)
        found, known = (chain.budget(each, times)[name] for each in (stepped, exact))
        assert_alike(*(np.array([*x.values()]) for x in (found, known)), 1e-5)
    assert_alike(*(parent.flux(chain.part(x, "A"), "left", times) for x in (stepped, exact)), 1e-4)


def test_steps_take_over_where_no_basis_is_large_enough(monkeypatch):
    line = fd.meshes.interval(1.0, 50)
    inlet, times = forms.Inflow("left", 1.0), [0.3, 1]
    column = forms.Transport(line, 2, diffusion=2e-3, velocity=1.0, boundaries=[inlet])
    exact = column.problem(order=1).solve((0.3, 1)).probe([0.3, 0.9], times)
    for module in ("one_pass", "trajectory"):
        monkeypatch.setattr(f"fracdolfinx._reduction.{module}.MOST_COLUMNS", 10)
    solution = column.problem(order=1).solve((0.3, 1), tol=1e-5)
    assert_alike(solution.probe([0.3, 0.9], times), exact, 1e-5)
    assert solution.basis_size > 20
