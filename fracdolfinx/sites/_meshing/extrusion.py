"""Layers of cells over a plan. Node k · count + i lies over the plan's node i, on level k."""

from __future__ import annotations

import numpy as np

from fracdolfinx.meshes._raw.blocks import Block

_SWEPT = {"interval": "quadrilateral", "triangle": "prism", "quadrilateral": "hexahedron"}


def nodes_on(levels: np.ndarray, plan: np.ndarray) -> np.ndarray:
    """``levels`` are heights, as [level, node], from the top down."""
    return np.column_stack([np.tile(plan[:, :2], (len(levels), 1)), levels.ravel()])


def swept(block: Block, upper: int | np.ndarray, count: int) -> Block:
    """Each element of the plan, from its ``upper`` level down to the next."""
    top = block.nodes + count * np.reshape(upper, (-1, 1))
    return Block(_SWEPT[block.shape], np.hstack([top + count, top]), block.tags)
