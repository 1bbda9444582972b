"""Splitting a text file into cells."""

import csv
import re
from collections.abc import Callable, Iterator

from fracdolfinx._errors import InputError
from fracdolfinx._io.tables.cells import (
    CLOCK,
    DATE,
    MAX_CELLS,
    MAX_ROWS,
    Cell,
    RawTable,
    Row,
)
from fracdolfinx._io.tables.qualifiers import is_datum, is_result

#: In order of trust: commas and blanks also turn up inside numbers, dates and notes.
SEPARATORS = ("\t", ";", "|", ",", " ")

_LONGEST_LINE = 100_000
_TRAILING_CODES = ("U", "UJ", "J", "J+", "J-", "R")  # other letters may as well name a station
_WORD = re.compile(r'"([^"]*)"|((?:[<≤] )?[^ \t]+(?: [(\[][^()\[\]]{0,40}[)\]])?)')


def split_text(text: str, separator: str | None) -> RawTable:
    """Split the text at the separator, or at the one that its numbers suggest."""
    if re.match(r"\s*<(\?xml|!doctype|html|table)", text, re.IGNORECASE):
        raise InputError("this is an HTML or XML page; save it from a spreadsheet as CSV or xlsx")
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"the file has more lines than the limit of {MAX_ROWS:,}")
    lines = text.split("\n")
    if max(map(len, lines)) > _LONGEST_LINE:
        raise InputError(f"a line is longer than the limit of {_LONGEST_LINE:,} characters")
    separator = separator or _find_separator(lines)
    count = sum(len(line.split()) for line in lines) if separator == " " else text.count(separator)
    if count > MAX_CELLS:
        raise InputError(f"the file has more cells than the limit of {MAX_CELLS:,}")
    rows = _blank_separated(lines) if separator == " " else _delimited(lines, separator)
    return RawTable([row for row in rows if any(row.cells)], separator)


def _find_separator(lines: list[str]) -> str:
    filled = [line for line in lines if line.strip()]
    sample = [line[:1000] for line in filled[:: len(filled) // 300 + 1]]
    scores = {mark: sum(_holds_data(line, mark) for line in sample) for mark in SEPARATORS}
    if not any(scores.values()):
        scores = {mark: sum(mark in line.strip() for line in sample) for mark in SEPARATORS}
    return next(mark for mark in SEPARATORS if 2 * scores[mark] >= max(scores.values()))


def _holds_data(line: str, separator: str) -> bool:
    """Whether this separator finds a time and a value in the line."""
    if separator == " ":
        return sum(map(is_datum, _joined(_words(line), _continues_moment))) >= 2
    # In `1,5 2,5` the commas are decimal, but not in `30 Jan 2024,1`.
    if separator == "," and _holds_data(line, " ") and not DATE.fullmatch(line.split(",")[0]):
        words = [word for word in _words(line) if "," in str(word)]
        if all(is_result(word) and not str(word).endswith(",") for word in words):
            return False
    return sum(map(is_datum, _split_line(line, separator))) >= 2


def _split_line(line: str, separator: str) -> list[Cell]:
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _delimited(lines: list[str], separator: str) -> list[Row]:
    try:
        return list(_quoted_records(lines, separator))
    except csv.Error:  # A stray quotation mark must not swallow the lines after it.
        return [Row(number, _split_line(line, separator)) for number, line in enumerate(lines, 1)]


def _quoted_records(lines: list[str], separator: str) -> Iterator[Row]:
    """Rows whose quoted cells may run over several lines."""
    ended = (line + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=True)
    number = 1
    for cells in reader:
        if reader.line_num > number:
            inner = (line for cell in cells for line in cell.split("\n")[1:])
            if any(_holds_data(line, separator) for line in inner):
                raise csv.Error("rows of data inside quotation marks")
        yield Row(number, [cell.strip() for cell in cells])
        number = reader.line_num + 1


def _words(line: str) -> list[Cell]:
    """Split at blanks, but keep `"two words"`, `< 0.01` and `time (s)` whole."""
    return [(quoted or bare).strip() for quoted, bare in _WORD.findall(line)]


def _blank_separated(lines: list[str]) -> list[Row]:
    rows = [Row(number, _words(line)) for number, line in enumerate(lines, 1)]
    return _rejoined(_rejoined(rows, _continues_moment), _continues_result)


def _rejoined(rows: list[Row], continues: Callable[[str, str], bool]) -> list[Row]:
    """A date and its clock time, or `5.0 U`, are one cell, unless a header has a name for each."""
    first = next((row for row in rows if _joined(row.cells, continues) != row.cells), None)
    if first is None:
        return rows
    above = (row.cells for row in rows[max(0, first.line - 4) : first.line - 1])
    if any(len(cells) - (cells[:1] == ["#"]) == len(first.cells) for cells in above):
        return rows
    return [Row(row.line, _joined(row.cells, continues)) for row in rows]


def _joined(words: list[Cell], continues: Callable[[str, str], bool]) -> list[Cell]:
    joined: list[Cell] = []
    for word in map(str, words):
        if joined and continues(str(joined[-1]), word):
            joined[-1] = f"{joined[-1]} {word}"
        else:
            joined.append(word)
    return joined


def _continues_moment(cell: str, word: str) -> bool:
    is_clock = bool(CLOCK.fullmatch(word)) or word.upper() in ("AM", "PM")
    return is_clock and _is_whole_moment(f"{cell} {word}")


def _continues_result(cell: str, word: str) -> bool:
    return word in _TRAILING_CODES and is_result(cell)


def _is_whole_moment(text: str) -> bool:
    date = DATE.fullmatch(text)
    return bool(CLOCK.fullmatch((date["clock"] or "") if date else text))
