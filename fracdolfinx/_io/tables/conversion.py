"""A column's results, brought to one unit."""

import warnings

from fracdolfinx._errors import InputError
from fracdolfinx._io.tables.cells import listed, shown
from fracdolfinx._io.tables.results import ResultColumn
from fracdolfinx._io.tables.units import factor


def in_one_unit(
    column: ResultColumn,
    numbers: dict[int, float],
    units: dict[int, str],
    wanted: str | None,
    source: str,
) -> tuple[dict[int, float], str | None]:
    """The numbers in the `wanted` unit, or else in that of the earliest, and that unit.

    `numbers` and `units` are by line, and `units` is in the order of time.
    """
    stated = list(dict.fromkeys(unit for unit in units.values() if unit))
    default = column.heading_unit if column.unit_column is None or not stated else ""
    present = [default, *stated] if default else stated
    if not present:
        if wanted is not None:
            raise InputError(
                f"the column {column.name} states no unit to convert from; name the column of "
                "units with unit_column, or leave out unit"
            )
        return numbers, None
    target = present[0] if wanted is None else wanted
    factors = {unit: factor(unit, target) for unit in present}
    if all(ratio == 1 for ratio in factors.values()):
        return numbers, target
    _check_owner(column, present)
    # A row without a unit has that of the others, if they agree.
    if default or all(factor(unit, present[0]) == 1 for unit in present):
        factors[""] = factors[present[0]]
    converted = {}
    for line, number in numbers.items():
        if number == 0:
            converted[line] = number
        elif ratio := factors.get(units[line]):
            converted[line] = number * ratio.numerator / ratio.denominator
        else:
            raise _unconvertible(line, units[line] or default, target, present)
    if wanted is None:
        warnings.warn(
            f"{source}: the column {column.name} is in {listed(present)}, and is converted to "
            f"{target}, the unit of its earliest row; state unit to choose it",
            stacklevel=4,
        )
    return converted, target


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
