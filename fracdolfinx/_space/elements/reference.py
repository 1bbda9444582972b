"""The basis functions of an element, at points of the reference cell."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import basix
import numpy as np
import ufl


def is_plain(element: Any) -> bool:
    """Whether basis functions have the same values in the cell as in the reference cell."""
    if element.is_mixed:
        return all(map(is_plain, element.sub_elements))
    if element.is_symmetric or element.is_quadrature or element.pullback != ufl.identity_pullback:
        return False
    return element.basix_element.dof_transformations_are_permutations


def tabulate(
    element: Any,
    reference: np.ndarray,
    axes: Sequence[int] = (),
    orientations: np.ndarray | None = None,
) -> np.ndarray:
    """The basis, or its derivative along some reference axes, as [point, component, unknown].

    ``orientations`` are those of each point's cell, which an element that is not plain needs.
    """
    table = np.zeros((len(reference), element.reference_value_size, element.dim))
    if not len(reference):
        return table
    if element.is_mixed:
        row = column = 0
        for part in (tabulate(sub, reference, axes, orientations) for sub in element.sub_elements):
            table[:, row : row + part.shape[1], column : column + part.shape[2]] = part
            row, column = row + part.shape[1], column + part.shape[2]
        return table
    single, step = element.basix_element, element.block_size
    derivative = basix.index(*map(list(axes).count, range(reference.shape[1])))
    values = single.tabulate(len(axes), reference)[derivative]
    if orientations is not None and not single.dof_transformations_are_permutations:
        for orientation in np.unique(orientations).tolist():
            transform, chosen = np.eye(single.dim), orientations == orientation
            single.T_apply(transform.reshape(-1), single.dim, orientation)
            values[chosen] = transform @ values[chosen]
    for block in range(step):
        table[:, block : step * values.shape[2] : step, block::step] = values.transpose(0, 2, 1)
    return table
