"""The benchmarks' peers and references are right. Nothing here is timed."""

import numpy as np
import pytest
from scipy import linalg

import fracdolfinx as fd
from benchmarks.exact import Converged, SineTransform
from benchmarks.linear import STEADY_SETTINGS, Matrices, Steady
from benchmarks.peers import PEERS
from benchmarks.peers.trial import Trial
from benchmarks.timing import Budget, OutOfTime
from benchmarks.work import ORDER, TIMES, Work

GRID = {"rise": 0.2, "fall": 0.3, "solver": "cholmod", "cycles": 1, "target": 1e-6}
CONTOUR = {"windows": 2, "nodes": 60, "reach": 1.0, "solver": "superlu"}


@pytest.fixture(scope="module")
def trial():
    return Trial(13**2)


@pytest.mark.parametrize(("case", "unknowns"), [("square", 10**2), ("cube", 7**3)])
def test_the_sine_transform_agrees_with_dense_modes(case, unknowns):
    work = Work(case, unknowns)
    matrices, exact = Matrices(work), SineTransform(work)
    C, K = (A.toarray() for A in matrices.csr)
    rates, shapes = linalg.eigh(K, C)
    factors = fd.mittag_leffler(-np.outer(TIMES**ORDER, rates), ORDER)
    fields = matrices.padded(factors * (matrices.u0 @ C @ shapes) @ shapes.T)
    assert exact.error(fields) < 1e-11
    assert exact.error(1.001 * fields) == pytest.approx(1e-3)


@pytest.mark.parametrize("case", ["contrast", "advection"])
def test_the_converged_reference_agrees_with_contour_quadrature(case):
    work = Work(case, 15**2)
    matrices = Matrices(work)
    fields = PEERS["contour quadrature"].run(matrices, CONTOUR | {"nodes": 100}, Budget())
    assert Converged(work).error(matrices.padded(fields)) < 1e-9


@pytest.mark.parametrize("setting", STEADY_SETTINGS)
def test_the_steady_solve_is_right(setting):
    work = Work("square", 20**2)
    matrices = Matrices(work)
    load = np.full(len(matrices.free), work.cells**-2.0)
    exact = matrices.padded(linalg.solve(matrices.csr[1].toarray(), load)[None])[0]
    np.testing.assert_allclose(Steady(work, setting).solve(), exact, atol=1e-8)


@pytest.mark.parametrize(
    ("name", "octaves", "steps", "order"),
    [
        ("L1 stepping", 28, 300, 1.1),
        ("second-order stepping", 28, 300, 1.9),
        ("pycaputo", 17, 100, 1.9),
    ],
)
def test_steppers_converge_at_their_order(trial, name, octaves, steps, order):
    if name == "pycaputo":
        pytest.importorskip("pycaputo")
    grids = (GRID | {"octaves": octaves, "steps": n} for n in (steps, 4 * steps))
    coarse, fine = (trial.error(PEERS[name].run, grid) for grid in grids)
    assert fine < coarse / 4**order
    assert fine < 1e-2


def test_modes_converge(trial):
    settings = {"solver": "cholmod", "target": 1e-10}
    few, most = (trial.error(PEERS["SLEPc modes"].run, settings | {"modes": n}) for n in (5, 121))
    assert most < 1e-8 < few < 1


@pytest.mark.parametrize(
    ("name", "target"), [("contour quadrature", 1e-6), ("second-order stepping", 1e-2)]
)
def test_tuned_settings_reach_the_target_without_waste(trial, name, target):
    settings = PEERS[name].tune(trial, target)
    assert settings["solver"] == "multigrid"
    assert target / 10 < trial.error(PEERS[name].run, settings) <= target


def test_a_peer_stops_when_its_budget_is_spent(trial):
    with pytest.raises(OutOfTime) as stop:
        PEERS["contour quadrature"].run(trial.matrices, CONTOUR, Budget(0))
    assert stop.value.share == 1 / 120


def test_modflow_converges_to_our_column():
    pytest.importorskip("flopy")
    from benchmarks import mt3dms

    column = mt3dms.PROBLEMS["sorption and decay in 1D"]
    coarse, fine = (mt3dms.difference(column, parts) for parts in (1, 5))
    assert fine < coarse / 4 < 0.05
