"""Parameters, dynamics, delays and worst-case gains, against sweeps, Slycot and sampling."""

import math

import control as ct
import numpy as np
import pytest
import references
from loops import DYNAMIC, NONLINEAR, PARAMETRIC, growth, random_loop, random_member, random_plant
from references import survives_saving
from slycot import ab13md

import iqcctrl as iqc

METHODS = ["lmi", "frequency"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("name", "gain"), [("circle", 25.963), ("Popov", 7.080)])
def test_gain_with_a_sector(name, gain, method, tmp_path):
    result = iqc.l2_gain(references.sector_gain_loop(), references.MULTIPLIERS[name], method=method)
    assert result.value == pytest.approx(gain, rel=1e-3)
    assert survives_saving(result, tmp_path)


@pytest.mark.parametrize("method", METHODS)
def test_arbitrarily_fast_parameter(method, tmp_path):
    result = iqc.stability_margin(references.oscillator(math.inf), method=method)
    assert result.value == pytest.approx(0.26105, rel=1e-3)
    assert survives_saving(result, tmp_path)


@pytest.mark.parametrize(
    ("rate", "method"), [(0.1545, "frequency"), (0.1545, "auto"), (0.27, "auto")]
)
def test_rate_bounded_parameter(rate, method, tmp_path):
    assert survives_saving(iqc.analyze(references.oscillator(rate), method=method), tmp_path)


def test_parameter_fast_enough_to_resonate_is_not_certified():
    assert not iqc.analyze(references.oscillator(0.5))


@pytest.mark.parametrize("method", METHODS)
def test_gain_with_a_delay(method, tmp_path):
    omega = np.linspace(1.1, 1.3, 20001)
    G = 0.5 / (1 - omega**2 + 0.25j * omega)
    swept = np.abs(G / (1 + G * np.exp(-0.5j * omega))).max()
    result = iqc.l2_gain(references.delay_gain_loop(), method=method)
    assert 29.03 <= swept <= result.value <= 1.001 * swept
    assert result.witness == (0.5,) and result.attained == pytest.approx(swept, rel=1e-5)
    assert survives_saving(result, tmp_path)


@pytest.mark.parametrize("method", METHODS)
def test_constant_parameter_is_certified_and_a_switching_one_is_not(method, tmp_path):
    assert survives_saving(iqc.analyze(references.switching_loop(0), method=method), tmp_path)
    assert not iqc.analyze(references.switching_loop(math.inf), method=method)
    assert not iqc.analyze(references.switching_loop(1), iqc.ParameterScaling(2), method=method)


@pytest.mark.parametrize("seed", range(12))
def test_margin_is_within_two_percent_of_the_mu_bound(seed):
    rng = np.random.default_rng(seed)
    kinds = [[1, 2], [1, 1, 2], [1, 2, 2]][seed % 3]  # Slycot's codes: 1 is real, 2 is complex
    sizes = [1] * (len(kinds) - 1) + [1 + (seed % 4 == 3)]
    plant = random_plant(rng, sum(sizes), sum(sizes), False, seed % 2)
    responses = np.moveaxis(plant(1j * np.r_[0, np.logspace(-2, 2, 400), 1e6]), 2, 0)
    peak = max(ab13md(G, np.array(sizes), np.array(kinds))[0] for G in responses)
    blocks = [
        iqc.RealParameter(-1, 1) if kind == 1 else iqc.LTIDynamics(1, shape=(size, size))
        for kind, size in zip(kinds, sizes, strict=True)
    ]
    result = iqc.stability_margin(loop := iqc.Loop(plant, blocks))
    assert result.value == pytest.approx(1 / peak, rel=0.02)
    assert result.value <= result.attained <= 1.05 * result.value
    assert growth(loop.close(result.witness)) > -1e-6


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(8))
def test_gain_with_no_blocks_is_the_h_infinity_norm(seed, method):
    rng = np.random.default_rng(seed)
    plant = random_plant(rng, 1 + seed % 3, 2, seed % 2, seed // 2 % 2)
    norm = ct.linfnorm(plant)[0]
    assert norm <= iqc.l2_gain(iqc.Loop(plant, []), method=method).value <= norm * (1 + 1e-4)


@pytest.mark.parametrize("seed", range(100, 124))
def test_no_sampled_member_beats_a_certified_gain(seed):
    loop = random_loop(seed, NONLINEAR + PARAMETRIC + DYNAMIC, 3, performance=True, gain=0.7)
    result, rng = iqc.l2_gain(loop, tol=1e-3), np.random.default_rng(seed)
    for _ in range(15):
        closed = loop.close([random_member(rng, block, loop.plant.dt) for block in loop.blocks])
        assert growth(closed) < 0 and ct.linfnorm(closed)[0] <= result.value
    assert result.attained <= result.value
    assert ct.linfnorm(loop.close(result.witness))[0] == pytest.approx(result.attained, rel=2e-3)


@pytest.mark.parametrize("seed", range(200, 216))
def test_no_sampled_member_beats_a_certified_rate(seed):
    loop = random_loop(seed, NONLINEAR + PARAMETRIC, gain=0.7)
    result, rng = iqc.convergence_rate(loop, tol=1e-3), np.random.default_rng(seed)
    sign, offset = (1, -1) if loop.discrete else (-1, 0)
    for _ in range(15):
        closed = loop.close([random_member(rng, block, loop.plant.dt) for block in loop.blocks])
        assert growth(closed) <= sign * result.value + offset
    assert growth(loop.close(result.witness)) == pytest.approx(sign * result.attained + offset)


def test_delay_margin_of_an_integrator_is_a_quarter_turn():
    result = iqc.stability_margin(iqc.lure(ct.tf(1, [1, 0]), iqc.Delay(1)))
    assert 0.98 * math.pi / 2 < result.value < math.pi / 2 == pytest.approx(result.attained)


@pytest.mark.parametrize("samples", [1, 2, 3, 6])
def test_delay_margin_in_samples(samples):
    """0.25/(z - 1) is stable up to 5 samples of delay, since 0.25 < 2 sin(π / (4·5 + 2))."""
    result = iqc.stability_margin(iqc.lure(ct.tf(0.25, [1, -1], True), iqc.Delay(samples)))
    assert result.value * samples == pytest.approx(5) and result.witness == (6,)


def test_polytope_grows_about_its_mean_in_any_units():
    def margin(units):
        plant = ct.ss(-1, 1, [[0.4 / units], [0.1 * units]], 0)
        vertices = [[[a * units, b / units]] for a in (1, 2) for b in (-1, 1)]
        return iqc.stability_margin(iqc.Loop(plant, iqc.Polytopic(vertices))).value

    # 0.4 (1.5 + k/2) + 0.1 k = 1
    assert [margin(1), margin(1e-7)] == pytest.approx([4 / 3] * 2, rel=1e-4)


@pytest.mark.parametrize("block", [iqc.LTIDynamics(1), iqc.NormBounded(1), iqc.Passive()])
def test_rate_is_refused_where_there_is_no_theorem(block):
    with pytest.raises(ValueError, match="cannot prove a convergence rate .*rate-weighted"):
        iqc.convergence_rate(iqc.lure(ct.tf(1, [1, 5]), block))
