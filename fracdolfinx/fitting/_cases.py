"""The ``[fit]`` table of a case file."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fracdolfinx._case import Case, Entry, load
from fracdolfinx._case.expressions.tokens import suggestion
from fracdolfinx._case.schema import fit as schema
from fracdolfinx._case.schema import validated
from fracdolfinx._errors import InputError, ResolutionWarning
from fracdolfinx._temporal.laws.storage import Memories
from fracdolfinx.fitting._case_experiment import CaseExperiment, check_units
from fracdolfinx.fitting._compare import DEFAULT_MEMORIES, Ranking, check_names, rank
from fracdolfinx.fitting._estimation import Options, as_weighted, estimate, warn
from fracdolfinx.fitting._misfit import Observations
from fracdolfinx.fitting._parameters import Parameter
from fracdolfinx.fitting._result import Fit
from fracdolfinx.fitting._simulator import TRIAL_FAILURES, Simulator

_SENSORS = ("scale", "background")
_OPTION_KEYS = ("loss", "loss_scale", "starts", "max_steps")
_FEWEST_ROWS = 25  # so that a fifth of the scatter always counts, however few the rows
_NEGLIGIBLE = 1e-4  # of the signal; no sensor resolves less, though synthetic data may
_MESH_CHECK_UP_TO = 5000  # unknowns; beyond, a solve of higher degree could outlast the fit


class CaseFit:
    """A case with its measurements, checked and ready to fit. Every method is collective.

    Attributes:
        case: With the parameters of its file.
        tables: Each experiment's data file, and what was read from it.
    """

    def __init__(self, path: Path, comm: MPI.Comm, source: Path | None = None) -> None:
        self.case = case = _loaded(path, comm, {})
        if case.file.fit is None:
            raise case.file.error(
                "fit", "this table is missing; add it, with data, observe and vary"
            )
        self._table: schema.FitTable = validated(schema.FitTable, case.file.fit)
        table = self._table
        if table.experiment and source:
            raise table.error("experiment", "each one names its own data, so leave out --data")
        self._experiments = [*map(self._experiment, table.experiment)] or [
            CaseExperiment(case, table, {}, source)
        ]
        check_units(self._experiments)
        self.tables = [(experiment.source, experiment.table) for experiment in self._experiments]
        self._parameters = [self._parameter(*item) for item in table.vary.items()]
        tol = min(case.solver["tol"], 1e-6) if table.tol is None else table.tol
        with table.entry.blame():
            self._data, sensors = self._observations()
            options = {key: getattr(table, key) for key in _OPTION_KEYS}
            self._options = Options(tol=tol, **options, **sensors)
            self._sensors = self._options.misfit(self._data).names

    def fit(self) -> Fit:
        """Fit the case's own memory."""
        if not self._parameters and not self._sensors:
            raise self._table.error("vary", "name a parameter, as vary = { D = [1e-4, 1] }")
        fit, cautions = estimate(self._simulators(), self._parameters, self._data, self._options)
        warn(cautions)
        self._warn_of_oscillation(fit)
        return self._reviewed(fit, [experiment.case.memory() for experiment in self._experiments])

    def compare(self, memories: Sequence[str] | None = None) -> Ranking:
        """Fit these memories, or else those that the case lists, in place of its own."""
        if not memories:
            memories = DEFAULT_MEMORIES if self._table.memories is None else self._table.memories
            with self._table.entry.child("memories").blame():
                check_names(memories)
        task = self._simulators(), self._parameters, self._data, self._options
        with self._table.entry.blame():
            fits = rank(*task, memories, self._table.immobile, self._reviewed)
        self._warn_of_oscillation(next(iter(fits.values())))
        return fits

    def _experiment(self, own: schema.ExperimentTable) -> CaseExperiment:
        for name, entry in own.set.items():
            if name not in self.case.parameters:
                advice = suggestion(name, self.case.parameters, "parameters")
                raise entry.error(f"[parameters] has no {name!r}{advice}")
            if name in self._table.vary:
                raise entry.error(
                    "it is also varied; to fit it for this experiment alone, set it to another "
                    f'parameter, as in {name} = "{name}_1", and vary that one'
                )
        settings = {name: entry.value for name, entry in own.set.items()}
        shared = (name for name in schema.Measured.key_names() if not own.has(name))
        keys = own.model_copy(update={name: getattr(self._table, name) for name in shared})
        return CaseExperiment(
            _loaded(self.case.path, self.case.comm, settings), keys, settings, None
        )

    def _observations(self) -> tuple[Observations, dict[str, Any]]:
        """All values, and the probes that have an unknown scale or background."""
        if not self._table.experiment:
            return self._experiments[0].data, {key: getattr(self._table, key) for key in _SENSORS}
        given = [own.name for own in self._table.experiment]
        stems = [name or source.stem for name, (source, _) in zip(given, self.tables, strict=True)]
        names = [
            stem if stems.count(stem) == 1 else f"{stem} {n}" for n, stem in enumerate(stems, 1)
        ]
        sensors: dict[str, Any] = {key: [] for key in _SENSORS}
        for name, experiment in zip(names, self._experiments, strict=True):
            for key, chosen in sensors.items():
                probes = getattr(experiment.keys, key)
                chosen += [
                    f"{name}:{p}"
                    for p in (experiment.data.names if probes is True else probes or ())
                ]
        tables = (experiment.data for experiment in self._experiments)
        return Observations.joined(dict(zip(names, tables, strict=True))), sensors

    def _parameter(self, name: str, entry: Entry) -> Parameter:
        case, cases = self.case, [experiment.case for experiment in self._experiments]
        if name not in case.parameters:
            advice = suggestion(name, case.parameters, "parameters")
            raise entry.error(f"[parameters] has no {name!r}{advice}")
        if any(name in each.fixed for each in cases):
            raise entry.error(
                "it shapes the mesh, a boundary, the times or the solver, so is fixed"
            )
        if all(name in each.unused for each in cases):
            raise entry.error("nothing in the case depends on it; use it, or do not vary it")
        with entry.blame():
            calendar, given = case.calendar, (item.value for item in entry.items(2))
            bounds = (calendar.time(b) if calendar and isinstance(b, str) else b for b in given)
            return Parameter.checked(name, case.parameters[name], *bounds)

    def _simulators(self) -> list[Simulator]:
        return [experiment.simulator() for experiment in self._experiments]

    def _warn_of_oscillation(self, fit: Fit) -> None:
        values = {p.name: fit.values[p.name] for p in self._parameters if p.name in fit.values}
        for experiment in self._experiments:
            experiment.warn_of_oscillation(values)

    def _reviewed(self, fit: Fit, memories: list[Memories]) -> Fit:
        return replace(fit, notes=(*fit.notes, *self._mesh_notes(fit, memories)))

    def _mesh_notes(self, fit: Fit, memories: list[Memories]) -> list[str]:
        """Compare the mesh's error, as one more degree shows it, with the scatter of the data."""
        unknowns = max(experiment.unknowns for experiment in self._experiments)
        if unknowns > _MESH_CHECK_UP_TO or fit.rows <= len(fit.parameters):
            return []
        data = as_weighted(self._data, fit)
        misfit = replace(self._options, loss_scale=fit.loss_scale).misfit(data)
        try:
            readings = np.concatenate(
                [*map(CaseExperiment.finer_readings, self._experiments, memories)]
            )
        except InputError:
            return []  # the case is already at the limit of degree or size
        except TRIAL_FAILURES as error:
            return [f"The mesh's error is unknown, since a solve of one more degree fails: {error}"]
        scatter = fit.residuals[data.used]
        # (finer − data) + (data − fitted) = finer − fitted
        change = np.linalg.norm(misfit.residuals(readings) + scatter)
        # A change as long as k deviations can move a value by k standard errors, however many
        # rows it is spread over.
        deviation = np.linalg.norm(scatter) / max(fit.rows, _FEWEST_ROWS) ** 0.5
        if change <= max(deviation, _NEGLIGIBLE * data.spread * fit.rows**0.5):
            return []
        return [
            f"The mesh is too coarse for these data: one more degree moves the curve by "
            f"{change / fit.rows**0.5:.2g} (RMS), which can bias the values. Use more cells."
        ]


def _loaded(path: Path, comm: MPI.Comm, settings: dict[str, Any]) -> Case:
    with warnings.catch_warnings():
        # It is the fitted values that the mesh must suit, not the start.
        warnings.simplefilter("ignore", ResolutionWarning)
        return load(path, comm, settings)
