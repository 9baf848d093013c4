"""The campaign, the saved certificates and the examples of the measures and the varying delays."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import iqcctrl as iqc
from campaigns import measures as campaign
from iqcctrl.multipliers import krasovskii

ROOT = Path(__file__).parents[1]


def test_no_false_claim_is_certified():
    outcomes = [campaign.run(seed) for seed in range(2 * len(campaign.FAMILIES))]
    assert not [outcome for outcome in outcomes if outcome.fooled]
    assert sum(outcome.control is not None for outcome in outcomes) >= 0.75 * len(outcomes)


def test_the_campaign_catches_a_wrong_wirtinger_constant(monkeypatch):
    monkeypatch.setattr(krasovskii, "_WIRTINGER", 0.2)
    first = campaign.FAMILIES.index(campaign.irregular_sampling)
    assert any(campaign.run(first + 2 * len(campaign.FAMILIES) * k).fooled for k in range(6))


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("tests/certificates/v2_*.json")), ids=lambda path: path.stem
)
def test_saved_certificates_verify(path):
    certificate = iqc.load_certificate(path)
    assert certificate.flaw() is None and certificate.flaw(exact=True) is None


def example(name, folder, **options):
    found = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"](folder, **options)
    assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    return found


def test_noisy_algorithms(tmp_path):
    found = example("noisy_algorithms", tmp_path, shares=(0.3,))
    ((step, rate, noise, _),) = found["gradient descent"]
    assert (rate, noise) == pytest.approx((1 - step, np.sqrt(step / (2 - step))), rel=1e-3)
    assert found["Nesterov"][0, 1] < rate


def test_quantiser(tmp_path):
    result, bound, seen = example("quantiser", tmp_path)
    assert 0 < seen < bound and result.attained <= result.value < 1.5 * result.attained
