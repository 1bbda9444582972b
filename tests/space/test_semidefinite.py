"""A c that sees all unknowns but not all their functions: shear, which misses a dilation."""

import pytest
import ufl
from dolfinx import fem
from support import references as ref

import fracdolfinx as fd

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]
ZENER = fd.memory.Symbol(lambda s: 3 * s**0.5 / (1 + s**0.5))


@pytest.fixture(scope="module")
def on_rollers():
    square = fd.meshes.rectangle((1, 1), (4, 4))
    V = fem.functionspace(square.mesh, ("Lagrange", 1, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    shear = 2 * ufl.inner(*(ufl.dev(ufl.sym(ufl.grad(w))) for w in (u, v))) * ufl.dx
    sides = [fd.meshes.locate(square, side) for side in ("left", "bottom")]
    bcs = [
        fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(i), *side), V.sub(i))
        for i, side in enumerate(sides)
    ]
    return V, shear, shear + 3 * ufl.div(u) * ufl.div(v) * ufl.dx, v[0] * ufl.dx, bcs


@pytest.mark.parametrize(
    "memory", [ZENER, fd.memory.Caputo(0.6), fd.memory.Caputo(1)], ids=["Zener", "0.6", "1"]
)
def test_a_solid_on_rollers_against_the_full_system(on_rollers, memory):
    V, c, k, L, bcs = on_rollers
    u0, times = ref.interpolated(V, lambda x: x[:2] ** 2), [0.01, 1, 100]
    solution = fd.FractionalProblem(c, k, L, u0=u0, bcs=bcs, memory=memory).solve((0.01, 100))
    full = ref.Full(c, k, u0, bcs, L)
    exact = [
        ref.contour(lambda s: full.transform(s, memory.g(s), memory.h(s), 1 / s), t) for t in times
    ]
    found = [ref.gather(solution(t)) for t in times]
    assert ref.relative_errors(found, exact).max() < 1e-8


def test_the_instant_response_on_rollers(on_rollers):
    _, c, k, L, bcs = on_rollers
    solution = fd.FractionalProblem(c, k, L, u0=0, bcs=bcs, memory=ZENER).solve((0.01, 100))
    glassy = ref.Full(c, k, None, bcs, L).transform(None, 3, 0, 1.0)
    assert ref.gather(solution(0)) == pytest.approx(glassy, abs=1e-10)


def test_what_neither_form_sees_is_refused(on_rollers):
    _, c, _, L, bcs = on_rollers
    with pytest.raises(ValueError, match="share a null space"):
        fd.FractionalProblem(c, c, L, u0=0, bcs=bcs, order=0.5).solve((0.1, 1))
