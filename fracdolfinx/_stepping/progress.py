"""Tell how far the steps have come: to the log, or else on a terminal."""

from __future__ import annotations

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from mpi4py import MPI

_log = logging.getLogger(__name__)

_QUIET_SECONDS = 2.0  # a shorter pass shows nothing


@contextmanager
def progress_of(name: str, last: float, comm: MPI.Comm) -> Iterator[Callable[[float], None]]:
    """It gives a function that takes each time that a pass reaches."""
    is_shown = comm.rank == 0 and sys.stderr.isatty() and not _log.isEnabledFor(logging.INFO)
    began, steps, show = time.perf_counter(), 0, None

    def report(t: float) -> None:
        nonlocal steps, show
        steps += 1
        _log.info(text := f"{name}, t = {t:.3g} of {last:.3g} after {steps} steps")
        if is_shown and time.perf_counter() - began > _QUIET_SECONDS:
            show = show or stack.enter_context(_status_line())
            show(text)

    with ExitStack() as stack:
        yield report


@contextmanager
def _status_line() -> Iterator[Callable[[str], None]]:
    from rich.console import Console

    with Console(stderr=True).status("") as status:
        yield status.update
