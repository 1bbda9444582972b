"""Memories and signals. Each is parsed into a function that builds it from current parameters."""

from __future__ import annotations

import dataclasses
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

from fracdolfinx import memory, signals
from fracdolfinx._case.entry import Entry
from fracdolfinx._case.expressions import Expression
from fracdolfinx._case.schema import validated
from fracdolfinx._case.schema.tables import TableFile
from fracdolfinx._case.schema.temporal import Arguments, NamedSignal
from fracdolfinx._case.stated.calendar import TimeAxis
from fracdolfinx._case.stated.measured import measured_signal
from fracdolfinx._case.stated.parameters import Parameters, Role
from fracdolfinx._case.stated.switches import TimeFunction, signal_of
from fracdolfinx._kinds import SIGNALS
from fracdolfinx._temporal.data.drive import exact_jumps

Builder = Callable[[], Any]
_Function = Callable[[Any], Any]
_Maker = Callable[[Entry, Expression, dict[str, float]], _Function]

_TIMES = {"start", "end", "times"}  # the arguments of signals that may be dates
_ANALYTIC: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": np.divide,
    "^": np.power,
    "negate": operator.neg,
    "ln": np.log,
    "atan": np.arctan,
    **{name: getattr(np, name) for name in ("exp", "log", "log10", "sqrt", "sinh", "cosh", "tanh")},
}


def read_memory(given: Entry | Arguments, parameters: Parameters) -> Builder:
    """A number is a Caputo order."""
    if isinstance(given, Entry):
        return _builder(given, memory.Caputo, {"order": given}, parameters, "memory")
    arguments = {name: value for name, value in given if name != "kind"}
    return _builder(given.entry, given.builds, arguments, parameters, "memory")


def read_signal(
    signal: Entry | NamedSignal | None,
    parameters: Parameters,
    comm: MPI.Comm,
    concentration_unit: str | None,
) -> Builder:
    """Without a signal, it builds None."""
    if signal is None:
        return lambda: None
    if isinstance(signal, Entry):
        return _function_of("t", signal, parameters, signal_of, "terms")
    ((name, given),) = ((name, value) for name, value in signal if value is not None)
    if isinstance(given, Arguments):
        return _builder(given.entry, given.builds, dict(given), parameters, "terms")
    if name == "table":
        if isinstance(given, Entry):
            given = validated(TableFile, dataclasses.replace(given, value={"file": given.value}))
        axis = TimeAxis(parameters.time_unit, parameters.calendar)
        table = measured_signal(given, comm, axis, concentration_unit)
        return lambda: table
    names = [field.name for field in dataclasses.fields(SIGNALS[name])]
    arguments = dict(zip(names, given.items(len(names)), strict=True))
    return _builder(given, SIGNALS[name], arguments, parameters, "terms")


def jumps(signal: Any) -> np.ndarray:
    """The times at which a signal jumps."""
    if isinstance(signal, TimeFunction):
        return signal.switches
    has_jumps = isinstance(signal, signals.Pulse | signals.Table)
    return exact_jumps(signal) if has_jumps else np.zeros(0)


def _builder(
    entry: Entry, kind: Any, arguments: dict[str, Any], parameters: Parameters, role: Role
) -> Builder:
    given = {name: item for name, item in arguments.items() if item is not None}
    getters = {name: _argument(name, item, parameters, role) for name, item in given.items()}

    def build() -> Any:
        with entry.blame():
            return kind(**{name: get() for name, get in getters.items()})

    build()
    return build


def _argument(
    name: str, entry: Entry | list[Entry] | str, parameters: Parameters, role: Role
) -> Builder:
    if isinstance(entry, str):
        return lambda: entry
    read = parameters.time if name in _TIMES else parameters.formula
    if isinstance(entry, list):
        formulas = [read(item, role) for item in entry]
        return lambda: [float(formula) for formula in formulas]
    if name == "weight":
        return _function_of("order", entry, parameters, _of_order)
    if name in ("g", "initial"):
        return _function_of("s", entry, parameters, _of_s)
    if name == "end" and entry.value == math.inf:
        return lambda: math.inf
    return read(entry, role).__float__


def _function_of(
    variable: str, entry: Entry, parameters: Parameters, make: _Maker, role: Role = "memory"
) -> Builder:
    """A solution keeps its functions, so later changes of parameters must not reach them."""
    expression = parameters.formula(entry, role, [variable]).expression
    names = expression.names - {variable}
    return lambda: make(entry, expression, {name: parameters.values[name] for name in names})


def _of_order(entry: Entry, expression: Expression, values: dict[str, float]) -> _Function:
    return entry.blame()(lambda order: expression.array(values | {"order": order})[()])


def _of_s(entry: Entry, expression: Expression, values: dict[str, float]) -> _Function:
    def apply(operation: str, *operands: Any) -> Any:
        if operation not in _ANALYTIC:
            raise entry.error(
                f"{operation!r} cannot take a complex s; use arithmetic, exp, log, sqrt, atan "
                "and the hyperbolic functions"
            )
        return _ANALYTIC[operation](*operands)

    return lambda s: expression.evaluate(values | {"s": s}, apply) + 0 * s
