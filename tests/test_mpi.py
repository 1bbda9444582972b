"""Run every test marked ``parallel`` again under mpiexec."""

import launch
import pytest


@pytest.mark.parametrize("ranks", [2, 3])
def test_marked_tests_pass_on_several_ranks(ranks):
    run = launch.python(
        "-m", "pytest", "-x", "-q", "-m", "parallel", "-p", "no:cacheprovider", ranks=ranks
    )
    assert run.returncode == 0, run.stdout[-6000:] + run.stderr[-3000:]
