"""A synthetic pulse through a clean column whose grains sorb by Freundlich's isotherm.

Low concentrations are held back most. So the front stays sharp, and a long tail follows it.
"""

from pathlib import Path

from petsc4py import PETSc

import fracdolfinx as fd

show = PETSc.Sys.Print  # prints once, on any number of ranks
FLUX, PULSE, TIMES = 0.3, 40, [20, 60, 120, 200]

line = fd.meshes.interval(100.0, 50)
column = fd.forms.Transport(
    line,
    degree=2,
    capacity=0.3,
    sorbed=lambda u: 0.4 * u**0.7,
    velocity=FLUX,
    dispersivity=1.0,
    boundaries=[fd.forms.Inflow("left", 1.0, fd.signals.Pulse(0, PULSE))],
)
solution = column.problem(order=1).solve(t_range=(TIMES[0], TIMES[-1]))

budget = column.budget(solution, TIMES)
show("  t  held and left  entered")
for t, held in zip(TIMES, budget["mobile"] + budget["left"], strict=True):
    show(f"{t:3d} {held:14.4f} {FLUX * min(t, PULSE):8.4f}")

if figure := fd.plot.field([solution(t) for t in TIMES], [f"t = {t}" for t in TIMES]):
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/sorbing_front.png")
