"""Check the memories that users give, and make each term's storage law of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fracdolfinx import _checks
from fracdolfinx._errors import InputError, InputTypeError
from fracdolfinx._space.arguments.clock import Clock
from fracdolfinx._space.arguments.terms import (
    Term,
    as_built_in,
    as_caputo,
    as_decay,
    as_memory,
    unless_variable,
)
from fracdolfinx._temporal.laws.storage import (
    Inertia,
    Laws,
    Memory,
    StorageLaw,
    VariableOrder,
    lineages_of,
    memories_in,
)
from fracdolfinx.memory import Caputo


def checked_terms(c: Any, order: Any, memory: Any) -> list[Term]:
    if not isinstance(c, Term | list | tuple):
        check_one_of(order, memory)
        given = checked_memory(memory) if order is None else unless_variable(order, as_caputo)
        return [Term(c, given)]
    terms = [c] if isinstance(c, Term) else list(c)
    if not terms:
        raise InputError("c is an empty list; give at least one fd.Term")
    if wrong := [term for term in terms if not isinstance(term, Term)]:
        raise InputTypeError(
            f"a list for c must hold fd.Term(form, memory), not {type(wrong[0]).__name__}; "
            "forms with one memory can simply be added"
        )
    if order is not None or memory is not None:
        raise InputError("each Term has its own memory, so leave out order and memory")
    return terms


def check_one_of(order: Any, memory: Any) -> None:
    if (order is None) == (memory is None):
        raise InputError("give exactly one of order and memory")


def laws_of(terms: Sequence[Term], decay: Any, clock: Clock) -> Laws:
    """With the present values of any Constants. ``decay`` adds to each term's own."""

    def memory_of(term: Term) -> Memory:
        is_variable = clock.is_in(term.memory) or _checks.is_field(term.memory)
        return VariableOrder() if is_variable else as_memory(term.memory)

    return _damped(
        tuple(StorageLaw(memory_of(t), as_decay(t.decay) + as_decay(decay)) for t in terms)
    )


def checked_memory(memory: Any) -> Memory:
    if not isinstance(memory, Memory):
        raise InputTypeError(
            f"memory must come from fd.memory, such as Caputo(0.8), not {memory!r}"
        )
    return as_built_in(memory)


def with_memories(laws: Laws, given: Any) -> Laws:
    """The laws with a memory for each term, or with one for all where all have the same now."""
    own = memories_in(laws)
    if isinstance(given, list | tuple):
        memories = [as_memory(memory) for memory in given]
    else:
        is_shared = all(memory == own[0] for memory in own)
        memories = [checked_memory(given)] * (len(own) if is_shared else 1)
    if len(memories) != len(own):
        raise InputError(
            f"the problem has {len(own)} term(s), so give a list with one order or memory for "
            f"each, not {len(memories)}; theirs are {list(own)}"
        )
    changed = (
        replace(law, memory=memories[x.region]) if x.region < len(own) else law
        for law, x in zip(laws, lineages_of(laws), strict=True)
    )
    return checked_trapping(_damped(tuple(changed)))


def with_orders(laws: Laws, given: Any) -> Laws:
    """The same for Caputo orders. Each term's immobile water starts as it did."""
    changed = with_memories(laws, given if isinstance(given, list | tuple) else as_caputo(given))
    return tuple(
        replace(new, memory=replace(new.memory, immobile=old.memory.immobile))
        if isinstance(new.memory, Caputo) and new.memory.immobile is None
        else new
        for new, old in zip(changed, laws, strict=True)
    )


def with_trapping(laws: Laws, trapping: bool | None, *, starts_from_point: bool) -> Laws:
    """The laws, once they know what u means."""
    if not isinstance(trapping, bool | np.bool_ | None):
        raise InputTypeError(f"trapping must be True or False, not {trapping!r}")
    stated = None if trapping is None else bool(trapping)
    return checked_trapping(
        tuple(replace(law, trapping=stated, starts_from_point=starts_from_point) for law in laws)
    )


def checked_trapping(laws: Laws) -> Laws:
    """Refuse a memory that cannot trap, and one for which the user must say if it does."""
    for law in laws:
        if law.has_variable_order and law.trapping is not False:
            raise InputError(
                "an order that changes does not describe trapped solute; set trapping to false, "
                "for the equation as it is written"
            )
        if law.trapping and law.oscillates:
            raise InputError(
                f"under {law.memory} u is a wave, and nothing is trapped; take an order up to 1, "
                "or set trapping to false, since it is true by default with a flow"
            )
        if law.trapping is None and law.depends_on_trapping and not law.oscillates:
            raise InputError(
                f"state trapping, since {law.memory} can mean two things where coefficients "
                "change in time, or where memories or decays differ by region. Set it to true if "
                "solute is held and released: u is then the concentration of the moving water, "
                "and mass is kept. Set it to false for the equation as it is written, as for heat "
                "or pressure: a plume then drifts back when the flow stops, and mass changes as "
                "it crosses a border"
            )
    return laws


def _damped(laws: Laws) -> Laws:
    if all(isinstance(law.memory, Inertia) for law in laws):
        raise InputError(
            "order 2 alone is the wave equation, whose modes never fade; take an order in (0, 2), "
            "or add a Term that damps it"
        )
    return laws
