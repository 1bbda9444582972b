"""No mesh file crashes or hangs the process, or gives a group other elements than its own."""

import gmsh
import meshio
import numpy as np
import pytest
from dolfinx.io import XDMFFile
from dolfinx.mesh import meshtags
from mpi4py import MPI
from support.commands import cli
from support.mesh_files import CORNERS, gmsh_session, write, xdmf
from support.meshes import count, points, size

from fracdolfinx import meshes
from fracdolfinx._errors import InputError
from fracdolfinx._parallel import on_root
from fracdolfinx.meshes._formats import xdmf_shares as _large_xdmf

# Three unit squares in a row, of which the middle one is the clay.
X = np.array([(i, j, 0) for j in (0, 1) for i in range(4)], dtype=float)
QUADS = np.array([(i, i + 1, i + 5, i + 4) for i in range(3)])
TRIANGLES = QUADS[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
NODES = "*NODE\n" + "".join(f"{n}, {x}, {y}\n" for n, (x, y, _) in enumerate(X, 1))
ELEMENTS = "*ELEMENT, TYPE=CPS4\n1, 1, 2, 6, 5\n2, 2, 3, 7, 6\n3, 3, 4, 8, 7\n"
SQUARE = "*Node\n1, 0, 0\n2, 1, 0\n3, 1, 1\n4, 0, 1\n*Element, type=DC2D4\n1, 1, 2, 3, 4\n"
CLAY = [[1, 0, 0], [1, 1, 0], [2, 0, 0], [2, 1, 0]]
ABAQUS = {
    "a set in the second block": NODES
    + "*ELEMENT, TYPE=CPS4\n1,1,2,6,5\n*ELEMENT, TYPE=CPS4, ELSET=clay\n2,2,3,7,6\n"
    + "*ELEMENT, TYPE=CPS4\n3,3,4,8,7\n",
    "comments, small letters and continued lines": "\ufeff*Heading\n Löss, 1\n"
    + NODES.replace("5, 0.0", "** top row\n\n*node, nset=top\n5, 0.D0").replace("\n", "\r\n")
    + "*element,\n type=cpe4r\n1, 1, 2,\n 6, 5,\n** clay\n2, 2, 3, 7, 6\n3, 3, 4, 8, 7\n"
    + '*Elset, elset="clay", generate\n2, 2\n*Step\n*Node Output\nU,\n*End Step',
    "a set that is added to": NODES
    + ELEMENTS
    + "*ELSET, ELSET=clay\n2,\n*ELSET, ELSET=CLAY\n*ELSET, ELSET=gone\n9",
    "an included file": NODES + "*INCLUDE, INPUT=more.inp\n",
}


@pytest.mark.parametrize("name", ABAQUS)
def test_abaqus_sets_stay_on_their_elements(folder, name):
    write(folder / "more.inp", ELEMENTS + "*ELSET, ELSET=clay\n2\n")
    data = meshes.read(write(folder / "site.inp", ABAQUS[name]))
    assert size(data.mesh) == pytest.approx(3)
    assert list(data.physical_groups) == ["clay"]
    assert points(data, "clay").tolist() == CLAY


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:.*overlap")
def test_abaqus_instances_are_placed_and_have_their_own_sets(folder):
    text = f"""*Part, name=Tile\n{SQUARE}*Elset, elset=Set-1\n1,\n*End Part
*Part, name=Unused\n{SQUARE}*End Part
*Assembly, name=Assembly
*Instance, name=A, part=Tile\n*End Instance
*Instance, name=B, part=tile\n5., 0., 0.\n5., 0., 0., 5., 0., 1., 90.\n*End Instance
*Elset, elset=turned, instance=B\n1,
*Elset, elset=both\nA.1, turned
*End Assembly
"""
    data = meshes.read(write(folder / "tiles.inp", text))
    assert size(data.mesh) == pytest.approx(2)
    sizes = {name: count(data, name) for name in data.physical_groups}
    assert sizes == {"A.Set-1": 1, "B.Set-1": 1, "turned": 1, "both": 2}
    for name in ("turned", "B.Set-1"):
        assert points(data, name).mean(axis=0) == pytest.approx([4.5, 0.5, 0])


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("kind", "rows"), [("T3D3", "1,1,2,3\n2,3,4,5"), ("B33H", "1,1,3,2\n2,3,5,4")]
)
def test_lines_of_three_nodes_from_abaqus_and_from_meshio(folder, kind, rows):
    nodes = "".join(f"{n + 1},{n / 2},0,0\n" for n in range(5))
    data = meshes.read(write(folder / "bar.inp", f"*NODE\n{nodes}*ELEMENT, TYPE={kind}\n{rows}\n"))
    assert size(data.mesh) == pytest.approx(2)
    assert points(data, "all")[:, 0].tolist() == [0, 2]


LINE = [(x / 2, 0, 0) for x in range(5)]
SIX = [*CORNERS, (0.5, 0, 0), (1, 0.5, 0), (0.5, 0.5, 0), (0.5, 1, 0), (0, 0.5, 0), (0.5, 0.5, 0)]
HALF = xdmf(CORNERS, [[0, 1, 2]], "Triangle").partition("<Domain>")[2].partition("</Domain>")[0]
PIECES = f'<Grid GridType="Collection">{HALF}{HALF.replace(">0 0 0", ">2 0 0")}</Grid>'
REFUSED = {
    "generated.inp": (NODES + "*NGEN\n1, 4\n" + ELEMENTS, "NGEN"),
    "springs.inp": (NODES + "*ELEMENT, TYPE=SPRINGA\n1, 1, 2\n", "SPRINGA"),
    "short.inp": (NODES + ELEMENTS.replace("6, 5", "6"), "element 1 does not have the 4 nodes"),
    "twice.inp": (NODES + ELEMENTS + ELEMENTS, "two elements with the number 1"),
    "part_of_a_set.inp": (NODES + ELEMENTS + "*ELSET, ELSET=clay\n2, 9\n", "'clay' lists"),
    "itself.inp": ("*INCLUDE, INPUT=itself.inp\n", "includes itself"),
    "open.inp": (f"*Part, name=A\n{SQUARE}", "truncated"),
    "cut.inp": (NODES + ELEMENTS.rpartition("\n3,")[0], "may be truncated"),
    "corner_and_middle.xdmf": (
        xdmf(LINE, [[0, 1, 2], [2, 3, 4]], "Edge_3"),
        "which nodes are corners",
    ),
    "two_middles.xdmf": (
        xdmf(SIX, [[0, 1, 2, 4, 5, 6], [0, 2, 3, 9, 7, 8]], "Triangle_6"),
        "which nodes are corners",
    ),
    "middles_in_turn.xdmf": (xdmf(SIX, [[0, 1, 2, 5, 6, 4]], "Triangle_6"), "fold over"),
    "bow_tie.xdmf": (xdmf(CORNERS, [[0, 1, 3, 2]], "Quadrilateral"), "fold over"),
    "pieces.xdmf": (f"<Xdmf><Domain>{PIECES}</Domain></Xdmf>", "have different nodes"),
    "local.nas": (
        "BEGIN BULK\nCORD2R,1,0,5.,0.,0.,5.,0.,1.\n+,6.,0.,0.\nGRID,1,1,0.,0.,0.\n"
        "GRID,2,1,1.,0.,0.\nGRID,3,1,0.,1.,0.\nCTRIA3,1,1,1,2,3\nENDDATA\n",
        "local coordinate system",
    ),
    "zones.dat": ('VARIABLES = "X", "Y"\nZONE N=3\nZONE N=3\n', "several zones"),
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", REFUSED)
def test_a_file_that_would_give_another_mesh_is_refused(folder, name):
    content, message = REFUSED[name]
    with pytest.raises(InputError, match=f"Cannot read the mesh .*{name}: .*{message}"):
        meshes.read(write(folder / name, content))


def test_a_mesh_of_triangle_is_not_called_damaged(folder):
    write(folder / "site.node", "# corners\n3 2 0 0\n1 0 0\n2 1 0\n3 0 1\n")
    with pytest.raises(InputError, match="2D mesh of Triangle"):
        meshes.read(write(folder / "site.ele", "1 3 0\n1 1 2 3\n"))


def saved(path, mesh, **options):
    on_root(MPI.COMM_WORLD, lambda: mesh.write(path, **options))
    return path


@pytest.mark.parametrize("suffix", ["nas", "off", "dat", "wkt", "mdpa", "ply", "stl", "vol", "ele"])
def test_a_truncated_file_is_refused_or_has_every_cell(comm, folder, suffix):
    """On these, meshio's readers wait for more lines, or give the cells so far."""
    whole, measure = meshio.Mesh(X, [("triangle", TRIANGLES)]), 3
    if suffix == "ele":
        whole, measure = meshio.Mesh(np.eye(4, 3), [("tetra", [[0, 1, 2, 3]])]), 1 / 6
    path = saved(folder / f"site.{suffix}", whole)
    assert size(meshes.read(path).mesh) == pytest.approx(measure)
    content, refusals = on_root(comm, path.read_bytes), 0
    for end in np.linspace(5, len(content) - 5, 25).astype(int):
        try:
            assert size(meshes.read(write(path, content[:end])).mesh) == pytest.approx(measure)
        except InputError:
            refusals += 1
    assert refusals > 10


@pytest.mark.filterwarnings("ignore:.*overlap")
def test_a_med_group_has_all_its_families(folder):
    mesh = meshio.Mesh(X, [("quad", QUADS)], cell_data={"cell_tags": [[-1, -2, -3]]})
    mesh.cell_tags = {-1: ["soil"], -2: ["soil", "clay"], -3: ["rock"]}
    data = meshes.read(saved(folder / "site.med", mesh))
    assert {name: count(data, name) for name in data.physical_groups} == {
        "soil": 2,
        "clay": 1,
        "rock": 1,
    }
    assert points(data, "clay").tolist() == CLAY


def test_flac3d_groups_of_zones_and_of_faces(folder):
    x = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 0, -3)]
    text = "".join(f"G {n} {a} {b} {c}\n" for n, (a, b, c) in enumerate(x, 1))
    text += 'Z T4 1 1 2 3 4\nZ T4 2 1 3 2 5\nZGROUP "clay" SLOT 1\n1\n'
    text += '* faces\nF T3 1 1 2 4\nFGROUP "wall" SLOT 1\n1\n'
    data = meshes.read(write(folder / "site.f3grid", text))
    assert size(data.mesh, meshes.locate(data, "zone:clay:1")[1]) == pytest.approx(1 / 6)
    assert count(data, "face:wall:1") == 1


@pytest.mark.parametrize("suffix", ["vtu", "xdmf"])
def test_of_several_arrays_the_user_chooses_the_tags(folder, suffix):
    arrays = {"partition": [[2, 1, 1]], "vtkOriginalCellIds": [[0, 1, 2]], "material": [[1, 2, 1]]}
    path = saved(folder / f"site.{suffix}", meshio.Mesh(X, [("quad", QUADS)], cell_data=arrays))
    with pytest.raises(InputError, match="arrays 'partition', 'material' could hold the groups"):
        meshes.read(path)
    with pytest.raises(InputError, match=r"no array of tags called 'soil'.*'material'"):
        meshes.read(path, tags="soil")
    assert points(meshes.read(path, tags="material"), 2).tolist() == CLAY
    assert meshes.read(path, tags=[]).cell_tags is None


@pytest.mark.parallel
def test_two_sets_of_tags_are_joined_only_on_request_and_if_their_numbers_differ(comm, folder):
    square, path = meshes.rectangle((1, 1), (2, 2)), folder / "mesh.xdmf"
    with XDMFFile(comm, path, "w") as file:
        file.write_mesh(square.mesh)
        for name, tag in {"left": 1, "top": 2, "right": 1}.items():
            tags = meshtags(square.mesh, 1, meshes.locate(square, name)[1], tag)
            tags.name = name
            file.write_meshtags(tags, square.mesh.geometry)
    with pytest.raises(InputError, match="'left', 'top' could hold the groups"):
        meshes.read(path)
    with pytest.raises(InputError, match="give the number 1 to different entities"):
        meshes.read(path, tags=["left", "right"])
    data = meshes.read(path, tags=["top", "right"])
    assert np.array_equal(points(data, 1), points(square, "right"))
    assert np.array_equal(points(data, 2), points(square, "top"))


@pytest.fixture
def all_are_large(monkeypatch):
    monkeypatch.setattr(_large_xdmf, "LARGE", 0)


@pytest.mark.parallel
def test_a_large_mesh_with_facets_that_number_its_nodes_otherwise(folder, all_are_large):
    path = saved(folder / "mesh.xdmf", meshio.Mesh(X, [("quad", QUADS)]))
    facets = meshio.Mesh(X[::-1], [("line", [[0, 4]])], cell_data={"tags": [[7]]})
    data = meshes.read(path, facet_file=saved(folder / "facets.xdmf", facets))
    assert points(data, 7).tolist() == [[3, 0, 0], [3, 1, 0]]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("x", "cells", "message"),
    [
        (LINE, ("line3", [[0, 1, 2], [2, 3, 4]]), "which nodes are corners"),
        (X, ("quad", QUADS[:, [0, 1, 3, 2]]), "fold over"),
        (X, ("triangle", [[0, 1, 4], [0, 1, 5], [0, 1, 6]]), "overlap"),
    ],
)
def test_a_large_mesh_is_checked_too(folder, all_are_large, x, cells, message):
    with pytest.raises(InputError, match=message):
        meshes.read(saved(folder / "mesh.xdmf", meshio.Mesh(np.array(x, float), [cells])))


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:.*overlap")
def test_a_large_mesh_that_repeats_a_cell_for_each_of_its_groups(folder, all_are_large):
    """meshio converts gmsh's format 2 so."""
    cells, tags = [("quad", QUADS[[1, 0, 2, 1]])], {"gmsh:physical": [[1, 1, 1, 2]]}
    data = meshes.read(saved(folder / "mesh.xdmf", meshio.Mesh(X, cells, cell_data=tags)))
    assert (size(data.mesh), count(data, 1)) == pytest.approx((3, 3))
    assert points(data, 2).tolist() == CLAY


@pytest.mark.parallel
@pytest.mark.parametrize("cells", [[0, 1], [0, 2]], ids=["spare nodes", "no neighbours"])
def test_a_large_mesh_that_dolfinx_would_abort_on(folder, all_are_large, cells):
    mesh = meshio.Mesh(X, [("quad", QUADS[cells])], cell_data={"tags": [[1, 2]]})
    data = meshes.read(saved(folder / "mesh.xdmf", mesh))
    assert points(data, 2).mean(axis=0) == pytest.approx([cells[1] + 0.5, 0.5, 0])


@pytest.mark.filterwarnings("ignore:.*overlap")
@pytest.mark.parametrize(("suffix", "order", "side"), [("inp", 2, "side"), ("bdf", 1, 1)])
def test_what_gmsh_exports(comm, folder, suffix, order, side):
    def export():
        with gmsh_session():
            gmsh.model.occ.addBox(0, 0, 0, 1, 2, 3)
            gmsh.model.occ.synchronize()
            gmsh.model.addPhysicalGroup(3, [1], name="rock")
            gmsh.model.addPhysicalGroup(2, [1], name="side")
            gmsh.option.setNumber("Mesh.MeshSizeMin", 3)
            gmsh.option.setNumber("Mesh.ElementOrder", order)
            gmsh.model.mesh.generate(3)
            gmsh.write(str(folder / f"block.{suffix}"))

    on_root(comm, export)
    data = meshes.read(folder / f"block.{suffix}")
    assert size(data.mesh) == pytest.approx(6)
    assert np.ptp(points(data, side, 2), axis=0).tolist() == [0, 2, 3]
    assert set(data.facet_tags.values) <= {data.physical_groups[side].tag if order == 2 else side}


@pytest.mark.parallel
def test_a_case_file_chooses_the_tags_and_keeps_a_seam(comm, folder):
    x, cells = np.vstack([X, X]), [("quad", QUADS + np.array([[0], [0], [8]]))]
    arrays = {"partition": [[2, 1, 1]], "material": [[1, 2, 1]]}
    saved(folder / "site.vtu", meshio.Mesh(x, cells, cell_data=arrays))
    keys = 'mesh = { file = "site.vtu", tags = "material", keep_seams = true }'
    assert cli("convert", write(folder / "case.toml", keys), folder / "site.xdmf") == 0
    data = meshes.read(folder / "site.xdmf")
    assert points(data, 2).tolist() == CLAY
    assert count(data, "all") == 10
