"""A servo with a PID controller, a saturating actuator, an uncertain inertia and a delay.

Usage: python examples/servo.py [folder for the figure]
"""

import sys
from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import iqcctrl as iqc

LOAD = 0.5  # its L2 norm


def main(folder="."):
    s = ct.tf("s")
    inertia = iqc.parameter("inertia", 1, percent=30)
    delay = iqc.element("delay", iqc.Delay(0.05))
    pid = 6 + 2 / s + s / (0.05 * s + 1)

    def servo(limit):  # from load to angle
        actuator = 1 / (0.05 * s + 1) * delay * limit
        return iqc.feedback(1 / (inertia * s**2 + 3 * s + 2), actuator * pid)

    # For small loads the actuator is linear.
    loop = servo(1)
    margin, gain = iqc.stability_margin(loop), iqc.l2_gain(loop)
    # With an integrator no saturating loop has a gain for every load, so ask up to a size.
    saturating = servo(iqc.element("limit", iqc.saturation(1)))
    quick = iqc.Sector() + iqc.Krasovskii(0, degree=0)
    limited = iqc.l2_gain(saturating, quick, up_to=LOAD, tol=0.02)
    print(margin, gain, limited, sep="\n")

    worst = loop.at(**gain.worst_case)
    time = np.linspace(0, 40, 2001)
    load = 2 * np.sin(gain.frequency * time)
    real = saturating.at(**gain.worst_case)
    figure, ax = plt.subplots()
    for label, system in {"witness": worst, "with the real saturation": real}.items():
        ax.plot(time, ct.input_output_response(system, time, load).outputs, label=label)
    ax.set(xlabel="time", ylabel="angle", title="Response to the worst load")
    ax.legend(loc="lower right")
    Path(folder).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(folder, "servo.png"), dpi=100)
    plt.close(figure)
    return margin, gain, worst


if __name__ == "__main__":
    main(*sys.argv[1:2])
