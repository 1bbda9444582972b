"""Random chains of species, against the exponential of their dense equations."""

import mpmath
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.io import gmsh
from numpy.testing import assert_allclose
from scipy import linalg
from support import references as ref

import fracdolfinx as fd
from fracdolfinx._temporal.laws.lineage import Lineage
from fracdolfinx.forms import Chain, Inflow, Species, Transport, Value, Well

M = fd.memory
CELLS, TIMES = 40, np.array([0.05, 0.7, 2.5, 6.0])


def halves():
    line = fd.meshes.interval(1.0, CELLS)
    cells = mesh.locate_entities(line.mesh, 1, lambda x: x[0] > 0.5 - 1e-9)
    tags, groups = mesh.meshtags(line.mesh, 1, cells, 7), {"clay": gmsh.PhysicalGroup(1, 7)}
    return line._replace(cell_tags=tags, physical_groups={**line.physical_groups, **groups})


class RandomChain:
    """Under first-order exchange, the mobile and immobile masses obey ordinary equations."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.line, self.count = halves(), int(random.integers(2, 5))
        self.cells = fem.functionspace(self.line.mesh, ("DG", 0))
        self.is_clay = self.cells.tabulate_dof_coordinates()[:, 0] > 0.5
        spread = random.choice([0, 1e-9, 1e-3, 0.1, 3])
        self.decays = 10 ** random.uniform(-2, 0.5) * (1 + spread * random.permutation(self.count))
        self.decays[-1] *= random.random() < 0.7
        self.parents = [
            None,
            *(int(random.integers(max(i - 2, 0), i)) for i in range(1, self.count)),
        ]
        self.yields = random.uniform(0.5, 1, self.count)
        self.starts = [0, 1.0, 3.0] if random.random() < 0.4 else [0]
        self.start = random.choice(["empty", "equilibrium"]).item()
        self.ratios, self.rate = [random.uniform(0.2, 3)] * 2, 10 ** random.uniform(-1, 1)
        self.ratios[0] *= random.random() < 0.7  # else the sand has no immobile water
        speeds = [self.constant(random.uniform(0.05, 0.3)) for _ in self.starts]
        self.velocity = fd.Stages(self.starts, speeds) if len(speeds) > 1 else speeds[0]
        is_alike = random.random() < 0.5
        self.transports = [self.transport(i, is_alike=is_alike) for i in range(self.count)]
        self.initial = {"0": lambda x: 1 + np.cos(3 * x[0])} if random.random() < 0.6 else {}

    def constant(self, value):
        return fem.Constant(self.line.mesh, float(value))

    def cellwise(self, values):
        function = fem.Function(self.cells)
        function.x.array[:] = values
        return function

    def transport(self, species, *, is_alike):
        random = self.random
        sand, clay = random.uniform(0.3, 2, 2)
        is_fixed = not is_alike and random.random() < 0.5
        inlet = (Value if is_fixed else Inflow)(
            "left", float(species == 0 or random.random() < 0.2)
        )
        return Transport(
            self.line,
            capacity=self.cellwise(np.where(self.is_clay & (not is_alike), clay, sand)),
            diffusion=self.constant(0.02 if is_alike else random.uniform(0.01, 0.1)),
            velocity=self.velocity,
            boundaries=[inlet],
        )

    def chain(self):
        members = zip(self.transports, self.decays, self.parents, self.yields, strict=True)
        return Chain(
            [
                Species(str(i), t, decay=d, parent=None if p is None else str(p), mass_yield=y)
                for i, (t, d, p, y) in enumerate(members)
            ]
        )

    def memory(self):
        sand, clay = (M.FirstOrderExchange([r], [self.rate], self.start) for r in self.ratios)
        return {"clay": clay, None: sand}

    def exact(self):
        """u and the total's load C · total, each as [time, species, unknown]."""
        n, size = self.count, CELLS + 1
        lost = np.diag(self.decays)
        for i, parent in enumerate(self.parents[1:], 1):
            lost[i, parent] = -self.yields[i] * self.decays[parent]
        lost = np.kron(lost, np.eye(size))
        C, exchanging = (self.mass(weights) for weights in ([1, 1], self.ratios))
        fixed, values, loads = self.boundary()
        free, unit = ~fixed, np.eye(n * size)
        u0 = np.zeros(n * size)
        if self.initial:
            u0[:size] = ref.gather(
                ref.interpolated(self.transports[0].function_space, self.initial["0"])
            )
        # The state is the free rows of C u, the immobile mass, and a 1.
        held = exchanging @ u0 * (self.start == "equilibrium")
        state, nf = np.concatenate([(C @ u0)[free], held, [1]]), free.sum()
        inverse = unit[:, free] @ np.linalg.inv(C[free][:, free])
        u = np.column_stack([inverse, 0 * unit, values - inverse @ (C @ values)[free]])
        immobile, one = np.eye(len(state))[nf:-1], np.eye(len(state))[-1]
        gain = self.rate * (exchanging @ u - immobile)
        found, now = [], 0.0
        for end in np.union1d(TIMES, self.starts[1:]):
            stage = np.searchsorted(self.starts, now, side="right") - 1
            K = linalg.block_diag(*(ref.matrix(at(t.k, stage)).toarray() for t in self.transports))
            mobile = np.outer(loads[stage], one) - K @ u - lost @ C @ u - gain
            rates = np.vstack([mobile[free], gain - lost @ immobile, 0 * one])
            state, now = linalg.expm(rates * (end - now)) @ state, end
            found += [[u @ state, (C @ u + immobile) @ state]] * bool(end in TIMES)
        return np.reshape(found, (len(TIMES), 2, n, size)).swapaxes(0, 1)

    def mass(self, weights):
        weight = self.cellwise(np.where(self.is_clay, weights[1], weights[0]))
        forms = (
            ufl.Form([i.reconstruct(weight * i.integrand()) for i in t.c.integrals()])
            for t in self.transports
        )
        return linalg.block_diag(*(ref.matrix(form).toarray() for form in forms))

    def boundary(self):
        marks, loads = [], []
        for transport in self.transports:
            transport.problem(order=1).solve((1, 1), tol=0.1).close()  # which fills the values
            mark = fem.Function(transport.function_space)
            mark.x.array[:] = np.nan
            for bc, _ in transport.bcs:
                bc.set(mark.x.array)
            marks.append(ref.gather(mark))
            forms = [
                [at(form, stage) for form, _ in transport.L] for stage in range(len(self.starts))
            ]
            zero = np.zeros(CELLS + 1)
            loads.append(
                [sum((ref.vector(f) for f in own if f.arguments()), zero) for own in forms]
            )
        marks = np.concatenate(marks)
        return ~np.isnan(marks), np.nan_to_num(marks), np.hstack(loads)


def at(form, stage):
    return form.values[stage] if isinstance(form, fd.Stages) else form


@pytest.mark.parametrize("seed", [1, 11, pytest.param(12, marks=pytest.mark.parallel)])
def test_a_random_chain_against_its_dense_equations(seed, folder):
    case = RandomChain(seed)
    chain, (u, totals) = case.chain(), case.exact()
    solution = chain.problem(u0=case.initial, memory=case.memory()).solve((0.05, 6), tol=1e-7)
    budgets, total = chain.budget(solution, TIMES), solution.total()
    for i, transport in enumerate(case.transports):
        found = np.array([ref.gather(chain.part(solution, str(i))(t)) for t in TIMES])
        assert_allclose(found, u[:, i], atol=1e-6 * np.abs(u[:, i]).max())
        mass, budget = totals[:, i].sum(axis=1), budgets[str(i)]
        error = 1e-6 * max(mass.max(), budget["entered"].max())
        assert_allclose(
            chain.part(total, str(i)).functional(transport.mass(), TIMES), mass, atol=error
        )
        assert_allclose(budget["mobile"] + budget["immobile"], mass, atol=error)
        assert_allclose(budget["discrepancy"], 0, atol=error)
    solution.save(folder / "chain.h5")
    loaded, points = fd.load(folder / "chain.h5").total(), [0.2, 0.8]
    assert_allclose(loaded.probe(points, TIMES), total.probe(points, TIMES), rtol=1e-5, atol=1e-9)
    part = chain.part(loaded, "1")
    assert part.function_space.mesh is loaded.function_space.mesh
    assert_allclose(part.probe(points, TIMES), loaded.probe(points, TIMES)[..., 1], atol=1e-12)
    with pytest.raises(ValueError, match="not a whole solution"):
        chain.part(part, "1")


HELD = [
    M.Caputo(0.8, "empty"),
    M.Tempered(0.4, 0.5, "equilibrium"),
    M.TruncatedPowerLaw(0.7, 0.1, 10, "empty"),
    M.MatrixDiffusion(2, 0.1, "sphere", "equilibrium"),
    M.Symbol(lambda s: s / np.sqrt(s + 1), immobile="empty"),
]


@pytest.fixture(scope="module")
def boxes():
    """Closed, with a stage that changes nothing of the whole mass."""
    line = fd.meshes.interval(1.0, 10)
    diffusion = fd.Stages([0, 1], [fem.Constant(line.mesh, d) for d in (0.1, 0.02)])
    return [
        Transport(line, capacity=fem.Constant(line.mesh, R), diffusion=diffusion)
        for R in (2.0, 1.5, 1.2, 1.0)
    ]


@pytest.mark.parametrize(
    ("memory", "trapping", "decays"),
    [
        (HELD[0], False, [1, 1.1, 1.2, 1.3]),
        (HELD[0], True, [0.4] * 4),
        (HELD[1], True, [0.3, 0.3, 30, 0]),
        (HELD[2], False, [0.5] * 3),
        (HELD[3], True, [0.02, 0.02 + 1e-9, 0.03, 0.02]),
        (HELD[4], True, [1, 1.1, 1.1, 0]),
    ],
)
def test_close_and_equal_rates_follow_batemans_equations(boxes, memory, trapping, decays):
    names, boxes = ["PCE", "TCE", "DCE", "VC"][: len(decays)], boxes[: len(decays)]
    members = zip(names, boxes, decays, [None, *names], strict=False)
    chain = Chain([Species(name, box, decay=d, parent=p) for name, box, d, p in members])
    problem = chain.problem(u0={"PCE": lambda x: x[0]}, memory=memory, trapping=trapping)
    solution, times = problem.solve((0.05, 6), tol=1e-6), [0, *TIMES]
    total, budgets = solution.total(), chain.budget(solution, times)
    masses = [
        chain.part(total, n).functional(b.mass(), times) for n, b in zip(names, boxes, strict=True)
    ]
    lost = np.diag(decays) - np.diag(decays[:-1], -1)
    exact = masses[0][0] * np.transpose([linalg.expm(-lost * t)[:, 0] for t in times])
    for name, mass, expected in zip(names, masses, exact, strict=True):
        assert_allclose(mass, expected, atol=2e-6 * expected.max())
        held = budgets[name]["mobile"] + budgets[name]["immobile"]
        assert_allclose(held, expected, atol=2e-6 * expected.max())
        assert_allclose(budgets[name]["discrepancy"], 0, atol=1e-6)


@pytest.mark.parametrize("spread", [0, 1e-12, 1e-6, 1e-2, 0.3, 50])
def test_divided_differences_keep_their_digits(spread):
    decays = 0.1 * (1 + spread * np.array([0, 2, 1, 3]))
    lineage = Lineage(3, 0, 0, tuple(decays[:3]), (1.0,) * 3)
    s = np.array([1e-4 + 1e-3j, 0.1, 1 + 30j, -5 + 0.8j, -0.1 + 0.02j, 1e7j])
    found = lineage.entry(lambda z: z**0.3, s, decays[3], has_real_singularities=True)
    with mpmath.workdps(200):
        for value, point in zip(found, s, strict=True):
            z = [
                mpmath.mpc(point) + mpmath.mpf(d) + k * mpmath.mpf(10) ** -40
                for k, d in enumerate(decays)
            ]
            exact = -sum(a ** mpmath.mpf(0.3) / mpmath.fprod(a - b for b in z if b != a) for a in z)
            assert value == pytest.approx(complex(exact), rel=1e-10, abs=0)


@pytest.mark.parallel
def test_species_that_are_alike_share_their_solves(cycles):
    square, options = fd.meshes.rectangle((1, 1), (12, 12)), {"pc_type": "mg"}
    spill = [Well(1.0, at=[0.3, 0.4])]
    water = {"diffusion": 0.05, "velocity": [0.2, 0.0]}
    parts = [Transport(square, capacity=R, wells=spill[: R == 2], **water) for R in (2.0, 1.5, 1.0)]
    members = zip("ABC", parts, [None, "A", "B"], strict=True)
    chain = Chain([Species(name, part, decay=0.2, parent=p) for name, part, p in members])
    alone = parts[0].problem(order=0.7, decay=0.2).solve((0.1, 10), petsc_options=options)
    single = len(cycles())
    solution = chain.problem(order=0.7).solve((0.1, 10), petsc_options=options)
    assert len(cycles()) - single < 2 * single
    points = [[0.5, 0.5]]
    assert_allclose(
        chain.part(solution, "A").probe(points, [1, 10]), alone.probe(points, [1, 10]), rtol=1e-7
    )
    other = chain.problem(order=0.4).solve((0.1, 10)).probe(points, [1, 10])
    assert_allclose(solution.with_order(0.4).probe(points, [1, 10]), other, rtol=1e-6)
