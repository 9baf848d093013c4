"""Compose multipliers, and add your own.

Usage: python examples/own_multiplier.py [folder for the figure]
"""

import sys
from pathlib import Path

import control as ct
import matplotlib.pyplot as plt

import iqcctrl as iqc


def lagged(pole):
    """State that ∫ w (r - h * r) dt >= 0, for r = v - w and h = pole / (s + pole).

    That holds for slopes in [0, 1], since h is positive and has unit area.
    """
    # One state filters r; the inputs are (v, w) and the outputs are (w, r - h * r).
    psi = ct.ss(-pole, [[pole, -pole]], [[0], [-1]], [[0, 1], [1, -1]])
    return iqc.IQCMultiplier(psi, [[0, 1], [1, 0]], hard=True)


def main(folder=".", pole=3.0):
    Path(folder).mkdir(parents=True, exist_ok=True)
    loop = iqc.lure(ct.tf([1, -0.2, -0.1], [1, 2, 1, 1]), iqc.SlopeRestricted(0, 1))

    # A sum searches all nonnegative combinations of its terms, so a further term cannot hurt.
    # Here the new one adds nothing to the sector alone, but much to the sector with Popov.
    choices = {
        "sector": iqc.Sector(),
        "sector + Popov": iqc.Sector() + iqc.Popov(),
        "sector + own": iqc.Sector() + lagged(pole),
        "sector + Popov + own": iqc.Sector() + iqc.Popov() + lagged(pole),
    }
    results = {name: iqc.stability_margin(loop, choice) for name, choice in choices.items()}
    print(f"{'multipliers':<24}{'slope proved':>12}")
    for name, result in results.items():
        print(f"{name:<24}{result.value:>12.4f}")

    # The check covers everything but your own multiplier, and the certificate says so.
    best = results["sector + Popov + own"]
    print("The last proof assumes that", *best.certificate.assumptions)
    figure = best.plot().figure
    figure.savefig(Path(folder, "own_multiplier.png"), dpi=100)
    plt.close(figure)
    return results


if __name__ == "__main__":
    main(*sys.argv[1:2])
