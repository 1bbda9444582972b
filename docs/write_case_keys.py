"""Write the list of case keys from the schema: ``python docs/write_case_keys.py``."""

import dataclasses
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, get_args, get_origin, get_type_hints

from fracdolfinx._case.schema import (
    case,
    equation,
    fit,
    mesh,
    output,
    site,
    tables,
    temporal,
    values,
)
from fracdolfinx._case.schema.base import CaseTable
from fracdolfinx._kinds import MEMORIES

PAGE = Path(__file__).parent / "reference" / "case-keys.md"
TABLES: dict[str, type[CaseTable]] = {
    "The top level": case.CaseFile,
    "`[time]`": case.TimeTable,
    "`[mesh]`": mesh.MeshTable,
    "`[[mesh.layers]]`": site.LayerTable,
    "`[equation]`": equation.EquationTable,
    "`[flow]`": site.FlowTable,
    "`[[flow.boundary]]`": site.FlowBoundaryTable,
    "`[[well]]`": site.WellTable,
    "`[[species]]`": site.SpeciesTable,
    "`[initial]`": equation.InitialTable,
    "`[[boundary]]`": equation.BoundaryTable,
    "`[[injection]]`": equation.InjectionTable,
    "`[output]`": output.OutputTable,
    "`[output.units]`": site.UnitsTable,
    "`[output.maps]`": site.MapsTable,
    "Evenly spaced times": output.Spaced,
    "A probe": output.ProbeTable,
    "`[solver]`": case.SolverTable,
    "`[[scenario]]`": case.ScenarioTable,
    "`[fit]`": fit.FitTable,
    "`[[fit.experiment]]`": fit.ExperimentTable,
    "A signal": temporal.NamedSignal,
    "A signal from rows": temporal.TableRows,
    "A signal from a file": tables.TableFile,
    "Options for reading a table": tables.TableOptions,
    "A field from a file": values.Mapped,
}
# Keys that several tables share are listed once.
SHARED: dict[type[CaseTable], tuple[type[CaseTable], str]] = {
    fit.FitTable: (
        tables.TableOptions,
        "the [options for reading a table](#options-for-reading-a-table)",
    ),
    tables.TableFile: (tables.TableOptions, "the options below"),
    values.Mapped: (values.ValueOptions, "the options for reading a table, up to `encoding`"),
    fit.ExperimentTable: (
        fit.Measured,
        "the keys of `[fit]` from `data` to `detection_limit`, and its options",
    ),
}
OPENING = """\
<!-- Written by docs/write_case_keys.py. Change the schema, and run that. -->

# Case keys

These are all the keys of a [case file](case-files.md). That page explains fields, regions, stages
and signals, which many of the keys take."""


def page() -> str:
    parts = [
        OPENING,
        *("\n".join(_section(*item)) for item in TABLES.items()),
        "\n".join(_memories()),
    ]
    return "\n\n".join(parts) + "\n"


def _section(title: str, table: type[CaseTable]) -> Iterator[str]:
    base, others = SHARED.get(table, (CaseTable, ""))
    sentences = str(table.__doc__).split()
    sentences += [f"Give one of {_listed(group)}." for group in table.one_of]
    sentences += [f"It also takes {others}."] if others else []
    yield from (
        f"## {title}",
        "",
        " ".join(sentences),
        "",
        "| key | default | meaning |",
        "|---|---|---|",
    )
    for name, field in table.model_fields.items():
        if name not in base.model_fields:
            extra = field.json_schema_extra if isinstance(field.json_schema_extra, dict) else {}
            default = (
                ""
                if extra.get("default") in (None, [], {})
                else f"`{json.dumps(extra['default'])}`"
            )
            choices = _choices(field.annotation)
            meaning = str(field.description) + (f" It is {_listed(choices)}." if choices else "")
            default = "required" if field.is_required() else default
            yield f"| `{field.alias or name}` | {default} | {meaning} |"


def _memories() -> Iterator[str]:
    opening = "Its keys are the arguments of [its class](memory.md). Every kind also takes"
    yield from (
        "## A memory",
        "",
        f'{opening} `immobile`, which is `"empty"` or `"equilibrium"`.',
        "",
    )
    yield from ("| `kind` | required | optional |", "|---|---|---|")
    for kind, memory in MEMORIES.items():
        needed, optional = [], []
        for field in (x for x in dataclasses.fields(memory) if x.init and x.name != "immobile"):
            choices = _choices(get_type_hints(memory)[field.name])
            text = f"`{field.name}`" + (f" ({_listed(choices)})" if choices else "")
            (needed if field.default is dataclasses.MISSING else optional).append(text)
        yield f"| `{kind}` | {', '.join(needed)} | {', '.join(optional)} |"


def _choices(annotation: Any) -> list[str]:
    """The words of a Literal, however deep in a union."""
    if get_origin(annotation) is Literal:
        return [json.dumps(word) for word in get_args(annotation)]
    return [word for part in get_args(annotation) for word in _choices(part)]


def _listed(words: Sequence[str]) -> str:
    *first, last = (f"`{word}`" for word in words)
    return f"{', '.join(first)} or {last}" if first else last


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
