"""Expressions of t that change too briefly for samples to find."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.cases import LINE, load, solved

import fracdolfinx as fd

BOX = "[equation]\norder = 1\ndiffusion = 1\n"


def driven_by(signal):
    source = f'source = {{ value = 1, signal = "{signal}" }}'
    return f"{LINE}[output]\nprobes = {{ u = 0.3 }}\n{BOX}{source}"


@pytest.mark.parametrize(
    ("signal", "total"),
    [
        ("(700 < t < 700.01) * sqrt(t)", (700.01**1.5 - 700**1.5) / 1.5),
        ("exp(-((t - 700) / 0.02)^2)", 0.02 * np.sqrt(np.pi)),
        ("1 + 1e4 * exp(-(t - 31) * (t - 31) * 1e6)", 1e4 + 10 * np.sqrt(np.pi)),
    ],
)
def test_a_brief_part_of_a_signal_brings_its_mass(comm, folder, signal, total):
    assert_allclose(solved(load(comm, folder, driven_by(signal)), [1e4])["u"], total, rtol=1e-6)


def test_a_spike_at_a_time_that_only_samples_can_find_gives_a_warning(comm, folder):
    case = load(comm, folder, driven_by("exp(-((t^2 - 700^2) / 28)^2)"))
    with pytest.warns(fd.AccuracyWarning, match="changes too briefly near t = (7|69)"):
        solved(case, [1e4])
