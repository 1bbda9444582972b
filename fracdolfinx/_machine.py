"""The memory that this process may use."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI


def memory_of(comm: MPI.Comm) -> float:
    """Collective. The bytes of all ranks together, if each has what the poorest has."""
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    own = usable_memory() / machine.size
    machine.Free()
    return float(comm.size * comm.allreduce(own, MPI.MIN))


def usable_memory(root: Path = Path("/")) -> int:
    """The machine's bytes, or fewer if a control group limits them, as under Slurm or Docker."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for file in _limit_files(root):
        with suppress(OSError, ValueError):  # a group without a limit has no file, or says "max"
            limits.append(int(file.read_text()))
    return min(limits)


def _limit_files(root: Path) -> Iterator[Path]:
    """Those of this process's groups, and of all above them, whose limits hold too.

    A container may be told its group's path on the host, yet see that group as the top one.
    """
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:  # only Linux has control groups
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if not controllers:  # version 2
            mount, name = root / "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):
            mount, name = root / "sys/fs/cgroup/memory", "memory.limit_in_bytes"
        else:
            continue
        group = Path(path.lstrip("/"))
        yield from (mount / folder / name for folder in (group, *group.parents))
