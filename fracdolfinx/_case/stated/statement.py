"""All that a case file states of its problem, apart from the mesh."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fracdolfinx._case.schema import CaseFile
from fracdolfinx._case.stated.equation import StatedEquation
from fracdolfinx._case.stated.fields import FieldReader
from fracdolfinx._case.stated.flow import StatedFlow
from fracdolfinx._case.stated.modflow import StatedModel
from fracdolfinx._case.stated.parameters import Formula
from fracdolfinx._case.stated.temporal import jumps
from fracdolfinx.forms import SteadyFlow
from fracdolfinx.forms._flow.water import water_of


class StatedSpecies(NamedTuple):
    """One species of a chain."""

    name: str
    decay: Formula
    parent: str | None
    mass_yield: Formula


class StatedProblem:
    """An equation for each species, or the one equation of a case without any, and the flow."""

    def __init__(
        self,
        file: CaseFile,
        read: FieldReader,
        comm: MPI.Comm,
        model: SteadyFlow | None,
        of_model: StatedModel | None,
    ) -> None:
        """``model`` is the flow that came with the mesh, if any."""
        self.water, self.of_model = water_of(model) if model else None, of_model
        self.file, formula = file, read.parameters.formula
        self.equations = [
            StatedEquation(file, read, comm, n) for n in range(len(file.species) or 1)
        ]
        self.aquifer = StatedFlow(file.flow, file.well, read) if file.flow and not model else None
        self.species = [
            StatedSpecies(
                s.name, formula(s.decay, "terms"), s.parent, formula(s.mass_yield, "terms")
            )
            for s in file.species
        ]
        self.needs_steps = any(equation.changing() for equation in self.equations)
        for field in self.equations[0].changing() if file.mesh.semi_infinite else ():
            if field is not self.equations[0].sorbed or field.formulas_of_time():
                raise field.entry.error(
                    "with this, it is unknown how far a semi-infinite interval must reach; remove "
                    "semi_infinite, and give a size that is long enough"
                )

    def jumps(self) -> np.ndarray:
        """The times, from 0, at which anything changes abruptly."""
        starts = list(
            self.aquifer.starts() if self.aquifer else self.water.starts if self.water else ()
        )
        for stages, signal in (
            self.water.model.solute.schedules if self.water and self.water.model else ()
        ):
            starts += [*stages.starts, *jumps(signal)]
        return np.unique(
            np.concatenate([starts, *(equation.jumps() for equation in self.equations)])
        )
