"""From Python: choose the mesh and the degree on which a problem meets ``mesh_tol``."""

from __future__ import annotations

import logging
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx.io.gmsh import MeshData
from numpy.typing import ArrayLike

from fracdolfinx import _checks
from fracdolfinx._adaptivity.rounds import settle
from fracdolfinx._adaptivity.trial import MESH_TOL, Column, Request, Trial, tol_beside
from fracdolfinx._any_problem import Problem, computed_for, usual_tol_of
from fracdolfinx._errors import InputError, InputTypeError
from fracdolfinx._solution import FractionalSolution, keep_within
from fracdolfinx._space.elements.points import as_points
from fracdolfinx._space.reading.bounds import UNBOUNDED, Bounds
from fracdolfinx.forms._flow.water import Water

_log = logging.getLogger(__name__)

Reading = Callable[[FractionalSolution, np.ndarray], ArrayLike]


class Adapted(NamedTuple):
    """What :func:`adapt` has found.

    Attributes:
        solution: On the last mesh.
        mesh, degree: Those that ``build`` was given for it.
        mesh_error: The relative estimate for each probe, by its name, and for the ``"fields"``.
            It is None if the budget allowed no estimate.
    """

    solution: FractionalSolution
    mesh: MeshData
    degree: int
    mesh_error: dict[str, float | None] | None


def adapt(
    build: Callable[[MeshData, int], Problem],
    mesh: MeshData,
    times: ArrayLike,
    *,
    probes: Mapping[str, ArrayLike | Reading] | None = None,
    fields: bool = True,
    mesh_tol: float = MESH_TOL,
    limit: float | None = None,
    bounds: tuple[float, float] | None = None,
    max_unknowns: int | None = None,
    t_range: tuple[float, float] | None = None,
    **options: Any,
) -> Adapted:
    """Raise the degree and refine the mesh, until the estimated error in space is small enough.

    Collective. It holds for each probe against its own peak, and for the field in the L1 norm.

    Args:
        build: From a mesh and a degree to a problem in a Lagrange space of that degree. Give a
            :class:`~fracdolfinx.forms.Darcy` flow the degree too, so that its error counts.
        mesh: The cells to start from.
        times: Those at which the accuracy is to hold.
        probes: For each name a point; or a function of a solution and times, which gives any other
            reading, such as a flux. That is called right after each solve, and has no floor.
        fields: Whether it holds for the whole field too.
        mesh_tol: The relative error that is allowed.
        limit: A concentration that matters, however far below the others it is.
        bounds: The least and the greatest value that the data allow, such as ``(0, np.inf)``.
            The solution's probes and fields are then moved into them.
        max_unknowns: The budget. By default it follows the memory, and a long round is the last.
        t_range: That of each solve. By default, from the first positive time to the last.
        options: For :meth:`FractionalProblem.solve`. By default ``tol`` follows ``mesh_tol``.

    Warns:
        AccuracyWarning: If ``mesh_tol`` is missed. The finest solution is returned all the same.

    Example:
        >>> def column(mesh, degree):
        ...     end = [fd.forms.Value("left", 1.0)]
        ...     tube = fd.forms.Transport(mesh, degree, diffusion=2e-3, velocity=1, boundaries=end)
        ...     return tube.problem(order=1)
        >>> found = fd.adapt(column, fd.meshes.interval(1.0, 4), [0.4, 0.5], probes={"middle": 0.5})
        >>> found.mesh_error["middle"] < 0.02, found.solution.probe([0.5], [0.5]).round(1)
        (True, array([[0.5]]))
    """
    if not isinstance(mesh, MeshData):
        raise InputTypeError("adapt takes what fd.meshes returns, with its groups")
    if not 0 < _checks.finite(mesh_tol, "mesh_tol") < 1:
        raise InputError(f"mesh_tol is a relative error in (0, 1), but is {mesh_tol:g}")
    moments = np.unique(_checks.times(times))
    if not (moments := moments[moments > 0]).size or not (fields or probes):
        raise InputError("adapt needs a time after 0, and probes or the fields to be accurate in")
    allowed = UNBOUNDED if bounds is None else Bounds(*map(float, bounds))
    if not allowed.low < allowed.high:
        raise InputError(f"bounds must be (least, greatest), but are {bounds!r}")
    span = t_range or (moments[0], moments[-1])

    def solve(data: MeshData, degree: int, is_check: bool) -> Trial:
        problem = build(data, degree)
        _check_space(problem, data, degree)
        tol = tol_beside(mesh_tol, usual_tol_of(problem), has_limit=limit is not None)
        solution = problem.solve(span, **{"tol": tol} | options)
        columns = _columns(solution, probes or {}, moments, allowed)
        flows = (item for item in computed_for(problem) if isinstance(item, Water))
        each = [allowed] * solution.function_space.value_size
        return Trial(data, degree, solution, columns, each, next(flows, None))

    request = Request(
        mesh_tol,
        moments,
        moments if fields else moments[:0],
        math.inf if limit is None else _checks.positive(limit, "limit"),
        None if max_unknowns is None else _checks.count(max_unknowns, "max_unknowns"),
    )
    outcome = settle(
        request, solve, mesh, on_round=lambda *n_and_round: _log.info("round %d: %s", *n_and_round)
    )
    trial = outcome.trial
    keep_within(trial.solution, trial.bounds if bounds else ())
    if outcome.misses(mesh_tol):
        warnings.warn(outcome.miss(mesh_tol), stacklevel=2)
    errors = outcome.error and outcome.error.by_name()
    return Adapted(trial.solution, trial.data, trial.degree, errors)


def _check_space(problem: Problem, data: MeshData, degree: int) -> None:
    if not isinstance(problem, Problem):
        raise InputTypeError(
            f"build must return a problem, as Transport.problem does, not {problem!r}"
        )
    V = problem.function_space
    if isinstance(V, ufl.MixedFunctionSpace) or V.ufl_element().family_name != "P":
        raise InputError("adapt needs one Lagrange space, which may have components")
    if V.mesh is not data.mesh or V.ufl_element().degree != degree:
        raise InputError("build must use the very mesh and degree that it is given")


def _columns(
    solution: FractionalSolution,
    probes: Mapping[str, ArrayLike | Reading],
    times: np.ndarray,
    bounds: Bounds,
) -> dict[str, Column]:
    """With components, a point has a column for each, as ``name:0``."""
    V, found = solution.function_space, {}
    for name, probe in probes.items():
        if callable(probe):
            values = np.asarray(probe(solution, times), dtype=float)
            if values.shape != times.shape:
                raise InputError(f"the probe {name!r} must give one value for each time")
            found[name] = Column(values, np.zeros((0, 3)), V.value_size - 1, size=0.0)
            continue
        point = as_points([np.ravel(probe)], V.mesh)
        for component, values in enumerate(solution.probe(point, times).reshape(len(times), -1).T):
            key = f"{name}:{component}" if V.value_shape else name
            found[key] = Column(values, point, component, bounds=bounds, is_value=True)
    return found
