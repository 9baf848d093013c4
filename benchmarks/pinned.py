"""How many margins of random discrete loops are known to 1%, with and without `falsify`.

    python benchmarks/pinned.py [--count 200] [--first 0] [--slow]

Each plant has one channel, 2 to 6 poles of radius 0.3 to 0.98, and normal numerator coefficients.
With --slow the poles have a radius from 0.8 and an angle up to 1, and the zeros are stable, as in a
finely sampled plant; more of those have a gap. The block has slopes in [0, 1], and is odd for every
second seed.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import time

import control as ct
import numpy as np

import iqcctrl as iqc

PINNED = 1.01


def random_loop(seed, slow=False):
    rng = np.random.default_rng([16, seed])
    order = int(rng.integers(2, 7))
    least, widest = (0.8, 1) if slow else (0.3, np.pi)
    pairs = rng.uniform(least, 0.98, order // 2) * np.exp(1j * rng.uniform(0, widest, order // 2))
    single = rng.uniform(least, 0.98, order % 2) * (1 if slow else rng.choice([-1, 1]))
    numerator = np.poly(rng.uniform(0, 0.95, order - 1)) if slow else rng.normal(size=order)
    plant = ct.tf(numerator, np.poly([*pairs, *pairs.conj(), *single]).real, True)
    return iqc.lure(plant, iqc.SlopeRestricted(0, 1, odd=bool(seed % 2)))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=200, help="number of plants")
    parser.add_argument("--first", type=int, default=0, help="seed of the first plant")
    parser.add_argument("--slow", action="store_true", help="slow poles and stable zeros")
    options = parser.parse_args()
    rows = []
    for seed in range(options.first, options.first + options.count):
        start = time.process_time()
        margin = iqc.stability_margin(random_loop(seed, options.slow))
        proved = time.process_time()
        found = iqc.falsify(margin)
        ratios = (
            np.array([margin.attained, found.value if found else margin.attained]) / margin.value
        )
        rows.append([*ratios, proved - start, time.process_time() - proved])
        if ratios[1] > PINNED:
            print(f"seed {seed}: open from {margin.value:.6g} by {ratios[1] - 1:.1%}", flush=True)
    linear, both, proving, searching = np.array(rows).T
    for name, ratios in (("linear members", linear), ("with falsify", both)):
        print(f"{name}: {np.sum(ratios <= PINNED)} of {len(rows)} pinned to 1%")
    for name, seconds in (("stability_margin", proving), ("falsify", searching)):
        print(f"{name}: median {np.median(seconds):.2f}, most {seconds.max():.2f} CPU seconds")


if __name__ == "__main__":
    main()
