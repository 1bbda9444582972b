"""Case files with formulas of u, and with coefficients that hold t."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.cases import columns, load
from support.commands import BARE, cli, run

import fracdolfinx as fd

COLUMN = """
[mesh]
shape = "interval"
size = 100
cells = 10
{mesh}
[equation]
order = 1
diffusion = 1
{equation}
[output]
"""
INLET = '[[boundary]]\non = "left"\ninflow = 1\n'


def column(equation, mesh="degree = 1"):
    return COLUMN.format(equation=equation, mesh=mesh) + BARE + "report = false\n"


def test_zero_order_decay_uses_the_solute_up_on_a_mesh_that_is_chosen(comm, folder):
    """At rest u = 0.98 − 0.02 x, but for a layer of the width 1 where it ends, at x = 50."""
    text = column('velocity = 1\nsource = "where(u > 0, -0.02, 0)"', mesh="")
    text += "times = [200]\nprobes = { a = 25, b = 90 }\nbudget = true\n" + INLET
    out = run(comm, folder, text)
    probes, budget = columns(out / "probes.csv"), columns(out / "budget.csv")
    assert_allclose([probes["a"], probes["b"]], [[0.48], [0]], atol=0.005)
    assert_allclose([budget["mobile"], budget["decayed"]], [[24.02], [175.98]], rtol=0.002)


@pytest.mark.parallel
def test_a_saved_run_knows_its_sorbed_mass_and_its_changing_capacity(comm, folder):
    """In a closed box (1 + t) u + 2 u² stays 3."""
    text = column('capacity = "1 + t"\nsorbed = "2 * u^2"')
    text += 'times = [1, 4]\nprobes = { a = 25 }\nintegrals = { m = "all" }\n[initial]\nvalue = 1'
    out = run(comm, folder, text + "\n[solver]\nmesh_tol = false")
    assert cli("probe", out, "--times", "1", "4", "--out", folder / "later") == 0
    for found in map(columns, (out / "probes.csv", folder / "later" / "probes.csv")):
        assert_allclose([found["a"], found["m"]], [[(7**0.5 - 1) / 2, 0.5], [300, 300]], rtol=1e-6)


def test_a_blow_up_keeps_what_came_before(comm, folder, capsys):
    text = column('source = "u^2"') + "times = [1, 3]\nprobes = { a = 25 }\n"
    run(comm, folder, text + "[initial]\nvalue = 0.5\n[solver]\ntol = 1e-4", status=1)
    assert "blows up at t = 2;" in capsys.readouterr().err
    assert_allclose(columns(folder / "out-stopped" / "probes.csv")["a"], [1], rtol=1e-4)
    with pytest.warns(fd.AccuracyWarning):  # of the last moments
        solution = fd.load(folder / "out-stopped" / "solution.h5")
    assert_allclose(solution.probe([5], [1.5]), 2, rtol=1e-4)


@pytest.mark.parametrize(
    ("equation", "more", "message"),
    [
        ("sorbed = 0.4", "", "equation.sorbed: it must depend on the concentration u"),
        ('sorbed = "u^0.7"', "[parameters]\nu = 1", "u is a parameter here"),
        ('capacity = "1 + u"', "", "u is known only in sorbed and in a source"),
        ('source = "-u * oxygen"', "", "unknown name 'oxygen'"),
        ('sorbed = "u^2"', 'probes.a = { at = 1, quantity = "total" }', "use an integral"),
    ],
)
def test_mistakes_are_named(comm, folder, equation, more, message):
    with pytest.raises(ValueError, match=message):
        load(comm, folder, column(equation) + "times = [1]\n" + more)


def test_a_parameter_that_is_called_u_stays_one(comm, folder):
    case = load(comm, folder, column('source = "u"') + "probes.a = 5\n[parameters]\nu = 3")
    assert_allclose(case.read(case.solve((1, 2)), "a", np.array([2.0])), 6, rtol=1e-8)


def species_with(source, name):
    return column(f'source = "{source}"') + f'probes.a = 5\n[[species]]\nname = "{name}"\n'


@pytest.mark.parametrize(("name", "source"), [("x", "exp(0)"), ("or", "factor")])
def test_a_source_may_hold_the_letters_of_any_species(comm, folder, name, source):
    case = load(comm, folder, species_with(source, name) + "[parameters]\nfactor = 1")
    assert_allclose(case.solve((1, 2)).probe([5], [2.0]), 2, rtol=1e-8)


@pytest.mark.parametrize("name", ["x", "Cr-VI"])
def test_a_species_that_a_formula_cannot_name_is_refused_in_one(comm, folder, name):
    with pytest.raises(ValueError, match=f"cannot hold the species '{name}'"):
        load(comm, folder, species_with(f"-0.1 * {name}", name))


def test_a_scheme_that_is_not_used_warns_once(comm, folder):
    text = column('source = "-u^2"', mesh="") + 'times = [1]\n[solver]\nscheme = "monotone"'
    with pytest.warns(fd.InputWarning, match="is not used") as caught:
        load(comm, folder, text + "\n[initial]\nvalue = 1")
    assert len(caught) == 1
