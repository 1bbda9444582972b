"""Messages, progress and the exit status, from one rank."""

from __future__ import annotations

import argparse
import gc
import importlib
import logging
import os
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from mpi4py import MPI

from fracdolfinx._errors import AccuracyWarning, InputError, InputTypeError, SolveError

FAILED, BAD_INPUT, INACCURATE, INTERRUPTED = 1, 2, 3, 130
_PATIENCE = 20.0  # seconds that a failed rank waits for the others to fail too


class Console(logging.Handler):
    """What a command tells its user. Only rank 0 prints.

    Attributes:
        comm: The ranks that run the command.
        warnings: Each distinct warning so far.
        is_inaccurate: Whether one of them was an AccuracyWarning.
        timings: The seconds that each step took.
    """

    def __init__(self, comm: MPI.Comm, *, quiet: bool = False) -> None:
        super().__init__(logging.INFO)
        self.comm, self._quiet = comm, quiet
        self.warnings: list[str] = []
        self.is_inaccurate = False
        self.timings: dict[str, float] = {}
        self._show_progress: Callable[[str], None] = lambda detail: None

    def say(self, text: str = "", *, even_if_quiet: bool = False) -> None:
        """Print a result."""
        if self.comm.rank == 0 and (even_if_quiet or not self._quiet):
            _write(text, sys.stdout)

    def table(self, rows: Iterable[Sequence[object]]) -> None:
        """Print rows in aligned columns."""
        cells = [[str(cell) for cell in row] for row in rows]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        for row in cells:
            self.say("  " + "  ".join(map(str.ljust, row, widths)).rstrip())

    def tables(self, by_title: Mapping[str, Iterable[Sequence[object]]]) -> None:
        for title, rows in by_title.items():
            self.say(f"{title}:")
            self.table(rows)
            self.say()

    def warn(self, message: Warning | str, *_: Any, **__: Any) -> None:
        """Print a warning, unless it has been printed before."""
        self.is_inaccurate |= isinstance(message, AccuracyWarning)
        if (text := str(message)) not in self.warnings:
            self.warnings.append(text)
            if self.comm.rank == 0:
                _write(f"warning: {text}", sys.stderr)

    @contextmanager
    def step(self, name: str) -> Iterator[None]:
        """Time a step. On a terminal, show it with what the package logs meanwhile."""
        start, outer = time.perf_counter(), self._show_progress
        with ExitStack() as stack:
            if self.comm.rank == 0 and not self._quiet and sys.stderr.isatty():
                self._show_progress = stack.enter_context(_spinner(name))
            try:
                yield
            finally:
                self._show_progress = outer
        self.timings[name] = self.timings.get(name, 0) + time.perf_counter() - start

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            self.warn(record.getMessage())
        else:
            self._show_progress(record.getMessage())


def supervise(arguments: argparse.Namespace) -> int:
    """Run a command, and turn whatever ends it into one message and an exit status."""
    comm = MPI.COMM_WORLD
    console, meeting = Console(comm, quiet=arguments.quiet), comm.Dup()
    try:
        with _listening(console):
            with console.step("setting up"):
                command = importlib.import_module(f"{__package__}.{arguments.command}")
            gc.enable()
            status = command.main(arguments, console) or 0
        if comm.allreduce(console.is_inaccurate, MPI.LOR) and not status:
            console.warn("the results are written, but are less accurate than was asked")
            status = INACCURATE
    except (Exception, KeyboardInterrupt) as error:
        status, message = _explained(error, with_traceback=arguments.traceback)
        is_shared = _all_arrive(meeting, 1.0 if status == INTERRUPTED else _PATIENCE)
        if comm.rank == 0 or not is_shared:
            _write(message, sys.stderr)
        if not is_shared:
            comm.Abort(status)
    meeting.Free()
    return status


@contextmanager
def _listening(console: Console) -> Iterator[None]:
    logger = logging.getLogger("fracdolfinx")
    with ExitStack() as restore:
        restore.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = console.warn
        restore.callback(logger.setLevel, logger.level)
        restore.callback(logger.removeHandler, console)
        logger.setLevel(logging.INFO)
        logger.addHandler(console)
        if threading.current_thread() is threading.main_thread():
            # A scheduler's request to stop then cleans up as Ctrl-C does.
            handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
            restore.callback(signal.signal, signal.SIGTERM, handler or signal.SIG_DFL)
        yield


def _explained(error: BaseException, *, with_traceback: bool) -> tuple[int, str]:
    trace = "".join(traceback.format_exception(error)) if with_traceback else ""
    if isinstance(error, KeyboardInterrupt):
        return INTERRUPTED, f"{trace}interrupted"
    if isinstance(error, InputError | InputTypeError | FileNotFoundError):
        return BAD_INPUT, f"{trace}error: {error}"
    if isinstance(error, ImportError | SolveError):
        return FAILED, f"{trace}error: {error}"
    if isinstance(error, MemoryError):
        return FAILED, f"{trace}error: out of memory; use fewer cells, or a lower degree"
    if isinstance(error, OSError):
        reason = os.strerror(error.errno) if error.errno else error
        return FAILED, f"{trace}error: {reason}{f': {error.filename}' if error.filename else ''}"
    advice = "" if with_traceback else " (--traceback shows where)"
    return FAILED, f"{trace}error: {type(error).__name__}: {error}{advice}"


def _all_arrive(comm: MPI.Comm, seconds: float) -> bool:
    request, deadline = comm.Ibarrier(), time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True


def _printable(text: str) -> str:
    """Names from files must not steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def _write(text: str, stream: Any) -> None:
    encoding = stream.encoding or "utf-8"
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # as in Python; PETSc would abort on it
    try:
        stream.write(_printable(text).encode(encoding, "backslashreplace").decode(encoding) + "\n")
        stream.flush()
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


@contextmanager
def _spinner(name: str) -> Iterator[Callable[[str], None]]:
    from rich import console, progress

    text = progress.TextColumn("{task.description}", markup=False)
    columns = progress.SpinnerColumn(), progress.TimeElapsedColumn(), text
    terminal = console.Console(stderr=True)
    with progress.Progress(*columns, console=terminal, transient=True) as display:
        task = display.add_task(name, total=None)
        yield lambda detail: display.update(task, description=_printable(f"{name}: {detail}"))
