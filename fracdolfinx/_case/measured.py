"""A signal from a table of measurements."""

from __future__ import annotations

import warnings

import numpy as np
from mpi4py import MPI

from fracdolfinx import signals
from fracdolfinx._case.schema.tables import TableFile
from fracdolfinx._io.tables import read_table
from fracdolfinx._parallel import on_root


def measured_signal(given: TableFile, comm: MPI.Comm) -> signals.Table:
    path, (column,) = given.file.path(), given.entry.child("column", given.column).items(1)
    with given.entry.blame():
        options = given.table_options()
        rows = on_root(comm, lambda: read_table(path, given.time, [column.value], **options))
        if rows.left_out:
            lines = "; ".join(f"line {line}: {reason}" for line, reason in rows.left_out[:3])
            more = "; and more" * (len(rows.left_out) > 3)
            warnings.warn(
                f"{path}: {len(rows.left_out)} row(s) are left out ({lines}{more})", stacklevel=2
            )
        if limits := np.count_nonzero(rows.below_limit):
            warnings.warn(f"{path}: {limits} value(s) below a limit count as 0", stacklevel=2)
        values = np.where(rows.below_limit, 0.0, rows.values)[:, 0]
        return signals.Table(rows.times, values, given.kind)
