"""Recover the order and the dispersivity of the radial tracer test from noisy, synthetic data.

The equation is (rc − x) D^γ u = −v0 u_x + a v0 u_xx, in metres and days, with the well at x = 60.
The data are not the field measurements: they are this model's own curve, plus noise.
"""

import sys
from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem

import fracdolfinx as fd

TRUTH = {"order": 0.92, "dispersivity": 6.8}
AXIS, INJECTED_AT, POROSITY = 60.127, 30.127, 0.023
SPEED = 0.0564 / POROSITY
MASS = (AXIS - INJECTED_AT) * 20.81 / (2 * np.pi * INJECTED_AT * 35 * POROSITY * 3.54)

line = fd.meshes.interval(60, 60)
dispersivity = fem.Constant(line.mesh, TRUTH["dispersivity"])
problem = fd.forms.Transport(
    line,
    degree=2,
    capacity=AXIS - ufl.SpatialCoordinate(line.mesh)[0],
    diffusion=dispersivity * SPEED,
    velocity=[SPEED],
    boundaries=[fd.forms.Value("left", 0.0)],
).problem(u0=fd.PointMass([INJECTED_AT], MASS), order=TRUTH["order"])

times = np.linspace(40, 1000, 49)
clean = problem.solve((times[0], times[-1])).probe([60.0], times)[:, 0]
noisy = clean + np.random.default_rng(1).normal(0, 0.02 * clean.max(), len(times))

dispersivity.value = 30.0  # forget the truth
fit = fd.fitting.fit(
    problem,
    times,
    noisy,
    at=[60.0],
    vary={"order": (0.6, 0.3, 1), "dispersivity": (dispersivity, 0.5, 100)},
    names=["bromide at the well (synthetic)"],
)

if line.mesh.comm.rank == 0:
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "results/fit_tracer")
    folder.mkdir(parents=True, exist_ok=True)
    fd.fitting.plot(fit, folder / "fit_tracer.png")
    print(f"Synthetic data, made with {TRUTH}\n{fit}\nThe plot is in {folder}")
