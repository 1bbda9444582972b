import atexit
import functools
import gc
import importlib.metadata
import os
import shutil
import tempfile
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from support import compiler
from support.gmsh_process import forked_gmsh, fresh_gmsh  # noqa: F401

# Workers, ranks and other new processes inherit these settings.
if "FRACDOLFINX_TEST_COMPILER" not in os.environ:
    os.environ["FRACDOLFINX_TEST_COMPILER"] = settings = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, settings)
    os.environ.update(compiler.quick_settings(Path(settings)))

SHARED = Path(__file__).resolve().parents[2] / "shared"

# For each form that it compiles, setuptools reads the entry points of all packages again, which
# takes a third of the time. They do not change during the tests.
importlib.metadata.entry_points = functools.cache(importlib.metadata.entry_points)
compiler.keep_loaded_kernels()


def pytest_collection_finish():
    """The libraries and the tests never become garbage, so the collector need not visit them."""
    gc.freeze()


@pytest.fixture
def comm():
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.fixture
def shared():
    """The folder of other people's data, beside the checkout."""
    if not (SHARED / "data").is_dir():
        pytest.skip("needs the public data sets in ../shared/data")
    return SHARED


@pytest.fixture
def folder(comm):
    """One empty folder that all ranks see."""
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path)


@pytest.fixture
def cycles(caplog):
    """A function that lists the iterations of each linear solve so far, as the log has them."""
    caplog.set_level("DEBUG", "fracdolfinx")
    return lambda: [record.iterations for record in caplog.records if hasattr(record, "iterations")]
