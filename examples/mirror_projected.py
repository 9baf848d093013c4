"""The rate of projected mirror descent against κ: the paper's model and the compact one.

The compact model meets the quadratic rate at every point tried. That is numerical evidence, not
a theorem for all κ.

Usage: python examples/mirror_projected.py [folder for the figure]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import iqcctrl as iqc

KAPPAS = (2, 5, 10, 30, 100)


def study(kappa, tol):
    both, default = (kappa**-0.5, 1), 2 / (1 + 1 / kappa)

    def make_loop(share, form="paper"):
        return iqc.plants.projected_mirror_descent(
            f=both, phi_conjugate=both, step=share * default, form=form
        )

    # The paper's model proves nothing at the default step once κ is large, so its step is tuned.
    tuned = iqc.tune(make_loop, (0, 1), tol=tol)
    return iqc.convergence_rate(make_loop(1)), tuned, iqc.convergence_rate(make_loop(1, "compact"))


def main(folder=".", kappas=KAPPAS, tol=1e-2):
    Path(folder).mkdir(parents=True, exist_ok=True)
    rows = [study(kappa, tol) for kappa in kappas]
    columns = "kappa", "paper", "paper, tuned", "step/default", "compact", "quadratics"
    print("".join(f"{name:>14}" for name in columns))
    for kappa, (paper, tuned, compact) in zip(kappas, rows, strict=True):
        first = f"{paper.value:.5f}" if paper else "none"
        print(
            f"{kappa:>14g}{first:>14}{tuned.value:>14.5f}{tuned.parameters:>14.2f}"
            f"{compact.value:>14.6f}{compact.attained:>14.6f}"
        )

    figure, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
    labels = "paper's model, default step", "paper's model, tuned step", "compact model"
    for results, style, label in zip(zip(*rows, strict=True), "^so", labels, strict=True):
        gaps = [1 - result.value if result else float("nan") for result in results]
        ax.loglog(kappas, gaps, style + "-", label=label)
    ax.loglog(kappas, [2 / (kappa + 1) for kappa in kappas], "k:", label="attained by quadratics")
    ax.set(xlabel="Condition number κ", ylabel="1 − ρ (higher is faster)")
    ax.set_title("Projected mirror descent")
    ax.legend(loc="upper right")
    figure.savefig(Path(folder, "mirror_projected.png"), dpi=100)
    plt.close(figure)
    return rows


if __name__ == "__main__":
    main(*sys.argv[1:2])
