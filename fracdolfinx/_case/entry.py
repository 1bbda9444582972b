"""The values of a case file, each knowing its key, so that a mistake can be pointed at."""

from __future__ import annotations

import datetime as dt
import json
import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fracdolfinx._errors import UNREADABLE, InputError, InputTypeError
from fracdolfinx._io.encoding import decode

MAX_BYTES = 5_000_000
MAX_DEPTH = 20


class CaseError(InputError):
    """A mistake in a case file: the file, the key, and what is wrong with how to fix it."""

    def __init__(self, file: Path | str, key: str, fix: str) -> None:
        super().__init__(file, key, fix)
        self.file, self.key, self.fix = file, key, fix

    def __str__(self) -> str:
        return ": ".join(filter(None, [str(self.file), self.key, self.fix]))


@dataclass(frozen=True)
class Entry:
    """A raw value and its place, which its errors name."""

    value: Any
    file: Path
    key: str = ""

    def error(self, fix: str) -> CaseError:
        return CaseError(self.file, self.key, fix)

    @contextmanager
    def blame(self) -> Iterator[None]:
        """Report the block's complaints about its input as mistakes at this key."""
        try:
            yield
        except CaseError:
            raise
        except (InputError, InputTypeError, *UNREADABLE) as error:
            raise self.error(str(error)) from error

    def child(self, name: str, default: Any = None) -> Entry:
        """The entry under this table's key ``name``, with ``default`` if there is none."""
        spelled = name if re.fullmatch(r"[\w-]+", name) else json.dumps(name, ensure_ascii=False)
        value = self.value.get(name, default) if isinstance(self.value, dict) else default
        return Entry(value, self.file, f"{self.key}.{spelled}" if self.key else spelled)

    def named(self) -> dict[str, Entry]:
        """A table whose keys the user chooses."""
        if not isinstance(self.value, dict):
            raise self.expected("a table of key = value pairs")
        return {name: self.child(name) for name in self.value}

    def items(self, length: int | None = None) -> list[Entry]:
        """A list, counted from 1 in messages. A plain value stands for a list of one."""
        items = [self]
        if isinstance(self.value, list):
            items = [Entry(v, self.file, f"{self.key}[{n}]") for n, v in enumerate(self.value, 1)]
        if length not in (None, len(items)):
            raise self.expected("one value" if length == 1 else f"a list of {length} values")
        return items

    def path(self) -> Path:
        """A path from the case file's folder, with the separators of any system."""
        return self.file.parent / str(self.value).replace("\\", "/")

    def expected(self, what: str) -> CaseError:
        spelled = json.dumps(self.value, ensure_ascii=False, default=str)
        return self.error(f"expected {what}, not {spelled[:80]}")


def read_text(path: Path) -> str:
    if not path.exists():
        raise CaseError(path, "", "there is no such case file; `fracdolfinx new` writes one")
    with Entry(None, path).blame(), path.open("rb") as file:
        if len(data := file.read(MAX_BYTES + 1)) > MAX_BYTES:
            raise InputError(f"a case file may have {MAX_BYTES:,} bytes; put tables in own files")
        return decode(data)


def parse_document(text: str, path: Path) -> Entry:
    try:
        document = _plain(tomllib.loads(text), MAX_DEPTH)
    except RecursionError:
        raise CaseError(path, "", f"lists and tables may nest {MAX_DEPTH} deep") from None
    except ValueError as error:
        raise CaseError(path, "", f"not valid TOML: {error}{_syntax_advice(text, error)}") from None
    return Entry(document, path)


def _plain(value: Any, levels: int) -> Any:
    """With dates as text, so that they mean the same with and without quotes."""
    if not isinstance(value, Mapping | list):
        return str(value) if isinstance(value, dt.date) else value
    if levels < 0:
        raise RecursionError
    if isinstance(value, list):
        return [_plain(part, levels - 1) for part in value]
    return {name: _plain(part, levels - 1) for name, part in value.items()}


def _syntax_advice(text: str, error: ValueError) -> str:
    if not (found := re.search(r"at line (\d+)", str(error))):
        return "; close every bracket and quote"
    raw = text.split("\n")[int(found[1]) - 1]
    line = raw.strip(" \t")
    if odd := re.search(r"[^\S \t]|[\u200b-\u200d]", raw):
        name = unicodedata.name(odd[0], "control character").lower()
        name = "non-breaking space" if "no-break" in name else name
        advice = f"it holds a {name} (U+{ord(odd[0]):04X}); type a plain space in its place"
    elif "\\" in line:
        advice = "write paths with / in place of \\"
    elif re.search(r"twice|overwrite", str(error)):
        advice = "give each key once; repeated tables take double brackets, as [[boundary]]"
    else:
        advice = 'text and expressions need straight quotes ("), and numbers look like 0.5'
    return f" in {line[:80]!r}; {advice}"
