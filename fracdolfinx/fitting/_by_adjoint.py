"""The changes of a fit's curves with its parameters, from one adjoint basis for each probe."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from fracdolfinx._any_problem import statement_of
from fracdolfinx._derivatives.on_bases import nearby_readings
from fracdolfinx._linear.options import UserOptions
from fracdolfinx._reduction.adjoint import Adjoint
from fracdolfinx._reduction.trajectory import ReducedTrajectory
from fracdolfinx._solution import FractionalSolution, readers_of, trajectory_of
from fracdolfinx._space.arguments.terms import staged
from fracdolfinx._space.elements.blocks import Blocks
from fracdolfinx._space.statement import Statement
from fracdolfinx.fitting._parameters import Values
from fracdolfinx.fitting._simulator import CurveRequest, Simulator

# Rough costs in solves, which only choose the method: a probe's basis, and assembling a problem.
_BASIS, _ASSEMBLY = 0.3, 0.25
_ROOM, _FEWEST_COLUMNS = 2, 20  # a probe's basis that outgrows the solution's so far does not pay


def rows_of(solution: FractionalSolution, readings: Sequence[tuple[Any, Any]]) -> np.ndarray | None:
    """In the first stage, for points with an expression, or for None with a form.

    There are none if a reading changes while the equation does not.
    """
    readers, starts = readers_of(solution), trajectory_of(solution).timeline.starts
    found = []
    for points, what in readings:
        own = staged(what)
        if (own.starts[1:2] and own.starts[1] not in starts[1:2]) or readers.clock.is_in(
            own.values[0]
        ):
            return None
        first = own.values[0]
        rows = (
            readers.functional(first, None)
            if points is None
            else readers.probe(points, first, None)
        )
        found.append(rows.matrix.toarray())
    return np.vstack(found)


def changes_by_adjoint(
    simulator: Simulator, solution: FractionalSolution, request: CurveRequest
) -> np.ndarray | None:
    """Collective. As [time, probe, nearby values]; None if differences are needed or cheaper."""
    trajectory, times, nearby = trajectory_of(solution), request.times, request.nearby
    assert nearby is not None
    stage = trajectory.first_stage(times) if isinstance(trajectory, ReducedTrajectory) else None
    if stage is None or trajectory.size.is_capped or (rows := simulator.rows(solution)) is None:
        return None

    def is_spatial(values: Values) -> bool:
        changed = (name for name, value in values.items() if value != request.values[name])
        return not simulator.memory_only.issuperset(changed)

    spatial = sum(map(is_spatial, nearby.values))
    # The basis of one term in one stage serves another memory as it is.
    is_reused = len(trajectory.laws) == len(trajectory.timeline.starts) == 1
    by_differences = nearby.solves_each * (spatial if is_reused else len(nearby.values))
    if _BASIS * len(rows) + _ASSEMBLY * spatial > by_differences:
        return None
    # As exact as central differences are, which is all that a search or an interval needs.
    tol, room = request.tol ** (2 / 3), _ROOM * max(trajectory.size.largest, _FEWEST_COLUMNS)
    adjoint = Adjoint(stage, rows, times[times > 0], tol, UserOptions(), room)
    if adjoint.excess > 1:
        return None
    centre, fields = (
        adjoint.readings(stage.problem, stage.laws),
        cache(lambda: trajectory.at(times)),
    )
    changes = np.zeros((len(times), len(rows), len(nearby.values)))
    with solution.as_solved(), ExitStack() as stack:  # the first sets back a flow, too
        stack.callback(simulator.assign, request.values)
        for change, values in zip(np.moveaxis(changes, -1, 0), nearby.values, strict=True):
            simulator.assign(values)
            statement = statement_of(simulator.problem(simulator.memory(values)))
            if not (isinstance(statement, Statement) and _is_alike(statement.blocks, solution)):
                return None
            if is_spatial(values):
                change[times > 0] = nearby_readings(adjoint, statement, UserOptions()) - centre
                moved = sparse.csr_array(simulator.rows(solution) - rows)
                if simulator.comm.allreduce(moved.nnz):
                    change += fields().values(simulator.comm, [moved], times >= 0)
            else:
                change[times > 0] = adjoint.readings(stage.problem, statement.laws) - centre
    return changes if simulator.comm.bcast(np.isfinite(changes).all()) else None


def _is_alike(blocks: Blocks, solution: FractionalSolution) -> bool:
    """Whether a problem that was made anew has the solution's unknowns."""
    pairs = zip(blocks.spaces, readers_of(solution).blocks.spaces, strict=True)
    is_same = all(
        V.mesh is W.mesh and np.array_equal(V.dofmap.list, W.dofmap.list) for V, W in pairs
    )
    return bool(blocks.comm.allreduce(is_same, min))
