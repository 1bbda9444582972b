"""The ASCII grids of ESRI, GRASS and Surfer.

GDAL finds their place on the map. It would read 5.5D-04 as 5.5, and a word or a missing number as
0, so the numbers are read here.
"""

from __future__ import annotations

import math
import re
from pathlib import Path

import numpy as np

from fracdolfinx._errors import InputError
from fracdolfinx.sites._extras import rasterio

DRIVERS = {"AAIGrid", "GRASSASCIIGrid", "GSAG"}
_BLOCK = 2**16  # bytes; a window is read in whole blocks, and the header lies in the first
_SURFER = b"DSAA"
_HEADER = re.compile(
    rb"DSAA(\s+\S+){8}|(\s*(n(cols|rows)\s|[xy]ll\w+|cellsize|d[xy]\s|nodata\w*|\w+:)\s*\S+)*", re.I
)
_MARK = re.compile(rb"(?:nodata\w*|null:)\s*(\S+)", re.I)
_PLAIN = bytes.maketrans(b"dD,\x1a", b"ee. ")  # DOS ends a file with the last of these
_EXPONENT = re.compile(rb"(?<=[\d.])[dD](?=[+-]?\d)")
_LONG_EXPONENT = re.compile(rb"(?<=\d)(?=[+-]\d{3}$)")  # Fortran drops the letter, as in 5.77-105


class TextGrid:
    """Making one counts the file's numbers. They are converted only as they are needed."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as file:
            header = _HEADER.match(file.read(_BLOCK))[0]  # type: ignore[index]
            self._offsets, counts = [file.seek(len(header))], [0]
            while block := file.read(_BLOCK) + file.readline():
                self._offsets.append(file.tell())
                counts.append(len(block.translate(_PLAIN).split()))
        self._firsts = np.cumsum(counts)  # the number of each block's first value
        self._starts_south = header.startswith(_SURFER)
        self._mark = _number(mark[1].translate(_PLAIN)) if (mark := _MARK.search(header)) else None
        plain = _EXPONENT.sub(b"e", header) + b"\n0 0\n"
        with rasterio.MemoryFile(plain) as memory, memory.open() as empty:
            self.transform: rasterio.Affine = empty.transform
            self._rows, self._columns = empty.shape
        if self._firsts[-1] != self._rows * self._columns:
            raise InputError(
                f"{path} has {self._firsts[-1]:,} values, but its header asks for {self._rows:,} "
                f"rows of {self._columns:,}; give every pixel a value, with blanks between them"
            )

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        """Rows count from the north. A word, or the header's mark for no data, gives NaN."""
        if self._starts_south:
            rows = slice(self._rows - rows.stop, self._rows - rows.start)
        start, stop = rows.start * self._columns, rows.stop * self._columns
        first, last = np.searchsorted(self._firsts, [start + 1, stop]) - [1, 0]
        with self._path.open("rb") as file:
            file.seek(self._offsets[first])
            words = file.read(self._offsets[last] - self._offsets[first]).translate(_PLAIN).split()
        starts = np.arange(start, stop, self._columns) - self._firsts[first]
        values = np.array([_numbers(words[n + columns.start : n + columns.stop]) for n in starts])
        values[values == self._mark] = np.nan
        return values[::-1] if self._starts_south else values


def _numbers(words: list[bytes]) -> np.ndarray:
    try:
        return np.fromiter(map(float, words), float, len(words))
    except ValueError:
        return np.array([*map(_number, words)])


def _number(word: bytes) -> float:
    try:
        return float(_LONG_EXPONENT.sub(b"e", word))
    except ValueError:
        return math.nan
