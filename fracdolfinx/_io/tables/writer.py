"""CSV files that keep every digit and are safe to open in a spreadsheet."""

import csv
import numbers
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from fracdolfinx._errors import InputError
from fracdolfinx._io.drafts import drafting, publish

# A spreadsheet set to another separator starts a new cell after a semicolon or a tab.
_FORMULA_START = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[-=+@＝＋－＠])""")


def write_csv(
    path: str | os.PathLike[str], header: Sequence[str], rows: Iterable[Iterable[Any]]
) -> None:
    """Write a UTF-8 table. An earlier file is replaced only once the new one is whole.

    Args:
        path: The file to write.
        header: The names of the columns.
        rows: Numbers, which read back exactly; None, for an empty cell; or text. Text that a
            spreadsheet would take for a formula gets an apostrophe in front, as names do.
    """
    with drafting(Path(path)) as folder:
        draft = folder / "table.csv"
        with draft.open("x", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(map(_spell, header))
            for number, row in enumerate(rows, 1):
                cells = list(map(_spell, row))
                if len(cells) != len(header):
                    raise InputError(f"row {number} has {len(cells)} cells, not {len(header)}")
                writer.writerow(cells)
        publish(draft, Path(path))


def _spell(cell: Any) -> str:
    if cell is None:
        return ""
    if isinstance(cell, str):
        return _FORMULA_START.sub(r"\1'", cell.replace("\r", "\n"))
    return str(int(cell)) if isinstance(cell, numbers.Integral) else repr(float(cell))


def distinct_columns(fixed: Iterable[str], **chosen: Iterable[str]) -> dict[tuple[str, str], str]:
    """The column for each kind and name that a user has chosen, beside some fixed columns.

    A name that is taken gets its kind in front, as ``flux:left`` has.
    """
    wanted = [(kind, name) for kind, names in chosen.items() for name in names]
    taken, names, columns = set(fixed), {name for _, name in wanted}, {}
    for kind, name in wanted:
        column = name
        while column in taken or (column != name and column in names):
            column = f"{kind}:{column}"
        taken.add(column)
        columns[kind, name] = column
    return columns
