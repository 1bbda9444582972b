"""Synthetic tables as laboratories write them: non-detects, qualifiers, units and dates."""

import datetime as dt
import random

import numpy as np
import pytest

import fracdolfinx as fd

DAYS = {"start": "2023-03-01", "time_unit": "d"}
CALENDAR = fd.Calendar("2023-03-01", "d")


@pytest.fixture
def read(tmp_path):
    def read(content, *columns, **options):
        (tmp_path / "lab.csv").write_text(content, encoding="utf-8")
        return fd.read_table(tmp_path / "lab.csv", *columns, **options)

    return read


def spelled(table, column=0):
    """A column, as `<5 3.2 nan`."""
    pairs = zip(table.below_limit[:, column], table.values[:, column], strict=True)
    return " ".join(f"{'<' * bool(is_below)}{value:g}" for is_below, value in pairs)


CELLS = {
    "<0": [
        *("ND", "nd", "n.d.", "N/D", "BDL", "b.d.l.", "BQL", "<LOD", "< LOQ", "<RL", "ND<MDL"),
        *("U", "Not Detected", "non-detect", "*Non-detect", "below detection limit", "trace"),
    ],
    "<0.5": [
        *("<0.5", "< 0.5", "≤0.5", "<=.5", "ND<0.5", "ND < 0.5", "ND (0.5)", "ND(<0.5)", "<5E-1"),
        *("0.5 U", "0.5U", "0.50 u", "0.5 UJ", "<0.5 U", "0.5 U,J", "0.5 (U)", "<LOD (0.5)"),
        *("ND @ 0.5", "0.5 U*", "0.5 U *+", "<0.5 ug/L"),
    ],
    "3.2": [
        "3.2 J",
        "3.2J",
        "3.2 J+",
        "3.2 J-",
        "3.2 JB",
        "3.2 D",
        "E3.2",
        "E 3.2",
        "=3.2",
        "3.2 mg/L",
    ],
    "5.77e-105": ["5.77-105", "0.577-104", ".577-104"],
    "-1.25e+101": ["-1.25+101"],
    "0.00055": ["5.5D-04", "5.5d-4"],
}


@pytest.mark.parametrize("expected", CELLS)
def test_a_result_in_one_cell(read, expected):
    for cell in CELLS[expected]:
        assert spelled(read(f"day\tc\n1\t{cell}\n2\t40.5")) == f"{expected} 40.5", cell


def test_a_cell_without_a_result(read):
    for cell in ("", "NA", "not sampled", "5 R"):
        assert spelled(read(f"day\tc\n1\t{cell}\n2\t40.5")) == "40.5", cell
    for cell in ("sand", "B12", "0.5-100", "1.5E"):
        with pytest.raises(ValueError, match="is not a number or a known qualifier"):
            read(f"day\tc\n1\t{cell}\n2\t40.5")


LEGACY = """\
ActivityTypeCode,ActivityStartDate,ActivityStartTime/Time,ActivityStartTime/TimeZoneCode,\
ActivityDepthHeightMeasure/MeasureValue,ResultDetectionConditionText,CharacteristicName,\
ResultMeasureValue,ResultMeasure/MeasureUnitCode,MeasureQualifierCode,ResultStatusIdentifier,\
DetectionQuantitationLimitMeasure/MeasureValue,DetectionQuantitationLimitMeasure/MeasureUnitCode
Sample-Routine,2023-03-01,06:00:00,EST,3,,Bromide,0.8,mg/l,,Accepted,20,ug/l
Sample-Routine,2023-03-02,,,3,Not Detected,Bromide,,,,Accepted,20,ug/l
Quality Control Sample-Field Blank,2023-03-03,,,3,Not Detected,Bromide,,,,Accepted,20,ug/l
Sample-Routine,2023-03-04,,,3,,Bromide,90,mg/l,,Rejected,20,ug/l
Sample-Routine,2023-03-05,,,3,Not Reported,Bromide,,,,Accepted,20,ug/l
Sample-Routine,2023-03-06,,,3,Detected Not Quantified,Bromide,,,,Final,0.1,mg/l
Sample-Routine,2023-03-21,13:00:00,EDT,3,,Bromide,30,ug/l,J,Accepted,20,ug/l
Sample-Routine,2023-03-21,13:00:00,EDT,3,,pH,7,std units,,Accepted,,
"""
WQX3 = (
    "Activity_TypeCode,Activity_StartDate,Activity_StartTime,Activity_StartTimeZone,"
    "Activity_DepthHeightMeasure,Result_ResultDetectionCondition,Result_Characteristic,"
    "Result_Measure,Result_MeasureUnit,Result_MeasureQualifierCode,Result_MeasureStatusIdentifier,"
    "DetectionLimit_MeasureA,DetectionLimit_MeasureUnitA\n" + LEGACY.split("\n", 1)[1]
)


@pytest.mark.parametrize("text", [LEGACY, LEGACY.replace("e/M", "e.M"), WQX3], ids=list("LR3"))
def test_the_water_quality_portals_exports(read, text):
    table = read(text, (2, 3), 8, where={7: "Bromide"}, unit="µg/L", **DAYS)
    assert spelled(table) == "800 <20 <100 30"
    assert table.times.tolist() == [0.25, 1, 5, 20.5]
    assert [row.line for row in table.gaps] == [5, 6]
    with pytest.raises(ValueError, match=r"Characteristic.* holds several analytes"):
        read(text, (2, 3), 8, **DAYS)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("t,c,Lab Qualifier\n1,5.0,U\n2,3.2,J\n3,9,R\n4,40,", {}, "<5 3.2 40"),
        ("t,c,qualifier,MDL,RL\n1,,U,1,5\n2,0,U,1,5\n3,<MDL,,1,5\n4,2,J,1,5", {}, "<5 <5 <1 2"),
        ("t,c,LOD\n1,ND,0.5\n2,ND,\n3,NA,0.5\n4,7,0.5", {}, "<0.5 <0 7"),
        ("t,c,RL\n1,,0.5\n2,7,0.5", {"codes": {"": "below"}}, "<0.5 7"),
        ("t,c,RL\n1,,0.5\n2,7,0.5", {"missing": [""]}, "7"),
        ("t,c (mg/L),RL (µg/L)\n1,ND,5\n2,7,5", {"unit": "mg/L"}, "<0.005 7"),
        ("t,remark_cd,result_va\n1,<,5\n2,E,3\n3,R,1\n4,M,\n5,A,7", {"columns": 3}, "<5 3 <1 <0 7"),
        ("t,c,detect_flag,reporting_detection_limit\n1,,N,5\n2,7,Y,5", {}, "<5 7"),
        ("t,c,censored\n1,5,TRUE\n2,7,FALSE", {}, "<5 7"),
        ("t,TCE,D_TCE\n1,5,0\n2,7,1", {}, "<5 7"),
        ("t,TCE,TCEcen\n1,5,TRUE\n2,7,FALSE", {}, "<5 7"),
        ("t,TCE,PCE,PCE_cen,TCE_cen\n1,5,6,0,1\n2,7,8,1,0", {}, "<5 7"),
        ("t,result,ND\n1,5,Y\n2,7,N", {}, "<5 7"),
        ("t,La,Nd\n1,5,1\n2,7,2.5", {}, "5 7"),
        ("t,c,well\n1,5,U1\n2,7,U2", {}, "5 7"),
        ("t,c,flag\n1,5,U*+\n2,7,UNUSUAL\n3,6,U1", {"codes": {"U1": "below"}}, "<5 7 <6"),
        ("t,c\n1,<0.5 mg/L\n2,7 ug/L", {"unit": "ug/L"}, "<500 7"),
        ("t,c\nd,mg/L\n1,5", {"unit": "ug/L"}, "5000"),
        ("t,TCE mg/L\n1,5", {"unit": "ug/L"}, "5000"),
        ("t,c,unit\n1,NS,\n2,5,mg/L", {"unit": "ug/L"}, "5000"),
        ("t,PARVAL,PARVQ,LABDL,REPDL\n1,0,ND,0.2,1\n2,7,=,0.2,1", {}, "<1 7"),
        ("t,c,reportable_result\n1,500,No\n1,900,Yes", {}, "900"),
        ("t,c,qualifier\nBaseline,12,\n1,5,U\n2,7,", {}, "<5 7"),
        ("t,c,lab_qualifiers,validator_qualifiers\n1,5,B,U\n2,7,,R\n3,8,,J", {}, "<5 8"),
        ('t,c,remarks\n1,5,"cloudy, not detected"\n2,7,pump restarted\n3,,ND', {}, "<5 7 <0"),
        ("t,c,notes\n1,5,JS\n2,7,R\n3,8,< half full\n4,2,below detection", {}, "5 7 8 <2"),
        ("t,c,qualifier,RL\n1,-9999,U,5\n2,-9999,,5\n3,7,,5", {"missing": -9999}, "<5 7"),
        ("t,MW1,MW2\n1,5,ND\n2,,ND", {}, "5"),
        ("fraction,t,c\nTotal,1,5\nTotal,2,7", {"time": "t", "columns": "c"}, "5 7"),
        ("t,c,fraction\n1,5,F1\n2,7,F2", {}, "5 7"),
        ("t,EC,tracer\n1,5,0\n2,7,12", {}, "5 7"),
        ("t,c,flag\n1,5,0\n2,7,1", {}, "5 7"),
        ("t,c,qualifier\n1,5,K\n2,7,X", {"codes": {"K": "below", "x": "value"}}, "<5 7"),
        (
            "t,c\n1,>100\n2,n.n.\n3,lost",
            {"codes": {">": "value", "n.n.": "below", "lost": "missing"}},
            "100 <0",
        ),
        ("t,c\n1,n.d.\n2,7", {"missing": "n.d."}, "7"),
        ("t,c,a,b\n1,,U,5\n2,7,,5", {"qualifier_column": "a", "limit_column": 4}, "<5 7"),
        ("t,c,qualifier\n1,5,U\n2,7,", {"qualifier_column": False}, "5 7"),
        ("t;c\n1;ND<0,5\n2;1,234 J", {}, "<0.5 1.234"),
        ("t c\n1 7\n2 5.0 U\n3 ND", {}, "7 <5 <0"),
        ("t c qualifier\n1 5.0 U\n2 7", {}, "<5 7"),
        ("1,ND\n2,ND\n3,7", {}, "<0 <0 7"),
        ("t,c,unit\n1,5,MG/L\n2,7,mg/l\n3,8,", {}, "5 7 8"),
        ("t,c,unit\n1,2,ppm\n2,7,ng/mL\n3,1,g/m³\n4,3,mg L-1", {"unit": "ppb"}, "2000 7 1000 3000"),
        ("t,c,unit\n1,2,mS/cm\n2,7,umho/cm", {"unit": "µS/cm"}, "2000 7"),
        ("t,c,unit\n1,5,sand\n2,7,clay", {"unit_column": False}, "5 7"),
        ("t,c,analyte\n1,5,TCE\n2,7,tce\n3,8,", {}, "5 7 8"),
        ("t,c,analyte\n1,5,TCE\n2,7,C2HCl3", {"where": {"analyte": ["TCE", "C2HCl3"]}}, "5 7"),
    ],
)
def test_the_columns_that_describe_a_result(read, text, options, expected):
    assert spelled(read(text, **options)) == expected


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("t,TCE,Q,PCE,Q\n1,5,U,6,\n2,7,,8,U", {}),
        ("t,remark,TCE,remark,PCE\n1,<,5,,6\n2,,7,<,8", {}),
        ("t,TCE,PCE,PCE_flag,TCE qualifier\n1,5,6,,U\n2,7,8,U,", {}),
        ("t,TCE,a,PCE,b\n1,5,U,6,\n2,7,,8,U", {"qualifier_column": {"TCE": "a", "PCE": "b"}}),
    ],
)
def test_each_of_several_values_has_its_own_qualifier(read, text, options):
    table = read(text, "t", ["TCE", "PCE"], **options)
    assert (spelled(table, 0), spelled(table, 1)) == ("<5 7", "6 <8")


def test_coordinates_are_neither_qualified_nor_converted(read):
    text = "x,y,TCE,qualifier,unit\n1,10,5,U,ug/L\n2,20,7,,mg/L"
    with pytest.warns(UserWarning, match="converted to ug/L"):
        table = read(text, "x", ["y", "TCE"])
    assert (spelled(table, 0), spelled(table, 1)) == ("10 20", "<5 7000")


def test_the_default_unit_is_that_of_the_earliest_row(read):
    with pytest.warns(UserWarning, match="is converted to mg/L.*state unit"):
        table = read("day,result,unit\n10,800,ug/L\n0,0.8,mg/L")
    assert (table.values.tolist(), table.units) == ([[0.8], [0.8]], ("mg/L",))


def test_a_long_table_gives_a_column_for_each_series(read):
    table = read("well,t,c\nB,2,<1\nA,1,5\nb,1,7", "t", "c", by="well")
    assert table.names == ("B", "A")
    assert (spelled(table, 0), spelled(table, 1)) == ("nan 7 <1", "5 nan nan")
    assert table.lines.tolist() == [3, 4, 2]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t,c\n1,>100", {}, r'above a limit.*codes=\{ ">" = "value"'),
        ("t,c,qualifier\n1,100,>", {}, "above a limit"),
        ("t,c,qualifier\n1,5,K", {}, "line 2: the qualifier 'K'.*codes="),
        ("t,c,qualifier\n1,5,DUP", {}, "'DUP'.* is unknown"),
        ("t,c,flag\n1,5,K", {}, "'K'.* is unknown"),
        *((f"t,c,flag\n1,5,{u}", {}, "is unknown") for u in ("U1", "U F1", "^+ U")),
        ("t,c,note\n1,5,U1", {}, "is unknown"),
        ("t,c,Kennung\n1,5,U1\n2,7,", {}, "may qualify"),
        *(
            (f"t,c,{name}\n1,5,TCE\n1,7,PCE", {}, "several analytes")
            for name in ("PARLABEL", "ChemName", "determinand.label", "Contaminant", "CAS", "Test")
        ),
        ("t,c,parm_cd\n1,5,940\n1,7,618", {}, "several analytes"),
        ("t,c,CAS\n1,5,79016\n1,7,127184", {}, "several analytes"),
        ("t,c\n1,5\n2,absent", {}, "line 3: 'absent'.*missing=.*codes="),
        ("t,c\n1,5\n2,5 X", {}, r'codes=\{ "X"'),
        ("t,c\n1,5\n2,0.5-100", {}, "is not a number"),
        ("t,c,RL\n1,,0.5\n2,7,0.5", {}, "line 2 has a limit, but no result"),
        ("t,c,RL\n1,ND,low", {}, "the limit 'low'"),
        ("t,c,Kennung\n1,5,<\n2,7,", {}, 'qualifier_column="Kennung"'),
        ("t,result,Befund\n1,5,ND\n2,7,", {}, 'qualifier_column="Befund"'),
        ("t,pH,remark,TCE\n1,7,<,5", {"columns": "TCE"}, "may qualify"),
        ("t,result,qualifier,final\n1,5,U,5", {"columns": "final"}, "may qualify"),
        ("t,c,remarks\n1,,<0.5\n2,7,", {}, "as a remark, and no result"),
        ("1,5,U\n2,7,", {}, "qualifier_column=3"),
        ("t,TCE,PCE,qualifier\n1,5,6,U", {}, "may qualify"),
        ("t,t-DCE,PCE,qualifier\n1,5,6,U", {}, "may qualify"),
        ("t,Br,Cl,unit\n1,5,6,mg/L\n2,5,6,ug/L", {}, 'unit_column="unit"'),
        ("t,c,Einheit\n1,5,mg/L\n2,5,ug/L", {}, 'unit_column="Einheit"'),
        ("t,c,unit\n1,5,mg/L\n2,5,mmol/L", {}, "'mmol/L' cannot be converted to 'mg/L'"),
        ("t,c,unit\n1,5,mg/L as N\n2,5,mg/L as NO3", {}, "cannot be converted"),
        ("t,c,unit\n1,5,mg/L\n2,5,mg/kg", {}, "cannot be converted"),
        ("t,c,unit\n1,5,mg/L\n2,5,ppt", {}, "cannot be converted"),
        ("t,c,unit\n1,5,mg/L\n2,5,ug/L\n3,5,", {}, "line 4 has no unit"),
        ("t,c\n1,5", {"unit": "mg/L"}, "no unit to convert from"),
        ("t,c,analyte\n1,5,Br\n1,7,Cl", {}, '"analyte" holds several analytes: .Br., .Cl.'),
        ("t,c,sample fraction\n1,5,Total\n1,4,Dissolved", {}, "several fractions"),
        ("t,c\n1,5\n,6\n3,7", {}, 'line 3 has a value, but nothing in column "t"'),
        ("t,c,well\n1,5,A\n2,6,", {"by": "well"}, "line 3 has nothing in column 'well'"),
        ("t,c\n1,5", {"codes": {"K": "less"}}, 'must be "value", "below" or "missing"'),
        ("t,c,q\n1,5,U", {"qualifier_column": {"d": "q"}}, "not one of the value columns"),
        ("date,c\n44986,1", {}, "state time_unit"),
        ("date,c\n20230301,1", {"start": CALENDAR}, "%Y%m%d"),
        ("year,c\n2023.5,1", {"start": CALENDAR}, "write dates"),
        ("t,c\n44993,1", {"start": CALENDAR}, 'time_format="serial".*start=0'),
        (
            "d,t,c\n2023-03-01,8:00,1\n2023-03-01,,1\n2023-03-01,9:00,1",
            DAYS | {"time": (1, 2), "columns": 3},
            "line 3 has no clock time",
        ),
    ],
)
def test_what_is_ambiguous_stops_with_the_fix(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("text", "options", "times"),
    [
        ("date,c\n44986,1\n44993.5,1", DAYS, [0, 7.5]),
        ("t,c\n44986,1\n44993.5,1", DAYS, [0, 7.5]),
        ("Sample Date,c\n44987,1\n2023-03-04,1", {"start": CALENDAR}, [1, 3]),
        ("t,c\n44987,1", {"start": CALENDAR, "time_format": "serial"}, [1]),
        ("date,c\n44986,1\n44993,1", {"start": "first"}, [0, 7]),
        ("day,c\n0,1\n45000,1", {"start": CALENDAR}, [0, 45000]),
        ("t,c\n20000,1\n30000,1", {"start": CALENDAR}, [20000, 30000]),
        ("d,c,t\n44986,1,0.25\n44987,1,12:00\n44988,1,", DAYS | {"time": (1, 3)}, [0.25, 1.5, 2]),
        ("d,c,t\n2023-03-01 00:00:00,1,6:00\n2023-03-02,1,NA", DAYS | {"time": (1, 3)}, [0.25, 1]),
        (
            "d,c,t\n20230301,1,0600\n20230302,1,",
            DAYS | {"time": (1, 3), "time_format": "%Y%m%d %H%M"},
            [0.25, 1],
        ),
    ],
)
def test_date_serials_and_blank_clock_times(read, text, options, times):
    assert read(text, **options).times.tolist() == times


@pytest.mark.parametrize(
    ("heading", "days"),
    [
        *((name, 2) for name in ("time (h)", "Elapsed [hrs]", "time_h", "hours", "h")),
        ("t (hours since the spill)", 2),
        ("time in min", 1 / 30),
        ("weeks after start", 336),
        *((name, 48) for name in ("t", "y", "day", "day of year", "t (pore volumes)")),
    ],
)
def test_plain_times_are_converted_from_the_unit_in_their_heading(read, heading, days):
    assert read(f"{heading},c\n48,1", start=CALENDAR).times == pytest.approx([days])


def test_a_start_is_subtracted_before_times_are_converted(read):
    assert read("t,c\nh,mg/L\n48,1", start=CALENDAR).times.tolist() == [2]
    text = "t (s),c\n45000,1\n45120,1"
    assert read(text, start=44940, time_unit="min").times.tolist() == [1, 3]
    assert read(text).times.tolist() == [45000, 45120]
    assert read(text, start=CALENDAR).times[0] == pytest.approx(12.5 / 24)


@pytest.mark.parametrize("options", [{"day_first": False}, {"time_format": "%m/%d/%y"}])
@pytest.mark.parametrize(
    ("start", "years"), [(1960, [1958, 1965, 1972, 2015]), (2020, [1995, 2021, 2065])]
)
def test_years_of_two_digits_are_in_the_century_of_the_start(read, options, start, years):
    calendar = fd.Calendar(f"{start}-01-01", "d")
    table = read("".join(f"1/15/{y % 100},1\n" for y in years), start=calendar, **options)
    assert calendar.dates(table.times) == [dt.datetime(year, 1, 15) for year in years]


def test_a_random_report_reads_the_same_in_any_notation(read):
    rng = random.Random(0)
    notations = [
        lambda number: (f"<{number}", "", ""),
        lambda number: (f"ND<{number}", "", ""),
        lambda number: (f"{number} U", "", ""),
        lambda number: (number, "UJ", ""),
        lambda number: ("BDL", "", number),
        lambda number: ("", "U", number),
    ]
    for _ in range(60):
        separator, mark = rng.choice([(",", "."), (";", ","), ("\t", "."), ("\t", ",")])
        order, truth, rows = rng.sample(range(7), 7), [], []
        for day in rng.sample(range(400), rng.randint(2, 8)):
            value, is_below = rng.uniform(1, 9), rng.random() < 0.5
            unit, size = rng.choice([("µg/L", 1), ("mg/l", 1e3), ("NG/L", 1e-3)])
            number = f"{value / size:.12f}".replace(".", mark)
            cells = (
                rng.choice(notations)(number) if is_below else (number, rng.choice(["", "J"]), "")
            )
            date = rng.choice([dt.date(2023, 3, 1) + dt.timedelta(day), 44986 + day])
            rows += [[date, "TCE", unit, *cells, "x"], [date, "pH", "", "7", "", "", ""]]
            truth.append((day, value, is_below))
        header = ["date", "analyte", "units", "result", "qualifier", "RL", "lab"]
        text = "\n".join(separator.join(str(row[i]) for i in order) for row in [header, *rows])
        table = read(text, "date", "result", where={"analyte": "TCE"}, unit="ug/L", start=CALENDAR)
        found = np.column_stack([table.times, table.values, table.below_limit])
        np.testing.assert_allclose(found, sorted(truth), rtol=1e-9, err_msg=text)


@pytest.mark.parametrize("name", ["t-DCE", "t_1_2_DCE", "Z-DCE", "long-chain PFAS"])
def test_an_analyte_that_begins_like_a_coordinate_has_its_qualifier(read, name):
    table = read(f"t,TCE,qualifier,{name},qualifier\n1,5,,6,U\n2,5,U,7,", columns=name)
    assert spelled(table) == "<6 7"


@pytest.mark.parametrize("kind", ["Trip Blank", "TRIP_BLANK", "TripBlank", "Matrix spiked", "TB"])
def test_controls_are_left_out_however_they_are_spelt(read, kind):
    assert spelled(read(f"t,c,sample type\n1,5,N\n2,0,{kind}\n3,7,N")) == "5 7"


@pytest.mark.parametrize("kind", ["Unspiked", "SAMPLE_NON-SPIKED", "not spiked", "Blanket drain"])
def test_a_sample_that_only_sounds_like_a_control_is_kept(read, kind):
    assert spelled(read(f"t,c,sample type\n1,5,N\n2,6,{kind}\n3,7,N")) == "5 6 7"
