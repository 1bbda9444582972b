"""Each key of a case file, against closed forms."""

import cmath

import mpmath
import numpy as np
import pytest
from ffcx.codegeneration import jit
from numpy.testing import assert_allclose
from scipy.special import erfc, erfcx, exp1
from support.cases import LAYERS, LINE, SQUARE, load, solved, write
from support.commands import cli
from support.references import euler, talbot

import fracdolfinx as fd
from fracdolfinx._case import CaseError

TIMES = [0.3, 1.5, 4.0]
BOX = LINE + "[output]\ntimes = [0.3, 1.5, 4.0]\nprobes = { u = 0.3 }\n"


def inverted(transform, times=TIMES):
    return [talbot(transform, t) for t in times]


@pytest.mark.parametrize(
    ("memory", "g"),
    [
        ('kind = "caputo", order = 0.7', lambda s: s**0.7),
        ('kind = "multi_term", orders = [0.4, 1], weights = ["b", 1]', lambda s: 2 * s**0.4 + s),
        (
            'kind = "distributed", weight = "b * exp(order)"',
            lambda s: 2 * (mpmath.e * s - 1) / (1 + mpmath.log(s)),
        ),
        ('kind = "tempered", order = 0.5, rate = "b"', lambda s: (s + 2) ** 0.5 - mpmath.sqrt(2)),
        ('kind = "symbol", g = "log(1 + b * s)"', lambda s: mpmath.log(1 + 2 * s)),
        (
            'kind = "fractional_mobile_immobile", order = 0.6, ratio = "b", '
            'immobile = "equilibrium"',
            lambda s: s + 2 * s**0.6,
        ),
        (
            'kind = "first_order_exchange", ratios = "b", rates = 3, immobile = "equilibrium"',
            lambda s: s * (1 + 6 / (s + 3)),
        ),
    ],
)
def test_memories(comm, folder, memory, g):
    text = f"""{BOX}
    [parameters]
    b = 2
    [equation]
    memory = {{ {memory} }}
    capacity = 2
    reaction = -1
    decay = 0.1
    [initial]
    value = 1
    """
    exact = inverted(lambda s: 2 * g(s + 0.1) / (s + 0.1) / (2 * g(s + 0.1) + 1))
    assert_allclose(solved(load(comm, folder, text))["u"], exact, rtol=1e-7)


@pytest.mark.parametrize(
    ("signal", "integral"),
    [
        ('{ pulse = [1, "T"] }', lambda t: np.clip(t, 1, 2) - 1),
        ("{ pulse = { start = 1, end = inf } }", lambda t: np.maximum(t - 1, 0)),
        ("{ power = 2 }", lambda t: t**3 / 3),
        ('{ exponential = "T" }', lambda t: -np.expm1(-2 * t) / 2),
        ("{ relaxation = { rate = 1, order = 1 } }", lambda t: -np.expm1(-t)),
        ('"cos(T * t)"', lambda t: np.sin(2 * t) / 2),
        ("{ table = { times = [0, 5], values = [0, 5] } }", lambda t: t**2 / 2),
        ('{ table = "ramp.csv" }', lambda t: t**2 / 2),
        (
            '{ table = { file = "ramp.csv", time = "t", column = "b", kind = "step" } }',
            lambda t: 1.5 * t,
        ),
    ],
)
def test_signals(comm, folder, signal, integral):
    write(comm, folder / "ramp.csv", "t;a;b\n0;0;1,5\n5;5;0,5\n")
    source = f"[{{ value = 3, signal = {signal} }}, 1]"
    text = f"{BOX}[parameters]\nT = 2\n[equation]\norder = 1\ndiffusion = 1\nsource = {source}"
    times = np.array(TIMES)
    assert_allclose(solved(load(comm, folder, text))["u"], 3 * integral(times) + times, rtol=1e-7)


def test_an_expression_signal_at_a_single_time(comm, folder):
    case = load(comm, folder, BOX + '[equation]\norder = 1\nsource = { value = 1, signal = "t" }')
    assert_allclose(solved(case, [2])["u"], 2, rtol=1e-7)


def test_rows_left_out_of_a_table_are_reported(comm, folder):
    write(comm, folder / "in.csv", "t,c\n0,1\n1,\n2,1\n3,1\n")
    text = BOX + '[equation]\norder = 1\nsource = { value = 1, signal = { table = "in.csv" } }'
    with pytest.warns(fd.InputWarning, match=r"in.csv: 1 row.*line 3"):
        load(comm, folder, text)


@pytest.mark.parallel
def test_boundaries_and_their_fluxes(comm, folder):
    """The steady state is u = 1 + slope · x, where 2 · slope = −3 (u(1) − 5)."""
    text = f"""{SQUARE}
    [equation]
    order = 1
    diffusion = [[2, 0], [0, "1 + x"]]
    [[boundary]]
    where = "x < 1e-9"
    value = "1 + x * y"
    [[boundary]]
    on = ["right"]
    transfer = 3
    ambient = 5
    [output]
    times = [0, 50]
    probes = {{ u = [0.5, 0.3] }}
    fluxes = {{ west = "left", east = {{ where = "x > 0.99" }}, north = 4 }}
    """
    found = solved(load(comm, folder, text))
    assert_allclose([v[1] for v in found.values()], [2.2, 4.8, -4.8, 0], atol=1e-7)
    assert np.isnan(found["west"][0])
    assert found["east"][0] == pytest.approx(-15, rel=0.02)


@pytest.mark.parallel
def test_regions(comm, folder):
    assert cli("convert", write(comm, folder / "layers.geo", LAYERS), folder / "layers.xdmf") == 0
    text = """
    [mesh]
    file = "layers.xdmf"
    [equation]
    order = 1
    capacity = { regions = { 1 = 2 }, default = 5 }
    diffusion = { regions = { clay = "0.1 + 0 * sqrt(0.4 - x)", sand = [[3, 0], [0, 7]] } }
    [output]
    times = [0, 1000]
    probes = { seam = [0.4, 0.5] }
    integrals = { mass = "all", clay = "clay" }
    """
    ends = '[[boundary]]\non = "west"\nvalue = 0\n[[boundary]]\non = "east"\nflux = 1'
    steady = solved(load(comm, folder, text + ends))
    assert_allclose([steady["seam"][1], steady["clay"][1]], [4, 2 * 0.4 * 2], rtol=1e-7)
    filled = (
        '[initial]\nvalue = { regions = { clay = 3 } }\n[[injection]]\nregion = "sand"\nrate = 1e-3'
    )
    assert_allclose(solved(load(comm, folder, text + filled))["mass"], [2.4, 3.4], rtol=1e-7)

    for old, new, message in [
        (", default = 5", "", "capacity.regions: .* cells are in none of the regions.*default = 1"),
        ("{ 1 = 2 }", "{ 1 = 2, all = 1 }", "capacity.regions: .* '1' and 'all', which overlap"),
        ("[output]", '[output]\nfluxes = { q = "seam" }', "fluxes.q: it lies inside the mesh"),
    ]:
        with pytest.raises(CaseError, match=message):
            load(comm, folder, text.replace(old, new))


@pytest.mark.parallel
def test_a_point_mass_and_a_well_count_the_whole_ring(comm, folder):
    """On the axis of a plane, they give the heat kernel and Theis's solution."""
    text = """
    [mesh]
    shape = "radial_line"
    size = [0, 12]
    cells = 200
    degree = 2
    [equation]
    order = 1
    diffusion = 1
    [initial]
    at = 0
    mass = 2
    [[injection]]
    at = 0
    rate = 3
    [output]
    times = [0.5, 2]
    probes = { u = 1 }
    integrals = { mass = "all" }
    """
    found, t = solved(load(comm, folder, text)), np.array([0.5, 2])
    exact = (2 * np.exp(-1 / (4 * t)) / t + 3 * exp1(1 / (4 * t))) / (4 * np.pi)
    assert_allclose(found["u"], exact, rtol=2e-4)
    assert_allclose(found["mass"], 2 + 3 * t, rtol=1e-7)


def test_axisymmetric_mass(comm, folder):
    text = f"""{SQUARE}axisymmetric = true
    [equation]
    order = 0.5
    diffusion = 1
    [initial]
    at = [0.7, 0.2]
    mass = 2
    [[injection]]
    region = "all"
    rate = {{ stages = {{ starts = [0, 1], values = [3, 0.5] }} }}
    [output]
    times = [0.5, 3]
    integrals = {{ mass = "all" }}
    """
    assert_allclose(solved(load(comm, folder, text))["mass"], [3.5, 6], rtol=1e-7)


def test_stages_change_a_coefficient(comm, folder):
    reaction = '{ stages = { starts = [0, "T"], values = [-1, 0.5] } }'
    text = f"{BOX}[parameters]\nT = 1\n[equation]\norder = 1\nreaction = {reaction}\n"
    case, t = load(comm, folder, text + "[initial]\nvalue = 1"), np.array(TIMES)
    for switch in (1, 2):
        case.update({"T": switch})
        exact = np.exp(-np.minimum(t, switch) + 0.5 * np.maximum(t - switch, 0))
        assert_allclose(solved(case)["u"], exact, rtol=1e-7)


def test_supg_removes_wiggles(comm, folder):
    text = """
    mesh = { shape = "interval", size = 1, cells = 10 }
    equation = { order = 1, velocity = 1, dispersivity = 0.001 }
    boundary = [{ on = "left", value = 0 }, { on = "right", value = 1 }]
    output = { times = 100, probes = { u = 0.8 } }
    """
    assert abs(solved(load(comm, folder, text))["u"]) > 0.5
    assert abs(solved(load(comm, folder, text + "solver = { supg = true }"))["u"]) < 0.02


COLUMN = f"""{LINE}semi_infinite = true
[parameters]
D = 0.1
v = 1
ratio = 0.5
half = "D / 2"
order = 0.6
T = 1000
well = 1
spare = 1
[equation]
memory = {{ kind = "fractional_mobile_immobile", order = "order", ratio = "ratio" }}
diffusion = "half"
dispersivity = "half / v"
velocity = "v"
[[boundary]]
on = "left"
inflow = 1
signal = {{ pulse = [0, "T"] }}
[output]
times = [0.3, 1.5, 4.0]
[output.probes]
resident = "well"
flux = {{ at = "well", quantity = "flux_averaged" }}
immobile = {{ at = "well", quantity = "immobile" }}
total = {{ at = "well", quantity = "total" }}
"""


def check_column(found, D=0.1, v=1, ratio=0.5, order=0.6, T=1000, well=1):
    def transforms(s):
        g = s + ratio * s**order
        root = (v - cmath.sqrt(v * v + 4 * D * g)) / (2 * D)
        flux = cmath.exp(root * well) / s
        resident = flux * v / (v - D * root)
        return np.array([resident, flux, resident * (g / s - 1), resident * g / s])

    exact = [euler(transforms, t) - (euler(transforms, t - T) if t > T else 0) for t in TIMES]
    for name, curve in zip(found, np.transpose(exact), strict=True):
        assert_allclose(found[name], curve, atol=3e-4 if name == "flux" else 3e-6)


def test_quantities_in_a_semi_infinite_column(comm, folder):
    check_column(solved(load(comm, folder, COLUMN)))


@pytest.mark.parallel
def test_update_reaches_everything(comm, folder):
    case = load(comm, folder, COLUMN)
    solved(case)
    changes = {"D": 0.6, "v": 0.7, "ratio": 0.2, "order": 0.8, "T": 1, "well": 0.5}
    case.update(changes)
    assert case.parameters["half"] == 0.3
    check_column(solved(case), **changes)
    assert (case.memory_only, case.unused) == ({"order", "ratio"}, {"spare"})
    assert case.memory() == fd.memory.FractionalMobileImmobile(0.8, 0.2)


def test_update_compiles_nothing(comm, folder, monkeypatch):
    text = f"""{LINE}
    [parameters]
    k = 1
    at = 0.2
    T = 1
    [equation]
    order = 1
    diffusion = "k * (1 + x)"
    decay = "k / 10"
    [initial]
    at = "at"
    mass = "2 * k"
    [[injection]]
    at = "1 - at"
    rate = "k"
    signal = {{ pulse = [0, "T"] }}
    [output]
    times = [0.01, 3]
    probes = {{ u = 0.5 }}
    integrals = {{ mass = "all" }}
    """
    changes = {"k": 2.5, "at": 0.45, "T": 2}
    case, fresh = load(comm, folder, text), solved(load(comm, folder, text, **changes))
    solved(case)
    names, lookup = [], jit.get_cached_module
    monkeypatch.setattr(jit, "get_cached_module", lambda *a: names.append(a[0]) or lookup(*a))
    case.update({"T": 1.5})
    solved(case)
    known = set(names)
    case.update(changes)
    found = solved(case)
    assert known and set(names) == known
    assert_allclose(found["u"], fresh["u"], rtol=1e-7)
    assert found["mass"][1] == pytest.approx(np.exp(-0.75) * (5 + 10 * np.expm1(0.5)), rel=1e-7)


def test_a_refused_update_changes_nothing(comm, folder):
    case = load(comm, folder, COLUMN.replace("size = 1", 'size = "spare"'))
    before = case.parameters
    for changes, message in [
        ({"spare": 2}, "parameters.spare: it shapes the mesh"),
        ({"v": 2, "D": -1}, "equation.diffusion: it must be non-negative"),
        ({"D": 3, "order": 2}, r"equation.memory: order must lie in \(0, 1\]"),
        ({"ration": 2}, "did you mean 'ratio'"),
    ]:
        with pytest.raises(CaseError, match=message):
            case.update(changes)
        assert case.parameters == before
    check_column(solved(case))


HALF_LINE = f"""{LINE}semi_infinite = true
[parameters]
order = 1
[equation]
order = "order"
diffusion = 1
[[boundary]]
on = "left"
value = 1
[output]
times = [0.1, 10, 1e4]
probes = {{ u = 1, beyond = 3 }}
integrals = {{ mass = "all" }}
"""


def test_the_far_end_never_matters(comm, folder):
    case = load(comm, folder, HALF_LINE)
    for t in (case.output.times[:2], case.output.times):
        found = solved(case, t)
        assert_allclose(found["u"], erfc(0.5 / np.sqrt(t)), atol=1e-6)
        assert_allclose(found["beyond"], erfc(1.5 / np.sqrt(t)), atol=1e-6)
        assert_allclose(found["mass"], 2 * np.sqrt(t / np.pi), rtol=1e-6)


def test_a_semi_infinite_line_keeps_the_mass_that_flows_on(comm, folder):
    text = HALF_LINE.replace("diffusion = 1", "diffusion = 0.1\nvelocity = 1")
    found, t = solved(load(comm, folder, text), [2, 100]), np.array([2, 100])
    a, b = (1 - t) / np.sqrt(0.4 * t), (1 + t) / np.sqrt(0.4 * t)
    assert_allclose(found["u"], (erfc(a) + np.exp(-a * a) * erfcx(b)) / 2, atol=1e-6)
    assert found["mass"][1] == pytest.approx(100.1, rel=1e-6)


def test_a_far_end_that_matters_is_reported(comm, folder):
    case = load(comm, folder, HALF_LINE, order=0.2)
    classical = case.solve((1, 1e4)).with_order(1)
    with pytest.warns(fd.AccuracyWarning, match="end of the semi-infinite mesh"):
        case.read(classical, "u", [1e4])
    case = load(comm, folder, HALF_LINE + "[initial]\nvalue = 2")
    with pytest.raises(ValueError, match=r"integrals.mass: u has not faded"):
        solved(case, [1])


def test_times(comm, folder):
    def case(times):
        source = "{ value = 1, signal = { pulse = [0, 0.3] } }"
        return load(
            comm,
            folder,
            f"{LINE}[equation]\norder = 1\nsource = {source}\n[output]\ntimes = {times}",
        )

    assert case("{ from = 0, to = 0.4, count = 5 }").output.times.tolist() == [
        0,
        0.1,
        0.2,
        0.3,
        0.4,
    ]
    spaced = case('{ from = 1e-3, to = 10, count = 5, spacing = "log" }')
    assert spaced.output.times.tolist() == [1e-3, 0.01, 0.1, 1, 10]
    assert spaced.time_range([0, 2, 0.3, 0.301]) == pytest.approx((1e-3, 2))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_from_windows(comm, folder, encoding):
    on_disk = folder / "données"
    on_disk.mkdir()
    (on_disk / "débit.csv").write_text("t,c\n0,2\n9,2\n")
    source = r"""{ value = "débit", signal = { table = 'données\débit.csv' } }"""
    text = f'{BOX}[parameters]\n"débit" = 3  # à côté\n[equation]\norder = 1\nsource = {source}\n'
    case = load(comm, folder, text.replace("\n", "\r\n").encode(encoding))
    assert_allclose(solved(case)["u"], 6 * np.array(TIMES), rtol=1e-7)
