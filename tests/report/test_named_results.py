"""Results read in the model's own names and units, on screen, in plots and in files."""

import json
import math
import pickle

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import iqcctrl as iqc

s = ct.tf("s")
a, b = iqc.parameter("a", 3, percent=50), iqc.parameter("<b>", 1, bounds=(0.5, 3))
LAG = 1 / (s + a + b)


@pytest.fixture(scope="module")
def margin():
    return iqc.stability_margin(LAG)


@pytest.fixture(scope="module")
def gain():
    return iqc.l2_gain(1 / (s**2 + iqc.parameter("damping", 0.4, percent=50) * s + 1))


def test_the_report_has_a_row_for_each_name(margin):
    lines = [" ".join(line.split()) for line in str(margin).splitlines()]
    assert lines[1].startswith("attained: stability margin 2 at 0 rad/s (gap 0.00")
    assert lines[2] == "name nominal stated proved worst"
    assert lines[4].startswith("<b> 1 [0.5, 3] [") and ", 4.999] " in lines[4]
    assert "&lt;b&gt;" in margin._repr_html_() and "<b>" not in margin._repr_html_()
    assert repr(pickle.loads(pickle.dumps(margin))) == repr(margin)


def test_poles_stay_in_the_multipliers():
    result = iqc.analyze(LAG, iqc.ParameterScaling(1, poles=[-2, -1 + 1j]))
    assert "ParameterScaling(order=1)" in str(result) and "poles" not in str(result)
    assert result.multipliers[0].poles and result.ranges == {"a": (1.5, 4.5), "<b>": (0.5, 3)}


@pytest.mark.parametrize("dt, frequency", [(0.1, 10 * math.pi), (True, math.pi)])
def test_unnamed_blocks_get_ranges_and_a_frequency(dt, frequency):
    result = iqc.stability_margin(iqc.lure(ct.tf(1, [1, -0.5], dt), iqc.RealParameter(0, 1)))
    assert result.frequency == pytest.approx(frequency)
    assert result.ranges[0] == (0, result.value) and result.worst_case[0] == pytest.approx(1.5)
    assert "[0, 1.499]" in str(result)


def test_sensitivities_match_closed_forms(margin):
    assert iqc.sensitivities(margin) == pytest.approx({"a": 0.75, "<b>": 0.25}, abs=1e-3)
    # The gain is 1 / (4 - 1.5 - 0.5), and the decay rate is its inverse.
    for question in (iqc.l2_gain, iqc.convergence_rate):
        assert iqc.sensitivities(question(LAG)) == pytest.approx({"a": 0.75, "<b>": 0.25}, abs=2e-3)


def test_sensitivities_follow_the_proof_where_the_witness_is_far():
    loop = iqc.lure(ct.tf([1, -0.2, -0.1], [1, 2, 1, 1]), iqc.saturation())
    result = iqc.stability_margin(loop, iqc.Sector())
    assert result.attained > 2 * result.value
    found = iqc.sensitivities(result)
    assert found == pytest.approx({0: 1}, abs=2e-3)
    plot = found.plot()
    assert plot.lines[0, 0][0].get_width() == found[0]
    plt.close(plot.figure)


def test_the_gain_plot_shows_the_true_curves(gain):
    response = iqc.gain_response(gain, 4)
    z = 1j * response.omega
    assert response.nominal == pytest.approx(1 / abs(z**2 + 0.4 * z + 1))
    assert response.witness == pytest.approx(1 / abs(z**2 + 0.2 * z + 1))
    assert response.samples.max() < response.witness.max() <= response.bound == gain.value
    plot = response.plot()
    assert len(plot.lines[0, 0]) == 7
    plt.close(plot.figure)


def test_the_gain_plot_of_a_sampled_loop_with_no_proof():
    response = iqc.gain_response(iqc.l2_gain(iqc.tf(1, [1, -a / 4], 0.1)), 0)
    assert response.bound is response.witness is None
    assert response.nominal == pytest.approx(1 / abs(np.exp(0.1j * response.omega) - 0.75))


def test_results_of_the_wrong_kind_are_refused(margin):
    with pytest.raises(ValueError, match="l2_gain"):
        iqc.gain_plot(margin)
    with pytest.raises(ValueError, match="no value"):
        iqc.sensitivities(iqc.analyze(LAG))
    with pytest.raises(TypeError, match="must be a Result"):
        iqc.sensitivities(LAG)


def test_certificates_keep_the_names(tmp_path):
    sat = iqc.element("sat", iqc.saturation())
    model = iqc.feedback(0.1 * sat * LAG * sat * a)
    iqc.analyze(model).certificate.save(path := tmp_path / "named.json")
    loaded = iqc.load_certificate(path)
    assert loaded.verify() and repr(loaded.loop) == repr(model)
    assert (loaded.loop * a).at(a=2, sat=1)(1j) == pytest.approx(2 * model.at(a=2, sat=1)(1j))
    document = json.loads(path.read_text())
    document["names"][1]["bounds"][1] = 5
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match="damaged: the range of a is not covered"):
        iqc.load_certificate(path)
    iqc.analyze(iqc.lure(1 / (s + 1), iqc.saturation())).certificate.save(path)
    assert "names" not in json.loads(path.read_text())
