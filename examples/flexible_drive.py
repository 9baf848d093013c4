"""A motor turns a load through a flexible shaft: from named parameters to a proved controller.

The design for the nominal values cancels the resonance, and so fails when that moves.

Usage: python examples/flexible_drive.py [folder for the figure]
"""

import sys
from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import iqcctrl as iqc


def main(folder=".", samples=20, order=4):
    stiffness = iqc.parameter("stiffness", 4, percent=40)
    load = iqc.parameter("load", 1, percent=25)
    friction, damping = 0.5, 0.05
    drive = iqc.ss(
        [
            [-friction - damping, -stiffness, damping],
            [1, 0, -1],
            [damping / load, stiffness / load, -damping / load],
        ],
        [[1], [0], [0]], [[0, 0, 1]], 0,
        states=["motor", "twist", "speed"], inputs="torque", outputs="speed",
    )  # fmt: skip
    tracking = ct.tf([0.5, 0.6], [1, 0.006], inputs="error", outputs="tracking")
    effort = ct.tf(0.05, 1, inputs="torque", outputs="effort")
    junction = ct.summing_junction(["reference", "-speed"], "error")
    weighted = iqc.interconnect(
        [drive, tracking, effort, junction],
        inputs=["reference", "torque"],
        outputs=["tracking", "effort", "error"],
    )

    nominal = iqc.synthesize(weighted.nominal, "error", "torque")
    robust = iqc.synthesize(weighted, "error", "torque", order=order)
    before = iqc.l2_gain(weighted.lft(nominal.controller))
    print(
        f"Designed for the nominal values, where its gain is {nominal.value:.3f}:", before, sep="\n"
    )
    print("Designed for the ranges:", robust, sep="\n")

    times, plants = np.linspace(0, 20, 500), drive.sample(samples, seed=0)
    figure, axes = plt.subplots(1, 2, figsize=(11, 4), sharey=True, layout="constrained")
    for ax, design, title in zip(
        axes, (nominal, robust), ("nominal values", "ranges"), strict=True
    ):
        for plant in plants:
            response = ct.step_response(ct.feedback(plant * design.controller), times)
            ax.plot(times, response.outputs, color="C0", alpha=0.5, linewidth=1)
        ax.set(title=f"Designed for the {title}", xlabel="time (s)", ylim=(-0.1, 1.8))
    axes[0].set_ylabel("speed of the load, after a step")
    Path(folder).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(folder, "flexible_drive.png"), dpi=80)
    plt.close(figure)
    return drive, before, robust


if __name__ == "__main__":
    main(*sys.argv[1:2])
