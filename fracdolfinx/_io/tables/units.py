"""Factors between the units in which results are reported."""

import re
from fractions import Fraction

from fracdolfinx._io.tables.cells import fold

# In lower case, since laboratories also write MG/L; no result is in megagrams.
_PREFIXES = {"k": 3, "": 0, "d": -1, "c": -2, "m": -3, "u": -6, "n": -9, "p": -12}
_BASES = {
    "g": ("mass", Fraction(1)),
    "mol": ("amount", Fraction(1)),
    "eq": ("charge", Fraction(1)),
    "l": ("volume", Fraction(1)),
    "m": ("length", Fraction(1)),
    "bq": ("activity", Fraction(1)),
    "ci": ("activity", Fraction(37 * 10**9)),
    "s": ("conductance", Fraction(1)),
    "mho": ("conductance", Fraction(1)),
}
_SIMPLE = {
    prefix + name: (kind, size * Fraction(10) ** power)
    for name, (kind, size) in _BASES.items()
    for prefix, power in _PREFIXES.items()
} | {
    "m3": ("volume", Fraction(1000)),
    "dm3": ("volume", Fraction(1)),
    "cm3": ("volume", Fraction(1, 1000)),
    "ft": ("length", Fraction(3048, 10000)),
}
_PER_TIME = {"s": ("time", Fraction(1)), "d": ("time", Fraction(86400))}
# A litre of water weighs a kilogram. ppt is left out: it is per thousand, or per trillion.
_PARTS = {"ppm": "mg", "ppb": "ug"}
_QUOTIENT = re.compile(r"([a-z]+)(?: ?/ ?([a-z]+3?)|[ ·.]([a-z]+)[-−]1)?( .+)?")


def _spelling(unit: str) -> str:
    """The same text for `µg/L`, `ug/l` and `UG/L`."""
    return fold(unit).strip("()[]").replace("μ", "u").replace("^", "")


def is_unit(text: str) -> bool:
    """Whether the text is a unit that can be converted."""
    return _spelling(text) in _PARTS or _size(_spelling(text)) is not None


def is_concentration(unit: str) -> bool:
    """Whether the text is a known unit of mass in a volume."""
    return factor(unit, "g/L") is not None


def factor(source: str, target: str) -> Fraction | None:
    """What a number in one unit is multiplied by to be in another, or None if that is unknown."""
    source, target = _spelling(source), _spelling(target)
    if source == target:
        return Fraction(1)
    for per in ("l", "kg"):
        old, new = (_size(f"{_PARTS[u]}/{per}" if u in _PARTS else u) for u in (source, target))
        if old and new and old[0] == new[0]:
            return old[1] / new[1]
    return None


def differ(one: str, other: str) -> bool:
    """Whether both are known units, and numbers in them cannot be compared as they stand.

    Words such as `as N` count only if both units have them.
    """
    bare = [re.sub(r" as .+", "", _spelling(unit)) for unit in (one, other)]
    if bare[0] == _spelling(one) or bare[1] == _spelling(other):
        one, other = bare
    return is_unit(one) and is_unit(other) and factor(one, other) != 1


def _size(unit: str) -> tuple[tuple[str, ...], Fraction] | None:
    """What the unit measures, with any words after it such as `as N`, and how large it is."""
    if not (parts := _QUOTIENT.fullmatch(unit)):
        return None
    above, per = _SIMPLE.get(parts[1]), parts[2] or parts[3]
    below = _PER_TIME.get(per) or _SIMPLE.get(per) if per else ("", Fraction(1))
    if not (above and below):
        return None
    return (above[0], below[0], (parts[4] or "").replace(" ", "")), above[1] / below[1]
