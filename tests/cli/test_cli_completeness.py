"""A run drops nothing, and gives each of its columns a name of its own."""

import csv

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from support.cases import LINE, columns, write
from support.commands import BARE, run

from fracdolfinx._io.tables.writer import distinct_columns

BOX = "[equation]\norder = 1\ndiffusion = 1\n"


def test_every_curve_is_drawn_and_reported(comm, folder, monkeypatch):
    drawn, save = {}, Figure.savefig

    def note_curves(figure, path):
        if legend := figure.axes[0].get_legend():
            drawn[path.name] = [text.get_text() for text in legend.get_texts()]
        save(Figure(figsize=(1, 1)), path)

    monkeypatch.setattr(Figure, "savefig", note_curves)
    names = [f"p{n}" for n in range(42)]
    probes = ", ".join(f"{name} = 0.5" for name in names)
    keys = f"source = 1\n[output]\ntimes = [1, 2]\nfields = false\nprobes = {{ {probes} }}\n"
    out = run(comm, folder, LINE + BOX + keys + "limit = 1.5")
    for stem in ("probes", "probes_log"):
        assert drawn[f"{stem}.png"] + drawn[f"{stem}.page2.png"] == names
    report = (out / "report.html").read_text()
    assert report.count("<img") == 5 and report.count("from 1.5 to 2") == 42


def test_every_region_has_its_budget(comm, folder):
    count = 52
    script = "".join(f"Point({n}) = {{{n}, 0, 0, 2}};" for n in range(1, count + 2))
    for n in range(1, count + 1):
        script += f'Line({n}) = {{{n}, {n + 1}}}; Physical Curve("r{n}", {n}) = {{{n}}};\n'
    write(comm, folder / "reaches.geo", script)
    keys = f"source = 3\n[output]\ntimes = 2\nbudget = true\n{BARE}"
    out = run(comm, folder, f'[mesh]\nfile = "reaches.geo"\n{BOX}{keys}')
    found = columns(out / "region_budget.csv")
    assert_allclose([found[f"r{n}:mobile"] for n in range(1, count + 1)], 6, rtol=1e-6)


def test_any_names_get_distinct_columns_and_free_ones_stay():
    pool, random = ["t", "a", "b", "well:t", "flux:a", "well:well:t"], np.random.default_rng(0)
    for _ in range(200):
        wells, fluxes = (random.choice(pool, 3, replace=False).tolist() for _ in range(2))
        found = distinct_columns(["t"], well=wells, flux=fluxes)
        assert len({"t", *found.values()}) == 7
        assert {*wells, *fluxes} - {"t"} <= {*found.values()}


AQUIFER = f"""{LINE}{BOX}
[time]
start = 1984-01-01
unit = "d"
[flow]
conductivity = 1
boundary = [{{ on = "left", head = 1 }}, {{ on = "right", head = 0 }}]
[output]
times = 2
budget = true
{BARE}"""


def injecting(name, concentration):
    return f'[[well]]\nname = "{name}"\nat = 0.51\nrate = 0.1\nconcentration = {concentration}\n'


def test_wells_and_fluxes_that_are_called_like_other_columns(comm, folder):
    fluxes = 'fluxes = { left = "left", P = "right" }\n'
    wells = {"t": 1, "date": 3, "left": 4, "P": 5}
    out = run(comm, folder, AQUIFER + fluxes + "".join(map(injecting, wells, wells.values())))
    with (out / "budget.csv").open() as file:
        header, row = csv.reader(file)
    found = dict(zip(header, row, strict=True))
    assert len(found) == len(header) and (found["t"], found["date"]) == ("2.0", "1984-01-03")
    brought = [-float(found[name]) for name in ("well:t", "well:date", "well:left", "P")]
    assert_allclose(brought, 2 * 0.1 * np.array([*wells.values()]))
    assert float(found["flux:left"]) + float(found["flux:P"]) == pytest.approx(float(found["left"]))
