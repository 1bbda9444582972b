"""``fracdolfinx schema``: print the JSON Schema of case files."""

from __future__ import annotations

import argparse
import json

from fracdolfinx._case.schema import CaseFile, json_schema
from fracdolfinx._cli.console import Console


def main(arguments: argparse.Namespace, console: Console) -> None:
    console.say(json.dumps(json_schema(CaseFile), indent=2), even_if_quiet=True)
