"""Bases and factors keep to the memory that a control group allows. The files are mocks."""

import os

import pytest
from support import references as ref

import fracdolfinx as fd
from fracdolfinx import _machine
from fracdolfinx._linear import shifted
from fracdolfinx._reduction.bases import room

PHYSICAL = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
V1, UNLIMITED = "memory.limit_in_bytes", 9223372036854771712
MACHINES = {
    "no groups": (None, {}, PHYSICAL),
    "version 2 without a limit": ("0::/user.slice", {"user.slice/memory.max": "max"}, PHYSICAL),
    "Docker, version 2": ("0::/", {"memory.max": 5000}, 5000),
    "Slurm, version 2": (
        "0::/slurm/job_7/step_0/task_0",
        {
            "slurm/job_7/memory.max": 3000,
            "slurm/job_7/step_0/memory.max": 4000,
            "slurm/job_7/step_0/task_0/memory.max": "max",
            "slurm/job_8/memory.max": 1,
        },
        3000,
    ),
    "version 1 without a limit": ("4:memory:/", {f"memory/{V1}": UNLIMITED}, PHYSICAL),
    "Docker, version 1": ("5:pids:/docker/a:b\n4:memory:/docker/a:b", {f"memory/{V1}": 6000}, 6000),
    "Slurm, both versions": (
        "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n0::/system.slice",
        {
            f"memory/other/{V1}": 1,
            f"memory/slurm/job_7/{V1}": 2000,
            f"memory/slurm/job_7/step_0/{V1}": UNLIMITED,
        },
        2000,
    ),
}


@pytest.mark.parametrize(("groups", "files", "expected"), MACHINES.values(), ids=MACHINES)
def test_the_least_limit_holds(tmp_path, groups, files, expected):
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert _machine.usable_memory(tmp_path) == expected


@pytest.mark.parallel
def test_a_basis_stops_at_half_of_the_memory(monkeypatch):
    monkeypatch.setattr(room, "usable_memory", lambda: 2 * 10 * 169 * 8)  # for ten vectors
    problem = fd.FractionalProblem(*ref.forms(ref.square(12)), u0=ref.disc, order=0.5)
    with pytest.warns(fd.AccuracyWarning, match="cannot grow further"):
        assert 10 <= problem.solve((1e-4, 1)).basis_size < 15  # it grows by rounds


@pytest.mark.parallel
def test_the_factors_of_the_shifts_are_not_all_kept_if_they_do_not_fit(monkeypatch):
    solve, kept = shifted.ShiftedSolvers.solve, []

    def counting(self, *arguments):
        found = solve(self, *arguments)
        kept.append(sum(solver.bytes_of_factors > 0 for solver in self._solvers.values()))
        return found

    def probed():
        kept.clear()
        problem = fd.FractionalProblem(*ref.forms(ref.square(72)), u0=ref.disc, order=1)
        return problem.solve((1e-4, 1), tol=1e-7).probe([(0.5, 0.4)], [1e-3, 1e-2, 0.1])

    monkeypatch.setattr(shifted.ShiftedSolvers, "solve", counting)
    with_room = probed()
    assert max(kept) > 1
    monkeypatch.setattr(shifted, "memory_of", lambda comm: 1.0)
    assert probed() == pytest.approx(with_room, rel=1e-6)
    assert max(kept) == 1
