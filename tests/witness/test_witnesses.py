"""A witness does what is said of it, on the user's matrices and with the true member."""

import control as ct
import numpy as np
import pytest

import iqcctrl as iqc

s = ct.tf("s")


def encirclements(G, delay):
    omega = np.linspace(0, 50, 400_001)
    phase = np.unwrap(np.angle(1 + G(1j * omega) * np.exp(-1j * omega * delay)))
    return round((phase[0] - phase[-1]) / np.pi)


@pytest.mark.parametrize("longest", [4, 20, 500])
def test_long_delay_really_destabilises(longest):
    G = 0.11 * s / (s**2 + 0.1 * s + 1)
    result = iqc.analyze(iqc.lure(G, iqc.Delay(longest)))
    assert "unstable" in result.reason and encirclements(G, result.witness[0]) > 0


def test_long_delay_under_a_small_gain_is_harmless():
    assert iqc.analyze(iqc.lure(0.09 * s / (s**2 + 0.1 * s + 1), iqc.Delay(500)))


@pytest.mark.parametrize("longest", [5000, 10**6])
def test_sampled_delay_of_very_many_samples(longest):
    """x⁺ = x - k x[now - n] is stable just for k < 2 sin(π / (4n + 2))."""
    assert iqc.analyze(iqc.lure(ct.tf(0.2, [1, -0.5], True), iqc.Delay(longest)))
    loop = iqc.lure(ct.tf(1e-3, [1, -1], True), iqc.Delay(longest))
    first = np.ceil((np.pi / np.arcsin(5e-4) - 2) / 4)
    assert iqc.analyze(loop).witness[0] >= first
    margin = iqc.stability_margin(loop)
    assert 0.99 * first < margin.value * longest < first <= margin.witness[0] < 1.01 * first


@pytest.mark.parametrize(
    ("plant", "place"),
    [
        (1 / s, "at 0"),
        (1 / (s**2 + 4), "at 0 ± 2j"),
        (1 / (s**2 * (s + 1)), "at 0"),
        (ct.tf(1, [1, 1], True), "at -1"),
        (ct.similarity_transform(ct.ss(1 / (s * (s + 1))), [[0.3, 0.7], [0.1, 0.9]]), ""),
    ],
)
def test_pole_on_the_boundary_is_called_that(plant, place):
    reason = iqc.analyze(iqc.Loop(plant, [])).reason
    assert "stability boundary" in reason and place in reason
    assert "unstable" not in reason and "solver" not in reason


def test_pole_that_cannot_be_resolved_is_not_called_unstable():
    """Too large for exact arithmetic, with a pole that is only rounding."""
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(160, 160)))[0]
    plant = Q @ np.diag(-np.arange(160.0)) @ Q.T, Q[:, :1], Q[:1], 0
    reason = iqc.analyze(iqc.Loop(plant, [])).reason
    assert reason.startswith("could not decide") and "solver" not in reason


def test_critical_frequency_is_the_witness_s_where_the_bound_is_tight():
    motor = ct.ss([[0, -0.03], [0.75, 0]], [[-2, 0, 2], [0, -50, 0]], [[1, 0], [0, 1], [0, 1]], 0)
    plant = motor.lft(ct.ss(-ct.tf([19.6, 84], [0.0357, 1, 0])), 1, 1)
    loop = iqc.Loop(plant, [iqc.RealParameter(1, 3), iqc.RealParameter(0.1, 0.3)])
    result = iqc.stability_margin(loop)
    pole = max(loop.close(result.witness).poles(), key=np.real)
    assert result.response().critical_frequency == pytest.approx(abs(pole.imag), rel=1e-6)


@pytest.mark.parametrize(("gain", "margin"), [(None, None), (1.01, 6)])
def test_margin_holds_at_every_smaller_factor(gain, margin):
    """The loop is unstable for gains from 1.5 to 2.5, and stable again above."""
    sector = iqc.IQCMultiplier(np.eye(2), [[-1.02, 1.01], [1.01, -1]])  # gains 1 to 1.02
    loop = iqc.lure(ct.tf([1, 1, 8], [1, 2, 2, 0.25]), iqc.Block((1, 1), gain=gain))
    result = iqc.stability_margin(loop, sector)
    if margin:
        assert margin < result.value < 49
    else:
        assert not result and "gain=" in result.reason


def test_many_outputs():
    rng = np.random.default_rng(0)
    C = rng.normal(size=(3000, 2))
    result = iqc.l2_gain(iqc.Loop((np.diag([-1, -2]), [[1], [2]], C, 0), []))
    assert result.value == pytest.approx(np.linalg.norm(C.sum(axis=1)), rel=2e-4)
