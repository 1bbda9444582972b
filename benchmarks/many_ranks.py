"""More ranks than cores. They cannot be timed, but their work and memory can be counted."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.rows import Row, at_most, figure, plain
from benchmarks.runner import Runner, python

_EACH = 27_000  # unknowns a rank
_CASE = """
[mesh]
{mesh}

[equation]
order = 0.8
diffusion = 1

[initial]
value = "exp(-20 * (x^2 + y^2))"

[output]
times = [0.1, 1]
probes = {{ middle = [0.5, 0.5] }}
save = true

[solver]
tol = 1e-3
mesh_tol = false
"""


def weak_scaling(run: Runner) -> Iterator[Row]:
    """The cube, with as many unknowns on each rank, however many ranks there are."""
    first = None
    for ranks in (1, 2) if run.quick else (1, 2, 4, 8, 16):
        found = run.measure("counts.work", unknowns=ranks * run.size(_EACH), ranks=ranks)
        first, label = first or found, f"{found['unknowns']:,} unknowns on {ranks} rank(s)"
        for key in ("vectors", "cycles"):
            growth = found[key] / first[key]
            yield at_most(f"{label}: {key} over those on 1", growth, 1.25, f"{found[key]} {key}")
        details = f"the busiest rank sends {found['messages']:,.0f} messages, of "
        details += f"{figure(found['bytes'] / 1e6)} MB; the true error is {found['error']:.1e}"
        yield plain(f"{label}: global sums", f"{found['sums']:,.0f}", details)


def balance(run: Runner) -> Iterator[Row]:
    """From a mesh to written fields, pictures and a saved solution, on 8 ranks."""
    cells, ranks = round(run.size(2_000_000) ** 0.5), 2 if run.quick else 8
    rectangle = 'shape = "rectangle"\nsize = [1, 1]\ncells = [{0}, {0}]'.format
    with tempfile.TemporaryDirectory() as folder:
        coarse, converted = Path(folder, "coarse.toml"), Path(folder, "mesh.xdmf")
        coarse.write_text(_CASE.format(mesh=rectangle(cells // 2)))
        python("-m", "fracdolfinx", "convert", str(coarse), str(converted), limit=300)
        meshes = {
            "a rectangle": rectangle(cells),
            "XDMF, refined": 'file = "mesh.xdmf"\nrefine = 1',
        }
        for number, (label, mesh) in enumerate(meshes.items()):
            (case := Path(folder, f"case_{number}.toml")).write_text(_CASE.format(mesh=mesh))
            found = run.measure("counts.memory", case=str(case), ranks=ranks)
            yield _imbalance(f"{label}, {cells**2:,} unknowns on {ranks} ranks", found)


def _imbalance(label: str, found: dict[str, Any]) -> Row:
    peak, mean = max(found["gigabytes"]), sum(found["gigabytes"]) / len(found["gigabytes"])
    details = f"{figure(peak)} GB / {figure(mean)} GB"
    return at_most(f"{label}: the highest peak memory over the mean", peak / mean, 1.5, details)
