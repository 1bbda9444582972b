"""Throughput of `mittag_leffler` beside pymittagleffler, and its worst errors against mpmath.

Run with `python -m benchmarks.kernel`.
"""

import math
import time
from collections.abc import Callable
from fractions import Fraction

import mpmath as mp
import numpy as np
from numpy.typing import NDArray

from fracdolfinx._temporal.inversion.mittag_leffler import mittag_leffler

ORDERS = (0.01, 0.125, 0.3, 0.5, 0.8, 0.99, 1 - 1e-9, 1.0)


def reference(z: complex, alpha: float, beta: float = 1.0) -> complex:
    """Return the function from mpmath, by one of its series in enough precision."""
    log_pole = math.log(abs(z)) / alpha if z else -math.inf
    if log_pole < math.log(150 + 3 * abs(beta)):
        series = _confluent if Fraction(alpha).numerator == 1 and log_pole > -9 else _taylor
        with mp.workdps(40 + int(math.exp(log_pole))):
            return complex(series(mp.mpmathify(z), mp.mpf(alpha), mp.mpf(beta)))
    with mp.workdps(60):
        return complex(_asymptotic(mp.mpmathify(z), mp.mpf(alpha), mp.mpf(beta)))


def _taylor(z: mp.mpc, alpha: mp.mpf, beta: mp.mpf) -> mp.mpc:
    total, power, k = mp.mpf(0), mp.mpf(1), 0
    while True:
        term = power * mp.rgamma(beta + alpha * k)
        total += term
        # Below αk + β = 1 a term may be tiny only because Γ has a pole nearby.
        falling = beta + alpha * k > 1 or abs(z) < 0.9
        if not power or (falling and term and abs(term) <= 1e-45 * abs(total)):
            return total
        power, k = power * z, k + 1


def _confluent(z: mp.mpc, alpha: mp.mpf, beta: mp.mpf) -> mp.mpc:
    """For α = 1/q, every q-th term of Taylor's series makes a ₁F₁, which mpmath sums quickly."""
    q = int(1 / alpha)
    pole = z**q

    def part(b: mp.mpf) -> mp.mpc:
        if b <= 0 and mp.isint(b):  # the first 1 − b terms vanish
            return pole ** (1 - b) * mp.exp(pole)
        return mp.rgamma(b) * mp.hyp1f1(1, b, pole)

    return mp.fsum(z**k * part(beta + alpha * k) for k in range(q))


def _asymptotic(z: mp.mpc, alpha: mp.mpf, beta: mp.mpf) -> mp.mpc:
    pole = z ** (1 / alpha)
    total = mp.mpf(0)
    if abs(mp.arg(z)) <= alpha * mp.pi:
        if pole.real > 1e6:
            return mp.inf
        if pole.real > -1e6:
            total = mp.exp(pole) * z ** ((1 - beta) / alpha) / alpha
    if alpha == 1 and mp.isint(beta) and beta <= 1:
        return total
    k = 1
    while True:
        x = beta - alpha * k
        total -= mp.rgamma(x) / z**k
        bound = mp.rgamma(x) if x > 0.5 else mp.gamma(1 - x)
        if bound < 1e-25 * abs(total) * abs(z) ** k:
            return total
        k += 1


def worst_error(z: NDArray, alpha: float, beta: float, floor: float) -> float:
    """Return the largest error, relative to the larger of `floor` and the true value."""
    values = mittag_leffler(z, alpha, beta)
    exact = np.array([reference(point, alpha, beta) for point in z.tolist()])
    finite = np.isfinite(exact)
    if not np.isinf(values[~finite]).all():
        return math.inf
    errors = abs(values[finite] - exact[finite]) / np.maximum(floor, abs(exact[finite]))
    return float(np.nan_to_num(errors, nan=math.inf).max(initial=0))


def sample_sizes(rng: np.random.Generator, alpha: float, count: int) -> NDArray:
    """Draw |z|: a third each near the origin, where the pole is near the contour, and far out."""
    near, far = 10 ** rng.uniform(-2, 0, count), 10 ** rng.uniform(0.3, 3, count)
    return np.concatenate([near, (10 ** rng.uniform(-1, 1.8, count)) ** alpha, far])


def sample_plane(rng: np.random.Generator, alpha: float, count: int) -> NDArray:
    """Draw complex z, half of them in the sector where the transform has a pole."""
    sizes = sample_sizes(rng, alpha, count)
    angles = np.pi * rng.uniform(-1, 1, sizes.size) * rng.choice([alpha, 1], sizes.size)
    return sizes * np.exp(1j * angles)


def _seconds_per_value(function: Callable, z: NDArray, alpha: float) -> float:
    times = []
    for _ in range(3):
        start = time.process_time()
        function(z, alpha, 1.0)
        times.append(time.process_time() - start)
    return min(times) / z.size


def throughput() -> None:
    """Print the processor time for one value at β = 1, from both libraries."""
    import pymittagleffler  # The tests use this module's references without it.

    rng, count = np.random.default_rng(0), 400_000
    cases = {
        "-1e12 < z < -1e-6": -(10 ** rng.uniform(-6, 12, count)),
        "-8 < z < -0.5": -rng.uniform(0.5, 8, count),
        "0 < z < 5": rng.uniform(0, 5, count),
        "complex": rng.normal(0, 4, count // 4) + 1j * rng.normal(0, 4, count // 4),
    }
    print("| points | alpha | fracdolfinx, ns | pymittagleffler, ns | ratio |")
    print("|---|---|---|---|---|")
    for name, z in cases.items():
        for alpha in (0.3, 0.8, 0.99):
            ours = _seconds_per_value(mittag_leffler, z, alpha)
            theirs = _seconds_per_value(pymittagleffler.mittag_leffler, z[:10_000], alpha)
            cells = f"{ours * 1e9:.0f} | {theirs * 1e9:.0f} | {theirs / ours:.0f}"
            print(f"| {name} | {alpha} | {cells} |")


def accuracy(count: int = 12) -> None:
    """Print the worst errors of a seeded sweep, for each order."""
    rng = np.random.default_rng(0)
    print("| alpha | z < 0, beta = 1, relative | z < 0, beta >= alpha, relative | plane, mixed |")
    print("|---|---|---|---|")
    for alpha in ORDERS:
        axis = -np.concatenate([sample_sizes(rng, alpha, count), np.geomspace(10, 1e30, 30)])
        betas = (1.0, alpha, alpha + 1, alpha + 2, alpha + 11)
        relative = [worst_error(axis, alpha, beta, 1e-300) for beta in betas]
        mixed = [
            worst_error(sample_plane(rng, alpha, count), alpha, beta, 1)
            for beta in (*betas, 0.0, -2.5)
        ]
        print(f"| {alpha:.9g} | {relative[0]:.0e} | {max(relative):.0e} | {max(mixed):.0e} |")


def main() -> None:
    """Print both tables."""
    throughput()
    print()
    accuracy()


if __name__ == "__main__":
    main()
