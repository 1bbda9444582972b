"""Gradients and Jacobians, against closed forms and by Taylor remainders."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.testing import assert_allclose
from ufl import dx

import fracdolfinx as fd

parallel = pytest.mark.parallel
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

POINTS, TIMES = [[0.35], [0.8]], np.array([0.3, 0.9, 2.0])
WEIGHTS = np.array([[1.0, -2.0], [0.5, 3.0], [-1.0, 1.0]])


class Column:
    """Each of its Constants and Functions stands in one place. ``features`` choose the others."""

    def __init__(self, features=(), cells=16):
        mesh = fd.meshes.interval(1.0, cells).mesh
        V, Q = fem.functionspace(mesh, ("P", 2)), fem.functionspace(mesh, ("P", 1))
        values = {"speed": 1.5, "order": 0.7, "decay": 0.2, "inlet": 1.0}
        self.constants = c = {name: fem.Constant(mesh, x) for name, x in values.items()}
        names = "diffusion", "capacity", "source", "spill"
        self.functions = f = {name: fem.Function(Q) for name in names} | {"u0": fem.Function(V)}
        for number, function in enumerate(f.values(), 1):
            function.interpolate(lambda x, n=number: 0.5 + 0.3 * np.sin(n * x[0]))
        is_nonlinear, t = "nonlinear" in features, fem.Constant(mesh, 0.0)
        u, v = fem.Function(V) if is_nonlinear else ufl.TrialFunction(V), ufl.TestFunction(V)
        k = 0.2 * ufl.exp(f["diffusion"]) * u.dx(0) * v.dx(0) * dx + c["speed"] * u.dx(0) * v * dx
        k += ufl.exp(u) * f["diffusion"] * v * dx if is_nonlinear else 0
        terms = [fd.Term(f["capacity"] * u * v * dx, c["order"])]
        terms += [fd.Term(0.05 * u.dx(0) * v.dx(0) * dx, 0.4)] * ("terms" in features)
        pulse, clock = fd.signals.Pulse(0.1, 0.6), {"time": t} if "time" in features else {}
        loads = [(f["source"] * (ufl.cos(t) if clock else 1) * v * dx, pulse)]
        loads += [fd.Injection(f["spill"] * v * dx, fd.signals.Table([0, 1], [0, 1]))]
        left = fem.locate_dofs_geometrical(V, lambda x: x[0] == 0)
        if "stages" in features:
            k = fd.Stages([0, 0.7], [k, k + u * v * dx])
        keywords = {"u0": f["u0"], "bcs": [fem.dirichletbc(c["inlet"], left, V)], **clock}
        if "wave" in features:
            c["order"].value, keywords["v0"] = 1.3, f["source"]
            del c["decay"]
        keywords["decay"] = c.get("decay", 0)
        if is_nonlinear:
            self.problem = fd.NonlinearFractionalProblem(terms, k, u, L=loads, **keywords)
        else:
            self.problem = fd.FractionalProblem(terms, k, loads, **keywords)


def remainder(problem, read, parameters, slopes, tol, step=3e-3):
    """Of the linear model along a random direction, once the second order has cancelled."""
    random, comm = np.random.default_rng(0), problem.function_space.mesh.comm
    arrays, directions, predicted = [], [], 0.0
    for item, slope in zip(parameters, slopes, strict=True):
        if isinstance(item, fem.Constant):
            arrays.append(item.value)
            directions.append(random.uniform(-1, 1, item.value.shape))
            predicted += np.sum(slope * directions[-1])
        else:
            (wave := fem.Function(item.function_space)).interpolate(
                lambda x: np.sin(random.uniform(2, 9) * x[0] + 1)
            )
            owned = item.function_space.dofmap.index_map.size_local
            arrays.append(item.x.array)
            directions.append(wave.x.array)
            predicted += comm.allreduce(slope.x.array[:owned] @ wave.x.array[:owned])
    before, found = [array.copy() for array in arrays], 0.0
    for steps, weight in (1, 8), (-1, -8), (2, -1), (-2, 1), (0, 0):
        for array, start, direction in zip(arrays, before, directions, strict=True):
            array[...] = start + steps * step * direction
        found += weight and weight * read(problem.solve((0.1, 2), tol=tol)) / (12 * step)
    return abs(predicted / found - 1)


def weighted(solution):
    return np.sum(WEIGHTS * solution.probe(POINTS, TIMES))


@pytest.mark.parametrize(
    ("features", "tol"),
    [
        pytest.param((), 1e-8, marks=parallel),
        pytest.param(("terms",), 1e-8, marks=pytest.mark.slow),
        (("wave",), 1e-8),
        pytest.param(("stages", "terms"), 1e-5, marks=pytest.mark.slow),
        pytest.param(("time", "wave"), 1e-5, marks=pytest.mark.slow),
        pytest.param(("nonlinear", "stages"), 1e-4, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_taylor_remainder_is_of_second_order(features, tol):
    column = Column(features)
    constants = [*column.constants.values()][: 2 if "nonlinear" in features else None]
    parameters = [*constants, *column.functions.values()]
    slopes = column.problem.solve((0.1, 2), tol=tol).gradient(POINTS, TIMES, WEIGHTS, parameters)
    assert remainder(column.problem, weighted, parameters, slopes, tol / 100) < 10 * tol


@pytest.mark.parametrize("method", ["auto", "step"])
def test_a_mode_has_the_derivatives_of_its_closed_form(method):
    line = fd.meshes.interval(np.pi, 40)
    D, order, decay = (fem.Constant(line.mesh, x) for x in (1e-9, 1.0, 0.0))
    box, times = fd.forms.Transport(line, 4, diffusion=D), np.array([3e8, 2e9])
    problem = box.problem(u0=lambda x: np.cos(x[0]), order=order, decay=decay)
    solution = problem.solve((1e8, 2e9), tol=1e-6, method=method)
    D.value = 5.0  # the solution keeps its own
    by_D, by_order, by_decay = solution.jacobian([0.0], times, [D, order, decay])[:, 0].T
    assert_allclose([by_D, by_decay], [-times * np.exp(-1e-9 * times)] * 2, rtol=1e-5)
    near = [[fd.mittag_leffler(-1e-9 * t**a, a) for t in times] for a in (1 + 1e-6, 1 - 1e-6)]
    assert_allclose(by_order, np.subtract(*near) / 2e-6, rtol=2e-5)
    assert D.value == 5


@parallel
def test_the_jacobian_by_a_function_has_the_gradient_as_its_sum(comm):
    column = Column()
    solution, given = column.problem.solve((0.1, 2)), [column.functions["diffusion"]]
    given += [column.constants["speed"], column.functions["u0"]]
    slopes = solution.gradient(POINTS, TIMES, WEIGHTS, given)
    sizes = (x.function_space.dofmap.index_map.size_local for x in given[::2])
    first, last = (comm.allgather(x.x.array[:n]) for x, n in zip(slopes[::2], sizes, strict=True))
    summed = np.tensordot(WEIGHTS, solution.jacobian(POINTS, TIMES, given))
    assert_allclose(summed, np.hstack([*first, slopes[1], *last]), atol=1e-7)


def test_a_form_that_is_read_may_hold_the_parameters():
    column = Column()
    q, speed = column.functions["diffusion"], column.constants["speed"]
    form = speed * q * ufl.TestFunction(column.problem.function_space) * dx
    slopes = column.problem.solve((0.1, 2)).gradient(form, TIMES, WEIGHTS[:, 0], [q, speed])

    def read(solution):
        return WEIGHTS[:, 0] @ solution.functional(form, TIMES)

    assert remainder(column.problem, read, [q, speed], slopes, 1e-10) < 1e-7


def test_a_solution_that_is_zero_has_derivatives():
    line = fd.meshes.interval(1.0, 4)
    rate, u0 = fem.Constant(line.mesh, 0.0), fem.Function(fem.functionspace(line.mesh, ("P", 1)))
    solution = (
        fd.forms.Transport(line, diffusion=1.0, source=rate).problem(u0=u0, order=1).solve((1, 3))
    )
    by_rate, *by_u0 = solution.jacobian([0.5], [3], [rate, u0]).ravel()
    assert_allclose([by_rate, sum(by_u0)], [3, 1], rtol=1e-7)


def test_an_inexact_jacobian_leaves_the_derivative_exact():
    V = fem.functionspace(fd.meshes.interval(1.0, 2).mesh, ("P", 1))
    u, v, rate = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.5)
    F, J = rate * u * u * v * dx, rate * u * ufl.TrialFunction(V) * v * dx
    problem = fd.NonlinearFractionalProblem(u * v * dx, F, u, J=J, u0=1, order=1)
    found = problem.solve((0.5, 4), tol=1e-4).jacobian([0.5], [4], [rate])
    assert_allclose(found.item(), -4 / (1 + 0.5 * 4) ** 2, rtol=1e-4)


@parallel
def test_a_steady_solution_gets_the_steps_that_its_derivative_needs():
    V = fem.functionspace(fd.meshes.interval(1.0, 2).mesh, ("P", 1))
    u, v, u0 = fem.Function(V), ufl.TestFunction(V), fem.Function(V)
    F = (u.dx(0) * v.dx(0) + ufl.sin(u) * v) * dx
    solution = fd.NonlinearFractionalProblem(u * v * dx, F, u, u0=u0, order=1).solve((0.1, 40))
    assert_allclose(solution.jacobian([0.5], [3.0], [u0]).sum(), np.exp(-3), rtol=1e-5)


def test_a_constant_acts_through_a_flow_and_a_function_there_is_refused():
    line = fd.meshes.interval(1.0, 12)
    K, shape = fem.Constant(line.mesh, 2.0), fem.Function(fem.functionspace(line.mesh, ("DG", 0)))
    shape.x.array[:] = 1
    heads = [fd.forms.Head("left", 1.0), fd.forms.Head("right", 0.0)]
    flow = fd.forms.Darcy(line, conductivity=K * shape, boundaries=heads)
    inlet = [fd.forms.Inflow("left", 1.0)]
    problem = fd.forms.Transport(line, 2, flow=flow, dispersivity=0.3, boundaries=inlet).problem(
        order=1
    )
    solution = problem.solve((0.1, 2))
    slopes = solution.gradient(POINTS, TIMES, WEIGHTS, [K])
    assert remainder(problem, weighted, [K], slopes, 1e-10) < 1e-7
    with pytest.raises(ValueError, match="as a flow is from a conductivity"):
        solution.gradient(POINTS, TIMES, WEIGHTS, [shape])


@pytest.mark.parametrize("features", [(), ("terms",)])
def test_many_probes_take_a_basis_for_each_time(features):
    column, points = Column(features, cells=100), np.linspace(0.1, 1, 6)[:, None]
    times, by = np.array([0.02, 0.65, 40]), [column.functions["diffusion"], column.functions["u0"]]
    weights = np.random.default_rng(0).normal(size=(3, 6))
    solution = column.problem.solve((0.02, 40), tol=1e-6)
    found = np.concatenate([x.x.array for x in solution.gradient(points, times, weights, by)])
    exact = column.problem.solve((0.02, 40), tol=1e-10).jacobian(points, times, by)
    exact = np.tensordot(weights, exact, 2)
    assert_allclose(found, exact, atol=3e-6 * np.abs(exact).max())


def layered_aquifer():
    """A section whose upper half has the conductivity K, with a pump through both halves."""
    data = fd.meshes.rectangle((4, 2), (4, 4), "quadrilateral")
    upper, K = ufl.SpatialCoordinate(data.mesh)[1] > 1, fem.Constant(data.mesh, 3.0)
    q = fem.Function(fem.functionspace(data.mesh, ("DG", 0)))
    flow = fd.forms.Darcy(
        data,
        conductivity=ufl.conditional(upper, K, 1.0),
        boundaries=[fd.forms.Head("right", 1.0)],
        wells=[fd.forms.WaterWell("pump", at=(0.5,), rate=-10.0)],
        axisymmetric=True,
    )
    inlet = [fd.forms.Inflow("right", lambda x: x[1])]
    site = fd.forms.Transport(
        data, flow=flow, diffusion=ufl.exp(q), boundaries=inlet, axisymmetric=True
    )
    return K, q, flow, site, site.problem(order=1)


@parallel
def test_a_conductivity_moves_a_wells_screen_and_leaves_the_flow_as_it_was():
    K, q, flow, site, problem = layered_aquifer()
    pumped, heads, earlier = site.pumped("pump"), flow.head().x.array, problem.solve((1, 5))
    alone = earlier.gradient(pumped, [5], 1.0, [q])[0]
    slope, by_q = earlier.gradient(pumped, [5], 1.0, [K, q])
    assert_allclose(by_q.x.array, alone.x.array, rtol=1e-9)
    assert_allclose(flow.head().x.array, heads, rtol=1e-12)

    def read(conductivity):
        K.value = conductivity
        return problem.solve((1, 5), tol=1e-10).functional(pumped, [5])[0]

    assert slope == pytest.approx((read(3.003) - read(2.997)) / 0.006, rel=1e-5)
    first = read(3.0)
    assert read(6.0) != pytest.approx(first, rel=0.01)
    earlier.gradient(pumped, [5], 1.0, [q])
    assert read(3.0) == pytest.approx(first, rel=1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"parameters": [0.7]}, "a list of fem.Constants"),
        ({"times": [0, 1, 2]}, "after t = 0"),
        ({"weights": WEIGHTS.T}, r"shape \(3, 2\)"),
        ({"weights": np.nan * WEIGHTS}, "finite"),
        ({}, "does not depend on parameter 1"),
    ],
)
def test_wrong_arguments_are_named(change, message):
    problem = Column().problem
    other = fem.Constant(problem.function_space.mesh, 1.0)
    given = {"points": POINTS, "times": TIMES, "weights": WEIGHTS, "parameters": [other]}
    if "weights" in change:
        given["parameters"] = []
    with pytest.raises((ValueError, TypeError), match=message):
        problem.solve((0.1, 2), tol=1e-3).gradient(**given | change)
