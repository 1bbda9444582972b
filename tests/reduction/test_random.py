"""A few of the benchmark's random problems, which combine all features."""

import numpy as np
import pytest
from support import references as ref

import fracdolfinx as fd
from benchmarks.random_problems.memories import caputo
from benchmarks.random_problems.stepping import DenseProblem, Load, Term
from benchmarks.random_problems.trial import trial

ONCE_WRONG = [283, 424]  # loose solves under growth; a viscous term's history on a graded mesh


@pytest.mark.parametrize(
    "seed",
    [
        *(pytest.param(seed, marks=pytest.mark.parallel) for seed in (10, 19)),
        5,
        8,
        *range(20, 30),
        *ONCE_WRONG,
    ],
)
def test_no_silent_miss_and_no_needless_warning(seed, folder):
    outcome = trial(seed, folder)
    assert not outcome.is_silent_miss, outcome
    assert not outcome.warnings, outcome


@pytest.mark.parametrize("order", [0.1, 0.6, 0.98])
def test_the_reference_is_right_across_a_restart(order):
    kernel, one, times = caputo(order, 1).storage, np.ones((1, 1)), np.array([1e-3, 0.5001, 3])
    loads = [Load(one[0], None, kernel), Load(one[0], lambda t: 1.0 * (t > 0.5))]
    problem = DenseProblem(
        [Term(one, kernel, 0)],
        np.zeros(1),
        [2 * one],
        loads,
        np.array([False]),
        [],
        np.array([0.5]),
    )
    steps = dict(problem.march(times))
    rise = 1 - fd.mittag_leffler(-2 * np.maximum(times - 0.5, 0) ** order, order)
    expected = [
        ref.talbot(lambda s: s ** (order - 1) / (s**order + 2), t) for t in times
    ] + rise / 2
    assert np.array([steps[t][0] for t in times]) == pytest.approx(expected, abs=3e-11)
