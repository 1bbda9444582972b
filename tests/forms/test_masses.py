"""An initial field, a source or a point mass brings the mass that it states, or is refused."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.testing import assert_allclose
from support import references as ref
from support.cases import SQUARE, load, solved
from support.spaces import parallel

import fracdolfinx as fd
from fracdolfinx.forms import Transport, Value, Well

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def start_of(transport, u0):
    """The field at t = 0, and the mass at t = 1."""
    solution = transport.problem(u0=u0, order=1).solve((1, 1), tol=1e-7)
    return ref.gather(solution(0)), solution.functional(transport.mass(), [1])[0]


def unit_mesh(cell):
    if cell == "interval":
        return fd.meshes.interval(1, 5)
    if cell.endswith("hedron"):
        return fd.meshes.box((1, 1, 1), (3, 3, 2), cell)
    return fd.meshes.rectangle((1, 1), (5, 4), cell)


@pytest.mark.parametrize(
    ("cell", "degree", "accuracy"),
    [
        ("interval", 1, 1e-7),
        parallel("interval", 4, 1e-7),
        ("triangle", 1, 1e-4),
        parallel("triangle", 2, 1e-4),
        ("triangle", 3, 1e-4),
        ("quadrilateral", 1, 1e-4),
        ("tetrahedron", 2, 1e-3),
        parallel("hexahedron", 1, 1e-3),
    ],
)
def test_boxes_and_balls_keep_their_mass_and_their_range(cell, degree, accuracy):
    box = Transport(unit_mesh(cell), degree, diffusion=1)
    dim, random = box.function_space.mesh.topology.dim, np.random.default_rng(degree)
    centre, radius = random.uniform(0.35, 0.65, (dim, 1)), random.uniform(0.15, 0.3)
    for norm, volume in (np.inf, 2**dim), (2, [2, np.pi, 4 * np.pi / 3][dim - 1]):

        def spill(x, norm=norm):
            return 3 * (np.linalg.norm(x[:dim] - centre, norm, axis=0) < radius)

        field, mass = start_of(box, spill)
        assert mass == pytest.approx(3 * volume * radius**dim, rel=accuracy)
        assert -1e-12 < field.min() < field.max() < 3 + 1e-12


@pytest.mark.parallel
def test_a_spill_between_the_nodes_follows_its_constants():
    box = Transport(unit_mesh("triangle"), diffusion=1)
    mesh = box.function_space.mesh
    radius, r = fem.Constant(mesh, 0.1), ufl.SpatialCoordinate(mesh) - ufl.as_vector([0.31, 0.37])
    problem = box.problem(u0=5 + ufl.conditional(ufl.dot(r, r) < radius**2, 1, 0), order=0.6)
    for radius.value in (0.02, 0.07):
        mass = problem.solve((1, 1), tol=1e-10).functional(box.mass(), [1])
        assert mass - 5 == pytest.approx(np.pi * radius.value**2, rel=1e-3)


@pytest.mark.parallel
def test_a_step_on_a_border_has_each_sides_capacity():
    line = fd.meshes.interval(1, 4)
    x = ufl.SpatialCoordinate(line.mesh)[0]
    layers = Transport(line, capacity=ufl.conditional(x < 0.5, 0.1, 0.4), diffusion=1)
    _, mass = start_of(layers, lambda x: (x[0] >= 0.25) & (x[0] < 0.75))
    assert mass == pytest.approx(0.125, rel=1e-7)


def test_a_smooth_plume_on_an_axis():
    """Its interpolant has 4% more mass."""
    ring = Transport(fd.meshes.radial_line((0, 10), 20), diffusion=0.1, axisymmetric=True)
    field, mass = start_of(ring, lambda x: np.exp(-(x[0] ** 2) / 2))
    assert mass == pytest.approx(2 * np.pi, rel=1e-7)
    assert field.min() >= 0


@pytest.mark.parametrize(
    ("u0", "boundaries"),
    [
        (lambda x: np.cos(np.pi * x[0]), []),
        (lambda x: np.exp(-50 * (x[0] - 0.52) ** 2), []),
        (lambda x: np.sin(np.pi * x[0]), [Value("all", 0)]),
    ],
)
@pytest.mark.parallel
def test_a_smooth_field_is_interpolated_if_its_mass_is_right_or_it_meets_values(u0, boundaries):
    line = Transport(fd.meshes.interval(1, 12), diffusion=0.1, boundaries=boundaries)
    nodal = ref.gather(ref.interpolated(line.function_space, u0))
    assert_allclose(start_of(line, u0)[0], nodal, atol=1e-12)


@pytest.mark.parallel
def test_noise_is_not_averaged():
    line, random = Transport(fd.meshes.interval(1, 40), diffusion=1), np.random.default_rng(0)
    assert start_of(line, lambda x: random.random(x.shape[1]))[0].std() > 0.2


@pytest.mark.parallel
def test_a_mesh_of_many_cells_with_forms_of_ones_own():
    V = fem.functionspace(fd.meshes.interval(1, 301).mesh, ("Lagrange", 1))
    u, v, (x,) = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    c, k, u0 = u * v * ufl.dx, u.dx(0) * v.dx(0) * ufl.dx, ufl.conditional(x < 0.01, 100, 0)
    solution = fd.FractionalProblem(c, k, u0=u0, order=0.5).solve((1, 1))
    assert solution.functional(v * ufl.dx, [1]) == pytest.approx(1, rel=1e-7)


@pytest.mark.parallel
def test_sources_that_cut_through_cells():
    data = unit_mesh("triangle")
    x, width = ufl.SpatialCoordinate(data.mesh)[0], fem.Constant(data.mesh, 0.0)
    strip = ufl.conditional(abs(x - 0.4) < width, 1, 0)
    box = Transport(data, diffusion=1, source=[strip, lambda x: np.hypot(*(x[:2] - 0.5)) < 0.1])
    for width.value in (1e-3, 0.23):
        assert start_of(box, 0)[1] == pytest.approx(2 * width.value + np.pi / 100, rel=2e-4)


@pytest.mark.parallel
def test_mass_that_cannot_arrive_in_python():
    line = fd.meshes.interval(1, 5)
    far = ufl.conditional(ufl.SpatialCoordinate(line.mesh)[0] > 7, 1, 0)
    mistakes = [
        (r"u0 at \(0\) lies where u has a fixed value", fd.PointMass([0.0]), {}),
        (r"an injection at \(0\) lies where", 0, {"wells": [Well(1, at=[0.0])]}),
        (r"an injection at \(0\) lies where", 0, {"wells": [Well(1, region="left")]}),
        ("u0 is 0 at every point", far, {}),
        ("source is 0 at every point", 0, {"source": far}),
        ("give a point mass, or a Function", lambda x: np.isclose(x[0], 0.4), {}),
    ]
    for message, u0, options in mistakes:
        with pytest.raises(ValueError, match=message):
            start_of(Transport(line, diffusion=1, boundaries=[Value("left")], **options), u0)


BOX = f"{SQUARE}[output]\nprobes = {{ u = [0.3, 0.3] }}\n[equation]\norder = 1\ndiffusion = 1\n"
FIXED = '[[boundary]]\non = "left"\nvalue = 1\n'


@pytest.mark.parametrize(
    ("addition", "mean"),
    [
        ('[initial]\nvalue = "0.26 < x < 0.74"', 0.48),
        ('source = { value = "abs(x - 0.5) < 0.01", signal = "t < 1" }', 0.02),
        parallel('source = "(abs(x - 0.5) < 0.01) * exp(-3 * t) / 2"', 0.02 / 6),
        ('[parameters]\nA = 0\n[initial]\nvalue = "A * x"', 0),
        (FIXED + "[initial]\nat = [0.01, 0.3]", 1),
    ],
)
def test_the_mass_of_a_case(comm, folder, addition, mean):
    assert solved(load(comm, folder, BOX + addition), [10])["u"] == pytest.approx(mean, rel=1e-3)


@pytest.mark.parametrize(
    ("addition", "message"),
    [
        parallel('[initial]\nvalue = "x > 7"', "initial.value: it is 0 at every point"),
        ('source = "x > 7"', "equation: source is 0 at every point"),
        (FIXED + "[initial]\nat = [0, 0.3]", r"at \(0, 0.3\) lies where u has a fixed value"),
        (FIXED + "[[injection]]\nat = [0, 0.5]\nrate = 1", r"injection at \(0, 0.5\) lies where"),
    ],
)
def test_mass_that_cannot_arrive_in_a_case(comm, folder, addition, message):
    with pytest.raises(ValueError, match=message):
        solved(load(comm, folder, BOX + addition), [1])


def test_a_field_that_is_uniform_but_for_rounding():
    box = Transport(fd.meshes.interval(1.0, 10), diffusion=1.0)
    problem = box.problem(u0=lambda x: 3.7 * (np.sin(x[0]) ** 2 + np.cos(x[0]) ** 2), order=1)
    assert_allclose(problem.solve((1, 2))(0).x.array, 3.7)
