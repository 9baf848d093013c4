"""The command line and the worker processes of a campaign that runs one case for each seed."""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context


def run_seeds(run, doc, arguments, count, chunksize=1):
    """Return the seeds that `arguments` ask for, their outcomes, and a line with the time taken."""
    parser = argparse.ArgumentParser(description=doc.splitlines()[0])
    parser.add_argument("--count", type=int, default=count, help="number of cases")
    parser.add_argument("--workers", type=int, default=2, help="number of processes")
    parser.add_argument("--first", type=int, default=0, help="seed of the first case")
    options = parser.parse_args(arguments)
    if min(options.count, options.workers, options.first + 1) < 1:
        parser.error("--count and --workers must be positive, and --first not negative")
    seeds, start = range(options.first, options.first + options.count), time.perf_counter()
    if options.workers == 1:
        outcomes = list(map(run, seeds))
    else:
        with ProcessPoolExecutor(options.workers, get_context("spawn")) as pool:
            outcomes = list(pool.map(run, seeds, chunksize=chunksize))
    return seeds, outcomes, f"{time.perf_counter() - start:.0f} s with --workers {options.workers}"
