"""The case file of a random site, from a seed."""

from __future__ import annotations

import numpy as np

LENGTH, WIDTH, THICKNESS, POROSITY = 200.0, 100.0, 10.0, 0.25
SAND = 10.0  # its conductivity
CROSSING = 1000.0  # the time that the sand's water takes to pass the site
TIMES = [CROSSING * part for part in (0.25, 0.5, 1, 1.5, 2.5)]
MEMORIES = (
    "order = 1",
    "order = 1",
    'memory = { kind = "caputo", order = 0.85, immobile = "empty" }',
    'memory = { kind = "first_order_exchange", ratios = [1], rates = [3e-3], immobile = "empty" }',
    'memory = { kind = "matrix_diffusion", ratio = 2, rate = 1e-3, immobile = "empty" }',
)


def case_text(seed: int, mesh_keys: str = "", solver_keys: str = "") -> str:
    """With further keys for ``[mesh]`` and ``[solver]``."""
    random = np.random.default_rng(seed)
    cell_size = float(random.choice([10, 12.5, 25]))
    mesh, inside, ends = _mesh(random, cell_size)
    # From a tenth of a cell to ten cells, and a lens from 1e-5 to 100 times as conductive.
    along = cell_size * 10 ** random.uniform(-1, 1)
    across, lens = along * 10 ** random.uniform(-1, -0.4), SAND * 10 ** random.uniform(-5, 2)
    drop = POROSITY * LENGTH**2 / (SAND * CROSSING)
    source, has_well = _source(random, ends[0], inside), random.random() < 0.5
    probes = {f"p{n}": _point(random, 60, 195) for n in range(3)}
    return f"""
[mesh]
{mesh}
{mesh_keys}
[flow]
conductivity = {inside.format(lens, SAND)}
thickness = {THICKNESS}
boundary = [{{ on = "{ends[0]}", head = {drop} }}, {{ on = "{ends[1]}", head = 0 }}]
[equation]
capacity = {POROSITY}
dispersivity = [{along}, {across}]
diffusion = {10 ** random.uniform(-4, -2)}
{random.choice(MEMORIES)}
{source}
{_well(random) if has_well else ""}
[output]
times = {TIMES}
integrals = {{ mass = "all" }}
fluxes = {{ out = "{ends[1]}" }}
[output.probes]
{chr(10).join(f"{name} = {point}" for name, point in probes.items())}
{'pumped = { well = "P" }' if has_well else ""}
[solver]
{solver_keys}
"""


def _mesh(random: np.random.Generator, cell_size: float) -> tuple[str, str, tuple[str, str]]:
    """Its keys, a pattern for a value in and outside the lens, and its upstream and lower ends."""
    if random.random() < 0.5:
        cells = [round(LENGTH / cell_size), round(WIDTH / cell_size)]
        kind = random.choice(["triangle", "quadrilateral"])
        keys = f'shape = "rectangle"\nsize = [{LENGTH}, {WIDTH}]\ncells = {cells}\n'
        keys += f'cell_type = "{kind}"'
        x, y = (
            cell_size * round(random.uniform(*span) / cell_size) for span in ((60, 110), (20, 50))
        )
        lens = (
            f"x > {x} and x < {x + 50} and y > {y} and y < {y + cell_size * round(25 / cell_size)}"
        )
        return keys, f'"where({lens}, {{}}, {{}})"', ("left", "right")
    turn = np.exp(1j * random.uniform(0, np.pi))
    corners = (np.array([-1 - 1j, 1 - 1j, 1 + 1j, -1 + 1j]) * turn).view(float).reshape(-1, 2)
    lens = (_point(random, 85, 130, margin=35) + corners * random.uniform(8, 18, 2)).tolist()
    keys = f"""outline = [[0, 0], [{LENGTH}, 0], [{LENGTH}, {WIDTH}], [0, {WIDTH}]]
cell_size = {cell_size}
zones = {{ lens = {lens} }}
lines = {{ up = [[0, 0], [0, {WIDTH}]], down = [[{LENGTH}, 0], [{LENGTH}, {WIDTH}]] }}"""
    return keys, "{{ regions = {{ lens = {} }}, default = {} }}", ("up", "down")


def _source(random: np.random.Generator, upstream: str, inside: str) -> str:
    pulse = f"signal = {{ pulse = [0, {CROSSING * random.uniform(0.3, 0.45)}] }}"
    match random.integers(5):
        case 0:
            return f"[[injection]]\nat = {_point(random, 15, 45)}\nrate = 10"
        case 1:
            return f"[[injection]]\nat = {_point(random, 15, 45)}\nrate = 10\n{pulse}"
        case 2:
            return f"[initial]\nat = {_point(random, 15, 45)}\nmass = 1000"
        case 3:
            return f"[initial]\nvalue = {inside.format(1, 0)}"
        case _:
            strip = f"abs(y - {random.uniform(30, 70)}) < {random.uniform(5, 25)}"
            return f'[[boundary]]\non = "{upstream}"\ninflow = "where({strip}, 1, 0)"\n{pulse}'


def _well(random: np.random.Generator) -> str:
    """It takes, or gives, up to a third of the water that passes."""
    passing = POROSITY * LENGTH / CROSSING * WIDTH * THICKNESS
    rate = passing * random.uniform(0.05, 0.33) * random.choice([-1, -1, 1])
    return f'[[well]]\nname = "P"\nat = {_point(random, 165, 185)}\nrate = {rate}'


def _point(
    random: np.random.Generator, first: float, last: float, margin: float = 15
) -> list[float]:
    return [random.uniform(first, last), random.uniform(margin, WIDTH - margin)]
