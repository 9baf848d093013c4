"""Write the saved certificates of format version 2. Run it once, when that format is released.

python tests/certificates/write_v2.py
"""

import math
from functools import partial
from pathlib import Path

import control as ct

import iqcctrl as iqc

LAG = ct.ss(-3, [[1, 1]], [[1], [1]], [[0, 0], [0.5, 0]])
STEPPED = ct.ss(0.5, [[0.2, 1]], [[1], [1]], [[0, 0.5], [0.5, 1]], True)
SPRING = ct.ss([[0, 1], [-1, -0.5]], [[0, 0], [-1, 1]], [[0, 1], [0, 1]], 0)
PAIR = ct.ss(0.5, [[0.1, 0.1, 1]], [[1], [0.5], [1]], [[0, 0, 1], [0.2, 0, 0], [1, 1, 0]], True)
INTEGRATOR, SUM = ct.tf(1, [1, 0]), ct.tf(0.03, [1, -1], True)
FLOW = iqc.plants.mirror_descent((1, 30), (1, 30), continuous=True, noise=True)
FAST = iqc.RealParameter(-1, 1, max_rate=math.inf)
KRASOVSKII = iqc.Krasovskii(1, degree=2)

CASES = {
    "h2_popov": (iqc.h2_norm, FLOW, iqc.Sector() + iqc.Popov()),
    "h2_discrete": (iqc.h2_norm, iqc.Loop(STEPPED, iqc.saturation()), iqc.ZamesFalb(1)),
    "peak_parameter": (
        iqc.peak_gain,
        iqc.Loop(LAG, iqc.RealParameter(-1, 1)),
        iqc.ParameterScaling(1),
    ),
    "peak_dynamics": (iqc.peak_gain, iqc.Loop(STEPPED, iqc.LTIDynamics(1)), iqc.DynamicScaling(1)),
    "peak_to_peak": (partial(iqc.peak_gain, input="peak"), iqc.Loop(PAIR, [FAST, FAST]), None),
    "input_passivity": (iqc.passivity_index, iqc.Loop(STEPPED, iqc.NormBounded(1)), None),
    "output_passivity": (
        partial(iqc.passivity_index, kind="output"),
        iqc.Loop(SPRING, iqc.SectorBounded(0, 1)),
        None,
    ),
    "varying_delay": (
        iqc.stability_margin,
        iqc.lure(INTEGRATOR, iqc.Delay(1, max_rate=0.5)),
        KRASOVSKII,
    ),
    "delay_rate": (
        iqc.convergence_rate,
        iqc.lure(ct.tf([0.2, 1], [1, 1]), iqc.Delay(0.5)),
        KRASOVSKII,
    ),
    "sampling": (iqc.stability_margin, iqc.lure(INTEGRATOR, iqc.Sampling(1)), KRASOVSKII),
    "short_stepped_delay": (
        iqc.l2_gain,
        iqc.Loop(STEPPED, iqc.Delay(2, max_rate=1)),
        iqc.Krasovskii(degree=1),
    ),
    "long_stepped_sampling": (iqc.convergence_rate, iqc.lure(SUM, iqc.Sampling(20)), None),
}

if __name__ == "__main__":
    for name, (question, loop, multipliers) in CASES.items():
        result = question(loop, multipliers, tol=1e-2)
        result.certificate.save(Path(__file__).with_name(f"v2_{name}.json"))
        print(name, result.value, result.attained)
