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
    # (1 + δ) θ'' = torque + load - 3 θ' - 2 θ: the uncertain inertia takes back δ θ''.
    parts = [
        ct.ss(-(6 + 2 / s + s / (0.05 * s + 1)), inputs="angle", outputs="command"),
        ct.ss(1 / (0.05 * s + 1), inputs="delayed", outputs="torque"),
        ct.summing_junction(["command", "-excess"], "applied"),
        ct.summing_junction(["torque", "load", "-restoring", "-extra"], "acceleration"),
        ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0], [2, 3]], 0,
              inputs="acceleration", outputs=["angle", "restoring"]),
    ]  # fmt: skip
    driven, read = ["excess", "extra", "delayed"], ["command", "acceleration", "applied"]
    plant = ct.interconnect(parts, inputs=[*driven, "load"], outputs=[*read, "angle"])
    # Saturation is command - deadzone(command). With an integrator no loop survives every
    # command, so bound it: up to twice the limit, the dead zone lies in the sector [0, 1/2].
    blocks = [iqc.SectorBounded(0, 0.5), iqc.RealParameter(-0.3, 0.3), iqc.Delay(0.05)]
    loop = iqc.Loop(plant, blocks, inputs=driven, outputs=read)

    margin, gain = iqc.stability_margin(loop), iqc.l2_gain(loop)
    print(margin, gain, sep="\n")

    worst = loop.close(gain.witness)
    time = np.linspace(0, 40, 2001)
    load = 2 * np.sin(ct.linfnorm(worst)[1] * time)
    limit = ct.saturation_nonlinearity(1)
    saturating = loop.close([lambda command: command - limit(command), *gain.witness[1:]])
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
