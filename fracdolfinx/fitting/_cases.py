"""The ``[fit]`` table of a case file."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from mpi4py import MPI

from fracdolfinx._case import Entry, load
from fracdolfinx._case.schema import fit as schema
from fracdolfinx._case.schema import validated
from fracdolfinx._errors import AccuracyWarning
from fracdolfinx._temporal.inversion.kept_factors import keeping_factors
from fracdolfinx._temporal.laws.storage import Memories
from fracdolfinx.fitting._case_experiment import CaseExperiment, check_units
from fracdolfinx.fitting._compare import DEFAULT_MEMORIES, Ranking, check_names, rank
from fracdolfinx.fitting._estimation import ROUGH_TOL, Options, estimate, warn
from fracdolfinx.fitting._mesh_bias import BIAS, MeshBias
from fracdolfinx.fitting._misfit import Observations
from fracdolfinx.fitting._parameters import Parameter
from fracdolfinx.fitting._result import Fit
from fracdolfinx.fitting._simulator import Simulator

_SENSORS = ("scale", "background")
_OPTION_KEYS = ("loss", "loss_scale", "starts", "max_steps")
_MOST_MESHES = 4  # on which a fit is made; the second nearly always has the optimum of the first
_UNSETTLED = "the fitted values still ask for a finer mesh; start the fit again from them"

T = TypeVar("T")


class CaseFit:
    """A case with its measurements, checked and ready to fit. Every method is collective.

    Attributes:
        case: With the parameters of its file.
        tables: Each experiment's data file, and what was read from it.
    """

    def __init__(self, path: Path, comm: MPI.Comm, source: Path | None = None) -> None:
        self.case = case = load(path, comm, {})
        if case.file.fit is None:
            raise case.file.error(
                "fit", "this table is missing; add it, with data, observe and vary"
            )
        self._table: schema.FitTable = validated(schema.FitTable, case.file.fit)
        table = self._table
        if table.experiment and source:
            raise table.error("experiment", "each one names its own data, so leave out --data")
        self._experiments = [*map(self._experiment, table.experiment)] or [
            CaseExperiment(case, table, source)
        ]
        check_units(self._experiments)
        self._names: list[str] = []  # of the experiments, if there are any
        self._is_refined, self._misses = False, list[Warning]()
        self.tables = [(experiment.source, experiment.table) for experiment in self._experiments]
        self._parameters = [self._parameter(*item) for item in table.vary.items()]
        loosest = ROUGH_TOL if case.statement.needs_steps else 1e-6
        self._tol = tol = min(case.solver["tol"], loosest) if table.tol is None else table.tol
        with table.entry.blame():
            self._data, sensors = self._observations()
            options = {key: getattr(table, key) for key in _OPTION_KEYS}
            self._options = Options(tol=tol, **options, **sensors)
            self._sensors = self._options.misfit(self._data).names

    def fit(self) -> Fit:
        """Fit the case's own memory."""
        if not self._parameters and not self._sensors:
            raise self._table.error("vary", "name a parameter, as vary = { D = [1e-4, 1] }")

        def attempt(earlier: Fit | None) -> Fit:
            options, guesses = self._options, [dict[str, float]()]
            if earlier is not None:
                options, guesses = replace(options, starts=1), [earlier.values]
            fit, cautions = estimate(
                self._simulators(), self._parameters, self._data, options, guesses
            )
            warn(cautions)
            return self._settled(
                fit, [experiment.case.memory() for experiment in self._experiments]
            )

        return self._until_settled(attempt)

    def compare(self, memories: Sequence[str] | None = None) -> Ranking:
        """Fit these memories, or else those that the case lists, in place of its own."""
        if not memories:
            memories = DEFAULT_MEMORIES if self._table.memories is None else self._table.memories
            with self._table.entry.child("memories").blame():
                check_names(memories)

        def attempt(earlier: Ranking | None) -> Ranking:
            task = self._simulators(), self._parameters, self._data, self._options
            with self._table.entry.blame():
                return rank(*task, memories, self._table.immobile, self._settled, earlier)

        return self._until_settled(attempt)

    def _experiment(self, own: schema.ExperimentTable) -> CaseExperiment:
        for name, entry in own.set.items():
            self.case.check_parameter(name, entry)
            if name in self._table.vary:
                raise entry.error(
                    "it is also varied; to fit it for this experiment alone, set it to another "
                    f'parameter, as in {name} = "{name}_1", and vary that one'
                )
        settings = {name: entry.value for name, entry in own.set.items()}
        shared = (name for name in schema.Measured.key_names() if not own.has(name))
        keys = own.model_copy(update={name: getattr(self._table, name) for name in shared})
        return CaseExperiment(load(self.case.path, self.case.comm, settings), keys, None)

    def _observations(self) -> tuple[Observations, dict[str, Any]]:
        """All values, and the probes that have an unknown scale or background."""
        if not self._table.experiment:
            return self._experiments[0].data, {key: getattr(self._table, key) for key in _SENSORS}
        given = [own.name for own in self._table.experiment]
        stems = [name or source.stem for name, (source, _) in zip(given, self.tables, strict=True)]
        self._names = names = [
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
        case.check_parameter(name, entry)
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

    def _settled(self, fit: Fit, memories: list[Memories]) -> Fit:
        """With the mesh's error at its values. Where that could bias them, the mesh is refined."""
        bias, has_scatter = MeshBias(fit, self._data, self._options), fit.rows > len(fit.parameters)
        errors, notes = dict[str, float | None](), list[str]()
        for number, (experiment, memory) in enumerate(
            zip(self._experiments, memories, strict=True)
        ):
            outcome, is_refined = experiment.settle(memory, self._tol, partial(bias.of, number))
            self._is_refined |= is_refined
            prefix = f"{self._names[number]}:" if self._names else ""
            if outcome.error is not None:
                found = outcome.error.by_name()
                errors |= {prefix + name: found[name] for name in outcome.error.columns}
            if outcome.obstacle and (accuracy := experiment.case.accuracy).mesh_tol:
                if accuracy.is_binding and outcome.misses(accuracy.mesh_tol):
                    self._misses.append(outcome.miss(accuracy.mesh_tol))
                elif has_scatter and outcome.error is not None and outcome.error.bias > 1:
                    notes.append(
                        "The mesh is too coarse for these data: its error can move a value by "
                        f"{outcome.error.bias * BIAS:,.1f} standard errors; {outcome.obstacle}."
                    )
        return replace(fit, notes=(*fit.notes, *notes), mesh_error=errors or None)

    @keeping_factors()
    def _until_settled(self, attempt: Callable[[T | None], T]) -> T:
        """``attempt`` fits, from an earlier result if there is one, and settles the meshes."""
        found = None
        for _ in range(_MOST_MESHES):
            self._is_refined, self._misses = False, []
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                found = attempt(found)
            if not self._is_refined:
                break
        else:
            self._misses.append(AccuracyWarning(_UNSETTLED))
        for caution in (*(item.message for item in caught), *self._misses):
            warnings.warn(caution, stacklevel=3)
        assert found is not None
        return found
