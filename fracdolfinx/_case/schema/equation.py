"""The equation, and the tables of its data."""

from __future__ import annotations

from typing import ClassVar

from fracdolfinx._case.schema.base import (
    CaseTable,
    Flag,
    Groups,
    Number,
    Numbers,
    Several,
    key,
    required,
)
from fracdolfinx._case.schema.temporal import RegionalMemory, Signal, Signalled
from fracdolfinx._case.schema.values import (
    Coefficient,
    Data,
    PlaceTable,
    RegionalData,
    RegionalNumber,
    StagedData,
    StagedValue,
    SteadyCoefficient,
)


class EquationTable(CaseTable):
    """D^γ (capacity · u + sorbed) = ∇·(diffusion ∇u) − velocity·∇u + reaction · u + source.

    Its fields may hold t.
    """

    one_of = (("order", "memory"),)
    order: RegionalNumber | None = key("The Caputo order, in (0, 2).")
    memory: RegionalMemory | None = key("Another memory, in place of order.")
    trapping: Flag | None = key(
        "Whether solute is held and released, so that u is that of the moving water. By default, "
        "with [flow]."
    )
    capacity: SteadyCoefficient = key("Porosity times retardation: a positive field.", 1)
    sorbed: RegionalData | None = key(
        "The mass on the solids in a unit of volume, at equilibrium: a field that holds u, as "
        '`"0.4 * u^0.7"`. It is for every species, unless it names some.'
    )
    diffusion: Coefficient | None = key("A positive field, or a matrix as a list of rows.")
    dispersivity: Coefficient | None = key(
        "[along, across] the flow, and in 3D also vertical. It adds to diffusion. 1D needs one."
    )
    velocity: Coefficient | None = key("The Darcy flux: a field for each coordinate.")
    reaction: Coefficient | None = key(
        "A field, positive for growth. Under memory it does not remove mass exponentially."
    )
    decay: RegionalNumber = key(
        "A rate at which all mass is lost as exp(−decay · t), wherever it is held.", 0
    )
    space_power: Number = key("A power of the whole operator in space, in (0, 1].", 1)
    source: Several[Signalled] = key(
        "Fields, each perhaps with a signal. They may hold u, and the names of species.", []
    )
    recharge_concentration: Signalled | None = key(
        "The concentration of water that appears inside the domain: a field, perhaps with a "
        'signal, or `"resident"` for u itself. By default that water is clean.'
    )


class InitialTable(CaseTable):
    """u at t = 0: a field, or a point mass."""

    value: RegionalData | None = key("A field.")
    at: Numbers | None = key("The place of a point mass.")
    mass: Data = key("The integral of capacity · u, for a point mass.", 1)

    def check(self) -> None:
        if self.value and (others := [name for name in ("at", "mass") if self.has(name)]):
            raise self.entry.error(f"value and {others[0]} conflict; keep only one of them")
        if self.has("mass") and not self.at:
            raise self.entry.error("one of the keys value, at is needed")


class BoundaryTable(PlaceTable):
    """A condition on a part of the boundary, whose outward normal is n."""

    one_of = (*PlaceTable.one_of, ("value", "flux", "transfer", "inflow"))
    needs: ClassVar = {"ambient": ("transfer", "it goes with transfer; add that, or use value")}
    value: Data | None = key("u = value. The group may also be of points, inner facets or cells.")
    flux: StagedData | None = key(
        "n·D∇u = flux, the diffusive part alone. A positive one adds mass."
    )
    transfer: StagedValue | None = key("n·D∇u = −transfer · (u − ambient).")
    ambient: StagedData = key("The value outside, for transfer.", 0)
    inflow: StagedData | None = key(
        "Water enters at this concentration: n·D∇u = min(n·velocity, 0) · (u − inflow)."
    )
    signal: Signal | None = key("A factor in time on value, flux, ambient or inflow.")

    def check(self) -> None:
        if self.transfer and self.signal and not self.has("ambient"):
            raise self.error(
                "signal",
                "it multiplies ambient, which is missing; add that, or give transfer in stages",
            )


class InjectionTable(CaseTable):
    """Mass that is put in, and stays under any memory."""

    one_of = (("at", "region"),)
    at: Numbers | None = key("A point.")
    region: Groups | None = key("A group of cells, facets, edges or points, to spread it over.")
    rate: StagedData = required("The total mass per time.")
    signal: Signal | None = key("Its factor in time.")
