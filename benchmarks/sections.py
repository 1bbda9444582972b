"""What the solver is held to, apart from its peers. Each section yields rows of the table."""

import itertools
from collections.abc import Iterator
from functools import partial
from statistics import median
from typing import Any

from benchmarks.rows import Row, accuracy, at_least, at_most, figure, quotient, ratio
from benchmarks.runner import Runner
from benchmarks.work import HARD_SOLIDS

_MILLION = 1_000_000


def _solve(run: Runner, case: str, unknowns: int, tol: float, **more: Any) -> dict[str, Any]:
    options = {"repeats": 3} | more
    return run.measure("solver", case=case, unknowns=run.size(unknowns), tol=tol, **options)


def _cost(label: str, ours: dict[str, Any], tol: float, bound: float) -> Iterator[Row]:
    label = f"{label}, {ours['unknowns']:,} unknowns, tol {tol:g}"
    details = f"with the fields, {figure(ours['with_fields'])} s; PETSc's default multigrid takes "
    details += f"{figure(ours['steady_settings']['default'])} s"
    measure = f"{label}: over the fastest steady solve"
    yield ratio(measure, ours["beside_steady"], most=bound, details=details)
    if "error" in ours:
        yield accuracy(label, ours, tol)
    else:
        details = f"on {ours['vectors']} vectors"
        yield at_most(f"{label}: estimated error", ours["estimate"], tol, details)


def square(run: Runner) -> Iterator[Row]:
    """A million unknowns in 2D: time, memory, and the cost of reading the solution."""
    ours = _solve(run, "square", _MILLION, 1e-8, reads=True, beside_steady=True)
    yield from _cost("2D", ours, 1e-8, 5)
    yield at_most("2D: peak memory", ours["gigabytes"], 3, "with the mesh", " GB")
    field, product = ours["field"], ours["product"]
    yield at_most(
        "one more field, over a dense N × m product", field / product, 1.5, quotient(field, product)
    )
    steady = median(time for _, time in ours["beside_steady"])
    for key, name in {
        "probes": "10,000 probe times",
        "lower_orders": "100 lower orders at 100 probe times",
    }.items():
        yield ratio(f"{name}, in steady solves", [(ours[key], steady)], most=0.2)


def raised_order(run: Runner) -> Iterator[Row]:
    """Order 1, from a solution of order 0.8."""
    result = run.measure("raised_order", unknowns=run.size(250_000), repeats=3)
    yield ratio("raising the order from 0.8 to 1, in solves", result["times"], most=1.5)


def cube(run: Runner) -> Iterator[Row]:
    """A million unknowns on hexahedra: time and memory."""
    ours = _solve(run, "cube", _MILLION, 1e-6, beside_steady=True, checks=7)
    yield from _cost("3D", ours, 1e-6, 2.2)
    yield at_most("3D: peak memory", ours["gigabytes"], 4, "with the mesh", " GB")


def two_ranks(run: Runner) -> Iterator[Row]:
    """Half a million unknowns on hexahedra, on one rank and on two, in turns."""
    solve = partial(_solve, run, "cube", _MILLION // 2, 1e-6, repeats=1, checks=17)
    turns = [(solve(turn=turn), solve(turn=turn, ranks=2)) for turn in range(3)]
    times = [(one["seconds"], two["seconds"]) for one, two in turns]
    yield ratio("3D: speed-up on 2 ranks", times, least=1.7)
    yield accuracy("3D on 2 ranks, 3 of the fields", turns[0][1], 1e-6)


def hard_solids(run: Runner) -> Iterator[Row]:
    """Meshes on which multigrid is at its weakest, with no factorisation to fall back on."""
    for case, count in itertools.product(HARD_SOLIDS, (1, 2)):
        options = {"ranks": count, "beside_steady": True, "checks": 0, "repeats": 2}
        ours = _solve(run, case, _MILLION // 2, 1e-6, **options)
        yield from _cost(f"3D, {case}, {count} rank(s)", ours, 1e-6, 6)


def contrast(run: Runner) -> Iterator[Row]:
    """Unstructured triangles, with lenses that diffuse 10,000 times more slowly."""
    ours = _solve(run, "contrast", 110_000, 1e-8, beside_steady=True)
    yield from _cost("gmsh, contrast 1e4", ours, 1e-8, 8)


def advection(run: Runner) -> Iterator[Row]:
    """A uniform flow at a Péclet number of 100."""
    size = 400_000 if run.quick else 110_000  # shrunk, it must still resolve the flow
    yield from _cost(
        "Péclet 100", _solve(run, "advection", size, 1e-8, beside_steady=True), 1e-8, 9
    )


def scaling(run: Runner) -> Iterator[Row]:
    """Ten times the unknowns, in 2D."""
    small = _solve(run, "square", _MILLION // 10, 1e-8)
    large = _solve(run, "square", _MILLION, 1e-8, reads=True, beside_steady=True)
    label = f"{large['unknowns']:,} over {small['unknowns']:,} unknowns"
    times = [result["seconds"] for result in (large, small)]
    details = f"{quotient(*times)}, without the fields"
    yield at_most(f"{label}: time", times[0] / times[1], 13, details)
    more, less = (result["gigabytes"] - result["idle_gigabytes"] for result in (large, small))
    details = f"{figure(more)} GB / {figure(less)} GB, above an idle process"
    yield at_most(f"{label}: memory", more / max(less, 1e-6), 11, details)


def largest(run: Runner) -> Iterator[Row]:
    """Five million unknowns in 2D. Nothing larger is tried."""
    ours = _solve(run, "square", 5_010_000, 1e-8, repeats=1, checks=7)
    details = f"one run of {figure(ours['seconds'])} s, without the fields"
    yield at_least("largest run: unknowns", ours["unknowns"], 5e6, details)
    yield at_most("largest run: peak memory", ours["gigabytes"], 16, "with the mesh", " GB")
    yield accuracy("largest run, 8 of the fields", ours, 1e-8)


def table(run: Runner) -> Iterator[Row]:
    """A boundary value from a long table, read at as many times."""
    rows = 300 if run.quick else 10_000
    for flows in (False, True):
        result = run.measure("table", rows=rows, advection=flows, repeats=2, limit=300)
        label = f"a table of {rows:,} rows at {rows:,} times, {'with' if flows else 'no'} advection"
        time = f"{figure(result['seconds'])} s"
        yield Row(f"{label}: time", "seconds", time, result["seconds"] < 60, "solve and probe, 1D")
        yield at_most(f"{label}: peak memory", result["gigabytes"], 1, unit=" GB")


def terms(run: Runner) -> Iterator[Row]:
    """Several memories on the square: their cost over that of one, and their error."""
    names = ["two orders", "exchange in a lens", "viscous", "two orders, viscous"]
    found = run.measure(
        "terms", names=[None, "order 1", *names], unknowns=run.size(250_000), repeats=2
    )
    one, classical, *several = found["results"]
    for name, result in zip(names, several, strict=True):
        label = f"{name}, {found['unknowns']:,} unknowns"
        for other, what, most in ((one, "one memory", 4), (classical, "order 1", None)):
            times = list(zip(result["times"], other["times"], strict=True))
            yield ratio(f"{label}: over {what}", times, most=most)
        yield at_most(f"{label}: vectors", result["vectors"], 70)
    for name in (names[1], names[3]):
        for count in (1, 2, 3):
            result = run.measure("terms_error", name=name, unknowns=run.size(4000), ranks=count)
            yield accuracy(
                f"{name}, {result['unknowns']:,} unknowns, {count} rank(s)", result, 1e-8
            )


def choice(run: Runner) -> Iterator[Row]:
    """The automatic choice of linear solver, on forms that plain multigrid suits badly."""
    for name in ("elasticity", "degree 5", "biharmonic"):
        result = run.measure("choice", name=name, unknowns=run.size(26_000), repeats=3)
        label = f"{name}, {result['unknowns']:,} unknowns: the automatic choice over Cholesky"
        yield ratio(label, result["times"], most=1.5)


def manufactured(run: Runner) -> Iterator[Row]:
    """A load and boundary values that are no product of a shape and a signal."""
    result = run.measure("manufactured", unknowns=run.size(1400), repeats=3)
    label = f"u = sin(3xt + y), {result['unknowns']:,} unknowns, tol 1e-8: time"
    yield at_most(label, result["seconds"], 2, unit=" s")


def _tenfold(label: str, few: dict[str, Any], many: dict[str, Any]) -> Iterator[Row]:
    label, times = f"{label}, {many['unknowns']:,} unknowns", (many["seconds"], few["seconds"])
    details = f"{quotient(*times)}; {many['vectors']:,} and {few['vectors']:,} vectors"
    yield at_most(f"{label}: time", times[0] / times[1], 13, details)
    more, less = many["gigabytes"], few["gigabytes"]
    details = f"{figure(more)} GB / {figure(less)} GB, above an idle process"
    yield at_most(f"{label}: memory", more / max(less, 1e-6), 11, details)


def stages(run: Runner) -> Iterator[Row]:
    """Ten times the stages."""
    counts, unknowns = ((2, 20), 200) if run.quick else ((12, 120), 1500)
    for memory in ("exchange", "order 0.8"):
        options = {"kind_of_work": "seasons", "unknowns": unknowns, "memory": memory}
        few, many = (run.measure("schedule", count=n, repeats=2, **options) for n in counts)
        yield from _tenfold(f"{counts[1]} over {counts[0]} stages, {memory}", few, many)


def signals(run: Runner) -> Iterator[Row]:
    """Ten times the separate signals."""
    options = {"kind_of_work": "pulses", "unknowns": run.size(20_000), "repeats": 2}
    few, many = (run.measure("schedule", count=count, **options) for count in (5, 50))
    yield from _tenfold("50 over 5 pulses", few, many)


def twenty_years(run: Runner) -> Iterator[Row]:
    """240 monthly stages on 20,000 unknowns."""
    options = {"kind_of_work": "seasons", "unknowns": run.size(20_000), "memory": "order 0.8"}
    count = 24 if run.quick else 240
    result = run.measure("schedule", count=count, repeats=1, limit=1800, **options)
    label = f"{count} stages at order 0.8, {result['unknowns']:,} unknowns, tol 1e-4"
    details = f"{figure(result['seconds'])} s, {figure(result['gigabytes'])} GB"
    details += f", {result['vectors']:,} vectors"
    yield at_most(f"{label}: estimated error", result["estimate"], 1e-4, details)


def loop(run: Runner) -> Iterator[Row]:
    """Many solves in one process."""
    solves = 20 if run.quick else 200
    result = run.measure("loop", unknowns=run.size(5000), solves=solves)
    label = f"peak memory after {solves} solves, over that after {solves // 10 + 1}"
    yield at_most(label, result["late"] / result["early"], 1.05, f"{figure(result['late'])} GB")
