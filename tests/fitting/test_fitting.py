"""Fits to synthetic data from closed-form transforms, which share no code with the solver."""

import functools
import json

import numpy as np
import pytest
from dolfinx import fem
from mpi4py import MPI
from scipy import optimize, stats
from support.fits import TIMES, fit_mode, half_order, noise, one_mode, said, slab
from support.spaces import parallel

import fracdolfinx as fd
from benchmarks.fitting import column_curve, coverage, slab_curve
from fracdolfinx.fitting._parameters import Parameter

ORDER = {"order": (0.9, 0.2, 1)}


@functools.cache
def truth(order=0.7, x=1.0):
    return slab_curve(TIMES, 0.3, order, x)


def fit_slab(values, times=TIMES, vary=ORDER, at=(1.0,), **options):
    return fd.fitting.fit(slab(0.3)[0], times, values, at=at, vary=vary, **options)


@pytest.fixture
def solves(monkeypatch):
    """The basis size of every solve, with its tolerance."""
    calls, solve = [], fd.FractionalProblem.solve

    def counted(self, t_range, **options):
        solution = solve(self, t_range, **options)
        calls.append((solution.basis_size, options["tol"]))
        return solution

    monkeypatch.setattr(fd.FractionalProblem, "solve", counted)
    return calls


@pytest.mark.parametrize("weights", [parallel("linear"), "given", "log"])
def test_agrees_with_curve_fit_on_the_closed_form(comm, weights):
    problem, _, D = one_mode()
    values = half_order(TIMES, 0.05, 3.0, 0.5) + noise()
    sigma = np.linspace(1, 4, len(TIMES)) if weights == "given" else np.ones(len(TIMES))
    warp = np.log if weights == "log" else np.asarray
    best, covariance = optimize.curve_fit(
        lambda *arguments: warp(half_order(*arguments)), TIMES, warp(values), [0.05, 3, 0.5], sigma
    )
    fit = fd.fitting.fit(
        problem,
        TIMES,
        values,
        at=[0.0],
        vary={"D": (D, 1e-3, 10)},
        scale=True,
        background=True,
        weights=sigma**-2 if weights == "given" else weights,
    )
    errors, found = np.sqrt(covariance.diagonal()), list(fit.parameters.values())
    assert list(fit.parameters) == ["D", "scale", "background"]
    assert np.all(np.abs([e.value for e in found] - best) < 0.01 * errors)
    assert [e.stderr for e in found] == pytest.approx(errors, rel=2e-3)
    assert fit.correlation == pytest.approx(covariance / np.outer(errors, errors), abs=2e-3)
    reach = stats.t.ppf(0.975, len(TIMES) - 3) * errors[0]
    assert found[0].ci95 == pytest.approx([best[0] - reach, best[0] + reach], rel=1e-3)
    ssq = np.sum(((warp(half_order(TIMES, *best)) - warp(values)) / sigma) ** 2)
    assert (fit.ssq, fit.aic) == pytest.approx((ssq, 25 * np.log(ssq / 25) + 6), rel=1e-4)
    assert fit.converged
    assert D.value == fit.values["D"]
    assert len(set(comm.allgather(json.dumps(fit.as_dict())))) == 1


@pytest.mark.parallel
def test_order_alone_takes_one_solve_and_sensors_are_separate(solves):
    values = np.column_stack([truth(), 40 * truth(x=0.5) + 300])
    values[::3, 0] = np.nan
    shuffled = np.random.default_rng(0).permutation(len(TIMES))
    fit = fit_slab(
        values[shuffled],
        TIMES[shuffled],
        at=[1.0, 0.5],
        names=["end", "middle"],
        scale=["middle"],
        background=["middle"],
    )
    expected = {"order": 0.7, "scale_middle": 40, "background_middle": 300}
    assert fit.values == pytest.approx(expected, rel=1e-4)
    assert (len(solves), fit.rows, fit.converged) == (1, 41, True)
    assert fit.fitted == pytest.approx(values[shuffled], abs=1e-3, nan_ok=True)


def test_intervals_and_band_cover_the_truth():
    true, hits = {"order": 0.7, "scale": 2.0, "background": 0.5}, []
    options = {"scale": True, "background": True, "predict": TIMES, "starts": 1, "tol": 1e-5}
    for seed in range(50):
        noisy, fresh = 2 * truth() + 0.5 + np.random.default_rng(seed).normal(0, 0.01, (2, 25))
        fit = fit_slab(noisy, vary={"order": (0.7, 0.2, 1)}, **options)
        pairs = [(fit.parameters[name].ci95, value) for name, value in true.items()]
        pairs.append((fit.curve.prediction[..., 0], fresh))
        hits.append([np.mean((low <= value) & (value <= high)) for (low, high), value in pairs])
    *intervals, band = np.mean(hits, axis=0)
    assert 0.92 <= band <= 0.98
    assert 0.88 <= np.mean(intervals) <= 0.99


def test_the_benchmark_counts_what_the_intervals_hold():
    """The first set's noise is over two standard errors off in all three parameters."""
    shares = coverage(2, MPI.COMM_SELF, starts=1)
    assert shares.pop("prediction band") >= 0.8
    assert shares == {"D": 0.5, "order": 0.5, "scale": 0.5}


def test_a_hopeless_start_is_left_and_absurd_peclet_numbers_stay_cheap(solves):
    times = np.linspace(0.3, 3, 28)
    data = fd.meshes.interval(2.0, 120)
    v, D = fem.Constant(data.mesh, 0.03), fem.Constant(data.mesh, 0.002)
    inlet = fd.forms.Inflow("left", 1.0, fd.signals.Pulse(0, 1))
    model = fd.forms.Transport(data, 2, diffusion=D, velocity=[v], boundaries=[inlet])
    fit = fd.fitting.fit(
        model.problem(order=1),
        times,
        column_curve(times, 1.0, 0.04, 1.0),
        at=[1.0],
        expression=model.flux_averaged(),
        vary={"v": (v, 0.01, 100), "D": (D, 1e-7, 10)},
        tol=1e-5,
    )
    assert fit.values == pytest.approx({"v": 1.0, "D": 0.04}, rel=1e-3)
    assert fit.converged
    assert max(size for size, _ in solves) < 150  # of 241 unknowns


def test_a_function_makes_the_problem_for_parameters_that_are_no_constants():
    data = fd.meshes.interval(1.0, 16)

    def problem(length):
        inlet = fd.forms.Value("left", 1.0, fd.signals.Pulse(0, length))
        return fd.forms.Transport(data, 2, diffusion=0.3, boundaries=[inlet]).problem(order=0.7)

    values = truth() - slab_curve(TIMES - 2.2, 0.3, 0.7)
    vary = {"length": (3, 0, 10)}
    fit = fd.fitting.fit(problem, TIMES, values, at=[1.0], vary=vary, starts=1, tol=1e-6)
    assert fit.values["length"] == pytest.approx(2.2, rel=1e-4)


def test_a_parameter_on_its_bound_has_no_interval():
    fit = fit_slab(truth() + noise(), vary={"order": (0.9, 0.75, 1)}, scale=True)
    assert fit.parameters["order"] == (0.75, None, None, "on a bound")
    assert fit.parameters["scale"].stderr > 0
    assert fit.converged
    assert said(fit, "order sits on its bound 0.75")
    assert said(fit, "streaks")


def test_parameters_that_act_as_one_are_not_identified():
    problem, capacity, D = one_mode()
    vary = {"D": (D, 1e-3, 10), "capacity": (capacity, 0.1, 100)}
    values = half_order(TIMES, 0.05, 3.0) + noise()
    fit = fd.fitting.fit(problem, TIMES, values, at=[0.0], vary=vary, scale=True, tol=1e-6)
    statuses = [estimate.status for estimate in fit.parameters.values()]
    assert statuses == ["not identified", "not identified", "estimated"]
    assert fit.values["D"] / fit.values["capacity"] == pytest.approx(0.05, rel=0.02)
    assert said(fit, "capacity cannot be identified")
    assert json.loads(json.dumps(fit.as_dict(), allow_nan=False))["parameters"]["D"]["ci95"] is None


def test_too_few_rows():
    fit = fit_slab(truth()[[5, 20]], TIMES[[5, 20]], scale=True)
    assert {estimate[1:] for estimate in fit.parameters.values()} == {(None, None, "too few rows")}
    assert said(fit, "too few rows")
    assert np.isnan(fit.curve.prediction).all()


def test_a_fit_that_stops_early_says_so():
    with pytest.warns(fd.FitWarning, match="has not converged"):
        fit = fit_slab(truth(), vary={"order": (0.01, 0.01, 1)}, starts=1, max_steps=1)
    assert not fit.converged


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_outliers_are_named_and_a_robust_loss_resists_them(loss):
    values = truth() + noise()
    clean = fit_slab(values, scale=True)
    values[[8, 20]] += [0.3, -0.4]
    plain, robust = fit_slab(values, scale=True), fit_slab(values, scale=True, loss=loss)
    value, error = clean.parameters["order"][:2]
    assert not clean.notes
    assert abs(plain.values["order"] - value) > 5 * error
    assert abs(robust.values["order"] - value) < 1.5 * error
    assert 0.7 * error < robust.parameters["order"].stderr < 2 * error
    assert np.flatnonzero(plain.outliers).tolist() == [8, 20]
    assert np.flatnonzero(robust.outliers).tolist() == [8, 20]
    assert said(plain, f"t = {TIMES[8]:g}")


def test_values_below_a_limit_count_only_where_the_model_exceeds_it():
    is_low = truth() < 0.3
    values = np.maximum(truth(), 0.3)
    fit = fit_slab(values, below_limit=is_low, scale=True)
    assert fit.values == pytest.approx({"order": 0.7, "scale": 1}, rel=1e-4)
    assert abs(fit_slab(values, scale=True).values["order"] - 0.7) > 0.01
    contradicted = fit_slab(truth() - 0.1 * is_low, below_limit=is_low)
    assert contradicted.residuals[is_low].max() < -0.05


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_the_unit_of_the_values_does_not_matter(unit):
    plain, scaled = (fit_slab(k * (truth() + noise()), scale=True) for k in (1, unit))
    assert scaled.parameters["order"][:2] == pytest.approx(plain.parameters["order"][:2], rel=1e-4)
    assert scaled.values["scale"] / unit == pytest.approx(plain.values["scale"], rel=1e-4)


def test_a_baseline_of_zeros_does_not_shrink_the_errors():
    times = np.append(np.linspace(1e-3, 2e-3, 200), TIMES)
    values = np.append(np.zeros(200), truth() + noise())
    alone, padded = fit_slab(values[200:]), fit_slab(values, times)
    marked = fit_slab(np.where(values, values, 0.01), times, below_limit=values == 0)
    error = alone.parameters["order"].stderr
    assert padded.parameters["order"].stderr == pytest.approx(error, rel=0.25)
    assert marked.parameters["order"].stderr == pytest.approx(error, rel=0.01)
    assert [said(fit, "uneven") for fit in (alone, padded, marked)] == [False, True, False]


def test_masked_values_are_missing():
    values = np.ma.masked_equal(np.where(TIMES[3] == TIMES, -9999, truth()), -9999)
    fit = fit_slab(values)
    assert (fit.rows, fit.values["order"]) == pytest.approx((24, 0.7), rel=1e-4)


def test_input_that_would_be_taken_for_something_else_is_refused():
    with pytest.raises(TypeError, match="not dates or durations"):
        fit_slab(truth(), (60 * TIMES).astype("timedelta64[m]"))
    problem, D = slab()
    with pytest.raises(ValueError, match="same Constant"):
        fd.fitting.fit(problem, TIMES, truth(), at=[1.0], vary={"a": (D, 0, 9), "b": (D, 0, 9)})
    model = fd.forms.Transport(fd.meshes.interval(1.0, 4), 2, diffusion=0.3)
    tempered = model.problem(memory=fd.memory.Tempered(0.7, 1.0))
    with pytest.raises(TypeError, match="the problem has Tempered"):
        fd.fitting.fit(tempered, TIMES, truth(), at=[1.0], vary=ORDER)


def test_rows_that_cannot_be_used_are_reported():
    fit = fit_slab([0.1, 0.0, *truth()], [-1.0, 0.0, *TIMES], weights="log")
    assert fit.rows == len(TIMES)
    assert said(fit, "before t = 0")
    assert said(fit, "no logarithm")
    assert fit.values["order"] == pytest.approx(0.7, rel=1e-4)


def test_trial_points_may_fail():
    fit = fit_slab(truth(), vary={"order": (0.9, -0.5, 3)})
    assert fit.values["order"] == pytest.approx(0.7, rel=1e-4)
    assert fit.converged


def test_a_missed_tolerance_at_the_optimum_warns():
    problem, _, D = one_mode()
    values, vary = half_order(TIMES, 0.05) + noise(), {"D": (D, 1e-3, 10)}
    with pytest.warns(fd.AccuracyWarning, match="At the fitted values") as caught:
        fit = fd.fitting.fit(problem, TIMES, values, at=[0.0], vary=vary, tol=1e-16, starts=1)
    assert len(caught) <= 2
    assert said(fit, "tol = 1e-16")


def test_coordinates_map_back_and_have_the_stated_slope():
    rng = np.random.default_rng(0)
    for _ in range(200):
        lower, start, upper = np.sort(rng.choice([-1, 1, 1], 3) * 10 ** rng.uniform(-9, 9, 3))
        parameter = Parameter("p", start, lower, upper)
        at = parameter.coordinate(start)
        assert parameter.value(at) == pytest.approx(start, rel=1e-9)
        slope = (parameter.value(at + 1e-5) - parameter.value(at - 1e-5)) / 2e-5
        assert parameter.slope(start) == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vary": {}}, "nothing to fit"),
        ({"vary": {"order": (0.1, 1)}}, r"\(start, lower, upper\)"),
        ({"vary": {"order": (0.5, 1, 0.1)}}, "must rise"),
        ({"vary": {"order": (0.1, 0.2, 1)}}, "outside its bounds"),
        ({"vary": {"order": (0.5, 0, np.inf)}}, "must be finite"),
        parallel({"vary": {"order": (2.5, 0.1, 3)}}, r"order must lie in \(0, 2"),
        ({"vary": {"speed": (1, 0, 2)}}, "nothing depends on speed"),
        parallel({"at": [2.0]}, "outside"),
        parallel({"at": [0.5, 1.0]}, "one column of values for each probe"),
        ({"times": TIMES[1:]}, "one row for each time"),
        ({"times": -TIMES}, "no value to fit"),
        ({"weights": -TIMES}, "weight of 0 or more"),
        ({"weights": "relative"}, "weights must be"),
        ({"loss": "l1"}, "loss must be"),
        ({"scale": ["well"]}, "scale must be"),
        ({"tol": 0.01}, "derivatives"),
        ({"below_limit": 0.1}, "True or False"),
        ({"below_limit": np.where(TIMES < 1, 1, np.nan)}, "True or False"),
        ({"below_limit": True}, "every value is below"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit_slab(truth(), **options)


def test_a_search_may_start_on_any_bound():
    """With two parameters, rounding once put such a start outside the optimiser's bounds."""
    D = one_mode()[2]
    values = half_order(TIMES, 0.05)
    for upper in np.random.default_rng(0).uniform(0.01, 0.04, 8):
        D.value = upper
        vary = {"D": (D, 1e-3, upper), "order": (0.5, 0.1, 0.5)}
        fit = fit_mode(values, start=upper, vary=vary, starts=1, tol=1e-4)
        assert fit.parameters["D"] == (upper, None, None, "on a bound")


@pytest.mark.parallel
def test_a_start_at_which_the_model_fails_is_left():
    D = one_mode()[2]

    def read(solution, times):
        return solution.probe([0.0], times) * (np.nan if D.value > 1 else 1)

    values = half_order(TIMES, 0.05)
    assert fit_mode(values, start=5, at=read).values["D"] == pytest.approx(0.05, rel=1e-3)
    with pytest.raises(ValueError, match=r"fails at its starting values and at all .* not finite"):
        fit_mode(values, start=5, bounds=(2, 10), at=read)


def test_the_plot_shows_dates_on_its_linear_axes():
    fit = fit_mode(half_order(TIMES, 0.05), starts=1)
    figure = fd.fitting.plot(fit, calendar=fd.Calendar("1990-01-01", "yr"))
    linear, logarithmic = figure.axes[2:]
    assert "2000" in {label.get_text() for label in linear.get_xticklabels()}
    assert "since 1990-01-01" in logarithmic.get_xlabel()
