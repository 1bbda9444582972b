"""Reading gmsh and XDMF files. All but the public meshes are generated here."""

import signal

import gmsh
import numpy as np
import pytest
from dolfinx.io import XDMFFile
from dolfinx.mesh import GhostMode, compute_midpoints
from support.mesh_files import CORNERS, SQUARE, export, gmsh_session, write, xdmf
from support.meshes import count, points, size
from support.spaces import parallel

from fracdolfinx import InputWarning, meshes
from fracdolfinx._parallel import on_root
from fracdolfinx.meshes._describe import describe

# Two unit squares side by side. Its groups overlap, and the right square is in none of them.
SQUARES = """
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1}; Coherence;
MeshSize{:} = 0.4; e = 1e-3;
Physical Surface("clay", 1) = {1};
Physical Curve("inlet", 1) = Curve In BoundingBox{-e, -e, -e, e, 2, e};
Physical Curve("rim", 2) = CombinedBoundary{Surface{1, 2};};
Physical Curve(3) = Curve In BoundingBox{1 - e, -e, -e, 1 + e, 2, e};
Physical Point("Brunnen ä", 4) = Point In BoundingBox{2 - e, -e, -e, 3, 2, e};
"""
BALL = 'SetFactory("OpenCASCADE"); Sphere(1) = {0, 0, 0, 1}; MeshSize{:} = 0.7;\n'
DISK = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; MeshSize{:} = 0.5;\n'
SLAB = DISK + "Recombine Surface{1}; Extrude{0, 0, 1}{Surface{1}; Layers{2}; Recombine;}\n"
HALVES = [(2, 0, 1, 2, 3), (2, 0, 1, 3, 4)]


def msh2(nodes, elements, names=()):
    """Format 2.2 as converters write it, all in one entity. An element is (type, group, *nodes)."""
    sections = {
        "PhysicalNames": [f'{dim} {tag} "{name}"' for dim, tag, name in names],
        "Nodes": [f"{number} {x} {y} {z}" for number, (x, y, z) in nodes.items()],
        "Elements": [
            f"{number} {kind} 2 {tag} 1 {' '.join(map(str, rest))}"
            for number, (kind, tag, *rest) in enumerate(elements, start=1)
        ],
    }
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for name, rows in sections.items():
        lines += [f"${name}", str(len(rows)), *rows, f"$End{name}"]
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize(
    ("name", "gdim", "measure", "groups"),
    [
        ("annulus", 2, 0.7352671039, {"exter", "inter", "all"}),
        ("beams", 3, 0.12, {"fixed", "all"}),
        ("square", 2, 1, {"left", "right", "top", "all"}),
        ("oriented_squares", 2, 1, {"poly_exterior_points", "poly_box___background", "poly_box"}),
        ("cylinder_stokes", 2, 48.45047094, set()),
        ("quadratic_tri", 2, 0.7853890707, set()),
        ("mixedtriquad", 2, 0.3864440765, {"boundary", "domain"}),
    ],
)
def test_public_meshes(shared, recwarn, name, gdim, measure, groups):
    data = meshes.read(shared / "data" / "meshes" / f"{name}.msh")
    assert len(recwarn) == (name == "mixedtriquad")
    assert data.mesh.geometry.dim == gdim
    assert size(data.mesh) == pytest.approx(measure, rel=1e-9)
    assert groups <= data.physical_groups.keys()
    assert all(count(data, group) > 0 for group in sorted(groups))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("version", "binary", "order", "parts"),
    [(2.2, 0, 1, 3), (2.2, 1, 2, 0), (4.1, 0, 2, 3), (4.1, 1, 3, 0)],
)
def test_overlapping_groups_stay_whole_in_every_format(folder, version, binary, order, parts):
    script = SQUARES + 'Physical Surface("all", 2) = {1, 2};\n'
    options = {"MshFileVersion": version, "Binary": binary, "ElementOrder": order}
    path, _ = export(folder, script, parts, FirstNodeTag=1000, **options)
    with pytest.warns(InputWarning, match="overlap") as caught:
        data = meshes.read(path)
    assert len(caught) == 2
    assert (data.mesh.geometry.dim, describe(data).degree) == (2, order)
    assert size(data.mesh) == pytest.approx(2)
    assert size(data.mesh, meshes.locate(data, "clay")[1]) == pytest.approx(1)
    assert size(data.mesh, meshes.locate(data, 2, dim=2)[1]) == pytest.approx(2)
    assert np.array_equal(meshes.locate(data, "rim")[1], meshes.locate(data, "all")[1])
    assert np.array_equal(meshes.locate(data, "inlet")[1], data.facet_tags.find(1))
    assert points(data, "inlet")[:, 0] == pytest.approx(0)
    assert points(data, 3)[:, 0] == pytest.approx(1)
    assert points(data, "Brunnen ä").tolist() == [[2, 0, 0], [2, 1, 0]]


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:.*overlap")
@pytest.mark.parametrize("source", ["msh", "geo"])
def test_cells_in_no_group_are_kept_if_gmsh_keeps_them(folder, source):
    if source == "geo":
        with pytest.raises(ValueError, match=r"gmsh would leave out the rest.*Mesh\.SaveAll = 1"):
            meshes.read(write(folder / "site.geo", SQUARES))
        data = meshes.read(write(folder / "site.geo", SQUARES + "Mesh.SaveAll = 1;\n"))
    else:
        data = meshes.read(export(folder, SQUARES, SaveAll=1)[0], ghost_mode=GhostMode.none)
    assert size(data.mesh) == pytest.approx(2)
    assert size(data.mesh, data.cell_tags.indices) == pytest.approx(1)
    assert count(data, "rim") == count(data, "all") == 18


@pytest.mark.parametrize(
    ("script", "incomplete", "cell_type"),
    [
        (BALL, 0, "tetrahedron"),
        (DISK + "Recombine Surface{1};\n", 1, "quadrilateral"),
        (SLAB, 0, "hexahedron"),
        (SLAB, 1, "hexahedron"),
    ],
    ids=["tetrahedra", "8 nodes", "27 nodes", "20 nodes"],
)
def test_curved_cells_have_gmshs_volume(folder, script, incomplete, cell_type):
    path, measure = export(folder, script, ElementOrder=2, SecondOrderIncomplete=incomplete)
    data = meshes.read(path)
    assert describe(data)[:2] == (cell_type, 2)
    assert size(data.mesh) == pytest.approx(measure, rel=1e-11)
    assert not data.physical_groups


@pytest.mark.parallel
@pytest.mark.parametrize(("order", "incomplete"), [(1, 0), (2, 0), (2, 1)])
def test_mixed_cells_are_split_and_keep_their_groups(folder, order, incomplete):
    script = DISK + (
        "Recombine Surface{1}; Mesh.RecombinationAlgorithm = 0; Transfinite Curve{1} = 14;"
        'Physical Surface("soil") = {1}; Physical Curve("rim") = {1};\n'
    )
    path, measure = export(folder, script, ElementOrder=order, SecondOrderIncomplete=incomplete)
    with pytest.warns(InputWarning, match="split into two triangles"):
        data = meshes.read(path)
    assert describe(data)[:2] == ("triangle", order)
    assert size(data.mesh, meshes.locate(data, "soil")[1]) == pytest.approx(measure, rel=1e-11)
    assert count(data, "rim") == count(data, "all") == 13


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(3))
def test_random_groups_on_scattered_node_numbers(folder, seed):
    random = np.random.default_rng(seed)
    number = random.choice(10**8, (6, 6), replace=False) + 1
    nodes = {number[i, j]: (i, j, 0) for i in range(6) for j in range(6)} | {10**9: (9, 9, 9)}
    member = random.random((5, 5, 4)) < 0.4
    elements = [
        (3, tag, *number[[i, i + 1, i + 1, i], [j, j, j + 1, j + 1]])
        for i, j in np.ndindex(5, 5)
        for tag in (np.flatnonzero(member[i, j]) + 1).tolist() or [0]
    ]
    with pytest.warns(InputWarning, match="overlap"):
        data = meshes.read(write(folder / "grid.msh", msh2(nodes, elements)))
    assert describe(data)[:5] == ("quadrilateral", 1, 2, 25, 36)
    cells = meshes.locate(data, "all", dim=2)[1]
    i, j, _ = compute_midpoints(data.mesh, 2, cells).astype(int).T
    for tag in range(1, 5):
        assert meshes.locate(data, tag)[1].tolist() == cells[member[i, j, tag - 1]].tolist()
    assert [group.size for group in describe(data).groups] == member.sum(axis=(0, 1)).tolist()


@pytest.mark.parallel
def test_groups_off_the_mesh_are_reported_and_one_name_may_serve_two_dimensions(folder):
    strays = [(1, 1, 1, 2), (1, 2, 2, 4), (1, 2, 3, 5)]
    names = [(2, 1, "site"), (1, 1, "site"), (1, 2, "fence")]
    text = msh2(SQUARE | {5: (3, 3, 0)}, [(2, 1, 1, 2, 3), (2, 1, 1, 3, 4), *strays], names)
    with pytest.warns(InputWarning, match="'fence' has elements that are no part of any cell"):
        data = meshes.read(write(folder / "site.msh", text.replace("\n", "\r\n")))
    assert (count(data, "site", dim=2), count(data, "site", dim=1)) == (2, 1)
    with pytest.raises(ValueError, match="selects nothing"):
        meshes.locate(data, "fence")
    assert "fence" not in data.physical_groups


@pytest.mark.parallel
def test_a_group_that_is_only_partly_on_the_mesh_is_refused(folder):
    text = msh2(SQUARE, [*HALVES, (1, 2, 1, 2), (1, 2, 2, 4)], [(1, 2, "river")])
    with pytest.raises(ValueError, match="'river' has elements that are no part of any cell"):
        meshes.read(write(folder / "site.msh", text))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252"])
def test_files_saved_on_windows(folder, encoding):
    text = msh2(SQUARE, [(2, 1, 1, 2, 3)], [(2, 1, "Löss")]).replace("\n", "\r\n")
    assert count(meshes.read(write(folder / "site.msh", text.encode(encoding))), "Löss") == 1


def test_a_script_includes_its_neighbours_and_needs_no_final_newline(folder):
    write(folder / "disk.geo", DISK)
    data = meshes.read(write(folder / "coarse.geo", 'Include "disk.geo";\nMeshSize{:} = 0.8;'))
    assert count(data, "all") == 8


@pytest.mark.parallel
def test_a_dart_is_split_along_its_inner_diagonal(folder):
    x = [(0, 0, 0), (2, 1, 0), (0, 2, 0), (1, 1, 0), (2, 0, 0), (7, 7, 7)]
    tags = {"gmsh:geometrical": [1, 1], "gmsh:physical": [5, 6]}
    for dart in ([0, 1, 2, 3], [1, 2, 3, 0]):
        text = xdmf(x, [5, *dart, 4, 0, 4, 1], "Mixed", tags)
        with pytest.warns(InputWarning, match="split"):
            data = meshes.read(write(folder / "dart.xdmf", text))
        assert size(data.mesh, meshes.locate(data, 5)[1]) == pytest.approx(1)
        assert size(data.mesh) == pytest.approx(2)


@pytest.mark.parallel
def test_constant_coordinates_are_dropped_and_surfaces_keep_three(folder):
    path = folder / "surface.xdmf"
    section = xdmf([(0, 5, 0), (2, 5, 0), (0, 5, 1)], [[0, 1, 2]], "Triangle")
    with pytest.warns(InputWarning, match=r"lies in y = 5.*\(x, z\) is now \(x, y\)"):
        assert describe(meshes.read(write(path, section))).bounds == [(0, 2), (0, 1)]
    x = [(0, 0, 0), (1, 0, 0), (0, 2, 0), (0, 0, 2), (0, -2, 0)]
    fractures = meshes.read(write(path, xdmf(x, [[0, 1, 2], [0, 1, 3], [0, 1, 4]], "Triangle")))
    assert fractures.mesh.geometry.dim == 3
    assert size(fractures.mesh) == pytest.approx(3)


@pytest.mark.parallel
def test_parts_that_touch_without_sharing_nodes_are_kept_apart_only_on_request(folder):
    text = xdmf([*SQUARE.values(), (1e-14, 0, 0), (1, 1, 0)], [[0, 1, 2], [4, 5, 3]], "Triangle")
    with pytest.raises(ValueError, match=r"apart\.xdmf: its parts touch without being joined"):
        meshes.read(write(folder / "apart.xdmf", text))
    assert count(meshes.read(folder / "apart.xdmf", keep_seams=True), "all") == 6


@pytest.mark.parallel
@pytest.mark.parametrize(
    "make",
    [
        lambda: meshes.interval(2, 5),
        lambda: meshes.box((1, 2, 3), (2, 3, 2), "hexahedron"),
        lambda: meshes.quarter_disk(1, 2, "triangle"),
    ],
    ids=["interval", "hexahedra", "curved"],
)
def test_xdmf_from_dolfinx(comm, folder, make):
    written = make()
    with XDMFFile(comm, folder / "mesh.xdmf", "w") as file:
        file.write_mesh(written.mesh)
        for tags in filter(None, (written.facet_tags, written.cell_tags)):
            file.write_meshtags(tags, written.mesh.geometry)
    data = meshes.read(folder / "mesh.xdmf")
    assert size(data.mesh) == pytest.approx(size(written.mesh), rel=1e-13)
    assert describe(data)[:6] == describe(written)[:6]
    for dim, tag in sorted(set(written.physical_groups.values())):
        assert np.array_equal(points(data, tag, dim), points(written, tag, dim))
    write(folder / "mesh.h5", (folder / "mesh.h5").read_bytes()[:900] if comm.rank == 0 else b"")
    with pytest.raises(ValueError, match=r"mesh\.h5 is damaged"):
        meshes.read(folder / "mesh.xdmf")
    on_root(comm, (folder / "mesh.h5").unlink)
    with pytest.raises(FileNotFoundError, match=r"mesh\.h5"):
        meshes.read(folder / "mesh.xdmf")


BAD_FILES = {
    "empty.msh": ("", "empty"),
    "mesh.step": ("solid", r"must end in one of .*\.msh"),
    "cut.vtu": ("<VTKFile", "damaged"),
    "cut.msh": (msh2(SQUARE, HALVES)[:-17], "truncated"),
    "lost_node.msh": (msh2(SQUARE, [(2, 0, 1, 2, 7)]), "gmsh says"),
    "points.msh": (msh2(SQUARE, [(15, 1, 1)]), "no cells"),
    "typo.geo": ("Point(1) = {0, 0;\n", "gmsh says.*line 1"),
    "exit.geo": (DISK + "Exit;\n", "Exit"),
    "cut.xdmf": (xdmf(CORNERS, [[0, 1, 2]], "Triangle")[:-30], "truncated"),
    "lost_node.xdmf": (xdmf(CORNERS, [[0, 1, 7]], "Triangle"), "nodes that it does not hold"),
    "nan.xdmf": (xdmf([*CORNERS, (np.nan, 0, 0)], [[0, 1, 4]], "Triangle"), "NaN"),
    "thin.xdmf": (xdmf([*CORNERS, (2, 0, 0)], [[0, 1, 2], [0, 1, 4]], "Triangle"), "collapsed"),
    "fold.xdmf": (
        xdmf([*CORNERS, (0, -1, 0)], [[0, 1, 2], [0, 1, 3], [0, 1, 4]], "Triangle"),
        "cells overlap",
    ),
}
ON_EVERY_RANK = {
    "cut.vtu",
    "lost_node.msh",
    "cut.xdmf",
    "thin.xdmf",
}  # one for each step that fails


@pytest.mark.parametrize(
    "name", [parallel(name) if name in ON_EVERY_RANK else name for name in BAD_FILES]
)
def test_bad_files_are_named(folder, fresh_gmsh, name):
    content, message = BAD_FILES[name]
    with pytest.raises(ValueError, match=f"Cannot read the mesh .*{name}: .*{message}"):
        meshes.read(write(folder / name, content))


@pytest.mark.parallel
def test_missing_file_fails_on_every_rank(folder):
    with pytest.raises(FileNotFoundError, match=r"absent\.msh"):
        meshes.read(folder / "absent.msh")


def test_a_mesh_file_never_runs_a_script(folder):
    script = f'Printf("ran") > "{folder / "ran.txt"}";\n'
    with pytest.raises(ValueError, match="does not start with"):
        meshes.read(write(folder / "script.msh", script + msh2(SQUARE, HALVES)))
    write(folder / "square.msh.opt", script)
    meshes.read(write(folder / "square.msh", msh2(SQUARE, HALVES)))
    assert not (folder / "ran.txt").exists()
    meshes.read(write(folder / "script.geo", script + DISK))
    assert (folder / "ran.txt").exists()


def test_the_users_gmsh_session_is_left_alone(capfd, fresh_gmsh):
    handler = signal.getsignal(signal.SIGINT)
    with gmsh_session():
        gmsh.model.add("mine")
        gmsh.option.setNumber("Mesh.ElementOrder", 3)
        gmsh.option.setNumber("Mesh.SubdivisionAlgorithm", 1)
        gmsh.option.setNumber("General.Terminal", 1)
        models = gmsh.model.list()
        assert describe(meshes.quarter_disk(1, 1))[:4] == ("quadrilateral", 1, 2, 3)
        assert (gmsh.model.list(), gmsh.model.getCurrent()) == (models, "mine")
        assert gmsh.option.getNumber("Mesh.ElementOrder") == 3
    assert signal.getsignal(signal.SIGINT) is handler
    assert capfd.readouterr() == ("", "")
