"""Find the transport model that goes with a flow, and refuse what it has that is not supported."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fracdolfinx._errors import InputError
from fracdolfinx.sites._modflow import inputs
from fracdolfinx.sites._modflow.inputs import NAME_FILE, ListedPackage, Tdis
from fracdolfinx.sites._modflow.simulation import FlowModel, Simulation

OF_VOLUMES = {"lkt": "lak", "sft": "sfr", "mwt": "maw"}  # and the flow packages that they go with
_READ = ["ic", "mst", "dsp", "cnc", "src", "ssm", "ist", "obs", "oc", "fmi", *OF_VOLUMES]
# These have nothing to read: the grid is the flow's, and advection and the mover are always on.
_IMPLIED = ["dis", "disv", "disu", "adv", "mvt"]
_COUPLED = ["buy", "vsc"]  # packages of the flow, which a saved flow cannot follow
_NEEDED = {"adv": "is not carried by the flow", "mst": "is not stored", "ic": "has no start"}


class TransportModel(NamedTuple):
    """One GWT model, on the cells of one flow model."""

    flow: FlowModel
    packages: list[ListedPackage]

    def one(self, kind: str) -> Any:
        """FloPy's package of a kind, or None."""
        return next((x.given for x in self.packages if x.kind == kind), None)


class Gwt(NamedTuple):
    """A transport model for each flow model, in the same order."""

    path: Path
    tdis: Tdis
    models: list[TransportModel]

    def all(self, *kinds: str) -> Iterator[tuple[FlowModel, ListedPackage]]:
        for model in self.models:
            yield from ((model.flow, x) for x in model.packages if x.kind in kinds)

    def name_of(self, model: FlowModel, package: ListedPackage) -> str:
        """As in a budget."""
        return package.name if len(self.models) == 1 else f"{model.name}/{package.name}"

    def volumes(self, simulation: Simulation) -> dict[str, Any]:
        """FloPy's LKT, SFT or MWT, for each package of the flow that has one."""
        return {
            flow_name(simulation, model, given.flow_package_name.get_data() or name, kind): given
            for model, (kind, name, given) in self.all(*OF_VOLUMES)
        }

    def lengths_for(self, simulation: Simulation) -> np.ndarray:
        """Of the flow's periods. A steady flow lasts as long as the transport's period does."""
        own, of_flow = self.tdis.lengths, simulation.tdis.lengths
        if len(of_flow) == 1:
            return np.array([own.sum()])
        if len(own) > len(of_flow):
            raise InputError(
                f"{self.path} has {len(own)} stress periods, but its flow has {len(of_flow)}; give "
                "both the same periods"
            )
        return np.append(own, of_flow[len(own) :])


def flow_name(simulation: Simulation, model: FlowModel, name: Any, kind: str) -> str:
    """That of a flow package which a transport package of some kind names."""
    if (found := simulation.name_of(model.name, str(name))) is None:
        raise InputError(
            f"the transport model's {kind.upper()} needs the package {str(name).lower()!r}, but "
            f"the flow has {sorted(simulation.packages)}; check that the two belong together"
        )
    return found


def flow_of(path: Path) -> Path:
    """A simulation itself if it has a flow model; else the one whose budget its transport reads."""
    simulation = inputs.loaded(path := inputs.name_file(path), ["fmi"])
    if inputs.models_of(simulation, "gwf"):
        return path
    for model in inputs.models_of(simulation, "gwt"):
        rows = (
            inputs.rows_of(fmi.packagedata.get_data()) if (fmi := model.get_package("fmi")) else []
        )
        for budget in (inputs.path_of(row[-1]) for row in rows if row[0].lower() == "gwfbudget"):
            names = _simulations_above((path.parent / budget).resolve())
            if found := next((x for x in names if not x.samefile(path)), None):
                return found
    raise InputError(
        f"{path} has no flow model, and none lies where its FMI package reads the budget; give the "
        "flow's mfsim.nam as modflow, and this one as transport"
    )


def read_gwt(simulation: Simulation, path: Path | None) -> Gwt | None:
    """From another simulation, or from a model's name file. By default, any of the flow's own."""
    name_file = None
    if path is not None and path.is_file() and path.name.lower() != NAME_FILE:
        name_file, path = path, next(_simulations_above(path.absolute()), path)
    own = simulation.path if path is None else inputs.name_file(path)
    loaded = inputs.loaded(own, _READ)
    models = {x.name.lower(): x for x in inputs.models_of(loaded, "gwt")}
    if name_file is not None:
        rows = inputs.rows_of(loaded.name_file.models.get_data())
        chosen = {
            n.lower() for _, x, n in rows if name_file.samefile(own.parent / inputs.path_of(x))
        }
        models = {name: model for name, model in models.items() if name in chosen}
    if not models and path is None:
        return None
    if not models:
        raise InputError(f"{name_file or own} has no GWT model; name one, or leave transport out")
    joined = {b: a for _, a, b in inputs.exchanges_of(loaded, "gwf6-gwt6")}
    found = []
    for flow in simulation.models:
        is_alone = len(simulation.models) == 1
        names = [name for name in models if is_alone or joined.get(name) == flow.name]
        if len(names) != 1:
            raise InputError(
                f"{own} has {len(names)} transport models for the flow model {flow.name!r}, but "
                "one is needed; give that model's own name file as transport, or false for none"
            )
        found.append(_checked(models[names[0]], flow, simulation, own))
    if len(inputs.exchanges_of(loaded, "gwt6-gwt6")) < len(simulation.exchanges):
        raise InputError(f"{own} joins its flow models but not their transport; add GWT6-GWT6")
    return Gwt(own, inputs.tdis_of(loaded), found)


def _simulations_above(file: Path) -> Iterator[Path]:
    """Their name files, the nearest first."""
    return filter(Path.is_file, (folder / NAME_FILE for folder in file.parents))


def _checked(given: Any, flow: FlowModel, simulation: Simulation, path: Path) -> TransportModel:
    model = TransportModel(flow, inputs.packages_of(given))
    kinds = [package.kind for package in model.packages]
    for kind in (kind for kind in kinds if kind not in _READ + _IMPLIED):
        raise unsupported(path, f"the package {kind.upper()}")
    for kind in (kind for kind in _NEEDED if kind not in kinds):
        raise unsupported(path, f"no {kind.upper()} package, so that its solute {_NEEDED[kind]}")
    grid, is_active = given.get_package("dis"), simulation.grid.heights.is_active[flow.cells]
    if (count := model.one("ic").strt.array.size) != len(is_active):
        raise InputError(f"{path} has {count} cells, but its flow has {len(is_active)}")
    if grid.idomain.has_data() and (is_active & (flow.by_cell(grid.idomain) <= 0)).any():
        raise unsupported(path, "an IDOMAIN that leaves out cells of the flow")
    for name in _differing_sizes(grid, flow.given.get_package("dis"), is_active):
        raise unsupported(path, f"a grid whose {name.upper()} differs from the flow's")
    for kind in (x.kind for x in inputs.packages_of(flow.given) if x.kind in _COUPLED):
        raise unsupported(path, f"a flow that depends on the concentration by {kind.upper()}")
    return model


def _differing_sizes(one: Any, other: Any, is_active: np.ndarray) -> Iterator[str]:
    """Among the arrays of two of FloPy's grids. The heights of inactive cells do not count."""
    for name in ("top", "botm", "bot", "delr", "delc", "area"):
        if hasattr(one, name) and hasattr(other, name):
            ours, theirs = (np.ravel(getattr(grid, name).array) for grid in (one, other))
            counts = True if name.startswith("del") else is_active[: len(ours)]
            if len(ours) != len(theirs) or (counts & ~np.isclose(ours, theirs, atol=1e-6)).any():
                yield name


def unsupported(path: Path, what: str) -> InputError:
    return InputError(
        f"the transport model of {path} has {what}, which is not supported; change the model, or "
        "set transport to false and state the equation yourself"
    )
