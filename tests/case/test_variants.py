"""The text of a case for another folder."""

import tomllib

from fracdolfinx._case.variants import moved

CASE = """
[mesh]
outline = "site.gpkg|layername=edge"  # the fence
zones = { clay = "clay.shp", sand = { shape = "clay.shp", layers = [1] } }
[parameters]
D = 1
[equation]
diffusion = { raster = "gis\\\\D.tif" }
[[boundary]]
on = "clay.shp"
signal = { table = "inlet.csv" }
"""


def test_files_are_still_found_and_all_else_stays(tmp_path):
    (tmp_path / "gis").mkdir()
    for name in ("site.gpkg", "clay.shp", "gis/D.tif", "inlet.csv"):
        (tmp_path / name).touch()
    text = moved(CASE, tmp_path / "case.toml", tmp_path / "out", {"D": 2.5})
    assert "# the fence" in text
    assert tomllib.loads(text) == {
        "mesh": {
            "outline": "../site.gpkg|layername=edge",
            "zones": {"clay": "../clay.shp", "sand": {"shape": "../clay.shp", "layers": [1]}},
        },
        "parameters": {"D": 2.5},
        "equation": {"diffusion": {"raster": "../gis/D.tif"}},
        "boundary": [{"on": "clay.shp", "signal": {"table": "../inlet.csv"}}],
    }
