"""Conditioning never changes a verdict: stiff, skewed and high-gain loops."""

import control as ct
import numpy as np
import pytest

import iqcctrl as iqc
from campaigns import closed_loops as campaign

s = ct.tf("s")


@pytest.mark.parametrize("seed", [0, 6, 20, 35, 130, 180])
def test_synthesised_closed_loop_gets_its_norm(seed):
    assert campaign.run(seed) == "within 0.1%"


@pytest.mark.filterwarnings("ignore:connect:FutureWarning")
def test_mixed_sensitivity_closed_loop():
    """The values are from sweeps in 200-bit arithmetic."""
    G = 200 / ((10 * s + 1) * (0.05 * s + 1) ** 2)
    weights = (s / 1.5 + 1) / (s + 0.01), ct.tf(0.1, 1, 0), (s + 1) / (0.01 * s + 2)
    closed = ct.mixsyn(G, *weights)[1]
    gain = iqc.l2_gain(iqc.Loop(closed, []))
    assert gain.value == pytest.approx(0.926670, rel=1e-3) and gain.certificate.verify(exact=True)
    margin = iqc.stability_margin(iqc.Loop(closed[2, 0], iqc.LTIDynamics(1)))
    assert margin.value == pytest.approx(1.56769, rel=1e-3)


@pytest.mark.parametrize("slow", [1e-3, 1e-6, 1e-9])
def test_poles_far_apart(slow):
    G = ct.ss(np.diag([-slow, -1e9]), [[1], [1]], [[slow / 10, 1]], 0)
    assert iqc.analyze(iqc.lure(G, iqc.saturation()))
    assert iqc.l2_gain(iqc.Loop(G, [])).value == pytest.approx(0.1, rel=2e-4)
    assert "is unstable" in iqc.analyze(iqc.Loop((np.diag([slow, -1e9]), G.B, G.C, 0), [])).reason


@pytest.mark.parametrize("sign", [1, -1])
def test_slow_pole_that_floats_misplace(sign):
    """Whole numbers, so that the poles are exactly -sign, -2 and -2^40."""
    T = np.array([[1, 3, 2], [4, 13, 11], [2, 9, 14]])
    inverse = np.linalg.inv(T).round().astype(int)
    A = T @ np.diag([-sign, -2, -(2**40)]) @ inverse
    result = iqc.l2_gain(iqc.Loop((A, T[:, :1], inverse[:1], 0), []))
    assert result.value == pytest.approx(1, rel=2e-4) if sign > 0 else "violates" in result.reason


@pytest.mark.parametrize(
    ("loop", "rate", "accuracy"),
    [
        (iqc.Loop(1 / (s + 1) ** 2, []), 1, 1e-3),
        (iqc.Loop(1 / (s + 1) ** 4, []), 1, 5e-2),
        (iqc.Loop(1 / (1e-7 * s**2 + s + 1), []), 1, 1e-5),
        (iqc.lure(1 / (s * (s + 2)), iqc.RealParameter(1, 1)), 1, 1e-3),
        (iqc.Loop(ct.tf(1, [1, -1, 0.25], True), []), 0.5, 1e-3),
    ],
)
@pytest.mark.parametrize("method", ["auto", "lmi"])
def test_rate_of_a_loop_with_no_free_input(loop, rate, accuracy, method):
    result = iqc.convergence_rate(loop, method=method)
    assert result.attained == pytest.approx(rate, rel=1e-6)
    assert result.value == pytest.approx(rate, rel=accuracy if method == "auto" else 0.2)
