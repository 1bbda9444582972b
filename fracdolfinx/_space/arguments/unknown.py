"""The symbol for u in the formulas of a transport equation."""

from __future__ import annotations

from typing import Any

from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from fracdolfinx._space.arguments.snapshot import variables_of


class Unknown(fem.Function):
    """Stands for the concentration in a :class:`Transport`'s ``sorbed`` and ``source``.

    It may stand in a scalar form for ``solution.functional`` too.

    Args:
        mesh: That of the Transport.
        species: In a :class:`Chain`, the name of a species. By default it is the equation's own.

    Example:
        >>> line = fd.meshes.interval(1.0, 4)
        >>> u = fd.forms.Unknown(line)
        >>> box = fd.forms.Transport(line, diffusion=1.0, source=-(u**2))
        >>> solution = box.problem(u0=1, order=1).solve((1, 3))
        >>> solution.functional(u**2 * ufl.dx, [1, 3]).round(4)
        array([0.25  , 0.0625])
    """

    def __init__(self, mesh: MeshData | Mesh, species: str | None = None) -> None:
        domain = mesh.mesh if isinstance(mesh, MeshData) else mesh
        super().__init__(fem.functionspace(domain, ("Lagrange", 1)), name=species or "u")
        self.species = species


def unknowns_in(item: Any) -> list[Unknown]:
    """Those of a form, an expression or a load, or of a list of those."""
    return [variable for variable in variables_of(item) if isinstance(variable, Unknown)]
