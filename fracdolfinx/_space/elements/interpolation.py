"""Interpolate a value of any kind into any space."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fracdolfinx._errors import InputError, InputTypeError
from fracdolfinx._parallel import failing_together
from fracdolfinx._space.elements.compiling import compile_expression


def interpolator(
    value: Any,
    V: fem.FunctionSpace,
    name: str,
    component: Sequence[int] = (),
    cells: np.ndarray | None = None,
) -> Callable[[], fem.Function]:
    """Each call brings one Function up to date with ``value``, and returns it.

    ``value`` is a Function, a Constant, numbers, a UFL expression or a callable of x. It may be
    for one ``component`` of the space, and for some ``cells`` only.
    """
    if isinstance(value, fem.Function) and value.function_space == V and not component:
        return lambda: value
    target = fem.Function(V)
    chosen = reduce(fem.Function.sub, component, target)
    W = chosen.function_space
    parts = [(part, _interpolant(value, name, W, part, span)) for part, span in _parts(chosen, 0)]

    def update() -> fem.Function:
        with failing_together(V.mesh.comm):
            for part, interpolant in parts:
                part.interpolate(interpolant, cells)
        target.x.scatter_forward()
        return target

    return update


def _parts(function: fem.Function, first: int) -> Iterator[tuple[fem.Function, slice]]:
    """DOLFINx interpolates into the parts of a mixed space only; each has some components."""
    space = function.function_space
    if not space.ufl_element().is_mixed:
        yield function, slice(first, first + space.value_size)
        return
    for index in range(space.num_sub_spaces):
        yield from _parts(function.sub(index), first)
        first += space.sub(index).value_size


def _interpolant(
    value: Any, name: str, V: fem.FunctionSpace, part: fem.Function, span: slice
) -> Any:
    if isinstance(value, ufl.core.expr.Expr) and not isinstance(value, fem.Constant):
        return _expression(value, name, V, part.function_space, span)
    if callable(value) and not isinstance(value, fem.Constant):
        return _sampler(value, name, V.value_size, span)
    try:
        if np.asarray(getattr(value, "value", value)).dtype.kind not in "fiu":
            raise TypeError
    except (TypeError, ValueError):
        raise InputTypeError(
            f"{name} must be a Function, a real number, a UFL expression or a callable of x, "
            f"not {value!r}"
        ) from None
    return _sampler(
        lambda x: np.reshape(getattr(value, "value", value), (-1, 1)), name, V.value_size, span
    )


def _expression(
    value: Any, name: str, V: fem.FunctionSpace, part: fem.FunctionSpace, span: slice
) -> Any:
    if any(domain != V.ufl_domain() for domain in ufl.domain.extract_domains(value)):
        raise InputError(
            f"{name} lives on a different mesh: interpolate its Functions onto this one first, and "
            "make its Constants, such as the time, on this one"
        )
    if ufl.algorithms.extract_arguments(value):
        raise InputError(f"{name} holds a test or trial function: multiply by dx to make it a form")
    if math.prod(value.ufl_shape) != V.value_size:
        raise InputError(
            f"{name} has shape {value.ufl_shape}, but the space has shape {V.value_shape}"
        )
    components = [value[index] if index else value for index in np.ndindex(value.ufl_shape)][span]
    if not any(map(ufl.domain.extract_domains, components)):  # DOLFINx cannot compile mere numbers
        numbers = np.array([[float(component)] for component in components])
        return _sampler(lambda x: numbers, name, len(numbers), slice(None))
    table = np.empty(len(components), dtype=object)
    for index, component in enumerate(components):
        table[index] = component
    tensor = (
        ufl.as_tensor(table.reshape(part.value_shape).tolist()) if part.value_shape else table[0]
    )
    return compile_expression(tensor, part.element.interpolation_points, V.mesh.comm)


def _sampler(
    function: Callable[[np.ndarray], Any], name: str, components: int, span: slice
) -> Callable[[np.ndarray], np.ndarray]:
    def sample(x: np.ndarray) -> np.ndarray:
        values = np.asarray(function(x))
        try:
            if np.iscomplexobj(values):
                raise ValueError
            return np.broadcast_to(values, (components, x.shape[1]))[span].astype(float)
        except ValueError:
            raise InputError(
                f"{name} must give {components} real value(s) at each point, as an array of shape "
                f"({components}, n) for x of shape (3, n), not {values.dtype} of {values.shape}"
            ) from None

    return sample
