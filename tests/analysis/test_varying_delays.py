"""Varying delays, sampling and rates with a delay, against known limits."""

import math

import control as ct
import numpy as np
import pytest
from scipy.special import lambertw

import iqcctrl as iqc

INTEGRATOR = ct.tf(1, [1, 0])


def test_constant_delay_is_as_it_was():
    assert repr(iqc.Delay(2, max_rate=0)) == "Delay(2)" and iqc.Delay(2).lti
    assert iqc.Delay(2).arguments() == {"max_delay": 2, "size": 1}
    assert iqc.Delay(2) != iqc.Delay(2, max_rate=0.1) and not iqc.Sampling(2).lti
    assert "Krasovskii" not in str(iqc.analyze(iqc.lure(INTEGRATOR, iqc.Delay(1))))


@pytest.mark.parametrize("block", [iqc.Delay(1, max_rate=0.1), iqc.Sampling(1)], ids=str)
@pytest.mark.parametrize("multiplier", [iqc.DelayScaling(), iqc.SmallGain()], ids=str)
def test_multipliers_of_a_constant_delay_are_refused(block, multiplier):
    with pytest.raises(ValueError, match="Krasovskii"):
        iqc.analyze(iqc.lure(INTEGRATOR, block), multiplier)


def test_kao_and_rantzers_example():
    plant = ct.ss([[-2, 0], [0, -0.9]], [[-1, 0], [-1, -1]], np.eye(2), 0)
    assert iqc.analyze(iqc.Loop(plant, iqc.Delay(4.714, size=2, max_rate=0.1)))


def test_integrator_stays_below_three_halves():
    loop = iqc.lure(INTEGRATOR, iqc.Delay(1, max_rate=math.inf))
    assert 1.35 < iqc.stability_margin(loop, tol=1e-2).value < 1.5


def test_sampling_nearly_reaches_the_unstable_period():
    loop = iqc.Loop(([[0, 1], [0, -0.1]], [[0], [0.1]], [[-3.75, -11.5]], 0), iqc.Sampling(1))
    result = iqc.stability_margin(loop, tol=1e-3)
    assert 1.71 < result.value < result.attained == pytest.approx(1.729414, abs=1e-5)
    assert result.witness == pytest.approx((1.729414,), abs=1e-5)


def test_stepped_sampling_fails_at_the_first_unstable_period():
    result = iqc.stability_margin(iqc.lure(ct.tf(0.3, [1, -1], True), iqc.Sampling(1)))
    assert (result.value, result.attained) == (6, 7)  # |1 - 0.3 n| < 1


@pytest.mark.parametrize("unit", [1, 1e-4])
def test_rate_with_a_delay_nears_lamberts(unit):
    loop = iqc.lure(INTEGRATOR / unit, iqc.Delay(unit))
    result = iqc.convergence_rate(loop, iqc.Krasovskii(0, degree=1), tol=1e-2)
    truth = -lambertw(-1).real / unit
    assert 0.9 * truth < result.value < truth == pytest.approx(result.attained)


def test_stepped_rate_with_a_delay():
    result = iqc.convergence_rate(iqc.lure(ct.tf(0.3, [1, -1], True), iqc.Delay(2)), tol=1e-3)
    truth = np.abs(np.roots([1, -1, 0, 0.3])).max()
    assert truth < result.value < (1 + truth) / 2


def test_feedthrough_needs_a_rate_below_one():
    """w = 0.6 v(t - τ) grows in energy if 0.36 exceeds 1 - dτ/dt."""
    plant = ct.tf([0.6, 0.1], [1, 1])
    assert iqc.analyze(iqc.lure(plant, iqc.Delay(1, max_rate=0.5)))
    assert not iqc.analyze(iqc.lure(plant, iqc.Delay(1, max_rate=0.7)), iqc.Krasovskii(0, degree=1))
    for block in (iqc.Delay(1, max_rate=1), iqc.Sampling(1)):
        assert "feedthrough" in iqc.analyze(iqc.lure(plant, block)).reason
