"""Published design problems."""

import control as ct
import numpy as np

import iqcctrl as iqc


def distillation():
    """Skogestad and Postlethwaite's column, with a full block for its performance."""
    both = np.eye(2)
    column = ct.ss(-both / 75, both / 75, [[87.8, -86.4], [108.2, -109.6]], 0)
    input_weight, error_weight = (
        ct.append(*[ct.ss(ct.tf(*weight))] * 2)
        for weight in (([1, 0.2], [0.5, 1]), ([5, 0.5], [10, 1e-5]))
    )
    plant = ct.interconnect(
        [
            ct.ss(column, inputs=["in[0]", "in[1]"], outputs=["out[0]", "out[1]"]),
            ct.ss(input_weight, inputs=["u[0]", "u[1]"], outputs=["v[0]", "v[1]"]),
            ct.ss(error_weight, inputs=["y[0]", "y[1]"], outputs=["z[0]", "z[1]"]),
            ct.summing_junction(["u", "w"], "in", dimension=2),
            ct.summing_junction(["out", "d"], "y", dimension=2),
        ],
        inputs=["w", "d", "u"],
        outputs=["v", "z", "y"],
    )
    return iqc.Loop(
        plant, [iqc.LTIDynamics(1), iqc.LTIDynamics(1), iqc.LTIDynamics(1, shape=(2, 2))]
    )


def two_parameters():
    """The discrete example of Schwenkel, arXiv:2503.22429: one measurement, two controls."""
    A = [[0.6, 0.2], [-0.1, -0.3]]
    B = [[0.2, 0.2, 3, 2, 1, 0], [0.3, -0.2, 3, 1, 2, 0.2]]
    C = [[0.2, -0.3], [0.8, 0.5], [2, 1], [2, 3], [1, 0]]
    D = [
        [0.4, 0.3, 3, 1, 0, 0],
        [-0.6, 0.1, 2, 7, 0, 0.1],
        [1, 2, 1, -2, 4, 0],
        [-1, 4, -4, 3, 0, 0],
        [0, 0, 0.1, 0.2, 0, 0],
    ]
    blocks = [iqc.RealParameter(-0.1, 0.5), iqc.RealParameter(-0.3, 0.6)]
    return iqc.Loop(ct.ss(A, B, C, D, True), blocks)
