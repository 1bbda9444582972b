"""Keep the ranks together when only some of them fail."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, TypeVar

import numpy as np

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")
Request = TypeVar("Request")
Response = TypeVar("Response")


@contextmanager
def failing_together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any. The block must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    failures = [] if comm.size == 1 else comm.allgather(_sendable(failure))
    for found in (failure, *failures):
        if found is not None:
            raise found


def on_root(comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run ``task`` on rank 0, and give its result or its error to every rank."""
    with failing_together(comm):
        result = task() if comm.rank == 0 else None
    return comm.bcast(result) if comm.size > 1 else result  # type: ignore[return-value]


def led_by_root(
    comm: MPI.Comm,
    respond: Callable[[Request], Response],
    task: Callable[[Callable[[Request], Response]], T],
    handled: tuple[type[Exception], ...] = (),
) -> T:
    """Run ``task`` on rank 0 alone, so that no rounding can make the ranks take different steps.

    All ranks ``respond`` to what it asks. An error in that must arise on all of them. It ends the
    call, unless it is one that is ``handled`` by the task.
    """
    have_left = False

    def ask(request: Request) -> Response:
        nonlocal have_left
        try:
            return respond(comm.bcast(request))
        except Exception as error:
            have_left = not isinstance(error, handled)
            raise

    outcome: list[T] = []
    failure: Exception | None = None
    if comm.rank == 0:
        try:
            outcome.append(task(ask))
        except Exception as error:
            if have_left:
                raise
            failure = error
        comm.bcast(None)
    else:
        while (request := comm.bcast(None)) is not None:
            with suppress(*handled):
                respond(request)

    def result() -> T:
        if failure is not None:
            raise failure
        return outcome[0]

    return on_root(comm, result)


def _sendable(error: Exception | None) -> Exception | None:
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error


def share_of(total: int, comm: MPI.Comm) -> slice:
    """This rank's part of so many rows."""
    return slice(total * comm.rank // comm.size, total * (comm.rank + 1) // comm.size)


def fetch(comm: MPI.Comm, rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Some rows of an array, of which each rank holds ``rows``, numbered on from rank to rank."""
    if comm.size == 1:
        return rows[wanted]
    ends = np.cumsum(comm.allgather(len(rows)))
    distinct, places = np.unique(wanted, return_inverse=True)
    requests = comm.alltoall(np.split(distinct, np.searchsorted(distinct, ends[:-1])))
    first = ends[comm.rank] - len(rows)
    return np.concatenate(comm.alltoall([rows[numbers - first] for numbers in requests]))[places]
