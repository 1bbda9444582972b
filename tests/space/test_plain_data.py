"""Data that are complex are refused, and UFL that holds mere numbers is taken."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import references as ref

import fracdolfinx as fd
from fracdolfinx._cli import main

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parallel
def test_no_imaginary_part_is_dropped():
    mode = ref.OneMode(8)

    def solve(load):
        return mode.problem(1, load, order=1).solve((0.1, 1))

    for mistake in (
        lambda: solve((mode.load, lambda t: np.exp(1j * t))),
        lambda: solve((mode.load, lambda t: np.array(1j * t))),
        lambda: solve((mode.load, lambda t: 1j)),
        lambda: solve(fd.PointMass([0.5], np.array([1j]))),
        lambda: solve(mode.load).probe([0.5], np.array([1j])),
        lambda: fd.signals.Table([0, 1], np.array([1, 1j])),
    ):
        with pytest.raises(TypeError, match="real"):
            mistake()


@pytest.mark.parallel
@pytest.mark.parametrize("is_mixed", [False, True])
def test_components_of_u0_may_be_mere_numbers(is_mixed):
    mesh, linear = fd.meshes.interval(1.0, 4).mesh, basix.ufl.element("P", "interval", 1)
    pair = basix.ufl.mixed_element([linear, linear]) if is_mixed else ("P", 1, (2,))
    c, _ = ref.forms(fem.functionspace(mesh, pair))
    for first in 0.5, ufl.SpatialCoordinate(mesh)[0]:
        problem = fd.FractionalProblem(c, c, u0=ufl.as_vector([first, 0.0]), order=1)
        found = problem.solve((0.1, 1)).probe([0.5], [1])[0, 0]
        assert found == pytest.approx([0.5 * np.exp(-1), 0], abs=1e-9)


def test_a_case_may_switch_off_its_only_function_of_time(tmp_path):
    (tmp_path / "case.toml").write_text("""
        mesh = { shape = "interval", size = 1, cells = 4 }
        equation = { order = 1, diffusion = 1, source = "2 + 0 * sin(t)" }
        output = { times = [3], probes = { middle = 0.5 }, plots = false, report = false }
    """)
    assert main(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path / "out")]) == 0
    found = np.loadtxt(tmp_path / "out/probes.csv", delimiter=",", skiprows=1)
    assert found == pytest.approx([3, 6])
