"""The sheets of a workbook, read within limits."""

import io
import json
import subprocess
import sys
import zipfile
from pathlib import Path
from typing import NamedTuple

from fracdolfinx._errors import InputError
from fracdolfinx._io.tables.cells import MAX_CELLS, RawTable, Row

MAX_UNPACKED_BYTES = 250_000_000
_MAX_MEMORY = 2_000_000_000
_MAX_SECONDS = 120

_ZIP, _COMPOUND_FILE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_ADVICE = "save the sheet that you need as CSV"


class Sheet(NamedTuple):
    """One worksheet."""

    name: str
    visible: bool
    grid: RawTable


def is_workbook(data: bytes) -> bool:
    """Whether the bytes begin as an xlsx, xlsb, ods or xls file does."""
    return data.startswith((_ZIP, _COMPOUND_FILE))


def read_sheets(data: bytes) -> list[Sheet]:
    """All worksheets, in order."""
    if data.startswith(_ZIP):
        _check_archive(data)
    sheets = []
    for name, visible, table in json.loads(_unpack(data)):
        rows = [Row(line, cells) for line, cells in enumerate(table, 1) if set(cells) - {""}]
        sheets.append(Sheet(name, visible, RawTable(rows)))
    return sheets


def _check_archive(data: bytes) -> None:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
    except (zipfile.BadZipFile, RuntimeError):
        raise InputError("the workbook is damaged or cut short; save it again") from None
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"the workbook unpacks to {size / 1e6:.0f} MB, past the limit of "
            f"{MAX_UNPACKED_BYTES / 1e6:.0f} MB; {_ADVICE}"
        )


def _unpack(data: bytes) -> bytes:
    """Run calamine in a process with capped memory.

    It allocates a sheet's whole rectangle, so one stray cell in a far corner of a tiny file
    asks for hundreds of gigabytes. That aborts the process, and cannot be caught within it.
    """
    program = str(Path(__file__).with_name("unpack.py"))
    command = [sys.executable, "-P", program, str(_MAX_MEMORY), str(MAX_CELLS)]
    try:
        run = subprocess.run(command, input=data, capture_output=True, timeout=_MAX_SECONDS)
    except subprocess.TimeoutExpired:
        raise InputError(f"the workbook takes over {_MAX_SECONDS} s to open; {_ADVICE}") from None
    if run.returncode == 0:
        return run.stdout
    complaint = run.stderr.decode(errors="replace").strip()
    if "MemoryError" in complaint or "memory allocation" in complaint:
        raise InputError(
            f"the workbook passes the limit of {MAX_CELLS:,} cells (empty ones between others "
            f"count) or {_MAX_MEMORY / 1e9:.0f} GB of memory; delete stray cells, or {_ADVICE}"
        )
    cause = complaint.rpartition("\n")[2].split(": ", 1)[-1]
    raise InputError(f"the file does not open as a workbook ({cause:.200}); {_ADVICE}")
