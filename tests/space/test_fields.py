"""Field series, read back and interpolated between their nodes by VTK itself."""

from xml.etree import ElementTree

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem
from support.spaces import full_disk, function, one_cell, parallel, polynomial, relaxing, unit_mesh
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader, vtkXMLUnstructuredGridReader

import fracdolfinx as fd
from fracdolfinx._space.files.fields import write_fields


def read(path):
    grids = {}
    for entry in ElementTree.parse(path).iterfind("Collection/DataSet"):
        file = path.parent / entry.get("file")
        is_whole = file.suffix == ".vtu"
        reader = vtkXMLUnstructuredGridReader() if is_whole else vtkXMLPUnstructuredGridReader()
        reader.SetFileName(str(file))
        reader.Update()
        grids[float(entry.get("timestep"))] = reader.GetOutput()
    return grids


def written(u, folder):
    write_fields(folder / "u.pvd", u.function_space, lambda t: u, np.ones(1))
    return read(folder / "u.pvd")[1]


def inside(grid, name="u"):
    """Positions [axis, cell] and values at a point of each cell that is no node."""
    values, rows = vtk_to_numpy(grid.GetPointData().GetArray(name)), []
    for index in range(grid.GetNumberOfCells()):
        cell = grid.GetCell(index)
        x, weights = [0.0] * 3, [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), [0.31, 0.17, 0.23], x, weights)
        nodes = [cell.GetPointId(k) for k in range(len(weights))]
        rows.append((x, weights @ values[nodes]))
    return np.array([x for x, _ in rows]).T, np.array([value for _, value in rows])


def size(grid):
    measure = vtkCellSizeFilter(input_data=grid)
    measure.Update()
    data = measure.GetOutput().GetCellData()
    return sum(vtk_to_numpy(data.GetArray(name)).sum() for name in ("Length", "Area", "Volume"))


@pytest.mark.parametrize("degree", [1, 2, parallel(3), 5])
@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_vtk_sees_the_same_polynomial(comm, folder, cell, degree):
    grid = written(function(unit_mesh(comm, cell), ("P", degree), polynomial(degree)), folder)
    x, values = inside(grid)
    assert np.allclose(values, polynomial(degree)(x), rtol=0, atol=1e-11)
    assert size(grid) == pytest.approx(1)
    assert grid.GetBounds()[:2] == pytest.approx((0, 1))


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(("cell", "volume"), [("prism", 1 / 2), ("pyramid", 1 / 3)])
def test_prisms_and_pyramids(comm, folder, cell, volume, degree):
    grid = written(function(one_cell(comm, cell), ("P", degree), polynomial(degree)), folder)
    x, values = vtk_to_numpy(grid.GetPoints().GetData()).T, grid.GetPointData().GetArray("u")
    assert np.allclose(vtk_to_numpy(values), polynomial(degree)(x), atol=1e-12)
    assert size(grid) == pytest.approx(volume)


@pytest.mark.parallel
def test_a_curved_cell_keeps_its_shape_under_a_linear_function(comm, folder):
    def warp(x):
        return x + 0.2 * x[:, ::-1] ** 2

    u = function(one_cell(comm, "triangle", 2, warp), ("P", 1), lambda x: x[0])
    x, values = inside(written(u, folder))
    assert np.allclose(x[:2].T, warp(np.array([[0.31, 0.17]])))
    assert values == pytest.approx(0.31 + 0.2 * 0.17)


@pytest.mark.parametrize("degree", [0, 2])
def test_jumps_stay_sharp(comm, folder, degree):
    u = function(unit_mesh(comm, "quadrilateral"), ("DG", degree), polynomial(degree))
    marker = function(u.function_space.mesh, ("DG", 0), lambda x: 1.0 * (x[1] > 0.5))
    u.interpolate(marker)
    x, values = inside(written(u, folder))
    assert np.allclose(values, x[1] > 0.5)


def test_a_mixed_space_gives_a_field_for_each_part(comm, folder):
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    u = fem.Function(fem.functionspace(unit_mesh(comm, "triangle"), basix.ufl.mixed_element(parts)))
    u.sub(0).interpolate(lambda x: [x[0] ** 2, x[0] * x[1]])
    u.sub(1).interpolate(polynomial(1))
    grid = written(u, folder)
    x, vectors = inside(grid, "u_0")
    assert np.allclose(vectors.T, [x[0] ** 2, x[0] * x[1], 0 * x[0]])
    assert np.allclose(inside(grid, "u_1")[1], polynomial(1)(x))


@pytest.mark.parallel
def test_an_element_with_a_mapping(comm, folder):
    u = function(unit_mesh(comm, "triangle"), ("RT", 2), lambda x: [x[1], 2 * x[0]])
    x, vectors = inside(written(u, folder))
    assert np.allclose(vectors.T, [x[1], 2 * x[0], 0 * x[0]])


@pytest.fixture
def solution(comm):
    return relaxing(function(unit_mesh(comm, "interval"), ("P", 2), polynomial(2)))


@pytest.mark.parallel
def test_a_solution_writes_each_time_once(solution, folder):
    path = folder / "new" / 'R&D <é> "1".pvd'
    solution.write_fields(path, [2, 0, 1 / 3, 2])
    grids = read(path)
    assert list(grids) == [0, 1 / 3, 2]
    for t, grid in grids.items():
        x, values = inside(grid)
        assert len(values) == 4
        assert np.allclose(values, fd.mittag_leffler(-(t**0.7), 0.7) * polynomial(2)(x), atol=1e-10)


@pytest.mark.parallel
def test_a_failure_on_one_rank_leaves_the_earlier_series(comm, solution, folder):
    def contents():
        found = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
        comm.barrier()
        return found

    solution.write_fields(folder / "u.pvd", [1, 2])
    before = contents()
    with full_disk(comm), pytest.raises(OSError, match="too large"):
        solution.write_fields(folder / "u.pvd", [3, 4])
    comm.barrier()
    assert contents() == before


@pytest.mark.parametrize(
    ("name", "times", "message"),
    [("u.xdmf", [1], "ending .pvd"), ("u.pvd", [], "empty"), ("u.pvd", [-1], "negative")],
)
def test_bad_input(solution, folder, name, times, message):
    with pytest.raises(ValueError, match=message):
        solution.write_fields(folder / name, times)
