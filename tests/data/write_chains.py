"""How chain_version_2.h5 and chain_version_3.h5 were made, each by its own release:

    mpiexec -n 2 python write_chains.py PATH

Those files test the promise that old files load, so they are never written anew. Each holds a
synthetic chain of two species. That of version 3 has trapping.
"""

import sys

import fracdolfinx as fd
from fracdolfinx.forms import Chain, Species, Transport


def solution(*, trapping):
    line = fd.meshes.interval(1.0, 6)
    parent, daughter = (Transport(line, capacity=R, diffusion=0.1) for R in (2.0, 1.0))
    chain = Chain([Species("A", parent, decay=0.5), Species("B", daughter, decay=0.1, parent="A")])
    stated = {"trapping": True} if trapping else {}
    problem = chain.problem(u0={"A": fd.PointMass([0.3])}, order=0.7, **stated)
    return problem.solve((0.1, 10), tol=1e-5)


if __name__ == "__main__":
    solution(trapping=hasattr(fd.FractionalSolution, "total")).save(sys.argv[1], note="synthetic")
