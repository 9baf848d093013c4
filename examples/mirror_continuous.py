"""The decay rate of the mirror descent flow against κ: sector alone, and with Popov.

Usage: python examples/mirror_continuous.py [folder for the figure]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import iqcctrl as iqc

KAPPAS = (1.5, 5, 10, 13, 16, 20, 25, 30, 33.9, 34, 40, 50)


def rate(kappa, multipliers):
    both = (1, kappa**0.5)
    flow = iqc.plants.mirror_descent(f=both, phi_conjugate=both, step=1, continuous=True)
    return iqc.convergence_rate(flow, multipliers)


def main(folder=".", kappas=KAPPAS):
    Path(folder).mkdir(parents=True, exist_ok=True)
    sector = iqc.sweep(lambda kappa: rate(kappa, iqc.Sector()), kappas)
    popov = iqc.sweep(lambda kappa: rate(kappa, iqc.Sector() + iqc.Popov()), kappas)

    print(f"{'kappa':>6}{'sector':>12}{'with Popov':>12}{'attained':>12}")
    for kappa, weak, strong in zip(kappas, sector, popov, strict=True):
        alone = f"{weak.value:.6f}" if weak else "none"
        print(f"{kappa:>6g}{alone:>12}{strong.value:>12.6f}{strong.attained:>12.6f}")

    figure, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
    sector.plot(ax=ax, label="sector")
    popov.plot(ax=ax, label="sector + Popov", title="Mirror descent in continuous time")
    ax.set_xlabel("Condition number κ")
    figure.savefig(Path(folder, "mirror_continuous.png"), dpi=100)
    plt.close(figure)
    return sector, popov


if __name__ == "__main__":
    main(*sys.argv[1:2])
