"""The site, by time stepping and by the solver, in turns."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from scipy import sparse

import fracdolfinx as fd
from benchmarks import site
from benchmarks.peers import staged
from benchmarks.timing import in_turns

Result = dict[str, Any]
_TRIAL_UNKNOWNS = 3000  # on which a stepper is tuned
_FLOOR = 1e-3  # as in the meaning of tol


def _fields(problem: fd.FractionalProblem, tol: float) -> np.ndarray:
    with problem.solve(site.TIMES[[0, -1]], tol=tol) as solution:
        return np.array([solution(t).x.array for t in site.TIMES])


def _error_against(
    transport: fd.forms.Transport, exact: np.ndarray
) -> Callable[[np.ndarray], float]:
    C = petsc.assemble_matrix(fem.form(transport.c))
    C.assemble()
    weights = sparse.csr_array(C.getValuesCSR()[::-1])

    def norms(fields: np.ndarray) -> np.ndarray:
        return np.sqrt(np.vecdot(fields, (weights @ fields.T).T))

    sizes = np.maximum(norms(exact), _FLOOR * norms(exact).max())
    return lambda fields: float(np.max(norms(fields - exact) / sizes))


def compare(unknowns: int, stages: int, order: float, target: float, repeats: int) -> Result:
    """Both sides go from compiled forms to the 60 fields."""

    def prepared(size: int) -> tuple[fd.FractionalProblem, staged.Stepper, Callable]:
        transport = site.transport(size, stages)
        problem = transport.problem(u0=site.spill, order=order, trapping=False)
        error_of = _error_against(transport, _fields(problem, target / 30))
        return problem, staged.Stepper(transport, order, target), error_of

    _, trial, trial_error = prepared(min(unknowns, _TRIAL_UNKNOWNS))
    steps = staged.tuned(trial, trial_error, target, stages, order)
    problem, stepper, error_of = prepared(unknowns)
    # The finer mesh has sharper features, and its solves converge more slowly.
    while (error := error_of(stepper.run(steps))) > target:
        count = int(steps.count * min(error / target, 1.5) ** 0.5) + 1
        steps = steps._replace(count=count, tolerance=steps.tolerance * min(target / error, 0.5))
    ours = []
    times = in_turns(
        partial(stepper.run, steps), lambda: ours.append(_fields(problem, target)), repeats
    )
    return {
        "unknowns": problem.function_space.dofmap.index_map.size_global,
        "times": times,
        "errors": [error, error_of(ours[0])],
        "steps": steps.count * (stages - 1 + steps.more),
    }
