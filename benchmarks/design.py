"""The figures of docs/design.md, with dkpy's D-K iteration on the same column in the same run.

python benchmarks/design.py

The exit code is 1 if a target is missed.
"""

import runpy
import sys
import time
from importlib import import_module
from pathlib import Path
from statistics import median

from peers import dkpy_distillation

import iqcctrl as iqc

PROBLEMS = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "design_problems.py"))


def timed(name, loop, *channels, **options):
    start = time.perf_counter()
    design = iqc.synthesize(loop, *channels, **options)
    seconds = time.perf_counter() - start
    figures = f"{design.value:>10.6g}{design.attained:>10.6g}{design.controller.nstates:>7}"
    print(f"{name:<28}{figures}{seconds:>8.1f} s", flush=True)
    return design.value, seconds


def main():
    print(f"{'':<28}{'proved':>10}{'attained':>10}{'order':>7}")
    column = PROBLEMS["distillation"](), 2, 2
    import_module("dkpy")  # before any clock starts
    ratios = []
    for _ in range(3):  # in turns, as a shared machine changes its pace
        margin, seconds = timed("distillation", *column, objective="margin")
        start = time.perf_counter()
        mu, order = dkpy_distillation()
        theirs = time.perf_counter() - start
        print(f"{'dkpy, on its grid':<28}{1 / mu:>10.6g}{order:>17}{theirs:>8.1f} s")
        ratios.append(theirs / seconds)
    reduced, _ = timed("distillation, order=10", *column, objective="margin", order=10)
    timed("distillation, order=4", *column, objective="margin", order=4)
    gain, _ = timed("two parameters", PROBLEMS["two_parameters"](), 1, 2)
    timed("two parameters, order=0", PROBLEMS["two_parameters"](), 1, 2, order=0)
    print(f"dkpy takes {median(ratios):.1f} times as long")
    targets = {
        "the margin": margin >= 1 / 1.0144,
        "the speed": median(ratios) >= 3,
        "the margin at order 10": reduced >= 1 / 1.05,
        "the gain": gain <= 37.65,
    }
    for name in (name for name, met in targets.items() if not met):
        print(f"MISSED: {name}")
    return not all(targets.values())


if __name__ == "__main__":
    sys.exit(main())
