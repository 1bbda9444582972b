"""Meshes that no rank holds whole: grids, refinement, and XDMF that is read in shares."""

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx.io import XDMFFile
from mpi4py import MPI
from numpy.testing import assert_allclose
from support.cases import LAYERS, load, write
from support.commands import cli

import fracdolfinx as fd
from fracdolfinx._space.elements.cells import cell_numbers, owned_cells
from fracdolfinx._space.elements.quadrature import batches
from fracdolfinx.meshes._children import edge_ends
from fracdolfinx.meshes._groups import list_groups
from fracdolfinx.meshes._refine import split

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("ignore:.*overlap")]
GROUPS = 'Physical Surface("both <&>") = {1, 2}; Physical Point("corner") = {4};\n'
SOLID = """SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 2, 1}; Mesh.MeshSizeMin = 2;
Physical Volume("rock") = {1}; Physical Surface("side") = {2}; Physical Curve("screen") = {3};
"""


def moments_of(data, group, dim=None):
    """Its size and its first moments."""
    dim, entities = fd.meshes.locate(data, group, dim=dim)
    owned = entities[entities < data.mesh.topology.index_map(dim).size_local]
    parts = batches(data.mesh, 12, owned, dim)
    own = sum((np.append(b.measures.sum(), b.x @ b.measures) for b in parts), 0)
    return data.mesh.comm.allreduce(own)


def moments(data):
    return {
        group: moments_of(data, group.name or group.tag, group.dim) for group in list_groups(data)
    }


def assert_same_groups(new, old):
    new, old = moments(new), moments(old)
    assert new.keys() == old.keys()
    assert_allclose([new[key] for key in old], list(old.values()), rtol=1e-9, atol=1e-12)


def count(data):
    return data.mesh.topology.index_map(data.mesh.topology.dim).size_global


@pytest.fixture(params=["interval", "curved", "hexahedra", "plane", "solid"])
def source(request, comm, folder):
    """A case file's table, and its mesh."""
    write(comm, folder / "plane.geo", LAYERS + GROUPS)
    write(comm, folder / "solid.geo", SOLID)
    return {
        "interval": 'shape = "interval"\nsize = 2\ncells = 2',
        "curved": 'shape = "quarter_disk"\nsize = 1\ncells = 1\ngeometry_degree = 2',
        "hexahedra": 'shape = "box"\nsize = [1, 2, 3]\ncells = [2, 1, 1]\ncell_type = "hexahedron"',
    }.get(request.param, f'file = "{request.param}.geo"')


def case_of(comm, folder, table):
    return load(comm, folder, f"[mesh]\n{table}\n[equation]\norder = 1\n[output]\n")


def test_refining_keeps_the_domain_and_every_group(comm, folder, source):
    coarse, fine = (case_of(comm, folder, f"{source}\nrefine = {n}").mesh for n in (0, 2))
    assert count(fine) == count(coarse) * 4**coarse.mesh.topology.dim
    assert_same_groups(fine, coarse)
    assert_allclose(moments_of(fine, "all"), moments_of(coarse, "all"), rtol=1e-9)  # so no seam


def test_splitting_some_edges_leaves_no_seam_and_keeps_every_group(comm, folder, source):
    fine = coarse = case_of(comm, folder, source).mesh
    random = np.random.default_rng(comm.rank)
    for _ in range(3):
        shape = len(owned_cells(fine.mesh)), len(edge_ends(fine.mesh.basix_cell()))
        is_wanted = random.random(shape) < 0.1
        is_wanted[:1, 0] = True
        before, (fine, descent) = count(fine), split(fine, is_wanted)
        assert count(fine) > before == pytest.approx(comm.allreduce(descent.shares.sum()))
    assert_same_groups(fine, coarse)
    assert_allclose(moments_of(fine, "all"), moments_of(coarse, "all"), rtol=1e-9)


def test_a_converted_mesh_keeps_its_groups_and_their_names(comm, folder, source):
    case = case_of(comm, folder, source)
    assert cli("convert", case.path, folder / "mesh.xdmf") == 0
    converted = fd.meshes.read(folder / "mesh.xdmf")
    assert converted.mesh.geometry.dim == case.mesh.mesh.geometry.dim
    assert_same_groups(converted, case.mesh)
    assert cli("convert", case.path, folder / "mesh.xdmf") == 2
    with XDMFFile(comm, folder / "mesh.xdmf", "r") as file:
        assert file.read_topology_data().shape[1] == converted.mesh.geometry.dofmaps[0].shape[1]


@pytest.mark.parametrize("kind", ["interval", "triangle", "quadrilateral"])
def test_a_grid_has_the_cells_of_dolfinx_in_their_order(kind):
    if kind == "interval":
        ours, theirs = fd.meshes.interval(1, 7), dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 7)
    else:
        ours = fd.meshes.rectangle((1, 1), (4, 3), kind)
        theirs = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 3, dolfinx.mesh.CellType[kind])
    mine, all_cells = (m.geometry.x[m.geometry.dofmaps[0]] for m in (ours.mesh, theirs))
    numbers = cell_numbers(ours.mesh)
    assert_allclose(mine[: len(numbers)], all_cells[np.argsort(cell_numbers(theirs))][numbers])


def test_a_form_compiled_for_dolfinx_serves_a_refined_mesh():
    ours = fd.meshes.refine(fd.meshes.rectangle((1, 1), (2, 2))).mesh
    theirs = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
    assert (1 * ufl.dx(ours)).signature() == (1 * ufl.dx(theirs)).signature()


def test_each_rank_reads_its_share_of_a_large_file(comm, folder, monkeypatch):
    import h5py

    monkeypatch.setattr("fracdolfinx.meshes._formats.xdmf_shares.LARGE", 2000)
    grid = fd.meshes.rectangle((2, 1), (45, 23))
    with XDMFFile(comm, folder / "large.xdmf", "w") as file:
        file.write_mesh(grid.mesh)
        file.write_meshtags(grid.facet_tags, grid.mesh.geometry)
    rows, read = [], h5py.Dataset.__getitem__

    def recorded(*arguments):
        rows.append(len(values := read(*arguments)))
        return values

    monkeypatch.setattr(h5py.Dataset, "__getitem__", recorded)
    data = fd.meshes.read(folder / "large.xdmf")
    assert 0 < max(rows) <= count(grid) / comm.size + 1
    assert_allclose(moments(data)["", 1, 2], [1, 2, 0.5])


def test_what_refine_and_a_converted_file_refuse(comm, folder):
    case = case_of(comm, folder, 'shape = "rectangle"\nsize = [1, 1]\ncells = [3, 3]')
    for times in (0.0, None, -1, 99):
        with pytest.raises(ValueError, match="whole number from 0"):
            fd.meshes.refine(case.mesh, times)
    with pytest.raises(TypeError, match="plain mesh"):
        fd.meshes.refine(case.mesh.mesh)
    path = folder / "mesh.xdmf"
    assert cli("convert", case.path, path, "--refine", "-1") == 2
    assert cli("convert", case.path, path) == 0
    with pytest.raises(ValueError, match="leave out facet_file"):
        fd.meshes.read(path, facet_file=path)
