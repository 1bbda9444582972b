"""What can be read from a response: linear functions of its transform, before inversion."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Literal, NamedTuple

import numpy as np

from fracdolfinx._temporal import rules
from fracdolfinx._temporal.convolution import Transform, contributions
from fracdolfinx._temporal.drive import Course, impulse
from fracdolfinx._temporal.projection import Forcing, applied
from fracdolfinx._temporal.storage import Laws, StorageLaw, weights_at


@dataclass(frozen=True, eq=False)
class Transformed:
    """The response to one cause, at the nodes s of a rule."""

    laws: Laws
    s: np.ndarray
    state: np.ndarray  # [node, column]
    forcing: Callable[[], Forcing]  # the state alone is read most often, and does not need it
    held_at_start: np.ndarray  # [term, leading column]


class Tested(NamedTuple):
    """The equation's parts on a basis, tested with one function v."""

    matrices: np.ndarray  # [matrix, column]: vᵀ A w
    loads: np.ndarray  # vᵀ b


Reading = Callable[[Transformed], np.ndarray]  # gives [node, field, column]
Amount = Literal["resident", "immobile", "total"]  # what a solution stands for; the first is u


def state(response: Transformed) -> np.ndarray:
    """u itself, as one field."""
    return response.state[:, None]


def storage(response: Transformed) -> np.ndarray:
    """Each term's g û, less what earlier stages account for."""
    weights = weights_at(response.laws, response.s)
    return applied(weights, response.forcing(), response.state)[:-1].transpose(1, 0, 2)


def summed_storage(response: Transformed, terms: list[int], rows: np.ndarray) -> np.ndarray:
    """The sum of some terms' storage at each node, each read by its row of [column, term]."""
    past, total = response.forcing().past, np.zeros_like(response.s)
    for term, row in zip(terms, rows.T, strict=True):
        total += response.laws[term].g(response.s) * (response.state @ row)
        total -= past[term] @ row[: past.shape[2]]
    return total


def held(response: Transformed) -> np.ndarray:
    """Each term's mobile and immobile amount m, from dm/dt + decay · m = storage + ingrowth."""
    amounts = storage(response)
    amounts[:, :, : response.held_at_start.shape[1]] += response.held_at_start
    for term, law in enumerate(response.laws):
        if law.lineage and law.lineage.births:
            amounts[:, term] += law.lineage.births[-1] * amounts[:, law.lineage.parent_term]
        amounts[:, term] /= response.s[:, None] + law.decay
    return amounts


def immobile(response: Transformed) -> np.ndarray:
    """Each term's immobile amount, but for its ``initial_factor``; 0 if it has no such water."""
    has_water = np.array([law.has_immobile_water for law in response.laws])
    return (held(response) - _mobile(response)) * has_water[:, None]


def total(response: Transformed) -> np.ndarray:
    """Each term's u and immobile amount together."""
    return immobile(response) + _mobile(response)


def _mobile(response: Transformed) -> np.ndarray:
    """u for each term. An ancestor's u is no part of its descendant's amount."""
    return state(response) * np.array([not law.is_ingrowth for law in response.laws])[:, None]


def imbalance(tested: Tested) -> Reading:
    """vᵀ (b − T û): the flux that holds the Dirichlet values where v is 1, as one number."""

    def read(response: Transformed) -> np.ndarray:
        forcing = response.forcing()
        amplitudes = applied(weights_at(response.laws, response.s), forcing, response.state)
        balance = forcing.loads @ tested.loads - np.einsum("knc,kc->n", amplitudes, tested.matrices)
        return balance[:, None, None]

    return read


def initial_factor(law: StorageLaw, amount: Amount, times: np.ndarray, tol: float) -> np.ndarray:
    """The factor on u0 in the immobile or the total amount, which their readings lack.

    After t = 0 it is the inverse of (1 + store − h) / (s + decay) for both.
    """
    undecayed = replace(law.alone, decay=0.0)

    def transform(s: np.ndarray) -> np.ndarray:
        return law.of(lambda z: (1 + law.initial_store - undecayed.h(z)) / z, s)

    if law.has_immobile_water:
        at_start = 1 + law.initial_store - (law.initial_jump if amount == "immobile" else 0)
        later = inverted(impulse, transform, times, law, tol)
    else:
        at_start, later = float(amount == "total"), np.zeros(len(times))
    return np.where(times == 0, at_start * (not law.is_ingrowth), later)


def inverted(
    course: Course, transform: Transform, times: np.ndarray, law: StorageLaw | None, tol: float
) -> np.ndarray:
    """The response to a course, for a transform that has only the singularities of a law."""

    @cache
    def rule_at(level: int) -> rules.Rule:
        if law is None or law.has_real_singularities:
            return rules.hyperbola(level)
        return rules.line(level, 0.0, 0.0, lambda s: transform(s)[:, None], tol)

    total, later = np.zeros(len(times)), np.flatnonzero(times > 0)
    for level, rows, weights in contributions(course, times[later], rule_at) if later.size else ():
        total[later[rows]] += (weights @ transform(rule_at(level).nodes)).real
    return total
