"""Turn a raw mesh into what DOLFINx accepts: one kind of cell, no spare nodes or coordinates."""

import logging

import basix
import numpy as np

from fracdolfinx._checks import COORDINATE
from fracdolfinx._errors import InputError
from fracdolfinx.meshes._raw.blocks import COMPLETE_WIDTH, RawMesh, cell_blocks, distinct_rows
from fracdolfinx.meshes._raw.splitting import unify_cells

logger = logging.getLogger(__name__)

# A coordinate that varies by less than this part of the mesh's extent is constant.
_FLAT = 1e-12


def repair(raw: RawMesh) -> RawMesh:
    """Return the same domain with one kind of cell. Its notes say what had to change."""
    raw = raw._replace(blocks=[block for block in raw.blocks if len(block.nodes)])
    if not any(block.dim > 0 for block in raw.blocks):
        raise InputError("it holds no cells. Mesh the geometry before saving it")
    if any(b.nodes.min() < 0 or b.nodes.max() >= len(raw.x) for b in raw.blocks):
        raise InputError("its elements refer to nodes that it does not hold")
    for step in (_complete_serendipity, unify_cells, _drop_unused_nodes, _flatten):
        raw = step(raw)
    return raw


def _complete_serendipity(raw: RawMesh) -> RawMesh:
    """Add nodes in faces and interiors where the cell's own map puts them: no shape changes."""
    dim = cell_blocks(raw)[0].dim
    lacking, others = [], []
    for block in raw.blocks:
        is_lacking = block.dim == dim and (block.shape, block.nodes.shape[1]) in COMPLETE_WIDTH
        lacking.append(block) if is_lacking else others.append(block)
    if not lacking:
        return raw
    if dim == 3 and any(block.dim == 3 for block in others):
        raise InputError("it mixes incomplete hexahedra with other cells. Save all their nodes")
    nodes, x = np.vstack([block.nodes for block in lacking]), raw.x
    cell = basix.CellType[lacking[0].shape]
    for parts, edge_weight in zip(
        basix.cell.sub_entity_connectivity(cell)[2:], (1 / 2, 1 / 4), strict=False
    ):
        corners = np.stack([nodes[:, part[0]] for part in parts], axis=1).reshape(
            -1, len(parts[0][0])
        )
        edges = np.stack([nodes[:, 2**dim + np.array(part[1])] for part in parts], axis=1)
        first, inverse = distinct_rows(corners)
        on_edges = x[edges.reshape(len(corners), -1)[first]].sum(axis=1)
        nodes = np.hstack([nodes, len(x) + inverse.reshape(len(nodes), -1)])
        x = np.vstack([x, edge_weight * on_edges - x[corners[first]].sum(axis=1) / 4])
    pieces = np.split(nodes, np.cumsum([len(block.nodes) for block in lacking])[:-1])
    completed = [block._replace(nodes=new) for block, new in zip(lacking, pieces, strict=True)]
    return raw._replace(x=x, blocks=others + completed)


def _drop_unused_nodes(raw: RawMesh) -> RawMesh:
    """Number the cells' nodes from 0. Other elements get -1 for a node that no cell has."""
    used = np.zeros(len(raw.x), dtype=bool)
    for block in cell_blocks(raw):
        used[block.nodes] = True
    if not np.isfinite(raw.x[used]).all():
        raise InputError("some of its nodes have coordinates that are NaN or infinite")
    if used.all():
        return raw
    logger.info("Left out %d nodes that belong to no cell", np.count_nonzero(~used))
    number = np.where(used, np.cumsum(used) - 1, -1)
    blocks = [block._replace(nodes=number[block.nodes]) for block in raw.blocks]
    return raw._replace(x=raw.x[used], blocks=blocks)


def _flatten(raw: RawMesh) -> RawMesh:
    """Drop constant coordinates. That goes without saying only for trailing zeros."""
    extent = np.ptp(raw.x, axis=0)
    tolerance = _FLAT * extent.max() + 4 * np.spacing(np.abs(raw.x[0]))
    varies = extent > tolerance
    kept = np.count_nonzero(varies)
    if kept < cell_blocks(raw)[0].dim:
        raise InputError("its cells have no size: all nodes share a coordinate")
    notes = raw.notes
    if not varies[:kept].all() or (np.abs(raw.x[0]) > tolerance)[~varies].any():
        constant = np.flatnonzero(~varies)
        place = ", ".join(f"{'xyz'[axis]} = {raw.x[0, axis]:{COORDINATE}}" for axis in constant)
        old = ", ".join("xyz"[axis] for axis in np.flatnonzero(varies))
        new = ", ".join("xyz"[:kept])
        notes += (f"it lies in {place}, which was dropped: its ({old}) is now ({new})",)
    return raw._replace(x=raw.x[:, varies], notes=notes)
