"""Measurements that the tests of meshes share. They compile no forms."""

import basix
import numpy as np
from dolfinx.mesh import entities_to_geometry, exterior_facet_indices

from fracdolfinx import meshes
from fracdolfinx._space.elements.quadrature import batches


def size(mesh, cells=None):
    """The length, area or volume of the given local cells, each counted by its owner."""
    tdim, cmap = mesh.topology.dim, mesh.geometry.cmaps[0]
    owned = mesh.topology.index_map(tdim).size_local
    cells = np.arange(owned) if cells is None else cells[cells < owned]
    variant = basix.LagrangeVariant.equispaced
    element = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), cmap.degree, variant)
    nodes, weights = basix.make_quadrature(mesh.basix_cell(), 3 * cmap.degree)
    x = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], : mesh.geometry.dim]
    jacobian = np.einsum("tqn,cng->cqtg", element.tabulate(1, nodes)[1:, :, :, 0], x)
    if mesh.geometry.dim == tdim:
        scale = abs(np.linalg.det(jacobian))
    else:
        scale = np.sqrt(np.linalg.det(jacobian @ jacobian.mT))
    return mesh.comm.allreduce((scale @ weights).sum())


def size_of(data, group=None, dim=None):
    """The length, area or volume of a group, or of the whole boundary."""
    topology = data.mesh.topology
    if group is None:
        topology.create_connectivity(topology.dim - 1, topology.dim)
        dim, entities = topology.dim - 1, exterior_facet_indices(topology)
    else:
        dim, entities = meshes.locate(data, group, dim=dim)
    owned = entities[entities < topology.index_map(dim).size_local]
    return data.mesh.comm.allreduce(
        sum(b.measures.sum() for b in batches(data.mesh, 1, owned, dim))
    )


def count(data, group, dim=None):
    """The number of entities in a group, on all ranks."""
    dim, entities = meshes.locate(data, group, dim=dim)
    owned = entities < data.mesh.topology.index_map(dim).size_local
    return data.mesh.comm.allreduce(int(owned.sum()))


def points(data, group, dim=None):
    """The distinct nodes of a group, on all ranks."""
    dim, entities = meshes.locate(data, group, dim=dim)
    nodes = entities_to_geometry(data.mesh, dim, entities).ravel()
    return np.unique(np.vstack(data.mesh.comm.allgather(data.mesh.geometry.x[nodes])), axis=0)
