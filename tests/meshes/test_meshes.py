"""Built-in shapes, the paper's geometries, and finding groups."""

import math
from pathlib import Path

import numpy as np
import pytest
from dolfinx.mesh import CellType, GhostMode, compute_midpoints, meshtags
from support.meshes import count, points, size

from fracdolfinx import meshes
from fracdolfinx.meshes._describe import describe

pytestmark = pytest.mark.parallel
GEOMETRIES = Path(__file__).resolve().parents[2] / "meshes"


@pytest.mark.parametrize(
    ("shape", "dim", "options"),
    [
        (meshes.interval, 1, {}),
        (meshes.rectangle, 2, {}),
        (meshes.rectangle, 2, {"cell_type": CellType.quadrilateral}),
        (meshes.box, 3, {}),
        (meshes.box, 3, {"cell_type": "hexahedron"}),
    ],
)
def test_sides_lie_exactly_where_their_names_say_in_any_units(shape, dim, options):
    random = np.random.default_rng(dim)
    for cells in [np.ones(dim, dtype=int), *random.integers(1, 6, (3, dim)), [49, 1, 1][:dim]]:
        lengths = 10.0 ** random.uniform(-20, 12, dim)
        data = shape(lengths, cells, **options)
        assert size(data.mesh) == pytest.approx(np.prod(lengths), rel=1e-12, abs=0)
        for axis, letter in enumerate("xyz"[:dim]):
            simplex = dim == 3 and not options
            facets = np.prod(cells) // cells[axis] * (2 if simplex else 1)
            for end, place in (("min", 0), ("max", lengths[axis])):
                assert count(data, letter + end) == facets
                assert (points(data, letter + end)[:, axis] == place).all()
        groups, last = data.physical_groups, "xyz"[dim - 1]
        assert (groups["left"], groups["right"]) == (groups["xmin"], groups["xmax"])
        assert (groups["bottom"], groups["top"]) == (groups[last + "min"], groups[last + "max"])


def test_radial_line_runs_between_its_radii():
    data = meshes.radial_line((0.127, 60.127), 7)
    assert points(data, "inner")[:, 0].tolist() == [0.127]
    assert points(data, "outer")[:, 0].tolist() == [60.127]


@pytest.mark.parametrize("ghost_mode", [GhostMode.none, GhostMode.shared_facet])
def test_located_entities_include_ghosts_and_no_facet_between_ranks(comm, ghost_mode):
    data = meshes.rectangle((1, 1), (7, 6), ghost_mode=ghost_mode)
    topology = data.mesh.topology
    facets, cells = topology.index_map(1), topology.index_map(2)
    every = np.arange(facets.size_local + facets.num_ghosts, dtype=np.int32)
    x = compute_midpoints(data.mesh, 1, every)[:, :2]
    assert meshes.locate(data, "all")[1].tolist() == every[(x % 1 == 0).any(axis=1)].tolist()
    assert meshes.locate(data, ["left", 3])[1].tolist() == every[(x == 0).any(axis=1)].tolist()
    assert len(meshes.locate(data, "all", dim=2)[1]) == cells.size_local + cells.num_ghosts
    has_ghosts = comm.allreduce(cells.num_ghosts) > 0
    assert has_ghosts == (comm.size > 1 and ghost_mode == GhostMode.shared_facet)


def three_blocks(n):
    """The nodes of Example 4, from the paper's description."""
    s, t = (a.reshape(-1, 1) for a in np.meshgrid(*[np.linspace(0, 1, n + 1)] * 2))
    a, b, c = np.array([[0.5, 0], [2**0.5 / 4] * 2, [0, 0.5]])
    inner = s * (1 - t) * a + s * t * b + (1 - s) * t * c
    arc = np.hstack([np.cos(t * np.pi / 4), np.sin(t * np.pi / 4)])
    outer = (1 - s) * ((1 - t) * a + t * b) + s * arc
    return np.vstack([inner, outer, outer[:, ::-1]])


def test_quarter_disk_is_the_papers_mesh():
    built = meshes.quarter_disk(3.0, 8)
    for data, radius in ((built, 3), (meshes.read(GEOMETRIES / "quarter_disk_blocks.geo"), 1)):
        summary = describe(data)
        assert (summary.cell_type, summary.cells, summary.vertices) == ("quadrilateral", 192, 217)
        x = points(data, "all", dim=2)[:, :2] / radius
        distances = np.linalg.norm(x[:, None] - three_blocks(8), axis=-1)
        assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 1e-8
    assert np.linalg.norm(points(built, "arc"), axis=1) == pytest.approx(3, rel=1e-14)
    assert not points(built, "xmin")[:, 0].any()
    assert not points(built, "ymin")[:, 1].any()
    assert [count(built, name) for name in ("arc", "left", "bottom", "all")] == [16, 16, 16, 48]


@pytest.mark.parametrize(("cell_type", "degree"), [("triangle", None), ("quadrilateral", 2)])
def test_curved_quarter_disk_has_the_area_under_its_parabolas(cell_type, degree):
    data = meshes.quarter_disk(2e-9, 3, cell_type, geometry_degree=degree)
    edges = count(data, "arc")
    half = math.pi / 4 / edges
    sine, cosine = math.sin(half), math.cos(half)
    area = edges * (sine * cosine + 4 / 3 * sine * (1 - cosine)) * 4e-18
    assert describe(data).cell_type == cell_type
    assert size(data.mesh) == pytest.approx(area, rel=1e-10, abs=0)


@pytest.mark.parametrize(
    ("name", "cell_type", "cells", "measure", "group", "place"),
    [
        ("line", "interval", 10, 10, "right", 10),
        ("radial_tracer", "interval", 200, 60, "well", 60),
        ("square", "quadrilateral", 256, 1, "right", 1),
        ("quarter_disk_triangles", "triangle", None, math.pi / 4, "left", 0),
    ],
)
def test_papers_geometries(name, cell_type, cells, measure, group, place):
    data = meshes.read(GEOMETRIES / f"{name}.geo")
    summary = describe(data)
    assert summary.cell_type == cell_type
    assert cells in (None, summary.cells)
    assert data.mesh.geometry.dim == summary.dim
    assert size(data.mesh) == pytest.approx(measure, rel=1e-7)
    assert (points(data, group)[:, 0] == place).all()


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: meshes.interval(0, 4), ValueError, "size must be positive"),
        (lambda: meshes.interval(math.nan, 4), ValueError, "size must be finite"),
        (lambda: meshes.interval("1", 4), TypeError, "size must be one number"),
        (lambda: meshes.interval(1, 2.5), ValueError, "cells must be whole"),
        (lambda: meshes.interval(1, 0), ValueError, "at least 1"),
        (lambda: meshes.interval(1, True), TypeError, "cells must be one number"),
        (lambda: meshes.interval(1, 1e12), ValueError, "limit is 50,000,000"),
        (lambda: meshes.interval(1, 4, ghost_mode="none"), TypeError, "GhostMode"),
        (lambda: meshes.radial_line((2, 1), 4), ValueError, "inner < outer"),
        (lambda: meshes.radial_line((-1, 1), 4), ValueError, "0 <= inner"),
        (lambda: meshes.rectangle(1, (2, 2)), ValueError, "list of 2 numbers"),
        (lambda: meshes.rectangle((1, 1), (2, 2), "quad"), ValueError, "'quadrilateral'"),
        (lambda: meshes.box((1, 1, 1), np.full(3, 2**22)), ValueError, "limit"),
        (lambda: meshes.quarter_disk(1, 10**6), ValueError, "limit"),
        (lambda: meshes.quarter_disk(1, 2, geometry_degree=0), ValueError, "geometry_degree"),
    ],
)
def test_bad_arguments_are_named(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.parametrize(
    ("group", "dim", "error", "message"),
    [
        ("Lfet", None, ValueError, r"Did you mean 'left'\? Known groups: 'xmin', .*'all'"),
        (9, None, ValueError, "no group 9"),
        ("left", 2, ValueError, "has dimension 1, but 2 is needed"),
        ("all", 0, ValueError, "no group 'all'"),
        ("left", 3, ValueError, "between 0 and 2"),
        ([], None, ValueError, "empty"),
        (1.5, None, TypeError, "name or its number"),
    ],
)
def test_bad_groups_are_named(group, dim, error, message):
    with pytest.raises(error, match=message):
        meshes.locate(meshes.rectangle((1, 1), (2, 2)), group, dim=dim)


def test_locate_reads_the_users_own_tags():
    data = meshes.rectangle((1, 1), (3, 3))
    _, cells = meshes.locate(data, "all", dim=2)
    data = data._replace(cell_tags=meshtags(data.mesh, 2, cells, 1))
    assert count(data, 1, dim=2) == 18
    assert count(data, "1", dim=1) == 3
    with pytest.raises(ValueError, match=r"dimensions \[1, 2\]"):
        meshes.locate(data, 1)
    data.physical_groups.update(soil=(2, 1), pond=(2, 5))
    with pytest.raises(ValueError, match="one dimension"):
        meshes.locate(data, ["soil", "left"])
    with pytest.raises(ValueError, match="'pond' selects nothing"):
        meshes.locate(data, ["soil", "pond"])


def test_summary_counts_each_entity_once():
    summary = describe(meshes.rectangle((2, 1), (5, 4)))
    assert summary[:6] == ("triangle", 1, 2, 40, 30, [(0, 2), (0, 1)])
    assert summary.groups[0] == (("xmin", "left"), 1, 1, 4)
    assert [group.size for group in summary.groups] == [4, 4, 5, 5]
