"""The records of MODFLOW's files of budgets and heads, one time step at a time."""

from __future__ import annotations

from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fracdolfinx.sites._modflow.inputs import reading

FACES = "FLOW-JA-FACE"
_NO_HEAD = 1e29  # MODFLOW marks dry and inactive cells with ∓1e30


class StepNumber(NamedTuple):
    """Both count from 1, as in the files."""

    period: int
    step: int


class Record(NamedTuple):
    """An array over all cells or connections; or a list, with the fields node, node2 and q.

    Attributes:
        text: The kind of flow.
        model, package: Those that the water comes from, in lower case.
    """

    text: str
    model: str
    package: str
    data: np.ndarray


class BudgetFile:
    """That of a model's cells, or of one package. The stack closes it.

    Attributes:
        steps: Those that are saved, each with the time from the start of its period to its end.
    """

    def __init__(self, path: Path, stack: ExitStack) -> None:
        from flopy.utils import CellBudgetFile

        self.path = path
        with reading(path):
            self._file = stack.enter_context(closing(CellBudgetFile(path, precision="double")))
        self._headers = headers = self._file.headers.reset_index()
        self.texts, self.packages = set(headers.text), set(headers.paknam2.str.lower())
        by_step = headers.groupby(["kper", "kstp"])
        self._rows = {StepNumber(*map(int, key)): x for key, x in by_step.indices.items()}
        self.steps = {number: headers.pertim[rows[0]] for number, rows in self._rows.items()}

    def length_of(self, number: StepNumber) -> float:
        return float(self._headers.delt[self._rows[number][0]])

    def records(self, number: StepNumber) -> list[Record]:
        rows = self._headers.iloc[self._rows[number]][["text", "modelnam2", "paknam2"]]
        with reading(self.path):
            return [
                Record(text, model.lower(), package.lower(), self._file.get_record(index))
                for index, text, model, package in rows.itertuples()
                if not text.startswith("DATA-")
            ]


class HeadFile:
    """The stack closes it."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        from flopy import utils

        self.path = path
        with reading(path):
            self._file = stack.enter_context(closing(utils.HeadFile(path, precision="double")))
        self.steps = [
            StepNumber(period + 1, step + 1) for step, period in self._file.get_kstpkper()
        ]

    def heads(self, number: StepNumber) -> np.ndarray:
        """NaN where there is none."""
        with reading(self.path):
            values = self._file.get_data(kstpkper=(number.step - 1, number.period - 1)).ravel()
        return np.where(np.abs(values) < _NO_HEAD, values, np.nan)
