"""Speed control of a DC motor with uncertain constants: the report, and what matters most.

The motor, its ranges and its controller follow the DC motor example of MathWorks' Robust Control
Toolbox.

Usage: python examples/dc_motor.py [folder for the figure]
"""

import sys
from pathlib import Path

import control as ct
import matplotlib.pyplot as plt

import iqcctrl as iqc


def main(folder=".", samples=30):
    s = ct.tf("s")
    R = iqc.parameter("R", 2, percent=40)
    L = iqc.parameter("L", 0.5, percent=40)
    K = iqc.parameter("K", 0.015, bounds=(0.012, 0.019))
    b = iqc.parameter("b", 0.2, percent=50)
    J = 0.02 * (1 + iqc.element("flexing", iqc.LTIDynamics(0.15)))
    motor = iqc.ss(
        [[-R / L, -K / L], [K / J, -b / J]], [[1 / L], [0]], [[0, 1]], 0,
        states=["current", "speed"],
    )  # fmt: skip
    controller = 84 * (0.233 * s + 1) / (s * (0.0357 * s + 1))
    sensitivity = iqc.feedback(1, motor * controller)

    gain = iqc.l2_gain(sensitivity)
    shares = iqc.sensitivities(gain)
    print(gain)

    figure, axes = plt.subplots(1, 2, figsize=(11, 4), width_ratios=(3, 2), layout="constrained")
    iqc.gain_plot(gain, samples, ax=axes[0], title="The sensitivity function")
    shares.plot(ax=axes[1])
    Path(folder).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(folder, "dc_motor.png"), dpi=80)
    plt.close(figure)
    return gain, shares


if __name__ == "__main__":
    main(*sys.argv[1:2])
