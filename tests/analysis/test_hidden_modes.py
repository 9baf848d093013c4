"""The advice about a hidden unstable mode fits how the model was written, and it works."""

import control as ct
import pytest

import iqcctrl as iqc

s = ct.tf("s")
k = iqc.parameter("k", 2, percent=10)
K = 2 + 1 / s


@pytest.mark.parametrize(
    "G",
    [
        k / (s + 1),
        k / (s + 1) * iqc.element("lag", iqc.Delay(0.05)),
        3 / (s - iqc.parameter("a", -1, bounds=(-2, 0.2))),
    ],
)
def test_a_controller_times_the_sensitivity_is_written_as_one_loop(G):
    reason = iqc.analyze(K * iqc.feedback(1, G * K)).reason
    assert "feedback(K, G) for K * S" in reason and "L / (1 + L)" not in reason
    assert iqc.analyze(iqc.feedback(K, G))


def test_only_a_quotient_is_told_to_use_feedback():
    L = k / (s - 1)
    for each in (L, K * iqc.feedback(L)):
        reason = iqc.analyze(each / (1 + each)).reason
        assert "feedback(L) for L / (1 + L)" in reason and "K * S" not in reason
    reason = iqc.analyze(L * ((s - 1) / (s + 3))).reason
    assert "hidden mode at 1" in reason and "feedback(" not in reason


def test_a_cancellation_inside_the_loop_is_not_blamed_on_arithmetic():
    reason = iqc.analyze(iqc.feedback(k / (s - 1) * ((s - 1) / (s + 3)))).reason
    assert "not internally stable" in reason and "feedback(" not in reason


@pytest.mark.parametrize(
    "L",
    [
        1 / (s + 1) * iqc.rate_limiter(15, 25),
        1 / s * iqc.element("f", iqc.SectorBounded(0, 1)),
        iqc.parameter("gain", 1, bounds=(0, 2)) / s,
    ],
)
def test_a_gain_of_zero_that_cuts_the_loop_gets_no_such_advice(L):
    reason = iqc.analyze(iqc.feedback(L)).reason
    assert "pole at 0" in reason and "hidden" not in reason
