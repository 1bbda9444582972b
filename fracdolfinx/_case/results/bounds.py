"""The range in which a case's data keep its solution, by the maximum principle."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
from dolfinx.mesh import Mesh

from fracdolfinx._case.expressions import intervals
from fracdolfinx._case.expressions.intervals import Interval
from fracdolfinx._case.stated.equation import StatedEquation
from fracdolfinx._case.stated.fields import StatedField
from fracdolfinx._case.stated.output import StatedOutput
from fracdolfinx._case.stated.parameters import AXES
from fracdolfinx._case.stated.statement import StatedProblem
from fracdolfinx._case.stated.switches import TimeFunction
from fracdolfinx._case.stated.temporal import Builder
from fracdolfinx._space.elements.cells import box_of
from fracdolfinx._space.reading.bounds import UNBOUNDED, Bounds
from fracdolfinx._temporal.data.drive import Signal
from fracdolfinx.forms._flow.water import Kind, Water
from fracdolfinx.signals import Exponential, Power, Pulse, Relaxation, Table

_CONCENTRATIONS = 0.0, 1e30  # finite, so that u / (K + u) has a range


def of_species(statement: StatedProblem, mesh: Mesh, end: float) -> list[Bounds]:
    """Collective. Until a time."""
    variables = dict(zip(AXES, map(tuple, box_of(mesh).T.tolist()), strict=True)) | {
        "t": (0.0, end)
    }
    names, found = [member.name for member in statement.species], list[Bounds]()
    for number, equation in enumerate(statement.equations):
        parent = statement.species[number].parent if names else None
        of_parent = (0.0, 0.0) if parent is None else found[names.index(parent)]
        name = names[number] if names else "u"
        found.append(_of_equation(equation, variables, of_parent, name, statement.water))
    has_kinetics = any(x.field.holds_unknowns for own in statement.equations for x in own.sources)
    # The range of such a source was found for concentrations that are not negative.
    return [UNBOUNDED] * len(found) if has_kinetics and min(found).low < 0 else found


def of_column(output: StatedOutput, name: str, own: Sequence[Bounds]) -> Bounds:
    """Those of a probe, a well's water or an integral. ``own`` has its species' bounds, or none."""
    if not own or name in output.fluxes:
        return UNBOUNDED
    if name in output.integrals:
        return own[0].signs
    point, quantity = output.probes[name]
    if point is None or quantity == "resident":
        return own[0]
    return UNBOUNDED


def _of_equation(
    equation: StatedEquation,
    variables: Mapping[str, Interval],
    of_parent: Interval,
    name: str,
    water: Water | None,
) -> Bounds:
    """They include 0, towards which decay and clean water draw. Added mass lifts a bound.

    ``name`` is the species' own, and ``water`` is that of a MODFLOW model.
    """

    def extremes(
        field: StatedField,
        signal: Builder = lambda: None,
        known: Mapping[str, Interval] | None = None,
    ) -> Interval:
        return intervals.product(
            _of_field(field, {**variables, **(known or {})}),
            _of_signal(signal(), variables["t"][1]),
        )

    concentrations = [x for source in equation.waters() for x in extremes(*source)]
    mass_rates, when_used_up = list(of_parent), dict.fromkeys(("u", name), (0.0, 0.0))
    for source in equation.sources:  # a sink that stops where u is 0 cannot take u below that
        mass_rates += [min(extremes(*source, when_used_up)[0], 0), max(extremes(*source)[1], 0)]
    mass_rates += [x for _, rate, signal in equation.injections for x in extremes(rate, signal)]
    for _, kind, fields, signal in equation.conditions:
        (mass_rates if kind == "flux" else concentrations).extend(extremes(fields[-1], signal))
        if kind == "transfer" and extremes(fields[0])[0] < 0:
            return UNBOUNDED
    if equation.initial is not None:
        (mass_rates if equation.initial_point else concentrations).extend(
            extremes(equation.initial)
        )
    grows = "reaction" in equation.fields and extremes(equation.fields["reaction"])[1] > 0
    if water is not None and (model := water.model) is not None:
        concentrations += [model.solute.lowest, model.solute.highest]
        dries = any(water.kinds.get(x) is Kind.EVAPORATION for x in equation.concentrations)
        grows = grows or dries or model.solute.may_concentrate
    stores = filter(None, [equation.fields.get("capacity"), equation.sorbed])
    # Growth, or a store that shrinks, takes away the bound on each sign that is there.
    if grows or any(field.formulas_of_time() for field in stores):
        mass_rates += concentrations
    found = [0.0, *concentrations, *(math.copysign(math.inf, x) for x in mass_rates if x)]
    return Bounds(min(found), max(found))


def _of_field(field: StatedField, variables: Mapping[str, Interval]) -> Interval:
    ends: list[float] = []
    for plain in field.plains():
        for formula, file in zip(plain.formulas, plain.files, strict=True):
            unknowns = dict.fromkeys(formula.unknowns, _CONCENTRATIONS)
            value = formula.expression.evaluate(
                {**unknowns, **variables, **formula.parameters.values}, intervals.apply
            )
            of_file = (1.0, 1.0) if file is None else file.signs
            ends += intervals.product(
                value if isinstance(value, tuple) else (value, value), of_file
            )
    return min(ends), max(ends)


def _of_signal(signal: Signal | None, end: float) -> Interval:
    match signal:
        case None | Pulse():
            return 0.0, 1.0
        case Table():
            values = np.asarray(signal.values, dtype=float)
            return min(float(values.min()), 0.0), max(float(values.max()), 0.0)
        case Exponential() | Relaxation() if signal.rate >= 0 and getattr(signal, "order", 1) <= 1:
            return 0.0, 1.0
        case TimeFunction():
            found = signal.expression.evaluate({**signal.values, "t": (0.0, end)}, intervals.apply)
            return found if isinstance(found, tuple) else (found, found)
        case Exponential() | Power():
            return 0.0, math.inf
        case _:
            return intervals.EVERYTHING
