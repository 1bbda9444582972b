"""The command line of a campaign that judges one random problem for each seed."""

import argparse
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import TypeVar

Verdict = TypeVar("Verdict")


def judged(
    judge: Callable[[int], Verdict], name: str, description: str | None, count: int, first: int
) -> Iterator[Verdict]:
    """In the order of the seeds. ``count`` and ``first`` are the defaults of their options."""
    parser = argparse.ArgumentParser(f"python -m benchmarks.{name}", description=description)
    parser.add_argument("--count", type=int, default=count)
    parser.add_argument("--first", type=int, default=first, help="the first seed")
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    with ProcessPoolExecutor(arguments.processes, get_context("spawn")) as pool:
        yield from pool.map(judge, range(arguments.first, arguments.first + arguments.count))
