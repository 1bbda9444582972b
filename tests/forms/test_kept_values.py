"""A solution's flux and budget stay as they are when its Constants change for the next solve."""

import numpy as np
import pytest
from dolfinx import fem

import fracdolfinx as fd
from fracdolfinx import forms

pytestmark = pytest.mark.parallel
TIMES = [0.5, 2]


@pytest.mark.parametrize("in_chain", [False, True])
def test_readings_outlast_a_change_of_every_coefficient_and_another_solve(in_chain):
    line = fd.meshes.interval(1.0, 12)
    constants = [fem.Constant(line.mesh, x) for x in (0.3, 0.5, 1.0, -0.2, 2.0, 0.7, 0.4, 0.1)]
    capacity, diffusion, conductivity, pumping, inlet, source, spill, decay = constants
    heads = [forms.Head("left", 2), forms.Head("right", 1)]
    flow = forms.Darcy(
        line, conductivity, boundaries=heads, wells=[forms.WaterWell("P", [0.6], pumping)]
    )
    column = forms.Transport(
        line,
        capacity=capacity,
        diffusion=diffusion,
        flow=flow,
        source=source,
        boundaries=[forms.Inflow("left", inlet), forms.Value("right", 0.5)],
        wells=[forms.Well(spill, at=[0.3])],
    )
    chain = forms.Chain(
        [forms.Species("A", column, decay=0.2), forms.Species("B", column, parent="A")]
    )
    problem = (chain if in_chain else column).problem(order=1, decay=decay)
    solution = problem.solve((0.1, 2))
    own = chain.part(solution, "A") if in_chain else solution

    def readings():
        budget = chain.budget(solution, TIMES)["A"] if in_chain else column.budget(solution, TIMES)
        assert np.abs(budget["discrepancy"]).max() < 1e-7 < budget["P"].min()
        fluxes = [column.flux(own, side, TIMES) for side in ("left", "right")]
        masses = [own.functional(form, TIMES) for form in (column.mass(), column.pumped("P"))]
        effluent = own.probe([0.9], TIMES, column.flux_averaged())[:, 0]
        return np.array([*budget.values(), *fluxes, *masses, effluent])

    before = readings()
    for constant in constants:
        constant.value = 1.5 * constant.value
    assert readings() == pytest.approx(before, abs=1e-12)
    problem.solve((0.1, 2))
    later = flow.balance()
    assert readings() == pytest.approx(before, abs=1e-12)
    assert flow.balance() == later
    assert later["P"][1] == pytest.approx(0.3)
