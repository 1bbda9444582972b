"""Data and shapes that are finer than the cells, and that a higher degree would miss as well."""

import numpy as np
import pytest
from scipy import integrate, special
from support.cases import columns, write
from support.commands import BARE, run

SITE = '[mesh]\nshape = "rectangle"\nsize = [400, 200]\ncells = [8, 4]\n'
HEADS = 'boundary = [{ where = "x < 1e-6", head = 21 }, { where = "x > 399.9", head = 20 }]\n'
FILLING = f"""
[equation]
order = 1
capacity = 0.25
diffusion = 0.1
[[boundary]]
where = "x < 1e-6"
inflow = 1
[output]
times = [100]
integrals = {{ mass = "all" }}
{BARE}
"""


def found(comm, folder, text, name="mass"):
    return columns(run(comm, folder, text) / "probes.csv")[name][-1]


@pytest.mark.parallel
def test_a_strip_of_a_fixed_value_between_all_nodes(comm, folder):
    """In the steady state, a probe has the part of the half turn that the strip fills for it."""
    text = f"""{SITE}
[equation]
order = 1
diffusion = 1
[[boundary]]
on = "left"
value = "103 < y < 108"
[output]
times = [2000]
probes = {{ u = [8, 105] }}
{BARE}"""

    def kernel(y):
        squared = 8**2 + (y - 105) ** 2
        return 8 / (np.pi * squared) * np.exp(-squared / (4 * 2000))

    exact = integrate.quad(kernel, 103, 108)[0]
    assert found(comm, folder, text, "u") == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize(
    "cell", ["triangle", pytest.param("quadrilateral", marks=pytest.mark.parallel)]
)
def test_a_pond_that_is_smaller_than_a_cell(comm, folder, cell):
    flow = (
        f'[flow]\nconductivity = 10\nrecharge = "0.01 * (107 < x < 117) * (78 < y < 88)"\n{HEADS}'
    )
    text = FILLING.replace("inflow = 1", "inflow = 0")
    text = text.replace("[[boundary]]", "recharge_concentration = 1\n[[boundary]]")
    assert found(comm, folder, f'{SITE}cell_type = "{cell}"\n{flow}{text}') == pytest.approx(
        100, rel=0.02
    )


@pytest.mark.parametrize("is_wall", [True, False])
def test_a_wall_or_a_channel_of_one_pixel(comm, folder, is_wall):
    pixels = np.full((200, 400), 10.0)
    if is_wall:
        pixels[:, 213] = 0.1
        discharge = 200 / np.sum(1 / pixels[0])
    else:
        pixels[87] = 200
        discharge = pixels[:, 0].sum() / 400
    header = "ncols 400\nnrows 200\nxllcorner 0\nyllcorner 0\ncellsize 1\n"
    write(comm, folder / "k.asc", header + "\n".join(" ".join(map(str, row)) for row in pixels))
    flow = f'cell_type = "quadrilateral"\n[flow]\nconductivity = {{ raster = "k.asc" }}\n{HEADS}'
    assert found(comm, folder, SITE + flow + FILLING) == pytest.approx(100 * discharge, rel=0.02)


def test_layers_follow_a_ridge_between_the_nodes(comm, folder):
    text = f"""
[mesh]
outline = [[0, 0], [400, 0], [400, 100], [0, 100]]
cell_size = 100
layers = [{{ name = "sand", top = 10, bottom = "8 * exp(-((x - 250) / 30)^2)" }}]
[equation]
order = 1
diffusion = 1
[initial]
value = 1
[output]
times = [1]
integrals = {{ mass = "all" }}
{BARE}"""
    ridge = 100 * 8 * 30 * np.sqrt(np.pi)
    assert 400 * 100 * 10 - found(comm, folder, text) == pytest.approx(ridge, rel=0.02)


def test_a_quarter_disk_is_round(comm, folder):
    text = f"""
mesh = {{ shape = "quarter_disk", size = 1, cells = 1 }}
equation = {{ order = 1, diffusion = 1 }}
initial.value = 1
boundary = [{{ on = "arc", value = 0 }}]
[output]
times = [0.2]
integrals = {{ mass = "all" }}
{BARE}"""
    roots = special.jn_zeros(0, 5)
    exact = np.pi * np.sum(np.exp(-0.2 * roots**2) / roots**2)
    assert found(comm, folder, text) == pytest.approx(exact, rel=0.02)


def test_moving_water_that_starts_with_all_the_mass_is_not_cut_at_its_initial_value(comm, folder):
    text = f"""
mesh = {{ shape = "interval", size = 1, cells = 2 }}
initial.value = 2
[equation]
diffusion = 1
trapping = true
memory = {{ kind = "caputo", order = 0.5, immobile = "empty" }}
[output]
times = [0.01]
probes = {{ u = 0.5 }}
{BARE}"""
    assert found(comm, folder, text, "u") == pytest.approx(2 / np.sqrt(np.pi * 0.01), rel=1e-5)
