"""What can be read from a response: linear functions of its transform, before inversion."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fracdolfinx._reduction.small.projection import Forcing, applied
from fracdolfinx._temporal.laws.storage import Laws, weights_at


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


def state(response: Transformed) -> np.ndarray:
    """u itself, as one field."""
    return response.state[:, None]


def storage(response: Transformed) -> np.ndarray:
    """Each term's g û, less what earlier stages account for."""
    weights = weights_at(response.laws, response.s)
    return applied(weights, response.forcing(), response.state)[:-1].transpose(1, 0, 2)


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
