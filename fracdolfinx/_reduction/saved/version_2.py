"""Rewrite the model of a version 2 file in today's form.

Version 2 has no trapping, and a flag for the immobile amount, since it has no total.
"""

from __future__ import annotations

from fracdolfinx._discrete.records import Record


def migrated_record(old: Record) -> Record:
    return {**old, "amount": "immobile" if old["immobile"] else "resident"}
