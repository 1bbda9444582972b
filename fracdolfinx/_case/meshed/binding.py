"""Fields as UFL on one mesh, with Constants that follow the parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import MeshData

from fracdolfinx._case.stated.fields import Regional, StatedField, StatedPiece
from fracdolfinx._case.stated.from_file import FromFile
from fracdolfinx._case.stated.parameters import AXES, Formula, Parameters
from fracdolfinx._checks import COORDINATE, LARGEST
from fracdolfinx._parallel import failing_together
from fracdolfinx._space.arguments.clock import Clock
from fracdolfinx._space.arguments.terms import Stages
from fracdolfinx._space.arguments.unknown import Unknown, unknowns_in
from fracdolfinx._space.elements.cells import by_cell
from fracdolfinx._space.elements.quadrature import batches
from fracdolfinx.forms._equation.regions import region_numbers

Sign = Literal["positive", "non-negative", "any"] | None  # of a coefficient; data have none


class Support(NamedTuple):
    """Where a field is used.

    Attributes:
        batches: Gives points, each batch of the shape (dimension, n).
        cells: The owned cells that hold or touch them.
    """

    batches: Callable[[], Iterable[np.ndarray]]
    cells: np.ndarray
    is_on_facets: bool = False


class Binding:
    """Compiled code reports no NaN, so each field is also checked where it will be evaluated.

    Attributes:
        from_files: By their keys, the values in each owned cell that files have given. Those that
            a saved run has ``stored`` take the place of the files.
    """

    def __init__(
        self,
        data: MeshData,
        parameters: Parameters,
        quadrature_degree: int,
        stored: Mapping[str, np.ndarray] | None = None,
        *,
        is_check: bool = False,
    ) -> None:
        """``is_check`` gives cells other values of a file than their means, to show the effect."""
        self._is_check = is_check
        self.from_files: dict[str, np.ndarray] = {}
        self._stored = stored
        self._data, self._mesh, self._parameters = data, data.mesh, parameters
        self._degree = quadrature_degree
        self._owned = self._mesh.topology.index_map(self._mesh.topology.dim).size_local
        self._constants: list[tuple[fem.Constant, Formula]] = []
        self._named: dict[str, fem.Constant] = {}
        self._unknowns: dict[str, Unknown] = {}
        self._checks: list[tuple[StatedPiece, Sign, Support]] = []
        self._bound: dict[StatedField, list[Any]] = {}
        self.time = fem.Constant(self._mesh, 0.0)

    def __call__(self, field: StatedField, sign: Sign = None, points: Support | None = None) -> Any:
        """UFL, or Stages of it. ``points`` are where it is used, if not inside the cells."""
        if field not in self._bound:
            self._bound[field] = [self._piece(piece, sign, points) for piece in field.pieces]
        pieces = self._bound[field]
        return Stages(field.times(), pieces) if len(pieces) > 1 else pieces[0]

    def refresh(self, changed: set[str]) -> None:
        """Follow a change of these parameters."""
        for plain, sign, points in self._checks:
            if plain.names & changed:
                self._check(plain, sign, points)
        for constant, formula in self._constants:
            if formula.expression.names & changed:
                constant.value = float(formula)
        for name, constant in self._named.items():
            constant.value = self._parameters.values[name]

    def _piece(
        self, piece: StatedPiece | Regional[StatedPiece], sign: Sign, points: Support | None
    ) -> Any:
        if isinstance(piece, StatedPiece):
            return self._plain(piece, sign, points or self._inside(np.arange(self._owned)))
        numbers, plains = numbers_of(self._data, piece), [*piece.regions.values()]
        if piece.default and self._mesh.comm.allreduce(np.count_nonzero(numbers == len(plains))):
            plains.append(piece.default)
        marker = fem.Function(fem.functionspace(self._mesh, ("DG", 0)))
        marker.x.array[marker.function_space.dofmap.list[:, 0]] = numbers
        values = [
            self._plain(plain, sign, self._inside(np.flatnonzero(numbers[: self._owned] == n)))
            for n, plain in enumerate(plains)
        ]
        if len({value.ufl_shape for value in values}) > 1:
            identity = ufl.Identity(self._mesh.geometry.dim)
            values = [value if value.ufl_shape else value * identity for value in values]
        return _chosen(marker, values, 0)

    def _plain(self, plain: StatedPiece, sign: Sign, points: Support) -> Any:
        given = [None if file is None else self._from_file(file, points) for file in plain.files]
        # What holds t or u is checked whenever it is assembled.
        if not (plain.holds_time or plain.holds_unknowns) and self._stored is None:
            self._check(plain, sign, points)
            self._checks.append((plain, sign, points))
        parts = [self._scalar(formula) for formula in plain.formulas]
        parts = [p if f is None else p * f for p, f in zip(parts, given, strict=True)]
        if len(plain.shape) == 2:
            size = plain.shape[0]
            return ufl.as_matrix([parts[row * size : (row + 1) * size] for row in range(size)])
        return ufl.as_vector(parts) if plain.shape else parts[0]

    def _from_file(self, file: FromFile, points: Support) -> fem.Function:
        if points.is_on_facets:  # a saved run binds no boundary data
            return file.on(self._mesh, points.cells, at_nodes=True)
        key = file.entry.key
        if self._stored is not None:
            return by_cell(self._mesh, self._stored[key][: self._owned])
        function = file.on(self._mesh, points.cells, at_nodes=False, is_check=self._is_check)
        owned = function.function_space.dofmap.list[: self._owned, 0]
        self.from_files[key] = function.x.array[owned]
        return function

    def _scalar(self, formula: Formula) -> Any:
        time = {"t": self.time} if formula.holds_time else {}
        symbols = {name: self._unknown(name) for name in sorted(formula.unknowns)} | time
        names = formula.expression.names - symbols.keys()
        if names.isdisjoint(AXES) and not symbols:
            self._constants.append((fem.Constant(self._mesh, float(formula)), formula))
            return self._constants[-1][0]
        # Sorted, since every rank must make the same form.
        for name in sorted(names.difference(AXES, self._named)):
            self._named[name] = fem.Constant(self._mesh, self._parameters.values[name])
        x = dict(zip(AXES, ufl.SpatialCoordinate(self._mesh), strict=False))
        with formula.entry.blame():
            value = formula.expression.ufl(self._named | x | symbols)
        if time and not Clock(self.time).is_in(value):
            # UFL drops 0 · t, and a problem refuses a time that none of its data holds.
            value += fem.Constant(self._mesh, 0.0) * self.time
        if formula.unknowns and not unknowns_in(value):
            value += fem.Constant(self._mesh, 0.0) * self._unknown("u")  # likewise
        is_literal = isinstance(value, ufl.constantvalue.ConstantValue)
        return fem.Constant(self._mesh, float(value)) if is_literal else value

    def _unknown(self, name: str) -> Unknown:
        if name not in self._unknowns:
            self._unknowns[name] = Unknown(self._mesh, None if name == "u" else name)
        return self._unknowns[name]

    def _check(self, plain: StatedPiece, sign: Sign, points: Support) -> None:
        is_uniform = plain.names.isdisjoint(AXES)
        with failing_together(self._mesh.comm):
            for x in [np.zeros((0, 1))] if is_uniform else points.batches():
                _check_sign(plain, sign, x)

    def _inside(self, cells: np.ndarray) -> Support:
        return Support(lambda: (b.x for b in batches(self._mesh, self._degree, cells)), cells)


def numbers_of(data: MeshData, field: Regional[Any]) -> np.ndarray:
    """For each local cell, the index of its value. The default comes last. Collective."""
    with field.entry.blame():
        return region_numbers(
            data,
            [*field.regions],
            "this value",
            has_default=field.default is not None,
            default_place="as a default, as in { regions = { ... }, default = 1 }",
        )


def _chosen(marker: fem.Function, values: list[Any], first: int) -> Any:
    """A choice rather than a sum, since a formula may be NaN outside its region."""
    if (half := len(values) // 2) == 0:
        return values[0]
    low, high = _chosen(marker, values[:half], first), _chosen(marker, values[half:], first + half)
    return ufl.conditional(ufl.lt(marker, first + half - 0.5), low, high)


def _check_sign(plain: StatedPiece, sign: Sign, x: np.ndarray) -> None:
    shown = x if len(x) else np.zeros((1, 1))
    values = plain.at(shown)
    if sign is None or not len(values):
        return
    if (size := np.abs(values).max()) > LARGEST or (sign == "positive" and 0 < size < 1 / LARGEST):
        raise plain.entry.error(
            f"it reaches {size:.3g}, so the equation overflows; change the units"
        )
    if sign == "any":
        return
    if is_matrix := len(plain.shape) == 2:
        # A matrix may spread in some directions only.
        spectra = np.linalg.eigvalsh((values + values.mT) / 2)
        is_sound = spectra[:, 0] >= -1e-12 * spectra[:, -1]
        least = np.where(is_sound, spectra[:, -1], spectra[:, 0])
    else:
        least = values.reshape(len(values), -1).min(axis=1)
    lowest = least[worst := np.argmin(least)]
    if lowest < 0 or (lowest == 0 and sign == "positive"):
        place = ", ".join(
            f"{axis} = {c[worst]:{COORDINATE}}" for axis, c in zip(AXES, x, strict=False)
        )
        raise plain.entry.error(
            f"it must be {sign}, but {'an eigenvalue ' * is_matrix}is {lowest:g}"
            f"{' at ' * bool(place)}{place}; correct its value or its parameters"
        )
