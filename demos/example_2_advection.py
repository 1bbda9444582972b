"""The paper's Example 2: D^γ u = u_xx − 2 u_x on a line, with end values that relax in time.

The exact solution is exp(x) · E_γ(−t^γ). Table 4 and Figure 2 of Sun, Chen and Sze,
arXiv:1109.0641.
"""

from pathlib import Path

import numpy as np
from petsc4py import PETSc

import fracdolfinx as fd

show = PETSc.Sys.Print  # prints once, on any number of ranks
TIMES = [2, 4, 6, 8]
TABLE_4 = {
    10: [0.9860e-4, 0.9790e-4, 0.9724e-4, 0.9677e-4],
    20: [0.2459e-4, 0.2441e-4, 0.2425e-4, 0.2413e-4],
    40: [0.6143e-5, 0.6099e-5, 0.6058e-5, 0.6029e-5],
}
relaxation = fd.signals.Relaxation(rate=1, order=0.8)


def shape(x):
    return np.exp(x[0])


def solve(cells):
    transport = fd.forms.Transport(
        fd.meshes.interval(1.0, cells),
        diffusion=1,
        velocity=[2],
        boundaries=[fd.forms.Value("all", shape, relaxation)],
    )
    return transport.problem(u0=shape, order=0.8).solve((0.05, 10))


def exact(times):
    return shape([0.5]) * relaxation(times)


show(f"Table 4: relative error at L/2\n{'cells':>5} {'t':>3} {'here':>11} {'paper':>11}")
for cells, paper in TABLE_4.items():
    errors = abs(solve(cells).probe([0.5], TIMES)[:, 0] / exact(TIMES) - 1)
    for t, here, printed in zip(TIMES, errors, paper, strict=True):
        show(f"{cells:5} {t:3} {here:11.3e} {printed:11.3e}")

times = np.linspace(0, 10, 201)
if figure := fd.plot.breakthrough(times, solve(20).probe([0.5], times), ["20 linear cells"]):
    (ax,) = figure.axes
    ax.plot(times[::10], exact(times[::10]), "ko", fillstyle="none", label="exact")
    ax.set_ylabel("u at L/2")
    ax.legend()
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/example_2_advection.png")
