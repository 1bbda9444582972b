"""Forms on a MixedFunctionSpace and on submeshes."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from scipy import sparse
from support import references as ref
from support.stokes import Stokes, inverted
from ufl import div, grad, inner

import fracdolfinx as fd

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TIMES, TOL = [0.01, 0.3, 10], 1e-8


class Fracture:
    """A square of rock, and a fracture along its bottom that trades with it."""

    def __init__(self, comm):
        rock = mesh.create_unit_square(comm, 12, 12)
        facets = mesh.locate_entities_boundary(rock, 1, lambda x: np.isclose(x[1], 0))
        crack, self.map, *_ = mesh.create_submesh(rock, 1, facets)
        self.spaces = [fem.functionspace(rock, ("P", 1)), fem.functionspace(crack, ("P", 2))]
        W = ufl.MixedFunctionSpace(*self.spaces)
        (u, f), (v, g) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        self.trials, self.tests = (u, f), (v, g)
        self.dx, self.dl = ufl.dx(rock), ufl.dx(crack)
        ds = ufl.Measure("ds", rock, subdomain_data=mesh.meshtags(rock, 1, facets, 1))(1)
        self.cs = [u * v * self.dx, 0.1 * f * g * self.dl]
        self.k = 0.01 * inner(grad(u), grad(v)) * self.dx + inner(grad(f), grad(g)) * self.dl
        self.k += 5 * (u - f) * (v - g) * ds

    def matrix(self, form):
        parts = [[None, None], [None, None]]
        for i, row in enumerate(ufl.extract_blocks(form + 1e-300 * sum(self.cs))):
            for j, part in enumerate(row):
                for integral in part.integrals() if part else []:
                    A = petsc.assemble_matrix(
                        fem.form(ufl.Form([integral]), entity_maps=[self.map])
                    )
                    A.assemble()
                    rows = sparse.csr_array(
                        A.getValuesCSR()[::-1], (A.getLocalSize()[0], A.getSize()[1])
                    )
                    whole = sparse.vstack(self.spaces[0].mesh.comm.allgather(rows))
                    parts[i][j] = whole if parts[i][j] is None else whole + parts[i][j]
        return sparse.block_array(parts, format="csc")


def gather(functions):
    return np.concatenate([ref.gather(function) for function in functions])


@pytest.mark.parallel
@pytest.mark.parametrize("orders", [(0.6, 0.6), (0.5, 1.0)])
def test_a_rock_with_a_fracture(comm, orders):
    site = Fracture(comm)
    V, F = site.spaces
    inlet = fem.locate_dofs_geometrical(F, lambda x: np.isclose(x[0], 0))
    u0 = ref.interpolated(V, ref.disc), fem.Function(F)
    storage = {"order": orders[0]} if orders[0] == orders[1] else {}
    c = sum(site.cs) if storage else [fd.Term(*pair) for pair in zip(site.cs, orders, strict=True)]
    bcs = [fem.dirichletbc(1.0, inlet, F)]
    problem = fd.FractionalProblem(
        c, site.k, u0=(u0[0], 0), bcs=bcs, entity_maps=[site.map], **storage
    )
    solution = problem.solve((0.01, 10))

    Cs, K, start = [site.matrix(c) for c in site.cs], site.matrix(site.k), gather(u0)
    values = gather(
        [fem.Function(V), ref.interpolated(F, lambda x: 1.0 * np.isclose(x[0], 0))]
    ).round()
    free = values == 0

    def transform(s):
        storage = sum(s**order * C for order, C in zip(orders, Cs, strict=True))
        u, T = values / s, storage + K
        u[free] = sparse.linalg.spsolve(T[free][:, free], (storage @ start / s - T @ u)[free])
        return u

    found, exact = [gather(solution(t)) for t in TIMES], [ref.contour(transform, t) for t in TIMES]
    assert ref.relative_errors(found, exact, sum(Cs)).max() < TOL


@pytest.mark.parallel
def test_reading_saving_and_injecting_in_blocks(comm, folder):
    site = Fracture(comm)
    (u, f), (v, g) = site.trials, site.tests
    terms = [fd.Term(site.cs[0], fd.memory.FirstOrderExchange([2], [1])), fd.Term(site.cs[1], 1)]
    L = [
        fd.Injection(3 * g * site.dl, fd.signals.Pulse(0, 1)),
        fd.Injection(fd.PointMass([0.5, 0.5], [1, 0]), fd.signals.Pulse(0, 1)),
    ]
    problem = fd.FractionalProblem(
        terms, site.k, L, u0=fd.PointMass([0.5, 0], [0, 2]), entity_maps=[site.map]
    )
    solution, mass = problem.solve((0.1, 10)), v * site.dx + 0.1 * g * site.dl
    total = solution.functional(mass, [2, 10]) + solution.immobile().functional(mass, [2, 10])
    assert total == pytest.approx(6, rel=1e-8)

    point, times = [[0.3, 0]], [0, 0.5, 2]
    both = solution.probe(point, times)
    for index, trial in enumerate((u, f)):
        assert solution.probe(point, times, trial) == pytest.approx(both[..., index])
        assert solution.sub(index).probe(point, times) == pytest.approx(both[..., index])
        solution.sub(index).save(folder / "part.h5")
        assert fd.load(folder / "part.h5").probe(point, times) == pytest.approx(both[..., index])
    solution.sub(1).write_fields(folder / "crack.pvd", [1])
    out = tuple(fem.Function(V) for V in site.spaces)
    assert solution(2, out=out) is out
    assert out[1].x.array == pytest.approx(solution.sub(1)(2).x.array)
    with pytest.raises(ValueError, match=r"outside.*solution\.sub"):
        solution.probe([[0.5, 0.5]], [1])
    with pytest.raises(ValueError, match=r"solution\.sub\(0\)\.save"):
        solution.save(folder / "all.h5")


def test_blocks_under_constraints_equal_a_mixed_element():
    flow = Stokes(cells=4)
    V, Q = (flow.W.sub(i).collapse()[0] for i in (0, 1))
    W = ufl.MixedFunctionSpace(V, Q)
    (u, p), (v, q), dx = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.dx
    k = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    u0 = (lambda x: np.array([ref.disc(x), x[0]]), 0)
    solution = fd.FractionalProblem(inner(u, v) * dx, k, u0=u0, order=0.5).solve((0.01, 10))
    exact = inverted(ref.Full(flow.c, flow.k, flow.u0), 0.5, TIMES)
    places = np.concatenate([np.ravel(flow.W.sub(i).collapse()[1]) for i in (0, 1)])
    found = [gather(solution(t)) for t in TIMES]
    assert ref.relative_errors(found, np.array(exact)[:, places]).max() < TOL


@pytest.mark.parallel
def test_probes_masses_and_files_on_a_submesh(comm, folder):
    whole = mesh.create_rectangle(comm, [[0, 0], [2, 1]], [12, 6], mesh.CellType.quadrilateral)
    half = mesh.create_submesh(whole, 2, mesh.locate_entities(whole, 2, lambda x: x[0] < 1 + 1e-9))[
        0
    ]
    points, found = np.random.default_rng(0).random((20, 2)), []
    for domain in (half, mesh.create_unit_square(comm, 6, 6, mesh.CellType.quadrilateral)):
        V = fem.functionspace(domain, ("P", 3))
        problem = fd.FractionalProblem(*ref.forms(V), u0=fd.PointMass([0.3, 0.4]), order=0.5)
        problem.solve((0.1, 1)).save(folder / "u.h5")
        found.append(fd.load(folder / "u.h5").probe(points, [0.1, 1]))
    assert found[0] == pytest.approx(found[1], abs=1e-7)


def test_what_is_refused(comm):
    site = Fracture(comm)
    with pytest.raises(ValueError, match="entity_maps="):
        fd.FractionalProblem(sum(site.cs), site.k, u0=0, order=1)
    with pytest.raises(ValueError, match="each of 2 blocks"):
        fd.FractionalProblem(sum(site.cs), site.k, u0=ref.disc, order=1, entity_maps=[site.map])
