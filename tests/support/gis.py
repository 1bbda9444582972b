"""Small synthetic GIS files."""

import numpy as np
import pytest
from dolfinx.mesh import exterior_facet_indices
from mpi4py import MPI

import fracdolfinx as fd
from fracdolfinx._parallel import on_root
from fracdolfinx._space.elements.quadrature import batches

rasterio, shapely, pyogrio = map(pytest.importorskip, ("rasterio", "shapely", "pyogrio"))

parallel, WORLD = pytest.mark.parallel, MPI.COMM_WORLD

ORIGIN, UTM = np.array([500_000.0, 4_200_000.0]), "EPSG:32633"

NORTH_WEST = ORIGIN + np.array([0, 100])

BOX = [[0, 0], [200, 0], [200, 100], [0, 100]]


def placed(points):
    return (ORIGIN + points).tolist()


def size_of(data, group=None, dim=None):
    """The length, area or volume of a group, or of the whole boundary."""
    topology = data.mesh.topology
    if group is None:
        topology.create_connectivity(topology.dim - 1, topology.dim)
        dim, entities = topology.dim - 1, exterior_facet_indices(topology)
    else:
        dim, entities = fd.meshes.locate(data, group, dim=dim)
    owned = entities[entities < topology.index_map(dim).size_local]
    return WORLD.allreduce(sum(b.measures.sum() for b in batches(data.mesh, 1, owned, dim)))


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
