"""The steady error that a uniform quantiser in the sensor can cause, bounded by `peak_gain`.

Rounding to steps of q adds an error of at most q/2. So whatever the actuator's gain does within
its range, the position stays within q/2 times the peak-to-peak gain, once the start has faded.

Usage: python examples/quantiser.py [folder for the figure]
"""

import math
import sys
from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import iqcctrl as iqc

PERIOD, STEP, SPREAD, STEPS = 0.1, 0.01, 0.2, 400


def servo():
    """Return an unstable plant under sampled lead control, from sensor error to position."""
    plant = ct.ss(ct.tf(1, [1, 2, -1]), inputs="force", outputs="position").sample(PERIOD)
    lead = ct.ss(ct.tf([-12, -24], [1, 6]), inputs="reading", outputs="command")
    parts = [
        plant,
        lead.sample(PERIOD, "bilinear"),
        ct.summing_junction(["command", "excess"], "force", dt=PERIOD),
        ct.summing_junction(["position", "rounding"], "reading", dt=PERIOD),
    ]
    closed = ct.interconnect(parts, inputs=["excess", "rounding"], outputs=["command", "position"])
    return iqc.Loop(closed, iqc.RealParameter(-SPREAD, SPREAD, max_rate=math.inf))


def simulate(loop, excess):
    """Return the position with a real quantiser in the loop."""
    closed, positions = loop.close([excess]), []
    state = np.linalg.pinv(closed.C)[:, 0] * 2 * STEP
    for _ in range(STEPS):
        positions.append(position := (closed.C @ state).item())
        rounding = STEP * round(position / STEP) - position
        state = closed.A @ state + closed.B[:, 0] * rounding
    return np.array(positions)


def main(folder="."):
    Path(folder).mkdir(parents=True, exist_ok=True)
    loop = servo()
    result = iqc.peak_gain(loop, input="peak")
    bound = result.value * STEP / 2
    runs = {excess: simulate(loop, excess) for excess in (-SPREAD, SPREAD)}
    seen = max(np.abs(run[STEPS // 2 :]).max() for run in runs.values())
    print(result)
    print(f"steady error: at most {bound:.5f}, and {seen:.5f} in simulation")

    figure, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
    ax.axhspan(-bound, bound, color="0.9", label="proved steady error")
    for excess, run in runs.items():
        ax.plot(PERIOD * np.arange(STEPS), run, label=f"actuator gain {1 + excess:g}")
    ax.set(xlabel="Time (s)", ylabel="Position", title=f"A sensor that rounds to {STEP}")
    ax.legend(loc="upper right")
    figure.savefig(Path(folder, "quantiser.png"), dpi=100)
    plt.close(figure)
    return result, bound, seen


if __name__ == "__main__":
    main(*sys.argv[1:2])
