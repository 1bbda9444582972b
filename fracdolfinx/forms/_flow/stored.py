"""A flow as a saved run keeps it: enough for its velocity, and for its wells' water."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from fracdolfinx._space.elements.cells import by_cell, cell_numbers
from fracdolfinx.forms._flow.water import Rates, State, SteadyFlow, Water, radial_weight, water_of


def stored(flow: SteadyFlow, *, with_weights: bool) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Collective. A record for JSON, and arrays with a row for each owned cell.

    The weights are kept for a flow that has its thickness by cell, from no formula of the case.
    """
    water = water_of(flow)
    numbers = cell_numbers(water.mesh)

    def everywhere(screen: Rates) -> list[tuple[int, float]]:
        own = list(zip(numbers[screen.cells].tolist(), screen.values.tolist(), strict=True))
        return [pair for part in water.mesh.comm.allgather(own) for pair in part]

    screens = {name: [*map(everywhere, stages)] for name, stages in water.screens.items()}
    outflows = np.stack([state.outflows for state in water.states], axis=1)
    arrays = {"outflows": outflows}
    if fields := [state.field for state in water.states if state.field is not None]:
        arrays["flow_fields"] = np.stack(fields, axis=1)
    if with_weights:
        owned = water.weight.function_space.dofmap.list[: len(numbers), 0]
        arrays["weights"] = water.weight.x.array[owned]
    return {"starts": water.starts, "screens": screens, "field_degree": water.field_degree}, arrays


class StoredFlow(SteadyFlow):
    """From what :func:`stored` gave, on the loaded mesh."""

    def __init__(
        self,
        mesh: Mesh,
        record: Mapping[str, Any],
        cell_data: Mapping[str, np.ndarray],
        thickness: Any,
        *,
        axisymmetric: bool,
    ) -> None:
        numbers = cell_numbers(mesh)

        def own(pairs: list[tuple[int, float]]) -> Rates:
            shares = dict(pairs)
            cells = np.flatnonzero(np.isin(numbers, list(shares)))
            return Rates(cells, np.array([shares[number] for number in numbers[cells]]))

        screens = {name: [*map(own, stages)] for name, stages in record["screens"].items()}
        states = [
            State(stage, {}) for stage in cell_data["outflows"][: len(numbers)].swapaxes(0, 1)
        ]
        if "flow_fields" in cell_data:
            fields = cell_data["flow_fields"][: len(numbers)].swapaxes(0, 1)
            states = [state._replace(field=own) for state, own in zip(states, fields, strict=True)]
        if "weights" in cell_data:
            thickness = by_cell(mesh, cell_data["weights"][: len(numbers)])
        weight = thickness * (radial_weight(mesh) if axisymmetric else 1)
        self._water = Water(
            mesh,
            record["starts"],
            weight,
            {},
            lambda: (states, screens),
            axisymmetric=axisymmetric,
            field_degree=record.get("field_degree", 1),
        )
