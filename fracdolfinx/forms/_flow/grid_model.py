"""What a model on a grid, as MODFLOW's, says beside its flow. All is by the model's own cells."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from fracdolfinx._errors import InputError
from fracdolfinx._space.arguments.terms import Stages
from fracdolfinx._temporal.data.drive import Signal
from fracdolfinx._temporal.inversion.piecewise import interval_of
from fracdolfinx.forms._flow.rates import Parents, Rates

Isotherm = Literal["linear", "freundlich", "langmuir"]
# The parts of a transport model that may be left out, each with its fields in a Solute.
_PARTS = {
    "ic": ["initial"],
    "decay": ["dissolved_decay", "sorbed_decay"],
    "production": ["production"],
    **{name: list[str]() for name in ("ssm", "cnc", "src", "ist")},
}


class Scheduled(NamedTuple):
    """Stages of ``Rates``, times a signal. Time series make several, which add up."""

    stages: Stages
    signal: Signal | None = None


class Fixed(NamedTuple):
    """Cells or mixed volumes that are held: Stages of their numbers, and their concentrations."""

    members: Stages
    values: Sequence[Scheduled]

    @property
    def is_lasting(self) -> bool:
        """Whether the same ones are held at all times."""
        return len(self.members.values) == 1


class ImmobileDomain(NamedTuple):
    """capacity · m′ = exchange · (u − m) − decay · m + production, in a unit of the aquifer."""

    capacity: np.ndarray
    exchange: np.ndarray
    decay: np.ndarray
    production: np.ndarray
    initial: np.ndarray


class Links(NamedTuple):
    """The water per time that passes from some cells or volumes to others."""

    origins: np.ndarray
    ends: np.ndarray
    rates: np.ndarray


class VolumeFlows(NamedTuple):
    """Those of the mixed volumes in one stage.

    Attributes:
        sizes: The water that each holds.
        dilution: All that flows into each, less what evaporates from it.
    """

    sizes: np.ndarray
    dilution: np.ndarray
    from_cells: Links
    to_cells: Links
    between: Links


@dataclass(frozen=True, eq=False)
class Volumes:
    """Lakes, reaches of streams and boreholes, each of which has one concentration.

    Attributes:
        packages: The volumes of each package whose water enters the cells with their concentration.
        named: The volumes that a name stands for, as a probe or in a budget.
        sources: The mass that rain, runoff and other water bring from outside.
    """

    packages: Mapping[str, np.ndarray]
    named: Mapping[str, np.ndarray]
    stages: Sequence[VolumeFlows]
    initial: np.ndarray
    sources: Sequence[Scheduled] = ()
    fixed: Fixed | None = None


@dataclass(frozen=True, eq=False)
class Solute:
    """A transport model, or the concentrations that a flow model has by itself.

    Attributes:
        fields: Those that the model has of: ``porosity``; ``solids``, ``distribution`` and
            ``second`` for the isotherm; ``diffusion`` and ``dispersivity``; the rates
            ``dissolved_decay`` and ``sorbed_decay``; ``production``; and ``initial``. Amounts are
            those in a unit of the aquifer's volume.
        brought: By a package or a named well, the mass that its water brings.
        caps: For some packages, Stages of the highest concentration that their water takes away.
        sources, fixed: By their packages: mass that is put in, and cells that are held.
        lowest, highest: Of the concentrations in its data; infinite where mass is added or taken.
        may_concentrate: Whether water evaporates, or solute grows.
        unmixed: For a package whose water has no known concentration, what to do about it.
    """

    fields: Mapping[str, np.ndarray] = field(default_factory=dict)
    isotherm: Isotherm | None = None
    brought: Mapping[str, Sequence[Scheduled]] = field(default_factory=dict)
    caps: Mapping[str, Stages] = field(default_factory=dict)
    sources: Mapping[str, Sequence[Scheduled]] = field(default_factory=dict)
    fixed: Mapping[str, Fixed] = field(default_factory=dict)
    domains: Sequence[ImmobileDomain] = ()
    volumes: Volumes | None = None
    lowest: float = 0.0
    highest: float = 0.0
    may_concentrate: bool = False
    unmixed: Mapping[str, str] = field(default_factory=dict)

    @property
    def passing(self) -> list[Fixed]:
        """The cells that are held for some time only."""
        return [fixed for fixed in self.fixed.values() if not fixed.is_lasting]

    @property
    def all_fixed(self) -> list[Fixed]:
        of_volumes = [self.volumes.fixed] if self.volumes and self.volumes.fixed else []
        return [*self.fixed.values(), *of_volumes]

    @property
    def has_penalty(self) -> bool:
        """Whether anything is held that no Dirichlet condition can hold."""
        return bool(self.passing or (self.volumes and self.volumes.fixed))

    @property
    def schedules(self) -> Iterator[Scheduled]:
        """All its data that may change."""
        yield from self.volumes.sources if self.volumes else ()
        yield from map(Scheduled, self.caps.values())
        for items in (*self.brought.values(), *self.sources.values()):
            yield from items
        for members, values in self.all_fixed:
            yield from (Scheduled(members), *values)

    @property
    def has_volumes(self) -> bool:
        """Whether it has any to solve for. A saved run knows only their names."""
        return bool(self.domains or (self.volumes and self.volumes.stages))

    def beside(self, stated: Collection[str]) -> Solute:
        """Where the user has stated the concentrations of some packages' water."""
        if self.volumes is None or not self.volumes.packages.keys() & stated:
            return self
        packages = {name: x for name, x in self.volumes.packages.items() if name not in stated}
        return replace(self, volumes=replace(self.volumes, packages=packages) if packages else None)

    def without(self, part: str) -> Solute:
        """The parts are those of ``Modflow.without``."""
        if part not in _PARTS:
            raise InputError(f"a transport model has the parts {list(_PARTS)}, but not {part!r}")
        fields = {name: x for name, x in self.fields.items() if name not in _PARTS[part]}
        found, domains, volumes = replace(self, fields=fields), self.domains, self.volumes
        match part:
            case "ic":
                domains = [x._replace(initial=0 * x.initial) for x in domains]
                volumes = volumes and replace(volumes, initial=0 * volumes.initial)
            case "decay":
                domains = [x._replace(decay=0 * x.decay) for x in domains]
            case "production":
                domains = [x._replace(production=0 * x.production) for x in domains]
            case "ssm":
                found = replace(found, brought={})
                volumes = volumes and replace(volumes, sources=(), fixed=None)
            case "cnc":
                found = replace(found, fixed={})
            case "src":
                found = replace(found, sources={})
            case "ist":
                domains = ()
        return replace(found, domains=domains, volumes=volumes)


class Saturation(NamedTuple):
    """The saturated volume of each cell over that in the mesh. In a stage it changes evenly.

    Attributes:
        times: The start of each stage, and then the end of the last.
        firsts, lasts: At the start and at the end of each stage.
    """

    times: np.ndarray
    firsts: Sequence[np.ndarray]
    lasts: Sequence[np.ndarray]

    def during(self, stage: int) -> np.ndarray:
        """The one value that stands for a stage."""
        return harmonic_mean(self.firsts[stage], self.lasts[stage])

    def places(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each time's stage, and the part of it that has passed."""
        stages = interval_of(self.times[:-1], times)
        parts = (times - self.times[stages]) / np.diff(self.times)[stages]
        return stages, np.minimum(parts, 1)

    def at(self, t: float) -> np.ndarray:
        (stage,), (part,) = self.places(np.array([t]))
        return np.asarray((1 - part) * self.firsts[stage] + part * self.lasts[stage])


def harmonic_mean(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Over time, of a volume that changes evenly. So much water mixes as fast as the real one."""
    growth = np.log(last / first)
    return np.asarray(first * special.exprel(growth))


class NamedWell(NamedTuple):
    """A part of a package, with its water in each stage."""

    package: str
    rates: Sequence[Rates]


@dataclass(frozen=True, eq=False)
class GridModel:
    """It goes with the flow on one mesh.

    Attributes:
        sizes: Each cell's saturated volume, as the mesh has it.
        is_dry: Whether a cell is never wet, so that water only falls through it.
        duration: That of the whole model.
        saturation: None if it hardly changes.
        fences: For each line, the side of it that each cell is on: water crosses from −1 to 1.
        across: The direction in which a vertical section has only one cell, if the model is one.
    """

    parents: Parents
    sizes: np.ndarray
    is_dry: np.ndarray
    duration: float
    saturation: Saturation | None
    solute: Solute
    wells: Mapping[str, NamedWell] = field(default_factory=dict)
    fences: Mapping[str, np.ndarray] = field(default_factory=dict)
    across: np.ndarray | None = None

    @property
    def is_apart(self) -> np.ndarray:
        """Whether a cell shares no unknown, as it is held or its saturation changes."""
        found = np.zeros(self.parents.count, dtype=bool)
        for fixed in self.solute.fixed.values():
            found[np.concatenate(fixed.members.values)] = True
        if self.saturation is not None:
            for values in (*self.saturation.firsts, *self.saturation.lasts):
                found |= values != 1
        return found
