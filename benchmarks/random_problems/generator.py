"""A random problem, stated twice: as forms for the solver, and as dense arrays for the reference.

All coefficients are Functions and Constants, so a few compiled forms serve every problem.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

import fracdolfinx as fd
from benchmarks.gathering import gathered, sparse_matrix, vector_of
from benchmarks.random_problems.memories import Memory, random_memory, trapped
from benchmarks.random_problems.stepping import DenseProblem, Load, Term

Course = Callable[[np.ndarray], np.ndarray]


class Signal(NamedTuple):
    """The product's signal, its values by other code, and the times at which it is not smooth."""

    signal: Any
    values: Course
    jumps: tuple[float, ...] = ()


class RandomProblem:
    """On a unit line or square, with times near ``unit`` and values near ``size``.

    Attributes:
        features: Words for what it combines.
    """

    def __init__(self, random: np.random.Generator, *, trapping: bool) -> None:
        self._random, self.features = random, []
        self.unit, self.size = 10 ** random.uniform(-6, 6, 2) if self._has("units") else (1, 1)
        self.span = self.unit * 10 ** random.uniform(-4, -1), self.unit * 10 ** random.uniform(0, 1)
        self._make_space()
        self._make_terms()
        self._make_stiffness()
        self._make_data()
        self._trapping = trapping
        self._start = random.choice(["empty", "equilibrium"]).item() if trapping else ""
        self.features += [f"trapping, {self._start}"] * trapping
        self.memories = [*map(self.as_meant, self.memories)]

    def as_meant(self, memory: Memory) -> Memory:
        """A memory with this problem's trapping, or without."""
        return trapped(memory, self._start) if self._trapping else memory

    def problem(self) -> fd.FractionalProblem:
        """The solver's problem."""
        terms = zip(self._forms, self.memories, self._decays, strict=True)
        loads = [(form, signal.signal) for form, signal in self._sources]
        for density, rates, signal in self._injections:
            forms = [self._constant(rate) * density * self._v * ufl.dx for rate in rates.values]
            loads.append(fd.Injection(fd.Stages(rates.starts, forms), signal.signal))
        return fd.FractionalProblem(
            [fd.Term(form, memory.memory, decay=decay) for form, memory, decay in terms],
            fd.Stages(self._starts, self._ks),
            loads,
            u0=self._u0,
            trapping=self._trapping,
            bcs=[(bc, signal.signal) for bc, signal in self._bcs],
        )

    def dense(self, memories: list[Memory]) -> DenseProblem:
        """The same problem for the reference, under these memories."""
        laws = list(zip(memories, self._decays, strict=True))
        matrices, u0 = [sparse_matrix(form).toarray() for form in self._forms], gathered(self._u0)
        loads = [Load(vector_of(form), signal.values) for form, signal in self._sources]
        loads += [
            Load(C @ u0, None, m.initial, d) for C, (m, d) in zip(matrices, laws, strict=True)
        ]
        for density, rates, signal in self._injections:
            course = _product(_steps(rates.starts, rates.values), signal.values)
            for capacity, (memory, decay) in zip(self._capacities, laws, strict=True):
                share = self._cellwise(capacity / sum(self._capacities))
                vector = vector_of(share * density * self._v * ufl.dx)
                loads.append(Load(vector, course, memory.injection, decay))
        boundary, fixed = [], np.zeros(len(u0), dtype=bool)
        for bc, signal in self._bcs:
            marks = fem.Function(self.V)
            marks.x.array[:] = np.nan
            bc.set(marks.x.array)
            fixed |= ~np.isnan(values := gathered(marks))
            boundary.append(Load(np.nan_to_num(values), signal.values))
        terms = [Term(C, m.storage, d) for C, (m, d) in zip(matrices, laws, strict=True)]
        stiffnesses = [sparse_matrix(k).toarray() for k in self._ks]
        return DenseProblem(terms, self._starts, stiffnesses, loads, fixed, boundary, self.jumps)

    def _has(self, feature: str, chance: float = 0.3) -> bool:
        if has := self._random.random() < chance:
            self.features.append(feature)
        return has

    def _make_space(self) -> None:
        random = self._random
        if self._has("square", 0.5):
            data = fd.meshes.rectangle((1, 1), (9, 9))
        else:
            data = fd.meshes.interval(1, int(random.integers(62, 100)))
        self.mesh, x = data.mesh, data.mesh.geometry.x
        self._cells = fem.functionspace(self.mesh, ("DG", 0))
        self.V = fem.functionspace(self.mesh, ("Lagrange", 1))
        self._u, self._v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        # Regions and data are laid out before any grading, so that tiny cells have them too.
        self._centres, self._nodes = (S.tabulate_dof_coordinates() for S in (self._cells, self.V))
        self._is_graded = self._has("graded")
        if self._is_graded:  # towards the origin, down to a cell of 1e-4 to 1e-12
            smallest = self.mesh.comm.allreduce(x[x[:, 0] > 0, 0].min(initial=1), op=min)
            power = random.uniform(4, 12) / -np.log10(smallest)
            x *= x.max(axis=1, keepdims=True) ** (power - 1)

    def _make_terms(self) -> None:
        """Each is scaled so that its g matters at the time unit."""
        random, u, v = self._random, self._u, self._v
        self._capacities = [10 ** random.uniform(-0.5, 0.5) * np.ones(len(self._centres))]
        if self._has("regions", 0.35):
            inside = self._blob(self._centres)
            self._capacities = [self._capacities[0] * (1 - inside), random.uniform(0.2, 3) * inside]
        if self._has("overlap", 0.15):
            self._capacities.append(random.uniform(0.2, 3) * self._blob(self._centres))
        is_viscous = self._has("viscous", 0.12)
        self.memories = [
            random_memory(random, self.unit) for _ in range(len(self._capacities) + is_viscous)
        ]
        scales = [self.unit / abs(memory.storage(1 / self.unit)) for memory in self.memories]
        self._capacities = [c * scale for c, scale in zip(self._capacities, scales, strict=False)]
        self._forms = [self._cellwise(capacity) * u * v * ufl.dx for capacity in self._capacities]
        if is_viscous:
            viscosity = self._constant(scales[-1] * 10 ** random.uniform(-4, -2))
            self._forms.append(viscosity * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx)
            self._capacities.append(np.zeros(len(self._centres)))
        has_decay = self._has("decay")
        self._decays = (has_decay * random.uniform(0, 2, len(self._forms)) / self.unit).tolist()

    def _make_stiffness(self) -> None:
        random, u, v = self._random, self._u, self._v
        changes = random.integers(1, 4) if self._has("stages", 0.4) else 0
        self._starts = np.append(0.0, self._times(changes))
        has_flow, has_reaction = self._has("advection"), self._has("reaction")
        self._ks = []
        for _ in self._starts:
            base = 10 ** random.uniform(-2, 0)
            diffusion = self._cellwise(
                base * 10 ** (random.uniform(0, 2) * self._blob(self._centres))
            )
            speed = has_flow * random.uniform(-0.6, 0.6, self.mesh.geometry.dim)
            losses = (
                random.uniform(-0.5, 1) * 10 ** random.uniform(0, 1.5) * self._blob(self._centres)
            )
            reaction = self._cellwise(
                has_reaction * np.maximum(losses, -2 * self.unit / self.span[1])
            )
            flow = ufl.dot(fem.Constant(self.mesh, speed), ufl.grad(u))
            spreading = diffusion * ufl.dot(ufl.grad(u), ufl.grad(v))
            self._ks.append((spreading + (flow + reaction * u) * v) * ufl.dx)

    def _make_data(self) -> None:
        random, self.jumps = self._random, self._starts
        self._u0, self._bcs, self._sources, self._injections = fem.Function(self.V), [], [], []
        # Rounding in K leaves nothing of a free value beside a cell of 1e-12 on a line.
        if self._has("dirichlet", 1 if self._is_graded else 0.6):
            value = self._constant(self.size * random.choice([0.0, 1.0]))
            at_origin = np.flatnonzero(self._nodes[:, 0] < 1e-9).astype(np.int32)
            self._bcs.append((fem.dirichletbc(value, at_origin, self.V), self._signal()))
        if self._has("source"):
            density = self._cellwise(self.size * random.normal() * self._blob(self._centres))
            self._sources.append((density * self._v * ufl.dx, self._signal()))
        while self._has("injection", 0.35):
            starts = np.append(0.0, self._times(random.choice([0, 0, 2])))
            self.jumps = np.union1d(self.jumps, starts)
            rates = fd.Stages(starts, random.uniform(0, 1, len(starts)).tolist())
            density = self.size / self.unit * sum(self._capacities) * self._blob(self._centres)
            self._injections.append((self._cellwise(density), rates, self._signal()))
        if self._has("u0", 0.6) or not (self._sources or self._injections):
            self._u0.x.array[:] = self.size * self._blob(self._nodes)

    def _signal(self) -> Signal:
        random, kind = self._random, self._random.choice(5, p=[0.35, 0.25, 0.2, 0.1, 0.1])
        rate, times, values = random.uniform(0, 3) / self.unit, self._times(3), random.random(3)

        def table(t: np.ndarray) -> np.ndarray:
            return np.interp(t, times, values) * (t > times[0])

        signal = [
            Signal(None, np.ones_like),
            Signal(fd.signals.Pulse(*times[:2]), _steps([0, *times[:2]], [0, 1, 0]), times[:2]),
            Signal(fd.signals.Table(times, values), table, times),
            Signal(fd.signals.Exponential(rate), lambda t: np.exp(-rate * t)),
            Signal(lambda t: np.cos(rate * t / 3), lambda t: np.cos(rate * t / 3)),
        ][kind]
        self.features += ["signal"] * (kind > 0)
        self.jumps = np.union1d(self.jumps, signal.jumps)
        return signal

    def _times(self, count: int) -> np.ndarray:
        return np.sort(self.span[1] * self._random.uniform(0.02, 0.9, count))

    def _blob(self, points: np.ndarray) -> np.ndarray:
        """1 in a random ball, and 0 elsewhere."""
        dimension = self.mesh.geometry.dim
        centre, radius = self._random.uniform(0.1, 0.9, dimension), self._random.uniform(0.2, 0.4)
        return 1.0 * (np.linalg.norm(points[:, :dimension] - centre, axis=1) < radius)

    def _cellwise(self, values: np.ndarray) -> fem.Function:
        function = fem.Function(self._cells)
        function.x.array[:] = values
        return function

    def _constant(self, value: float) -> fem.Constant:
        return fem.Constant(self.mesh, float(value))


def _steps(starts: Any, values: Any) -> Course:
    return lambda t: np.array(values)[np.searchsorted(starts, t) - 1]


def _product(first: Course, second: Course) -> Course:
    return lambda t: first(t) * second(t)
