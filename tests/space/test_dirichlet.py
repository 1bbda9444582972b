"""What two Dirichlet conditions on the same unknowns mean."""

import numpy as np
import pytest
from dolfinx import fem
from support import references as ref

import fracdolfinx as fd
from fracdolfinx.signals import Pulse, Table

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]


@pytest.fixture(scope="module")
def V():
    return ref.square(4)


def on_the_boundary(V, bcs, **more):
    problem = fd.FractionalProblem(*ref.forms(V), u0=0, bcs=bcs, order=1, **more)
    return problem.solve((0.1, 4)).probe([[0, 0.5]], [4]).item()


@pytest.mark.parametrize(
    ("first", "second", "value"),
    [(None, None, 2), (np.sqrt, np.square, 2 + 32), (None, np.sqrt, 1 + 4), (np.sqrt, None, 2 + 2)],
)
def test_the_later_holds_unless_the_signals_differ(V, first, second, value):
    bcs = [(ref.fixed_boundary(V, 1.0), first), (ref.fixed_boundary(V, 2.0), second)]
    assert on_the_boundary(V, bcs) == pytest.approx(value)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (np.sqrt, np.sqrt),
        (np.sqrt, lambda t: t**0.5),
        (Pulse(0, 1), Pulse(0, 1)),
        (Table([0, 1], [0, 1]), Table([0, 1], [0, 1])),
        (None, lambda t: 1),
    ],
)
def test_like_signals_are_refused_however_they_are_written(V, first, second):
    bcs = [(ref.fixed_boundary(V, 1.0), first), (ref.fixed_boundary(V, 2.0), second)]
    with pytest.raises(ValueError, match=r"conditions 1 and 2.*ambiguous"):
        on_the_boundary(V, bcs)


def test_an_expression_of_the_time_may_follow_only_zero(V):
    t, zero, one = fem.Constant(V.mesh, 0.0), ref.fixed_boundary(V), ref.fixed_boundary(V, 1.0)
    assert on_the_boundary(V, [zero, (one, t)], time=t) == pytest.approx(4)
    for bcs in [one, (one, t)], [(one, t), one], [(one, t), (one, t)], [(one, t), zero]:
        with pytest.raises(ValueError, match="ambiguous"):
            on_the_boundary(V, bcs, time=t)


def test_the_order_of_a_conditions_unknowns_does_not_matter(V):
    dofs, owned = ref.fixed_boundary(V).dof_indices()
    turned = np.concatenate([dofs[:owned][::-1], dofs[owned:]])
    bcs = [fem.dirichletbc(1.0, dofs.copy(), V), (fem.dirichletbc(2.0, turned, V), np.sqrt)]
    assert on_the_boundary(V, bcs) == pytest.approx(1 + 4)
