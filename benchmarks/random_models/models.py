"""A strip of aquifer, with packages by choice or by chance.

Its cells are short beside the dispersivity and its steps are many, so that MODFLOW's own transport
is within about 1% of its limit.
"""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
from flopy import mf6

PERIODS, LENGTH, COLUMNS, INFLOW = 3, 100.0, 30, 10.0
# Of each group, a random model has one feature or none.
GROUPS = [
    ["rows", "layers"],
    ["unconfined", "transient"],
    ["linear", "freundlich", "langmuir"],
    ["first order", "zero order", "production"],
    ["immobile"],
    ["recharge", "recharge list", "recharge array"],
    ["evaporation"],
    ["source"],
    ["fixed", "fixed for a time"],
    ["borehole", "stream", "lake"],
    ["series"],
]
# These change a uniform concentration.
_ACTIVE = {"first order", "zero order", "production", "source", "evaporation", "capped evaporation"}


def features_of(seed: int) -> set[str]:
    """Under a moving water table MODFLOW's sorbed mass does not stay uniform, so there is none."""
    random = np.random.default_rng(seed)
    chosen = {str(random.choice(group)) for group in GROUPS if random.random() < 0.5}
    chosen -= {"freundlich", "langmuir"} if "immobile" in chosen else set()  # which are refused
    return chosen - ({*GROUPS[2]} if "transient" in chosen else set())


class Strip:
    """Written and run. If it ``is_uniform``, all its concentrations are 1, and nothing reacts."""

    def __init__(
        self,
        folder: Path,
        features: Collection[str],
        seed: int = 0,
        steps: int = 40,
        *,
        is_uniform: bool = False,
    ) -> None:
        self.features = set(features) - (_ACTIVE if is_uniform else set())
        self.path, self._random = folder / "mfsim.nam", np.random.default_rng(seed)
        self._is_uniform, self._sources, self._files = is_uniform, [], []
        self.shape = 1 + ("layers" in features), 1 + 2 * ("rows" in features), COLUMNS
        self.simulation = mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
        periods = [(LENGTH, steps, 1)] * PERIODS
        mf6.ModflowTdis(self.simulation, time_units="days", nper=PERIODS, perioddata=periods)
        self.flow = mf6.ModflowGwf(self.simulation, modelname="f", save_flows=True)
        self.solute = mf6.ModflowGwt(self.simulation, modelname="t")
        for model, grid in (self.flow, mf6.ModflowGwfdis), (self.solute, mf6.ModflowGwtdis):
            self._discretise(model, grid)
        mf6.ModflowGwfgwt(self.simulation, exgmnamea="f", exgmnameb="t")
        for add in self._aquifer, self._ends, self._surface, self._other_water, self._materials:
            add()
        self._lists()

    def run(self) -> "Strip":
        self.simulation.write_simulation(silent=True)
        is_done, report = self.simulation.run_simulation(silent=True, report=True)
        if not is_done:
            raise RuntimeError("\n".join(report))
        return self

    def concentrations(self, t: float) -> np.ndarray:
        return self.solute.output.concentration().get_data(totim=t)

    def water(self, t: float) -> np.ndarray:
        """The saturated volume of each cell."""
        grid, heads = self.flow.modelgrid, self.flow.output.head().get_data(totim=t)
        thickness = np.clip(heads - grid.botm, 0, grid.cell_thickness)
        return np.outer(grid.delc, grid.delr) * thickness

    def _has(self, *features: str) -> bool:
        return not self.features.isdisjoint(features)

    def _value(self, high: float = 2.0) -> float:
        """A concentration."""
        return 1.0 if self._is_uniform else float(self._random.uniform(0.1, 1) * high)

    def _varied(self, usual: float) -> np.ndarray:
        """By cell, within a factor of 1.5."""
        return usual * 1.5 ** self._random.uniform(-1, 1, self.shape)

    def _changing(self, package: Any, high: float = 2.0) -> None:
        """Give a package the series "s", if the model has series."""
        rows = [(t, self._value(high)) for t in (0, 70, 160, 300)]
        method = str(self._random.choice(["linear", "stepwise"]))
        if self._has("series"):
            package.ts.initialize(
                filename=f"{package.filename}.ts",
                timeseries=rows,
                time_series_namerecord="s",
                interpolation_methodrecord=method,
            )

    def _named(self, high: float = 2.0) -> float | str:
        return "s" if self._has("series") else self._value(high)

    def _column(self, column: int) -> list[tuple[int, ...]]:
        return [(*place, column) for place in np.ndindex(self.shape[:2])]

    def _discretise(self, model: mf6.MFModel, grid: Any) -> None:
        """The first column is thin, so that it matters little where in it a value is fixed."""
        layers, rows, _ = self.shape
        top = 20 if self._has("unconfined", "transient") else 9
        sizes = {"delr": [0.1] + [5] * (COLUMNS - 1), "delc": 10 / rows, "top": top}
        grid(model, nlay=layers, nrow=rows, ncol=COLUMNS, botm=[4, 0][-layers:], **sizes)
        tight = {"outer_dvclose": 1e-8, "inner_dvclose": 1e-10, "rcloserecord": 1e-9}
        solver = mf6.ModflowIms(
            self.simulation,
            filename=f"{model.name}.ims",
            linear_acceleration="bicgstab",
            outer_maximum=500,
            inner_maximum=300,
            **tight | ({"outer_dvclose": 1e-6} if model is self.solute else {}),
        )
        self.simulation.register_ims_package(solver, [model.name])

    def _aquifer(self) -> None:
        flow, is_free = self.flow, self._has("unconfined", "transient")
        mf6.ModflowGwfic(flow, strt=10)
        mf6.ModflowGwfnpf(flow, k=self._varied(20), icelltype=int(is_free))
        if self._has("transient"):
            mf6.ModflowGwfsto(flow, iconvert=1, ss=1e-4, sy=self._random.uniform(0.1, 0.25))
        files = {"head_filerecord": "f.hds", "budget_filerecord": "f.cbc"}
        mf6.ModflowGwfoc(flow, saverecord=[("HEAD", "ALL"), ("BUDGET", "ALL")], **files)

    def _ends(self) -> None:
        """Water enters on the left. On the right, a free water table moves by period."""
        inlet, swing = self._column(0), 3 * self._has("unconfined", "transient")
        rates = INFLOW / len(inlet) * self._random.uniform(0.5, 1, PERIODS)
        wells = {
            n: [[x, q, c] for x in inlet] for n, q in enumerate(rates) for c in [self._value()]
        }
        mf6.ModflowGwfwel(self.flow, stress_period_data=wells, auxiliary="c", pname="inlet")
        levels = 10 + swing * self._random.uniform(0, 1, PERIODS)
        heads = {
            n: [[x, h, 1e3, 1.0] for x in self._column(COLUMNS - 1)] for n, h in enumerate(levels)
        }
        mf6.ModflowGwfghb(self.flow, stress_period_data=heads, auxiliary="c", pname="outlet")
        self._sources += [["inlet", "AUX", "c"], ["outlet", "AUX", "c"]]

    def _surface(self) -> None:
        cells = [(0, 0, column) for column in range(8, 20)]
        if self._has("recharge"):
            rows = [[cell, 5e-3, self._value()] for cell in cells]
            mf6.ModflowGwfrch(self.flow, stress_period_data=rows, auxiliary="c", pname="rain")
            self._sources.append(["rain", "AUX", "c"])
        if self._has("recharge list"):
            mf6.ModflowGwfrch(
                self.flow, stress_period_data=[[x, 5e-3] for x in cells], pname="rain"
            )
            first = [[n, "CONCENTRATION", self._value()] for n in range(len(cells))]
            blocks = {0: first, 1: [[n, "CONCENTRATION", self._named()] for n in range(6)]}
            self._changing(mf6.ModflowUtlspc(self.solute, maxbound=len(cells), perioddata=blocks))
            self._files.append(["rain", "t.spc"])
        if self._has("recharge array"):
            mf6.ModflowGwfrcha(self.flow, recharge=2e-3, pname="rain")
            arrays = {n: [[self._value() for _ in range(COLUMNS)]] * self.shape[1] for n in (0, 2)}
            mf6.ModflowUtlspca(
                self.solute, concentration={n: np.array(x) for n, x in arrays.items()}
            )
            self._files.append(["rain", "t.spca"])
        if self._has("evaporation", "capped evaporation"):
            cap = 0.5 * self._has("capped evaporation")
            rows = [[(0, 0, column), 0, 4e-3, 1, cap] for column in range(4, 14)]
            mf6.ModflowGwfevt(self.flow, stress_period_data=rows, auxiliary="c", pname="sun")
            self._sources.append(["sun", "AUXMIXED", "c"])

    def _other_water(self) -> None:
        """A pump feeds it through the mover, and it gives water to the aquifer further on."""
        if not self._has("borehole", "stream", "lake"):
            return
        cells, start = [(0, 0, column) for column in (14, 15, 16)], self._value()
        options = {"mover": True, "pname": "water"}
        pumps = [[(0, 0, 6), -2.0, "p1"]]
        mf6.ModflowGwfwel(
            self.flow, stress_period_data=pumps, boundnames=True, mover=True, pname="pump"
        )
        if self._has("borehole"):
            screens = [[0, n, cell, 9, 0, 50, 0] for n, cell in enumerate([cells[0], (0, 0, 22)])]
            well = [[0, 0.1, 0, 10, "SPECIFIED", 2]]
            mf6.ModflowGwfmaw(
                self.flow,
                packagedata=well,
                connectiondata=screens,
                perioddata=[[0, "RATE", 1]],
                budget_filerecord="water.bud",
                **options,
            )
            kind, rows = "mwt", [[0, "RATE", self._named()]]
        elif self._has("stream"):
            reaches = [
                [n, x, 5, 1, 1e-3, 16, 1, 0.1, 0.03, 1 + (n == 1), 1, 0]
                for n, x in enumerate(cells)
            ]
            mf6.ModflowGwfsfr(
                self.flow,
                nreaches=3,
                packagedata=reaches,
                connectiondata=[[0, -1], [1, 0, -2], [2, 1]],
                perioddata=[[0, "INFLOW", 1.0]],
                budget_filerecord="water.bud",
                **options,
            )
            kind, rows = "sft", [[0, "INFLOW", self._named()]]
        else:
            beds = [[0, n, cell, "VERTICAL", 0.05, 0, 0, 0, 0] for n, cell in enumerate(cells)]
            mf6.ModflowGwflak(
                self.flow,
                nlakes=1,
                noutlets=0,
                packagedata=[[0, 21 if self._has("unconfined", "transient") else 11, 3]],
                connectiondata=beds,
                perioddata=[[0, "RUNOFF", 1.0]],
                budget_filerecord="water.bud",
                **options,
            )
            kind, rows = "lkt", [[0, "RUNOFF", self._named()]]
        count, key = 3 if kind == "sft" else 1, {"mwt": "mwt", "sft": "reach", "lkt": "lake"}[kind]
        self._changing(
            getattr(mf6, f"ModflowGwt{kind}")(
                self.solute,
                packagedata=[[n, start] for n in range(count)],
                pname="water",
                concentration_filerecord="water.ucn",
                **{f"{key}perioddata": rows},
            )
        )
        rule = [["pump", 0, "water", 0, "FACTOR", 0.8]]
        mf6.ModflowGwfmvr(
            self.flow, maxmvr=1, maxpackages=2, packages=[["pump"], ["water"]], perioddata=rule
        )
        mf6.ModflowGwtmvt(self.solute)

    def _materials(self) -> None:
        solute, reactions = self.solute, {}
        mf6.ModflowGwtic(solute, strt=1 if self._is_uniform else self._varied(0.2))
        mf6.ModflowGwtadv(solute, scheme="central")
        mf6.ModflowGwtdsp(solute, alh=self._varied(10), ath1=3, atv=1, diffc=0.1, xt3d_off=True)
        for isotherm in self.features & {"linear", "freundlich", "langmuir"}:
            reactions |= {"sorption": isotherm, "bulk_density": 1.5, "distcoef": self._varied(0.1)}
            reactions |= {} if isotherm == "linear" else {"sp2": 0.8}
        for name, rate in {"first order": 4e-3, "zero order": 1e-3, "production": -2e-3}.items():
            if self._has(name):
                order = "first_order_decay" if name == "first order" else "zero_order_decay"
                reactions |= {order: True, "decay": self._varied(rate), "decay_sorbed": rate / 10}
        mf6.ModflowGwtmst(solute, porosity=self._varied(0.25), **reactions)
        reactions |= {"decay": 0, "decay_sorbed": 0} if self._has("zero order") else {}
        for number in range(2 * self._has("immobile")):
            mf6.ModflowGwtist(
                solute,
                porosity=0.3,
                volfrac=0.15,
                zetaim=self._varied(1e-3 / 10**number)
                * 3 ** self._random.uniform(-1, 1, self.shape),
                cim=self._value(1),
                filename=f"{number}.ist",
                **reactions,
            )

    def _lists(self) -> None:
        solute = self.solute
        if self._has("source"):
            rows = {0: [[(0, 0, 10), self._named()]], 1: [], 2: [[(0, 0, 3), 1.0]]}
            self._changing(mf6.ModflowGwtsrc(solute, stress_period_data=rows, pname="spill"))
        if self._has("fixed", "fixed for a time"):
            values = self._value(), self._named(), self._value()
            blocks = {n: [[cell, c] for cell in self._column(0)] for n, c in enumerate(values)}
            blocks |= {2: []} if self._has("fixed for a time") else {}
            self._changing(mf6.ModflowGwtcnc(solute, stress_period_data=blocks, pname="held"))
        mf6.ModflowGwtssm(solute, sources=self._sources, fileinput=self._files or None)
        mf6.ModflowUtlobs(solute, continuous={"t.csv": [["middle", "CONCENTRATION", (0, 0, 18)]]})
        saved = [("CONCENTRATION", "LAST")]
        mf6.ModflowGwtoc(solute, concentration_filerecord="t.ucn", saverecord=saved)
