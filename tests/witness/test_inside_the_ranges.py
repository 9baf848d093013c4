"""The worst member may lie inside a range, where one resonance meets another."""

import control as ct
import numpy as np
import pytest

import iqcctrl as iqc

s = ct.tf("s")
ZETA = 0.002


def two_modes(w, gain):
    """The coupling undamps one mode, but only while w is near 1."""
    slow = 0.001 * iqc.parameter("slow", 1, percent=10)
    moving = iqc.ss([[-ZETA, w], [-w, -ZETA]], np.eye(2), np.eye(2), 0)
    fixed = ct.ss([[-ZETA, 1], [-1, -ZETA]], np.eye(2), np.eye(2), 0)
    return iqc.feedback(gain * moving * fixed, np.eye(2), sign=1)[0, 0] + slow / (s + slow)


def test_a_margin_is_attained_where_the_resonances_meet():
    """At w = 1 the poles are -ZETA ± sqrt(gain) ± j, and elsewhere they lie further left."""
    gain = iqc.parameter("gain", ZETA**2 / 2, percent=50)
    result = iqc.stability_margin(two_modes(iqc.parameter("w", 1.13, percent=20), gain))
    assert result.attained == pytest.approx(2, rel=1e-3)
    assert result.worst_case["w"] == pytest.approx(1, abs=1e-3)


def test_a_loop_that_is_unstable_only_inside_a_range_is_refuted():
    result = iqc.analyze(two_modes(iqc.parameter("w", 1.13, percent=20), 1.5 * ZETA**2))
    assert "unstable" in result.reason
    assert abs(result.worst_case["w"] - 1) < 2 * ZETA * 0.5**0.5


def test_the_slowest_member_lies_inside_a_range():
    loop = two_modes(iqc.parameter("w", 1.13, percent=20), (0.9 * ZETA) ** 2)
    assert iqc.convergence_rate(loop, tol=0.01).attained == pytest.approx(0.1 * ZETA, rel=0.01)


@pytest.mark.parametrize(("damping", "nominal"), [(0.0013, 1.15), (0.005, 0.85), (0.02, 1.2)])
def test_two_coupled_oscillators_are_least_stable_when_tuned_alike(damping, nominal):
    """Each velocity peaks at 1/(2 damping) at w = 1, so the coupling must reach 4 damping²."""
    w = iqc.parameter("w", nominal, percent=10)
    coupling = iqc.parameter("coupling", 2 * damping**2, percent=25)
    moving = iqc.ss([[0, w], [-w, -2 * damping]], [[0], [1]], [[0, 1]], 0)
    fixed = s / (s**2 + 2 * damping * s + 1)
    result = iqc.stability_margin(iqc.feedback(coupling * moving * fixed, 1, sign=1))
    assert result.attained == pytest.approx(4, rel=1e-3)
