"""Transport in a flow, on cells that resolve neither a clay's border nor a front."""

import numpy as np
import pytest
import ufl
from numpy.testing import assert_allclose
from scipy.special import erfc
from support.budgets import assert_closes

import fracdolfinx as fd
from fracdolfinx.forms import Chain, Darcy, Head, Inflow, Species, Transport, WaterWell
from fracdolfinx.forms._equation.coefficients import integral
from fracdolfinx.forms._flow.water import water_of

parallel = pytest.mark.parallel
ENDS = [Head("left", 21), Head("right", 20)]
CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def site(cell, count):
    if cell == "interval":
        return fd.meshes.interval(200, count)
    if cell in CELLS[1:3]:
        return fd.meshes.rectangle((200, 100), (count, count // 2), cell)
    return fd.meshes.box((200, 100, 10), (count, count // 2, 1), cell)


def in_lens(x):
    """It is 80 by 40 m, and in 1D it closes the line."""
    return (abs(x[0] - 100) < 40) & ((abs(x[1] - 40) < 20) | ~x[1].any())


def with_lens(mesh, degree, tightness, **more):
    flow = Darcy(mesh, lambda x: np.where(in_lens(x), 10 * tightness, 10), boundaries=ENDS)
    return Transport(
        mesh, degree, flow=flow, capacity=0.25, diffusion=2.5e-5, dispersivity=[20, 5], **more
    )


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize(("degree", "off"), [(1, 0.05), (2, 0.03), (3, 0.01)])
def test_a_clay_gives_up_its_solute_as_slowly_as_it_diffuses(cell, degree, off):
    """Continuous elements of degree 1 lose a quarter of it at once."""
    mesh, times = site(cell, 20), np.array([365, 3650])
    transport, x = with_lens(mesh, degree, 1e-8), ufl.SpatialCoordinate(mesh.mesh)
    lens = ufl.conditional(ufl.And(abs(x[0] - 100) < 40, abs(x[1] - 40) < 20), 1, 0)
    solution = transport.problem(u0=lens, order=1).solve(times, tol=1e-5)
    held = solution.functional(lens * ufl.TestFunction(transport.function_space) * ufl.dx, times)
    lost = 4 * np.sqrt(1e-4 * times / np.pi)  # the thickness that a slab has emptied
    assert_allclose(held / (80 * 40), (1 - lost / 80) * (1 - lost / 40), atol=off)


def test_a_front_at_a_cell_peclet_number_of_fifty_leaves_no_ripples_behind():
    mesh = site("interval", 20)
    flow = Darcy(mesh, 50, boundaries=ENDS)
    column = Transport(
        mesh, 2, flow=flow, capacity=0.25, dispersivity=0.1, boundaries=[Inflow("left", 1.0)]
    )
    x = np.linspace(0, 200, 401)
    errors = column.problem(order=1).solve((100, 100), tol=1e-5).probe(x, [100])[0]
    errors -= erfc((x - 100) / np.sqrt(4 * 0.1 * 100)) / 2
    assert np.abs(errors).max() < 0.1 and np.abs(errors[abs(x - 100) > 30]).max() < 0.01


def test_a_corner_between_two_closed_edges_is_flushed():
    mesh = site("triangle", 10)
    flow = Darcy(mesh, 10, boundaries=ENDS[:1], wells=[WaterWell("P", (165, 50), -5)])
    transport = Transport(mesh, flow=flow, capacity=0.25, dispersivity=[30, 10])
    solution = transport.problem(u0=1, order=1).solve((1e3, 1e5), tol=1e-5)
    assert np.abs(solution.probe([(200, 0), (200, 100)], [1e5])).max() < 1e-3


@parallel
@pytest.mark.parametrize("cell", CELLS)
def test_jumps_keep_mass_and_a_uniform_value_and_are_saved(cell, folder):
    mesh, memory = site(cell, 10), fd.memory.FirstOrderExchange([1], [1e-3], "equilibrium")
    transport = with_lens(mesh, 2, 1e-3, boundaries=[Inflow("left", 3.0)])
    uniform = transport.problem(u0=3, memory=memory).solve((500, 2000))
    assert_allclose(uniform(2000).x.array, 3, rtol=1e-6)
    solution = transport.problem(memory=memory).solve((500, 2000))
    assert_closes(transport.budget(solution, [500, 2000]))
    if cell != "interval":
        dim = mesh.mesh.geometry.dim
        sides = np.array([[85, 20 - 1e-6, 4], [85, 20 + 1e-6, 4]])[:, :dim]
        (sand, clay), again = solution.probe(sides, [2000])[0], folder / "solution.h5"
        assert abs(sand - clay) > 1e-3
        solution.save(again)
        assert_allclose(fd.load(again).probe(sides, [2000])[0], [sand, clay], rtol=1e-10)


@parallel
def test_species_that_would_jump_at_other_facets_form_a_chain():
    mesh = site("quadrilateral", 10)
    flow = Darcy(mesh, 50, boundaries=ENDS)
    inlet = [Inflow("left", 1.0)]
    sharp = Transport(mesh, 2, flow=flow, capacity=0.25, dispersivity=[0.5, 0.5], boundaries=inlet)
    smooth = Transport(mesh, 2, flow=flow, capacity=0.25, dispersivity=[20, 20])
    chain = Chain([Species("a", sharp, decay=0.01), Species("b", smooth, parent="a")])
    solution = chain.problem(order=1).solve((2000, 2000), tol=1e-7)
    parent, daughter = (chain.part(solution, name).probe([(200, 40)], [2000]) for name in "ab")
    assert parent == pytest.approx(np.exp(-2), rel=0.02)
    assert parent + daughter == pytest.approx(1, rel=1e-6)


@parallel
@pytest.mark.parametrize("cell", CELLS[1:])
def test_each_degree_of_the_flow_cuts_its_error(cell):
    """The head is exp(x / 100) cos(y / 100)."""
    mesh = site(cell, 6)
    x, errors = ufl.SpatialCoordinate(mesh.mesh), []
    head = ufl.exp(x[0] / 100) * ufl.cos(x[1] / 100)
    for degree in (1, 2, 3):
        flow = Darcy(mesh, 1, boundaries=[Head("all", head)], degree=degree)
        miss = (water_of(flow).velocity(0) + ufl.grad(head)) ** 2 * ufl.dx(degree=8)
        errors.append(integral(mesh.mesh, miss) ** 0.5)
    assert errors[2] < errors[1] / 8 < errors[0] / 64
