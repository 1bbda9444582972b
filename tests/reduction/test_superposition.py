"""Many inputs and many stages: each has a small basis, and their sum still meets tol."""

import numpy as np
import pytest
from support import references as ref

import fracdolfinx as fd
from benchmarks import schedules
from fracdolfinx.forms import Transport, Value, Well

parallel = pytest.mark.parallel


def assert_as_on_all_unknowns(problem, t_range, times, tol=1e-8):
    found, exact = (problem.solve(t_range, tol=tol, method=m) for m in ("krylov", "eigen"))
    fields = np.array([[ref.gather(s(t)) for t in times] for s in (found, exact)])
    distances, norms = np.linalg.norm([fields[0] - fields[1], fields[1]], axis=2)
    assert (distances < tol * np.maximum(norms, 1e-3 * norms.max())).all()
    return found


@pytest.mark.parametrize(
    ("make", "few"),
    [
        (lambda n: schedules.pulses(n, 400), 3),
        (lambda n: schedules.seasons(n, 600, "order 0.8"), 4),
    ],
)
def test_vectors_grow_linearly(make, few):
    (some, _), (many, _) = make(few).run(), make(5 * few).run()
    assert many < 6.5 * some


@parallel
def test_a_rate_in_stages_is_a_signal():
    starts, rates = np.arange(50.0), np.random.default_rng(0).random(50)

    def solve(well):
        line = Transport(fd.meshes.interval(1, 100), diffusion=0.1, wells=[well])
        return line.problem(order=0.7).solve((0.25, 60))

    staged = solve(Well(fd.Stages(starts, rates.tolist()), at=[0.3]))
    tabled = solve(Well(1, at=[0.3], signal=fd.signals.Table(starts, rates, "step")))
    assert staged.basis_size == tabled.basis_size
    times = [0.5, 17.3, 60]
    assert staged.probe([0.5], times) == pytest.approx(tabled.probe([0.5], times), rel=1e-10)


@parallel
def test_inputs_that_cancel():
    nearly = fd.signals.Table([0], [0.999])
    wells = [Well(1, at=[0.3]), Well(-1, at=[0.3001], signal=nearly)]
    line = Transport(fd.meshes.interval(1, 150), diffusion=0.1, wells=wells)
    assert_as_on_all_unknowns(line.problem(order=0.8), (0.01, 5), [0.01, 0.2, 5], tol=1e-6)


@pytest.mark.parametrize("order", [pytest.param(1, marks=parallel), 0.9])
def test_an_early_error_outlives_a_solution_that_a_later_stage_removes(order):
    sink = fd.Stages([0, 0.05], [0.0, lambda x: -3000.0 * (x[0] < 0.6)])
    line = Transport(fd.meshes.interval(1, 150), diffusion=0.02, reaction=sink)
    problem = line.problem(u0=lambda x: 1.0 * (abs(x[0] - 0.3) < 0.05), order=order, trapping=False)
    assert_as_on_all_unknowns(problem, (0.05, 1), [0.05, 0.1, 1], tol=1e-4)


def test_a_pulse_that_ends_a_rounding_before_its_stage():
    inlet = [Value("left", 1, fd.signals.Pulse(0, 0.3))]
    diffusion = fd.Stages([0, 0.1 + 0.2], [0.1, 0.3])
    line = Transport(fd.meshes.interval(1, 150), diffusion=diffusion, boundaries=inlet)
    assert_as_on_all_unknowns(line.problem(order=0.7), (0.05, 1), [0.3, 0.4, 1])


@pytest.mark.parametrize(
    ("method", "velocity"), [("eigen", None), ("krylov", None), ("krylov", 0.1)]
)
@pytest.mark.parametrize(
    ("rate", "tol"), [(5, 1e-8), (18, 1e-8), (25, 3e-6), (30, 1e-3), (60, 0.3)]
)
def test_a_solution_that_fades_and_grows_again_is_right_or_blames_rounding(
    rate, tol, method, velocity
):
    """The two reactions cancel, but magnify rounding by exp(rate), past all but the first tol."""

    def solve(reaction):
        ends, data = [Value("left")], fd.meshes.interval(1, 100)
        line = Transport(
            data, diffusion=0.05, velocity=velocity, reaction=reaction, boundaries=ends
        )
        problem = line.problem(u0=lambda x: x[0] ** 2, order=1)
        return ref.gather(problem.solve((0.5, 2), tol=tol, method=method)(2))

    stages = fd.Stages([0, 1], [-rate, rate])
    if rate == 5:
        expected = solve(0.0)
        assert np.linalg.norm(solve(stages) - expected) < tol * np.linalg.norm(expected)
    else:
        with pytest.warns(fd.AccuracyWarning, match="estimated error is .* rounding"):
            solve(stages)
