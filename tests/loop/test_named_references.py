"""Models typed as on paper give the known answers."""

import control as ct
import numpy as np
import pytest

import iqcctrl as iqc

s = ct.tf("s")


def is_safe_and_close(result, truth, digits=1e-5):
    """`truth` is rounded to this relative accuracy."""
    side = 1 if result.claim.is_upper_bound(False) else -1
    return -digits <= side * (result.value / truth - 1) <= 5e-3


def test_margin_of_a_pid_loop():
    """MathWorks' robstab page gives 1.5960 to 1.5993; 1.59926 is recomputed by a sweep."""
    k = iqc.parameter("k", 10, percent=40)
    G = iqc.tf(18, [1, 1.8, k]) * (1 + iqc.element("unmodelled", iqc.LTIDynamics(0.5)))
    T = iqc.feedback(G * (2.3 + 3 / s + 0.38 * s / (0.001 * s + 1)))
    margin = iqc.stability_margin(T)
    assert is_safe_and_close(margin, 1.59926)
    assert margin.frequency == pytest.approx(4.86, rel=5e-3)
    assert margin.ranges["k"] == pytest.approx((3.603, 16.397), abs=2e-3)
    assert margin.worst_case["k"] == pytest.approx(3.603, abs=2e-3)
    assert T.at(**margin.worst_case).poles().real.max() == pytest.approx(0, abs=1e-4)
    assert sum(iqc.sensitivities(margin).values()) == pytest.approx(1, abs=0.01)


def test_worst_sensitivity_of_an_integrator():
    """MathWorks' wcgain page gives 5.1036 to 5.1140."""
    G = 1 / s + 0.4 * iqc.element("delta", iqc.LTIDynamics(1))
    S = 1 / (1 + G * (2 - 0.04 * s / (0.02 * s + 1)))
    assert is_safe_and_close(iqc.l2_gain(S), 5.10423)


def test_worst_sensitivity_of_a_dc_motor():
    """MathWorks' DC motor; 7.5206 is attained."""
    R, L = iqc.parameter("R", 2, percent=40), iqc.parameter("L", 0.5, percent=40)
    b, K = iqc.parameter("b", 0.2, percent=50), iqc.parameter("K", 0.015, bounds=(0.012, 0.019))
    J = 0.02 * (1 + 0.15 * iqc.element("J", iqc.LTIDynamics(1)))
    motor = iqc.ss([[-R / L, -K / L], [K / J, -b / J]], [[1 / L], [0]], [[0, 1]], 0)
    gain = iqc.l2_gain(iqc.feedback(1, motor * 84 * (0.233 * s + 1) / (s * (0.0357 * s + 1))))
    assert is_safe_and_close(gain, 7.5206)
    assert [gain.worst_case[name] for name in "RLKb"] == pytest.approx([1.2, 0.7, 0.019, 0.1])
    typed = K / ((L * s + R) * (J * s + b) + K**2)
    same = iqc.l2_gain(iqc.feedback(1, typed * 84 * (0.233 * s + 1) / (s * (0.0357 * s + 1))))
    assert is_safe_and_close(same, 7.5206) and same.attained == pytest.approx(gain.attained)
    assert len(typed.inputs) == len(motor.inputs) == 6
    assert typed.at(R=1.5, K=0.013, J=0.1)(2j) == pytest.approx(motor.at(R=1.5, K=0.013, J=0.1)(2j))


def test_margin_that_a_frequency_grid_misses():
    margin = iqc.stability_margin(1 / (s**2 + iqc.parameter("c", 1, percent=100) * s + 1))
    assert is_safe_and_close(margin, 1, 0) and margin.frequency == pytest.approx(1)


def test_distillation_column():
    """Skogestad and Postlethwaite's, recomputed on a finer grid than their 61 points."""
    G0 = np.array([[87.8, -86.4], [108.2, -109.6]])
    errors = iqc.append(*(iqc.element(name, iqc.LTIDynamics(1)) for name in ("reflux", "boilup")))
    G = iqc.matrix(G0) / (75 * s + 1) * (np.eye(2) + (s + 0.2) / (0.5 * s + 1) * errors)
    K = 0.7 * (75 * s + 1) / (s + 1e-5) * iqc.matrix(np.linalg.inv(G0))
    weighted = 0.5 * (10 * s + 1) / (10 * s + 1e-5) * iqc.feedback(np.eye(2), G * K)
    closed = weighted.lft(iqc.element("performance", iqc.LTIDynamics(1, shape=(2, 2))))
    assert is_safe_and_close(iqc.stability_margin(weighted), 1.9006, 5e-5)
    assert is_safe_and_close(iqc.l2_gain(weighted), 45.07, 2e-4)
    assert is_safe_and_close(iqc.stability_margin(closed), 1 / 5.7816)
