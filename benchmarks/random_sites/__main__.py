"""Hold the estimates of the mesh's error against the true errors, on random sites."""

import sys

import numpy as np

from benchmarks.random_sites.campaign import Verdict, judge
from benchmarks.seeds import judged
from fracdolfinx._adaptivity.trial import MESH_TOL


def _describe(verdict: Verdict) -> str:
    name = max(verdict.errors, key=verdict.errors.__getitem__)
    found = f"{verdict.error:.1%} in {name}, estimated at {verdict.estimate:.1%}"
    kind = "announced miss" if verdict.is_missed else "beyond mesh_tol"
    return f"- {kind}: seed {verdict.seed}, {found}; the reference's own is {verdict.doubt:.2%}"


def main() -> int:
    """Return 1 if a site is off by twice mesh_tol, and does not say so."""
    verdicts = []
    for verdict in judged(judge, "random_sites", __doc__, count=200, first=1000):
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
