"""A servo with a PID controller, a saturating actuator, an uncertain inertia and a delay.

Usage: python examples/servo.py [folder for the figure]
"""

import sys
from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import iqcctrl as iqc


def main(folder="."):
    s = ct.tf("s")
    inertia = iqc.parameter("inertia", 1, percent=30)
    delay = iqc.element("delay", iqc.Delay(0.05))
    # Saturation is command - deadzone(command). With an integrator no loop survives every
    # command, so bound it: up to twice the limit, the dead zone lies in the sector [0, 1/2].
    excess = iqc.element("excess", iqc.SectorBounded(0, 0.5))
    pid = 6 + 2 / s + s / (0.05 * s + 1)
    actuator = 1 / (0.05 * s + 1) * delay * (1 - excess)
    loop = iqc.feedback(1 / (inertia * s**2 + 3 * s + 2), actuator * pid)  # from load to angle

    margin, gain = iqc.stability_margin(loop), iqc.l2_gain(loop)
    print(margin, gain, sep="\n")

    worst = loop.at(**gain.worst_case)
    time = np.linspace(0, 40, 2001)
    load = 2 * np.sin(gain.frequency * time)
    limit = ct.saturation_nonlinearity(1)
    saturating = loop.at(**gain.worst_case | {"excess": lambda command: command - limit(command)})
    figure, ax = plt.subplots()
    for label, system in {"witness": worst, "with the real saturation": saturating}.items():
        ax.plot(time, ct.input_output_response(system, time, load).outputs, label=label)
    ax.set(xlabel="time", ylabel="angle", title="Response to the worst load")
    ax.legend(loc="lower right")
    Path(folder).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(folder, "servo.png"), dpi=100)
    plt.close(figure)
    return margin, gain, worst


if __name__ == "__main__":
    main(*sys.argv[1:2])
