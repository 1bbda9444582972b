"""Pictures: the numbers behind the pixels and lines, and labels that stay text."""

import io

import numpy as np
import pytest
from dolfinx import mesh
from matplotlib.figure import Figure
from support.spaces import function, one_cell, parallel, polynomial, unit_mesh

import fracdolfinx as fd

ODD_LABELS = ["_hidden", r"$\nonsense{$ 5% & <b>"]


def pixels(ax):
    """The centres of a map's pixels along its two axes, and their values."""
    (image,) = ax.images
    values = image.get_array().filled(np.nan)
    left, right, bottom, top = image.get_extent()
    across = np.linspace(left, right, 2 * values.shape[1] + 1)[1::2]
    up = np.linspace(bottom, top, 2 * values.shape[0] + 1)[1::2]
    return *np.meshgrid(across, up), values


def drawn(comm, *arguments):
    """The axes of a field's figure on rank 0, and none elsewhere."""
    figure = fd.plot.field(*arguments)
    assert (figure is None) == (comm.rank > 0)
    return figure.axes if figure else []


@pytest.mark.parallel
def test_breakthrough_sorts_times_and_keeps_labels_plain(comm):
    figure = fd.plot.breakthrough([2, 1, 3], [[20, 2], [10, 1], [30, 3]], ODD_LABELS)
    assert (figure is None) == (comm.rank > 0)
    if figure:
        (ax,) = figure.axes
        assert ax.lines[0].get_xydata().tolist() == [[1, 10], [2, 20], [3, 30]]
        assert [text.get_text() for text in ax.get_legend().get_texts()] == ODD_LABELS
        figure.savefig(io.BytesIO())


def test_breakthrough_adds_to_given_axes():
    ax = Figure().add_subplot(xlabel="days")
    ax.plot([1], [1], "o", label="measured")
    fd.plot.breakthrough([1, 2], [3, 4], "_first", ax=ax)
    assert fd.plot.breakthrough([1, 2], [5, 6], ["second"], ax=ax) is ax.figure
    texts = {text.get_text() for text in ax.get_legend().get_texts()}
    assert (texts, ax.get_xlabel()) == ({"measured", "_first", "second"}, "days")


@pytest.mark.filterwarnings("error")
def test_log_axes_leave_out_zeros_and_rounding():
    (ax,) = fd.plot.breakthrough([0, 1, 2, 3, 4], [1, -1e-9, 1e-40, 2, 1], log=True).axes
    assert np.isnan(ax.lines[0].get_ydata()).tolist() == [True, True, False, False, False]
    assert (ax.get_xscale(), ax.get_ylim()[0]) == ("log", pytest.approx(2e-10))
    fd.plot.breakthrough([0, 1], [0, 0], log=True).savefig(io.BytesIO())


def test_bad_input(comm):
    line, square = (
        function(unit_mesh(comm, c), ("P", 1), polynomial(1)) for c in ("interval", "triangle")
    )
    with pytest.raises(ValueError, match=r"shape \(3,\)"):
        fd.plot.breakthrough([1, 2], [1, 2, 3])
    with pytest.raises(ValueError, match="one label for each curve"):
        fd.plot.breakthrough([1, 2], [1, 2], ["a", "b"])
    with pytest.raises(TypeError, match=r"such as solution\(t\)"):
        fd.plot.field(np.ones(3))
    for functions in ([], [line, square]):
        with pytest.raises(ValueError, match="one dimension"):
            fd.plot.field(functions)
    with pytest.raises(ValueError, match="at most 48"):
        fd.plot.field([square] * 49)


@pytest.mark.parallel
def test_profiles_show_high_degrees_and_jumps(comm):
    domain = unit_mesh(comm, "interval")
    steps = function(domain, ("DG", 0), lambda x: np.floor(4 * x[0]) % 2)
    for ax in drawn(comm, [function(domain, ("P", 4), polynomial(4)), steps], ODD_LABELS):
        x, values = ax.lines[0].get_data()
        assert np.allclose(values, (0.3 + x) ** 4)
        assert -1e-15 <= np.diff(x).min() <= np.diff(x).max() < 1e-3
        x, values = ax.lines[1].get_data()
        jumps = np.flatnonzero(np.abs(np.diff(values)) > 1e-9)
        assert np.allclose([x[jumps], x[jumps + 1]], [0.25, 0.5, 0.75])
        assert [text.get_text() for text in ax.get_legend().get_texts()] == ODD_LABELS


@pytest.mark.parallel
def test_a_long_profile_is_thinned_but_keeps_a_spike(comm):
    domain = mesh.create_unit_interval(comm, 50_000)
    u = function(domain, ("P", 1), lambda x: x[0] + 5 * (np.abs(x[0] - 0.31234) < 1e-6))
    for ax in drawn(comm, u):
        x, values = ax.lines[0].get_data()
        assert len(x) <= 32_000
        assert (x[0], x[-1], values.max()) == pytest.approx((0, 1, 5.31234))


@pytest.mark.parametrize("cell", [parallel("triangle"), "quadrilateral"])
def test_maps_show_high_degrees(comm, cell):
    for ax in drawn(comm, function(unit_mesh(comm, cell), ("P", 3), polynomial(3))):
        x, y, values = pixels(ax)
        assert np.allclose(values, polynomial(3)([x, y, 0]), rtol=0, atol=5e-4)


def test_cells_smaller_than_a_pixel(comm):
    u = function(mesh.create_unit_square(comm, 900, 101), ("P", 1), polynomial(1))
    for ax in drawn(comm, u):
        x, y, values = pixels(ax)
        assert np.allclose(values, polynomial(1)([x, y, 0]), rtol=0, atol=1e-10)


@pytest.mark.parallel
def test_a_curved_edge_and_ranks_without_cells(comm):
    def bulging(x):
        return x * (1 + 0.8 * x[:, ::-1])

    u = function(one_cell(comm, "triangle", 2, bulging), ("P", 2), polynomial(1))
    for ax in drawn(comm, u):
        x, y, values = pixels(ax)
        beyond = x + y - 1 - 0.4 * (1 - (x - y) ** 2)
        clear = np.abs(beyond) > 1e-3
        assert (np.isnan(values) == (beyond > 0))[clear].all()
        assert np.nanmax(np.abs(values - polynomial(1)([x, y, 0]))) < 1e-10


def test_components_and_jumps_on_maps(comm):
    u = function(
        unit_mesh(comm, "quadrilateral"), ("DG", 0, (2,)), lambda x: [x[1] > 0.5, 0 * x[0]]
    )
    if axes := drawn(comm, u, ODD_LABELS[1]):
        _, y, values = pixels(axes[0])
        assert np.allclose(values, y > 0.5)
        assert [ax.get_title() for ax in axes] == [f"{ODD_LABELS[1]} [{k}]" for k in (0, 1)]
        axes[0].figure.savefig(io.BytesIO(), dpi=30)


@pytest.mark.parametrize("cell", [parallel("tetrahedron"), "hexahedron", "prism", "pyramid"])
def test_slices(comm, cell):
    domain = unit_mesh(comm, cell) if cell.endswith("hedron") else one_cell(comm, cell)
    axes = drawn(comm, function(domain, ("P", 2), polynomial(2)))
    assert len(axes) in (0, 3)
    for ax in axes:
        normal, level = ax.get_title().split(" = ")
        across, up, values = pixels(ax)
        at = {ax.get_xlabel(): across, ax.get_ylabel(): up, normal: float(level) + 0 * up}
        x, y, z = (at[name] for name in "xyz")
        beyond = {"prism": x + y - 1, "pyramid": np.maximum(x, y) + z - 1}.get(cell, 0 * x - 1)
        assert (np.isnan(values) == (beyond > 0))[np.abs(beyond) > 1e-3].all()
        assert np.nanmax(np.abs(values - polynomial(2)([x, y, z]))) < 5e-3


def test_a_line_in_a_plane(comm):
    arc = one_cell(comm, "interval", 2, lambda x: np.hstack([x, x**2]))
    for ax in drawn(comm, function(arc, ("P", 2), lambda x: x[0])):
        x, y, values = pixels(ax)
        assert np.isfinite(values)[np.abs(y - x**2) < 1e-3].all()
        assert np.isnan(values)[np.abs(y - x**2) > 0.02].all()
        assert np.nanmax(np.abs(values - x)) < 0.01
