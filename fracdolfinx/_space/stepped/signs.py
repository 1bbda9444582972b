"""Whether loads only add mass, so that they cannot make a concentration negative."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from fracdolfinx._space.arguments.clock import Clock
from fracdolfinx._space.arguments.kinds import listed
from fracdolfinx._space.arguments.terms import PlacedMass, PointMass
from fracdolfinx._space.data.loads import staged_loads
from fracdolfinx._space.elements.assembly import Reader, linear_reader, mass_of
from fracdolfinx._space.elements.blocks import Blocks, is_zero
from fracdolfinx._space.elements.extra import Vector
from fracdolfinx._space.formulation import Formulation

_STRAY = 0.01  # of a load; quadrature around a well or a jump may take so much away


def only_adds(formulation: Formulation, mesh: Mesh, clock: Clock, times: np.ndarray) -> bool:
    """Collective. In each cell, at some times. A source that holds u counts as it is at u = 0."""
    loads, u0 = listed(formulation.L), formulation.u0
    if isinstance(u0, PointMass | PlacedMass):
        loads.append(u0.form if isinstance(u0, PlacedMass) else u0)
    for _, signal, (first, last), form in staged_loads(loads):
        own = times[(first < times) & (times <= last)]
        factors, read = signal(own), _by_cell(form, mesh)
        samples = list(zip(own.tolist(), factors, strict=True))
        if samples and not clock.is_in(form):
            samples = [(0.0, factors.min()), (0.0, factors.max())]
        for t, factor in samples:
            with clock.at(t):
                rates = factor * read()
            taken, whole = mesh.comm.allreduce(
                np.array([-rates.clip(max=0).sum(), abs(rates).sum()])
            )
            if taken > _STRAY * whole:
                return False
    return True


def _by_cell(load: Any, mesh: Mesh) -> Reader:
    if isinstance(load, PointMass):
        return lambda: mass_of(load)
    if isinstance(load, Vector):
        return load.values.copy
    if is_zero(load):
        return lambda: np.zeros(0)
    cells = fem.functionspace(mesh, ("DG", 0))
    form = ufl.replace(load, {load.arguments()[0]: ufl.TestFunction(cells)})
    return linear_reader(ufl.algorithms.expand_derivatives(form), Blocks([cells]), "L")
