"""The built-in memories and signals, by the names that case files and saved files give them."""

import re
from types import ModuleType
from typing import Any

from fracdolfinx import memory, signals


def _kinds(module: ModuleType, base: str) -> dict[str, Any]:
    """``FirstOrderExchange`` is ``first_order_exchange``."""
    names = (name for name in module.__all__ if name != base)
    return {re.sub(r"\B([A-Z])", r"_\1", name).lower(): getattr(module, name) for name in names}


MEMORIES = _kinds(memory, "Memory")
SIGNALS = _kinds(signals, "Signal")
