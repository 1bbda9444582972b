"""A decay chain beside its species solved singly, each from the same source."""

import math
from collections.abc import Iterator
from typing import Any

import fracdolfinx as fd
from benchmarks.rows import Row, ratio
from benchmarks.runner import Runner
from benchmarks.timing import in_turns
from fracdolfinx.forms import Chain, Species, Transport, Well

# Synthetic, with rates that are 10% apart: retardation, decay, and yield from the one before.
_SPECIES = {
    "PCE": (2.0, 0.005, 1.0),
    "TCE": (1.5, 0.0045, 0.79),
    "DCE": (1.2, 0.004, 0.74),
    "VC": (1.0, 0.0035, 0.64),
}
_SPAN, _TOL = (10, 1000), 1e-6


def four_species(unknowns: int, is_alike: bool, repeats: int) -> dict[str, Any]:
    """Unless the species are alike, each has a diffusion of its own."""
    cells = round(math.sqrt(unknowns)) - 1
    site, spill = fd.meshes.rectangle((100, 100), (cells, cells)), [Well(1.0, at=[20, 50])]
    memory = fd.memory.MatrixDiffusion(ratio=1, rate=0.01)
    members, singles = [], []
    for number, (name, (retardation, decay, made)) in enumerate(_SPECIES.items()):
        water: dict[str, Any] = {"capacity": 0.3 * retardation, "velocity": [0.1, 0.0]}
        water["diffusion"] = 0.3 if is_alike else 0.3 + 0.05 * number
        own = Transport(site, wells=[] if members else spill, **water)
        parent = members[-1].name if members else None
        members.append(Species(name, own, decay=decay, parent=parent, mass_yield=made))
        singles.append(Transport(site, wells=spill, **water).problem(memory=memory, decay=decay))
    chain = Chain(members).problem(memory=memory)

    def solve(*problems: fd.FractionalProblem) -> None:
        for problem in problems:
            problem.solve(_SPAN, tol=_TOL).close()

    return {"times": in_turns(lambda: solve(chain), lambda: solve(*singles), repeats)}


def chains(run: Runner) -> Iterator[Row]:
    """Four species in a plume under matrix diffusion."""
    unknowns = run.size(62_500)
    for label, is_alike in ("in retardation", True), ("in diffusion too", False):
        result = run.measure("chains.four_species", unknowns=unknowns, is_alike=is_alike, repeats=3)
        yield ratio(f"a chain of species that differ {label}, over each alone", result["times"])
