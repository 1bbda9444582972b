"""Meshes from outlines, and fields from rasters and points."""

import itertools
import json
from functools import partial

import numpy as np
import pytest
from dolfinx.mesh import compute_midpoints
from numpy.testing import assert_allclose
from support.cases import columns, load, write
from support.commands import cli
from support.gis import (
    BOX,
    ORIGIN,
    UTM,
    WORLD,
    parallel,
    placed,
    raster_file,
    rasterio,
    shapely,
    vector_file,
)
from support.meshes import size_of

import fracdolfinx as fd
from fracdolfinx._parallel import on_root

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def site():
    return fd.sites.mesh(placed(BOX), 20, crs=UTM)


def integral(field):
    """Of one that is constant in each triangle."""
    mesh = field.function_space.mesh
    cells = np.arange(mesh.topology.index_map(2).size_local)
    areas = shapely.area(shapely.polygons(mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]))
    return WORLD.allreduce(areas @ field.x.array[field.function_space.dofmap.list[cells, 0]])


@parallel
@pytest.mark.parametrize("suffix", ["geojson", "gpkg", "shp"])
def test_an_outline_with_a_hole_zones_lines_and_a_well(folder, suffix):
    hole = shapely.Polygon(placed(BOX), [placed([[20, 20], [40, 20], [40, 40], [20, 40]])])
    data = fd.sites.mesh(
        vector_file(folder / f"site.{suffix}", [hole]),
        10,
        zones={"clay": placed([[150, 50], [250, 50], [250, 99.7], [150, 99.7]])},
        lines={
            "short": placed([[100, 0.4], [100, 99.5]]),
            "across": placed([[60, 70], [300, 70]]),
            "bank": placed([[0.2, 0.3], [-0.3, 100.2]]),
        },
        wells=placed([[70, 30]]),
    )
    assert size_of(data, "all", 2) == pytest.approx(200 * 100 - 400)
    assert size_of(data) == pytest.approx(600 + 80)
    sizes = [size_of(data, name) for name in ("clay", "short", "across", "bank")]
    assert_allclose(sizes, [2500, 100, 140, 100], rtol=2e-3)
    gaps = np.linalg.norm(data.mesh.geometry.x[:, :2] - placed([70, 30]), axis=1)
    nearest = np.unique(np.concatenate(WORLD.allgather(gaps)))
    assert nearest[0] < 1e-8 and nearest[3] < 2


@pytest.mark.parametrize("seed", range(4))
def test_random_shapes_tile_the_outline(seed):
    random = np.random.default_rng(seed)
    turns = np.exp(2j * np.pi * np.arange(40) / 40) * random.uniform(80, 100, 40)
    outline = shapely.Polygon(placed(np.column_stack([turns.real, turns.imag])))
    zones = {
        f"z{n}": shapely.MultiPoint(placed(random.uniform(-90, 90, (6, 2)))).convex_hull
        for n in range(3)
    }
    lines = {f"l{n}": shapely.LineString(placed(random.uniform(-99, 99, (4, 2)))) for n in range(4)}
    data = fd.sites.mesh(
        outline, 10, zones=zones, lines=lines, wells=placed(random.uniform(-50, 50, (3, 2)))
    )
    assert size_of(data, "all", 2) == pytest.approx(outline.area, rel=1e-4)
    assert size_of(data) == pytest.approx(outline.length, rel=1e-4)
    for name, zone in zones.items():
        assert abs(size_of(data, name) - zone.intersection(outline).area) < zone.length  # × the gap
    for name, line in lines.items():
        assert size_of(data, name) == pytest.approx(line.intersection(outline).length, rel=0.1)


@parallel
def test_layers_follow_their_surfaces(folder):
    base = raster_file(
        folder / "base.tif",
        np.tile(np.arange(-5, 215, 10) / 100, (12, 1)),
        corner=placed([-10, 110]),
    )
    layers = [
        fd.sites.Layer("sand", top=10, bottom=base, cells=2),
        fd.sites.Layer("silt", bottom=-3),
    ]
    zones, lines = (
        {"west": placed([[0, 0], [100, 0], [100, 100], [0, 100]])},
        {"river": placed(BOX[1:3])},
    )
    data = fd.sites.mesh(placed(BOX), 50, zones=zones, lines=lines, layers=layers)
    sizes = [size_of(data, name) for name in ("sand", "silt", "west", "river", "top")]
    assert_allclose(sizes, [9 * 2e4, 4 * 2e4, 13e4, 1300, 2e4])
    assert size_of(data) == pytest.approx(4e4 + 600 * 13)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"zones": {"clay": [[0, 0], [9, 9], [9, 0], [0, 9]]}}, r"'clay' is no valid.*\[4.5 4.5\]"),
        ({"lines": {"river": [[900, 0], [900, 90]]}}, "'river' lies outside the outline"),
        ({"layers": [fd.sites.Layer("a", top=1, bottom=lambda x: x[0])]}, "'a' is -199 thick"),
        ({"outline": [[13.4, 52.5], [13.41, 52.5], [13.4, 52.51]]}, "in degrees"),
        ({"cell_size": 0.01}, "the limit is 20,000,000"),
        ({"crs": "EPSG:31467"}, 'not those on the ground.*"local"'),
        ({"crs": "UTM 33"}, "unknown reference system"),
    ],
)
def test_a_mistake_in_an_outline_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        fd.sites.mesh(**{"outline": BOX, "cell_size": 20} | options)


@parallel
@pytest.mark.parametrize("suffix", ["tif", "asc"])
def test_a_raster_keeps_its_place_and_its_integral(site, folder, suffix):
    x, y = np.meshgrid(np.arange(-9, 210, 2.0), np.arange(109, -10, -2.0))
    path = raster_file(folder / f"plane.{suffix}", 1 + x + 3 * y, 2, placed([-10, 110]))
    nodal = fd.sites.read_raster(path, site, sampling="nodes")
    points = nodal.function_space.tabulate_dof_coordinates()[:, :2] - ORIGIN
    assert_allclose(nodal.x.array, 1 + points @ [1, 3], atol=1e-6)
    means = fd.sites.read_raster(path, site)
    assert integral(means) == pytest.approx(251 * 2e4, rel=1e-3)


@parallel
def test_each_rank_reads_only_its_window(site, folder, monkeypatch):
    path = raster_file(folder / "wide.tif", np.ones((400, 500)), corner=placed([-2000, 2000]))
    sizes, read = [], rasterio.io.DatasetReader.read

    def recorded(*arguments, **options):
        sizes.append((values := read(*arguments, **options)).size)
        return values

    monkeypatch.setattr(rasterio.io.DatasetReader, "read", recorded)
    assert_allclose(fd.sites.read_raster(path, site).x.array, 1)
    assert 0 < max(sizes) <= 30 * 20


@parallel
def test_a_raster_is_read_in_strips(site, folder, monkeypatch):
    values = np.random.default_rng(0).uniform(1, 2, (100, 200))
    paths = [raster_file(folder / f"K.{suffix}", values, 1) for suffix in ("tif", "asc")]
    whole = {how: fd.sites.read_raster(paths[0], site, sampling=how) for how in ("mean", "nodes")}
    sizes, read = [], rasterio.io.DatasetReader.read

    def recorded(*arguments, **options):
        sizes.append((values := read(*arguments, **options)).size)
        return values

    monkeypatch.setattr(rasterio.io.DatasetReader, "read", recorded)
    monkeypatch.setattr("fracdolfinx.sites._gis.rasters._PIXELS_AT_ONCE", 3200)
    for path, (how, field) in itertools.product(paths, whole.items()):
        assert_allclose(fd.sites.read_raster(path, site, sampling=how).x.array, field.x.array)
    assert 0 < max(sizes) <= 25 * 200


ESRI = "ncols 4\nnrows 2\nxllcorner 5.0D+05\nyllcorner 4200000\ncellsize 5D1\nNODATA_value -1D0\n"
GRASS = "north: 4200100\nsouth: 4200000\neast: 500200\nwest: 500000\nrows: 2\ncols: 4\n"
SURFER = "DSAA\n4 2\n500025 500175\n4200025 4200075\n0 9\n"
NORTH, SOUTH = "5.5D-04 5.5d-4 0,00055 5.5E-04\r\n", "5.77-105 2\n3 4.D0\n"


@parallel
@pytest.mark.parametrize(
    "text", [ESRI + NORTH + SOUTH, GRASS + NORTH + SOUTH, SURFER + SOUTH + NORTH]
)
def test_an_ascii_grid_keeps_its_numbers(folder, comm, text):
    mesh = fd.meshes.rectangle((200, 100), (4, 2), "quadrilateral").mesh
    mesh.geometry.x[:, :2] += ORIGIN
    field = fd.sites.read_raster(write(comm, folder / "K.asc", text), mesh)
    east, north = ((field.function_space.tabulate_dof_coordinates()[:, :2] - ORIGIN) // 50).T
    wanted = np.where(north, 5.5e-4, np.array([5.77e-105, 2, 3, 4])[east.astype(int)])
    assert_allclose(field.x.array, wanted)


@parallel
@pytest.mark.parametrize(
    ("last_row", "message"),
    [
        *((f"5 {gap} 5 5", "no data") for gap in ("NA", "*****", "nan", "-999", "9999", "-1")),
        ("5 5 5 NA", "no data"),
        ("NA NA NA NA", "no data"),
        ("5 5 5", "has 7 values, but its header asks for 2 rows of 4"),
        ("5 5 5 5 5", "has 9 values"),
    ],
)
def test_a_gap_in_an_ascii_grid_is_refused(site, folder, comm, last_row, message):
    with pytest.raises(ValueError, match=message):
        fd.sites.read_raster(write(comm, folder / "K.asc", f"{ESRI}5 5 5 5\n{last_row}"), site)


def test_a_usual_mark_may_be_a_value(site, folder):
    deep = np.tile(np.arange(-1009.0, -989), (10, 1))
    field = fd.sites.read_raster(raster_file(folder / "deep.tif", deep), site)
    assert integral(field) == pytest.approx(-999.5 * 2e4, rel=1e-4)
    lake = raster_file(folder / "lake.tif", np.full((10, 20), 9999.0))
    assert_allclose(fd.sites.read_raster(lake, site, missing=[]).x.array, 9999)
    with pytest.raises(ValueError, match="no data"):
        fd.sites.read_raster(folder / "deep.tif", site, missing=[-1000])


@parallel
def test_a_clipped_raster_serves_its_outline(folder):
    disc = shapely.Point(placed([100, 50])).buffer(47)
    x, y = np.meshgrid(np.arange(2.5, 200, 5), np.arange(97.5, 0, -5))
    values = np.where(np.hypot(x - 100, y - 50) < 47, 7.0, -1)
    path = raster_file(folder / "clipped.tif", values, 5, nodata=-1)
    assert_allclose(fd.sites.read_raster(path, fd.sites.mesh(disc, 8)).x.array, 7)


@parallel
@pytest.mark.parametrize(
    ("hole", "options", "message"),
    [
        (-1, {"nodata": -1}, r"no data at \(5001[0-9.]+, 42000[0-9.]+\)"),
        (-9999, {}, "no data"),
        (1, {"pixel": 8}, "does not cover the mesh"),
        (-999.9, {}, "no data"),
        (1, {"crs": "EPSG:25832"}, "does not cover the mesh"),
        (1, {"crs": None, "corner": (13, 52), "pixel": 1e-3}, "seems to be in degrees"),
    ],
)
def test_a_mistake_in_a_raster_is_named(site, folder, hole, options, message):
    (values := np.ones((10, 20)))[4, 12] = hole
    with pytest.raises(ValueError, match=message):
        fd.sites.read_raster(raster_file(folder / "K.tif", values, **options), site)


@parallel
def test_scattered_points(site, folder, comm):
    def table(header, points):
        rows = (f"B{n};{x};{y};{x - ORIGIN[0]}" for n, (x, y) in enumerate(placed(points)))
        return write(comm, folder / "bores.csv", "\n".join([header, *rows]).replace(".", ","))

    x = compute_midpoints(site.mesh, 2, np.arange(site.mesh.topology.index_map(2).size_local))
    for points in (
        [*BOX, [70, 30]],
        [[0, 50], [200, 50]],
        [[0, 10], [200, 10], [0, 90], [200, 90]],
    ):
        field = fd.sites.read_points(table("bore;Easting;Northing;K (m/d)", points), site)
        assert_allclose(field.x.array[: len(x)], x[:, 0] - ORIGIN[0], atol=1e-6)
    for header, points, message in [
        ("bore;a;b;c", BOX, "unclear which columns"),
        ("bore;lon;lat;K", BOX, "cannot be taken from EPSG:4326"),
        ("bore;x;y;K", np.add(BOX, 1e4), "far from the mesh"),
    ]:
        with pytest.raises(ValueError, match=message):
            fd.sites.read_points(table(header, points), site)
    rows = [f"{x},{y},{year},{year - 2000}" for x, y in placed(BOX) for year in (2001, 2002)]
    years = write(comm, folder / "years.csv", "\n".join(["x,y,year,c", *rows]))
    assert_allclose(fd.sites.read_points(years, site, where={"year": 2002}).x.array, 2)
    gap = write(comm, folder / "gap.csv", "x,y,ground,K\n0,0,31,\n9,0,30,2\n0,9,30,2\n")
    with pytest.raises(ValueError, match="unclear which columns"):
        fd.sites.read_points(gap, site)


@pytest.mark.parametrize(
    ("column", "first", "last"),
    [
        ("date", "2005-01-01", "2024-01-01"),
        ("taken", "1/31/2005 10:00", "1/31/2024 10:00"),
        ("Sample_Year", "2005", "2024"),
        ("round", "spring", "autumn"),
    ],
)
def test_samples_of_several_dates_are_averaged_only_on_request(site, tmp_path, column, first, last):
    rows = [f"{x},{y},{t},{c}" for x, y in placed(BOX) for t, c in [(first, 1000), (last, 10)]]
    path = write(WORLD, tmp_path / "wells.csv", "\n".join([f"x,y,{column},TCE", *rows]))
    read = partial(fd.sites.read_points, path, site, columns=["x", "y", "TCE"])
    with pytest.raises(ValueError, match=f'"{column}" holds several dates at one place.*where'):
        read()
    with pytest.raises(ValueError, match=r"perhaps on different dates.*where"):
        read(separator=",")
    assert_allclose(read(where={column: last}).x.array, 10)
    assert_allclose(read(where={column: [first, last]}).x.array, 505)


def test_replicates_are_averaged_though_wells_differ_in_their_dates(site, tmp_path):
    rows = [
        f"{x},{y},2024-03-0{day} 10:0{c},2024-04-0{c},{c}"
        for day, (x, y) in enumerate(placed(BOX), 1)
        for c in (2, 4)
    ]
    path = write(WORLD, tmp_path / "wells.csv", "\n".join(["x,y,date,analysis date,TCE", *rows]))
    assert_allclose(fd.sites.read_points(path, site).x.array, 3)


@pytest.mark.parametrize("suffix", ["csv", "geojson"])
@pytest.mark.parametrize(
    ("clean", "detected"),
    [
        ({"c": "ND"}, {"c": 80}),
        ({"c": "<5"}, {"c": "80 J"}),
        ({"c": 5, "qualifier": "U", "RL": 5}, {"c": 80, "qualifier": None, "RL": 5}),
    ],
)
def test_non_detects_count_among_points(site, folder, comm, suffix, clean, detected):
    points = [
        *((at, clean) for at in placed(BOX[::3])),
        *((at, detected) for at in placed(BOX[1:3])),
    ]
    if suffix == "csv":
        rows = [["x", "y", *clean], *([*at, *row.values()] for at, row in points)]
        text = "\n".join(",".join(str(cell or "") for cell in row) for row in rows)
    else:
        features = [
            {"type": "Feature", "geometry": {"type": "Point", "coordinates": at}, "properties": row}
            for at, row in points
        ]
        text = json.dumps({"type": "FeatureCollection", "features": features})
    path = write(comm, folder / f"wells.{suffix}", text)
    for chosen in (None, ["x", "y", "c"][2 * (suffix == "geojson") :]):
        field = fd.sites.read_points(path, site, columns=chosen, sampling="nodes")
        east = field.function_space.tabulate_dof_coordinates()[:, 0] - ORIGIN[0]
        assert_allclose(field.x.array, 0.4 * east, atol=1e-6)


def test_a_new_geotiff_has_no_side_files_of_the_old(folder, comm):
    text = f"""
        [mesh]
        outline = {BOX}
        cell_size = 100
        [equation]
        order = 1
        diffusion = 1
        [initial]
        value = 1
        [output]
        times = [1]
        fields = [1]
        pixel = 10
        plots = false
        report = false
    """
    out, path = folder / "out", folder / "out/u.tif"

    def run(value):
        case = write(comm, folder / "case.toml", text.replace("value = 1", f"value = {value}"))
        assert cli("run", case, "--out", out) == 0

    def build_overviews():
        with rasterio.Env(TIFF_USE_OVR=True), rasterio.open(path, "r+") as file:
            file.build_overviews([2])
        (out / "u.tif.aux.xml").write_text("<PAMDataset/>")

    run(1)
    on_root(comm, build_overviews)
    run(10)
    with rasterio.open(path) as file:
        assert_allclose(file.read(1, out_shape=(5, 10)), 10)
    assert not list(out.glob("u.tif.*"))
    # A file of the user's own keeps its side files under its new name.
    write(comm, path, "the user's"), write(comm, out / "u.tfw", "its place")
    run(10)
    assert (out / "u.kept1.tfw").read_text() == "its place" and not (out / "u.tfw").exists()


CASE = f"""
[parameters]
f = 2
[mesh]
outline = {placed(BOX)}
cell_size = 25
zones.east = {placed([[100, 0], [200, 0], [200, 100], [100, 100]])}
lines = {{ west = {placed([[0, 0], [0, 100]])}, river = {placed(BOX[1:3])} }}
[flow]
conductivity = {{ raster = "K.tif", factor = "f" }}
boundary = [{{ on = ["west", "river"], head = {{ points = "heads.csv" }} }}]
[equation]
order = 1
capacity = {{ regions = {{ east = {{ raster = "east.asc" }} }}, default = 0.1 }}
dispersivity = [20, 20]
[initial]
value = {{ raster = "K.tif" }}
[output]
times = [0, 50]
integrals = {{ mass = "all" }}
plots = false
report = false
pixel = 10
"""


@parallel
def test_a_case_with_fields_from_files_and_its_saved_run(folder, comm):
    files = [
        raster_file(folder / "K.tif", np.tile(np.repeat([1.0, 4.0], 10), (10, 1))),
        raster_file(folder / "east.asc", np.full((10, 10), 0.3), corner=placed([100, 100])),
        write(comm, folder / "heads.csv", "x,y,h\n500000,4200000,5\n500200,4200000,0\n"),
    ]
    case = load(comm, folder, CASE)
    in_series = 100 * 5 / (100 / 2 + 100 / 8)
    assert case.discrete.flow.balance()["boundary"] == pytest.approx((in_series, in_series))
    assert cli("run", case.path, "--out", folder / "out") == 0
    with rasterio.open(folder / "out/u.tif") as file:
        assert file.crs == UTM
    on_root(comm, lambda: [file.unlink() for file in files])
    assert cli("probe", folder / "out", "--out", folder / "again") == 0
    first, again = (columns(folder / name / "probes.csv")["mass"] for name in ("out", "again"))
    assert_allclose(again, first, rtol=1e-9)
    assert first[0] == pytest.approx(1e4 * (0.1 + 1.2), rel=0.03)


def test_points_on_a_grid_in_3d_give_a_linear_field_up_to_their_hull(tmp_path):
    points = np.array(list(np.ndindex(5, 4, 3))) * [25, 20, 2.5]
    rows = np.column_stack([points, 1 + points @ [1, 2, 3]])
    np.savetxt(tmp_path / "grid.csv", rows, delimiter=",", header="x,y,z,c", comments="")
    field = fd.sites.read_points(
        tmp_path / "grid.csv", fd.meshes.box((100, 60, 5), (7, 6, 4)), sampling="nodes"
    )
    assert_allclose(
        field.x.array, 1 + field.function_space.tabulate_dof_coordinates() @ [1, 2, 3], atol=1e-5
    )
