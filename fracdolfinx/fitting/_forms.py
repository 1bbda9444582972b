"""A simulator from a problem whose forms hold Constants."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
from dolfinx import fem

from fracdolfinx._any_problem import Problem, blocks_of, memories_of, under_memories, usual_tol_of
from fracdolfinx._derivatives.readings import forms_in
from fracdolfinx._errors import InputError, InputTypeError
from fracdolfinx._solution import FractionalSolution
from fracdolfinx._space.arguments.laws import checked_memory
from fracdolfinx._space.arguments.terms import as_memory
from fracdolfinx._temporal.laws.storage import Memories
from fracdolfinx.fitting._by_adjoint import rows_of
from fracdolfinx.fitting._parameters import Parameter, Values
from fracdolfinx.fitting._result import Fit
from fracdolfinx.fitting._simulator import Simulator, solve_capped
from fracdolfinx.memory import Caputo


class ProbedProblem(NamedTuple):
    """One experiment, as :func:`fit` takes it."""

    problem: Any
    at: Any
    expression: Any


def from_forms(
    models: Sequence[ProbedProblem], vary: Mapping[str, Any], memory: Any
) -> tuple[list[Simulator], list[Parameter]]:
    parameters = [_parameter(name, given) for name, given in _checked_mapping(vary).items()]
    constants = {
        name: given[0] for name, given in vary.items() if isinstance(given[0], fem.Constant)
    }
    if len({id(constant) for constant in constants.values()}) < len(constants):
        raise InputError(f"two of {', '.join(constants)} are the same Constant; vary it once")
    starts = {p.name: p.start for p in parameters}
    made = [_simulator(*model, starts, constants, memory) for model in models]
    if unused := vary.keys() - set().union(*(used for _, used in made)):
        raise InputError(
            f"nothing depends on {min(unused)}: start it from a Constant of the forms, or make it "
            "an argument of the function given as memory or as problem"
        )
    return [simulator for simulator, _ in made], parameters


def allow_forecasts(
    fit: Fit, models: Sequence[ProbedProblem], vary: Mapping[str, Any], memory: Any
) -> None:
    """Let a fit make the simulators of other problems that hold its Constants."""
    assert fit.posterior is not None
    constants = {name: x[0] for name, x in vary.items() if isinstance(x[0], fem.Constant)}
    starts = {name: fit.values.get(name, _parameter(name, x).start) for name, x in vary.items()}

    def simulator_for(problem: Any, at: Any, expression: Any) -> Simulator:
        if len(models) > 1 and (problem is None or at is None):
            raise InputError("the fit has several experiments, so give the problem and at")
        own = models[0]
        at, is_points = (own.at, True) if at is None else (at, not (callable(at) or forms_in(at)))
        if expression is None and is_points and len(models) == 1:
            expression = own.expression
        return _simulator(problem or own.problem, at, expression, starts, constants, memory)[0]

    fit.posterior.simulator_for = simulator_for


def _simulator(
    problem: Any,
    at: Any,
    expression: Any,
    vary: Values,
    constants: Mapping[str, fem.Constant],
    memory: Any,
) -> tuple[Simulator, set[str]]:
    """With it come the parameters that it uses. ``vary`` has the start of each."""
    if not isinstance(problem, Problem) and not callable(problem):
        raise InputTypeError(
            f"problem must be a FractionalProblem or a function that makes one, not {problem!r}"
        )
    build = _ByName(problem if callable(problem) else lambda: problem, vary, "problem")
    is_caputo = memory is None and "order" in vary.keys() - constants.keys() - build.names
    if memory is not None and not callable(memory):
        raise InputTypeError(
            "memory must be a function of parameters; a fixed one belongs in the problem"
        )
    remember = None if memory is None else _ByName(memory, vary, "memory")
    spatial = constants.keys() | build.names

    def assign(values: Values) -> None:
        for name, constant in constants.items():
            constant.value = values[name]
        build(values)

    def memory_of(values: Values) -> Memories:
        own = memories_of(build.latest)
        if is_caputo and not (isinstance(own[0], Caputo) and own.count(own[0]) == len(own)):
            names = type(own[0]).__name__ if len(own) == 1 else f"the memories {list(own)}"
            raise InputTypeError(
                f'"order" alone is the Caputo order, but the problem has {names}; '
                "give memory a function that makes yours, or a list of them, from order"
            )
        if is_caputo:
            return replace(cast(Caputo, own[0]), order=values["order"])  # with its other fields
        made = remember(values) if remember else own
        is_list = isinstance(made, list | tuple)
        return [as_memory(item) for item in made] if is_list else checked_memory(made)

    if not isinstance(build(vary), Problem):
        raise InputTypeError(f"problem must return a FractionalProblem, not {build.latest!r}")
    simulator = Simulator(
        blocks_of(build.latest).comm,
        assign,
        memory_of,
        lambda *arguments: solve_capped(build.latest, *arguments),
        _reader(at, expression),
        frozenset(vary.keys() - spatial),
        usual_tol_of(build.latest),
        lambda memory: under_memories(build.latest, memory),
        partial(_rows, at, expression),
    )
    used = spatial | (remember.names if remember else set())
    return simulator, used | {"order"} if is_caputo else used


class _ByName:
    """Calls a function with the parameters that its signature names, whenever they change."""

    def __init__(self, function: Callable[..., Any], vary: Mapping[str, Any], role: str) -> None:
        signature = inspect.signature(function)
        takes_all = any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
        self.names = {name for name in vary if takes_all or name in signature.parameters}
        try:
            signature.bind(**dict.fromkeys(self.names))
        except TypeError as error:
            raise InputTypeError(f"{role} is called with names from vary, and is {error}") from None
        self._function = function
        self._arguments: Values | None = None
        self.latest: Any = None

    def __call__(self, values: Values) -> Any:
        arguments = {name: values[name] for name in self.names}
        if arguments != self._arguments:
            self.latest, self._arguments = self._function(**arguments), arguments
        return self.latest


def _checked_mapping(vary: Any) -> Mapping[str, Any]:
    if not isinstance(vary, Mapping) or not all(isinstance(name, str) for name in vary):
        raise InputTypeError(f"vary must map names to (start, lower, upper), not {vary!r}")
    return vary


def _parameter(name: str, given: Any) -> Parameter:
    if not isinstance(given, tuple | list) or len(given) != 3:
        raise InputError(f"vary[{name!r}] must be (start, lower, upper), not {given!r}")
    start, lower, upper = given
    if isinstance(start, fem.Constant):
        if start.value.size != 1:
            raise InputError(f"{name} must be one number; join scalar Constants with ufl.as_vector")
        start = start.value.item()
    return Parameter.checked(name, start, lower, upper)


def _rows(at: Any, expression: Any, solution: FractionalSolution) -> np.ndarray | None:
    forms = forms_in(at)
    if callable(at) and not forms:
        return None
    return rows_of(solution, [(None, form) for form in forms] or [(at, expression)])


def _reader(at: Any, expression: Any) -> Callable[[FractionalSolution, np.ndarray], np.ndarray]:
    if (callable(at) or forms_in(at)) and expression is not None:
        raise InputError("expression goes with points; a form or a function reads for itself")

    def read(solution: FractionalSolution, times: np.ndarray) -> np.ndarray:
        if forms := forms_in(at):
            return np.column_stack([solution.functional(form, times) for form in forms])
        found = at(solution, times) if callable(at) else solution.probe(at, times, expression)
        found = np.atleast_1d(np.asarray(found, dtype=float))
        return found.reshape(len(found), -1)

    return read
