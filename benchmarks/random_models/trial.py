"""One model, by us and by MODFLOW."""

import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import fracdolfinx as fd
from benchmarks.random_models.models import Strip, features_of


class Distances(NamedTuple):
    """The worst, at the ends of the periods.

    Attributes:
        mass, field: From MODFLOW's dissolved solute, in all and in the L1 norm, as a part of it.
        budget: Our discrepancy, as a part of the mass that has entered.
        from_one: The distance of our cells' concentrations from 1.
    """

    mass: float
    field: float
    budget: float
    from_one: float


def distances(path: Path, theirs: np.ndarray, water: np.ndarray) -> Distances:
    """``theirs`` and ``water`` are MODFLOW's concentrations and volumes, as [period, cell...]."""
    model = fd.sites.Modflow(path, transport=True)
    transport, times = fd.forms.Transport(model.mesh, 2, flow=model), model.saved_times
    with transport.problem(order=1).solve((times[0], times[-1]), tol=1e-3) as solution:
        ours = np.array([model.concentrations(solution, t)["f"] for t in times])
        budget = transport.budget(solution, times)
    whole, off, apart = (
        np.sum(water * x, axis=(1, 2, 3)) for x in (theirs, ours - theirs, np.abs(ours - theirs))
    )
    return Distances(
        float(np.abs(off / whole).max()),
        float((apart / whole).max()),
        float(np.abs(budget["discrepancy"] / budget["entered"]).max()),
        float(np.abs(ours - 1).max()),
    )


def results_of(strip: Strip) -> tuple[Path, np.ndarray, np.ndarray]:
    """The arguments of :func:`distances`."""
    times = strip.run().solute.output.concentration().get_times()
    return strip.path, *(
        np.array([*map(read, times)]) for read in (strip.concentrations, strip.water)
    )


def judge(seed: int) -> tuple[int, Distances | str, float, float]:
    """With how far a uniform concentration strays, and the seconds that both have taken."""
    features, start = features_of(seed), time.perf_counter()
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
        try:
            own = results_of(Strip(Path(one), features, seed))
            uniform = results_of(Strip(Path(other), features, seed, 4, is_uniform=True))
        except RuntimeError:
            return seed, "MODFLOW does not converge", 0.0, 0.0
        return seed, distances(*own), distances(*uniform).from_one, time.perf_counter() - start
