"""Maps, files for a GIS, and the report."""

import html.parser
import sys

import numpy as np
import pytest
from dolfinx import fem
from numpy.testing import assert_allclose
from PIL import Image
from support import launch
from support import references as ref
from support.cases import write
from support.commands import cli
from support.gis import (
    BOX,
    ORIGIN,
    UTM,
    placed,
    pyogrio,
    raster_file,
    rasterio,
    shapely,
    vector_file,
)

import fracdolfinx as fd

parallel = pytest.mark.parallel
CENTRE = placed([60, 70])


def bump(layers=()):
    """It fades as 1 / t, and in 3D it is highest at z = 0."""
    data = fd.sites.mesh(placed([*BOX[:2], [0, 200]]), 40 if layers else 10, layers=layers, crs=UTM)
    V = fem.functionspace(data.mesh, ("Lagrange", 2))

    def height(x):
        return 1000 - (x[0] - CENTRE[0]) ** 2 - (x[1] - CENTRE[1]) ** 2 - 50 * x[2] ** 2

    return lambda t: ref.interpolated(V, lambda x: height(x) / t)


@parallel
def test_a_geotiff_and_a_contour_come_back_in_their_place(folder):
    solution = bump()
    fd.sites.write_geotiff(folder / "u.tif", solution, [1, 2], pixel=2)
    with rasterio.open(folder / "u.tif") as file:
        assert file.crs == UTM and file.descriptions == ("t = 1", "t = 2")
        assert file.bounds == (*ORIGIN, *placed([200, 200]))
        near, outside = file.sample(placed([[61, 81], [151, 151]]))
    assert_allclose(near, [878, 439], rtol=1e-6)
    assert np.isnan(outside).all()
    fd.sites.write_contours(folder / "limit.geojson", solution, [1, 2, 20], 100)
    meta, _, encoded, (times, *_) = pyogrio.raw.read(folder / "limit.geojson")
    shapes = shapely.from_wkb(encoded)
    assert meta["crs"] == UTM and list(times) == [1, 2]
    assert_allclose(shapely.area(shapes), [900 * np.pi, 800 * np.pi], rtol=2e-3)
    assert_allclose(shapely.get_coordinates(shapely.centroid(shapes)) - CENTRE, 0, atol=0.02)
    fd.sites.write_contours(folder / "all.geojson", solution, [1], -1e9)
    (whole,) = shapely.from_wkb(pyogrio.raw.read(folder / "all.geojson")[2])
    assert whole.area == pytest.approx(2e4, rel=5e-3)


@parallel
def test_a_solid_shows_its_highest_value_and_its_sections(folder):
    solution = bump([fd.sites.Layer("sand", top=2, bottom=-2, cells=2)])
    fd.sites.write_geotiff(folder / "u.tif", solution, [1], pixel=5)
    with rasterio.open(folder / "u.tif") as file:
        assert file.read(1, masked=True).max() == pytest.approx(1000, rel=0.1)
    figure = fd.sites.draw_maps(solution, [1], fd.sites.MapStyle(exaggeration=10))
    if figure:
        plan, *sections = figure.axes[:3]
        assert [ax.get_box_aspect() for ax in sections] == pytest.approx([0.2, 0.2])
        assert "vertical × 10" in sections[0].get_title() and "any depth" in plan.get_title()


def test_maps_share_one_scale_and_spell_their_numbers(folder):
    style = fd.sites.MapStyle(log=True, limit=1, wells={"$P_1$": CENTRE}, time_unit="d")
    solution = bump()
    figure = fd.sites.draw_maps(solution, [1, 11960], style)
    if figure:
        figure.canvas.draw()
        early, late = figure.axes[:2]
        assert early.images[0].norm is late.images[0].norm
        assert late.images[0].get_clim() == pytest.approx((0.1, 1000), rel=1e-2)
        assert (late.get_title(), late.get_ylabel()) == ("t = 11,960 d", "y (m)")
        assert "4200000" in [label.get_text() for label in late.get_yticklabels()]
        assert not late.texts[0].get_parse_math()
    fd.sites.animate(folder / "u.gif", solution, [1, 10, 100], style)
    with Image.open(folder / "u.gif") as animation:
        assert animation.n_frames == 3


class Parsed(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


CASE = """# </pre><script>alert(1)</script> & µg
[mesh]
shape = "interval"
size = 1
cells = 4
[equation]
order = 1
velocity = 1
diffusion = 0.01
[[boundary]]
on = "left"
inflow = 1
[output]
times = [0.5, 1]
probes = { "<b>well</b>" = 0.5 }
budget = true
"""


def test_the_report_is_self_contained_and_keeps_text_as_text(folder, comm):
    assert cli("run", write(comm, folder / "case.toml", CASE), "--out", folder / "out") == 0
    page = Parsed(folder / "out/report.html")
    assert not page.tags & {"script", "b", "link"}
    assert len(page.sources) == 4 and all(s.startswith("data:image/png") for s in page.sources)
    for part in (CASE, "<b>well</b>", "error is about", "discrepancy"):
        assert part in page.text


def test_a_run_with_pictures_imports_neither_an_extra_nor_pyplot(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    script = f"""
import sys, fracdolfinx as fd, fracdolfinx._cli
fracdolfinx._cli.main(["run", {str(tmp_path / "case.toml")!r}, "--out", {str(tmp_path / "out")!r}])
fd.sites
fd.plot.breakthrough([1, 2], [3, 4]).savefig({str(tmp_path / "curve.png")!r})
assert not sys.modules.keys() & {{"flopy", "rasterio", "pyogrio", "shapely", "matplotlib.pyplot"}}
"""
    run = launch.python("-c", script)
    assert run.returncode == 0, run.stderr
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("module", ["flopy", "rasterio", "pyogrio", "shapely"])
def test_a_missing_extra_is_named(module, monkeypatch, tmp_path):
    outline = vector_file(tmp_path / "site.gpkg", [shapely.Polygon(placed(BOX))])
    raster = raster_file(tmp_path / "K.tif", np.ones((2, 2)))
    monkeypatch.setitem(sys.modules, module, None)
    uses = {
        "flopy": lambda: fd.sites.Modflow("mfsim.nam"),
        "rasterio": lambda: fd.sites.read_raster(raster, fd.meshes.rectangle((1, 1), (1, 1))),
    }
    with pytest.raises(ImportError, match=f"conda install -c conda-forge {module}"):
        uses.get(module, lambda: fd.sites.mesh(outline, 50))()
