"""Sites as people hold them: MODFLOW 6 models, outlines and rasters, and maps for a report.

This needs the extras FloPy, shapely, pyogrio and rasterio, each only when it is used.
"""

from fracdolfinx.sites._gis.fields import read_points, read_raster
from fracdolfinx.sites._maps.export import write_contours, write_geotiff
from fracdolfinx.sites._maps.figures import animate, draw_maps
from fracdolfinx.sites._maps.style import MapStyle
from fracdolfinx.sites._meshing.outline import Layer, mesh
from fracdolfinx.sites._modflow import Modflow, Zone

__all__ = [
    "Layer",
    "MapStyle",
    "Modflow",
    "Zone",
    "animate",
    "draw_maps",
    "mesh",
    "read_points",
    "read_raster",
    "write_contours",
    "write_geotiff",
]
