"""Files in degrees, in other systems and in other units all reach their place on the mesh."""

import json
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.cases import load, write
from support.commands import cli
from support.gis import BOX, ORIGIN, UTM, placed, raster_file, vector_file
from support.meshes import size_of

import fracdolfinx as fd
from fracdolfinx._parallel import on_root
from fracdolfinx.plot._patches import bounds

rasterio, shapely, pyogrio = map(pytest.importorskip, ("rasterio", "shapely", "pyogrio"))
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RADIUS, ECCENTRICITY = 6_378_137, 0.0818191908426  # of WGS 84
FOOT = 0.3048


def ground_area(west, south, east, north):
    """Of a box in degrees, on the ellipsoid."""
    e, sines = ECCENTRICITY, np.sin(np.radians([south, north]))
    q = sines / (1 - (e * sines) ** 2) + np.arctanh(e * sines) / e
    return RADIUS**2 * (1 - e**2) / 2 * np.radians(east - west) * (q[1] - q[0])


def web_mercator(degrees):
    east, north = np.radians(degrees).T
    return RADIUS * np.column_stack([east, np.arcsinh(np.tan(north))])


def near_origin(points):
    """The degrees of some metres from ORIGIN, which is on its zone's meridian, to about 1 cm."""
    latitude = 37.94758957
    root = np.sqrt(1 - (ECCENTRICITY * np.sin(np.radians(latitude))) ** 2)
    radii = RADIUS * np.array(
        [np.cos(np.radians(latitude)) / root, (1 - ECCENTRICITY**2) / root**3]
    )
    return np.add([15, latitude], np.degrees(points / (0.9996 * radii)))


def geojson(comm, path, shape):
    """With no system, as the standard has it."""
    return write(comm, path, json.dumps(shapely.geometry.mapping(shape)))


@pytest.mark.parametrize(
    ("box", "form"),
    [
        ((-105, 32, -97, 44), "standard"),
        ((-105, 32, -97, 44), "EPSG:4269"),
        ((151.2, -33.9, 151.21, -33.89), "typed"),
        ((36.8, -1.3, 36.81, -1.29), "EPSG:3857"),
    ],
)
def test_an_outline_has_its_area_on_the_ground(folder, comm, box, form):
    outline, crs, area = shapely.box(*box), None, ground_area(*box)
    if form == "standard":
        outline = geojson(comm, folder / "site.geojson", outline)
    elif form == "typed":
        crs = "EPSG:4326"
    else:
        outline = shapely.transform(outline, web_mercator) if form == "EPSG:3857" else outline
        outline = vector_file(folder / "site.geojson", [outline], form)
    data = fd.sites.mesh(outline, area**0.5 / 3, crs=crs)
    assert size_of(data, "all", 2) == pytest.approx(area, rel=2.5e-3)  # a UTM zone's own stretch


@pytest.mark.parallel
def test_files_in_several_systems_meet_on_one_mesh(folder, comm):
    outline = geojson(comm, folder / "site.geojson", shapely.Polygon(near_origin(BOX)))
    west = shapely.box(*web_mercator(near_origin([[-50, -50], [80, 150]])).ravel())
    zones = {"west": vector_file(folder / "west.gpkg", [west], "EPSG:3857")}
    data = fd.sites.mesh(outline, 25, zones=zones, lines={"river": placed(BOX[1:3])})
    assert_allclose(np.array(bounds(data.mesh))[:, :2], placed(BOX[::2]), atol=0.02, rtol=0)
    assert_allclose([size_of(data, "west"), size_of(data, "river")], [8000, 100], rtol=1e-3)
    # The raster and the points hold the metres to the east, plus three times those to the north.
    zero, one = near_origin([[0, 0], [1, 1]])
    corner, steps = near_origin([-20, 150]), 1e-4 * (np.arange(30) + 0.5)
    east, north = (np.stack(np.meshgrid(steps, -steps), axis=-1) + corner - zero).T
    values = (east / (one - zero)[0] + 3 * north / (one - zero)[1]).T
    raster = raster_file(folder / "plane.tif", values, 1e-4, corner, "EPSG:4326")
    rows = [f"{y},{x},{v}" for (x, y), v in zip(near_origin(BOX), np.dot(BOX, [1, 3]), strict=True)]
    table = write(comm, folder / "plane.csv", "\n".join(["Latitude,Longitude,c", *rows]))
    for field in (
        fd.sites.read_raster(raster, data, sampling="nodes"),
        fd.sites.read_points(table, data, sampling="nodes"),
        fd.sites.read_points(table, data, sampling="nodes", columns=[1, 2, 3]),
    ):
        x = field.function_space.tabulate_dof_coordinates()[:, :2] - ORIGIN
        assert_allclose(field.x.array, x @ [1, 3], atol=0.05)


def test_local_coordinates_stay_as_they_are(folder, comm):
    plot = geojson(comm, folder / "plot.geojson", shapely.box(0, 0, 60, 40))
    lens = geojson(comm, folder / "lens.geojson", shapely.box(20, 10, 40, 30))
    assert size_of(fd.sites.mesh(plot, 20, zones={"lens": lens}), "lens") == pytest.approx(400)
    metres = geojson(comm, folder / "metres.geojson", shapely.Polygon(placed(BOX)))
    assert size_of(fd.sites.mesh(metres, 50)) == pytest.approx(600)
    with pytest.raises(ValueError, match='"local"'):
        fd.sites.mesh(lens, 10)
    assert size_of(fd.sites.mesh(lens, 10, crs="local")) == pytest.approx(80)


@pytest.mark.parallel
def test_an_unclear_place_is_refused(folder, comm):
    bare = vector_file(folder / "bare.shp", [shapely.Polygon(near_origin(BOX))])
    on_root(comm, bare.with_suffix(".prj").unlink)
    with pytest.raises(ValueError, match="seems to be in degrees"):
        fd.sites.mesh(bare, 1e-3)
    assert size_of(fd.sites.mesh(bare, 50, crs="EPSG:4326")) == pytest.approx(600, rel=1e-4)
    site = fd.sites.mesh(placed(BOX), 50)
    first, second, third = (
        raster_file(folder / f"{code}.tif", np.ones((10, 20)), crs=f"EPSG:{code}")
        for code in (3857, 26715, 26915)
    )
    with pytest.raises(ValueError, match="the mesh has no place on a map"):
        fd.sites.read_raster(first, site)
    fd.sites.read_raster(second, site)
    with pytest.raises(ValueError, match=r"EPSG:26915, but .* EPSG:26715; give the mesh's own"):
        fd.sites.read_raster(third, site)
    rest = "[equation]\norder = 1\ndiffusion = 1\n[initial]\nat = [50, 50]\nmass = 1\n"
    rest += "[output]\ntimes = [1]"
    for mesh, message in [
        ('shape = "rectangle"\nsize = [200, 100]\ncells = [2, 2]', "not those on the ground"),
        (f"outline = {placed(BOX)}\ncell_size = 50", "type all coordinates in that"),
    ]:
        with pytest.raises(ValueError, match=message):
            _ = load(comm, folder, f'[mesh]\n{mesh}\ncrs = "EPSG:3857"\n{rest}').mesh


@pytest.mark.parametrize("undefined", [-1, 0])
def test_a_geopackage_with_layers_and_no_system(folder, comm, undefined):
    path = vector_file(folder / "site.gpkg", [shapely.Polygon(placed(BOX))], layer="Outline")

    def add_layer():
        quarter = shapely.to_wkb([shapely.box(*ORIGIN, *placed([100, 50]))])
        pyogrio.raw.write(path, quarter, [], [], geometry_type="Unknown", layer="Clay", crs=UTM)
        with closing(sqlite3.connect(path)) as database, database:
            for table in ("gpkg_contents", "gpkg_geometry_columns"):
                database.execute(f"update {table} set srs_id = {undefined}")

    on_root(comm, add_layer)
    data = fd.sites.mesh(path, 50, zones={"clay": path, "lens": path}, crs=UTM)
    sizes = [size_of(data, name, 2) for name in ("all", "clay", "lens")]
    assert_allclose(sizes, [20_000, 5000, 5000])


@pytest.mark.parallel
def test_heights_take_the_unit_and_the_direction_of_z(folder, comm):
    top = raster_file(folder / "top.tif", np.full((10, 20), 100.0), crs=f"{UTM}+8228")  # in feet
    base = raster_file(folder / "base.tif", np.full((10, 20), 20.0), crs=f"{UTM}+5715")  # depths
    data = fd.sites.mesh(placed(BOX), 100, layers=[fd.sites.Layer("a", top=top, bottom=base)])
    assert_allclose(np.array(bounds(data.mesh))[:, 2], [-20, 100 * FOOT])
    assert_allclose(fd.sites.read_raster(top, data, heights=True).x.array, 100 * FOOT)
    assert_allclose(fd.sites.read_raster(top, data).x.array, 100)  # as a conductivity would be
    rows = [
        f"{x},{y},{z},{z * FOOT}" for x, y in placed(np.multiply(BOX, 2) - 50) for z in (-100, 200)
    ]
    table = write(comm, folder / "z.csv", "\n".join(["x,y,z (ft),c", *rows]))
    field = fd.sites.read_points(table, data, sampling="nodes")
    assert_allclose(field.x.array, field.function_space.tabulate_dof_coordinates()[:, 2])
    table = write(comm, folder / "depth.csv", "\n".join(["x,y,depth,c", *rows]))
    with pytest.raises(ValueError, match="does not say below what"):
        fd.sites.read_points(table, data, columns=["x", "y", "depth", "c"])


def test_a_case_converts_heads_but_no_conductivity(folder, comm):
    raster_file(folder / "ten.tif", np.full((10, 20), 10.0), crs=f"{UTM}+8228")
    write(comm, folder / "river.csv", "x,y,stage (ft)\n500200,4200000,4\n500200,4200100,4\n")
    text = f"""
        [mesh]
        outline = {placed(BOX)}
        cell_size = 50
        lines = {{ west = {placed(BOX[::3])}, east = {placed(BOX[1:3])} }}
        [flow]
        conductivity = {{ raster = "ten.tif" }}
        boundary = [
            {{ on = "west", head = {{ raster = "ten.tif" }} }},
            {{ on = "east", head = {{ points = "river.csv" }} }},
        ]
        [equation]
        order = 1
        diffusion = 100
        [output]
        times = [1]
    """
    inflow, _ = load(comm, folder, text).discrete.flow.balance()["boundary"]
    assert inflow == pytest.approx(10 * 100 * 6 * FOOT / 200)
    with pytest.raises(ValueError, match=r"already multiplied by 0\.3048; remove factor"):
        twice = text.replace('"river.csv"', '"river.csv", factor = 0.3048')
        load(comm, folder, twice).discrete.flow.balance()


@pytest.fixture
def model_in_feet(folder, comm):
    """It is 1000 by 500 ft, at a corner that is given in metres."""
    mf6 = pytest.importorskip("flopy.mf6")

    def run():
        simulation = mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
        mf6.ModflowTdis(simulation, time_units="days", start_date_time="1985-01-01")
        mf6.ModflowIms(simulation)
        gwf = mf6.ModflowGwf(simulation, save_flows=True)
        corner = dict(zip(("xorigin", "yorigin"), ORIGIN, strict=True))
        mf6.ModflowGwfdis(gwf, nrow=5, ncol=10, delr=100, delc=100, length_units="feet", **corner)
        mf6.ModflowGwfic(gwf), mf6.ModflowGwfnpf(gwf)
        mf6.ModflowGwfchd(gwf, stress_period_data=[[(0, 0, 0), 1]])
        files = {"head_filerecord": "a.hds", "budget_filerecord": "a.cbc"}
        mf6.ModflowGwfoc(gwf, saverecord=[("HEAD", "ALL"), ("BUDGET", "ALL")], **files)
        simulation.write_simulation(silent=True)
        assert simulation.run_simulation(silent=True)[0]

    on_root(comm, run)
    return folder / "mfsim.nam"


def test_a_model_in_feet_sits_on_a_map_in_metres(model_in_feet, folder, comm):
    vector_file(folder / "clay.gpkg", [shapely.box(*ORIGIN, *placed([400 * FOOT, 200 * FOOT]))])
    metres_east = np.tile(np.arange(-15.0, 330, 10), (20, 1))
    raster_file(folder / "east.tif", metres_east, corner=placed([-20, 180]), crs=None)
    text = f"""
        [mesh]
        zones.clay = "clay.gpkg"
        crs = "{UTM}"
        [flow]
        modflow = "mfsim.nam"
        [equation]
        order = 1
        diffusion = 1e-9
        [initial]
        value = {{ raster = "east.tif" }}
        [output]
        times = [1]
        fields = [1]
        probes.a = {placed([700, 300])}
        limit = {900 * FOOT}
        plots = false
        report = false
    """
    case = load(comm, folder, text)
    assert size_of(case.mesh, "clay") == pytest.approx(400 * 200)
    assert cli("run", case.path, "--out", folder / "out") == 0
    probed = np.genfromtxt(folder / "out/probes.csv", delimiter=",", names=True)["a"]
    assert probed == pytest.approx(700 * FOOT, rel=1e-3)
    with rasterio.open(folder / "out/u.tif") as file:
        assert file.crs == UTM
        assert_allclose(file.bounds, [*ORIGIN, *placed([1000 * FOOT, 500 * FOOT])], rtol=0, atol=1)
        assert next(file.sample([placed([250, 100])])) == pytest.approx(250, abs=0.5)
    (contour,) = shapely.from_wkb(pyogrio.raw.read(folder / "out/limit.geojson")[2])
    corners = placed(FOOT * np.array([[900, 0], [1000, 500]]))
    assert_allclose(contour.bounds, np.ravel(corners), rtol=0, atol=0.5)
    # Without crs, the zone's file gives the map, and a file that states none may be in either unit.
    model = fd.sites.Modflow(model_in_feet, zones={"clay": folder / "clay.gpkg"})
    assert size_of(model.mesh, "clay") == pytest.approx(400 * 200)
    with pytest.raises(ValueError, match="may be in the model's ft"):
        fd.sites.read_raster(folder / "east.tif", model.mesh)
    top = raster_file(folder / "top.tif", metres_east, corner=placed([-20, 180]))
    with pytest.raises(ValueError, match="states no unit for its heights"):
        fd.sites.read_raster(top, case.mesh, heights=True)


def test_no_link_is_followed_and_no_feature_is_lost(folder, comm):
    feature = {"type": "Feature", "geometry": shapely.geometry.mapping(shapely.Polygon(BOX))}
    link = "http://127.0.0.1:0/crs"
    for members, message in [
        ({"features": [feature], "crs": {"type": "link", "properties": {"href": link}}}, "a link"),
        ({"features": [feature, feature | {"type": "feature"}]}, "feature 2 of"),
    ]:
        text = json.dumps({"type": "FeatureCollection"} | members)
        with pytest.raises(ValueError, match=message):
            fd.sites.mesh(write(comm, folder / "site.geojson", text), 50)
    with pytest.raises(ValueError, match="never followed"):
        fd.sites.mesh(BOX, 50, crs=link)


@pytest.mark.parallel
def test_contours_in_a_system_without_a_code_are_in_degrees(folder):
    crs = "+proj=tmerc +lon_0=15 +lat_0=38 +datum=WGS84"
    data = fd.sites.mesh(BOX, 100, crs=crs)
    ones = raster_file(folder / "ones.tif", np.ones((10, 20)), corner=(0, 100), crs=None)
    field = fd.sites.read_raster(ones, data)
    fd.sites.write_contours(folder / "limit.geojson", lambda t: field, [1], 0.5)
    (contour,) = shapely.from_wkb(pyogrio.raw.read(folder / "limit.geojson")[2])
    assert_allclose(contour.bounds[:2], [15, 38], rtol=0, atol=1e-5)


def test_files_for_a_gis_have_dates(model_in_feet, folder):
    model = fd.sites.Modflow(model_in_feet, crs=UTM)
    fd.sites.write_geotiff(folder / "h.tif", model.head, [31], pixel=50, calendar=model.calendar)
    with rasterio.open(folder / "h.tif") as file:
        assert file.descriptions == ("t = 31, 1985-02-01",)
    fd.sites.write_contours(folder / "h.geojson", model.head, [31], 0.5, calendar=model.calendar)
    (feature,) = json.loads((folder / "h.geojson").read_text())["features"]
    assert feature["properties"]["date"] == "1985-02-01"
