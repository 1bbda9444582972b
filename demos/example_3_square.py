"""The paper's Example 3: D^γ u = Δu / π² on the unit square, with the boundary held at zero.

The exact solution is sin(πx) sin(πy) · E_γ(−2 t^γ). Table 5 and Figure 3 of Sun, Chen and Sze,
arXiv:1109.0641.
"""

from pathlib import Path

import numpy as np
from petsc4py import PETSc

import fracdolfinx as fd

show = PETSc.Sys.Print  # prints once, on any number of ranks
TIMES = np.array([2, 4, 6, 8])
TABLE_5 = {
    4: [6.5673e-2, 6.1143e-2, 5.7924e-2, 5.6111e-2],
    8: [1.6937e-2, 1.5786e-2, 1.4929e-2, 1.4444e-2],
    16: [4.2664e-3, 3.9778e-3, 3.7602e-3, 3.6368e-3],
}


def hill(x):
    return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


squares = {n: fd.meshes.rectangle([1, 1], [n, n], "quadrilateral") for n in (4, 8)}
squares[16] = fd.meshes.read(Path(__file__).parents[1] / "meshes/square.geo")
exact = fd.mittag_leffler(-2 * TIMES**0.8, 0.8)

show(f"Table 5: relative error at the centre\n{'cells':>5} {'t':>3} {'here':>11} {'paper':>11}")
for n, square in squares.items():
    transport = fd.forms.Transport(
        square, diffusion=1 / np.pi**2, boundaries=[fd.forms.Value("all", 0)]
    )
    solution = transport.problem(u0=hill, order=0.8).solve((2, 8))
    errors = abs(solution.probe([[0.5, 0.5]], TIMES)[:, 0] / exact - 1)
    for t, here, printed in zip(TIMES, errors, TABLE_5[n], strict=True):
        show(f"{n * n:5} {t:3} {here:11.4e} {printed:11.4e}")

if figure := fd.plot.field(solution(2), "t = 2, on 16 × 16 cells"):
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/example_3_square.png")
