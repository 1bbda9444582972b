"""A column's results, brought to one unit."""

import math
import warnings
from typing import NamedTuple

from fracdolfinx._errors import InputError, InputWarning
from fracdolfinx._io.tables.cells import listed, shown
from fracdolfinx._io.tables.results import Reported, ResultColumn
from fracdolfinx._io.tables.units import factor

_NONE = Reported(math.nan, False, "")


class Converted(NamedTuple):
    """A column of the measurements, and its unit if the table states one."""

    values: list[float]
    below_limit: list[bool]
    unit: str | None


def in_one_unit(
    column: ResultColumn,
    results: dict[int, Reported],
    lines: list[int],
    wanted: str | None,
    source: str,
) -> Converted:
    """The results of these lines, in the `wanted` unit or else in that of the first."""
    rows = [results.get(line, _NONE) for line in lines]
    values, below_limit = [float(row.number) for row in rows], [row.is_below for row in rows]
    present = list(dict.fromkeys(filter(None, [column.heading_unit, *(row.unit for row in rows)])))
    if not present:
        if wanted is not None:
            raise InputError(
                f"the column {column.name} states no unit to convert from; name the column of "
                "units with unit_column, or leave out unit"
            )
        return Converted(values, below_limit, None)
    target = wanted or present[0]
    factors = {unit: factor(unit, target) for unit in present}
    if all(ratio == 1 for ratio in factors.values()):
        return Converted(values, below_limit, target)
    _check_owner(column, present)
    # A row without a unit has that of the heading, or of the other rows if they agree.
    if column.heading_unit or all(factor(unit, present[0]) == 1 for unit in present):
        factors[""] = factors[present[0]]
    for number, (line, row) in enumerate(zip(lines, rows, strict=True)):
        if ratio := factors.get(row.unit):
            values[number] = values[number] * ratio.numerator / ratio.denominator
        elif abs(values[number]) > 0:  # neither 0 nor NaN needs a unit
            unit = present[0] if not row.unit and "" in factors else row.unit
            raise _unconvertible(line, unit, target, present)
    if wanted is None:
        warnings.warn(
            f"{source}: the column {column.name} is in {listed(present)}, and is converted to "
            f"{target}, which comes first; state unit to choose it",
            InputWarning,
            stacklevel=3,
        )
    return Converted(values, below_limit, target)


def _check_owner(column: ResultColumn, present: list[str]) -> None:
    if column.unit_column and not column.unit_column.is_sure:
        name = column.layout.keyword_name(column.unit_column.index)
        raise InputError(
            f"the column {name} holds {listed(present)}, which may be units of column "
            f"{column.name}; state unit_column={name} if they are, and otherwise false"
        )


def _unconvertible(line: int, unit: str, target: str, present: list[str]) -> InputError:
    if not unit:
        return InputError(
            f"line {line} has no unit, while other rows are in {listed(present)}; fill it in"
        )
    return InputError(
        f"line {line}: the unit {shown(unit)} cannot be converted to {shown(target)}; keep the "
        "rows of one unit with where, or state unit_column=false if the numbers are right as they "
        "stand"
    )
