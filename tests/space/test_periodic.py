"""Periodic conditions from dolfinx_mpc, against Fourier modes."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import references as ref
from support.stokes import Stokes, fixed

import fracdolfinx as fd

dolfinx_mpc = pytest.importorskip("dolfinx_mpc")
TIMES, TOL = np.geomspace(1e-3, 10, 7), 1e-8


def periodic(V, axes, bcs=(), part=None):
    """Each far side is tied to the near one. The far corner goes to the origin in two links."""
    mpc = dolfinx_mpc.MultiPointConstraint(V)

    def is_far(x):
        return np.isclose(x[list(axes)], 1).any(axis=0)

    def image(x):
        y, along_x = x.copy(), np.isclose(x[0], 1)
        y[0, along_x], y[1, ~along_x] = 0, 0
        return y

    for space in [V] if part is None else map(V.sub, part):
        facets = mesh.locate_entities_boundary(V.mesh, 1, is_far)
        tags = mesh.meshtags(V.mesh, 1, facets, 1)
        mpc.create_periodic_constraint_topological(space, tags, 1, image, list(bcs))
    mpc.finalize()
    return mpc


class Torus:
    """Bilinear elements on a periodic square, which the Fourier transform diagonalises."""

    def __init__(self, cells):
        self.V, self.cells = ref.square(cells), cells
        x = self.V.tabulate_dof_coordinates()[: self.V.dofmap.index_map.size_local, :2]
        self.places = tuple(
            np.concatenate(self.V.mesh.comm.allgather(np.rint(x * cells).astype(int) % cells)).T
        )
        angles = 2 * np.pi * np.arange(cells) / cells
        self.mass = (2 + np.cos(angles)) / (3 * cells)
        self.rates = 2 * cells * (1 - np.cos(angles)) / self.mass
        self.slopes = 1j * np.sin(angles) / self.mass

    def field(self, load, factors):
        grid = np.zeros((self.cells,) * 2)
        np.add.at(grid, self.places, load)
        return np.fft.ifft2(np.fft.fft2(grid) / np.outer(self.mass, self.mass) * factors).real[
            self.places
        ]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cells", "speed", "power"), [(6, 0, 1), (32, 5, 1), (32, 0, 0.5), (150, 0, 1)]
)
def test_a_periodic_square(cells, speed, power, folder):
    torus = Torus(cells)
    V, (c, k), v = torus.V, ref.forms(torus.V), ufl.TestFunction(torus.V)
    k += fem.Constant(V.mesh, float(speed)) * ufl.TrialFunction(V).dx(0) * v * ufl.dx
    u0 = ref.interpolated(V, lambda x: ref.disc(x) + x[0])  # not periodic itself
    problem = fd.FractionalProblem(
        c, k, u0=u0, order=0.7, space_power=power, mpc=periodic(V, (0, 1))
    )
    solution, full = problem.solve((1e-3, 1e6)), ref.Full(c, k, u0)
    rates = ((torus.rates + speed * torus.slopes)[:, None] + torus.rates) ** power
    times = np.append(0, TIMES)
    exact = [torus.field(full.start, fd.mittag_leffler(-rates * t**0.7, 0.7)) for t in times]
    assert full.errors(solution, times, exact).max() < TOL
    assert solution.functional(v * ufl.dx, [1e6]) == pytest.approx(full.start.sum(), rel=1e-10)
    solution.save(folder / "u.h5")
    left, right = fd.load(folder / "u.h5").probe([[0, 0.3], [1, 0.3]], TIMES).T
    assert left == pytest.approx(right, abs=1e-12)


def test_modes_of_a_periodic_square():
    torus = Torus(16)
    problem = fd.FractionalProblem(
        *ref.forms(torus.V), u0=0, order=1, mpc=periodic(torus.V, (0, 1))
    )
    values, (constant, *_) = problem.eigenpairs(5)
    assert values == pytest.approx([0, *[torus.rates[1]] * 4], abs=1e-8)
    assert np.abs(constant.x.array) == pytest.approx(1)


@pytest.mark.parallel
def test_a_periodic_channel_of_stokes_flow_driven_in_time():
    flow = Stokes(cells=4)
    t, (_, y) = fem.Constant(flow.W.mesh, 0.0), ufl.SpatialCoordinate(flow.W.mesh)
    walls = fixed(flow.W, 0, lambda x: np.isclose(x[1], 0) | np.isclose(x[1], 1))
    mpc = periodic(flow.W, (0,), [walls], part=(0, 1))
    force = ufl.as_vector([y * (1 - y) + y + 2 * t, t])
    bcs = [(walls, ufl.as_vector([t * y, 0]))]
    problem = fd.FractionalProblem(
        flow.c, flow.k, ufl.inner(force, flow.v) * ufl.dx, u0=0, bcs=bcs, order=1, time=t, mpc=mpc
    )
    found = problem.solve((0.1, 2)).probe([[1, 0.3]], [0.1, 2])[:, 0]
    assert found == pytest.approx(np.outer([0.1, 2], [0.51, 0, -0.2]), abs=1e-8)


def test_what_is_refused():
    V = ref.square(4)
    with pytest.raises(ValueError, match="finalize"):
        fd.FractionalProblem(*ref.forms(V), u0=0, order=1, mpc=dolfinx_mpc.MultiPointConstraint(V))
    with pytest.raises(ValueError, match="different function space"):
        fd.FractionalProblem(*ref.forms(V), u0=0, order=1, mpc=periodic(ref.square(4), (0,)))
