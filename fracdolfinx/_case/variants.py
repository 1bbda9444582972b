"""The text of a case with a few changes. Its comments and its layout stay."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomlkit

from fracdolfinx._case.entry import Entry

# Under these keys, a text that names a file is one. Elsewhere it is a group or a formula.
FILE_KEYS = frozenset(
    {"data", "facet_file", "file", "modflow", "points", "raster", "table", "transport"}
    | {"outline", "shape", "zones", "lines"}
)


def for_scenario(text: str, modflow: str | None) -> str:
    """Without its scenarios, and with another flow model if one is given."""
    document: Any = tomlkit.parse(text)
    del document["scenario"]
    if modflow is not None:
        document["flow"]["modflow"] = modflow
    return tomlkit.dumps(document)


def moved(text: str, path: Path, folder: Path, values: Mapping[str, float]) -> str:
    """With other values of some parameters, for a file in another folder."""
    document: Any = tomlkit.parse(text)
    for name, value in values.items():
        document["parameters"][name] = float(value)

    def rebase(table: Any, is_under_file_key: bool) -> None:
        for key in table if isinstance(table, Mapping) else range(len(table)):
            value, may_be_file = table[key], is_under_file_key or key in FILE_KEYS
            if isinstance(value, Mapping | list):
                rebase(
                    value, may_be_file and (key in ("zones", "lines") or isinstance(value, list))
                )
            elif may_be_file and isinstance(value, str) and not os.path.isabs(value):
                name, bar, layer = value.partition("|")  # as in site.gpkg|layername=clay
                table[key] = (_from(folder, Entry(name, path).path()) or name) + bar + layer

    rebase(document, is_under_file_key=False)
    return tomlkit.dumps(document)


def _from(folder: Path, file: Path) -> str | None:
    if not os.path.exists(file):
        return None
    return Path(os.path.relpath(file.resolve(), folder.resolve())).as_posix()
