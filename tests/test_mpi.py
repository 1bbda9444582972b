"""Long runs under mpiexec, which need the cores to themselves."""

import pytest
from support import launch

# Three ranks on two cores take twice as long as two. They run the tests whose result turns on how
# a mesh is divided: with a rank in the middle, or with one that owns no cell.
DIVIDED = (
    "test_meshes.py or test_meshes_files or test_large_meshes or test_probes or test_saving "
    "or test_fields or test_periodic or test_flow or everything_together "
    "or (jumps_keep_mass and triangle) or test_a_front_meets"
)


@pytest.mark.parametrize(("ranks", "names"), [(2, ""), (3, DIVIDED)], ids=["2", "3"])
def test_marked_tests_pass_on_several_ranks(ranks, names):
    options = ["-x", "-q", "-m", "parallel and not slow", "-k", names, "-p", "no:cacheprovider"]
    run = launch.python("-m", "pytest", *options, ranks=ranks)
    assert run.returncode == 0, run.stdout[-6000:] + run.stderr[-3000:]


def test_a_loop_of_solves_holds_its_memory():
    script = """
import resource, sys
sys.path.insert(0, "tests")
import fracdolfinx as fd
from support import references as ref
V = ref.square(40)
problem = fd.FractionalProblem(*ref.forms(V), u0=ref.disc, bcs=[ref.fixed_boundary(V)], order=0.5)
peaks = []
for index in range(200):
    solution = problem.solve((0.1, 1), tol=1e-3)
    solution.probe([[0.5, 0.5]], [0, 1])
    if index % 2:
        solution.close()
    peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
assert peaks[-1] - peaks[30] < 4000, peaks[::10]  # kB; each solve holds about 1000
"""
    run = launch.python("-c", script, ranks=2)
    assert run.returncode == 0, run.stderr
