"""Zones on an interval and on a radial line."""

import numpy as np
import pytest
from support.cases import columns, write
from support.commands import cli
from support.meshes import size_of

import fracdolfinx as fd


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(4))
def test_each_zone_has_its_exact_length(seed):
    random = np.random.default_rng(seed)
    zones = {f"z{n}": np.sort(random.uniform(1, 9, 2)) for n in range(4)}
    zones |= {"thin": [3, 3.001], "first": [1, 1.1 + 0.1], "second": [1.2, 9]}
    line = (
        fd.meshes.radial_line((1, 9), 12, zones=zones)
        if seed % 2
        else fd.meshes.interval(9, 12, zones=zones)
    )
    for data in (line, fd.meshes.refine(line)):
        for name, (low, high) in zones.items():
            assert size_of(data, name) == pytest.approx(high - low, rel=1e-9)
        assert size_of(data, "all", 1) == pytest.approx(9 - seed % 2)
    assert np.ptp(line.mesh.geometry.x[line.mesh.geometry.dofmaps[0], 0], axis=1).min() > 1e-4


def test_diffusion_through_zones_in_series(folder, comm):
    text = """
        [parameters]
        joint = 0.37
        [mesh]
        shape = "interval"
        size = 1
        cells = 5
        zones = { sand = [0, "joint"], clay = ["joint", 1] }
        [equation]
        order = 1
        diffusion = { regions = { sand = 10, clay = 1 } }
        [[boundary]]
        on = "left"
        value = 1
        [[boundary]]
        on = "right"
        value = 0
        [output]
        times = [100]
        probes.joint = 0.37
        plots = false
        report = false
    """
    assert cli("run", write(comm, folder / "case.toml", text), "--out", folder / "out") == 0
    assert columns(folder / "out/probes.csv")["joint"] == pytest.approx(0.63 / (0.037 + 0.63))


@pytest.mark.parametrize(
    ("zones", "message"),
    [
        ({"a": [0.5, 1.5]}, "0 <= from < to <= 1"),
        ({"a": [0.5, 0.5]}, "from < to"),
        ({"a": [0.5]}, "a list of 2 numbers"),
        ({"top": [0, 0.5]}, "an end of the line is called 'top'"),
    ],
)
def test_a_mistake_in_a_zone_is_named(zones, message):
    with pytest.raises(ValueError, match=message):
        fd.meshes.interval(1, 4, zones=zones)
