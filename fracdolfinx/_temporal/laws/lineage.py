"""How a memory couples the species of a decay chain.

Their masses m obey dm/dt = −Λ m, wherever they are held, so s becomes s I + Λ in every function f
of the memory. Λ is triangular. The entry of f(s I + Λ) that leads from an ancestor to a descendant
is the divided difference of f over their generations' decays, times −birth for each generation
(Opitz, 1964). Each entry is a term of its own.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fracdolfinx._temporal.spans import Transform

# Points that lie within an eighth of their distance from f's singularities are enclosed by a
# circle of a quarter of that distance. The trapezoidal rule on it errs by 4^−24, or 4e-15.
_CLUSTER, _RADIUS = 1 / 8, 1 / 4
_CIRCLE = np.exp(2j * np.pi * (np.arange(24) + 0.5) / 24)


class Lineage(NamedTuple):
    """A term of a chain: what the concentration of ``origin`` adds to the storage of ``species``.

    Attributes:
        region: Which of the origin's own terms has this one's matrix.
        decays: Those of the origin, and of each generation up to the species' parent.
        births: For each of these, the rate at which its mass turns into that of the next.
        parent_term: The term that leads from the same origin to the species' parent.
    """

    species: int
    origin: int
    region: int
    decays: tuple[float, ...] = ()
    births: tuple[float, ...] = ()
    parent_term: int | None = None

    def continued(self, daughter: int, decay: float, birth: float, term: int) -> Lineage:
        """The lineage of a daughter, given this species' decay and the place of this term."""
        decays, births = (*self.decays, decay), (*self.births, birth)
        return Lineage(daughter, self.origin, self.region, decays, births, term)

    def entry(
        self, function: Transform, s: np.ndarray, decay: float, *, has_real_singularities: bool
    ) -> np.ndarray:
        """This term's entry of f(s I + Λ), where the species itself has ``decay``."""
        distance = _from_negative_axis if has_real_singularities else np.real
        difference = divided_difference(function, s, sorted([*self.decays, decay]), distance)
        return math.prod(-birth for birth in self.births) * difference

    def converted(self, rate: np.ndarray) -> np.ndarray:
        """About how much of the origin's mass has become this species in the time 1 / rate."""
        pairs = zip(self.births, self.decays, strict=True)
        return math.prod((birth / (rate + decay) for birth, decay in pairs), start=1 + 0 * rate)


def own_matrices(lineages: Sequence[Lineage], species: int) -> list[int]:
    """The places of a species' own terms among those of the chain, and then that of K."""
    own = (term for term, x in enumerate(lineages) if x.species == x.origin == species)
    return [*own, len(lineages)]


def divided_difference(
    function: Transform, s: np.ndarray, decays: Sequence[float], distance: Transform
) -> np.ndarray:
    """f[s + decays[0], …, s + decays[n]], for rising decays that may be equal.

    Newton's recursion divides by the spread of the points, so it serves only where that is wide
    beside their ``distance`` from the singularities of f. Elsewhere Cauchy's integral does.
    """
    if len(decays) == 1:
        return function(s + decays[0])
    spread, room = decays[-1] - decays[0], distance(s + decays[0])
    is_cluster, found = spread <= _CLUSTER * room, np.empty_like(s)
    if is_cluster.any():
        found[is_cluster] = _on_circle(function, s[is_cluster], decays, _RADIUS * room[is_cluster])
    if not is_cluster.all():
        upper, lower = (
            divided_difference(function, s[~is_cluster], part, distance)
            for part in (decays[1:], decays[:-1])
        )
        found[~is_cluster] = (upper - lower) / spread
    return found


def _on_circle(
    function: Transform, s: np.ndarray, decays: Sequence[float], radii: np.ndarray
) -> np.ndarray:
    """∮ f(z) / Π (z − s − decay) dz / 2πi."""
    middle, arms = (decays[0] + decays[-1]) / 2, np.outer(radii, _CIRCLE)
    values = function((s[:, None] + middle + arms).ravel()).reshape(arms.shape)
    # A constant adds nothing to the integral, and so must not add its rounding.
    values = values - values[:, :1]
    factors = math.prod((1 / (arms + (middle - decay)) for decay in decays), start=arms)
    return np.mean(values * factors, axis=1)


def _from_negative_axis(z: np.ndarray) -> np.ndarray:
    return np.where(z.real > 0, np.abs(z), np.abs(z.imag))
