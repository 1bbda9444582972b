"""Run the benchmarks, and write their table, data and plot. Use a quiet machine."""

import argparse
import sys
import time
from pathlib import Path

from benchmarks import accuracy, chains, comparison, many_ranks, real_work, report, sections
from benchmarks.rows import Row
from benchmarks.runner import ROOT, Runner, Unfinished, python

_SECTIONS = {
    section.__name__: section
    for section in (
        *(sections.square, sections.scaling, sections.raised_order, sections.cube),
        *(sections.two_ranks, sections.hard_solids),
        *(real_work.stepping, real_work.seven_digits, real_work.modflow, real_work.commands),
        *(accuracy.hard_inputs, accuracy.starters, accuracy.public_models, accuracy.tvd),
        *(comparison.peers, comparison.l1, comparison.pycaputo),
        *(sections.contrast, sections.advection, sections.table, sections.loop),
        *(sections.terms, sections.stages, sections.signals, sections.twenty_years),
        *(sections.choice, sections.manufactured, chains.chains),
        *(sections.largest, many_ranks.weak_scaling, many_ranks.balance),
    )
}
# These print tables of their own. The values are their arguments in a quick run.
_SCRIPTS = {
    "kernel": (),
    "derivatives": ("--unknowns", "2500"),
    "fitting": ("--sets", "3", "--unknowns", "2500"),
    "random_problems": ("--count", "10"),
    "random_nonlinear": ("--count", "2"),
    "random_sites": ("--count", "2"),
    "random_models": ("--count", "1"),
}
_SCRIPT_LIMIT = 5400  # seconds; the random problems take about half an hour


def _arguments() -> argparse.Namespace:
    names = [*_SECTIONS, *_SCRIPTS]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"by default, all of: {', '.join(names)}")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to try the suite")
    parser.add_argument("--out", type=Path, help="by default results/bench, or its folder quick")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.sections if name not in names]:
        parser.error(f"there is no section {unknown[0]!r}; choose from {', '.join(names)}")
    arguments.sections = list(dict.fromkeys(arguments.sections or names))
    arguments.out = arguments.out or ROOT / "results/bench" / ("quick" if arguments.quick else "")
    return arguments


def main() -> int:
    """Return 1 if a section could not finish. A missed target is a result, not a failure."""
    arguments, status = _arguments(), 0
    run = Runner(quick=arguments.quick)
    rows: list[Row] = []
    texts: dict[str, str] = {}
    for name in arguments.sections:
        start = time.perf_counter()
        try:
            if name in _SCRIPTS:
                options = _SCRIPTS[name] if run.quick else ()
                texts[name] = python("-m", f"benchmarks.{name}", *options, limit=_SCRIPT_LIMIT)
            else:
                for row in _SECTIONS[name](run):
                    rows.append(row)  # one by one, so that a later failure loses none
        except Unfinished as error:
            rows.append(Row(f"section {name}", "", "no result", False, str(error)))
            status = 1
        report.write(arguments.out, rows, run.records, texts, quick=run.quick)
        print(f"{name} took {time.perf_counter() - start:.0f} s", file=sys.stderr, flush=True)
    print(report.table(rows), *texts.values(), f"Written to {arguments.out}", sep="\n\n")
    return status


if __name__ == "__main__":
    sys.exit(main())
