"""Synthetic laboratory tables in a case: as signals, and as the data of a fit."""

import csv
import datetime as dt
import json

import numpy as np
import pytest
from scipy import optimize

import fracdolfinx as fd
from fracdolfinx._case import CaseError, load
from fracdolfinx._cli import main
from fracdolfinx.fitting._cases import CaseFit

CLOCK = 'time = { start = 2023-03-01, unit = "d" }\n'
# In a closed box, u is the integral of the source.
BOX = """
mesh = {{ shape = "interval", size = 1, cells = 2, degree = 1 }}
equation = {{ order = 1, diffusion = 1, source = {{ value = 1, signal.table = {table} }} }}
output = {{ times = [100], probes = {{ u = 0.5 }}, units.concentration = "µg/L", gis = false }}
"""
# The probes read a (1 + x) exp(−k t), since next to nothing moves.
DECAY = """
mesh = { shape = "interval", size = 1, cells = 2, degree = 1 }
parameters = { a = 50, k = 0.03 }
equation = { order = 1, diffusion = 1e-12, decay = "k" }
initial.value = "a * (1 + x)"
[output]
probes = { MW1 = 0.0, MW2 = 1.0, unsampled = 0.5 }
units.concentration = "µg/L"
report = false
[fit]
data = "lab.csv"
time = "date"
vary = { a = [1, 1000], k = [0.001, 1] }
starts = 1
"""
LONG = 'probe = "well"\nvalue = "result"\nwhere = { analyte = "TCE" }\n'
DAYS = np.arange(5, 100, 10)
# The limit is 5, and the laboratory reports the sample of day 45 at MW1 as below it, too early.
SAMPLES = 80 * np.outer(np.exp(-0.05 * DAYS), [1, 2]) * (1 + 0.05 * np.cos(DAYS))[:, None]
SAMPLES[4, 0] = 4


def date(day):
    return dt.date(2023, 3, 1) + dt.timedelta(int(day))


def long_table(non_detect="5,U"):
    rows = ["well,date,analyte,unit,result,qualifier"]
    for well, column in zip(["MW-01", "MW2"], SAMPLES.T, strict=True):
        for day, value in zip(DAYS, column, strict=True):
            result = f"mg/L,{value / 1000}," if value > 60 else f"ug/L,{value},"
            rows += [f"{well},{date(day)},TCE,{result if value > 5 else 'ug/L,' + non_detect}"]
            rows += [f"{well},{date(day)},Chloride,mg/L,30,"]
    return "\n".join(rows)


@pytest.fixture
def write(comm, folder):
    def write(case, table):
        comm.barrier()
        if comm.rank == 0:
            (folder / "case.toml").write_text(case, encoding="utf-8")
            (folder / "lab.csv").write_text(table, encoding="utf-8")
        comm.barrier()
        return folder / "case.toml"

    return write


@pytest.fixture
def integral(comm, write):
    def integral(table, keys="", clock=CLOCK):
        text = clock + BOX.format(table=f'{{ file = "lab.csv"{keys} }}')
        case = load(write(text, table), comm)
        with case.solve((100, 100)) as solution:
            return case.read(solution, "u", np.array([100.0]))[0]

    return integral


@pytest.mark.parallel
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("table", "keys", "expected"),
    [
        ("day,c\n0,ND<0.5\n20,BDL\n30,80\n40,40\n50,0.5 U", "", 1200),
        ("Run 4\nday,c,well\n0,1,A\n0,9,B", ', where = { well = "A" }', 100),
        ("date,c\n2023-03-11,2", "", 180),
        ("date,c\n44996,2", "", 180),
        ("date,c\n2023-03-11,2", ', time_unit = "h"', 180),
        ("date,c\n2023-03-11,2\n2023-03-11,2", "", 180),
        ("t,c\n240,2", ', time_unit = "h"', 180),
        ("time (h),c\n240,2", ', time_unit = "h"', 180),
        ("day,c\n0,1\n10,1\n10,2", "", 190),
        ("day,c (mg/L)\n0,2", ', unit = "µg/L"', 200_000),
        ("date,c\n2023-03-11,2", ", start = 2023-03-06", 190),
        ("date,c\n2023-02-19,0\n2023-03-11,2", "", 195),
        ("date,c\n2023-02-19,1\n2023-03-11,2", ', kind = "step"', 190),
    ],
)
def test_a_signal_keeps_non_detects_and_the_cases_clock(integral, table, keys, expected):
    assert integral(table, keys) == pytest.approx(expected, rel=1e-6)


def test_a_non_detect_that_may_hide_part_of_a_signal_is_reported(integral):
    with pytest.warns(fd.InputWarning, match="the limit in line 3 is 100"):
        assert integral("day,c\n0,80\n10,<100") == pytest.approx(400, rel=1e-6)


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        ("date,c\n2023-03-11,2", ', start = "first"', "but the case starts at 2023-03-01"),
        ("date,c\n2023-03-11,2\n2023-03-11,ND<1", "", "lines 2 and 3 have different values"),
        ("date,c\n2023-03-11,1\n2023-03-11,2", ', kind = "step"', "different values for one date"),
        ("day,c (mg/L)\n0,2", "", r"table.unit: .* read in mg/L, but \[output\] says µg/L"),
        ("date,c\n2022-03-11,2", "", "lie before t = 0"),
        ("day,c,well\n0,1,A\n0,9,B\n5,1,A", "", '"well" holds several places'),
    ],
)
def test_a_signal_on_another_clock_or_from_two_wells_is_refused(integral, table, keys, message):
    with pytest.raises(CaseError, match=message):
        integral(table, keys)


@pytest.mark.parallel
def test_a_long_table_gives_the_censored_least_squares_fit(write, folder):
    case = write(CLOCK + DECAY + LONG + 'unit = "µg/L"\nweights = { MW1 = 1 }', long_table())
    assert main(["fit", str(case), "--out", str(folder / "out")]) == 0

    def residuals(parameters):
        model = parameters[0] * np.outer(np.exp(-parameters[1] * DAYS), [1, 2])
        return np.where(SAMPLES > 5, model - SAMPLES, np.maximum(model - 5, 0)).ravel()

    fit = json.loads((folder / "out" / "fit.json").read_text())
    best = optimize.least_squares(residuals, [50, 0.03], x_scale="jac").x
    assert [fit["parameters"][name]["value"] for name in "ak"] == pytest.approx(best, rel=1e-4)
    assert fit["rows"] == SAMPLES.size
    for name in ("residuals.csv", "curve.csv"):
        with (folder / "out" / name).open() as file:
            rows = list(csv.DictReader(file))
        assert rows
        for row in rows:
            elapsed = dt.datetime.fromisoformat(row["date"]) - dt.datetime(2023, 3, 1)
            assert elapsed / dt.timedelta(days=1) == pytest.approx(float(row["t"]), abs=2e-5)


def test_a_non_detect_without_a_limit_is_below_the_lowest_detection(write, comm):
    text, table = CLOCK + DECAY + LONG + 'unit = "µg/L"\nweights = "log"\n', long_table("ND,")
    fit = CaseFit(write(text, table), comm).fit()
    assert any("state no limit" in note for note in fit.notes)
    for observed, is_below, true in zip(fit.observed.T, fit.below_limit.T, SAMPLES.T, strict=True):
        assert observed[is_below] == pytest.approx([true[true > 5].min()] * sum(true <= 5))
    assert fit.rows == SAMPLES.size
    assert fit.values == pytest.approx({"a": 80, "k": 0.05}, rel=0.05)


EXPERIMENTS = """
value = "result"
probe = "well"
[[fit.experiment]]
where = { well = "MW1" }
[[fit.experiment]]
where = { well = "MW2" }
"""
HEADER = "well,date,analyte,unit,result\n"
TWO = HEADER + "MW1,2023-03-05,TCE,ug/L,9\nMW1,2023-03-06,TCE,ug/L,8\nMW2,2023-03-05,TCE,ug/L,7\n"


@pytest.mark.parametrize(
    ("keys", "table", "message"),
    [
        ('probe = "well"\nvalue = "result"', long_table(), '"analyte" holds several analytes'),
        ('observe.MW1 = "result"', TWO, '"well" holds several places'),
        (
            LONG,
            TWO + "MW22,2023-03-05,TCE,ug/L,7",
            r"'MW22'.*where = \{ \"well\" = \[\"MW1\", \"MW2\"\]",
        ),
        (LONG, TWO.replace("ug/L", "mg/L"), r"is read in mg/L, but \[output\] says µg/L"),
        (LONG, TWO.replace("ug/L", "umol/L"), "is read in umol/L.*convert the table"),
        (LONG, TWO.replace("ug/L", "mg/L as N"), "is read in mg/L as N"),
        (LONG + 'observe.MW1 = "result"', TWO, "keep only one"),
        ('probe = "well"', TWO, "fit.value: a long table needs both"),
        ("", TWO, "give each probe its column"),
    ],
    ids=["analytes", "wells", "no probe", "label", "moles", "as N", "both", "no value", "neither"],
)
def test_a_fit_to_mixed_rows_is_refused(write, comm, keys, table, message):
    with pytest.raises(CaseError, match=message):
        CaseFit(write(CLOCK + DECAY + keys, table), comm)


def test_experiments_from_one_table_share_its_unit(write, comm):
    text = CLOCK + DECAY.replace('units.concentration = "µg/L"', "") + EXPERIMENTS
    with pytest.raises(CaseError, match=r'state the model.s unit in .fit., as unit = "ug/L"'):
        CaseFit(write(text, TWO.replace("ug/L,7", "mg/L,7")), comm)
