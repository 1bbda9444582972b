"""Solve one random problem by a random route, and judge its values and its warnings."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from scipy.spatial import KDTree

import fracdolfinx as fd
from benchmarks.gathering import gathered
from benchmarks.random_problems.generator import RandomProblem
from benchmarks.random_problems.memories import Memory, caputo, random_memory

_READINGS = 12
_TRAPPING_EVERY = 3  # seeds
ROUTES: dict[str, dict[str, Any]] = {
    "krylov": {},
    "all modes": {"method": "eigen"},
    "slowest modes": {"method": "eigen", "modes": 4},
    "multigrid": {"petsc_options": {"pc_type": "mg"}},
    "own preconditioner": {"petsc_options": {"pc_type": "hypre"}},
}
_ROUTE_CHANCES = [0.45, 0.1, 0.1, 0.25, 0.1]


class Outcome(NamedTuple):
    """Errors are in units of tol: the worst of all, and the worst that came with no warning."""

    seed: int
    features: list[str]
    tol: float
    error: float
    silent_error: float
    warnings: list[str]
    is_refused: bool = False

    @property
    def is_silent_miss(self) -> bool:
        return not self.silent_error <= 1

    @property
    def is_stretched(self) -> bool:
        """Whether a saved basis, which cannot grow, was given another memory."""
        return self.features[-2:] == ["reloaded", "new memory"]

    @property
    def is_false_warning(self) -> bool:
        return bool(self.warnings) and self.error <= 1


def trial(seed: int, folder: Path, *, by_steps: bool = False) -> Outcome:
    """Collective. All ranks must see ``folder``."""
    random = np.random.default_rng(seed)
    case = RandomProblem(random, trapping=seed % _TRAPPING_EVERY == 0)
    route, tol = random.choice(list(ROUTES), p=_ROUTE_CHANCES).item(), 10 ** random.uniform(-8, -3)
    options = ROUTES[route]
    if by_steps:
        options = {"method": "step", "petsc_options": options.get("petsc_options")}
    features, memories = [*case.features, route], case.memories
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fd.AccuracyWarning)
        solution = case.problem().solve(case.span, tol=tol, **options)
        for change in random.permutation(["new memory", "reloaded"]).tolist():
            # A file of steps holds one memory, and no function.
            if random.random() < 0.3 and not (by_steps and change == "reloaded"):
                features.append(change)
                caught.clear()  # each new solution announces its own misses
                if change == "reloaded":
                    solution.save(folder / "u.h5")
                    solution = fd.load(folder / "u.h5")
                else:
                    memories = [case.as_meant(_changed(m, random, case.unit)) for m in memories]
                    try:
                        solution = solution.with_memory([memory.memory for memory in memories])
                    except ValueError as refusal:
                        if "a saved basis cannot grow" not in str(refusal):
                            raise
                        return Outcome(seed, features, tol, 0.0, 0.0, [], is_refused=True)
        is_announced, times = bool(caught), _reading_times(case, random)
        fields, was_warned = [], []
        for t in times:
            before = len(caught)
            fields.append(_on_the_original_mesh(solution(t), case.V))
            was_warned.append(is_announced or len(caught) > before)
    solution.close()
    errors = _errors(case, memories, times, np.array(fields), tol) / tol
    silent = errors[~np.array(was_warned)].max(initial=0.0)
    return Outcome(seed, features, tol, errors.max(), silent, [str(w.message) for w in caught])


def _changed(memory: Memory, random: np.random.Generator, unit: float) -> Memory:
    """Another kind, or for a Caputo order often a nearby one, as a fit asks for."""
    if isinstance(memory.memory, fd.memory.Caputo) and random.random() < 0.6:
        order = memory.memory.order + random.choice([-1, 1]) * 10 ** random.uniform(-6, 0)
        return caputo(float(np.clip(order, 0.05, 1)), unit)
    return random_memory(random, unit)


def _reading_times(case: RandomProblem, random: np.random.Generator) -> np.ndarray:
    """Times that tol covers: at t_range's ends, just after each jump, and anywhere."""
    first, last = case.span
    lags = first * (last / first) ** random.random(_READINGS)
    times = [last, *(case.jumps + first), *(random.choice(case.jumps, _READINGS) + lags)]
    times = np.unique([t for t in times if t <= last])
    return times[times - case.jumps[np.searchsorted(case.jumps, times) - 1] >= 0.9999 * first]


def _on_the_original_mesh(field: fem.Function, V: fem.FunctionSpace) -> np.ndarray:
    """A loaded solution numbers its unknowns anew, so they are matched by their coordinates."""

    def nodes(space: fem.FunctionSpace) -> np.ndarray:
        owned = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local]
        return np.concatenate(space.mesh.comm.allgather(owned))

    return gathered(field)[KDTree(nodes(field.function_space)).query(nodes(V))[1]]


def _errors(
    case: RandomProblem, memories: list[Memory], times: np.ndarray, fields: np.ndarray, tol: float
) -> np.ndarray:
    """What tol limits, at each time."""
    dense = case.dense(memories)
    steps = {t: u for t, u in dense.march(times, 1e-3 * tol) if t >= case.span[0]}
    matrix = sum(term.matrix for term in dense.terms)

    def norms(rows: np.ndarray) -> np.ndarray:
        return np.sqrt(np.abs(np.vecdot(rows @ matrix, rows)))

    exact = np.array([steps[t] for t in times])
    # Steps that closely follow a jump are not accurate, and have no say in the largest norm.
    lags = {t: t - case.jumps[np.searchsorted(case.jumps, t) - 1] for t in steps}
    largest = norms(np.array([u for t, u in steps.items() if lags[t] > case.span[0] / 2])).max()
    return norms(fields - exact) / np.maximum(norms(exact), max(1e-3 * largest, 1e-300))
