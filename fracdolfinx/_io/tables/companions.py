"""Which columns hold the qualifiers, the limits and the unit of a column of values."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from fracdolfinx._io.tables import headings as known
from fracdolfinx._io.tables.cells import as_text, fold, squeeze
from fracdolfinx._io.tables.layout import TableLayout, split_label
from fracdolfinx._io.tables.qualifiers import Meaning, has_u, is_no_value, is_result, meaning_of
from fracdolfinx._io.tables.units import is_concentration

_SAMPLED_ROWS = 1000  # enough to see which columns hold numbers
_NAMES = {
    "qualifier": (*known.QUALIFIER, *known.OWN_CODES, *known.REMARK, *known.NOTE),
    "limit": known.LIMIT,
    "unit": known.UNIT,
}


class Companion(NamedTuple):
    """A column that describes a column of values.

    Attributes:
        index: From 0.
        heading: The known name that it has, or "" if it has none.
        is_sure: False if it may as well describe another column.
    """

    index: int  # type: ignore[assignment]
    heading: str
    is_sure: bool = True


@dataclass(frozen=True)
class _Named:
    """A column with a known name, and the column whose name comes before that, as in `TCE flag`."""

    index: int
    role: str
    heading: str
    owner: int | None


class Companions:
    """Finds them by the header. `values` are the indices of the wanted columns of values."""

    def __init__(self, layout: TableLayout, values: Sequence[int]) -> None:
        self._layout, self._values = layout, values
        self._headings = known.headings(layout)
        self._indices = {name: index for index, name in enumerate(self._headings) if name}
        free = (i for i in range(len(self._headings)) if i not in values)
        self._named = [named for index in free if (named := self._recognised(index))]

    def of(self, value: int, role: str) -> list[Companion]:
        """The columns with a role, "qualifier", "limit" or "unit", for the values at an index."""
        found = [
            Companion(named.index, named.heading, is_sure)
            for named in self._named
            if named.role == role and (is_sure := self._describes(named, value)) is not None
        ]
        found.sort(key=lambda companion: _NAMES[role].index(companion.heading))
        return found + self._unnamed_neighbours(value, role)

    def stated(self, index: int) -> Companion:
        """A column that the user names."""
        heading = next((named.heading for named in self._named if named.index == index), "")
        return Companion(index, heading)

    def unit_of_limit(self, limit: Companion) -> int | None:
        """The column that gives the limit a unit of its own."""
        names = known.LIMIT_UNIT.get(limit.heading, (f"{limit.heading}unit", *known.ANY_LIMIT_UNIT))
        return next((self._indices[name] for name in names if name in self._indices), None)

    def is_alone(self, value: int) -> bool:
        """Whether no other column holds results."""
        return self._candidates == [value]

    def _recognised(self, index: int) -> _Named | None:
        name = self._headings[index]
        if any(name == f"{limit}unit" for limit in known.LIMIT) or name in known.ANY_LIMIT_UNIT:
            return None
        if indicator := self._indicator(index):
            return indicator
        for role, headings in _NAMES.items():
            if name in headings:
                return _Named(index, role, name, None)
        for role, headings in _NAMES.items():
            for heading in (heading for heading in headings if name.endswith(heading)):
                prefix = name.removesuffix(heading)
                if prefix in self._indices or prefix in known.PREFIXES:
                    return _Named(index, role, heading, self._indices.get(prefix))
        return None

    def _indicator(self, index: int) -> _Named | None:
        """A column of yes and no, whose short name could otherwise mean anything."""
        for pattern, heading in known.INDICATORS.items():
            if parts := re.fullmatch(pattern, self._headings[index]):
                owner = self._indices.get(parts[1])
                is_named = owner is not None or not parts[1]
                if is_named and self._entries(index, lambda text: fold(text) in known.YES_OR_NO):
                    return _Named(index, "qualifier", heading, owner)
        return None

    @cached_property
    def _candidates(self) -> list[int]:
        """The columns that hold results. One that is called so is the only one."""
        if called := [i for i, name in enumerate(self._headings) if name in known.RESULT]:
            return called
        body = self._layout.body
        sample = body[:: len(body) // _SAMPLED_ROWS + 1]
        others = {*self._layout.indices.values(), *(named.index for named in self._named)}

        def holds_results(index: int) -> bool:
            if self._is_no_result(index):
                return False
            if index in self._values:
                return True
            return index not in others and any(is_result(row.at(index)) for row in sample)

        return [*filter(holds_results, range(len(self._headings)))] or [max(self._values)]

    def _is_no_result(self, index: int) -> bool:
        label = self._layout.label(index)
        first_word, name = re.split(r"[\W_]", fold(label))[0], squeeze(split_label(label)[0])
        return first_word in known.NOT_RESULTS or name in known.NOT_RESULTS_ALONE

    def _describes(self, named: _Named, value: int) -> bool | None:
        """True if it surely describes the values, False if it may, and None if it does not."""
        if named.owner is not None:
            return named.owner == value or None
        alike = [other.index for other in self._named if other.heading == named.heading]
        before = [index for index in self._candidates if index < named.index]
        after = [index for index in self._candidates if index > named.index]
        # It follows its values, unless the first of its name comes before all values.
        nearest_first = after if alike[0] < self._candidates[0] else before[::-1]
        if value in nearest_first[:1]:
            return True
        if len(alike) > 1 or self._is_no_result(value):
            return None
        # A later column is beyond doubt if the one that it follows is read too.
        return None if value > named.index and nearest_first[0] in self._values else False

    def _unnamed_neighbours(self, value: int, role: str) -> list[Companion]:
        """A column beside the values whose name is unknown, but which holds only codes or units."""
        taken = {*self._layout.indices.values(), *(named.index for named in self._named)}
        found = []
        if role == "qualifier":
            if value and "<" in self._entries(value - 1, _is_code):
                found.append(value - 1)
            codes = self._entries(value + 1, _is_code)
            # In a wide table, a column of nothing but ND is a clean well.
            is_wide = not set(self._headings) & set(known.RESULT)
            is_well = is_wide and all(map(is_result, codes))
            is_name = any(name in known.SITE for name in self._headings[value + 1 : value + 2])
            if not (is_well or is_name) and any(map(_may_be_below, codes)):
                found.append(value + 1)
        elif role == "unit" and self._entries(value + 1, is_concentration):
            found.append(value + 1)
        return [Companion(index, "", is_sure=False) for index in found if index not in taken]

    def _entries(self, index: int, fits: Callable[[str], bool]) -> set[str]:
        """What a column holds, or nothing if any of it does not fit."""
        entries: set[str] = set()
        for row in self._layout.body:
            text = as_text(row.at(index))
            if text not in entries and not is_no_value(text) and text != self._layout.label(index):
                if not fits(text):
                    return set()
                entries.add(text)
        return entries


def _is_code(text: str) -> bool:
    """Whether it is a known code, or has the shape of one."""
    return meaning_of(text, {}) is not None or (len(text) <= 2 and text.isalpha()) or has_u(text)


def _may_be_below(code: str) -> bool:
    return meaning_of(code, {}) is Meaning.BELOW or has_u(code)
