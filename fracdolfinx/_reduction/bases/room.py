"""How many basis vectors fit in the memory that this process may use."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from fracdolfinx._linear.unknowns import Unknowns
from fracdolfinx._machine import usable_memory


def vectors_that_fit(unknowns: Unknowns) -> int:
    """In half of the memory of the fullest machine."""
    machine = unknowns.comm.Split_type(MPI.COMM_TYPE_SHARED)
    bytes_per_vector = np.dtype(float).itemsize * max(machine.allreduce(unknowns.local_size), 1)
    machine.Free()
    return int(unknowns.comm.allreduce(usable_memory() // 2 // bytes_per_vector, MPI.MIN))
