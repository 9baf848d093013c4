"""Regions and bounded gains: known values, simulation, and certificates that were tampered with."""

import runpy
from dataclasses import replace
from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import iqcctrl as iqc
from campaigns import regions as campaign

ROOT = Path(__file__).parents[2]
SCALAR = ([[1]], [[-1, 1]], [[3], [1]], 0)  # dx/dt = x - f(3x) + d, z = x


def saddle(units=1.0):
    plant = [[0, units], [1 / units, 0]], [[0], [5]], [[-2 / units, -1]], 0
    return iqc.Loop(plant, iqc.saturation(1), multipliers=iqc.Sector())


@pytest.fixture(scope="module")
def region():
    return iqc.region_of_attraction(saddle(), contains=[-1, 0.8])


def test_the_saturated_saddle_of_hu_lin_and_chen(region):
    assert region.value == pytest.approx(4.37128, rel=1e-3)
    assert region.certificate.verify(exact=True)
    end = ct.input_output_response(region.loop.close({}), [0, 10], 0, region.start).states[:, -1]
    assert region.value < region.attained and np.abs(end).max() > 100
    assert len(region.plot([1, 0]).lines[0, 0]) > 2
    plt.close("all")


def test_units_do_not_matter(region):
    scaled = iqc.region_of_attraction(saddle(1e5), contains=[-1e5, 0.8])
    assert scaled.value == pytest.approx(region.value, rel=2e-3)


def test_the_discrete_integrator_of_gomes_da_silva_and_tarbouriech():
    loop = iqc.Loop(([[1.2, 0], [-0.05, 1]], [[1], [0]], [[-1, 1]], 0), iqc.saturation(1), dt=1)
    result = iqc.region_of_attraction(loop, iqc.Sector(), contains=[[1, 1], [1, -1]])
    assert result.value == pytest.approx(1.75620, rel=1e-3)


@pytest.mark.parametrize(
    ("loop", "edge"),
    [
        (iqc.Loop((-1, 1, 1, 0), iqc.polynomial([1, 0, 0, 0])), 1),
        (iqc.Loop((-1, 1, 1, 0), iqc.polynomial([2, 0, 0])), 0.5),
        (iqc.Loop((0, -1, 1, 0), iqc.sine()), np.pi),
        (iqc.Loop((1, -1, 3, 0.5), iqc.saturation((-2, 5))), 2),  # an algebraic loop
    ],
    ids=["cubic", "square", "sine", "algebraic"],
)
def test_one_state_reaches_the_next_equilibrium(loop, edge):
    result = iqc.region_of_attraction(loop, iqc.Sector())
    assert 0.98 * edge < result.value < edge <= result.attained < 1.1 * edge


def test_a_global_proof_is_an_infinite_region(tmp_path):
    result = iqc.region_of_attraction(iqc.lure(ct.tf(1, [1, 1]), iqc.tanh()))
    assert result.value == np.inf and not result.region.any() and "inf" in repr(result)
    result.certificate.save(tmp_path / "all.json")
    assert iqc.load_certificate(tmp_path / "all.json").verify()


def test_an_enlarged_region_fails_the_check(region, tmp_path):
    layers = iqc.network([[[1.0], [2.0]], [[1.0, 0.5]], [[3.0]]], [[0.1, -0.2], [0.1]])
    neural = iqc.region_of_attraction(
        iqc.feedback(ct.ss(1, 1, 1, 0), layers), iqc.Sector(), tol=0.01
    )
    for result in (region, neural):
        result.certificate.save(tmp_path / "proof.json")
        proof = iqc.load_certificate(tmp_path / "proof.json")
        assert proof.verify() and len(proof.M) == proof.psi.noutputs
        factor = result.attained / result.value
        claim = proof.claim.at(result.attained)
        larger = replace(proof, claim=claim, storage=proof.P / factor**2 / 1.01)
        assert not replace(proof, claim=claim).verify()
        assert not replace(proof, claim=claim.at(np.inf)).verify()
        for weights in (proof.weights, proof.weights / factor**2 / 1.01):
            for reach in (proof.signal_bounds, proof.signal_bounds * factor * 1.01):
                assert not replace(larger, weights=weights, signal_bounds=reach).verify()


def test_an_interval_on_an_algebraic_loop_is_refused():
    proof = iqc.region_of_attraction(iqc.Loop((-1, -1, 1, 0.1), iqc.tanh())).certificate
    assert (
        "no bound"
        in replace(proof, claim=proof.claim.at(1e-9), signal_bounds=np.array([1e9])).flaw()
    )


@pytest.mark.parametrize(
    ("ask", "options", "linear"),
    [(iqc.l2_gain, {}, 0.5), (iqc.peak_gain, {}, 0.5), (iqc.peak_gain, {"input": "peak"}, 0.5)],
    ids=["l2", "energy", "peak"],
)
def test_small_inputs_have_the_linear_gain(ask, options, linear, tmp_path):
    result = ask(iqc.Loop(SCALAR, iqc.saturation(1)), iqc.Sector(), up_to=0.05, tol=1e-2, **options)
    assert linear * (1 - 1e-6) <= result.attained <= result.value < 1.02 * linear
    result.certificate.save(tmp_path / "gain.json")
    proof = iqc.load_certificate(tmp_path / "gain.json")
    assert proof.verify(exact=True)
    assert not replace(proof, claim=replace(proof.claim, up_to=10.0)).verify()
    assert not replace(proof, claim=proof.claim.at(0.49)).verify()


def test_too_large_an_input_is_told_what_can_be_proved():
    loop = iqc.Loop(SCALAR, iqc.saturation(1))
    result = iqc.l2_gain(loop, iqc.Sector(), up_to=10, tol=0.01)
    # The least energy that reaches the equilibrium at 1 is 4 ∫ (sat(3x) - x) dx = 4/3.
    assert not result and "too large" in result.reason and 0.5 < result.up_to < (4 / 3) ** 0.5


def test_failures_are_results_and_bad_arguments_are_errors():
    assert "small signals" in iqc.region_of_attraction(iqc.Loop((1, 1, 1, 0), iqc.tanh())).reason
    assert "time_limit" in iqc.region_of_attraction(saddle(), time_limit=1e-9).reason
    with pytest.raises(ValueError, match="contains must hold points of the 2 states"):
        iqc.region_of_attraction(saddle(), contains=[[1, 2, 3]])
    with pytest.raises(ValueError, match="up_to must be positive"):
        iqc.l2_gain(iqc.Loop(SCALAR, iqc.tanh()), up_to=0)


def test_a_sample_of_the_campaign():
    outcomes = [campaign.region(seed) for seed in (2, 3, 32)] + [campaign.gain(12)]
    assert "CONTRADICTED" not in outcomes and "held" in outcomes


def test_the_examples(tmp_path):
    aircraft = runpy.run_path(str(ROOT / "examples" / "aircraft.py"))["model"](delay=0)
    pitch = iqc.peak_gain(aircraft, iqc.Sector(), up_to=5, tol=0.1)
    assert pitch.attained <= pitch.value < 1.5 * pitch.attained
    main = runpy.run_path(str(ROOT / "examples" / "neural_pendulum.py"))["main"]
    pendulum = main(tmp_path, widths=(8,), tol=0.05)
    assert 0.4 < pendulum.value < pendulum.attained
