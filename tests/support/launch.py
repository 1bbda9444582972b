"""Start Python in new processes, on one rank or several."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
# Where processes share a core, ranks that wait must sleep. Elsewhere that only slows them.
POLITE = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "50",
}


def python(*arguments, ranks=1, cwd=ROOT, timeout=600):
    """Run to the end and return the CompletedProcess. A hang ends at the timeout."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    shares_cores = ranks > 2 or "PYTEST_XDIST_WORKER" in os.environ
    settings = {"PYTHONPATH": str(ROOT), "MPIEXEC_TIMEOUT": str(timeout)}
    return subprocess.run(
        [*launcher, sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | settings | (POLITE if shares_cores else {}),
        capture_output=True,
        text=True,
        timeout=timeout + 10,
        check=False,
    )
