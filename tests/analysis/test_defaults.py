"""The default proves what an option proves, and a margin is found wherever `analyze` certifies."""

import control as ct
import numpy as np
import pytest

import iqcctrl as iqc
from iqcctrl.analysis import search
from iqcctrl.analysis.bands import prover as band_prover

s, z = ct.tf("s"), ct.tf([1, 0], [1], True)


def test_a_fast_sampler_beside_many_parameters():
    L, C = iqc.parameter("L", 100e-6, percent=10), iqc.parameter("C", 150e-6, percent=10)
    R, off = iqc.parameter("R", 8, bounds=(6, 12)), iqc.parameter("off", 0.5, percent=10)
    A = [[-0.1 / L, -off / L], [off / C, -1 / (R * C)]]
    converter = iqc.ss(A, [[20 / L], [-20 / (R * off) / C]], [[0, 1]], 0)
    law = (4e-4 + 8 / s) / (2e-6 * s + 1)
    assert iqc.analyze(iqc.feedback(1, converter * iqc.element("hold", iqc.Sampling(1e-5)) * law))


def test_a_margin_where_no_member_is_ever_unstable(monkeypatch):
    """A quadratic with positive coefficients is stable, and these ranges grow only upwards."""
    monkeypatch.setattr(band_prover, "_MOST_EXTRA_BANDS", 0)  # the bands give out sooner
    m, c, k = (iqc.parameter(name, 2, bounds=(2, 3)) for name in "mck")
    result = iqc.stability_margin(1 / (m * s**2 + c * s + k))
    assert result.value > 3 and result.attained == np.inf and result.certificate.verify()
    assert any("the truth may be better" in note for note in result.notes)


def test_a_margin_is_at_least_one_where_analyze_certifies(monkeypatch):
    monkeypatch.setattr(search, "strongest", lambda *arguments: None)
    loop = iqc.lure(1 / (s + 1) ** 3, iqc.SectorBounded(-0.5, 0.5, time_varying=True))
    result = iqc.stability_margin(loop)
    assert result.value == 1 and result.certificate.verify()


@pytest.mark.parametrize("size", [1, 3])
def test_a_margin_that_leaves_no_sample_of_delay(size):
    """z - 1 + 1.5 is stable, and z (z - 1) + 1.5 is not."""
    loop = iqc.feedback(1.5 * iqc.element("d", iqc.Delay(1, size=size)) / (z - 1))
    result = iqc.stability_margin(loop)
    assert 0.99 < result.value < 1 and result.certificate.verify()


def test_the_search_gives_up_on_a_family_whose_lmi_would_take_minutes():
    weights = [np.array([[1.0], [-1]]), np.eye(2), np.array([[-2.5, 2.5]])]
    loop = iqc.feedback(ct.ss(1.2, 0.4, 1, 0, True), iqc.network(weights, None, "relu"), sign=1)
    result = iqc.analyze(loop, time_limit=60)
    assert result or "time_limit" not in result.reason
