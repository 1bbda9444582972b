"""Write case files for the tests."""

import csv

import numpy as np

from fracdolfinx import _case
from fracdolfinx._parallel import on_root

LINE = '[mesh]\nshape = "interval"\nsize = 1\ncells = 40\ndegree = 2\n'
SQUARE = '[mesh]\nshape = "rectangle"\nsize = [1, 1]\ncells = [4, 4]\n'
# Two layers side by side: x < 0.4 is "clay", and the rest "sand".
LAYERS = """
Point(1) = {0, 0, 0, 0.3}; Point(2) = {0.4, 0, 0, 0.3}; Point(3) = {1, 0, 0, 0.3};
Point(4) = {1, 1, 0, 0.3}; Point(5) = {0.4, 1, 0, 0.3}; Point(6) = {0, 1, 0, 0.3};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5};
Line(5) = {5, 6}; Line(6) = {6, 1}; Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Plane Surface(1) = {1};
Curve Loop(2) = {2, 3, 4, -7}; Plane Surface(2) = {2};
Physical Surface("clay", 1) = {1}; Physical Surface("sand", 2) = {2};
Physical Curve("west", 3) = {6}; Physical Curve("east", 4) = {3}; Physical Curve("seam", 5) = {7};
"""


def write(comm, path, content):
    data = content if isinstance(content, bytes) else content.encode()
    on_root(comm, lambda: path.write_bytes(data))
    return path


def load(comm, folder, text, **parameters):
    return _case.load(write(comm, folder / "case.toml", text), comm, parameters)


def solved(case, times=None):
    """Every column, by name."""
    times = case.output.times if times is None else times
    with case.solve(case.time_range(times)) as solution:
        return case.columns(solution, case.probes, times)


def columns(path):
    with open(path, encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    values = np.array([[float(cell or "nan") for cell in row] for row in rows])
    return dict(zip(header, values.T, strict=True))


GOOD = """
[mesh]
shape = "interval"
size = 1
cells = 40
degree = 2
[parameters]
D = 1
[equation]
order = 0.5
diffusion = "D"
[initial]
value = 1
[[boundary]]
on = "left"
value = 0
[output]
times = [1]
probes = { well = 0.5 }
"""
