"""gmsh in a fork of the tests' process, which has loaded it, and not in a new Python.

The script and its files are the same. A new Python takes 0.4 s to load NumPy and gmsh, which is far
longer than the tests' meshes take.
"""

import os
import runpy
import subprocess
import sys
import tempfile
import warnings
from types import SimpleNamespace

import gmsh  # noqa: F401  (the forks inherit it)
import pytest
from mpi4py import MPI


@pytest.fixture(autouse=True)
def forked_gmsh(monkeypatch):
    """Only on one rank: under mpiexec, a fork leaves the ranks waiting."""
    if MPI.COMM_WORLD.size == 1:
        monkeypatch.setattr("fracdolfinx.meshes._formats.gmsh.subprocess", _FORKING)


@pytest.fixture
def fresh_gmsh(forked_gmsh, monkeypatch):
    """For the tests of how gmsh's process starts and ends."""
    monkeypatch.setattr("fracdolfinx.meshes._formats.gmsh.subprocess", subprocess)


def _run(command, **_):
    _python, _safe_path, *arguments = map(str, command)
    # Python warns of MPI's threads, which the fork does not use.
    with tempfile.TemporaryFile() as said, warnings.catch_warnings(action="ignore"):
        if not (child := os.fork()):
            try:
                sys.argv = arguments
                runpy.run_path(arguments[0], run_name="__main__")
                os._exit(0)
            except BaseException as error:
                os.write(said.fileno(), str(error).encode())
            finally:
                os._exit(1)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        said.seek(0)
        return subprocess.CompletedProcess(command, status, b"", said.read())


_FORKING = SimpleNamespace(run=_run, DEVNULL=subprocess.DEVNULL)
