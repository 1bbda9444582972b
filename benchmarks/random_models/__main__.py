"""Hold seeded random MODFLOW models against their own transport, and against a uniform solute."""

from benchmarks.random_models.models import features_of
from benchmarks.random_models.trial import judge
from benchmarks.seeds import judged

if __name__ == "__main__":
    print("| seed | features | mass | L1 | budget | uniform | seconds |")
    for seed, found, strays, seconds in judged(judge, "random_models", __doc__, 60, 0):
        shown = found if isinstance(found, str) else "{:.2%} | {:.2%} | {:.0e}".format(*found)
        features = ", ".join(sorted(features_of(seed)))
        print(f"| {seed} | {features} | {shown} | {strays:.0e} | {seconds:.0f} |", flush=True)
