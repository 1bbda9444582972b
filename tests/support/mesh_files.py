"""Small mesh files."""

from contextlib import contextmanager

import gmsh
import numpy as np
from mpi4py import MPI

from fracdolfinx._parallel import on_root

SQUARE = {1: (0, 0, 0), 2: (1, 0, 0), 3: (1, 1, 0), 4: (0, 1, 0)}


def write(path, content):
    data = content.encode() if isinstance(content, str) else content
    on_root(MPI.COMM_WORLD, lambda: path.write_bytes(data))
    return path


@contextmanager
def gmsh_session():
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        yield
    finally:
        gmsh.finalize()


def export(folder, script, parts=0, **options):
    """Have gmsh write a mesh. Return its path, and its size by gmsh's own quadrature."""
    source, target = write(folder / "source.geo", script), folder / "mesh.msh"

    def run():
        with gmsh_session():
            gmsh.open(str(source))
            for name, value in options.items():
                gmsh.option.setNumber(f"Mesh.{name}", value)
            dim = gmsh.model.getDimension()
            gmsh.model.mesh.generate(dim)
            total = 0.0
            for kind in gmsh.model.mesh.getElementTypes(dim):
                nodes, weights = gmsh.model.mesh.getIntegrationPoints(kind, "Gauss8")
                scale = gmsh.model.mesh.getJacobians(kind, nodes)[1]
                total += (abs(scale).reshape(-1, len(weights)) @ weights).sum()
            if parts:
                gmsh.model.mesh.partition(parts)
            gmsh.write(str(target))
            return total

    return target, on_root(MPI.COMM_WORLD, run)


def xdmf(x, topology, kind, tags=None):
    """An XDMF file with its data inside, laid out as meshio does."""

    def item(values):
        shape, text = " ".join(map(str, np.shape(values))), " ".join(map(str, np.ravel(values)))
        return f'<DataItem Dimensions="{shape}" Format="XML">{text}</DataItem>'

    attributes = "".join(
        f'<Attribute Name="{name}" Center="Cell">{item(values)}</Attribute>'
        for name, values in (tags or {}).items()
    )
    return (
        f'<Xdmf><Domain><Grid Name="Grid"><Geometry GeometryType="XYZ">{item(x)}</Geometry>'
        f'<Topology TopologyType="{kind}">{item(topology)}</Topology>{attributes}'
        "</Grid></Domain></Xdmf>"
    )


CORNERS = list(SQUARE.values())
