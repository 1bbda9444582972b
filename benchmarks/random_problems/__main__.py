"""Count the silent misses and false warnings among random problems."""

import argparse
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.random_problems.trial import Outcome, trial
from fracdolfinx import SolveError


def _describe(outcome: Outcome, verdict: str) -> str:
    line = f"- {verdict}: seed {outcome.seed}, tol {outcome.tol:.1e}, {outcome.error:.2g} × tol"
    return f"{line} ({', '.join(outcome.features)}) {''.join(outcome.warnings[:1])}"


def main() -> int:
    """Return 1 if there is a silent miss."""
    parser = argparse.ArgumentParser("python -m benchmarks.random_problems", description=__doc__)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--steps", action="store_true", help="solve by time steps")
    arguments, outcomes = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(arguments.first, arguments.first + arguments.count):
            try:
                outcomes.append(outcome := trial(seed, Path(folder), by_steps=arguments.steps))
            except (SolveError, ValueError) as error:
                print(f"- stopped with an error: seed {seed}: {error}", flush=True)
                continue
            if outcome.is_silent_miss:
                print(_describe(outcome, "silent miss"), flush=True)
            elif outcome.warnings:
                kind = "false warning" if outcome.is_false_warning else "announced miss"
                print(_describe(outcome, kind), flush=True)
    print("\n| problems | count | silent misses | announced misses | false warnings | refused |")
    print("|---|---|---|---|---|---|")
    for name, is_stretched in ("all but the next", False), ("a new memory after loading", True):
        group = [outcome for outcome in outcomes if outcome.is_stretched == is_stretched]
        silent, false = sum(o.is_silent_miss for o in group), sum(o.is_false_warning for o in group)
        announced = sum(o.error > 1 and not o.is_silent_miss for o in group)
        refused = sum(o.is_refused for o in group)
        print(f"| {name} | {len(group)} | {silent} | {announced} | {false} | {refused} |")
    quiet = [outcome.silent_error for outcome in outcomes if not outcome.is_refused]
    print(
        f"\nUnannounced errors over tol: median {np.median(quiet):.2g}, largest {max(quiet):.2g}."
    )
    counts = Counter(feature for outcome in outcomes for feature in set(outcome.features))
    print("Features:", ", ".join(f"{name} {count}" for name, count in counts.most_common()))
    return int(any(outcome.is_silent_miss for outcome in outcomes))


if __name__ == "__main__":
    sys.exit(main())
