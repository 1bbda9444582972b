"""Coefficients as a case file gives them: by formula, by region and by stage."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, Literal, TypeVar

import numpy as np

from fracdolfinx._case.entry import Entry
from fracdolfinx._case.expressions import is_name
from fracdolfinx._case.schema.base import CaseTable, entry_of, validated
from fracdolfinx._case.schema.values import Mapped, Regions, Staged
from fracdolfinx._case.stated.from_file import FromFile
from fracdolfinx._case.stated.parameters import AXES, Formula, Parameters, Role
from fracdolfinx._space.arguments.terms import Stages

Kind = Literal["number", "scalar", "vector", "tensor", "dispersivity", "conductivity"]
Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class StatedPiece:
    """A scalar, vector or matrix of formulas, row by row. Each may multiply a field from a file."""

    entry: Entry
    shape: tuple[int, ...]
    formulas: list[Formula]
    files: list[FromFile | None]

    @property
    def names(self) -> set[str]:
        names = {name for formula in self.formulas for name in formula.expression.names}
        return names | {AXES[0]} if any(self.files) else names

    @property
    def holds_time(self) -> bool:
        return any(formula.holds_time for formula in self.formulas)

    @property
    def holds_unknowns(self) -> bool:
        return any(formula.unknowns for formula in self.formulas)

    def at(self, x: np.ndarray, *, is_smooth: bool = True) -> np.ndarray:
        """The values as [point, *shape]. Unless it ``is_smooth``, a pixel has one value."""
        columns = [
            formula.at(x) * (file.at(x, is_smooth=is_smooth) if file else 1)
            for formula, file in zip(self.formulas, self.files, strict=True)
        ]
        return np.stack(columns, axis=-1).reshape(x.shape[1], *self.shape)


@dataclass(frozen=True, eq=False)
class Regional(Generic[Value]):
    """A value for each group of cells, and one for the rest."""

    entry: Entry
    regions: dict[str, Value]
    default: Value | None


@dataclass(frozen=True, eq=False)
class StatedField:
    """One piece for each stage."""

    entry: Entry
    starts: list[Formula]
    pieces: list[StatedPiece | Regional[StatedPiece]]

    def times(self) -> tuple[float, ...]:
        """When each piece starts."""
        with self.entry.blame():
            return tuple(Stages([float(s) for s in self.starts] or [0.0], self.pieces).starts)

    def plains(self) -> list[StatedPiece]:
        """Those of all stages and regions."""
        return [
            plain
            for piece in self.pieces
            for plain in (
                [piece]
                if isinstance(piece, StatedPiece)
                else [*piece.regions.values(), piece.default]
            )
            if plain is not None
        ]

    def formulas_of_time(self) -> list[Formula]:
        return [
            formula for plain in self.plains() for formula in plain.formulas if formula.holds_time
        ]

    @property
    def holds_unknowns(self) -> bool:
        return any(plain.holds_unknowns for plain in self.plains())

    def after(self, start: float) -> StatedPiece | Regional[StatedPiece]:
        """The piece in force just after a time."""
        return self.pieces[np.searchsorted(self.times(), start, side="right") - 1]


@dataclass(frozen=True)
class FieldReader:
    """Parses the fields of a mesh with ``dimension`` coordinates, and perhaps t and unknowns."""

    parameters: Parameters
    dimension: int
    knows_time: bool = False
    role: Role = "value"
    unknowns: tuple[str, ...] = ()  # u, and the names of species

    def with_time(self) -> FieldReader:
        return replace(self, knows_time="t" not in self.parameters.values)

    def with_unknowns(self, species: Sequence[str] = ()) -> FieldReader:
        """As with t, a parameter of the same name comes first."""
        names = (name for name in ("u", *species) if name not in self.parameters.values)
        return replace(self.with_time(), unknowns=tuple(names))

    def __call__(
        self, given: Entry | CaseTable, kind: Kind = "scalar", *, elsewhere: float | None = None
    ) -> StatedField:
        """``elsewhere`` holds in the cells of no listed region, unless the file has a default."""
        starts: list[Formula] = []
        parts: list[Any] = [given]
        if isinstance(given, Staged):
            starts = [self.parameters.time(start, "terms") for start in given.stages.starts]
            parts = given.stages.values
        read = partial(self._plain, kind=kind)
        pieces = [
            read_regions(p, read, elsewhere) if isinstance(p, Regions) else read(p) for p in parts
        ]
        field = StatedField(entry_of(given), starts, pieces)
        field.times()
        return field

    def _plain(self, entry: Entry, kind: Kind) -> StatedPiece:
        size = self.dimension
        shape: tuple[int, ...] = ()
        items = [entry]
        if kind == "vector":
            shape, items = (size,), entry.items(size)
        elif kind == "dispersivity":
            items = entry.items(size if len(entry.items()) == size else 2)
            items *= 2 if len(items) == 1 else 1
            shape = (len(items),)
        elif (
            kind == "conductivity"
            and isinstance(entry.value, list)
            and not any(isinstance(x, list) for x in entry.value)
        ):
            items = entry.items(2 if size == 3 and len(entry.value) == 2 else size)
            shape = (len(items),)
        elif kind in ("tensor", "conductivity") and isinstance(entry.value, list):
            shape, items = (size, size), [i for row in entry.items(size) for i in row.items(size)]
        axes = (() if kind == "number" else AXES[:size]) + ("t",) * self.knows_time + self.unknowns
        formulas, files = [], list[FromFile | None]()
        for item in items:
            table = validated(Mapped, item) if isinstance(item.value, dict) else None
            if table and kind == "number":
                raise item.expected("a number or an expression in quotes")
            formula = table.factor if table else item
            self._check_species_in(formula)
            formulas.append(self.parameters.formula(formula, self.role, axes))
            files.append(table and FromFile(table, size, is_conductivity=kind == "conductivity"))
        return StatedPiece(entry, shape, formulas, files)

    def _check_species_in(self, formula: Entry) -> None:
        """A species such as x or Cr-VI would be read as something else. A number stays one."""
        for name in self.unknowns:
            is_misread = name in (*AXES, "t") or not (is_name(name) or name[0].isdigit())
            if is_misread and re.search(rf"(?<!\w){re.escape(name)}(?!\w)", str(formula.value)):
                raise formula.error(
                    f"a formula cannot hold the species {name!r}; write u for its own species, or "
                    "rename it with letters, digits and _, but not x, y, z or t"
                )


def read_regions(
    given: Regions[Any], read: Callable[[Any], Value], elsewhere: float | None
) -> Regional[Value]:
    """The default is ``elsewhere`` if the file has none."""
    default = given.default
    if default is None and elsewhere is not None:
        default = given.entry.child("default", elsewhere)
    values = {name: read(item) for name, item in given.regions.items()}
    return Regional(given.entry.child("regions"), values, default and read(default))
