"""Dates in case files, in Python and in results, against counts of days and closed forms."""

import csv
import datetime as dt
import json
import shutil
import subprocess
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from dolfinx import fem
from mpi4py import MPI
from numpy.testing import assert_allclose
from support.cases import LINE, load, solved, write
from support.commands import cli, run

import fracdolfinx as fd
from fracdolfinx._case.expressions import parse
from fracdolfinx._io.calendar import spelled_dates
from fracdolfinx._parallel import on_root
from fracdolfinx.sites._modflow.inputs import read_tdis

TIME = '[time]\nstart = 1984-01-01\nunit = "d"\n'
YEARS = TIME.replace('"d"', '"year"')
# A closed box, whose u is the sum of its source so far. 1984 has 366 days.
BOX = LINE + "[output]\nprobes = { u = 0.3 }\n[equation]\norder = 1\ndiffusion = 1\n"


def rows(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_a_calendar_counts_as_numpy_does():
    seconds = np.random.default_rng(0).integers(-(10**9), 10**10, 200)
    dates = np.datetime64("1984-02-28T06:00:00") + seconds
    for unit, length in {"s": 1, "min": 60, "h": 3600, "d": 86400, "year": 31557600}.items():
        calendar = fd.Calendar("1984-02-28 06:00", unit)
        for given in (dates, dates.tolist(), map(str, dates)):
            assert_allclose(calendar.times(given), seconds / length, rtol=1e-15)
        assert calendar.dates(seconds / length) == dates.tolist()


def test_time_zones_and_summer_time():
    berlin = fd.Calendar(dt.datetime(2024, 3, 30, 12, tzinfo=ZoneInfo("Europe/Berlin")), "h")
    assert berlin.time("2024-03-31 12:00") == berlin.time("2024-03-31T10:00Z") == 23
    assert berlin.date(23).hour == 12
    with pytest.raises(ValueError, match="the start has none"):
        fd.Calendar("2024-01-01", "h").time("2024-03-31T10:00Z")


def test_a_column_of_dates_is_as_short_as_its_times_allow():
    days = fd.Calendar(dt.date(1984, 1, 1), "d")
    assert spelled_dates([0, 366, 1e9], days) == ["1984-01-01", "1985-01-01", ""]
    assert spelled_dates([0, 0.5], days) == ["1984-01-01 00:00:00", "1984-01-01 12:00:00"]
    assert spelled_dates(0.25, fd.Calendar("1984-01-01", "s")) == ["1984-01-01 00:00:00.250"]


@pytest.mark.parametrize(
    "text",
    [
        "1985-01-01",
        "1985-1-1",
        "1985/01/31",
        "1985/1/1",
        "31/12/1985",
        "12-31-1985",
        "1/2/1985",
        "01/02/85",
        "85-01-01",
        "1985-01",
        "03/1985",
        "1985−01−01",
        "1985-13-45",
        "1985-01-01T12:00",
        "31.12.1985",
        "2*(1985-01-01)",
    ],
)
def test_a_date_is_never_arithmetic(text):
    with pytest.raises(ValueError, match="date"):
        parse(text)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1985 - 1 - 1", 1983),
        ("1/24/3600", 1 / 86400),
        ("1/24/60", 1 / 1440),
        ("2000-12", 1988),
        ("2000-1-0.5", 1998.5),
        ("1e-05-1", -0.99999),
        ("2000/01e2", 20),
    ],
)
def test_arithmetic_stays_arithmetic(text, value):
    assert parse(text).number() == pytest.approx(value)


@pytest.mark.parametrize(
    ("source", "total"),
    [
        ("{ value = 1, signal = { pulse = [1984-02-01, 1984-03-01] } }", 29),
        ('{ value = 1, signal = { pulse = ["1984-02-01", "1984-02-01 + 10"] } }', 10),
        ("{ value = 1, signal = { pulse = { start = 1984-12-30T12:00:00, end = inf } } }", 1.5),
        ('{ value = 1, signal = { pulse = ["opened", "closed"] } }', 31),
        ("{ stages = { starts = [1984-01-01, 1984-03-01], values = [1, 0] } }", 60),
        ("{ value = 1, signal = { table = { times = [0, 1985-01-01], values = [0, 2] } } }", 366),
        ('{ value = 1, signal = "1984-02-01 < t < 1984-03-01 06:00" }', 29.25),
        ('{ value = 1, signal = { table = "record.csv" } }', 2 * 31),
        ('"t > 1984-12-01"', 31),
        ('"1 / (closed - opened)"', 366 / 31),
    ],
)
def test_a_date_stands_for_any_time(comm, folder, source, total):
    write(comm, folder / "record.csv", "date,rate\n1984-12-01,2\n1984-12-15,2\n")
    names = "[parameters]\nopened = 1984-03-01\nclosed = 0\n"
    box = BOX.replace("[output]", "[output]\ntimes = [1985-01-01]")
    case = load(comm, folder, f"{TIME}{names}{box}source = {source}", closed="1984-04-01")
    assert_allclose(solved(case)["u"], total, rtol=1e-6)


@pytest.mark.parametrize(
    ("head", "keys", "message"),
    [
        ("", "times = [1985-01-01]", r"times\[1\]: 1985-01-01 is a date.*add a table \[time\]"),
        ("[parameters]\nend = 1985-01-01\n", "", r"parameters.end: .*\[time\]"),
        ("[time]\nstart = 1984-01-01\n", "", "time.unit: dates need the unit"),
        ('[time]\nunit = "weeks"\n', "", "time.unit: .*s, min, h, d or year"),
        ("[time]\nstart = 1984\n", "", "time.start: expected a date"),
        (TIME.replace("1984-01-01", '"01/02/1984"'), "", "time.start: .*ambiguous"),
        (TIME, "times = [1983-12-31]", "before the start, 1984-01-01"),
        (TIME, 'times = ["1985-02-30"]', "cannot read the date"),
        (TIME, 'times = ["1985-13-01"]', "cannot read the date"),
        (TIME, 'times = ["12/31/85"]', "may be a date"),
        (TIME + '[parameters]\nend = "1985-12"\n', 'times = ["end"]', "may be a date"),
        (TIME, "limit = 1985-01-01", "limit: .*no time stands here"),
        (TIME, "[initial]\nvalue = 1985-01-01", "value: .*no time stands here"),
        (TIME, '[[boundary]]\non = "left"\nvalue = 1985-01-01', "value: .*no time stands here"),
        (TIME, 'units.time = "years"', "units.time: the case's unit of time is 'd'"),
        (YEARS, "times = [5, 2025]", r"times\[2\]: 2025 may be a year"),
        (YEARS + "[parameters]\nend = 2025\n", 'times = ["end"]', "2025 may be a year"),
        (TIME, 'integrals = { date = "all" }', "already called 'date'"),
    ],
)
def test_a_date_in_doubt_stops_the_run(comm, folder, head, keys, message):
    text = f"{head}{LINE}[equation]\norder = 1\ndiffusion = 1\n[output]\n{keys}"
    with pytest.raises(ValueError, match=message):
        load(comm, folder, text)


def test_a_time_that_is_no_year_counts_from_the_start(comm, folder):
    for head, times in ((YEARS, [1000, 2025.0, 10_000]), (TIME, [2025])):
        text = head + BOX.replace("[output]", f"[output]\ntimes = {times}")
        assert load(comm, folder, text).output.times.tolist() == times


@pytest.mark.parallel
def test_results_show_dates_and_a_saved_run_keeps_them(comm, folder):
    keys = """[output]
    times = { from = 1984-01-11, to = 1984-03-01, count = 3 }
    fields = [1984-02-01]
    limit = 45.5
    budget = true"""
    text = f"{TIME}[parameters]\nend = 0\n{BOX.replace('[output]', keys)}"
    text += 'source = { value = 1, signal = { pulse = [0, "end"] } }'
    out = run(comm, folder, text, "--set", "end=1984-02-20")
    comm.barrier()
    for name in ("probes", "budget", "limit"):
        found = [(row["t"], row["date"]) for row in rows(out / f"{name}.csv")]
        assert found == [("10.0", "1984-01-11"), ("35.0", "1984-02-05"), ("60.0", "1984-03-01")]
    summary = json.loads((out / "summary.json").read_text())
    ((first, last),) = summary["limit"]["dates_above"]["u"]
    assert abs(np.datetime64(first) - np.datetime64("1984-02-15T12:00")) < np.timedelta64(60, "s")
    assert last.startswith("1984-03-01")
    assert [row["t"] for row in summary["ranges"]["u"]] == [31]
    report = (out / "report.html").read_text()
    assert "from 1984-02-15 to 1984-03-01" in report and ">1984-02-05<" in report
    assert cli("probe", out, "--times", "1984-01-21", "1984-02-25T12:00", "--out", out / "new") == 0
    comm.barrier()
    again = rows(out / "new" / "probes.csv")
    assert [row["date"] for row in again] == ["1984-01-21 00:00:00", "1984-02-25 12:00:00"]
    assert_allclose([float(row["u"]) for row in again], [20, 50], rtol=1e-6)


def test_ticks_stand_at_the_times_of_their_dates():
    calendar = fd.Calendar("1984-07-01", "d")
    figure = fd.plot.breakthrough([0, 2000], [0, 1], calendar=calendar)
    ticks = {text.get_text(): text.get_position()[0] for text in figure.axes[0].get_xticklabels()}
    assert ticks["1985"] == 184 and ticks["1989"] == 184 + 1461
    for times, log in (([1, 2000], True), ([1, 1e9], False)):
        figure = fd.plot.breakthrough(times, [1, 2], log=log, calendar=calendar)
        assert figure.axes[0].get_xlabel() == "t (d since 1984-07-01)"


def test_a_map_has_its_date():
    u = fem.Function(fem.functionspace(fd.meshes.rectangle((1, 1), (2, 2)).mesh, ("Lagrange", 1)))
    style = fd.sites.MapStyle(calendar=fd.Calendar("1984-01-01", "d"))
    figure = fd.sites.draw_maps(lambda t: u, [366], style)
    assert figure.axes[0].get_title() == "1985-01-01 (t = 366 d)"


LEAK = """
[flow]
modflow = "mfsim.nam"
concentration = { leak = { value = 100, signal = { pulse = [1984-02-01, 1984-03-01] } } }
[equation]
order = 1
diffusion = 1
[output]
times = [1984-04-01]
integrals = { mass = "all" }
"""


def leaking_model(folder, periods=1):
    """Synthetic. Half a unit of water a day leaks into one end of a long channel."""
    mf6 = pytest.importorskip("flopy.mf6")
    simulation = mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    days = [(100, 1, 1)] * periods
    mf6.ModflowTdis(simulation, time_units="days", nper=periods, perioddata=days, filename="tdis")
    mf6.ModflowIms(simulation)
    gwf = mf6.ModflowGwf(simulation, save_flows=True)
    mf6.ModflowGwfdis(gwf, nrow=1, ncol=40, delr=5, delc=5)
    mf6.ModflowGwfic(gwf), mf6.ModflowGwfnpf(gwf, k=100)
    mf6.ModflowGwfchd(gwf, stress_period_data=[[(0, 0, 39), 2]])
    mf6.ModflowGwfwel(gwf, stress_period_data=[[(0, 0, 0), 0.5]], pname="leak")
    files = {"head_filerecord": "a.hds", "budget_filerecord": "a.cbc"}
    mf6.ModflowGwfoc(gwf, saverecord=[("HEAD", "ALL"), ("BUDGET", "ALL")], **files)
    simulation.write_simulation(silent=True)
    subprocess.run(["mf6"], cwd=folder, check=True, capture_output=True)
    return (folder / "tdis").read_text()


def starting(folder, tdis, start):
    text = tdis.replace("END options", f"START_DATE_TIME {start}\nEND options")
    on_root(MPI.COMM_WORLD, lambda: (folder / "tdis").write_text(text))


needs_modflow = pytest.mark.skipif(not shutil.which("mf6"), reason="MODFLOW 6 is not installed")


@needs_modflow
@pytest.mark.parallel
def test_a_modflow_model_gives_the_calendar(comm, folder):
    tdis = on_root(comm, lambda: leaking_model(folder))
    with pytest.raises(ValueError, match=r"add a table \[time\] with start = YYYY-MM-DD$"):
        load(comm, folder, LEAK)
    starting(folder, tdis, "1984-01-01")
    case = load(comm, folder, LEAK)
    assert case.output.times == [91]
    assert case.geometry.model.calendar == fd.Calendar("1984-01-01", "d")
    assert_allclose(solved(case)["mass"], 0.5 * 100 * 29, rtol=1e-6)
    assert load(comm, folder, LEAK + "[time]\nstart = 1984-02-01").output.times == [60]


@needs_modflow
def test_a_case_cannot_contradict_its_model(comm, folder):
    starting(folder, leaking_model(folder, periods=2), "1984-01-01")
    for key, message in {"start = 1984-01-15": "stress periods", 'unit = "h"': "unit 'd'"}.items():
        with pytest.raises(ValueError, match=message):
            load(comm, folder, f"{LEAK}[time]\n{key}")
    with pytest.raises(ValueError, match=r"no source of water is called 'leek'.*'leak'"):
        load(comm, folder, LEAK.replace("leak", "leek") + TIME)
    assert load(comm, folder, LEAK + TIME.replace('"d"', '"days"')).output.times == [91]


@needs_modflow
def test_the_ways_in_which_models_state_their_start(folder):
    tdis, noon = leaking_model(folder), dt.datetime(1984, 1, 2, 12)
    for text, start in {
        "1984-01-02T12:00:00": noon,
        "1984-01-02t12:00:00z": noon.replace(tzinfo=dt.UTC),
        "'1984-01-02 12:00:00'": noon,
        '"1984-01-02T12:00"': noon,
        "1984-01-02 12:00:00": noon.replace(hour=0),  # MODFLOW, too, reads one word
        "1984-01-02  # the first survey": noon.replace(hour=0),
        "02-JAN-1984": noon.replace(hour=0),
        "1/2/1984": None,
        "12:00:00": None,
        "unknown": None,
    }.items():
        starting(folder, tdis, text)
        assert read_tdis(folder).start == start, text
