"""Fits and comparisons with default settings, on awkward starts, units and memories.

The model is one mode, cos(πx), whose amplitude has closed forms. All data are synthetic.
"""

import json

import numpy as np
import pytest
from mpi4py import MPI
from scipy import linalg, optimize, special
from support.cases import write
from support.commands import cli
from support.fits import TIMES, half_order, noise, one_mode, said

import fracdolfinx as fd


@pytest.fixture(scope="module")
def mode():
    return one_mode(MPI.COMM_WORLD)


def fit_mode(mode, values, times=TIMES, bounds=(1e-3, 10), start=0.1, at=(0.0,), **options):
    problem, _, D = mode
    D.value = start
    options = {"tol": 1e-6, "vary": {"D": (D, *bounds)}} | options
    return fd.fitting.fit(problem, times, values, at=at, **options)


def test_a_search_may_start_on_any_bound(mode):
    """With two parameters, rounding once put such a start outside the optimiser's bounds."""
    D = mode[2]
    values = half_order(TIMES, 0.05)
    for upper in np.random.default_rng(0).uniform(0.01, 0.04, 8):
        D.value = upper
        vary = {"D": (D, 1e-3, upper), "order": (0.5, 0.1, 0.5)}
        fit = fit_mode(mode, values, start=upper, vary=vary, starts=1, tol=1e-4)
        assert fit.parameters["D"] == (upper, None, None, "on a bound")


@pytest.mark.parallel
def test_a_start_at_which_the_model_fails_is_left(mode):
    D = mode[2]

    def read(solution, times):
        return solution.probe([0.0], times) * (np.nan if D.value > 1 else 1)

    values = half_order(TIMES, 0.05)
    assert fit_mode(mode, values, start=5, at=read).values["D"] == pytest.approx(0.05, rel=1e-3)
    with pytest.raises(ValueError, match=r"fails at its starting values and at all .* not finite"):
        fit_mode(mode, values, start=5, bounds=(2, 10), at=read)


def two_experiments(mode, unit, errors=(0.01, 0.002), seed=0, **options):
    """The second is the more precise, and is written in another unit."""
    problem, _, D = mode
    D.value = 0.1
    a, b = (half_order(TIMES, 0.05) + noise(e, seed + n) for n, e in enumerate(errors))
    experiments = {
        "a": fd.fitting.Experiment(problem, TIMES, a, at=[0.0]),
        "b": fd.fitting.Experiment(
            problem, TIMES, unit * b, at=lambda found, times: unit * found.probe([0.0], times)
        ),
    }
    options = {"vary": {"D": (D, 1e-3, 10)}, "tol": 1e-5, "starts": 1} | options
    return fd.fitting.fit_jointly(experiments, **options), a, b


def closed_form_fit(values, errors):
    """D and its standard error, from series whose errors are known but for one factor."""
    times, sigma = np.tile(TIMES, len(values)), np.repeat(errors, len(TIMES))
    best, covariance = optimize.curve_fit(half_order, times, np.concatenate(values), [0.05], sigma)
    return best[0], covariance[0, 0] ** 0.5


@pytest.mark.parallel
@pytest.mark.parametrize(("unit", "loss"), [(1e-9, "linear"), (1e6, "huber")])
def test_an_experiment_counts_whatever_its_unit(mode, unit, loss):
    fit, a, b = two_experiments(mode, unit, loss=loss)
    value, error = closed_form_fit([a, b], [0.01, 0.002])
    assert fit.values["D"] == pytest.approx(value, abs=0.4 * error)
    assert fit.parameters["D"].stderr == pytest.approx(error, rel=0.25)
    first, second = fit.probe_weights.values()
    assert (first / second) ** 0.5 == pytest.approx(0.2 * unit, rel=0.3)
    widths = np.ptp(fit.curve.prediction, axis=0).mean(axis=0)
    assert widths == pytest.approx(4 * np.array([0.01, 0.002 * unit]), rel=0.3)


def test_errors_that_are_alike_get_plain_least_squares(mode):
    fit, a, b = two_experiments(mode, 1, errors=(0.01, 0.01))
    assert fit.probe_weights is None
    assert fit.parameters["D"][:2] == pytest.approx(closed_form_fit([a, b], [1, 1]), rel=1e-3)


def test_one_loss_scale_cannot_serve_two_units(mode):
    with pytest.raises(ValueError, match="loss_scale is one number"):
        two_experiments(mode, 1e-6, loss="huber", loss_scale=0.02)


def test_probes_of_few_rows_zeros_or_limits_do_not_take_all_the_weight(mode):
    """Beside a full series are one value in a small unit, a node of the mode, and limits."""
    values = np.full((len(TIMES), 4), [0, np.nan, 0, 1e-3])
    values[:, 0] = half_order(TIMES, 0.05) + noise(0.01)
    values[9, 1] = 1e-6 * (half_order(TIMES[9], 0.05) + 0.01)
    values = np.column_stack([values, 1e-3 * (half_order(TIMES, 0.05) + noise(0.01, 1))])

    def read(solution, times):
        return solution.probe([0.0, 0.0, 0.5, 0.5, 0.0], times) * [1, 1e-6, 1, 1, 1e-3]

    fit = fit_mode(mode, values, at=read, below_limit=[[0, 0, 0, 1, 0]], starts=1)
    value, error = closed_form_fit([values[:, 0], 1e3 * values[:, 4]], [1, 1])
    assert fit.values["D"] == pytest.approx(value, abs=0.5 * error)
    assert fit.parameters["D"].stderr == pytest.approx(error, rel=0.3)


def test_given_weights_are_kept(mode):
    exact = half_order(TIMES, 0.05)
    values = np.column_stack([exact + noise(0.01), exact + noise(1e-4, 1)])
    fit = fit_mode(mode, values, at=[0.0, 0.0], weights=1, starts=1)
    assert fit.values["D"] == pytest.approx(closed_form_fit(values.T, [1, 1])[0], rel=1e-4)


def test_a_zero_under_logarithms_is_a_limit(mode):
    """A model that is above the smallest measurement there pays for it."""
    values = half_order(TIMES, 0.05) * np.exp(noise(0.02))
    with_zero, with_limit = values.copy(), values.copy()
    with_zero[-6], with_limit[-6] = 0, values.min()
    found = fit_mode(mode, with_zero, weights="log", starts=1)
    meant = fit_mode(mode, with_limit, weights="log", starts=1, below_limit=with_zero == 0)
    assert found.residuals[-6, 0] < -0.2
    assert (found.rows, found.ssq) == pytest.approx((len(TIMES), meant.ssq))


def test_limits_that_every_model_meets_do_not_change_aic(mode):
    values = half_order(TIMES, 0.05) + noise()
    padded = np.column_stack([values, np.ones_like(values)])
    both = fit_mode(mode, padded, at=[0.0, 0.5], below_limit=[[0, 1]], starts=1)
    assert both.aic == pytest.approx(fit_mode(mode, values, starts=1).aic, abs=1e-3)


def test_uneven_scatter_gets_whites_errors(mode):
    times = np.geomspace(1e-4, 3, 200)
    exact = half_order(times, 0.05)
    values = exact + 0.05 * (1 - exact) ** 2 * np.random.default_rng(0).normal(size=len(times))
    fit = fit_mode(mode, values, times, starts=1)
    slope = (half_order(times, 0.05 + 1e-7) - exact) / 1e-7
    true_error = np.linalg.norm(slope * 0.05 * (1 - exact) ** 2) / (slope @ slope)
    assert fit.parameters["D"].stderr == pytest.approx(true_error, rel=0.2)
    assert fit.rmse / np.linalg.norm(slope) < 0.6 * true_error
    assert said(fit, "uneven")


def exchanging(immobile):
    """The amplitude under first-order exchange with the ratio 2 and the rate 0.3."""
    matrix = np.array([[-0.05 * np.pi**2 - 0.6, 0.6], [0.3, -0.3]])
    start = [1.0, float(immobile == "equilibrium")]
    return np.array([(linalg.expm(matrix * t) @ start)[0] for t in TIMES]) + noise(0.001)


EXCHANGE = """
mesh = { shape = "interval", size = 1, cells = 12, degree = 2 }
parameters = { D = 0.05 }
initial.value = "cos(pi * x)"
output.probes.end = 0.0
[equation]
diffusion = "D"
%s
[fit]
data = "data.csv"
observe = { end = "c" }
starts = 1
memories = ["first_order_exchange"]
%s
"""
STATED = 'memory = { kind = "matrix_diffusion", ratio = 1, rate = 1, immobile = "%s" }'
EXCHANGE_TRUTH = {"memory_ratio": 2, "memory_rate": 0.3}


def compare_case(comm, folder, values, memory, keys="", *options):
    write(comm, folder / "data.csv", "t,c\n" + "".join(map("{},{}\n".format, TIMES, values)))
    case = write(comm, folder / "case.toml", EXCHANGE % (memory, keys))
    return cli("compare", case, "--out", folder / "out", *options)


def test_compare_starts_the_immobile_water_as_the_fit_table_says(comm, folder):
    memory, keys = STATED % "empty", 'immobile = "equilibrium"'
    assert compare_case(comm, folder, exchanging("equilibrium"), memory, keys) == 0
    best = json.loads((folder / "out/compare.json").read_text())["ranking"][0]["parameters"]
    assert {name: best[name]["value"] for name in best} == pytest.approx(EXCHANGE_TRUTH, rel=0.03)


@pytest.mark.parallel
def test_compare_stops_where_the_immobile_water_could_start_either_way(comm, folder, capsys):
    assert compare_case(comm, folder, exchanging("equilibrium"), "order = 1") == 2
    assert comm.rank or 'immobile = "empty" or' in capsys.readouterr().err


@pytest.mark.parametrize("immobile", ["empty", "equilibrium"])
def test_compare_starts_the_immobile_water_as_the_problem_says(immobile):
    model = fd.forms.Transport(fd.meshes.interval(1.0, 12), 2, diffusion=0.05)
    own = fd.memory.MatrixDiffusion(1, 1, immobile=immobile)
    problem = model.problem(u0=lambda x: np.cos(np.pi * x[0]), memory=own)
    options = {"at": [0.0], "vary": {}, "memories": ["first_order_exchange"], "starts": 1}
    (fit,) = fd.fitting.compare(problem, TIMES, exchanging(immobile), **options).values()
    assert fit.values == pytest.approx(EXCHANGE_TRUTH, rel=0.03)


def test_a_trapping_caputo_memory_keeps_its_start():
    """With h = 1, the amplitude's transform is 1 / (√s + λ)."""
    model = fd.forms.Transport(fd.meshes.interval(1.0, 12), 2, diffusion=0.05)
    own, rate = fd.memory.Caputo(0.9, immobile="empty"), 0.05 * np.pi**2
    problem = model.problem(u0=lambda x: np.cos(np.pi * x[0]), memory=own, trapping=True)
    values = (np.pi * TIMES) ** -0.5 - rate * special.erfcx(rate * TIMES**0.5)
    options = {"at": [0.0], "starts": 1}
    alone = fd.fitting.fit(problem, TIMES, values, vary={"order": (0.9, 0.2, 1)}, **options)
    fits = fd.fitting.compare(problem, TIMES, values, vary={}, memories=["caputo"], **options)
    orders = alone.values["order"], fits["caputo"].values["memory_order"]
    assert orders == pytest.approx((0.5, 0.5), rel=1e-3)


@pytest.fixture
def failing_tempered(monkeypatch):
    g = fd.memory.Tempered._g
    monkeypatch.setattr(fd.memory.Tempered, "_g", lambda self, s: np.nan * g(self, s))


@pytest.mark.parallel
def test_a_failing_memory_leaves_the_others_ranked(comm, folder, mode, failing_tempered):
    problem, _, D = mode
    D.value, values = 0.05, half_order(TIMES, 0.05) + noise()
    options = {"at": [0.0], "vary": {}, "starts": 1}
    memories = ["classical", "tempered", "caputo"]
    with pytest.warns(UserWarning, match="tempered memory could not be fitted"):
        fits = fd.fitting.compare(problem, TIMES, values, memories=memories, **options)
    assert (list(fits), list(fits.failures)) == (["caputo", "classical"], ["tempered"])
    with pytest.raises(ValueError, match="fails at its starting values"):
        fd.fitting.compare(problem, TIMES, values, memories=["tempered"], **options)
    assert compare_case(comm, folder, values, "order = 1", "", "--memories", *memories) == 3
    ranking = json.loads((folder / "out/compare.json").read_text())["ranking"]
    assert [each["memory"] for each in ranking] == ["caputo", "classical"]
    assert "tempered memory could not be fitted" in (folder / "out/report.html").read_text()


def test_compared_memories_share_the_weights_of_the_best(mode):
    problem, _, D = mode
    D.value, exact = 0.05, half_order(TIMES, 0.05)
    values = np.column_stack([exact + noise(0.01), 1e-6 * (exact + noise(0.002, 1))])
    fits = fd.fitting.compare(
        problem,
        TIMES,
        values,
        at=lambda solution, times: solution.probe([0.0, 0.0], times) * [1, 1e-6],
        vary={},
        memories=["classical", "caputo"],
        starts=1,
    )
    assert fits["caputo"].values["memory_order"] == pytest.approx(0.5, abs=0.003)
    assert fits["classical"].probe_weights == fits["caputo"].probe_weights is not None


def test_a_non_detect_with_no_limit_is_below_the_lowest_number(mode):
    values = half_order(TIMES, 0.05)
    is_low = values < 0.25
    fit = fit_mode(mode, np.where(is_low, 0, values), below_limit=is_low, starts=1)
    assert fit.values["D"] == pytest.approx(0.05, rel=1e-4)
    assert said(fit, f"{is_low.sum()} non-detect(s) state no limit")


def test_the_plot_shows_dates_on_its_linear_axes(mode):
    fit = fit_mode(mode, half_order(TIMES, 0.05), starts=1)
    figure = fd.fitting.plot(fit, calendar=fd.Calendar("1990-01-01", "yr"))
    linear, logarithmic = figure.axes[2:]
    assert "2000" in {label.get_text() for label in linear.get_xticklabels()}
    assert "since 1990-01-01" in logarithmic.get_xlabel()


def test_a_date_is_fitted_between_dates(comm, folder):
    """A step at the inlet of a half-line gives erfc(x / √(4 D t))."""
    days = np.arange(40, 200, 20)
    rows = (
        f"{np.datetime64('2020-01-01') + t},{special.erfc((4e-2 * (t - 31)) ** -0.5)}" for t in days
    )
    write(comm, folder / "data.csv", "\n".join(["date,c", *rows]))
    case = """
    time = { start = 2020-01-01, unit = "d" }
    parameters = { spill = 2020-01-20 }
    mesh = { shape = "interval", size = 1, cells = 8, degree = 2, semi_infinite = true }
    equation = { order = 1, diffusion = 0.01 }
    boundary = [{ on = "left", value = 1, signal = { pulse = ["spill", 2030-01-01] } }]
    output = { probes.well = 1.0, report = false }
    [fit]
    data = "data.csv"
    observe = { well = "c" }
    vary = { spill = [2020-01-10, 2020-02-08] }
    starts = 1
    """
    assert cli("fit", write(comm, folder / "case.toml", case), "--out", folder / "out") == 0
    found = json.loads((folder / "out/fit.json").read_text())["parameters"]["spill"]
    assert found["value"] == pytest.approx(31, abs=0.01)
