"""The rate of mirror descent against κ, beside the quadratic rate and a Bregman-only baseline.

Usage: python examples/mirror_discrete.py [folder for the figure]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import picos

import iqcctrl as iqc

KAPPAS = (1.2, 1.5, 2, 3, 5, 7, 10, 20, 30, 50, 100, 300, 1000)


def bregman_only(f, phi_conjugate):
    """Return the best rate, over all steps, with the Bregman divergence D as Lyapunov function.

    This is our reconstruction of the approach of Sun, Fazlyab and Shahrampour, not their code,
    and its answer is the solver's: it does not pass through the package's check.

    In deviations, with x = ∇φ̄(z) and g = ∇f(x), smoothness gives D <= M z²/2 and
    D⁺ <= D - step x g + M step² g²/2. Sector constraints on both gradients then give D⁺ <= ρ² D.
    """
    (mu, L), (m, M) = f, phi_conjugate
    z, x, g = np.eye(3)

    def product(a, b):
        return picos.Constant((np.outer(a, b) + np.outer(b, a)) / 2)

    decrease, step, square = (picos.RealVariable(name) for name in ("decrease", "step", "square"))
    weights = picos.RealVariable("weights", 2, lower=0)
    change = (
        decrease * product(z, M / 2 * z)
        - step * product(x, g)
        + square * product(g, M / 2 * g)
        + weights[0] * product(g - mu * x, x - g / L)
        + weights[1] * product(x - m * z, z - x / M)
    )
    problem = picos.Problem()
    problem.maximize = decrease
    problem += [change << 0, picos.block([[square, step], [step, 1]]) >> 0]
    problem.solve(solver="cvxopt")
    return float(np.sqrt(1 - decrease.value))


def main(folder=".", kappas=KAPPAS):
    Path(folder).mkdir(parents=True, exist_ok=True)
    rows = []
    print(f"{'kappa':>6}{'IQC':>12}{'(k-1)/(k+1)':>14}{'Bregman only (our reconstruction)':>36}")
    for kappa in kappas:
        both = (1, kappa**0.5)
        loop = iqc.plants.mirror_descent(f=both, phi_conjugate=both)
        proved = iqc.convergence_rate(loop, iqc.Sector() + iqc.OffByOne()).value
        rows.append((kappa, proved, (kappa - 1) / (kappa + 1), bregman_only(both, both)))
        print("{:>6g}{:>12.6f}{:>14.6f}{:>36.6f}".format(*rows[-1]))

    kappa, proved, quadratic, baseline = np.transpose(rows)
    figure, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
    ax.semilogx(kappa, proved, "o", label="sector + off-by-one")
    ax.semilogx(kappa, baseline, "s-", label="Bregman divergence alone (our reconstruction)")
    ax.semilogx(kappa, quadratic, "k:", label="(κ − 1)/(κ + 1), attained by quadratics")
    ax.set(xlabel="Condition number κ", ylabel="Rate ρ", title="Mirror descent in discrete time")
    ax.legend(loc="lower right")
    figure.savefig(Path(folder, "mirror_discrete.png"), dpi=100)
    plt.close(figure)
    return rows


if __name__ == "__main__":
    main(*sys.argv[1:2])
