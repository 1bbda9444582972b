"""All that a simulation says of solute, from its flow models and from any transport model."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from fracdolfinx._errors import InputError
from fracdolfinx._space.arguments.terms import Stages
from fracdolfinx.forms._flow.grid_model import Fixed, Scheduled, Solute
from fracdolfinx.forms._flow.rates import NO_RATES, Rates
from fracdolfinx.sites._modflow import inputs, schedules, volumes, waters
from fracdolfinx.sites._modflow.gwt import Gwt, unsupported
from fracdolfinx.sites._modflow.network import Network, unsaved_advice
from fracdolfinx.sites._modflow.properties import properties_of
from fracdolfinx.sites._modflow.schedules import Given
from fracdolfinx.sites._modflow.simulation import STORAGE, VOLUMES, FlowModel, Simulation
from fracdolfinx.sites._modflow.stages import Stage, mean_thickness

_USUAL = "concentration"  # the auxiliary variable that counts if there is no transport model


class SoluteReader:
    """It says what to read of the flow's results, and then makes the solute from their stages.

    ``stated`` are auxiliary variables that the user has named. The stack closes the files.

    Attributes:
        auxiliary, usual: As for a ``StepReader``.
        contents: What has been read, in words. Its keys are the parts that a case may replace.
    """

    def __init__(
        self, simulation: Simulation, gwt: Gwt | None, stated: Mapping[str, str], stack: ExitStack
    ) -> None:
        self._simulation, self._gwt, packages = simulation, gwt, simulation.packages
        stated = {name.lower(): variable.lower() for name, variable in stated.items()}
        for name in sorted(stated.keys() - packages.keys()):
            raise InputError(f"no package is called {name!r}; the flow has {sorted(packages)}")
        ssm = waters.read_ssm(gwt, simulation) if gwt else waters.Ssm({}, {}, set())
        self.auxiliary, self.usual = ssm.auxiliary | stated, None if gwt else _USUAL
        self._files = {name: file for name, file in ssm.files.items() if name not in stated}
        evaporating = {name for name, package in packages.items() if package.kind == "evt"}
        if gwt:  # there, only AUXMIXED or the user makes evaporation leave solute behind
            evaporating &= stated.keys()
        self._capped = (ssm.capped - stated.keys()) | evaporating
        self._of_volumes = gwt.volumes(simulation) if gwt else {}
        mixable = [
            x for x, own in packages.items() if own.kind in VOLUMES and not _has_usual(own.given)
        ]
        mixed = [name for name in (self._of_volumes if gwt else mixable) if name not in stated]
        self.network = Network(simulation, mixed, stack, needs_sizes=gwt is not None)
        self.contents = dict[str, str]()
        self._extremes = [0.0]

    def read(
        self,
        stages: Sequence[Stage],
        boundnames: Mapping[str, Mapping[str, int]],
        sizes: np.ndarray,
    ) -> Solute:
        """``boundnames`` has each named well's label, by package. ``sizes`` are the cells'."""
        found = Solute()
        if gwt := self._gwt:
            found = self._with_lists(self._with_arrays(found, gwt, stages), gwt)
        found = self._with_volumes(
            self._with_waters(found, stages, boundnames), stages, sizes.mean()
        )
        if found.volumes:
            named = volumes.with_short_names(found.volumes, self._simulation, boundnames)
            found = replace(found, volumes=named)
        low, high = min(self._extremes), max(self._extremes)
        gains = [found.fields.get("production", 0), *(x.production for x in found.domains)]
        masses = [0, *(x for own in found.sources.values() for x in schedules.extremes(own))]
        low = -math.inf if min(masses) < 0 else low
        high = math.inf if max(masses) > 0 or any(np.max(x) > 0 for x in gains) else high
        return replace(
            found, lowest=low, highest=high, may_concentrate=_may_concentrate(found, stages)
        )

    def _with_arrays(self, solute: Solute, gwt: Gwt, stages: Sequence[Stage]) -> Solute:
        grid, thickness = self._simulation.grid, mean_thickness(stages)
        wet_parts = thickness / np.where(thickness > 0, grid.heights.top - grid.heights.bottom, 1)
        fields, isotherm, domains = properties_of(gwt, grid, wet_parts)
        for initial in (fields["initial"], *(domain.initial for domain in domains)):
            self._extremes += [initial.min(), initial.max()]
        sorption = "linear sorption" if isotherm == "linear" else "sorption"
        name = isotherm if isotherm == "linear" else str(isotherm).title()
        for field, part, words in (
            ("porosity", "porosity", "porosity (MST)"),
            ("distribution", sorption, f"{name} sorption (MST)"),
            ("dissolved_decay", "decay", "first-order decay (MST)"),
            ("production", "production", "zero-order decay (MST)"),
            ("diffusion", "diffusion", "diffusion (DSP)"),
            ("dispersivity", "dispersivity", "dispersivities (DSP)"),
            ("initial", "ic", "starting concentrations (IC)"),
        ):
            self.contents |= {part: words} if field in fields else {}
        if domains:
            self.contents["ist"] = f"{len(domains)} immobile domain(s) (IST)"
        return replace(solute, fields=fields, isotherm=isotherm, domains=domains)

    def _with_lists(self, solute: Solute, gwt: Gwt) -> Solute:
        sources, fixed = {}, dict[str, Fixed]()
        for model, package in gwt.all("src", "cnc"):
            kind, name, given = package.kind, gwt.name_of(model, package), package.given
            if name in (STORAGE, *self._simulation.packages):
                name = f"{kind}/{name}"
            if kind == "src" and given.highest_saturated.get_data():
                raise unsupported(gwt.path, f"the option HIGHEST_SATURATED in {name!r}")
            by_period = dict(_lists_of(given, model))
            values = schedules.scheduled(by_period, given, gwt.tdis)
            if kind == "src":
                sources[name] = values
            else:
                cells = {period: own.numbers for period, own in by_period.items()}
                members = schedules.stages_of(cells, gwt.tdis, np.zeros(0, int), np.array_equal)
                fixed[name] = Fixed(members, values)
                self._extremes += schedules.extremes(values)
        for kind, what, names in (
            ("src", "mass sources", sources),
            ("cnc", "fixed concentrations", fixed),
        ):
            self.contents |= (
                {kind: f"the {what} {', '.join(names)} ({kind.upper()})"} if names else {}
            )
        return replace(solute, sources=sources, fixed=fixed)

    def _with_waters(
        self, solute: Solute, stages: Sequence[Stage], boundnames: Mapping[str, Mapping[str, int]]
    ) -> Solute:
        brought, caps = {}, {}
        for name, package in self._simulation.packages.items():
            if self._gwt and (file := self._files.get(name)) is not None:
                items = [*waters.of_file(name, file, stages, package.model, self._gwt)]
                origin = inputs.path_of(file.filename).name
            elif any(("concentration", name) in stage.lists for stage in stages):
                items = [waters.of_auxiliary(name, stages)]
                origin = f"auxiliary {self.auxiliary.get(name, _USUAL)}"
            else:
                continue
            self.contents[f"water {name}"] = f"the concentration of {name} ({origin})"
            for own in items:
                values = [Rates(np.zeros(len(x), int), x) for x in own.values]
                self._extremes += schedules.extremes(
                    [Scheduled(Stages(own.starts, values), own.signal)]
                )
            for key, label in {name: None, **boundnames.get(name, {})}.items():
                brought[key] = [x for x in (own.brought(label) for own in items) if _has_any(x)]
            if name in self._capped:
                if self._gwt and any(own.signal for own in items):
                    raise unsupported(
                        self._gwt.path, f"a time series in the MIXED file of {name!r}"
                    )
                caps[name] = items[0].caps() if items else Stages([0.0], [NO_RATES])
        return replace(solute, brought=brought, caps=caps)

    def _with_volumes(self, solute: Solute, stages: Sequence[Stage], cell_size: float) -> Solute:
        simulation, network = self._simulation, self.network
        needed = (
            set(self._of_volumes) if self._gwt else volumes.returning(simulation, network, stages)
        )
        unmixed = {name: unsaved_advice(name) for name in network.unsaved if name in needed}
        for name in (x for x in needed if simulation.packages[x].kind == "uzf"):
            unmixed[name] = (
                f"the mover brings solute to {name!r}, whose unsaturated zone is not supported; "
                "state the concentration of its water"
            )
        if not needed.intersection(network.members):
            return replace(solute, unmixed=unmixed)
        found = volumes.volumes_of(simulation, network, stages, cell_size)
        if self._gwt:
            given = {name: self._of_volumes[name] for name in network.members}
            found, extremes = volumes.with_transport(found, given, stages, self._gwt)
            self._extremes += extremes
        self.contents |= {f"water {name}": f"{name} as mixed volumes" for name in network.members}
        return replace(solute, volumes=found, unmixed=unmixed)


def _has_usual(given: Any) -> bool:
    """Whether a package has an auxiliary variable of the usual name."""
    rows = inputs.rows_of(given.auxiliary.get_data())
    return any(str(name).lower() == _USUAL for row in rows for name in row)


def _has_any(item: Scheduled) -> bool:
    return any(len(rates.cells) for rates in item.stages.values)


def _lists_of(given: Any, model: FlowModel) -> Iterator[tuple[int, Given]]:
    """Those of CNC or SRC, by period."""
    multiplier = str(given.auxmultname.get_data()).lower()
    for period, table in inputs.by_period(given, "stress_period_data").items():
        if table is None:
            yield period, Given(np.zeros(0, int), [])
            continue
        cells, values, *others = table.dtype.names
        factors = next((table[name] for name in others if name.lower() == multiplier), None)
        yield period, Given(model.numbers(table[cells]), table[values], factors)


def _may_concentrate(solute: Solute, stages: Sequence[Stage]) -> bool:
    rates = [solute.fields.get(name, 0) for name in ("dissolved_decay", "sorbed_decay")]
    grows = any(np.min(x) < 0 for x in (*rates, *(domain.decay for domain in solute.domains)))
    dries = solute.volumes and any(x.lists["network", "evaporated"].values.any() for x in stages)
    return bool(grows or dries or solute.caps)
