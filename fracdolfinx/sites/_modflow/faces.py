"""From the flows between MODFLOW's cells to those through each face of the mesh.

A flow between two parents is divided among their shared faces by area. Inside a parent, the faces
first take the flux of its mean velocity, so that a uniform flow stays uniform. The least correction
then gives each mesh cell its share of the parent's net outflow: a small potential flow.
"""

from __future__ import annotations

import basix
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fracdolfinx._errors import InputError
from fracdolfinx.meshes._raw.blocks import distinct_rows
from fracdolfinx.sites._modflow.cells import Cells
from fracdolfinx.sites._modflow.grid import ModelGrid

_NEGLIGIBLE = 1e-6  # of all flows: what the edges between merged vertices may carry


class FaceFlows:
    """From the flow into the first cell of each pair, it gives what leaves each [cell, face]."""

    def __init__(self, grid: ModelGrid, cells: Cells) -> None:
        self._cells, nodes, parents = cells, cells.block.nodes, cells.parents
        faces = nodes[:, basix.topology(basix.CellType[cells.block.shape])[-2]]
        self._shape = faces.shape[:2]
        # Each inner facet once, as the flat numbers of its two faces, from the lower parent.
        _, facets = distinct_rows(faces.reshape(-1, faces.shape[2]))
        order = np.lexsort((np.repeat(parents, faces.shape[1]), facets))
        is_pair = np.diff(facets[order]) == 0
        self._sides = np.array([order[:-1][is_pair], order[1:][is_pair]])
        self._owners = own, other = self._sides // faces.shape[1]
        corners, centres = (
            cells.x[faces.reshape(-1, faces.shape[2])[self._sides[0]]],
            cells.x[nodes].mean(axis=1),
        )
        self._offsets = corners.mean(axis=1) - centres[self._owners]  # [side, facet, axis]
        vectors = _area_vectors(corners)
        self._vectors = vectors * np.sign(np.vecdot(vectors, self._offsets[0]))[:, None]
        self._is_inside = parents[own] == parents[other]
        self._between, self._lost = self._shared(grid)
        if self._is_inside.any():
            self._prepare_inside(centres, corners.mean(axis=1))

    def __call__(self, inflows: np.ndarray) -> np.ndarray:
        if np.abs(inflows[self._lost]).sum() > _NEGLIGIBLE * np.abs(inflows).sum():
            raise InputError(
                "water flows between cells that share no edge; give neighbouring cells the same "
                "vertices"
            )
        # These go from each facet's first side to its second.
        flows = -(self._between @ inflows)
        if self._is_inside.any():
            flows[self._is_inside] = self._inside(flows)
        outflows = np.zeros(self._shape).ravel()
        outflows[self._sides] = flows, -flows
        return outflows.reshape(self._shape)

    def _shared(self, grid: ModelGrid) -> tuple[sparse.csr_array, np.ndarray]:
        """Each facet's share of each connection, and the connections that have no facet."""
        size, facets, count = grid.size, np.flatnonzero(~self._is_inside), grid.pairs.shape[1]
        numbers = sparse.csr_array((1 + np.arange(count), tuple(grid.pairs)), (size, size))
        links = numbers[*self._cells.parents[self._owners[:, facets]]] - 1
        facets, links = facets[links >= 0], links[links >= 0]
        areas = np.linalg.norm(self._vectors[facets], axis=1)
        totals = np.bincount(links, areas, count)
        shares = sparse.csr_array(
            (areas / totals[links], (facets, links)), (len(self._is_inside), count)
        )
        return shares, np.flatnonzero(totals == 0)

    def _prepare_inside(self, centres: np.ndarray, middles: np.ndarray) -> None:
        cells, count, inside = self._cells, len(centres), self._is_inside
        facets = np.tile(np.arange(len(inside)), 2)
        signs = np.repeat([1.0, -1.0], len(inside))
        self._divergence = sparse.csr_array(
            (signs, (self._owners.ravel(), facets)), (count, len(inside))
        )
        parents = cells.parents
        centroids = np.transpose([np.bincount(parents, cells.shares * c) for c in centres.T])
        # The mean velocity is Σ outflow · (the face's middle − the centroid) / volume.
        arms = middles - centroids[parents[self._owners]]
        self._arms = (
            signs.reshape(2, -1, 1) * arms / (cells.mesh_volumes / cells.shares)[self._owners, None]
        )
        steps = (self._offsets[0] - self._offsets[1])[inside]
        self._conductances = np.vecdot(*[self._vectors[inside]] * 2) / np.vecdot(
            self._vectors[inside], steps
        )
        self._drop = self._divergence[:, inside].T
        laplacian = self._drop.T @ sparse.diags_array(self._conductances) @ self._drop
        # One cell of each parent has the potential 0. It then takes no water, as the sums agree.
        grounded = np.zeros(count)
        firsts = np.unique(parents, return_index=True)[1]
        grounded[firsts] = np.maximum(laplacian.diagonal()[firsts], self._conductances.min())
        self._solve = splu(sparse.csc_array(laplacian + sparse.diags_array(grounded))).solve

    def _inside(self, flows: np.ndarray) -> np.ndarray:
        """Q = v·A + C Dᵀφ, where D C Dᵀφ = share · the parent's net outflow − D (flows + v·A).

        v is the mean velocity, A a facet's area vector, and D sums each cell's outflows. The
        conductance is C = |A|² / A·d, with d from centre to centre. ``flows`` is 0 inside parents.
        """
        parents, inside = self._cells.parents, self._is_inside
        velocities = np.zeros((parents.max() + 1, self._vectors.shape[1]))
        np.add.at(velocities, parents[self._owners], self._arms * flows[:, None])
        uniform = np.vecdot(velocities[parents[self._owners[0, inside]]], self._vectors[inside])
        net = self._divergence @ flows
        wanted = self._cells.shares * np.bincount(parents, net)[parents]
        potential = self._solve(wanted - net - self._drop.T @ uniform)
        return np.asarray(uniform + self._conductances * (self._drop @ potential))


def _area_vectors(corners: np.ndarray) -> np.ndarray:
    """Normals times sizes, of edges, triangles or quadrilaterals, in either direction."""
    if corners.shape[1] == 2:
        return (corners[:, 1] - corners[:, 0]) @ [[0, 1], [-1, 0]]
    return np.cross(corners[:, -1] - corners[:, 0], corners[:, 2] - corners[:, 1]) / 2
