"""Rate against noise sensitivity as the step varies: mirror descent, gradient descent, Nesterov.

Usage: python examples/noisy_algorithms.py [folder for the figure]
"""

import sys
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import iqcctrl as iqc

#: The condition number is 10 for all three: mirror descent's is that of f times that of φ.
METHODS = {
    "gradient descent": (partial(iqc.plants.gradient_descent, (1, 10)), 0.195),
    "Nesterov": (partial(iqc.plants.nesterov, (1, 10)), 0.11),
    "mirror descent": (partial(iqc.plants.mirror_descent, (1, 5), (0.5, 1)), 0.195),
}
SHARES = (0.03, 0.06, 0.12, 0.2, 0.3, 0.45, 0.6, 0.75, 0.85, 0.93, 0.97, 1)


def main(folder=".", shares=SHARES):
    Path(folder).mkdir(parents=True, exist_ok=True)
    figure, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
    print(f"{'method':<18}{'step':>8}{'rate':>10}{'sensitivity':>13}{'attained':>10}")
    found, multipliers = {}, iqc.ZamesFalb(2)
    for name, (method, longest) in METHODS.items():
        rows = []
        for step in longest * np.array(shares):
            loop = method(step=step, noise=True)
            rate, noise = iqc.convergence_rate(loop, multipliers), iqc.h2_norm(loop, multipliers)
            rows.append((step, rate.value, noise.value, noise.attained))
            print("{:<18}{:>8.4f}{:>10.5f}{:>13.5f}{:>10.5f}".format(name, *rows[-1]))
        found[name] = table = np.array(rows)
        ax.semilogy(table[:, 1], table[:, 2], "o-", markersize=4, label=name)
    ax.set(xlabel="Proved rate ρ", ylabel="Proved RMS error per unit of gradient noise")
    ax.set_title("Longer steps are faster, up to a point, and noisier")
    ax.legend()
    figure.savefig(Path(folder, "noisy_algorithms.png"), dpi=100)
    plt.close(figure)
    return found


if __name__ == "__main__":
    main(*sys.argv[1:2])
