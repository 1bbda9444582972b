"""Memories and decays that differ by region, as terms."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx.io.gmsh import MeshData

from fracdolfinx import meshes
from fracdolfinx._errors import InputError
from fracdolfinx._space.arguments.laws import check_one_of, checked_memory
from fracdolfinx._space.arguments.terms import (
    Term,
    as_caputo,
    as_decay,
    as_memory,
    unless_changing,
    unless_variable,
)
from fracdolfinx._space.elements.cells import by_cell


def terms_by_region(
    data: MeshData,
    form_of: Callable[[Any], ufl.Form],
    order: Any,
    memory: Any,
    decay: Any,
) -> list[Term]:
    """One term for each pair of a memory and a decay that some cell has. Collective.

    Each of the three is one value, or a mapping from regions to values in which ``None`` stands
    for all other cells. ``form_of`` makes c from a factor on its integrand. Terms come in the
    order of their memories' regions, and then of their decays'.
    """
    check_one_of(order, memory)
    if order is None:
        memory_of, memories = _distinct(
            data, memory, "memory", as_memory if isinstance(memory, Mapping) else checked_memory
        )
    else:
        memory_of, memories = _distinct(data, order, "order", as_caputo)
    rates = {**decay, None: decay.get(None, 0)} if isinstance(decay, Mapping) else decay
    decay_of, decays = _distinct(data, rates, "decay", as_decay)
    pair_of = memory_of * len(decays) + decay_of
    pairs = np.unique(np.concatenate(data.mesh.comm.allgather(np.unique(pair_of))))

    def term(pair: int) -> Term:
        inside = by_cell(data.mesh, pair_of == pair) if len(pairs) > 1 else 1
        kind, rate = divmod(pair, len(decays))
        return Term(form_of(inside), memories[kind], decay=decays[rate])

    return [term(pair) for pair in pairs.tolist()]


def _distinct(
    data: MeshData, given: Any, name: str, checked: Callable[[Any], Any]
) -> tuple[np.ndarray, list[Any]]:
    """The distinct values, and which of them each local cell has."""
    by_region = given if isinstance(given, Mapping) else {None: given}
    regions = [region for region in by_region if region is not None]
    owners = region_numbers(data, regions, name, has_default=None in by_region)
    keys = (key for key in (*regions, None) if key in by_region)
    keep = unless_variable if name == "order" else unless_changing
    values = [keep(by_region[key], checked) for key in keys]
    distinct = [value for i, value in enumerate(values) if value not in values[:i]]
    return np.array([distinct.index(value) for value in values])[owners], distinct


def region_numbers(
    data: MeshData,
    regions: Sequence[Any],
    name: str,
    *,
    has_default: bool,
    default_place: str = "under the key None",
) -> np.ndarray:
    """For each local cell, its region's index; for all other cells, the next one. Collective."""
    comm, dim = data.mesh.comm, data.mesh.topology.dim
    cells = data.mesh.topology.index_map(dim)
    owners = np.full(cells.size_local + cells.num_ghosts, len(regions))
    for number, region in enumerate(regions):
        _, members = meshes.locate(data, region, dim=dim)
        earlier = comm.allreduce(int(owners[members].min(initial=len(regions))), op=min)
        if earlier < len(regions):
            raise InputError(
                f"{name} has values for both {regions[earlier]!r} and {region!r}, which overlap; "
                f"list only one, and give the other cells' value {default_place}"
            )
        owners[members] = number
    rest = comm.allreduce(np.count_nonzero(owners[: cells.size_local] == len(regions)))
    if rest and not has_default:
        raise InputError(
            f"{rest} cells are in none of the regions of {name}; list theirs too, or give their "
            f"value {default_place}"
        )
    return owners
