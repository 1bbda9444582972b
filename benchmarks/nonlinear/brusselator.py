"""The fractional Brusselator of Guglielmi and Hairer (arXiv 2506.04188), by us and by pycaputo."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

import fracdolfinx as fd

END, PUBLISHED = 220.0, np.array([1.0097684171, 2.1581264031])


def ours(tol: float) -> float:
    """The relative error at the end."""
    W = fem.functionspace(fd.meshes.interval(1.0, 1).mesh, ("DG", 0, (2,)))
    (x, y), (p, q) = (w := fem.Function(W)), ufl.TestFunction(W)
    terms = [fd.Term(x * p * ufl.dx, 1.3), fd.Term(y * q * ufl.dx, 0.8)]
    F = -((1 - 4 * x + x**2 * y) * p + (3 * x - x**2 * y) * q) * ufl.dx
    problem = fd.NonlinearFractionalProblem(terms, F, w, u0=(1.2, 2.8), v0=(1, 0))
    return _error(problem.solve((1, END), tol=tol).probe([0.5], [END])[0, 0])


def pycaputo(step: float) -> float:
    """Likewise, by its predictor and corrector with two corrections."""
    from pycaputo.controller import make_fixed_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.fode.caputo import PECE
    from pycaputo.stepping import evolve

    def rates(t: float, state: np.ndarray) -> np.ndarray:
        x, y = state
        return np.array([1 - 4 * x + x**2 * y, 3 * x - x**2 * y])

    method = PECE(
        ds=(CaputoDerivative(1.3), CaputoDerivative(0.8)),
        control=make_fixed_controller(step, tstart=0.0, tfinal=END),
        source=rates,
        y0=(np.array([1.2, 2.8]), np.array([1.0, 0.0])),
        corrector_iterations=2,
    )
    last: Any = None
    for event in evolve(method, dtinit=step):
        last = event
    return _error(last.y)


def _error(values: np.ndarray) -> float:
    return float(np.abs(values / PUBLISHED - 1).max())
