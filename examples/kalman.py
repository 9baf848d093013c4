"""The Kalman conjecture fails: every constant gain is stable, and a dead zone oscillates.

The plant is Fitts's, with two lightly damped modes.

Usage: python examples/kalman.py [folder for the figure]
"""

import sys
from pathlib import Path

import control as ct
import matplotlib.pyplot as plt

import iqcctrl as iqc


def main(folder=".", slope=3.0):
    Path(folder).mkdir(parents=True, exist_ok=True)
    s = ct.tf("s")
    G = s**2 / (((s + 0.03) ** 2 + 0.81) * ((s + 0.03) ** 2 + 1.21))
    loop = iqc.lure(G, iqc.SlopeRestricted(0, slope, odd=True), names="φ")

    # No gain in [0, slope] is unstable, and yet there is no proof. Whose fault is that?
    result = iqc.analyze(loop, iqc.Sector() + iqc.Popov())
    print(result)
    found = iqc.falsify(result)
    print(found)

    figure, axes = plt.subplot_mosaic("AB;AC", figsize=(11, 5), layout="constrained")
    iqc.popov_plot(G, slope, ax=axes["A"])
    found.plot(ax=[axes["B"], axes["C"]])
    figure.savefig(Path(folder, "kalman.png"), dpi=100)
    plt.close(figure)
    return result, found


if __name__ == "__main__":
    main(*sys.argv[1:2])
