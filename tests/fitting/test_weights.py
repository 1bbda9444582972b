"""How values count in a fit: their units, their scatter, and detection limits.

The model is one mode, cos(πx), whose amplitude has closed forms. All data are synthetic.
"""

import numpy as np
import pytest
from scipy import optimize
from support.fits import TIMES, fit_mode, half_order, noise, one_mode, said
from support.spaces import parallel

import fracdolfinx as fd


def two_experiments(unit, errors=(0.01, 0.002), seed=0, **options):
    """The second is the more precise, and is written in another unit."""
    problem, _, D = one_mode()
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


@pytest.mark.parametrize(("unit", "loss"), [parallel(1e-9, "linear"), (1e6, "huber")])
def test_an_experiment_counts_whatever_its_unit(unit, loss):
    fit, a, b = two_experiments(unit, loss=loss)
    value, error = closed_form_fit([a, b], [0.01, 0.002])
    assert fit.values["D"] == pytest.approx(value, abs=0.4 * error)
    assert fit.parameters["D"].stderr == pytest.approx(error, rel=0.25)
    first, second = fit.probe_weights.values()
    assert (first / second) ** 0.5 == pytest.approx(0.2 * unit, rel=0.3)
    widths = np.ptp(fit.curve.prediction, axis=0).mean(axis=0)
    assert widths == pytest.approx(4 * np.array([0.01, 0.002 * unit]), rel=0.3)


def test_errors_that_are_alike_get_plain_least_squares():
    fit, a, b = two_experiments(1, errors=(0.01, 0.01))
    assert fit.probe_weights is None
    assert fit.parameters["D"][:2] == pytest.approx(closed_form_fit([a, b], [1, 1]), rel=1e-3)


def test_one_loss_scale_cannot_serve_two_units():
    with pytest.raises(ValueError, match="loss_scale is one number"):
        two_experiments(1e-6, loss="huber", loss_scale=0.02)


def test_probes_of_few_rows_zeros_or_limits_do_not_take_all_the_weight():
    """Beside a full series are one value in a small unit, a node of the mode, and limits."""
    values = np.full((len(TIMES), 4), [0, np.nan, 0, 1e-3])
    values[:, 0] = half_order(TIMES, 0.05) + noise(0.01)
    values[9, 1] = 1e-6 * (half_order(TIMES[9], 0.05) + 0.01)
    values = np.column_stack([values, 1e-3 * (half_order(TIMES, 0.05) + noise(0.01, 1))])

    def read(solution, times):
        return solution.probe([0.0, 0.0, 0.5, 0.5, 0.0], times) * [1, 1e-6, 1, 1, 1e-3]

    fit = fit_mode(values, at=read, below_limit=[[0, 0, 0, 1, 0]], starts=1)
    value, error = closed_form_fit([values[:, 0], 1e3 * values[:, 4]], [1, 1])
    assert fit.values["D"] == pytest.approx(value, abs=0.5 * error)
    assert fit.parameters["D"].stderr == pytest.approx(error, rel=0.3)


def test_given_weights_are_kept():
    exact = half_order(TIMES, 0.05)
    values = np.column_stack([exact + noise(0.01), exact + noise(1e-4, 1)])
    fit = fit_mode(values, at=[0.0, 0.0], weights=1, starts=1)
    assert fit.values["D"] == pytest.approx(closed_form_fit(values.T, [1, 1])[0], rel=1e-4)


def test_a_zero_under_logarithms_is_a_limit():
    """A model that is above the smallest measurement there pays for it."""
    values = half_order(TIMES, 0.05) * np.exp(noise(0.02))
    with_zero, with_limit = values.copy(), values.copy()
    with_zero[-6], with_limit[-6] = 0, values.min()
    found = fit_mode(with_zero, weights="log", starts=1)
    meant = fit_mode(with_limit, weights="log", starts=1, below_limit=with_zero == 0)
    assert found.residuals[-6, 0] < -0.2
    assert (found.rows, found.ssq) == pytest.approx((len(TIMES), meant.ssq))


def test_limits_that_every_model_meets_do_not_change_aic():
    values = half_order(TIMES, 0.05) + noise()
    padded = np.column_stack([values, np.ones_like(values)])
    both = fit_mode(padded, at=[0.0, 0.5], below_limit=[[0, 1]], starts=1)
    assert both.aic == pytest.approx(fit_mode(values, starts=1).aic, abs=1e-3)


def test_uneven_scatter_gets_whites_errors():
    times = np.geomspace(1e-4, 3, 200)
    exact = half_order(times, 0.05)
    values = exact + 0.05 * (1 - exact) ** 2 * np.random.default_rng(0).normal(size=len(times))
    fit = fit_mode(values, times, starts=1)
    slope = (half_order(times, 0.05 + 1e-7) - exact) / 1e-7
    true_error = np.linalg.norm(slope * 0.05 * (1 - exact) ** 2) / (slope @ slope)
    assert fit.parameters["D"].stderr == pytest.approx(true_error, rel=0.2)
    assert fit.rmse / np.linalg.norm(slope) < 0.6 * true_error
    assert said(fit, "uneven")


def test_a_non_detect_with_no_limit_is_below_the_lowest_number():
    values = half_order(TIMES, 0.05)
    is_low = values < 0.25
    fit = fit_mode(np.where(is_low, 0, values), below_limit=is_low, starts=1)
    assert fit.values["D"] == pytest.approx(0.05, rel=1e-4)
    assert said(fit, f"{is_low.sum()} non-detect(s) state no limit")
