"""A program that turns the workbook on its standard input into JSON.

It runs as a process of its own, and imports nothing from the package so that it starts at once.
"""

import contextlib
import datetime
import io
import json
import sys
from typing import Any


def _limit_memory(size: int) -> None:
    with contextlib.suppress(ImportError, ValueError, OSError):  # Not every system allows it.
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (size, size))


def _cell(value: Any) -> str | float:
    if type(value) in (int, float):
        return float(value)
    if isinstance(value, datetime.timedelta) and value.days >= 0:
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(value).strip()


def _sheets(data: bytes, max_cells: int) -> list[tuple[str, bool, list[list[str | float]]]]:
    import python_calamine as calamine

    book, sheets = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data)), []
    for about in book.sheets_metadata:
        if about.typ != calamine.SheetTypeEnum.WorkSheet:
            continue
        sheet = book.get_sheet_by_name(about.name)
        last_row, last_column = sheet.end or (0, 0)
        max_cells -= (last_row + 1) * (last_column + 1)
        if max_cells < 0:
            raise MemoryError
        rows = [list(map(_cell, row)) for row in sheet.to_python(skip_empty_area=False)]
        sheets.append((about.name, about.visible == calamine.SheetVisibleEnum.Visible, rows))
    return sheets


if __name__ == "__main__":
    _limit_memory(int(sys.argv[1]))
    sys.stdout.write(json.dumps(_sheets(sys.stdin.buffer.read(), int(sys.argv[2]))))
