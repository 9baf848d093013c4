"""The Bregman divergence is one of the Lyapunov functions of the Popov criterion.

Those are V = P z² + γ (φ̄(z) - m z²/2) / (M - m), in deviations from the optimum. P = m/2 and
γ = M - m leave φ̄ in deviations, which is the Bregman divergence D(z, z*).

Usage: python examples/mirror_bregman.py [folder for the figure]
"""

import dataclasses
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import expit

import iqcctrl as iqc

MU, L, m, M, STEP = 1.0, 10.0, 0.5, 5.0, 1.0
RATE = 0.999 * STEP * MU * m  # the inequality is strict, so it only approaches step * mu * m
DUAL_OPTIMUM = np.array([-2.0, 0.5, 3.0])


def conjugate(z):
    """φ̄: a quadratic plus a softplus, with curvature in [m, M]."""
    return np.sum(m * z**2 / 2 + 4 * (M - m) * np.logaddexp(0, z))


def mirror(z):
    return m * z + 4 * (M - m) * expit(z)


def gradient(x):
    """∇f, with slopes in [MU, L]."""
    error = x - mirror(DUAL_OPTIMUM)
    return MU * error + (L - MU) * np.tanh(error)


def bregman(deviation):
    tangent = conjugate(DUAL_OPTIMUM) + mirror(DUAL_OPTIMUM) @ deviation
    return conjugate(DUAL_OPTIMUM + deviation) - tangent


def main(folder=".", points=200):
    Path(folder).mkdir(parents=True, exist_ok=True)
    flow = iqc.plants.mirror_descent((MU, L), step=STEP, phi_conjugate=(m, M), continuous=True)
    multipliers = [iqc.Sector(), iqc.Sector() + iqc.Popov()]
    found = iqc.analyze(flow, multipliers, rate=RATE).certificate

    # The same claim with no solver. The weights are those of the sector on ∇f, the sector on ∇φ̄,
    # and Popov's two signs; the first two cancel the cross terms of dD/dt + 2 RATE D.
    weights = np.array([STEP * (L - MU), 2 * (M - m) * (STEP * MU * m - RATE), M - m, 0])
    written = dataclasses.replace(
        found,
        theorem="dissipativity",
        weights=weights,
        coordinates=np.eye(1),
        storage=np.array([[m / 2]]),
    )

    times = np.linspace(0, 1, points)
    start = np.array([-9.0, 6.0, 12.0])
    path = solve_ivp(
        lambda t, z: -STEP * gradient(mirror(z)), (0, 1), start, t_eval=times, rtol=1e-9, atol=1e-12
    )
    deviations = path.y.T - DUAL_OPTIMUM
    divergence = np.array([bregman(deviation) for deviation in deviations])
    # Popov's potential on the second block is φ̄ about the optimum; the first needs none.
    certificates = {"solver's weights": found, "Bregman weights": written}
    values = {n: c.lyapunov([None, bregman])(deviations[None]) for n, c in certificates.items()}

    print(f"{'certificate':<20}{'exact check':>12}{'V / D, least':>14}{'V / D, most':>14}")
    for name, V in values.items():
        ratio, checked = V / divergence, certificates[name].verify(exact=True)
        print(f"{name:<20}{checked!s:>12}{ratio.min():>14.6g}{ratio.max():>14.6g}")

    figure, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
    for name, V in values.items():
        ax.semilogy(times, V / V[0], label=f"V with the {name}")
    every = slice(None, None, max(points // 20, 1))
    ax.semilogy(times[every], divergence[every] / divergence[0], "k.", label="Bregman divergence")
    ax.semilogy(times, np.exp(-2 * RATE * times), "k:", label="proved bound, exp(−2αt)")
    ax.set(xlabel="Time t", ylabel="V(t) / V(0)", title="Popov Lyapunov functions")
    ax.legend(loc="lower left")
    figure.savefig(Path(folder, "mirror_bregman.png"), dpi=100)
    plt.close(figure)
    return written, times, values["Bregman weights"], divergence


if __name__ == "__main__":
    main(*sys.argv[1:2])
