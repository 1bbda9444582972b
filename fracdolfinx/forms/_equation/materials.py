"""The coefficients of a transport equation: the user's, and else those of the flow's model."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_type

from fracdolfinx._space.arguments.terms import Stages
from fracdolfinx._space.arguments.unknown import Unknown
from fracdolfinx._space.elements.cells import by_cell
from fracdolfinx._temporal.data.drive import Signal
from fracdolfinx.forms._fields import as_field
from fracdolfinx.forms._flow.grid_model import Isotherm
from fracdolfinx.forms._flow.water import SteadyFlow, water_of


class Materials(NamedTuple):
    """The keywords of a Transport that have these names. Each is None where it is not given."""

    capacity: Any = None
    sorbed: Any = None
    diffusion: Any = None
    dispersivity: Any = None
    reaction: Any = None
    source: Any = None

    def before(self, others: Materials) -> Materials:
        return Materials(*(y if x is None else x for x, y in zip(self, others, strict=True)))


_PLAIN = Materials(capacity=1.0, diffusion=0.0)
_CAPACITY_DEGREE = 2  # for a callable, as in the usual elements


def completed(given: Materials, flow: SteadyFlow | None) -> tuple[Materials, fem.Function | int]:
    """Collective. With the initial value that goes with them."""
    model = None if flow is None else water_of(flow).model
    if flow is None or model is None or not model.solute.fields:
        return given.before(_PLAIN), 0
    mesh, isotherm = water_of(flow).mesh, model.solute.isotherm
    fields = {name: values[model.parents.numbers] for name, values in model.solute.fields.items()}
    # The user's isotherm replaces any kind of the model's.
    isotherm = isotherm if given.sorbed is None else None
    found = given.before(_of_model(mesh, fields, isotherm)).before(_PLAIN)
    if "dissolved_decay" in fields and given.reaction is None:
        found = _with_decay(found, mesh, fields, isotherm, has_capacity=given.capacity is not None)
    initial = fields.get("initial", np.zeros(0))
    return found, by_cell(mesh, initial) if _is_anywhere(mesh, initial != 0) else 0


def across_section(flow: SteadyFlow | None, given: Any) -> np.ndarray | None:
    """The direction across a vertical section, if nothing can make u vary in it.

    That takes half the unknowns or fewer. ``given`` is all that the user has added to the model.
    """
    model = None if flow is None else water_of(flow).model
    return (
        model.across if model and "initial" in model.solute.fields and is_uniform(given) else None
    )


def is_uniform(given: Any) -> bool:
    """Whether some data, or lists of them, are surely the same everywhere."""
    if isinstance(given, Mapping):
        return is_uniform([*given.values()])
    if isinstance(given, Stages | list | tuple):
        return all(map(is_uniform, given.values if isinstance(given, Stages) else given))
    if isinstance(given, ufl.core.expr.Expr):
        varying = extract_type(given, (ufl.Coefficient, ufl.classes.GeometricQuantity))
        return all(isinstance(item, Unknown) for item in varying)
    return isinstance(given, numbers.Real | str | Signal | None)


def _retained(fields: Mapping[str, np.ndarray], isotherm: Isotherm | None) -> np.ndarray | float:
    """What the solids add to the capacity."""
    return fields["solids"] * fields["distribution"] if isotherm == "linear" else 0.0


def _of_model(mesh: Mesh, fields: Mapping[str, np.ndarray], isotherm: Isotherm | None) -> Materials:
    capacity = by_cell(mesh, fields["porosity"] + _retained(fields, isotherm))
    found = Materials(capacity, source=_of_order_zero(mesh, fields))
    if isotherm in ("freundlich", "langmuir"):
        found = found._replace(sorbed=_sorbed(mesh, fields, isotherm))
    if "diffusion" in fields:
        found = found._replace(diffusion=by_cell(mesh, fields["diffusion"]))
    if "dispersivity" in fields:
        parts = [by_cell(mesh, values) for values in fields["dispersivity"].T]
        found = found._replace(dispersivity=ufl.as_vector(parts))
    return found


def _with_decay(
    materials: Materials,
    mesh: Mesh,
    fields: Mapping[str, np.ndarray],
    isotherm: Isotherm | None,
    *,
    has_capacity: bool,
) -> Materials:
    """The model's rates hold for the user's capacity and isotherm too, so half-lives stay."""
    porosity, retained = fields["porosity"], _retained(fields, isotherm)
    losses = fields["dissolved_decay"] * porosity + fields["sorbed_decay"] * retained
    reaction = by_cell(mesh, -losses)
    if has_capacity:
        capacity = as_field(mesh, _CAPACITY_DEGREE, materials.capacity, "capacity")
        reaction = by_cell(mesh, -losses / (porosity + retained)) * capacity
    if not callable(sorbed := materials.sorbed):  # a UFL expression is callable too
        return materials._replace(reaction=reaction)
    sorbed = sorbed if isinstance(sorbed, ufl.core.expr.Expr) else sorbed(Unknown(mesh))
    sources = materials.source if isinstance(materials.source, list) else [materials.source]
    of_solids = -by_cell(mesh, fields["sorbed_decay"]) * sorbed
    return materials._replace(reaction=reaction, source=[*sources, of_solids])


def _sorbed(mesh: Mesh, fields: Mapping[str, np.ndarray], isotherm: Isotherm) -> ufl.core.expr.Expr:
    solids, k, second = (by_cell(mesh, fields[x]) for x in ("solids", "distribution", "second"))
    u = Unknown(mesh)
    return solids * k * (u**second if isotherm == "freundlich" else second * u / (1 + k * u))


def _of_order_zero(mesh: Mesh, fields: Mapping[str, np.ndarray]) -> list[ufl.core.expr.Expr]:
    """Production goes on, but decay stops where the solute is used up."""
    production, found = fields.get("production", np.zeros(0)), []
    if _is_anywhere(mesh, production > 0):
        found.append(by_cell(mesh, production.clip(min=0)))
    if _is_anywhere(mesh, production < 0):
        is_left = ufl.conditional(Unknown(mesh) > 0, 1, 0)
        found.append(by_cell(mesh, production.clip(max=0)) * is_left)
    return found


def _is_anywhere(mesh: Mesh, is_so: np.ndarray) -> bool:
    return bool(mesh.comm.allreduce(np.count_nonzero(is_so)))
