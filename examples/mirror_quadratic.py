"""Gradient descent against mirror descent on one quadratic, with a φ that suits it.

Usage: python examples/mirror_quadratic.py [folder for the figure]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import eigvalsh

import iqcctrl as iqc

# f = xᵀ F x / 2 + pᵀ x and φ = xᵀ PHI x / 2.
F = np.array([[100.0, -1], [-1, 1]])
p = np.array([1.0, 10])
PHI = np.array([[10.0, 1], [1, 1]])


def errors(metric, optimum, iterations):
    """Return f(x_k) - f(x*) for mirror descent with φ = xᵀ metric x / 2 and the best step."""
    step, x, found = 2 / eigvalsh(F, metric).sum(), np.zeros(2), []
    for _ in range(iterations):
        found.append((x - optimum) @ F @ (x - optimum) / 2)
        x = x - step * np.linalg.solve(metric, F @ x + p)
    return np.array(found)


def main(folder=".", iterations=100):
    Path(folder).mkdir(parents=True, exist_ok=True)
    optimum = -np.linalg.solve(F, p)
    relative = eigvalsh(F, PHI)  # the eigenvalues of F Φ⁻¹
    loops = {
        "gradient descent": iqc.plants.gradient_descent(f=eigvalsh(F)),
        "mirror descent, whole class": iqc.plants.mirror_descent(eigvalsh(F), eigvalsh(PHI)),
        # With a quadratic φ, mirror descent is gradient descent in the coordinates Φ^(1/2) x.
        "mirror descent, this pair": iqc.plants.gradient_descent(f=relative),
    }
    rates = {name: iqc.convergence_rate(loop).value for name, loop in loops.items()}
    runs = {
        "gradient descent": errors(np.eye(2), optimum, iterations),
        "mirror descent, this pair": errors(PHI, optimum, iterations),
    }
    observed = {name: (run[-1] / run[0]) ** (0.5 / (iterations - 1)) for name, run in runs.items()}

    print(f"optimum {optimum.round(4)}, value {p @ optimum / 2:.4f}")
    print(f"eigenvalues of F inv(PHI): {relative.round(4)}")
    print(f"{'':<30}{'proved':>10}{'observed':>10}")
    for name, rate in rates.items():
        print(f"{name:<30}{rate:>10.5f}" + (f"{observed[name]:>10.5f}" if name in runs else ""))

    figure, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
    for name, run in runs.items():
        ax.semilogy(run, label=f"{name}: ρ = {rates[name]:.4f}")
    ax.set(xlabel="Iteration k", ylabel="f(x) − f(x*)", title="A quadratic objective")
    ax.legend(loc="lower left")
    figure.savefig(Path(folder, "mirror_quadratic.png"), dpi=100)
    plt.close(figure)
    return {"optimum": optimum, "eigenvalues": relative, "rates": rates, "observed": observed}


if __name__ == "__main__":
    main(*sys.argv[1:2])
