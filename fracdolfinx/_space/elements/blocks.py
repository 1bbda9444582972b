"""The function spaces of a problem: one, or those of a ``ufl.MixedFunctionSpace``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap
from mpi4py import MPI

from fracdolfinx._errors import InputError, InputTypeError
from fracdolfinx._space.elements.compiling import CompilerOptions, compile_form
from fracdolfinx._space.elements.rows import owned_size

Place = tuple[int, ...]  # the block of a form's test function, and then of its trial function
Compiled = list[tuple[Place, fem.Form]]  # parts, which add up

_WANTED = {1: "a linear UFL form, as v * dx", 2: "a bilinear UFL form, as u * v * dx"}


@dataclass(frozen=True, eq=False)
class Blocks:
    """A vector holds this rank's own unknowns of each space in turn.

    Attributes:
        is_mixed: Whether they came as a MixedFunctionSpace, so that users see tuples.
    """

    spaces: Sequence[fem.FunctionSpace]
    is_mixed: bool = False
    entity_maps: Sequence[EntityMap] | None = None
    compiler: CompilerOptions = field(default_factory=CompilerOptions)

    @classmethod
    def of(
        cls,
        cs: Sequence[Any],
        ks: Sequence[Any],
        entity_maps: Sequence[EntityMap] | None,
        compiler: CompilerOptions,
    ) -> Blocks:
        """Those of some bilinear forms, which UFL may have simplified to zero."""
        first = next((form for form in cs if not is_zero(form)), None)
        if first is None:
            raise InputError("C is singular: the form c is zero")
        check_rank(first, 2, "c")
        if (test := first.arguments()[0]).part() is None:
            return cls([test.ufl_function_space()], False, entity_maps, compiler)
        forms = [form for form in (*cs, *ks) if isinstance(form, ufl.Form)]
        arguments = (a for form in forms for a in form.arguments() if a.part() is not None)
        spaces = {argument.part(): argument.ufl_function_space() for argument in arguments}
        if absent := set(range(max(spaces))) - spaces.keys():
            raise InputError(
                f"block {min(absent)} of the space is in neither c nor k; leave it out"
            )
        return cls([spaces[part] for part in sorted(spaces)], True, entity_maps, compiler)

    @property
    def comm(self) -> MPI.Comm:
        return self.spaces[0].mesh.comm

    @property
    def dimension(self) -> int:
        return int(max(V.mesh.topology.dim for V in self.spaces))

    @property
    def local_size(self) -> int:
        return int(self.slices[-1].stop)

    @property
    def size(self) -> int:
        """The number of unknowns on all ranks."""
        return sum(V.dofmap.index_map.size_global * V.dofmap.index_map_bs for V in self.spaces)

    @cached_property
    def slices(self) -> list[slice]:
        """Where each space lies in a vector."""
        ends = np.cumsum([0, *map(owned_size, self.spaces)]).tolist()
        return [slice(*ends[index : index + 2]) for index in range(len(self.spaces))]

    @cached_property
    def function_space(self) -> fem.FunctionSpace | ufl.MixedFunctionSpace:
        return ufl.MixedFunctionSpace(*self.spaces) if self.is_mixed else self.spaces[0]

    def functions(self, owned: np.ndarray) -> fem.Function | tuple[fem.Function, ...]:
        pairs = zip(self.spaces, self.slices, strict=True)
        functions = tuple(as_function(V, owned[part]) for V, part in pairs)
        return functions if self.is_mixed else functions[0]

    def fill(self, functions: Sequence[fem.Function], owned: np.ndarray) -> None:
        """Collective. Give a vector's values to a Function in each space."""
        for function, rows in zip(functions, self.slices, strict=True):
            function.x.array[: rows.stop - rows.start] = owned[rows]
            function.x.scatter_forward()

    def index_of(self, argument: ufl.Argument, name: str) -> int:
        """The block that a test or trial function belongs to."""
        found = [i for i, V in enumerate(self.spaces) if argument.ufl_function_space() == V]
        if self.is_mixed and argument.part() in found:
            return int(argument.part())
        if len(found) != 1:
            raise InputError(
                f"{name} is on a different function space: all trial and test functions must come "
                "from the one space of c's test function"
            )
        return found[0]

    def split(self, form: Any, rank: int, name: str) -> dict[Place, ufl.Form]:
        """A form's parts that are not zero. A linear form may be in trial functions too."""
        if is_zero(form):
            return {}
        check_rank(form, rank, name)
        numbers = sorted({argument.number() for argument in form.arguments()})
        standard = {}
        for argument in form.arguments():
            index = self.index_of(argument, name)
            part, number = index if self.is_mixed else None, numbers.index(argument.number())
            standard[argument] = ufl.Argument(self.spaces[index], number, part)
        form = ufl.replace(form, standard) if rank == 1 or self.is_mixed else form
        if not self.is_mixed:
            return {(0,) * rank: form}
        rows = enumerate(ufl.extract_blocks(form))
        if rank == 1:
            return {(i,): part for i, part in rows if part is not None}
        return {(i, j): part for i, row in rows for j, part in enumerate(row) if part is not None}

    def compile(self, parts: dict[Place, ufl.Form], name: str) -> Compiled:
        """DOLFINx compiles the integrals over one mesh at a time."""
        try:
            return [
                (
                    place,
                    compile_form(
                        ufl.Form(list(integrals)), self.comm, self.entity_maps, name, self.compiler
                    ),
                )
                for place, part in parts.items()
                for _, integrals in groupby(part.integrals(), ufl.Integral.ufl_domain)
            ]
        except RuntimeError as error:
            if "entity_maps" not in str(error) and "Incompatible mesh" not in str(error):
                raise
            raise InputError(
                f"{name} joins several meshes, so give entity_maps= the map of each submesh, as "
                "create_submesh returns it"
            ) from None


def as_function(V: fem.FunctionSpace, owned: np.ndarray) -> fem.Function:
    function = fem.Function(V, dtype=owned.dtype)
    function.x.array[: len(owned)] = owned
    function.x.scatter_forward()
    return function


def is_zero(form: Any) -> bool:
    """UFL drops the arguments of a product with a literal 0."""
    if not isinstance(form, ufl.Form):
        return isinstance(form, ufl.ZeroBaseForm)
    return all(isinstance(part.integrand(), ufl.classes.Zero) for part in form.integrals())


def check_rank(form: Any, rank: int, name: str) -> None:
    if isinstance(form, fem.Form):
        raise InputTypeError(
            f"{name} is compiled already; give the UFL form itself, without fem.form"
        )
    if not isinstance(form, ufl.Form):
        raise InputTypeError(f"{name} must be {_WANTED[rank]}, not {type(form).__name__}")
    if (count := len({argument.number() for argument in form.arguments()})) != rank:
        advice = "; if it holds u as a Function, use NonlinearFractionalProblem" * (
            rank > count == 1
        )
        raise InputError(f"{name} must be {_WANTED[rank]}, but has {count} argument(s){advice}")
