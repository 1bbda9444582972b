"""A saved flow on a finer DIS grid, as files that MODFLOW's transport reads.

The flow stays the model's own: in each cell, each velocity is linear between its two faces.
"""

import math
import struct
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import flopy
import numpy as np

Parts = tuple[int, int, int]  # of a layer, a row and a column
_NAMES = "modelnam", "paknam", "modelnam2", "paknam2"


class Step(NamedTuple):
    """One of the saved flow, and the stress period that it becomes."""

    kstpkper: tuple[int, int]
    period: int
    length: float


def finer(values: np.ndarray, parts: Parts) -> np.ndarray:
    """Over the last three axes, or two."""
    return np.kron(values, np.ones(parts[-min(values.ndim, 3) :], dtype=values.dtype))


class FinerFlow:
    """Layers are divided within the water that they have in the last step."""

    def __init__(self, flow: flopy.mf6.ModflowGwf, parts: Parts) -> None:
        self._flow, self._parts, grid = flow, parts, flow.modelgrid
        self.coarse = grid.nlay, grid.ncpl // grid.shape[-1], grid.shape[-1]  # DISV has one row
        self.shape = tuple(np.multiply(self.coarse, parts).tolist())
        self._budget, self._heads = flow.output.budget(), flow.output.head()
        self._grid_file = next(Path(flow.model_ws).glob("*.grb"))
        self.idomain = self.by_cell(
            np.ones(grid.shape, int) if grid.idomain is None else grid.idomain
        )
        wet = self._saturated(self._heads.get_kstpkper()[-1])
        heights = np.where(wet > 0, wet, grid.cell_thickness) / parts[0]
        below = np.tile(np.arange(parts[0])[::-1], grid.nlay)[:, None, None]
        self.top, self.botm = (
            finer(grid.top.reshape(self.coarse[1:]), parts),
            self.by_cell(grid.botm) + below * self.by_cell(heights),
        )
        stored = (
            "STO-SY" in self._budget.headers.text.values
            and self._budget.get_data(text="STO-SY")[-1].any()
        )
        ends = dict(zip(self._budget.get_kstpkper(), self._budget.get_times(), strict=True))
        kept = ends if stored else {max(x for x in ends if x[1] == p): 0 for _, p in ends}
        lengths = np.diff([0, *(ends[x] for x in kept)])
        self.steps = [Step(x, n, lengths[n]) for n, x in enumerate(kept)]

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """From the model's cells to the finer ones."""
        return finer(values.reshape(self.coarse), self._parts)

    def add_grid(self, model: flopy.mf6.ModflowGwt) -> None:
        sizes = dict(zip(("nlay", "nrow", "ncol"), self.shape, strict=True))
        arrays = {"top": self.top, "botm": self.botm, "idomain": self.idomain}
        delr, delc = self._widths()
        flopy.mf6.ModflowGwtdis(model, delr=delr, delc=delc, **sizes, **arrays)

    def children(self, node: int) -> np.ndarray:
        """The finer cells of a cell. All count from 0."""
        first = np.multiply(np.unravel_index(node, self.coarse), self._parts)
        return np.ravel_multi_index(np.add(first, [*np.ndindex(self._parts)]).T, self.shape)

    def write(self, folder: Path, packages: dict[str, Path]) -> None:
        """flow.hds and flow.cbc; and for each further budget file of a package, one of its name."""
        with open(folder / "flow.hds", "wb") as heads, open(folder / "flow.cbc", "wb") as budget:
            for step in self.steps:
                for layer, values in enumerate(
                    finer(self._heads.get_data(step.kstpkper), self._parts)
                ):
                    times, text = (step.length, step.length), b"HEAD".rjust(16)
                    heads.write(
                        struct.pack(
                            "<2i2d16s3i",
                            1,
                            step.period + 1,
                            *times,
                            text,
                            *self.shape[:0:-1],
                            layer + 1,
                        )
                    )
                    heads.write(values.tobytes())
                self._write_cells(budget, step)
                self._write_lists(budget, self._budget, step, "node")
        for name, path in packages.items():
            with open(folder / name, "wb") as file:
                for step in self.steps:
                    source = flopy.utils.CellBudgetFile(path, precision="double")
                    self._write_lists(file, source, step, "node2", only="GWF")

    def _widths(self) -> list[np.ndarray]:
        pairs = zip((self._flow.dis.delr, self._flow.dis.delc), self._parts[:0:-1], strict=True)
        return [np.repeat(widths.array / count, count) for widths, count in pairs]

    def _saturated(self, kstpkper: tuple[int, int]) -> np.ndarray:
        grid, heads = self._flow.modelgrid, self._heads.get_data(kstpkper)
        level = np.clip(heads.reshape(grid.shape) - grid.botm, 0, grid.cell_thickness)
        return np.where(self._flow.npf.icelltype.array != 0, level, grid.cell_thickness)

    def _face_flows(self, step: Step) -> list[np.ndarray]:
        """Along each axis, through every face of the finer cells, towards the higher index."""
        flowja = self._budget.get_data(text="FLOW-JA-FACE", kstpkper=step.kstpkper)[0].ravel()
        grid = flopy.mf6.utils.MfGrdFile(self._grid_file)
        cells = np.repeat(np.arange(len(grid.ia) - 1), np.diff(grid.ia))
        offsets = np.subtract(*(np.unravel_index(x, self.coarse) for x in (grid.ja, cells)))
        found = []
        for axis, count in enumerate(self._parts):
            onward = np.bincount(cells, -flowja * (offsets[axis] > 0), math.prod(self.coarse))
            faces = np.moveaxis(np.insert(onward.reshape(self.coarse), 0, 0, axis), axis, 0)
            places = np.arange(self.shape[axis] + 1) / count
            low, share = places.astype(int), (places % 1)[:, None, None]
            inner = (1 - share) * faces[low] + share * faces[np.ceil(places).astype(int)]
            across = (*self._parts[:axis], 1, *self._parts[axis + 1 :])
            found.append(finer(np.moveaxis(inner, 0, axis), across) / math.prod(across))
        return found

    def _connections(self, step: Step, flows: list[np.ndarray]) -> np.ndarray:
        """FLOW-JA-FACE."""
        is_active = self.idomain > 0
        inflows, neighbours = [np.zeros(self.shape)], [is_active]
        for axis, shift in [(0, 1), (1, 1), (2, 1), (2, -1), (1, -1), (0, -1)]:  # in rising numbers
            inflows.append(shift * np.delete(flows[axis], -1 if shift > 0 else 0, axis))
            padded = np.pad(is_active, 1)
            neighbours.append(is_active & np.roll(padded, shift, axis)[1:-1, 1:-1, 1:-1])
        return np.stack(inflows, axis=-1)[np.stack(neighbours, axis=-1)]

    def _discharge(self, step: Step, flows: list[np.ndarray], wet: np.ndarray) -> list[np.ndarray]:
        """Towards the east, the north and the top."""
        delr, delc = self._widths()
        areas = [np.outer(delc, delr), wet * delr, wet * delc[:, None]]
        means = ((np.delete(x, 0, n) + np.delete(x, -1, n)) / 2 for n, x in enumerate(flows))
        down, south, east = (np.where(wet > 0, x / a, 0) for x, a in zip(means, areas, strict=True))
        return [east, -south, -down]

    def _write_cells(self, file: BinaryIO, step: Step) -> None:
        flows, is_active = self._face_flows(step), self.idomain > 0
        flowja = self._connections(step, flows)
        _header(file, step, "FLOW-JA-FACE", (len(flowja), 1, 1), 1)
        file.write(flowja.tobytes())
        level = self.by_cell(self._flow.modelgrid.botm + self._saturated(step.kstpkper))
        height = -np.diff(np.vstack([self.top[None], self.botm]), axis=0)
        wet = np.clip(level - self.botm, 0, height)
        with np.errstate(all="ignore"):
            qx, qy, qz = self._discharge(step, flows, wet)
            columns = {
                "DATA-SPDIS": {"qx": qx, "qy": qy, "qz": qz},
                "DATA-SAT": {"sat": wet / height},
            }
        nodes = np.flatnonzero(is_active) + 1
        for text, own in columns.items():
            values = [nodes, nodes, 0.0 * nodes, *(x[is_active] for x in own.values())]
            table = np.rec.fromarrays(values, names=["node", "node2", "q", *own])
            _list(file, step, text, ["FLOW", "NPF"] * 2, table, self.shape)
        for text in {"STO-SS", "STO-SY"}.intersection(self._budget.headers.text):
            values = self._budget.get_data(text=text, kstpkper=step.kstpkper)[0]
            _header(file, step, text, self.shape[::-1], 1)
            file.write((finer(values, self._parts) / math.prod(self._parts)).tobytes())

    def _write_lists(
        self, file: BinaryIO, source: Any, step: Step, cell: str, only: str = ""
    ) -> None:
        """Each entry's water is shared by the finer cells. With ``only``, other records stay."""
        (kstp, kper), count = step.kstpkper, math.prod(self._parts)
        rows = source.headers.reset_index().query(
            f"kstp == {kstp + 1} and kper == {kper + 1} and imeth == 6"
        )
        for index, row in rows[~rows.text.str.startswith("DATA-")].iterrows():
            table = source.get_record(index)
            if row.text == (only or row.text) and len(table):
                nodes = np.concatenate([self.children(node - 1) + 1 for node in table[cell]])
                table = np.repeat(table, count)
                table[cell], table["q"] = nodes, table["q"] / count
            text = row.text.replace("RCHA", "RCH")  # it is now a list like any other
            _list(file, step, text, [row[name] for name in _NAMES], table, self.shape)


def _header(file: BinaryIO, step: Step, text: str, sizes: tuple[int, ...], method: int) -> None:
    first = 1, step.period + 1, text.rjust(16).encode(), sizes[0], sizes[1], -sizes[2]
    file.write(struct.pack("<2i16s3ii3d", *first, method, *[step.length] * 3))


def _list(
    file: BinaryIO,
    step: Step,
    text: str,
    names: list[str],
    table: np.ndarray,
    shape: tuple[int, ...],
) -> None:
    _header(file, step, text, shape[::-1], 6)
    others = table.dtype.names[3:]
    file.write(b"".join(name.ljust(16).encode() for name in names))
    file.write(struct.pack("<i", 1 + len(others)) + b"".join(x.ljust(16).encode() for x in others))
    kinds = list(zip(table.dtype.names, ["<i4", "<i4", *["<f8"] * (1 + len(others))], strict=True))
    file.write(struct.pack("<i", len(table)) + table.astype(kinds).tobytes())
