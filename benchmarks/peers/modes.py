"""The slowest modes from SLEPc, with the static correction for what they leave out."""

from math import gamma

import numpy as np
from slepc4py import SLEPc

import fracdolfinx as fd
from benchmarks.linear import FACTORISATIONS, Matrices, cheapest, set_up
from benchmarks.peers.trial import Settings, Trial
from benchmarks.timing import Budget
from benchmarks.work import ORDER, TIMES


def _slowest(
    matrices: Matrices, eps: SLEPc.EPS, count: int, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Rates, and shapes as rows of unit norm in C, by shift-and-invert Krylov-Schur."""
    eps.setOperators(matrices.K, matrices.C)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setDimensions(count)
    eps.setTolerances(tolerance)
    eps.setTarget(0.0)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    eps.setPurify(False)
    eps.getST().setType(SLEPc.ST.Type.SINVERT)
    # Starting from u0 finds first, of a repeated rate's modes, the one that it excites.
    vector = matrices.K.createVecRight()
    vector.array[:] = matrices.u0
    eps.setInitialSpace(vector.copy())
    eps.solve()
    rates, shapes = np.empty(eps.getConverged()), np.empty((eps.getConverged(), len(matrices.u0)))
    for i in range(len(rates)):
        rates[i] = eps.getEigenpair(i, vector).real
        shapes[i] = vector.array / matrices.norm(vector.array)
    return rates, shapes


def run(matrices: Matrices, settings: Settings, budget: Budget) -> np.ndarray:
    """The fields at the benchmark's times."""
    C, factor = matrices.csr[0], set_up(matrices.K, FACTORISATIONS[settings["solver"]])
    eps = SLEPc.EPS().create(matrices.K.getComm())
    eps.getST().setKSP(factor)
    rates, shapes = _slowest(matrices, eps, settings["modes"], settings["target"] / 10)
    weights = shapes @ (C @ matrices.u0)
    fields = fd.mittag_leffler(-np.outer(TIMES**ORDER, rates), ORDER) * weights @ shapes
    rest, (term, right) = matrices.u0 - weights @ shapes, matrices.K.createVecs()
    # The expansion in 1 / (λ t^γ) diverges: at each time, use only the terms that still shrink.
    arguments = rates.max() * TIMES**ORDER
    for power in range(1, 5):
        right.array[:] = C @ rest
        factor.solve(right, term)
        rest = term.array - (shapes @ (C @ term.array)) @ shapes
        factors = -((-(TIMES**-ORDER)) ** power) / gamma(1 - power * ORDER)
        fields += np.outer(factors * (arguments > 2 * power**ORDER - 1.8), rest)
    return fields


def tune(trial: Trial, target: float) -> Settings:
    """A small mesh cannot tell how many modes a large one needs, so the caller sets `modes`."""
    return {"target": target, "solver": "cholmod", "modes": 10}


def fastest(matrices: Matrices, settings: Settings) -> Settings:
    """Take the faster factorisation, at about three solves for each mode."""
    solver = cheapest(matrices, ("cholmod", "mumps"), 0.0, solves=3 * settings["modes"])
    return settings | {"solver": solver}
