"""Modes that never fade: i^γ D^γ ψ = −ψ″, which is Naber's equation, as two real components."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import linalg
from support import references as ref
from support.spaces import parallel

import fracdolfinx as fd

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def naber(cells, order):
    V = fem.functionspace(fd.meshes.interval(np.pi, cells).mesh, ("Lagrange", 3, (2,)))
    (c, _), (u, v) = ref.forms(V), (ufl.TrialFunction(V), ufl.TestFunction(V))
    z = -np.exp(-0.5j * np.pi * order)
    turn = fem.Constant(V.mesh, np.array([[z.real, -z.imag], [z.imag, z.real]]))
    return V, c, ufl.inner(turn * u.dx(0), v.dx(0)) * ufl.dx, z


@pytest.mark.parametrize(("cells", "order"), [parallel(8, 0.4), (24, 0.7), (24, 1)])
def test_against_all_modes_of_the_laplacian(cells, order):
    V, c, k, z = naber(cells, order)
    u0 = ref.interpolated(V, lambda x: np.array([np.sin(x[0]) + np.sin(3 * x[0]), 0 * x[0]]))
    load = ufl.inner(u0, ufl.TestFunction(V)) * ufl.dx
    bcs, times = [ref.fixed_boundary(V)], np.array([0.01, 0.3, 1])
    solution = fd.FractionalProblem(c, k, load, u0=u0, bcs=bcs, order=order).solve((0.01, 1))
    full = ref.Full(*ref.forms(V), u0, bcs)
    rates, shapes = linalg.eigh(*(full.block(A).toarray()[::2, ::2] for A in (full.K, full.C)))
    factors = fd.mittag_leffler(np.outer(times**order, -z * rates), order)
    psi = (factors + (1 - factors) / (z * rates)) * (full.start[full.free][::2] @ shapes) @ shapes.T
    exact = np.zeros((len(times), len(full.free)))
    exact[:, full.free] = psi.view(float)
    assert full.errors(solution, times, exact).max() < 1e-8


def test_what_cannot_follow_them_says_why():
    V, c, k, _ = naber(2, 1)
    u0, bcs = ref.interpolated(V, lambda x: x[:2] ** 2), [ref.fixed_boundary(V)]
    solution = fd.FractionalProblem(c, k, u0=u0, bcs=bcs, order=1).solve((1e4, 1e4))
    with pytest.raises(ValueError, match="too fast for a Dirichlet flux"):
        solution.dirichlet_flux(u0, [1e4])
    with pytest.warns(fd.AccuracyWarning, match="oscillate too fast to follow"):
        fd.FractionalProblem(c, k, u0=u0, bcs=bcs, order=1, decay=1e-9).solve((1e4, 1e4))
