"""The words and codes with which laboratories qualify a result, as in `ND<0.5` and `3.2 J`."""

import re
from collections.abc import Mapping
from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple

from fracdolfinx._errors import InputError, InputTypeError
from fracdolfinx._io.tables.cells import GROUP_MARKS, Cell, as_text, fold, is_moment, is_number
from fracdolfinx._io.tables.units import is_concentration


class Meaning(IntEnum):
    """What a code says of a result. Of several, the last in this order holds."""

    VALUE = 0
    TRACE = 1  # a value if there is a number, and otherwise below the limit
    BELOW = 2
    ABOVE = 3
    MISSING = 4


#: By the code, after `fold`.
Codes = Mapping[str, Meaning]

_LIMIT = r"lo[dq]|m?[dr]l|detection|[-a-z ]*limit"
# The letters are those of the EPA's data validation, and the phrases include the Water Quality
# Portal's detection conditions. B, D and H are in lower case only as units, so case counts there.
_VOCABULARY = {
    Meaning.VALUE: r"=|(?-i:[JBDEH]{1,3}[-+]?)|j[-+]?|nj|jn|e|estimated|detect(ed)?|ok",
    Meaning.TRACE: r"dnq|trace|detected,? not quantified|between inst detect and quant limit",
    Meaning.BELOW: (
        r"(?-i:U[JBDH]{0,2} ?[-+*^]*)|uj?|ju|n[./]? ?d\.?|b\.?[dqr]\.?l\.?|bl[dq]|blo[dq]|bmdl"
        r"|(non?|not|un)[- ]?detect(s|ed|able)?( at [a-z ]+ limit)?"
        rf"|(present |nd ?)?(<=?|≤) ?([a-z.]{{0,4}}|{_LIMIT})|less than|(present )?below ({_LIMIT})"
    ),
    Meaning.ABOVE: rf"(present )?((>=?|≥) ?[a-z.]{{0,4}}|(>|above) ?({_LIMIT}|[a-z ]*range))",
    Meaning.MISSING: r"(?-i:U?R)|rejected|not reported",
}
_PATTERNS = {kind: re.compile(rf"\*?(?:{words})", re.I) for kind, words in _VOCABULARY.items()}
_NO_VALUE = re.compile(
    r"n[./]?[amrs]\.?|<na>|nan|null|none|missing|dry|no (data|sample|value)"
    r"|not (sampled|measured|analy[sz]ed|available|reported)|[-–—.?*]+|#[a-z/0_]+[!?]?|",
    re.IGNORECASE,
)
_QUALIFIED = re.compile(
    rf"(?P<before>\D*?)(?P<number>[-+−–]?[.,]?\d(?:[\d.,{GROUP_MARKS}]*\d)?\.?"
    r"(?:[eEdD][-+−–]?\d+)?)(?P<after>\D*)"
)
# Laboratories add marks of their own to a U, as in U1 and U F1.
_WITH_U = re.compile(r"([^a-z]{0,8}[^A-Za-z])?U[JBDH]?([^A-Za-z][^a-z]{0,8})?")
_LONGEST = 100  # characters; a longer cell is a note
_STATED = {"value": Meaning.VALUE, "below": Meaning.BELOW, "missing": Meaning.MISSING}


class Written(NamedTuple):
    """A cell's number, if it has one, and the codes or words around it, and any unit after it."""

    number: Cell | None
    codes: tuple[str, ...]
    unit: str = ""


def split_result(cell: Cell) -> Written:
    """Take a cell apart. What is not a number with codes is all one word."""
    if is_number(cell):
        return Written(cell, ())
    text = as_text(cell)
    parts = _QUALIFIED.fullmatch(text) if len(text) <= _LONGEST else None
    if parts and is_number(parts["number"]):
        before, after = (side.strip(" \t()[]@") for side in parts.group("before", "after"))
        unit = after if is_concentration(after) else ""
        codes = [code for code in (before, "" if unit else after) if code]
        is_name = len(parts["before"]) == 1 and text.isalnum()  # a well called B12
        is_cut_short = parts["after"].rstrip("-+") in ("e", "E")
        if (codes or unit) and not (is_name or is_cut_short):
            return Written(parts["number"], tuple(codes), unit)
    return Written(None, (text,) if text else ())


def meaning_of(code: str, stated: Codes) -> Meaning | None:
    """What a code or a list such as `U, J` means; None if any of it is unknown."""
    if (whole := _single_meaning(code, stated)) is not None:
        return whole
    return strongest([_single_meaning(part, stated) for part in re.findall(r"[^\s,;/(]+", code)])


def has_u(code: str) -> bool:
    """Whether a code has the U of a non-detect, whatever else it holds."""
    return bool(_WITH_U.fullmatch(code))


def strongest(meanings: list[Meaning | None]) -> Meaning | None:
    """The meaning that holds among several, or None if one is unknown or there is none."""
    known = [meaning for meaning in meanings if meaning is not None]
    return max(known) if known and None not in meanings else None


def _single_meaning(code: str, stated: Codes) -> Meaning | None:
    return stated[fold(code)] if stated and fold(code) in stated else _usual_meaning(code)


@lru_cache(maxsize=1024)
def _usual_meaning(code: str) -> Meaning | None:
    text = " ".join(code[:_LONGEST].split())
    return next((kind for kind, words in _PATTERNS.items() if words.fullmatch(text)), None)


def checked_codes(given: Any) -> Codes:
    """The keyword `codes` of `read_table`."""
    if not isinstance(given, Mapping):
        raise InputTypeError(f'codes takes the likes of {{"K": "below"}}, not {given!r}')
    for code, word in given.items():
        if not isinstance(word, str) or word not in _STATED:
            raise InputError(f'codes: {code!r} must be "value", "below" or "missing", not {word!r}')
    return {fold(str(code)): _STATED[word] for code, word in given.items()}


def is_no_value(cell: Cell) -> bool:
    """Whether the cell is empty, or a mark such as NA."""
    return isinstance(cell, str) and bool(_NO_VALUE.fullmatch(cell))


def is_result(cell: Cell) -> bool:
    """Whether the cell is a number, one with known codes, or a word for a non-detect."""
    number, codes, _ = split_result(cell)
    if number is None:
        return len(as_text(cell)) > 1 and _usual_meaning(as_text(cell)) is Meaning.BELOW
    return all(meaning_of(code, {}) is not None for code in codes)


def is_datum(cell: Cell) -> bool:
    """Whether the cell is a result, a date, or a mark such as NA that stands for one."""
    return cell != "" and (is_result(cell) or is_moment(cell) or is_no_value(cell))
