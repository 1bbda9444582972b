"""Which of a file's arrays hold its groups."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from fracdolfinx._errors import InputError, InputTypeError
from fracdolfinx.meshes._raw.blocks import Block

MOST_TAGS = 10_000  # an array with more values than this numbers the cells themselves
_OF_GROUPS = ("gmsh:physical", "cell_tags")  # meshio's names for gmsh's groups, and MED's
_BOOKKEEPING = ("vtk", "cell_ids")  # ParaView's arrays, and FLAC3D's, start so


class TagChoice:
    """The arrays that the user named, if any, and those that the files turn out to have."""

    def __init__(self, names: str | Sequence[str] | None) -> None:
        names = [names] if isinstance(names, str) else names
        if names is not None and not (
            isinstance(names, Sequence) and all(isinstance(name, str) for name in names)
        ):
            raise InputTypeError(f"tags must be an array's name or a list of names, not {names!r}")
        self.names = names
        self._seen: dict[str, None] = {}

    def among(self, data: Mapping[str, np.ndarray], count: int) -> np.ndarray | None:
        """The one array that has a tag for each of so many elements, or None."""
        found = {name: data[name].ravel() for name in data if _are_tags(data[name], count)}
        self._seen |= dict.fromkeys(found)
        if self.names is not None:
            names = [name for name in found if name in self.names]
        else:
            names = [name for name in found if name in _OF_GROUPS]
            names = names or [name for name in found if not name.startswith(_BOOKKEEPING)]
        if any(not np.array_equal(found[name], found[names[0]]) for name in names[1:]):
            raise undecided(names)
        return found[names[0]] if names else None

    def check_all_found(self) -> None:
        for name in self.names or ():
            if name not in self._seen:
                known = ", ".join(map(repr, self._seen)) or "none"
                raise InputError(f"it has no array of tags called {name!r}; it has {known}")


def undecided(names: Sequence[str]) -> InputError:
    return InputError(
        f"each of its arrays {', '.join(map(repr, names))} could hold the groups. Say which does, "
        f'as in tags = "{names[0]}", or read none with tags = []'
    )


def joined(blocks: list[Block], more: list[Block]) -> list[Block]:
    """The elements of two sets of tags, in which no number but 0 may have two meanings."""

    def members(blocks: list[Block], dim: int, tag: int) -> set[tuple[int, ...]]:
        own = (block for block in blocks if block.dim == dim and tag in block.tags)
        return {tuple(row) for block in own for row in np.sort(block.corners).tolist()}

    first, second = (
        {(b.dim, tag) for b in each for tag in b.tags if tag} for each in (blocks, more)
    )
    for dim, tag in sorted(first & second):
        if members(blocks, dim, tag) != members(more, dim, tag):
            raise InputError(
                f"two sets of tags give the number {tag} to different entities of dimension {dim}. "
                "Renumber one of them, or leave it out"
            )
    return blocks + more


def _are_tags(values: np.ndarray, count: int) -> bool:
    return bool(
        values.size == count
        and values.dtype.kind in "iuf"
        and ((values == np.rint(values)) & (abs(values.astype(float)) < 2**31)).all()
        and len(np.unique(values)) <= MOST_TAGS
    )
