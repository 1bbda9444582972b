import csv
import datetime as dt
import random
import zipfile
from xml.sax.saxutils import escape

import numpy as np
import pytest

from fracdolfinx._io.encoding import decode
from fracdolfinx._io.tables import read_table, write_csv
from fracdolfinx._io.tables.cells import MAX_BYTES, MAX_ROWS
from fracdolfinx._io.tables.workbook import MAX_UNPACKED_BYTES

TIMES, VALUES = [0.5, 2.0, 1500.25], [0.125, -3.0, 1234.5]
CLEAN = "t,conc\n0.5,0.125\n2,-3\n1500.25,1234.5\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
# Plain; date; duration; clock time; days and hours; two East Asian dates.
FORMATS = (0, 22, 46, 20, 164, 31, 58)


@pytest.fixture
def read(tmp_path):
    def read(content, *columns, **options):
        path = tmp_path / "table.xls"  # The name says nothing of the format.
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, *columns, **options)

    return read


def workbook(path, **sheets):
    """Write a minimal xlsx file. A sheet is a list of rows, or the XML of its rows."""
    schemas = "http://schemas.openxmlformats.org"
    main = f'xmlns="{schemas}/spreadsheetml/2006/main"'
    relation = f"{schemas}/officeDocument/2006/relationships"

    def links(kind, *targets):
        items = "".join(
            f'<Relationship Id="r{n}" Type="{relation}/{kind}" Target="{target}"/>'
            for n, target in enumerate(targets, 1)
        )
        return (
            f'<Relationships xmlns="{schemas}/package/2006/relationships">{items}</Relationships>'
        )

    def cell(place, value):
        if isinstance(value, str):
            return f'<c r="{place}" t="inlineStr"><is><t>{escape(value)}</t></is></c>'
        style = {dt.datetime: 1, dt.timedelta: 2}.get(type(value), 0)
        if isinstance(value, tuple):
            value, style = value[0], FORMATS.index(value[1])
        elif style:
            since = value - dt.datetime(1899, 12, 30) if style == 1 else value
            value = since / dt.timedelta(days=1)
        return f'<c r="{place}" s="{style}"><v>{value}</v></c>'

    def xml(rows):
        return "".join(
            f'<row r="{n}">'
            + "".join(cell(f"{'ABCDEF'[i]}{n}", v) for i, v in enumerate(row) if v is not None)
            + "</row>"
            for n, row in enumerate(rows, 1)
        )

    tabs = "".join(
        f'<sheet name="{s}" sheetId="{n}" r:id="r{n}"/>' for n, s in enumerate(sheets, 1)
    )
    styles = "".join(f'<xf numFmtId="{code}"/>' for code in FORMATS)
    custom = '<numFmts><numFmt numFmtId="164" formatCode="d h:mm"/></numFmts>'
    targets = [f"worksheets/sheet{n + 1}.xml" for n in range(len(sheets))]
    parts = {
        "[Content_Types].xml": f'<Types xmlns="{schemas}/package/2006/content-types"/>',
        "_rels/.rels": links("officeDocument", "xl/workbook.xml"),
        "xl/_rels/workbook.xml.rels": links("worksheet", *targets),
        "xl/workbook.xml": f'<workbook {main} xmlns:r="{relation}">'
        f"<sheets>{tabs}</sheets></workbook>",
        "xl/styles.xml": f"<styleSheet {main}>{custom}<cellXfs>{styles}</cellXfs></styleSheet>",
    }
    for target, rows in zip(targets, sheets.values(), strict=True):
        body = rows if isinstance(rows, str) else xml(rows)
        parts[f"xl/{target}"] = f"<worksheet {main}><sheetData>{body}</sheetData></worksheet>"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return path


FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "blanks": CLEAN.replace(",", "   "),
    "bars": CLEAN.replace(",", " | "),
    "comma and blank": CLEAN.replace(",", ", "),
    "semicolons": GERMAN,
    "tabs, decimal commas": GERMAN.replace(";", "\t"),
    "blanks, decimal commas": GERMAN.replace(";", " "),
    "quoted decimal commas": 't,conc\n"0,5","0,125"\n2,-3\n"1500,25","1234,5"',
    "thousands": "t;conc\n0,5;0,125\n2;−3\n1.500,25;1\u202f234,5",
    "exponents": "t,conc\n5E-1,1.25D-1\n+2.,-3e0\n1500.25,1234.5",
    "old Mac": CLEAN.replace("\n", "\r"),
    "padded": CLEAN.replace("\n", ",,\r\n\r\n,,,\r\n") + "\0\0",
    "titles": "sep=,\nRun 4, sand\nInterval,10\n\n" + CLEAN,
    "units below": CLEAN.replace("conc", "conc\nh,mg/L"),
    "units above": ",[mg/L]\n" + CLEAN,
    "comment header": "# saved by NumPy\n# " + CLEAN.replace(",", " ") + "# 7 8\n",
    "notes": CLEAN.replace("2,-3", "pump off; on, again\n30 mg/L\n2,-3\n3,NA\n4,\nt,conc"),
    "stray quotes": 't,conc,note\n0.5,0.125,"\n2,-3,\n1500.25,1234.5,"\n',
    "open quote": 't,conc,note\n0.5,0.125,"cloudy\n2,-3,\n1500.25,1234.5,\n',
    "two-line note": 't,conc,note\n0.5,0.125,"a\n7 ml more"\n2,-3,\n1500.25,1234.5,\n',
    "unsorted": "t,conc\n1500.25,1234.5\n0.5,0.125\n2,-3",
    **{
        name: ("Säule µS\n" + GERMAN).encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-32", "cp1252")
    },
}


@pytest.mark.parametrize("columns", [(), ("T", ["Conc"])], ids=["numbers", "names"])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_clean_file(read, form, columns):
    table = read(FORMS[form], *columns)
    assert (table.times.tolist(), table.values[:, 0].tolist()) == (TIMES, VALUES)
    assert table.names == ("conc",)


def test_random_tables_read_back_exactly(read):
    rng = random.Random(0)
    for _ in range(150):
        separator, mark = rng.choice(",;\t| "), rng.choice(".,")
        width = rng.randint(2, 5)
        numbers = [
            [rng.gauss(0, 1) * 10 ** rng.randint(-8, 8) for _ in range(width)]
            for _ in range(rng.randint(1, 12))
        ]
        spell = ('"{}"' if separator == mark or rng.random() < 0.2 else "{}").format
        lines = [separator.join(spell(x).replace(".", mark) for x in row) for row in numbers]
        lines.insert(rng.randint(0, len(lines)), rng.choice(["", "refilled", "a, b; c"]))
        lines.insert(0, separator.join("vwxyz"[:width]))
        text = rng.choice(["\n", "\r\n"]).join(lines)
        table = read(text.encode(rng.choice(["utf-8", "utf-16"])), 1, range(2, width + 1))
        assert np.column_stack([table.times, table.values]).tolist() == sorted(numbers), text


def test_gaps_limits_repeats_and_the_report(read):
    text = "Run 1\nt,a,b\n2,<0.01,NA\n\n1,5,< 2\nflushed\n2,,7\n3,n.a.,#DIV/0!\n,1,1\n"
    table = read(text, "t", ["a", "b"])
    assert table.times.tolist() == [1, 2, 2]
    assert table.lines.tolist() == [5, 3, 7]
    np.testing.assert_array_equal(table.values, [[5, 2], [0.01, np.nan], [np.nan, 7]])
    assert table.below_limit.tolist() == [[False, True], [True, False], [False, False]]
    assert table.left_out == (
        (1, "above the header"),
        (6, "not a time: 'flushed'"),
        (8, "no value: 'n.a.', '#DIV/0!'"),
        (9, "no time"),
    )


MERGED = "w,t,c\nA,1,3\n,2,4\nB,1,30\n"
STATIONS = "station,depth,t,c\nA,1.0,1,10\nB,1.0,1,20\na ,2,2,30\nTotal,,4,60\n"


@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        ("1,10\n2,20", {}, [10, 20]),
        ("t,10,20\n1,5,6\n2,7,8", {"columns": "20"}, [6, 8]),
        ("T,t,c\n9,1,5\n8,2,6", {"time": "t", "columns": 3}, [5, 6]),
        ("time (s) EC [µS]\n1 5\n2 6", {"time": "Time", "columns": "ec"}, [5, 6]),
        ("Time,12:00\nc,time\n5,1\n6,2", {"time": "time", "columns": 1}, [5, 6]),
        ("t,c\n1,5\nRun 2 10,7\n2,6\n\nt,c\n1,8", {}, [5, 8, 6]),
        ("t,c,d\nStart, pump on\n1,5,0", {}, [5]),
        ("0,100\nt,c\n1,5\n2,6", {}, [5, 6]),
        ("1,5\n2,6\npump,off\n3,7\n4,8\n5,9", {}, [5, 6, 7, 8, 9]),
        ("t c\n1 5\n2\n3 < 6 cloudy", {}, [5, 6]),
        (STATIONS, {"time": 3, "columns": 4}, [10, 20, 30]),
        (STATIONS, {"time": 3, "columns": 4, "where": {"Station": "A"}}, [10, 30]),
        (STATIONS, {"time": 3, "columns": 4, "where": {1: ["A", "B"], "depth": 1}}, [10, 20]),
        ("t,c\n1,1.234\n2,2.345", {}, [1.234, 2.345]),
        ("t;c\n1;1,234\n2;0,5", {}, [1.234, 0.5]),
        ("t;c\n1,5;1,234\n2;5", {}, [1.234, 5]),
        ("t;c\n1;1,234\n2;2,345.5", {}, [1234, 2345.5]),
        ('t,c\n1,"1,200"\n2,3.5', {}, [1200, 3.5]),
        ("t;c\n1;1.200\n2;3,5", {}, [1200, 3.5]),
        (MERGED, {"time": 2, "columns": 3, "where": {1: "B"}}, [30]),
        (MERGED, {"time": 2, "columns": 3, "where": {1: "A"}, "missing": [""]}, [3]),
        ("t;c\n1;1,234", {"decimal": "."}, [1234]),
        ("t;c\n1;1,234", {"decimal": ","}, [1.234]),
        ("t,c\n1,-9999.0\n2,>50\n3,4", {"missing": [-9999, ">50"]}, [4]),
        ("t,c\n1,-9999", {"missing": []}, [-9999]),
        ("t,c\n1,-1999\n2,-1870\n3,-0.999", {}, [-1999, -1870, -0.999]),
        ("t,c\n1,5,0", {"separator": ","}, [5]),
        ("t;stężenie\n1;5".encode("cp1250"), {"columns": "STĘŻENIE", "encoding": "cp1250"}, [5]),
        ("t;c\n1;5".encode("utf-16-le"), {"encoding": "utf-16-le"}, [5]),
        ("Время;Бром\n1;0,5".encode("cp1251"), {}, [0.5]),
    ],
)
def test_values(read, text, options, values):
    assert read(text, **options).values[:, 0].tolist() == values


def series(*times):
    return "t;c\n" + "".join(f"{time};1\n" for time in times)


def zoned(summer, winter):
    rows = [("01:00", summer), ("01:30", summer), ("01:00", winter), ("01:30", winter)]
    return "t,c,tz_cd\n" + "".join(f"2023-11-05 {clock},1,{zone}\n" for clock, zone in rows)


HOURS = {"start": "first", "time_unit": "h"}


@pytest.mark.parametrize(
    ("text", "options", "times"),
    [
        (series("2024-02-28T12:00", "2024/03/01"), {"start": dt.date(2024, 2, 28)}, [12, 48]),
        (series("01/02/2024", "13/02/2024"), {"start": "31/01/2024"}, [24, 312]),
        (series("1/12/2024 12:30 AM", "1/13/2024 1:00:00 PM"), {}, [0, 36.5]),
        (series("01/02/24", "02/02/24"), {"day_first": True}, [0, 24]),
        (series("01/02/24", "02/02/24"), {"day_first": False}, [0, 31 * 24]),
        (series("01.02.2024 06:00", "02.02.2024 06:00"), {"start": "2024-02-01"}, [6, 30]),
        (series("31 Jan 2024", "Feb 1, 2024 6:00", "02-FEB-24"), {}, [0, 30, 48]),
        (series("2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00"), {}, [0, 1]),
        (zoned("EDT", "EST"), {}, [0, 0.5, 1, 1.5]),
        (zoned("+10:30", "+9:30"), {"start": "2023-11-05"}, [1, 1.5, 2, 2.5]),
        (zoned("MESZ", "MEZ").replace("tz_cd", "Zeitzone"), {}, [0, 0.5, 1, 1.5]),
        (zoned("EDT", "EST").replace("t,c", "t UTC,c"), {}, [0, 0, 0.5, 0.5]),
        (zoned("EDT", "EST").replace("tz_cd", "lab_tz"), {}, [0, 0, 0.5, 0.5]),
        ("date,Tz\n30 Jan 2024,11\n31 Jan 2024,12", {}, [0, 24]),
        (zoned("A", "B").replace("tz_cd", "zone"), {}, [0, 0, 0.5, 0.5]),
        (series("10:30", "9:00"), {"start": dt.time(8)}, [1, 2.5]),
        (series("0:00:01,5", "48:00:00"), {"start": 0, "time_unit": "s"}, [1.5, 172800]),
        (series("23:00", "01:00"), {"overnight": True}, [0, 2]),
        (series("23:00", "01:00"), {"overnight": False}, [0, 22]),
        (series("01:00", "02:00"), {"start": "23:00", "overnight": True}, [2, 3]),
        (series("01:30", "59:00"), {"time_format": "%M:%S", "time_unit": "s"}, [0, 3450]),
        (series("20240131", "20240201"), {"time_format": "%Y%m%d"}, [0, 24]),
        ("t c\n2024-01-01 10:00 5\n2024-01-02 11:00 6", {}, [0, 25]),
        ("d t c\n2024-01-01 10:00 5\n2024-01-02 11:00 6", {"time": (1, 2), "columns": 3}, [0, 25]),
        (series(12, 15), {"start": 10, "time_unit": None}, [2, 5]),
    ],
)
def test_times(read, text, options, times):
    assert read(text, **HOURS | options).times.tolist() == times


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t;c\n1;1,234", {}, "line 2: '1,234' is ambiguous.*decimal="),
        ("t;c\n1;1.234", {}, "ambiguous"),
        ("t\tc\n0,5\t1.234", {}, "ambiguous"),
        ("t\tc\n1\t0.5\n2\t1,234\n3\t0,5", {}, "ambiguous"),
        (series("1/15/65", "2/15/72"), HOURS | {"day_first": False}, "1972 and 2065"),
        (MERGED, {"time": 2, "columns": 3, "where": {1: "A"}}, 'line 3 has nothing in column "w"'),
        ("t;c\n1;0.5", {"decimal": ","}, "not a number with decimal"),
        ("t,c\n1,5,2,5", {}, "both separators and decimal marks"),
        ("t,c\n1,2\n2,2,5\n3,4", {}, "line 3 has 3 cells"),
        ("t a b\n1 2 3\n2 4\n3 5 6", {}, "line 3 has 2 of 3 cells"),
        ("t c\n1 0.5 7\n2 0.6 8", {"time": "t"}, "2 names for 3 columns"),
        ("run time c\n1 5\n2 6", {"columns": "time"}, "3 names for 2 columns"),
        ("t,c\n1,5\n2,6\n\nstandard,reading\n0,300", {}, "line 5 seems to start a second table"),
        ("t,c\n1,5\nc,t\n6,2", {}, "second table"),
        ("t,c\n1,5\n2,1O.5", {}, "line 3: '1O.5' is not a number"),
        ("t,c\n1,5\n2..5,6", {}, "line 3: '2..5' is not a time"),
        ("t,c\n1,-9999", {}, "missing="),
        ("t,c\n1,300\n2,-7999\n3,-7999", {}, r"line 3: .*missing=\[-7999\]"),
        ("t;c\n1;3\n2;-99,99", {}, "mark for no value"),
        ("t,c\n1,3\n2,-9999\n3,-6999.0", {"missing": -9999}, "line 4: -6999 looks"),
        (zoned("-240", "-300"), HOURS, "time zone in column"),
        ("t,c\n1,3\n2,-999.25", {}, "mark for no value"),
        ("t,c\n1,3\n2,-3.4028235e38", {}, "mark for no value"),
        (zoned("IST", "IDT"), HOURS, "time zone in column 'tz_cd' changes"),
        ("Время;Бром\n1;0,1".encode("cp1251"), {"columns": "Бром"}, "state encoding"),
        ("czas;stężenie\n1;5\n2;6".encode("cp1250"), {"columns": "stężenie"}, "state encoding"),
        ("時間;濃度\n1;5\n2;6".encode("shift_jis"), {"columns": "濃度"}, "state encoding"),
        (CLEAN.encode("utf-16-le"), {}, "state encoding.*utf-16-le"),
        ("t,c\n1,1e999", {}, "too large"),
        (CLEAN, {"columns": "konc"}, "did you mean 'conc'"),
        ("t,c,c\n1,2,3", {"columns": "c"}, "columns 2 and 3"),
        ("t,a,b\n1,2,\n", {"columns": (2, 3)}, "'b' holds no number"),
        (CLEAN, {"columns": 3}, "no column 3"),
        (CLEAN, {"time": 0}, "numbered from 1"),
        (CLEAN, {"sheet": "a"}, "no sheets"),
        (CLEAN, {"time_unit": "h"}, "not converted"),
        (CLEAN, {"start": "2024-01-01"}, "start must be a number"),
        (STATIONS, {"time": 3, "columns": 4, "where": {"station": "C"}}, "holds 'A', 'B'"),
        (series("2024-01-01"), {}, "state time_unit.*start"),
        (series("2024-01-01"), HOURS | {"time_unit": "m"}, "time_unit must be"),
        (series("2024-01-01"), HOURS | {"start": "10:00"}, "must be a date"),
        (series("2024-01-01"), HOURS | {"start": "01/02/2024"}, "ambiguous"),
        (series("01/02/2024", "02/02/2024"), HOURS, "day_first"),
        (series("24-01-13"), HOURS, "day_first"),
        (series("13/01/2024", "01/13/2024"), HOURS, "cannot read the time"),
        (series("2023-02-29"), HOURS, "line 2: cannot read the time"),
        (series("2024-01-01", "10:00"), HOURS, "differ in kind"),
        (series("2024-01-01", 45000), HOURS, "use one kind"),
        (series("23:00", "01:00"), HOURS, "overnight"),
        (series("01:30"), HOURS | {"time_unit": "s"}, "%M:%S"),
        ("", {}, "empty"),
        ("t,c\n", {}, "no row has"),
        ("<html><table>", {}, "HTML"),
        (b"\x89PNG\0\0\0\rIHDR", {}, "binary"),
        (b"PK\x03\x04 cut short", {}, "damaged"),
        (b"\xd0\xcf\x11\xe0 cut short", {}, "does not open as a workbook"),
        pytest.param("\n" * (MAX_ROWS + 1), {}, "more lines than the limit", id="many lines"),
        pytest.param("1," * 60_000, {}, "longer than the limit", id="long line"),
    ],
)
def test_refusals_name_the_cause(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_damaged_text_gives_a_table_or_a_value_error(read):
    rng = random.Random(1)
    samples = [CLEAN, GERMAN, STATIONS, series("2024-01-01 10:00", "13/02/2024 1:00 PM")]
    outcomes = set()
    for _ in range(600):
        letters = list(rng.choice(samples))
        for _ in range(3):
            letters[rng.randrange(len(letters))] = rng.choice(',;."\n\t <-:/e9#é')
        try:
            table = read("".join(letters), **rng.choice([{}, HOURS, {"time": "t"}]))
            outcomes.add(bool(np.isfinite(table.values).all()))
        except ValueError as error:
            outcomes.add(str(error).count("table.xls: ") == 1 and "refused")
    assert outcomes == {True, "refused"}


def test_missing_and_oversized_files(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        read_table(tmp_path / "absent")
    with pytest.raises(ValueError, match="folder"):
        read_table(tmp_path)
    with (tmp_path / "big").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 50 MB"):
        read_table(tmp_path / "big")


def test_a_workbook_gives_the_sheet_that_fits(tmp_path):
    curve = [[], ["Run 4"], ["t", "conc"], [0.5, "0,125"], [2, -3], [9, None], [1500.25, 1234.5]]
    path = workbook(tmp_path / "a.csv", About=[["Site", "Elm"], [1, 2]], Curve=curve, Empty=[])
    for table in (read_table(path), read_table(path, "T", "Conc"), read_table(path, sheet=2)):
        assert (table.times.tolist(), table.values[:, 0].tolist()) == (TIMES, VALUES)
        assert table.left_out == ((2, "above the header"), (6, "no value"))
    path = workbook(tmp_path / "b", One=curve, Two=[[1, 7], [2, 8]])
    assert read_table(path, sheet="two").values.tolist() == [[7], [8]]
    for sheet in (None, "Three"):
        with pytest.raises(ValueError, match="'One', 'Two'"):
            read_table(path, sheet=sheet)


def test_dates_and_durations_in_a_workbook(tmp_path):
    start, hour = dt.datetime(2024, 1, 2), dt.timedelta(hours=1)
    path = workbook(tmp_path / "a", S=[[start + n * hour, n * hour, 1] for n in (0, 1.5, 30)])
    assert read_table(path, 1, 3, start=start, time_unit="h").times.tolist() == [0, 1.5, 30]
    assert read_table(path, 2, 3, start=0, time_unit="min").times.tolist() == [0, 90, 1800]


@pytest.mark.parametrize(
    ("days", "style", "start", "hours"),
    [
        ([0, 1 / 24, -1 / 24], 20, 0, [-1, 0, 1]),
        ([-1.5, 0.25], 46, 0, [-36, 6]),
        ([58, 59, 60, 61], 164, "first", [0, 24, 48, 72]),
        ([0.5, 70, 400], 164, 0, [12, 1680, 9600]),
        ([45352, 45353.5], 31, "2024-03-01", [0, 36]),
        ([45352, 45353], 58, "2024-02-29", [24, 48]),
        ([45352.25, 45353.25], 20, "2024-03-01", [6, 30]),
    ],
)
def test_times_that_a_workbook_shows_as_something_else(tmp_path, days, style, start, hours):
    path = workbook(tmp_path / "a", S=[["t", "c"], *([(day, style), 1] for day in days)])
    assert read_table(path, start=start, time_unit="h").times.tolist() == hours


def test_newer_errors_are_no_value(tmp_path):
    cells = ["><v>1", ' t="e"><v>#SPILL!', ' t="e"><v>#GETTING_DATA', "><v>4"]
    rows = (
        f'<row><c r="A{n}"><v>{n}</v></c><c r="B{n}"{c}</v></c></row>'
        for n, c in enumerate(cells, 1)
    )
    table = read_table(workbook(tmp_path / "a", S="".join(rows)))
    assert (table.times.tolist(), len(table.left_out)) == ([1, 4], 2)


@pytest.mark.parametrize("title", [[], ["Run 4"]])
def test_a_table_that_does_not_start_in_the_corner(tmp_path, title):
    rows = [title, [], *([None, None, *row] for row in (["t", "c"], [1, 5], [2, 6]))]
    path = workbook(tmp_path / "a", S=rows)
    for columns in (("t", "c"), (3, 4)):
        table = read_table(path, *columns)
        assert (table.values.tolist(), table.lines.tolist()) == ([[5], [6]], [4, 5])
    with pytest.raises(ValueError, match="this table starts in column 3"):
        read_table(path)


@pytest.mark.parametrize("corner", ["XFD1048576", "K1000000"])
def test_a_stray_cell_in_a_far_corner_is_refused(tmp_path, corner):
    rows = f'<row><c r="A1"><v>1</v></c></row><row><c r="{corner}"><v>1</v></c></row>'
    with pytest.raises(ValueError, match="limit of 10,000,000 cells"):
        read_table(workbook(tmp_path / "a", S=rows))


def test_a_small_workbook_that_unpacks_to_a_huge_one_is_refused(tmp_path):
    path = workbook(tmp_path / "a", S=[[1, 2]])
    with (
        zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("xl/sharedStrings.xml", "w") as member,
    ):
        for _ in range(MAX_UNPACKED_BYTES // 10**6 + 1):
            member.write(b" " * 10**6)
    with pytest.raises(ValueError, match="unpacks to 251 MB"):
        read_table(path)


@pytest.mark.parametrize(
    ("name", "time", "column", "rows", "peak", "at"),
    [
        ("loggers/lysimeter_bromide.csv", "day", "Br", 247, 0.568, 146),
        ("loggers/lysimeter_bromide.csv", 1, 2, 247, 0.568, 146),
        ("loggers/reactor_inlet_outlet.csv", "Time", 5, 2056, 22, 70.148),
        ("loggers/procoda_red_dye.xls", 1, 2, 167, 32.80, 0.686245),
        ("loggers/stream_salt_workbook.xls", 1, 2, 868, 443, 265),
    ],
)
def test_real_logger_files(shared, name, time, column, rows, peak, at):
    table = read_table(shared / "data" / name, time, column)
    assert table.values.shape == (rows, 1)
    assert table.values.max() == pytest.approx(peak, rel=2e-4)
    assert table.times[table.values.argmax()] == pytest.approx(at, rel=1e-5)


def test_real_timestamps_agree_with_the_loggers_own_seconds(shared):
    path = shared / "data/loggers/reactor_inlet_outlet.csv"
    seconds = read_table(path, "Time", (5, 6), start="first")
    stamped = read_table(path, "Timestamp", (5, 6), start="first", time_unit="s")
    np.testing.assert_array_equal(stamped.values, seconds.values)
    np.testing.assert_allclose(stamped.times, seconds.times, atol=0.1)


@pytest.mark.parametrize("name", ["sand_column.csv", "tritium_column.csv"])
def test_real_columns(shared, name):
    table = read_table(shared / "data" / name, "t", "conc")
    expected = np.loadtxt(shared / "data" / name, delimiter=",", skiprows=1)
    np.testing.assert_array_equal(np.column_stack([table.times, table.values]), expected)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize(
    "text", ["# Débit à 2 €\n", "°C;µS/cm;‰\n", 'µ = 1\nencoding = "cp1252"\n']
)
def test_decode(text, encoding):
    assert decode(text.replace("\n", "\r\n").encode(encoding)) == text


def test_mathematics_in_utf8_is_kept():
    text = "# ∇·(D∇u) ≤ ∇·(D∇u)\nθ = 0.5\n"
    assert decode(text.encode()) == decode(text.encode("utf-8-sig"), "cp1250") == text


def test_written_numbers_read_back_exactly(tmp_path):
    rows = np.random.default_rng(0).normal(size=(20, 3)) * [1, 1e-300, 1e300]
    rows = rows[rows[:, 0].argsort()]
    write_csv(tmp_path / "a.csv", ["t", 'well "1", deep', "débit"], rows)
    table = read_table(tmp_path / "a.csv", "t", ['well "1", deep', "débit"])
    np.testing.assert_array_equal(np.column_stack([table.times, table.values]), rows)


def test_written_text_is_never_a_formula(tmp_path):
    names = ["=1+1", "+a", "-a", "@a", " =a", "\t=a", "a;=1", "a\r=1", "a-b"]
    write_csv(tmp_path / "a.csv", names, [names])
    for delimiter in ",;\t":
        with (tmp_path / "a.csv").open(newline="") as file:
            cells = [cell for row in csv.reader(file, delimiter=delimiter) for cell in row]
        assert not any(cell.strip().startswith(tuple("=+-@")) for cell in cells)
    assert (tmp_path / "a.csv").read_text().endswith(",a-b\n")


def test_a_failed_write_leaves_the_earlier_file(tmp_path):
    write_csv(tmp_path / "a.csv", ["n", "c"], [[1, -0.5], [2, None]])
    with pytest.raises(ValueError, match="row 2 has 1 cells"):
        write_csv(tmp_path / "a.csv", ["n", "c"], [[3, 4], [5]])
    assert [path.read_text() for path in tmp_path.iterdir()] == ["n,c\n1,-0.5\n2,\n"]
