"""Sections on the mesh's error: that default settings meet it, and at what price."""

import math
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.case_runs import ONE_SOLVE, run_file
from benchmarks.rows import Row, at_least, at_most, figure, plain, ratio
from benchmarks.runner import ROOT, Runner

_SHARED = ROOT.parent / "shared"  # other people's data, and cases that use it
_ABSENT = "not run", "it needs the public data sets beside the checkout"
# For each case: a column, a row, the right value, and the size that its error counts against.
_RIGHT = {
    "mesh/point_source_negative": [("side", 0, 0.00133, 0.0358), ("side", -1, 0.0358, 0.0358)],
    "mesh/monotone_spreads": [("axis", -1, 1.346, 1.346), ("side", -1, 0.0358, 0.0358)],
    "mesh/dead_corner": [("corner", -1, 0, 1)],
    "mesh/back_diffusion": [("z", 0, 11_800, 11_800)],
    "modflow/coarse": [
        ("down", -1, 29.1, 29.1),
        ("up50", -1, 0.62, 0.62),
        ("up100", -1, 0.004, 0.03),
        ("beside", -1, 0.007, 0.03),
    ],
}
_EXAMPLES = ROOT / "fracdolfinx/_cli/examples"
_STARTERS = "plume", "column", "site"


def hard_inputs(run: Runner) -> Iterator[Row]:
    """Sites on which one solve of degree 1 is far off."""
    if not _SHARED.is_dir():
        yield plain("the hard inputs", *_ABSENT)
        return
    with tempfile.TemporaryDirectory() as folder:
        cases = Path(
            shutil.copytree(_SHARED / "cases", Path(folder, "cases"), copy_function=shutil.copyfile)
        )
        (cases / "modflow/coarse").chmod(0o700)
        subprocess.run(["mf6"], cwd=cases / "modflow/coarse", check=True, capture_output=True)
        for name, readings in _RIGHT.items():
            found = run_file(cases / f"{name}.toml", Path(folder))
            for column, row, right, size in readings:
                value = float(found.column(column)[row])
                details = f"{value:.4g} for {right:g}; the run says {found.estimate:.1%}"
                yield at_most(f"{name}, {column}", 100 * abs(value - right) / size, 3, details, "%")
        ranges = run_file(cases / "mesh/clay_lens.toml", Path(folder)).summary["ranges"]["u"]
    beyond = max(max(0, -row["min"], row["max"] - 1) for row in ranges)
    yield at_most("mesh/clay_lens, beyond 0 and 1", beyond, 0)


def starters(run: Runner) -> Iterator[Row]:
    """Whole commands, over the same with one solve on the given cells."""
    for name in _STARTERS:
        found = run.measure("accuracy.starter", name=name, repeats=1 if run.quick else 3)
        yield ratio(f"the starter {name}, over one solve", found["times"], most=1.5)


def starter(name: str, repeats: int) -> dict[str, Any]:
    text = (_EXAMPLES / f"{name}.toml").read_text()
    lines = [line for line in text.splitlines() if not line.startswith("mesh_tol")]
    place = lines.index("[solver]") + 1 if "[solver]" in lines else None
    once = [*lines[:place], ONE_SOLVE, *lines[place:]] if place else [*lines, "[solver]", ONE_SOLVE]
    with tempfile.TemporaryDirectory() as folder:
        shutil.copyfile(_EXAMPLES / "site.geo", Path(folder, "site.geo"))
        paths = Path(folder, "usual.toml"), Path(folder, "once.toml")
        paths[0].write_text(text)
        paths[1].write_text("\n".join(once))
        times = [[run_file(p, Path(folder)).seconds for p in paths] for _ in range(repeats + 1)]
    return {"times": times[1:]}  # the first runs compile the forms


def public_models(run: Runner) -> Iterator[Row]:
    """Their true error where it is known, and their price."""
    if not _SHARED.is_dir():
        yield plain("the public models", *_ABSENT)
        return
    for name, most, repeats in [("mt3dms_9", 3, 3), ("moc3d_2", 10, 1), ("mt3dms_10", 10, 1)]:
        if run.quick and repeats == 1:
            continue
        found = run.measure("public_models.measure", name=name, repeats=repeats, limit=3600)
        if found["errors"]:
            usual, once = found["errors"]
            details = f"estimated {found['estimate']:.1%}; one solve of degree 1 has {once:.0%}"
            yield at_most(f"{name}: true error", 100 * usual, 3, details, "%")
        rounds = ", ".join("{unknowns:,} at {error:.1%}".format_map(r) for r in found["rounds"])
        steps = ", ".join(f"{step} {figure(s)} s" for step, s in found["steps"].items() if s > 1)
        details = f"unknowns by round: {rounds}; {steps}"
        yield ratio(f"{name}, over one solve", found["times"], most=most, details=details)
        yield at_most(f"{name}: peak memory", found["gigabytes"], 4, unit=" GB")


def tvd(run: Runner) -> Iterator[Row]:
    """Where MODFLOW does not get to 2% within the limit, its time so far gives a lower bound."""
    for name in ("a diagonal plume", "mt3dms_9"):
        found = run.measure("tvd.race", name=name, most_seconds=1 if run.quick else 400, limit=3600)
        attempts = [
            f"{parts} parts, {figure(seconds)} s, {f'{error:.1%}' if math.isfinite(error) else '?'}"
            for parts, seconds, error in found["attempts"]
        ]
        _, seconds, error = found["attempts"][-1]
        label = f"{name} to 2%: MODFLOW's TVD over us" + " (it is not there yet)" * (error > 0.02)
        details = f"ours: {figure(found['seconds'])} s, {found['error']:.2%}; {'; '.join(attempts)}"
        yield at_least(label, seconds / found["seconds"], 10, details)
