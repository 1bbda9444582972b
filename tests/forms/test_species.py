"""Chains of species, against the solution of their equations in the Laplace domain."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from support import references as ref
from support.budgets import assert_closes

import fracdolfinx as fd
from fracdolfinx.forms import Chain, Inflow, Species, Transfer, Transport, Value

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NAMES, RETARDATIONS, DECAYS, YIELDS = "ABC", [2, 1.3, 1], [0.6, 0.25, 0.1], [1, 0.8, 0.6]
TIMES = [1, 3, 8]


def chain_of(transports, parents, decays=DECAYS):
    members = zip(NAMES, transports, decays, parents, YIELDS, strict=True)
    return Chain([Species(n, t, decay=d, parent=p, mass_yield=y) for n, t, d, p, y in members])


def rates_of(parents, decays=DECAYS):
    """The masses obey dm/dt = −rates · m."""
    rates = np.diag(decays)
    for j, parent in enumerate(parents[1:], 1):
        rates[j, NAMES.index(parent)] = -YIELDS[j] * decays[NAMES.index(parent)]
    return rates


@pytest.mark.parametrize(
    ("memory", "g", "parents"),
    [
        (fd.memory.Caputo(1), lambda S: S, [None, "A", "B"]),
        pytest.param(
            fd.memory.Caputo(0.5), linalg.sqrtm, [None, "A", "B"], marks=pytest.mark.parallel
        ),
        (
            fd.memory.FirstOrderExchange([2], [0.5]),
            lambda S: S + S @ np.linalg.inv(S + 0.5 * np.eye(3)),
            [None, "A", "A"],
        ),
    ],
)
def test_three_species_in_a_column(memory, g, parents):
    line, v, D = fd.meshes.interval(20, 100), 0.5, 0.2
    transports = [
        Transport(line, 4, capacity=R, velocity=v, diffusion=D, boundaries=[Value("left", inlet)])
        for R, inlet in zip(RETARDATIONS, [1, 0.1, 0], strict=True)
    ]
    chain = chain_of(transports, parents)
    solution = chain.problem(memory=memory).solve((1, 8))

    def transform(s):
        uptake = g(s * np.eye(3) + rates_of(parents)) * RETARDATIONS
        exponent = (v * np.eye(3) - linalg.sqrtm(v**2 * np.eye(3) + 4 * D * uptake)) / (2 * D)
        return linalg.expm(exponent) @ [1, 0.1, 0] / s

    found = np.hstack([chain.part(solution, name).probe([1.0], TIMES) for name in NAMES])
    assert_allclose(found, [ref.contour(transform, t) for t in TIMES], atol=2e-7)
    for budget in chain.budget(solution, TIMES).values():
        assert_closes(budget)


@pytest.mark.parametrize(
    "scheme", ["galerkin", pytest.param("monotone", marks=pytest.mark.parallel)]
)
@pytest.mark.parametrize(("order", "decays"), [(0.6, [0.3, 0.3, 0.3]), (1, [0.3, 0.3, 0.0])])
def test_a_closed_box_follows_batemans_equations(order, decays, scheme):
    line, parents = fd.meshes.interval(1, 20), [None, "A", "B"]
    transports = [Transport(line, capacity=R, diffusion=0.01, scheme=scheme) for R in RETARDATIONS]
    chain = chain_of(transports, parents, decays)
    solution = chain.problem(u0={"A": fd.PointMass([0.3], 2)}, order=order).solve((1, 8))
    masses = [budget["mobile"] for budget in chain.budget(solution, TIMES).values()]
    exact = [2 * linalg.expm(-rates_of(parents, decays) * t)[:, 0] for t in TIMES]
    assert_allclose(np.transpose(masses), exact, rtol=1e-7)


def test_a_chain_that_cannot_be():
    column = Transport(
        fd.meshes.interval(1, 9), diffusion=1, velocity=1, boundaries=[Inflow("all")]
    )
    with pytest.raises(ValueError, match="must be listed before"):
        chain_of([column] * 3, [None, "C", "A"])


@pytest.mark.parallel
def test_each_species_has_its_own_boundaries():
    square = fd.meshes.rectangle((1, 1), (6, 6))
    walls = [[Transfer("left", 2, 1)], [Transfer("top", 1, 3), Transfer("left", 4)], []]
    transports = [Transport(square, diffusion=0.1, boundaries=own) for own in walls]
    chain = chain_of(transports, [None] * 3)
    together = chain.part(chain.problem(order=0.7).solve((1, 8)), "B")
    alone = transports[1].problem(order=0.7, decay=DECAYS[1]).solve((1, 8))
    assert_allclose(*(u.probe([[0.3, 0.6]], TIMES) for u in (together, alone)), rtol=1e-6)
