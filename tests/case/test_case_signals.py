"""The mass of a signal that a case states arrives, however short the signal is."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.cases import LINE, load, solved

import fracdolfinx as fd
from fracdolfinx._case import CaseError, Entry
from fracdolfinx._case.expressions import parse
from fracdolfinx._case.stated.switches import signal_of

BOX = LINE + "[output]\nprobes = { u = 0.3 }\n[equation]\norder = 1\ndiffusion = 1\n"
FIXED = '[[boundary]]\non = "left"\nvalue = 1\n'


@pytest.mark.parametrize(
    ("signal", "total"),
    [
        ("100 < t < 101", 1),
        ("3 * (abs(t - 700) <= 0.25)", 1.5),
        ("max(0, 1 - abs(t - 500) / 2)", 2),
        ("where(t > 300 and not t > 301, t - 300, 0)", 0.5),
        ("(700 < t < 700.01) * sqrt(t)", (700.01**1.5 - 700**1.5) / 1.5),
        ("exp(-((t - 700) / 0.02)^2)", 0.02 * np.sqrt(np.pi)),
        ("1 + 1e4 * exp(-(t - 31) * (t - 31) * 1e6)", 1e4 + 10 * np.sqrt(np.pi)),
    ],
)
def test_a_short_pulse_long_before_the_last_time(comm, folder, signal, total):
    case = load(comm, folder, f'{BOX}source = {{ value = 1, signal = "{signal}" }}')
    assert_allclose(solved(case, [1e4])["u"], total, rtol=1e-6)


def test_a_spike_at_a_time_that_only_samples_can_find_gives_a_warning(comm, folder):
    source = 'source = { value = 1, signal = "exp(-((t^2 - 700^2) / 28)^2)" }'
    with pytest.warns(fd.AccuracyWarning, match="changes too briefly near t = (7|69)"):
        solved(load(comm, folder, BOX + source), [1e4])


@pytest.mark.parametrize("signal", ["t < 1", "(t < 1) * (sin(t)^2 + cos(t)^2)"])
def test_the_flux_at_a_switch_is_that_from_before(comm, folder, signal):
    text = BOX.replace("probes = { u = 0.3 }", 'fluxes = { inlet = "left" }') + FIXED
    flux = solved(load(comm, folder, f'{text}signal = "{signal}"'), [1, 10])["inlet"][0]
    assert_allclose(flux, -2 * np.exp(-((np.pi * np.arange(0.5, 5)) ** 2)).sum(), rtol=1e-5)


def test_signals_equal_their_expressions():
    random = np.random.default_rng(5)
    shapes = ["({} < {})", "({} >= {})", "min({}, {})", "max({}, {})", "({} - {})", "({} * {})"]
    shapes += ["abs({} + {})", "sign({} - {})", "where({}, {}, 2)", "(-{} / 3 or {})"]

    def text(depth):
        if depth == 0:
            return random.choice(["t", f"{random.uniform(0, 5):.3f}"])
        return random.choice(shapes).format(text(depth - 1), text(random.integers(depth)))

    times, tables = random.uniform(0, 12, 200), 0
    for expression in (parse(text(3)) for _ in range(200)):
        signal = signal_of(Entry(None, "case.toml"), expression, {})
        tables += isinstance(signal, fd.signals.Table)
        exact = expression.array({"t": times})
        assert_allclose(signal(times), exact, atol=1e-11, err_msg=expression.text)
    assert 50 < tables < 200


def test_a_signal_with_nothing_to_multiply(comm, folder):
    with pytest.raises(CaseError, match=r"boundary\[1\].signal: it multiplies ambient"):
        load(comm, folder, BOX + FIXED.replace("value", "transfer") + "signal = { power = 1 }")
