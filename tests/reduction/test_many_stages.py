"""What keeps many stages cheap: inputs that join the history, and vectors that are dropped."""

import numpy as np
import pytest
from support.spaces import parallel

import fracdolfinx as fd
from fracdolfinx import forms, memory
from fracdolfinx._reduction import one_pass, reducer

STARTS, TIMES, TOL = 0.25 * np.arange(6), np.linspace(0.1, 1.5, 29), 1e-5
POINTS = [[0, 0.5], [0.3, 0.5], [0.7, 0.2]]
MEMORIES = [
    parallel(memory.Caputo(0.7), False),
    (memory.Caputo(0.4), True),
    (memory.Caputo(1), False),
    (memory.FirstOrderExchange([2], [0.7], "empty"), False),
]


def column(diffusions, wells=1):
    return forms.Transport(
        fd.meshes.rectangle((1, 1), (10, 10), "quadrilateral"),
        diffusion=diffusions,
        velocity=[0.5, 0],
        boundaries=[forms.Value("left", 0.3, fd.signals.Pulse(0, STARTS[3]))],
        wells=[
            forms.Well(fd.Stages(STARTS, 0.1 + np.sin(STARTS + i) ** 2), at=[0.3, 0.5 - 0.1 * i])
            for i in range(wells)
        ],
    )


def solve(equation, kind, trapping=False, **options):
    problem = equation.problem(memory=kind, decay=0.2, trapping=trapping)
    return problem.solve((0.1, 1.5), **{"tol": TOL} | options)


def split():
    """Stages that change nothing, so that one stage on all modes is a reference."""
    return fd.Stages(STARTS, [0.05] * len(STARTS))


@pytest.fixture
def thinned(monkeypatch):
    """Small problems drop vectors too."""
    monkeypatch.setattr(one_pass, "_THINNED_FROM", 0)


@pytest.mark.parallel
def test_further_wells_add_no_bases_to_later_stages():
    one, four = (solve(column(split(), wells), memory.Caputo(0.7)) for wells in (1, 4))
    exact = solve(column(0.05, 4), memory.Caputo(0.7), method="eigen", tol=1e-9)
    assert four.probe(POINTS, TIMES) == pytest.approx(exact.probe(POINTS, TIMES), rel=TOL)
    assert four.basis_size < 1.6 * one.basis_size


@pytest.mark.parametrize(("kind", "trapping"), MEMORIES)
def test_dropped_vectors_change_no_reading(thinned, kind, trapping):
    def readings(equation, **options):
        solution = solve(equation, kind, trapping, **options)
        budget = equation.budget(solution, TIMES)
        assert abs(budget["discrepancy"]).max() < TOL * budget["mobile"].max()
        found = [solution.probe(POINTS, TIMES), equation.flux(solution, "left", TIMES)]
        if isinstance(kind, memory.FirstOrderExchange):
            found.append(solution.immobile().probe(POINTS, TIMES))
        return found

    exact = readings(column(0.05), method="eigen", tol=1e-9)
    for found, expected in zip(readings(column(split())), exact, strict=True):
        assert found == pytest.approx(expected, abs=TOL * abs(expected).max())


@pytest.mark.parallel
def test_fewer_vectors_are_kept_and_saved(monkeypatch, folder):
    whole = solve(column(split()), memory.Caputo(1))
    monkeypatch.setattr(one_pass, "_THINNED_FROM", 0)
    solve(column(split()), memory.Caputo(1)).save(folder / "thin.h5")
    loaded = fd.load(folder / "thin.h5")
    assert loaded.basis_size < 0.75 * whole.basis_size
    assert loaded.probe(POINTS, TIMES) == pytest.approx(whole.probe(POINTS, TIMES), abs=TOL)
    held = 0.3 * (STARTS[3] >= TIMES)
    assert loaded.probe(POINTS[:1], TIMES)[:, 0] == pytest.approx(held, abs=1e-4 * TOL)


def test_the_estimate_counts_what_is_dropped(thinned, monkeypatch):
    monkeypatch.setattr(one_pass, "_THINNING_FRACTION", 1e4)
    monkeypatch.setattr(reducer, "_PASSES", 1)
    exact = solve(column(0.05), memory.Caputo(0.7), method="eigen", tol=1e-9).probe(POINTS, TIMES)
    with pytest.warns(fd.AccuracyWarning):
        solution = solve(column(split()), memory.Caputo(0.7))
    errors = abs(solution.probe(POINTS, TIMES) - exact)
    assert errors.max() > 10 * TOL
    assert (errors <= solution.probe_error(POINTS, TIMES) + 1e-12).all()


def test_the_budget_counts_what_a_sudden_sink_takes_at_once(thinned):
    equation = forms.Transport(
        fd.meshes.interval(1, 200),
        diffusion=fd.Stages(STARTS[:4], [1e-4, 1e-4, 1e3, 1e-4]),
        boundaries=[forms.Value("left", 0.3)],
    )
    solution = equation.problem(u0=lambda x: 0.3 + x[0], order=1).solve((0.1, 1.5), tol=TOL)
    # All mass above the boundary value leaves in the first moments of the third stage.
    assert equation.budget(solution, [1.5])["left"] == pytest.approx([0.5], abs=TOL)


@pytest.mark.parametrize(("order", "diffusion"), [(0.7, 100), (1, 10), (0.7, 1e4)])
def test_a_fast_stage_keeps_its_flux(thinned, order, diffusion):
    def flux_and_discrepancy(**options):
        equation = forms.Transport(
            fd.meshes.interval(1, 200),
            diffusion=fd.Stages([0, 1, 2, 3], [0.1, diffusion, 0.1, 0.1]),
            boundaries=[forms.Value("left", 1)],
        )
        problem = equation.problem(
            u0=lambda x: np.exp(-100 * (x[0] - 0.5) ** 2), order=order, trapping=False
        )
        solution, times = problem.solve((0.01, 4), **options), 1 + np.geomspace(0.01, 1, 20)
        return equation.flux(solution, "left", times), equation.budget(solution, times)

    exact, _ = flux_and_discrepancy(method="eigen")
    flux, budget = flux_and_discrepancy(tol=1e-4)
    assert flux == pytest.approx(exact, abs=1e-4 * abs(exact).max())
    assert abs(budget["discrepancy"]).max() < 1e-4


def test_a_wide_range_still_meets_tol(thinned):
    equation = forms.Transport(
        fd.meshes.interval(1, 2000),
        diffusion=fd.Stages([0, 1, 2, 3], [0.1, 1, 0.1, 0.1]),
        boundaries=[forms.Value("left", 1, fd.signals.Pulse(1, 2))],
    )
    solution = equation.problem(u0=lambda x: x[0], order=1).solve((1e-7, 4), tol=1e-6)
    assert solution.error_estimate(1 + np.geomspace(1e-7, 1, 200)).max() < 1e-6


def test_a_strong_transfer_keeps_its_flux(thinned):
    def flux(**options):
        equation = forms.Transport(
            fd.meshes.interval(1, 100),
            diffusion=0.03,
            boundaries=[forms.Transfer("left", fd.Stages([0, 1, 2], [0, 1e4, 0]))],
        )
        solution = equation.problem(u0=1, order=1).solve((0.01, 3), **options)
        return equation.flux(solution, "left", 1 + np.geomspace(0.01, 1, 20))

    exact = flux(method="eigen", tol=1e-10)
    assert flux(tol=TOL) == pytest.approx(exact, abs=TOL * abs(exact).max())
