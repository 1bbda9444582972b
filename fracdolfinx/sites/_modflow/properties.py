"""The arrays of a transport model: MST, DSP, IC and IST, for a unit of the aquifer's volume."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from fracdolfinx._errors import InputError
from fracdolfinx.forms._flow.grid_model import ImmobileDomain, Isotherm
from fracdolfinx.sites._modflow.grid import ModelGrid
from fracdolfinx.sites._modflow.gwt import Gwt, TransportModel, unsupported


class Properties(NamedTuple):
    """As in a ``Solute``."""

    fields: dict[str, np.ndarray]
    isotherm: Isotherm | None
    domains: list[ImmobileDomain]


def properties_of(gwt: Gwt, grid: ModelGrid, wet_parts: np.ndarray) -> Properties:
    """Of all its models together. ``wet_parts`` are the cells' mean saturations."""
    each = [_of_model(model, gwt) for model in gwt.models]
    if len({own.isotherm for own in each}) > 1:
        raise unsupported(gwt.path, "isotherms that differ from model to model")
    sizes = [len(own.fields["porosity"]) for own in each]
    # An inactive cell may hold any number, so it takes those of an active one.
    is_active = grid.heights.is_active
    stand_ins = np.where(is_active, np.arange(grid.size), is_active.argmax())

    def of_all(parts: Sequence[np.ndarray | None]) -> np.ndarray:
        shape = next(x.shape[1:] for x in parts if x is not None)
        pairs = zip(parts, sizes, strict=True)
        values = np.concatenate([np.zeros((n, *shape)) if x is None else x for x, n in pairs])
        return np.asarray(values[stand_ins])

    names = dict.fromkeys(name for own in each for name in own.fields)
    fields = {name: of_all([own.fields.get(name) for own in each]) for name in names}
    domains = [
        ImmobileDomain._make(
            of_all([getattr(domain, name, None) for domain in alike])
            for name in ImmobileDomain._fields
        )
        for alike in itertools.zip_longest(*(own.domains for own in each))
    ]
    if (fields["porosity"] <= 0).any():
        cell = 1 + int(np.argmin(fields["porosity"]))
        raise InputError(f"{gwt.path} has no mobile water in the cell {cell}; raise its POROSITY")
    return Properties(fields, each[0].isotherm, [_in_wet_part(x, wet_parts) for x in domains])


def _in_wet_part(domain: ImmobileDomain, wet_parts: np.ndarray) -> ImmobileDomain:
    """In MODFLOW a domain fills its whole cell, though only the wet part exchanges with it."""
    factors = 1 / np.where(wet_parts > 0, wet_parts, 1)
    return domain._replace(
        capacity=factors * domain.capacity,
        decay=factors * domain.decay,
        production=factors * domain.production,
    )


class _Arrays:
    """Those of one package, by MODFLOW's names."""

    def __init__(self, package: Any, model: TransportModel) -> None:
        self._package, self._model = package, model

    def has(self, name: str) -> bool:
        return bool(getattr(self._package, name).has_data())

    def __getitem__(self, name: str) -> np.ndarray:
        if not self.has(name):
            kind = self._package.package_type.upper()
            raise InputError(f"the transport model's {kind} lacks {name.upper()}; add that array")
        return self._model.flow.by_cell(getattr(self._package, name))

    @property
    def isotherm(self) -> Isotherm | None:
        given = self._package.sorption.get_data()
        return cast(Isotherm, "linear" if given is True else given.lower()) if given else None

    def decays(self, order: str) -> tuple[np.ndarray, np.ndarray] | None:
        """The rates in the water and on the solids, if it has decay of the order zero or first."""
        if not getattr(self._package, f"{order}_order_decay").get_data():
            return None
        sorbs = self["distcoef"] > 0 if self.isotherm else False
        return self["decay"], sorbs * self["decay_sorbed" if self.isotherm else "decay"]


def _of_model(model: TransportModel, gwt: Gwt) -> Properties:
    mst, immobile = (
        _Arrays(model.one("mst"), model),
        [_Arrays(x.given, model) for x in model.packages if x.kind == "ist"],
    )
    mobile = 1 - sum(ist["volfrac"] for ist in immobile)
    fields = {
        "porosity": mobile * mst["porosity"],
        "initial": _Arrays(model.one("ic"), model)["strt"],
    }
    if mst.isotherm:
        fields |= {"solids": mobile * mst["bulk_density"], "distribution": mst["distcoef"]}
    if mst.isotherm in ("freundlich", "langmuir"):
        fields["second"] = mst["sp2"]
    if rates := mst.decays("first"):
        fields["dissolved_decay"], fields["sorbed_decay"] = rates
    if rates := mst.decays("zero"):
        fields["production"] = -rates[0] * fields["porosity"] - rates[1] * fields.get("solids", 0)
    if (given := model.one("dsp")) is not None:
        fields |= _spreading(_Arrays(given, model), fields["porosity"])
    return Properties(fields, mst.isotherm, [_domain(ist, gwt) for ist in immobile])


def _spreading(dsp: _Arrays, porosity: np.ndarray) -> dict[str, np.ndarray]:
    found = {"diffusion": porosity * dsp["diffc"]} if dsp.has("diffc") else {}
    if dsp.has("alh"):
        values = {name: dsp[name] for name in ("alh", "ath1")}
        for name, usual in {"ath2": "ath1", "alv": "alh", "atv": "ath2"}.items():
            values[name] = dsp[name] if dsp.has(name) else values[usual]
        found["dispersivity"] = np.column_stack([*values.values()])
    return found


def _domain(ist: _Arrays, gwt: Gwt) -> ImmobileDomain:
    if ist.isotherm and ist.isotherm != "linear":
        raise unsupported(gwt.path, f"an IST package with {ist.isotherm.title()} sorption")
    water = ist["volfrac"] * ist["porosity"]
    solids = ist["volfrac"] * ist["bulk_density"] if ist.isotherm else 0 * water
    retained = solids * ist["distcoef"] if ist.isotherm else solids
    decay, production = np.zeros((2, len(water)))
    if rates := ist.decays("first"):
        decay = rates[0] * water + rates[1] * retained
    if rates := ist.decays("zero"):
        production = -rates[0] * water - rates[1] * solids
    if (production < 0).any():
        raise unsupported(gwt.path, "an IST package in which solute decays at the order zero")
    initial = ist["cim"] if ist.has("cim") else 0 * water
    return ImmobileDomain(water + retained, ist["zetaim"], decay, production, initial)
