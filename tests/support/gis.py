"""Small synthetic GIS files."""

import numpy as np
import pytest
from mpi4py import MPI

from fracdolfinx._parallel import on_root

rasterio, shapely, pyogrio = map(pytest.importorskip, ("rasterio", "shapely", "pyogrio"))

parallel, WORLD = pytest.mark.parallel, MPI.COMM_WORLD

ORIGIN, UTM = np.array([500_000.0, 4_200_000.0]), "EPSG:32633"

NORTH_WEST = ORIGIN + np.array([0, 100])

BOX = [[0, 0], [200, 0], [200, 100], [0, 100]]


def placed(points):
    return (ORIGIN + points).tolist()


def vector_file(path, shapes, crs=UTM, **options):
    encoded, kind = shapely.to_wkb(shapes), shapes[0].geom_type
    on_root(
        WORLD,
        lambda: pyogrio.raw.write(path, encoded, [], [], geometry_type=kind, crs=crs, **options),
    )
    return path


def raster_file(path, values, pixel=10, corner=NORTH_WEST, crs=UTM, **options):
    def save():
        place = rasterio.Affine(pixel, 0, corner[0], 0, -pixel, corner[1])
        driver = "AAIGrid" if path.suffix == ".asc" else "GTiff"
        with rasterio.open(
            path, "w", driver, *values.T.shape, 1, crs, place, "float64", **options
        ) as file:
            file.write(values, 1)

    on_root(WORLD, save)
    return path
