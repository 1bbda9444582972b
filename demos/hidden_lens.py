"""Find a lens of low diffusivity from the curves at twelve wells, with 10,000 parameters.

The data are synthetic, with 2% of noise. Give the number of cells along a side, as in
python demos/hidden_lens.py 40
"""

import sys
from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

import fracdolfinx as fd

show = PETSc.Sys.Print  # prints once, on any number of ranks
CELLS = int(sys.argv[1]) if len(sys.argv) > 1 else 100
WELLS = [[x, y] for x in (0.2, 0.45, 0.7, 0.9) for y in (0.2, 0.5, 0.8)]
TIMES, NOISE = np.geomspace(0.02, 2, 10), 0.02

square = fd.meshes.rectangle((1, 1), (CELLS, CELLS), cell_type="quadrilateral")
q = fem.Function(fem.functionspace(square.mesh, ("DG", 0)))  # the logarithm of the diffusivity
inlet = fd.forms.Value("left", 1.0, fd.signals.Pulse(0, 0.1))
problem = fd.forms.Transport(square, diffusion=ufl.exp(q), boundaries=[inlet]).problem(order=0.8)

q.interpolate(lambda x: -2.0 * (np.hypot((x[0] - 0.5) / 0.15, (x[1] - 0.62) / 0.22) < 1))
truth, exact = q.copy(), problem.solve((TIMES[0], TIMES[-1])).probe(WELLS, TIMES)
measured = exact * np.exp(np.random.default_rng(0).normal(0, NOISE, exact.shape))

q.x.array[:] = 0
vary = {"q": fd.fitting.Field(q, length=0.2, deviation=1)}
fit = fd.fitting.fit(problem, TIMES, measured, at=WELLS, vary=vary, weights="log")
found = fit.fields["q"]


def mean(expression):
    return square.mesh.comm.allreduce(fem.assemble_scalar(fem.form(expression * ufl.dx)))


is_covered = ufl.conditional(abs(found.value - truth) < 2 * found.deviation, 1.0, 0.0)
show(fit.summary)
show(f"mean in the lens, where it is -2: {mean(found.value * truth) / mean(truth):.2f}")
show(f"share of the site within two deviations of the truth: {mean(is_covered):.2f}")

labels = ["true ln D", "fitted ln D", "its standard deviation"]
if figure := fd.plot.field([truth, found.value, found.deviation], labels):
    for axes in figure.axes:
        if axes.get_title():
            axes.plot(*np.transpose(WELLS), "o", color="white", markeredgecolor="black")
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/hidden_lens.png")
