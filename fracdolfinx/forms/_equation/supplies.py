"""The concentrations of water that enters inside the domain."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx.io.gmsh import MeshData
from mpi4py import MPI

from fracdolfinx._errors import InputError
from fracdolfinx._space.arguments.terms import Stages, staged
from fracdolfinx._space.elements.cells import by_cell
from fracdolfinx.forms import _boundary
from fracdolfinx.forms._flow import faces as _faces
from fracdolfinx.forms._flow.water import INNER_BOUNDARIES, RECHARGE, Kind, Water
from fracdolfinx.forms._terms import Boundary, Inflow, Value

RESIDENT = "resident"  # as a concentration, it is u itself


class Concentration(NamedTuple):
    """That of one exchange's water, in the cells where ``share`` is 1."""

    exchange: str
    share: ufl.core.expr.Expr | int
    value: Any
    signal: Any

    @property
    def is_resident(self) -> bool:
        return isinstance(self.value, str) and self.value == RESIDENT


class Supply(NamedTuple):
    """The load that it makes."""

    exchange: str
    load: tuple[Stages, Any]


def concentrations_of(
    data: MeshData,
    water: Water | None,
    by_name: Mapping[str, Any],
    of_recharge: Any,
    boundaries: Iterable[Boundary],
) -> Iterator[Concentration]:
    """Collective. A value or an inflow on a river inside the mesh comes before the others."""
    kinds = water.kinds if water else {} if of_recharge is None else {RECHARGE: Kind.RECHARGE}
    known = [name for name, kind in kinds.items() if kind is not Kind.STORAGE]
    if unknown := [name for name in by_name if name not in known]:
        raise InputError(f"no source of water is called {unknown[0]!r}; the flow has {known}")
    rivers = list(_of_inner_boundaries(data, water, boundaries)) if water else []
    yield from rivers
    recharged = (name for name, kind in kinds.items() if kind is Kind.RECHARGE)
    for name, item in (dict.fromkeys(recharged, of_recharge) | dict(by_name)).items():
        value, signal = item if isinstance(item, tuple) else (item, None)
        if isinstance(value, str) and (value != RESIDENT or signal is not None):
            raise InputError(
                f'the concentration of {name!r} must be a coefficient, or "{RESIDENT}" with no '
                f"signal, not {item!r}"
            )
        if value is not None:
            share = 1 - sum(river.share for river in rivers if river.exchange == name)
            yield Concentration(name, share, value, signal)
    for name, advice in water.model.solute.unmixed.items() if water and water.model else ():
        if by_name.get(name) is None:
            raise InputError(advice)


def caps_of(water: Water, stated: Sequence[Concentration]) -> dict[str, Stages]:
    """Collective. For the exchanges that leave solute behind, the most that their water takes."""
    found = {}
    if (model := water.model) is not None:
        for name, caps in model.solute.caps.items():
            by_parent = (rates.by_cell(model.parents.count) for rates in caps.values)
            fields = [
                by_cell(water.mesh, x[model.parents.numbers]) if x.any() else 0 for x in by_parent
            ]
            found[name] = Stages(caps.starts, fields)
    for item in stated:
        found.pop(item.exchange, None)
        if water.kinds[item.exchange] is Kind.EVAPORATION and not item.is_resident:
            if item.signal is not None:
                raise InputError(
                    f"the concentration of {item.exchange!r} is the most that its water takes "
                    "away, which takes no signal; give it in stages"
                )
            found[item.exchange] = staged(item.value)
    return found


def _of_inner_boundaries(
    data: MeshData, water: Water, boundaries: Iterable[Boundary]
) -> Iterator[Concentration]:
    """Such a river puts its water into the cells beside it. Of two conditions, the later holds."""
    mesh, facets = data.mesh, _faces.facets_of(data.mesh)
    is_inner = _faces.is_inner(mesh)
    is_free = np.zeros(len(facets), dtype=bool)
    if INNER_BOUNDARIES in water.kinds:
        is_free[water.states[0].exchanges[INNER_BOUNDARIES].cells] = True
    for boundary in reversed(
        [b for b in boundaries if isinstance(b, Value | Inflow) and b.on is not None]
    ):
        dim, chosen = _boundary.select(data, boundary.on, any_dimension=isinstance(boundary, Value))
        if dim != mesh.topology.dim - 1:
            continue
        is_beside = (is_inner & (_faces.both_sides(mesh, np.isin(facets, chosen)) > 0)).any(axis=1)
        is_taken, is_free = is_beside & is_free, is_free & ~is_beside
        if mesh.comm.allreduce(bool(is_taken.any()), MPI.LOR):
            share = by_cell(mesh, is_taken)
            yield Concentration(INNER_BOUNDARIES, share, boundary.value, boundary.signal)
        elif isinstance(boundary, Inflow) and mesh.comm.allreduce(bool(is_beside.any()), MPI.LOR):
            raise InputError(
                f"the inflow on {boundary.on!r} lies inside the mesh, where no water enters; give "
                "the flow a head or a river there, or use a value"
            )
