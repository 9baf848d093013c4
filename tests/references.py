"""Published and recomputed values that the tests are held to."""

import math
from typing import NamedTuple

import control as ct
import numpy as np

import iqcctrl as iqc


class Slopes(NamedTuple):
    plant: ct.TransferFunction
    #: The largest slope, by the name of the criterion.
    proved: dict[str, float]
    #: The first constant gain that destabilises.
    linear: float

    def loop(self, odd=False):
        return iqc.lure(self.plant, iqc.SlopeRestricted(0, 1, odd=odd))


def _discrete(num, den, *slopes):
    names = "circle", "order 1", "order 1 odd", "order 20", "order 20 odd"
    return Slopes(ct.tf(num, den, True), dict(zip(names, slopes[:-1], strict=True)), slopes[-1])


def _continuous(num, den, circle, popov, zames_falb, linear):
    return Slopes(ct.tf(num, den), {"circle": circle, "Popov": popov, "floor": zames_falb}, linear)


# Plants from Carrasco, Heath, Zhang, Ahmad and Wang, "Convex searches for discrete-time Zames-Falb
# multipliers", IEEE TAC 2020. Slopes by linear programming on 3,001 frequencies.
DISCRETE = [
    _discrete([0.1, 0], [1, -1.8, 0.81], 0.79339, 12.9959, 12.9959, 13.0283, 13.5113, 36.1),
    _discrete([1, -1.95, 0.9, 0.05], [1, -2.8, 3.5, -2.412, 0.7209],
              0.19839, 0.73969, 0.77825, 0.80274, 1.10564, 2.7455),
    _discrete([-0.5, 0.1], [1, -0.9, 0.79, 0.089], 1.02732, 2.4475, 2.4475, 2.4475, 2.4475, 2.4475),
    _discrete([2, 0.92], [1, -0.5, 0], 0.65104, 0.91080, 1.08696, 0.91146, 1.08696, 1.08696),
]  # fmt: skip

# On a dense frequency grid. The floor uses Popov and first-order Zames-Falb terms at nine poles.
CONTINUOUS = [
    _continuous([1, -0.2, -0.1], [1, 2, 1, 1], 1.24307, 1.76369, 4.58945, 4.58945),
    _continuous([1, 0, 0], [1, 0.2, 6, 0.1, 1], 0.326315, 0.384177, 1.35193, math.inf),
    _continuous([1, 0, 0], [1, 3e-4, 10, 0.0021, 9], 4.00087e-4, 1.83373e-3, 2.02915e-3, math.inf),
    _continuous([1, 0, 0], [1, 2, 2, 1], 8.12118, 8.89897, 1e4, math.inf),
]

MULTIPLIERS = {
    "circle": iqc.Sector(),
    "Popov": iqc.Sector() + iqc.Popov(),
    "order 1": iqc.ZamesFalb(1),
    "order 20": iqc.ZamesFalb(20),
}


def sector_gain_loop():
    """v = -G(w + f), from f to v. IQCβ records 25.97 with a sector and 7.08 with Popov too."""
    G = ct.ss(ct.tf([1, 1], [1, 0.2, 1]))
    return iqc.Loop(ct.ss(G.A, -np.c_[G.B, G.B], np.r_[G.C, G.C], 0), iqc.SectorBounded(0, 1))


def oscillator(max_rate):
    """IQCβ records |δ| <= 0.26 at any rate; for |δ| <= 1, a rate of 0.1545, and none past 0.46."""
    return iqc.Loop(ct.tf(0.8, [1, 0.21, 1]), iqc.RealParameter(-1, 1, max_rate=max_rate))


def delay_gain_loop():
    """v = G(f - w), from f to w. IQCβ's simple delay multiplier gives 185.31."""
    G = ct.ss(ct.tf(0.5, [1, 0.25, 1]))
    plant = ct.ss(G.A, np.c_[-G.B, G.B], np.r_[G.C, 0 * G.C], [[0, 0], [1, 0]])
    return iqc.Loop(plant, iqc.Delay(0.5))


def switching_loop(max_rate):
    """x⁺ = [[0, 3/4 + δ], [3/4 - δ, 0]] x, from iqcToolbox's README."""
    plant = ct.ss([[0, 0.75], [0.75, 0]], np.diag([1, -1]), [[0, 1], [1, 0]], 0, True)
    return iqc.Loop(plant, iqc.RealParameter(-0.5, 0.5, size=2, max_rate=max_rate))


def survives_saving(result, folder):
    """Whether the certificate passes the exact check, before and after a trip through a file."""
    result.certificate.save(folder / "proof.json")
    loaded = iqc.load_certificate(folder / "proof.json")
    same = loaded.value == result.certificate.value
    return same and result.certificate.verify(exact=True) and loaded.verify(exact=True)
