"""A flow as a saved run keeps it: enough for its velocity, and for its wells' water."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from fracdolfinx._space.elements.cells import by_cell, cell_numbers
from fracdolfinx.forms._flow.grid_model import GridModel, Saturation, Solute, Volumes
from fracdolfinx.forms._flow.rates import Parents, Rates
from fracdolfinx.forms._flow.water import State, SteadyFlow, Water, radial_weight, water_of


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
    record = {"starts": water.starts, "screens": screens, "field_degree": water.field_degree}
    if water.model is None:
        return record, arrays
    of_model, by_parent = _stored_model(water.model)
    return record | {"model": of_model}, arrays | by_parent


def _stored_model(model: GridModel) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Its coefficients and its saturation, and the names of its mixed volumes."""
    solute, saturation, numbers = model.solute, model.saturation, model.parents.numbers
    arrays = {f"model {name}": values[numbers] for name, values in solute.fields.items()}
    arrays["is_dry"] = 1.0 * model.is_dry[numbers]
    if saturation is not None:
        ends = [[x[numbers] for x in own] for own in (saturation.firsts, saturation.lasts)]
        arrays["saturation"] = np.transpose(ends, (2, 0, 1))
    named = solute.volumes.named if solute.volumes else {}
    return {
        "isotherm": solute.isotherm,
        "duration": model.duration,
        "volumes": {name: members.tolist() for name, members in named.items()},
    }, arrays


def _loaded_model(
    record: Mapping[str, Any], cell_data: Mapping[str, np.ndarray], count: int
) -> GridModel:
    """Each of ``count`` owned cells is its own parent."""
    own = record["model"]
    fields = {n.removeprefix("model "): x for n, x in cell_data.items() if n.startswith("model ")}
    named = {name: np.array(members) for name, members in own["volumes"].items()}
    volumes, saturation = Volumes({}, named, [], np.zeros(0)), None
    if "saturation" in cell_data:
        firsts, lasts = cell_data["saturation"][:count].transpose(1, 2, 0)
        saturation = Saturation(np.append(record["starts"], own["duration"]), firsts, lasts)
    return GridModel(
        Parents(np.arange(count), np.ones(count), count),
        np.zeros(count),
        cell_data["is_dry"][:count] > 0,
        own["duration"],
        saturation,
        Solute(fields, own["isotherm"], volumes=volumes),
    )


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
            model=_loaded_model(record, cell_data, len(numbers)) if "model" in record else None,
        )
