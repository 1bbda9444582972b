"""pycaputo's implicit trapezoidal rule, given the graded grid and a sparse linear solver."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from benchmarks.linear import Matrices, Shifted
from benchmarks.peers.grid import Recorder, Stepper, step_sizes
from benchmarks.peers.trial import Settings
from benchmarks.timing import Budget
from benchmarks.work import ORDER


class Pycaputo(Stepper):
    """Solves D^γ u = −C⁻¹ K u."""

    rate = 2.0
    octaves = (18, 16, 17, 20)  # its weights cancel on steps that are smaller still

    def run(self, matrices: Matrices, settings: Settings, budget: Budget) -> np.ndarray:
        """The fields at the benchmark's times."""
        from pycaputo.stepping import evolve

        sizes, recorder = step_sizes(settings), Recorder(matrices.u0)
        for event in evolve(_method(matrices, settings, sizes), dtinit=sizes[0]):
            step: Any = event
            if step.iteration:
                recorder.add(step.t, step.y)
                budget.check(step.iteration / len(sizes))
        return recorder.fields

    def fastest(self, matrices: Matrices, settings: Settings) -> Settings:
        """At the sizes that it can run, a factorisation is best."""
        return settings


def _method(matrices: Matrices, settings: Settings, sizes: np.ndarray) -> Any:
    from pycaputo.controller import GivenStepController
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.fode.caputo import Trapezoidal

    C, K = matrices.csr
    mass = splu(C.tocsc(), "MMD_AT_PLUS_A")

    @lru_cache(maxsize=1)
    def solver(shift: float) -> Shifted:
        return Shifted(matrices, shift, settings["solver"])

    class Linear(Trapezoidal):
        alpha = np.array([ORDER])  # one set of weights for all unknowns, not one for each

        def solve(self, t: float, y0: Any, c: Any, r: Any) -> Any:
            # Rounding in the times would otherwise give each step a matrix of its own.
            shift = float(f"{1 / c.item():.8e}")
            return solver(shift).solve(shift * (C @ r), y0)

    return Linear(
        ds=(CaputoDerivative(ORDER),) * len(matrices.u0),
        control=GivenStepController(
            tstart=0.0, tfinal=sizes.sum(), nsteps=len(sizes), timesteps=sizes
        ),
        source=lambda t, y: -mass.solve(K @ y),
        source_jac=None,
        y0=(matrices.u0,),
    )
