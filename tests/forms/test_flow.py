"""Darcy flow, against closed forms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.testing import assert_allclose
from support.cases import LAYERS, write

import fracdolfinx as fd
from fracdolfinx._space.elements.cells import owned_cells
from fracdolfinx.forms import Darcy, Head, River, Transport, WaterFlux, WaterWell

pytestmark = pytest.mark.parallel


def in_cells(function):
    """The centre of each owned cell, and the mean of a linear function's nodes there."""
    V = function.function_space
    nodes = V.dofmap.list[owned_cells(V.mesh)]
    values = function.x.array.reshape(-1, V.dofmap.bs)[nodes].mean(axis=1)
    return V.tabulate_dof_coordinates()[nodes].mean(axis=1).T, values.T


def test_thiems_heads_around_an_axis():
    line = fd.meshes.radial_line((0.5, 100), 400)
    rate, K, b = 300, 8, 5
    inner = WaterFlux(lambda x: x[0] < 0.6, -rate / (2 * np.pi * 0.5 * b))
    ends = [inner, Head(lambda x: x[0] > 99, 20)]
    x, head = in_cells(Darcy(line, K, thickness=b, boundaries=ends, axisymmetric=True).head())
    exact = 20 + rate / (2 * np.pi * K * b) * np.log(x[0] / 100)
    assert_allclose(head[0][x[0] > 5], exact[x[0] > 5], atol=2e-4)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_thiems_heads_in_an_anisotropic_plan(cell):
    def thiem(x):
        radius = np.hypot((x[0] - 100) / 2, x[1] - 50) + 1e-9
        return 300 / (2 * np.pi * 4 * 5) * np.log(radius / 50)

    plan = fd.meshes.rectangle((200, 100), (60, 60), cell)
    well = WaterWell("P", (100, 50), -300)
    flow = Darcy(plan, [8, 2], thickness=5, boundaries=[Head("all", thiem)], wells=[well])
    x, head = in_cells(flow.head())
    is_far = thiem(x) > -2.5
    assert_allclose(head[0][is_far], thiem(x)[is_far], atol=0.01)
    assert flow.balance()["boundary"] == pytest.approx((300, 0), abs=1e-8)


@pytest.mark.parametrize("shape", ["interval", "triangle", "hexahedron", "tetrahedron"])
def test_recharge_drains_to_a_river_in_stages(shape):
    is_3d = shape.endswith("hedron")
    if is_3d:
        mesh, options = fd.meshes.box((100, 3, 2), (50, 1, 2), shape), {}
    elif shape == "interval":
        mesh, options = fd.meshes.interval(100, 50), {"thickness": 2}
    else:
        mesh, options = fd.meshes.rectangle((100, 3), (50, 2)), {"thickness": 2}
    river = River("xmax", fd.Stages([0, 5], [10, 11]), 0.1)
    flow = Darcy(mesh, 4, recharge=1e-3, boundaries=[river], **options)
    # A tetrahedron takes its face's recharge at its own centre, a quarter of a cell aside.
    error = 0.5 * 1e-3 * 100 / 8 if shape == "tetrahedron" else 5e-4
    for t, stage in [(5, 10), (6, 11)]:
        x, head = in_cells(flow.head(t))
        assert_allclose(head[0], stage + 0.5 + 1e-3 * (1e4 - x[0] ** 2) / 16, atol=error)
    x, flux = in_cells(flow.flux())
    assert_allclose(flux[0], 1e-3 * x[0] / 2, atol=1e-3)


def test_a_river_inside_the_mesh(comm, folder):
    site = fd.meshes.read(write(comm, folder / "layers.geo", LAYERS))
    flow = Darcy(site, 1, boundaries=[Head("west", 1), Head("east", 1), River("seam", 0, 3)])
    head = (1 / 0.4 + 1 / 0.6) / (1 / 0.4 + 1 / 0.6 + 3)
    assert flow.balance()["inner boundaries"] == pytest.approx((0, 3 * head), abs=1e-10)
    transport = Transport(site, flow=flow, diffusion=0.5)
    solution = transport.problem(u0=1, order=1).solve((0.1, 1))
    budget = transport.budget(solution, [0.1, 1])
    assert abs(budget["discrepancy"]).max() < 1e-8 < 0.1 < budget["left"][0]


def test_a_screen_draws_on_each_layer_by_its_conductivity():
    box = fd.meshes.box((4, 4, 4), (4, 4, 4), "hexahedron")
    z = ufl.SpatialCoordinate(box.mesh)[2]
    well = WaterWell("P", (1.5, 1.5), -1, screen=(1, 4))
    K = ufl.conditional(z < 2, 6, 1)
    flow = Darcy(box, [K, 0.1], boundaries=[Head("xmax", 0)], wells=[well])
    transport = Transport(box, flow=flow, diffusion=1)
    solution = transport.problem(u0=lambda x: x[2], order=1).solve((0.1, 1), tol=1e-3)
    assert solution.functional(transport.pumped("P"), [0]) == pytest.approx((9 + 6) / 8, rel=2e-3)


def test_a_screen_must_lie_in_the_mesh():
    box = fd.meshes.box((4, 4, 4), (2, 2, 2), "hexahedron")
    for screen, message in [
        ((1, 7), r"50.0% of .* about \[1.003, 3.997\]"),
        ((5, 7), "must lie in"),
    ]:
        with pytest.raises(ValueError, match=message):
            Darcy(
                box,
                1,
                boundaries=[Head("xmax", 0)],
                wells=[WaterWell("P", (1, 1), 1, screen=screen)],
            )


def test_the_flow_follows_a_constant():
    line = fd.meshes.interval(1, 60)
    K = fem.Constant(line.mesh, 1.0)

    def column(conductivity):
        flow = Darcy(line, conductivity, boundaries=[Head("left", 1), Head("right", 0)])
        return Transport(line, flow=flow, dispersivity=0.1).problem(u0=1, order=0.8, trapping=False)

    problem, K.value = column(K), 2.0
    found, fresh = (p.solve((0.1, 1)).probe([0.5], [0.3]) for p in (problem, column(2.0)))
    assert found == pytest.approx(fresh, rel=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"boundaries": [WaterFlux("left", 1)]}, "level"),
        ({"wells": [WaterWell("P", (3, 0.5), 1)]}, "well 'P' must lie in the mesh"),
        ({"wells": [WaterWell("P", (0.5, 0.5), 1, screen=(0, 1))]}, "3D"),
        ({"wells": [WaterWell("P", (0.5, 0.5), 1)] * 2}, "rename"),
        ({"thickness": -1}, "thickness must be positive"),
        ({"boundaries": [River("left", 1, -1)]}, "negative"),
        ({"boundaries": [Head("left", 1), Head("all", 0)]}, "conflicts"),
    ],
)
def test_a_flow_that_cannot_be(options, message):
    with pytest.raises(ValueError, match=message):
        Darcy(fd.meshes.rectangle((1, 1), (4, 4)), 1, **{"boundaries": [Head("left", 0)]} | options)


def test_a_screen_in_a_section_around_an_axis():
    section = fd.meshes.rectangle((100, 10), (50, 4), "quadrilateral")
    well = fd.forms.WaterWell("P", [0], -30)
    rim = fd.forms.Head("right", 0)
    flow = fd.forms.Darcy(section, [2, 0.1], boundaries=[rim], wells=[well], axisymmetric=True)
    thiem = 30 / (2 * np.pi * 2 * 10) * np.log(51 / 100)
    assert fd.forms.extent_above(flow.head(), thiem) == pytest.approx(49 * 10, rel=1e-3)
    with pytest.raises(ValueError, match="not axisymmetric"):
        plane = fd.forms.Darcy(section, 1, boundaries=[rim])
        fd.forms.Transport(section, flow=plane, axisymmetric=True)
