"""Hold the estimates of the mesh's error against the true errors, on random sites."""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

from benchmarks.random_sites.campaign import Verdict, judge
from fracdolfinx._adaptivity.trial import MESH_TOL


def _describe(verdict: Verdict) -> str:
    name = max(verdict.errors, key=verdict.errors.__getitem__)
    found = f"{verdict.error:.1%} in {name}, estimated at {verdict.estimate:.1%}"
    kind = "announced miss" if verdict.is_missed else "beyond mesh_tol"
    return f"- {kind}: seed {verdict.seed}, {found}; the reference's own is {verdict.doubt:.2%}"


def main() -> int:
    """Return 1 if a site is off by twice mesh_tol, and does not say so."""
    parser = argparse.ArgumentParser("python -m benchmarks.random_sites", description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--processes", type=int, default=2)
    arguments, verdicts = parser.parse_args(), []
    seeds = range(arguments.first, arguments.first + arguments.count)
    with ProcessPoolExecutor(arguments.processes, get_context("spawn")) as pool:
        for verdict in pool.map(judge, seeds):
            verdicts.append(verdict)
            if verdict.is_missed or verdict.error > MESH_TOL:
                print(_describe(verdict), flush=True)
    met = [verdict for verdict in verdicts if not verdict.is_missed]
    errors = np.array([verdict.error for verdict in met])
    ratios = np.array([verdict.estimate for verdict in met]) / errors
    rows = {
        "sites": len(verdicts),
        "with status 3": len(verdicts) - len(met),
        "with status 0, beyond mesh_tol": np.sum(errors > MESH_TOL),
        "with status 0, beyond twice mesh_tol": np.sum(errors > 2 * MESH_TOL),
        "their true error: median, largest": f"{np.median(errors):.2%}, {errors.max():.2%}",
        "estimate over true error: least, median, largest": ", ".join(
            f"{ratio:.2g}" for ratio in np.quantile(ratios, [0, 0.5, 1])
        ),
        "the references' own estimates: median, largest": ", ".join(
            f"{doubt:.2%}" for doubt in np.quantile([v.doubt for v in verdicts], [0.5, 1])
        ),
        "unknowns: median, largest": ", ".join(
            f"{size:,.0f}" for size in np.quantile([v.unknowns for v in verdicts], [0.5, 1])
        ),
    }
    print(
        "\n| measure | result |\n|---|---|", *(f"| {k} | {v} |" for k, v in rows.items()), sep="\n"
    )
    return int(errors.max() > 2 * MESH_TOL)


if __name__ == "__main__":
    sys.exit(main())
