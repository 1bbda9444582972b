"""What the rounds have found, and how it is said."""

from __future__ import annotations

from typing import NamedTuple

from dolfinx.io.gmsh import MeshData

from fracdolfinx._adaptivity.estimate import MeshError
from fracdolfinx._adaptivity.trial import Trial
from fracdolfinx._errors import AccuracyWarning

_LEAST_SAID = 1e-5


class Round(NamedTuple):
    """The size of a trial, and its largest estimated error."""

    cells: int
    degree: int
    unknowns: int
    error: float

    @classmethod
    def of(cls, trial: Trial, error: MeshError) -> Round:
        topology = trial.data.mesh.topology
        cells = topology.index_map(topology.dim).size_global
        return cls(cells, trial.degree, trial.unknowns, error.worst[1])

    def __str__(self) -> str:
        size = f"{self.cells:,} cells of degree {self.degree}, {self.unknowns:,} unknowns"
        return f"{size}, about {percent(self.error)} off"


class Outcome(NamedTuple):
    """The trial to report.

    Attributes:
        obstacle: Why it misses ``mesh_tol``, if it does.
        checks_mesh: That of the trial's check, if the trial has smaller cells at singularities.
            From there, one round would give such a trial again.
    """

    trial: Trial
    error: MeshError | None
    rounds: list[Round]
    obstacle: str | None = None
    checks_mesh: MeshData | None = None

    def misses(self, mesh_tol: float) -> bool:
        """Whether an error is too large, or an estimate that was needed is lacking."""
        return self.obstacle is not None and (self.error is None or self.error.worst[1] > mesh_tol)

    def miss(self, mesh_tol: float) -> AccuracyWarning:
        found = "is not known"
        if self.error is not None:
            name, error = self.error.worst
            found = f"is about {percent(error)} in {name!r}"
        return AccuracyWarning(
            f"mesh_tol = {mesh_tol:g} is missed: the mesh's error {found}; {self.obstacle}"
        )


def percent(error: float) -> str:
    return f"{float(f'{100 * max(error, _LEAST_SAID):.2g}'):g}%"
