"""The case file, described once. Its checks, its messages and its JSON Schema follow from this.

The class of each table is named after it: ``[[well]]`` is a ``WellTable``.
"""

from fracdolfinx._case.schema.base import json_schema, validated
from fracdolfinx._case.schema.case import CaseFile

__all__ = ["CaseFile", "json_schema", "validated"]
