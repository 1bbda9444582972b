"""A mesh file gives the domain that was meant, or says why it does not."""

import meshio
import numpy as np
import pytest
import ufl
from dolfinx.io import XDMFFile
from support.cases import load, solved
from support.mesh_files import export, write
from support.meshes import count, points, size, size_of

from fracdolfinx import InputWarning, forms, meshes
from fracdolfinx._parallel import on_root

OCC = 'SetFactory("OpenCASCADE");\n'
SIDE_BY_SIDE = "Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0.13, 0, 1, 0.61};"
STACKED = "Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {0.2, 0.3, 1, 0.5, 0.4, 1};"
IN_A_HOLE = """Rectangle(1) = {0, 0, 0, 3, 3}; Disk(2) = {1.5, 1.5, 0, 1};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Disk(4) = {1.5, 1.5, 0, 1}; Rotate{{0, 0, 1}, {1.5, 1.5, 0}, 0.1}{Surface{4};}"""
FAULTS = {
    "lens": ("Rectangle(1) = {0, 0, 0, 3, 2}; Rectangle(2) = {1, 0.5, 0, 1, 1};", "overlap"),
    "ball": ("Box(1) = {0, 0, 0, 2, 2, 2}; Sphere(2) = {1, 1, 1, 0.6};", "overlap"),
    "squares": (SIDE_BY_SIDE, "touch without being joined"),
    "cross": (
        "Rectangle(1) = {0, 1.05, 0, 3, 0.01}; Rectangle(2) = {1.05, 0, 0, 0.01, 3};",
        "touch",
    ),
    "boxes": (STACKED, "touch without being joined"),
    "disk": (IN_A_HOLE, "(touch|overlap)"),
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", FAULTS)
def test_parts_that_are_not_joined_are_named_and_the_remedy_works(folder, name):
    script, fault = FAULTS[name]
    kind, order = "Volume" if "Box" in script else "Surface", 1 + (name == "squares")
    script = f"{OCC}{script}\nMesh.MeshSizeMin = 0.4; Mesh.ElementOrder = {order};\n"
    move = f"Translate{{5e5, 5e6, 0}}{{{kind}{{:}};}}\n"
    with pytest.raises(ValueError, match=rf"{fault}.*\(50000\d.*BooleanFragments"):
        meshes.read(write(folder / "apart.geo", script + move))
    remedy = f"BooleanFragments{{{kind}{{:}}; Delete;}}{{}}\n"
    meshes.read(write(folder / "joined.geo", script + remedy + move))


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("Rectangle(1) = {0, 0, 0, 2, 1}; Physical Curve(1) = {1:4};", "edges.*Physical Surface"),
        ("Box(1) = {0, 0, 0, 1, 1, 1}; Physical Surface(1) = {1:6};", "faces.*Physical Volume"),
    ],
)
def test_a_file_with_only_the_boundary(folder, version, script, message):
    path, _ = export(folder, f"{OCC}{script}\n", MshFileVersion=version)
    with pytest.raises(ValueError, match=message):
        meshes.read(path)


def test_a_closed_surface_is_a_domain_once_its_volume_is_deleted(folder):
    script = "Box(1) = {0, 0, 0, 1, 1, 1}; Delete{Volume{1};} Physical Surface(1) = {1:6};"
    path, _ = export(folder, f"{OCC}{script} MeshSize{{:}} = 1;\n")
    assert size(meshes.read(path).mesh) == pytest.approx(6)


def test_a_scaling_factor_is_applied(folder):
    script = OCC + "Rectangle(1) = {0, 0, 0, 200, 100}; Mesh.ScalingFactor = 0.001;\n"
    assert size(meshes.read(write(folder / "tank.geo", script)).mesh) == pytest.approx(0.02)


LAYERS = """Rectangle(1) = {0, 0, 0, 100, 50}; Mesh.MeshSizeMin = 25; %s
Extrude {0, 0, 10} { Surface{1}; Layers{2}; Recombine; }
Physical Volume("aquifer") = {1}; Physical Surface("rim") = {2:5};
"""
CAPPED = "Extrude {0, 0, 10} { Surface{6}; } Physical Volume(7) = {2};\n"


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("script", "order", "height"),
    [
        (LAYERS % "", 1, 10),
        (LAYERS % "Recombine Surface{1}; Mesh.RecombinationAlgorithm = 0;" + CAPPED, 2, 20),
        (LAYERS % "", 2, 10),
    ],
    ids=["prisms", "all four kinds", "curved prisms"],
)
def test_prisms_and_pyramids_become_joined_tetrahedra(folder, script, order, height):
    path = write(folder / "layers.geo", f"{OCC}{script}Mesh.ElementOrder = {order};\n")
    with pytest.warns(InputWarning, match="split into tetrahedra") as caught:
        data = meshes.read(path)
    assert len(caught) == 1
    assert size(data.mesh) == pytest.approx(5000 * height)
    assert size_of(data, "rim") == pytest.approx(3000)
    assert size_of(data) == pytest.approx(10_000 + 300 * height)  # so no inner face is open


def test_solute_enters_through_the_sides_of_split_prisms(folder):
    with pytest.warns(InputWarning, match="split into tetrahedra"):
        data = meshes.read(write(folder / "layers.geo", OCC + LAYERS % ""))
    model = forms.Transport(data, diffusion=1, boundaries=[forms.Flux("rim", 1.0)])
    solution = model.problem(order=1).solve((1, 1), tol=1e-6)
    assert solution.functional(model.mass(), [1]) == pytest.approx(3000)


def test_cubic_hexahedra(folder):
    script = OCC + "Disk(1) = {0, 0, 0, 1}; MeshSize{:} = 0.7; Recombine Surface{1};\n"
    script += (
        "Mesh.RecombinationAlgorithm = 3; Extrude{0, 0, 1}{Surface{1}; Layers{2}; Recombine;}\n"
    )
    path, volume = export(folder, script, ElementOrder=3)
    assert size(meshes.read(path).mesh) == pytest.approx(volume, rel=1e-10)


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "mesh", "inp", "med"])
def test_other_formats(comm, folder, suffix):
    x, path = [(0, 0, 0), (2, 0, 0), (2, 1, 0), (0, 1, 0)], folder / f"site.{suffix}"
    cells = [("triangle", [[0, 1, 2], [0, 2, 3]]), ("line", [[0, 3]])]
    groups = {"cell_data": {"cell_tags": [[1, 2], [3]]}}
    if suffix == "inp":
        groups = {"cell_sets": {"clay": [np.array([1]), []], "inlet": [[], np.array([0])]}}
    on_root(comm, lambda: meshio.Mesh(np.array(x, float), cells, **groups).write(path))
    data = meshes.read(path)
    assert size(data.mesh) == pytest.approx(2)
    assert points(data, "inlet" if suffix == "inp" else 3).tolist() == [[0, 0, 0], [0, 1, 0]]
    assert count(data, "clay" if suffix == "inp" else 2) == 1


@pytest.mark.parallel
def test_facet_tags_in_a_second_file(comm, folder):
    x, cells = [(0.0, 1), (5, 5), (0, 0)], [("line", [[0, 2]])]
    square = meshes.rectangle((1, 1), (2, 1))
    with XDMFFile(comm, folder / "mesh.xdmf", "w") as file:
        file.write_mesh(square.mesh)
    with XDMFFile(comm, folder / "bare.xdmf", "w") as file:
        file.write_meshtags(square.facet_tags, square.mesh.geometry)
    own = meshio.Mesh(x, cells, cell_data={"name_to_read": [[1]]})
    on_root(comm, lambda: own.write(folder / "own.xdmf"))
    for name in ("bare", "own"):
        data = meshes.read(folder / "mesh.xdmf", facet_file=folder / f"{name}.xdmf")
        assert np.array_equal(points(data, 1), points(square, 1))
    own.points[0, 1] = 0.7
    on_root(comm, lambda: own.write(folder / "own.xdmf"))
    with pytest.raises(ValueError, match=r"own\.xdmf: its facets do not lie on the mesh"):
        meshes.read(folder / "mesh.xdmf", facet_file=folder / "own.xdmf")


SCREEN = """Box(1) = {0, 0, 0, 10, 10, 5}; Mesh.MeshSizeMin = 2;
Point(101) = {5, 5, 1}; Point(102) = {5, 5, 4}; Line(101) = {101, 102}; Curve{101} In Volume{1};
Physical Volume("aquifer") = {1}; Physical Curve("screen") = {101}; Physical Point("tip") = {101};
"""


@pytest.mark.parallel
@pytest.mark.parametrize(("group", "height"), [("screen", 2.5), ("tip", 1)])
def test_an_injection_on_a_curve_or_a_point(comm, folder, group, height):
    write(folder / "well.geo", OCC + SCREEN)
    text = f"""mesh.file = "well.geo"
    equation = {{ order = 0.7, diffusion = 1e-30 }}
    injection = {{ region = "{group}", rate = 2 }}
    output = {{ times = [10], integrals.mass = "all" }}"""
    case = load(comm, folder, text)
    assert solved(case)["mass"] == pytest.approx(20)
    solution = case.solve((10, 10))
    V = solution.function_space
    moment = ufl.SpatialCoordinate(V.mesh)[2] * ufl.TestFunction(V) * ufl.dx
    assert solution.functional(moment, [10]) == pytest.approx(20 * height)
