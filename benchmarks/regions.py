"""Regions of a pendulum under networks of growing size, which are trained here.

Usage: OPENBLAS_NUM_THREADS=1 python benchmarks/regions.py [width of the two layers ...]
"""

import resource
import runpy
import sys
import time
from pathlib import Path

import iqcctrl as iqc

EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "neural_pendulum.py"))


def main(widths):
    print("| neurons | proved radius | a start that fails | CPU seconds | peak MB |")
    for width in widths:
        loop = EXAMPLE["pendulum"](iqc.network(*EXAMPLE["trained"]((width, width))))
        start = time.process_time()
        result = iqc.region_of_attraction(loop, tol=1e-3)
        seconds = time.process_time() - start
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            f"| {2 * width} | {result.value:.3f} | {result.attained:.3f} | {seconds:.0f} "
            f"| {memory:.0f} |"
        )


if __name__ == "__main__":
    main([int(width) for width in sys.argv[1:]] or [8, 32, 100])
