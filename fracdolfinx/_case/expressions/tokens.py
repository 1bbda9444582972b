"""The words of an expression, and messages that point at one of them."""

import difflib
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from fracdolfinx._case.expressions import dates
from fracdolfinx._errors import InputError

KEYWORDS = frozenset({"and", "or", "not"})

_TOKEN = re.compile(
    rf"""(?P<date>{dates.ISO})
      | (?P<lookalike>{dates.LOOKALIKE})
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)
      | (?P<name>[^\W\d][\w\u0300-\u036f]*)
      | (?P<symbol>\*\*|[<>=!]=|[-−+*/^<>(),])
      | (?P<stray>\S)""",
    re.VERBOSE,
)
_INSTEAD = {
    "=": "write == to compare",
    "&": "write 'and'",
    "|": "write 'or', or abs(...)",
    "!": "write 'not', or !=",
    "≤": "write <=",
    "≥": "write >=",
    "–": "write a plain minus sign",
    **dict.fromkeys("×·", "write *"),
    **dict.fromkeys("[]{}", "use round brackets"),
}


class Token(NamedTuple):
    """A number, a date, a name, a symbol or the end, and its offset in the text."""

    kind: str
    text: str
    position: int


def is_name(text: str) -> bool:
    """Whether an expression can refer to a parameter by this name."""
    match = _TOKEN.fullmatch(text)
    return match is not None and text.isidentifier() and text not in {"pi", *KEYWORDS}


def tokenize(source: str) -> Iterator[Token]:
    """Yield the tokens of the source, and then its end."""
    for match in _TOKEN.finditer(source):
        kind, text = str(match.lastgroup), match.group()
        if kind == "stray":
            advice = f"; {_INSTEAD[text]}" if text in _INSTEAD else ""
            raise mistake(source, match.start(), f"unexpected character {text!r}", advice)
        if kind == "lookalike":
            raise mistake(source, match.start(), f"{text} may be a date,", dates.ADVICE)
        if kind == "name" and not text.isidentifier():
            raise mistake(source, match.start(), f"{text!r} is not a name", "; powers take ^")
        yield Token("symbol" if text in KEYWORDS else kind, text.replace("−", "-"), match.start())
    yield Token("end", "", len(source))


def mistake(source: str, position: int, problem: str, advice: str = "") -> InputError:
    """The error for a problem at an offset in the source."""
    return InputError(f"{problem} at character {position + 1} of {quote(source, position)}{advice}")


def quote(source: str, position: int = 0) -> str:
    """The source in quotes; of a long one, the part around the position."""
    first = max(0, position - 40) if len(source) > 80 else 0
    return repr("…" * (first > 0) + source[first : first + 80] + "…" * (len(source) > first + 80))


def suggestion(word: str, known: Iterable[str], plural: str) -> str:
    """The end of a message: the nearest known word, or else all of them."""
    by_lower = {name.lower(): name for name in sorted(known, reverse=True)}
    if close := difflib.get_close_matches(word.lower(), by_lower, n=1):
        return f"; did you mean {by_lower[close[0]]!r}?"
    if not by_lower:
        return f"; no {plural} are defined here"
    return f"; the known {plural} are {', '.join(sorted(by_lower.values()))}"
