"""Dates among the words of an expression, where 1985-01-01 must never become 1983."""

import re

#: The one form that is read as a date. The calendar checks that there is such a day.
ISO = (
    r"[0-9]{4}-[0-9]{2}-[0-9]{2}"
    r"(?:[Tt ][0-9]{2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)?(?:[Zz]|[-+][0-9]{2}:[0-9]{2})?)?"
    r"(?![0-9.])"
)

_UP_TO_31, _MONTH = "(?:0?[1-9]|[12][0-9]|3[01])", "(?:0?[1-9]|1[0-2])"
_YEAR = "(?:1[6-9]|2[0-9])[0-9]{2}"  # so that 1/24/3600 and 1/24/1440 stay arithmetic


def _day_and_month(mark: str) -> str:
    return f"(?:{_UP_TO_31}{mark}{_MONTH}|{_MONTH}{mark}{_UP_TO_31})"


def _other_forms(mark: str) -> str:
    pair = f"[0-9][0-9]?{mark}"
    return "|".join(
        [
            f"{_YEAR}{mark}{pair}[0-9][0-9]?",
            f"{_day_and_month(mark)}{mark}{_YEAR}",
            # No one starts a number in a sum with 0.
            f"(?=(?:{pair}){{0,2}}0[0-9]){pair}{pair}[0-9]{{2}}",
            f"{_YEAR}{mark}0[1-9]",
            f"0[1-9]{mark}{_YEAR}",
        ]
    )


_MARKS = ("[-−]", "/")
_DOTTED = rf"{_UP_TO_31}\.{_MONTH}\.{_YEAR}"
#: Other ways to write a date, such as 31/1/1985, 01-02-85 and 1985-01. They are refused.
LOOKALIKE = rf"(?:{'|'.join(map(_other_forms, _MARKS))}|{_DOTTED})(?![0-9.eE])"

_SHORT = re.compile(
    "|".join(f"{_day_and_month(mark)}{mark}[0-9]{{2}}" for mark in _MARKS)
    + f"|{_YEAR}[-−]{_MONTH}|[0-9]{{2}}[-−]{_MONTH}[-−]{_UP_TO_31}"
)

ADVICE = "; write a date as 1985-01-31, and arithmetic with blanks around its signs"


def may_be_a_short_date(text: str) -> bool:
    """Such as 12/31/85 or 1985-12. These are in doubt only where they are the whole of a time."""
    return bool(_SHORT.fullmatch(text.strip()))
