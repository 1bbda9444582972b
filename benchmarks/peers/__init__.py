"""Other methods for the same matrices, on one rank.

Each has `tune(trial, target)`, which finds its cheapest settings on a small mesh,
`fastest(matrices, settings)`, which picks its linear solver on the real one, and
`run(matrices, settings, budget)`, which returns the fields. Only `run` is timed.
"""

from typing import Any

from benchmarks.peers import contour, modes
from benchmarks.peers.product_integration import Pycaputo
from benchmarks.peers.stepping import L1, SecondOrder

PEERS: dict[str, Any] = {
    "L1 stepping": L1(),
    "second-order stepping": SecondOrder(),
    "contour quadrature": contour,
    "SLEPc modes": modes,
    "pycaputo": Pycaputo(),
}
