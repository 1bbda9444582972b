"""A basis that is given another memory, or read at other times, is right or says that it is not."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from support import references as ref

import fracdolfinx as fd
from fracdolfinx.forms import Transport, Value

RELEASE = Path(__file__).parents[1] / "data" / "release_0.1"
POINTS, TIMES = np.linspace(0, 0.3, 13), [0.1, 1, 10]
STAGED = fd.Stages([0, 5], [0.001, 0.002])
LOW_ORDERS = {
    "low_order_in_stages": (STAGED, 0.1, None),
    "low_order": (0.001, 0.05, {"pc_type": "ilu"}),
    "multigrid": (0.001, 0.02, {"pc_type": "mg"}),
}


def solve(diffusion, order, options=None, **more):
    line = Transport(
        fd.meshes.interval(1.0, 200), diffusion=diffusion, boundaries=[Value("left", 1.0)]
    )
    return line.problem(order=order).solve((0.1, 10), petsc_options=options, **more)


@pytest.mark.parametrize(
    "name",
    [pytest.param("low_order_in_stages", marks=pytest.mark.parallel), "low_order", "multigrid"],
)
def test_a_converged_basis_is_not_trusted_for_a_higher_order(name, folder):
    low, exact = solve(*LOW_ORDERS[name]), solve(LOW_ORDERS[name][0], 0.95, method="eigen")
    expected = exact.probe(POINTS, TIMES)
    assert low.with_order(0.95).probe(POINTS, TIMES) == pytest.approx(expected, abs=1e-8)
    low.save(folder / "u.h5")
    with pytest.raises(ValueError, match="a saved basis cannot grow"):
        fd.load(folder / "u.h5").with_order(0.95)


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["low_order_in_stages", "low_order"])
def test_released_files_refuse_it_too(name, folder):
    loaded = fd.load(RELEASE / f"{name}.h5")
    loaded.save(folder / "again.h5")
    for solution in (loaded, fd.load(folder / "again.h5")):
        with pytest.raises(ValueError, match="a saved basis cannot grow"):
            solution.with_order(0.95)


@pytest.mark.parametrize("diffusion", [0.01, fd.Stages([0, 3], [0.01, 0.03])])
def test_a_loaded_solution_meets_tol_under_another_memory_or_stops(diffusion, folder):
    line = Transport(
        fd.meshes.interval(1.0, 70), diffusion=diffusion, boundaries=[Value("left", 1.0)]
    )
    others = [*map(fd.memory.Caputo, (0.3, 0.69, 1)), fd.memory.FirstOrderExchange(2, 0.5)]
    nodes, times = line.function_space.tabulate_dof_coordinates(), [0.1, 0.5, 2.9, 3.1, 10]
    dense = line.problem(order=1).solve((0.1, 10), method="eigen")
    exact, errors = [dense.with_memory(m).probe(nodes, times) for m in others], []
    for order, tol in (0.2, 1e-4), (0.7, 1e-4), (0.7, 1e-7), (0.3, 1e-3), (1, 1e-2):
        line.problem(order=order).solve((0.1, 10), tol=tol).save(folder / "u.h5")
        loaded = fd.load(folder / "u.h5")
        for memory, expected in zip(others, exact, strict=True):
            try:
                found = loaded.with_memory(memory).probe(nodes, times)
            except ValueError:
                continue
            errors.append(ref.relative_errors(found, expected, ref.matrix(line.c)).max() / tol)
    assert 0 < len(errors) < 5 * len(others)
    assert max(errors) <= 1


def test_a_converged_basis_is_not_trusted_far_outside_its_range():
    low, exact = solve(*LOW_ORDERS["low_order"]), solve(0.001, 0.05, method="eigen")
    with warnings.catch_warnings(action="ignore"):
        assert np.abs(low.probe(POINTS, [1e-40]) - exact.probe(POINTS, [1e-40])).max() > 1e-6
    with pytest.warns(fd.AccuracyWarning, match="wider t_range"):
        low(1e-40)


def test_an_invariant_basis_serves_every_memory_after_loading(folder):
    old = fd.load(RELEASE.parent / "version_1.h5").with_order(1)
    assert old.probe([[0, 0]], [0.5]) == pytest.approx(np.exp(-0.5))
    mode = ref.OneMode()
    fd.FractionalProblem(mode.c, 2 * mode.c, u0=mode.shape, order=0.3).solve((0.1, 1)).save(
        folder / "u.h5"
    )
    assert mode.amplitude(fd.load(folder / "u.h5").with_order(1), [1]) == pytest.approx(np.exp(-2))


def test_a_complete_basis_in_stages_serves_every_memory_after_loading(folder):
    solve(STAGED, 0.1, method="eigen").save(folder / "u.h5")
    found = fd.load(folder / "u.h5").with_order(0.95).probe(POINTS, TIMES)
    assert found == pytest.approx(solve(STAGED, 0.95).probe(POINTS, TIMES), abs=1e-8)
