"""Stiff closed loops, as `ct.hinfsyn` and `ct.mixsyn` return them, against 60-digit references.

    python -m campaigns closed_loops [--count 200] [--workers 2] [--first 0]

The reference is the loop's own floats in mpmath: its poles, and a sweep of its modal form. The exit
code is 1 if a bound is below the norm, a stable loop is called unstable or an unstable one is
certified, or fewer than 99% of the stable loops get their norm within 0.1%.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import sys
import warnings
from collections import Counter

import control as ct
import mpmath as mp
import numpy as np
from scipy.optimize import minimize_scalar
from slycot.exceptions import SlycotError

import iqcctrl as iqc
from campaigns._seeds import run_seeds

s = ct.tf("s")


def scalar_plant(rng):
    G = ct.tf(10 ** rng.uniform(-1, 2.5), 1)
    for _ in range(rng.integers(1, 4)):
        speed, kind = 10 ** rng.uniform(-1, 1.5), rng.random()
        if kind < 0.3:
            G *= 1 / ((s / speed) ** 2 + 2 * rng.uniform(0.02, 0.7) * s / speed + 1)
        elif kind < 0.45:
            G *= 1 / (s / speed + 1) ** 2
        else:
            G *= 1 / (s / speed + (-1 if kind < 0.6 else 1))
    return ct.ss(G * (1 - s / 10 ** rng.uniform(1, 2)) / (1 + s / 50) if rng.random() < 0.2 else G)


def design(rng):
    """Return a closed loop at the optimal level, whose controller has a very fast pole."""
    size = 1 if rng.random() < 0.65 else 2
    if size == 1:
        G = scalar_plant(rng)
    else:
        n = rng.integers(2, 6)
        A = rng.normal(size=(n, n)) - rng.uniform(0, 2) * np.eye(n)
        G = ct.ss(A, rng.normal(size=(n, 2)), rng.normal(size=(2, n)) * 10 ** rng.uniform(0, 1), 0)
    band = 10 ** rng.uniform(-0.5, 1)
    weights = (
        (s / rng.uniform(1.2, 3) + band) / (s + band * 10 ** rng.uniform(-4, -2)),
        ct.tf(10 ** rng.uniform(-3, 0), 1, 0),
        (s + band) / (0.01 * s + 2 * band),
    )
    weights = [ct.append(*[ct.ss(weight)] * size) for weight in weights]
    if size == 1:
        return ct.mixsyn(G, *weights)[1]
    return ct.hinfsyn(ct.augw(G, *weights[: rng.integers(2, 4)]), 2, 2)[1]


def draw(seed):
    rng = np.random.default_rng([31, seed])
    while True:
        try:
            with warnings.catch_warnings(action="ignore"):
                return design(rng)
        except SlycotError:
            continue


def reference(system):
    """Return the largest real part of a pole, and the largest gain found at any frequency."""
    with mp.workdps(60):
        A, B, C = (mp.matrix(matrix.tolist()) for matrix in (system.A, system.B, system.C))
        # Far below the floats' own rounding, but enough to part repeated poles.
        noise = np.random.default_rng(0).normal(size=system.A.shape) * 1e-40
        poles, modes = mp.eig(A + mp.matrix(noise.tolist()))
        left, right = C * modes, mp.inverse(modes) * B

        def gain(omega):
            inverses = [1 / (mp.mpc(0, omega) - pole) for pole in poles]
            scaled = [[x * y for x, y in zip(row, inverses, strict=True)] for row in left.tolist()]
            G = [[complex(mp.fdot(row, column)) for column in right.T.tolist()] for row in scaled]
            return np.linalg.norm(G + system.D, 2)

        rounded = np.array([complex(pole) for pole in poles])
        low, high = np.abs(rounded).min() / 100, np.abs(rounded).max() * 100
        grid = np.geomspace(low, high, int(10 * np.log10(high / low)))
        grid = np.unique(np.r_[0, grid, np.abs(rounded.imag), np.abs(rounded)].astype(np.float32))
        grid = grid.astype(float)
        values = np.array([gain(omega) for omega in grid])
        best = max(values.max(), np.linalg.norm(system.D, 2))
        for k in np.argsort(values)[-3:]:
            bounds = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
            options = {"xatol": 1e-5 * bounds[1]}
            best = max(
                best, -minimize_scalar(lambda w: -gain(w), None, bounds, options=options).fun
            )
    return rounded.real.max(), best


def run(seed):
    """Return what came of one loop; a capital letter marks a fault."""
    system = draw(seed)
    growth, norm = reference(system)
    result = iqc.l2_gain(iqc.Loop(system, []))
    if growth >= 0:
        return "FALSE CERTIFICATE" if result else "unstable, and not certified"
    if not result:
        return "FALSELY UNSTABLE" if "violates" in result.reason else "no answer"
    if result.value < norm * (1 - 1e-12):
        return "FALSE BOUND"
    return "within 0.1%" if result.value <= 1.001 * norm else "loose"


def main(arguments=None):
    seeds, outcomes, timing = run_seeds(run, __doc__, arguments, count=200)
    counts = Counter(outcomes)
    for outcome, count in counts.most_common():
        which = [seed for seed, each in zip(seeds, outcomes, strict=True) if each == outcome]
        print(f"{count:5}  {outcome}", f"(seeds {which})" if count < 30 else "")
    print(timing)
    missed = counts["no answer"] + counts["loose"]
    return any(outcome.isupper() for outcome in counts) or missed > 0.01 * len(outcomes)


if __name__ == "__main__":
    sys.exit(main())
