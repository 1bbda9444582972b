"""What u means under a memory: the moving water's concentration, or all the mass."""

import math
from dataclasses import replace

import numpy as np
import pytest
import ufl
from support import references as ref
from support.spaces import parallel

import fracdolfinx as fd
from fracdolfinx._case import load
from fracdolfinx.forms import Chain, Darcy, Head, Inflow, Species, Transport, WaterWell, Well

M = fd.memory
HELD = {
    "caputo": M.Caputo(0.5),
    "multi_term": M.MultiTerm([1, 0.4], [0.5, 2]),
    "distributed": M.Distributed(1.0, 0.3, 0.9),
    "tempered": M.Tempered(0.5, 0.1),
    "random_walk": M.TruncatedPowerLaw(0.5, 0.1, 100),
    "symbol": M.Symbol(lambda s: s / np.sqrt(s + 1)),
}
TIMES = [0.5, 1, 2, 10, 100]


@pytest.fixture(scope="module")
def river():
    """Water flows until t = 1, and then stands still."""
    line = fd.meshes.interval(60.0, 160)
    velocity, inlet = fd.Stages([0, 1], [1.0, 0.0]), Inflow("left", 0.0)
    return Transport(line, 2, diffusion=0.1, velocity=velocity, boundaries=[inlet])


@pytest.fixture(scope="module")
def box():
    return Transport(fd.meshes.interval(1.0, 30), capacity=0.25, diffusion=0.01)


@pytest.mark.parametrize("name", [parallel("caputo"), "tempered", "random_walk"])
def test_a_plume_stays_where_the_pump_left_it(river, name):
    memory, V = HELD[name], river.function_space
    problem = river.problem(u0=fd.PointMass([15.0]), memory=memory, trapping=True)
    total = problem.solve((0.01, 100), tol=1e-6).total()
    moment = (ufl.SpatialCoordinate(V.mesh)[0] - 15) * ufl.TestFunction(V) * ufl.dx
    # The centre moves with the velocity times the mobile mass, whose transform is 1 / g.
    travelled = ref.euler(lambda s: 1 / (s * memory.g([s])[0]), 1.0)
    assert total.functional(moment, TIMES[1:]) == pytest.approx(travelled, rel=1e-4)
    assert total.functional(river.mass(), [0, *TIMES]) == pytest.approx(1, rel=1e-6)
    if name == "caputo":
        assert travelled == pytest.approx(1 / math.gamma(1.5))


@pytest.mark.parametrize("name", HELD)
def test_the_total_of_trapped_solute_solves_the_equation_as_written(box, name):
    x = [0.1, 0.55]
    written = box.problem(u0=lambda x: x[0] ** 2, memory=HELD[name]).solve((0.5, 100))
    memory = replace(HELD[name], immobile="empty")
    held = box.problem(u0=lambda x: x[0] ** 2, memory=memory, trapping=True).solve((0.5, 100))
    times = [0, *TIMES]
    assert held.total().probe(x, times) == pytest.approx(written.probe(x, times), abs=1e-7)
    assert written.total().probe(x, times) == pytest.approx(written.probe(x, times), abs=1e-15)
    parts = held.probe(x, times) + held.immobile().probe(x, times)
    assert parts == pytest.approx(written.probe(x, times), abs=1e-7)


@pytest.mark.parametrize("decay", [0, 0.05])
def test_the_moving_water_against_a_closed_form(decay):
    line = Transport(fd.meshes.interval(np.pi, 40), 4, diffusion=1.0)
    for start, h in (("empty", lambda s: 1), ("equilibrium", lambda s: s**-0.4)):
        problem = line.problem(
            u0=lambda x: np.cos(x[0]), memory=M.Caputo(0.6, start), decay=decay, trapping=True
        )
        found = problem.solve((0.5, 100)).probe([0.0], [0, *TIMES])[:, 0]
        exact = [ref.talbot(lambda s: h(s + decay) / ((s + decay) ** 0.6 + 1), t) for t in TIMES]  # noqa: B023
        assert found == pytest.approx([1, *exact], abs=1e-8)


@pytest.mark.parametrize(
    ("memory", "held"),
    [
        (M.Caputo(0.5, "equilibrium"), 1),  # an unbounded store counts by its change
        (M.Tempered(0.5, 0.01, "equilibrium"), 0.5 * 0.01**-0.5),
        (M.Symbol(lambda s: s * (1 + 2 / (s + 1)), immobile="equilibrium"), 3),
        (M.FirstOrderExchange([2], [1], "equilibrium"), 3),
    ],
)
def test_water_in_equilibrium_stays_so(box, memory, held, tmp_path):
    solution = box.problem(u0=2.0, memory=memory, trapping=True).solve((0.5, 100))
    solution.save(tmp_path / "u.h5")
    for each in (solution, fd.load(tmp_path / "u.h5")):
        assert each.probe([0.3], [0, *TIMES]) == pytest.approx(2)
        assert each.total().probe([0.3], [0, *TIMES]) == pytest.approx(2 * held)


@pytest.mark.parametrize("memory", [M.Caputo(1), M.MatrixDiffusion(2, 0.1, immobile="equilibrium")])
def test_order_one_and_exchange_are_the_same_under_both(river, memory):
    found = [
        river.problem(u0=fd.PointMass([15.0]), memory=memory, trapping=trapping)
        .solve((1, 10), tol=1e-4)
        .total()
        .probe([15.5], [1, 10])
        for trapping in (None, False, True)
    ]
    assert found[0] == pytest.approx(found[1], rel=1e-12)
    assert found[0] == pytest.approx(found[2], rel=1e-12)


TWO_ORDERS = """
[mesh]
outline = [[0, 0], [400, 0], [400, 200], [0, 200]]
cell_size = 50
zones = {{ z = [[100, 60], [160, 60], [160, 140], [100, 140]] }}
[equation]
capacity = 0.25
diffusion = 0.5
{trapping}
[equation.memory]
regions = {{ z = {{ kind = "caputo", order = 0.6, immobile = "{start}" }} }}
default = {{ kind = "caputo", order = 1 }}
[initial]
value = {{ regions = {{ z = 1 }} }}
[output]
times = [0, 1000, 40000]
probes = {{ all = {{ at = [130, 100], quantity = "total" }} }}
"""


@pytest.mark.parametrize("start", ["empty", parallel("equilibrium")])
def test_two_orders_side_by_side_keep_their_mass(folder, comm, start):
    path, times = folder / "case.toml", [0, 1000, 40000]
    if comm.rank == 0:
        path.write_text(TWO_ORDERS.format(trapping="trapping = true", start=start))
    case = load(path)
    solution = case.solve((1000, 40000))
    mass = case.discrete.transports[0].mass()
    assert solution.total().functional(mass, times) == pytest.approx(1200, rel=1e-7)
    (budget,), (inside,) = case.budgets(solution, times), case.budgets(solution, times, "z")
    assert budget["mobile"] + budget["immobile"] == pytest.approx(1200, rel=1e-7)
    assert inside["immobile"] == pytest.approx(budget["immobile"], abs=1e-6)
    assert case.read(solution, "all", times) == pytest.approx(
        solution.total().probe([[130, 100]], times)[:, 0]
    )


@pytest.mark.parametrize("name", [parallel(x) if x == "caputo" else x for x in HELD])
def test_with_a_flow_a_well_brings_rate_times_concentration(name):
    line = fd.meshes.interval(10.0, 40)
    well = WaterWell("in", [4.1], fd.Stages([0, 2, 5], [0.3, 0.0, -0.1]))
    flow = Darcy(line, conductivity=1.0, boundaries=[Head("right", 0.0)], wells=[well])
    spill = Well(0.5, at=[6.0], signal=fd.signals.Pulse(0, 1))
    aquifer = Transport(
        line, capacity=0.3, diffusion=0.2, flow=flow, concentrations={"in": 2.0}, wells=[spill]
    )
    solution = aquifer.problem(memory=HELD[name], decay=0.02).solve((0.5, 20), tol=1e-7)
    times = np.array([0.5, 2, 4, 20])
    budget = aquifer.budget(solution, times)
    entered = 0.3 * 2 * np.minimum(times, 2) + 0.5 * np.minimum(times, 1)
    assert budget["entered"] == pytest.approx(entered, rel=1e-6)
    assert budget["discrepancy"] == pytest.approx(0, abs=1e-6)
    assert (np.diff(budget["left"]) > -1e-9).all()
    total = solution.total().functional(aquifer.mass(), times)
    assert budget["mobile"] + budget["immobile"] == pytest.approx(total, rel=1e-6)


def test_an_ambiguous_memory_must_be_stated(river, folder):
    spill = fd.PointMass([15.0])
    with pytest.raises(ValueError, match="state trapping"):
        river.problem(u0=spill, order=0.5)
    classical = river.problem(u0=spill, order=1).solve((1, 2), tol=1e-3)
    with pytest.raises(ValueError, match="state trapping"):
        classical.with_order(0.5)
    (folder / "case.toml").write_text(TWO_ORDERS.format(trapping="", start="empty"))
    with pytest.raises(ValueError, match="state trapping"):
        load(folder / "case.toml").solve((1, 2))


def test_a_daughter_is_as_ambiguous_as_the_mass_that_its_parent_was_given(river):
    still = Transport(river.function_space.mesh, 2, diffusion=0.1)
    chain = Chain([Species("A", still, decay=1.0), Species("B", river, parent="A")])
    with pytest.raises(ValueError, match="state trapping"):
        chain.problem(u0={"A": fd.PointMass([15.0])}, order=0.5)


def test_only_u_itself_has_a_flux(box):
    solution = box.problem(u0=fd.PointMass([0.5]), order=0.5, trapping=True).solve((1, 2))
    with pytest.raises(ValueError, match="the solution itself"):
        box.flux(solution.total(), "left", [1])


def test_staged_data_alone_is_not_ambiguous():
    inlet = fd.forms.Flux("left", fd.Stages([0, 1], [1.0, 0.0]))
    line = Transport(fd.meshes.interval(1.0, 30), capacity=0.25, diffusion=0.01, boundaries=[inlet])
    found = [
        line.problem(u0=1, order=0.5, trapping=trapping).solve((1, 2)).probe([0.5], [2])
        for trapping in (None, False)
    ]
    assert found[0] == pytest.approx(found[1], rel=1e-12)


def test_what_trapping_refuses(box):
    with pytest.raises(ValueError, match=r"how the immobile water starts.*set trapping to false"):
        box.problem(u0=lambda x: x[0], order=0.5, trapping=True).solve((1, 2))
    with pytest.raises(ValueError, match="nothing is trapped"):
        box.problem(order=1.5, trapping=True)
    with pytest.raises(TypeError, match="True or False"):
        box.problem(order=0.5, trapping="yes")
    with pytest.raises(ValueError, match="give only one"):
        M.Symbol(np.sqrt, np.ones_like, "empty")
    with pytest.raises(ValueError, match='"empty" or "equilibrium"'):
        M.Tempered(0.5, 1, "full")


def test_a_store_without_bound_has_no_budget_of_decay(box):
    memory = M.Caputo(0.6, "equilibrium")
    solution = box.problem(u0=1, memory=memory, decay=0.01, trapping=True).solve((1, 2))
    with pytest.raises(ValueError, match="without bound"):
        box.budget(solution, [2])


def test_another_order_keeps_how_the_water_starts(box):
    def solved(order):
        memory = M.Caputo(order, "empty")
        return box.problem(u0=lambda x: x[0], memory=memory, trapping=True).solve((1, 10))

    found = solved(0.9).with_order(0.4).probe([0.2], [1, 10])
    assert found == pytest.approx(solved(0.4).probe([0.2], [1, 10]), rel=1e-7)
